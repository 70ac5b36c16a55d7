"""The records that kernels read from int32 tensors, each declared once.

Those of attention are here. `DRAW` and `EDIT` are beside their rules in sampling/.

Python uses the fields by name. The Triton kernels take their offsets from `word_of`, and a test
compiles the C++ structs against these declarations. Private: may change in any release.
"""

import numpy as np
from numpy.typing import NDArray

from klpm.kernels.arithmetic import Ints

_WORD_BYTES = 4

ITEM = np.dtype(
    [
        ("first_entry", "i4"),
        ("entries", "i4"),
        ("table", "i4"),  # Where its page table begins among all the tables.
        ("kv_start", "i4"),  # The start of a page, or of a span if the tiling has those.
        ("kv_end", "i4"),
    ]
)
"""A piece of attention: a tile of query tokens, and the range of keys that they read."""

ENTRY = np.dtype(
    [
        ("token", "i4"),  # Its row among the step's tokens.
        ("position", "i4"),  # It sees the keys up to this position.
        ("part", "i4"),  # Where its partial result goes, or WHOLE.
    ]
)
"""One query token of an item."""
WHOLE = -1
"""The part of a token that is in one item only. Its result goes straight to the output."""

MERGE = np.dtype([("token", "i4"), ("first_part", "i4"), ("parts", "i4")])
"""A token whose partial results must be joined."""

COUNTS = np.dtype([("items", "i4"), ("merges", "i4")])
"""How much of a plan is in use. A recorded step has arrays that are longer than this."""


def words_in(record: np.dtype) -> int:
    return record.itemsize // _WORD_BYTES


def word_of(record: np.dtype, field: str) -> int:
    """The offset of a field, in int32 words."""
    assert record.fields is not None
    return record.fields[field][1] // _WORD_BYTES


ITEM_WORDS, ENTRY_WORDS, MERGE_WORDS = words_in(ITEM), words_in(ENTRY), words_in(MERGE)
COUNTS_WORDS = words_in(COUNTS)


def make_records(record: np.dtype, count: int, **columns: object) -> np.ndarray:
    """Builds records from an array or a single value for every field."""
    assert columns.keys() == set(record.names or ())
    records = np.empty(count, record)
    for field, values in columns.items():
        records[field] = values
    return records


def as_words(records: np.ndarray) -> NDArray[np.int32]:
    return records.view(np.int32)


def as_records(words: Ints, record: np.dtype) -> np.ndarray:
    """A view of flat int32 words: writing to a field changes them."""
    return words.view(record)
