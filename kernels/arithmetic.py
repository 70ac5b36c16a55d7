"""Integer arithmetic for cutting work into blocks. Private: may change in any release."""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.integer]
_Count = TypeVar("_Count", int, Ints)


def ceil_div(count: _Count, size: _Count | int) -> _Count:
    """How many blocks of `size` it takes to hold `count`."""
    return -(-count // size)


def round_up(count: _Count, multiple: int) -> _Count:
    return ceil_div(count, multiple) * multiple


def next_power_of_two(size: int) -> int:
    """The smallest power of two that is at least `size`."""
    return 1 << (size - 1).bit_length()


def ranges(starts: Ints, counts: Ints) -> Ints:
    """`arange(start, start + count)` for each pair, end to end."""
    shifts = starts - offsets(counts)
    shifted = shifts.repeat(counts)
    return shifted + np.arange(len(shifted))


def offsets(counts: Ints) -> Ints:
    """Where each run begins, if runs of these lengths lie end to end."""
    return counts.cumsum() - counts


def indices_in(known: Ints, values: Ints) -> Ints:
    """Where each value is in `known`, or -1 if it is not there."""
    if not len(known):
        return np.full(len(values), -1)
    ascending = known.argsort()
    nearest = ascending.take(known[ascending].searchsorted(values), mode="clip")
    return np.where(known[nearest] == values, nearest, -1)
