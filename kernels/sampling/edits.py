"""The rules by which every backend edits logits, as logits processors do elsewhere.

The logit of a token that is in the prompt or the reply is divided by the repetition penalty if it
is positive, and multiplied by it otherwise. A token that is in the reply then loses the presence
penalty once, and the frequency penalty for each time. Last, a mask sets the logits of the tokens
that it bans to minus infinity.

A sequence may have several consecutive rows. Each row after the first follows one more draft: a
token that counts as part of the reply for that row and the later ones, but is not remembered.
"""

from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

from klpm.kernels.records import words_in

EDIT = np.dtype(
    [
        ("first_row", "i4"),
        ("rows", "i4"),
        ("counts_row", "i4"),  # Its row of the token counts, or NONE for no penalties.
        ("first_token", "i4"),  # In `Edits.tokens`: its accepted tokens, then `rows - 1` drafts.
        ("accepted", "i4"),  # How many tokens have joined the reply since its last edit.
        ("first_mask", "i4"),  # It has a mask for each row from this one on, or NONE.
        ("repetition", "f4"),
        ("presence", "f4"),
        ("frequency", "f4"),
    ]
)
"""What to do for one sequence, as a record of the kind that records.py describes."""
EDIT_WORDS = words_in(EDIT)
NONE = -1
MASK_BITS = 32
"""Tokens in each word of a mask."""


class Edits(NamedTuple):
    """Flat int32 tensors. No two sequences have the same row of logits or of counts."""

    sequences: Tensor
    """`EDIT` records."""
    tokens: Tensor
    masks: Tensor
    """End to end, each in whole words. From the lowest bit on, a set bit allows a token."""


class TokenCounts(Protocol):
    """A row for each sequence, which counts its tokens. Each backend has its own layout."""

    def fill(self, row: int, token_ids: Tensor, times_in_reply: Tensor) -> None:
        """Overwrites the row. `token_ids` are the sequence's distinct tokens, in rising order."""

    def release(self, row: int) -> None:
        """Frees the row, which will not be used until it is filled again."""
