"""The rules by which every backend picks a token.

A temperature of zero takes the first largest logit. Otherwise a token weighs
`exp((logit - largest) / temperature)`. top_k, then top_p over what is left, and min_p each set a
floor on the weight. Ties with the floor stay, and so does the largest logit.

The winner has the largest `weight / -log(u)`, where `u` hashes the token id and the row's key.
That samples in proportion to the weights, needs no sort, and does not depend on the batch. Unlike a
walk along the cumulative sum, it rarely changes when the logits move by a rounding error.

A row with a NaN, or with no finite largest logit, gives -1.
"""

import numpy as np

from klpm.kernels.records import words_in

DRAW = np.dtype(
    [("temperature", "f4"), ("top_p", "f4"), ("min_p", "f4"), ("top_k", "i4"), ("key", "u8")]
)
"""One row's settings, as a record of the kind that records.py describes."""
DRAW_WORDS = words_in(DRAW)
MIX_MULTIPLIERS = (0x7FEB352D, 0x846CA68B)
"""Chris Wellons' public-domain `lowbias32` integer hash."""
