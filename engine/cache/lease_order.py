"""Which running requests share which pages. Attention reads those pages once for all of them."""

import time
from array import array
from bisect import bisect_left
from itertools import count

import numpy as np

from klpm.kernels.arithmetic import indices_in
from klpm.kernels.attention.groups import Sharing


class LeaseOrder:
    """The leases' paths through the radix tree, in the order of a depth-first walk.

    A lease that begins or ends changes one entry. Nothing else does: the pages that a reply
    adds are shared only after its lease has ended.
    """

    def __init__(self) -> None:
        # Counted from the clock, so that a cache that replaces this one repeats no number.
        self._next_numbers = count(time.monotonic_ns())
        self._paths: list[bytes] = []
        """Sorted, which makes neighbours of those that begin alike."""
        self._numbers = array("q")
        self._depths = array("i")
        """As in `Sharing`."""
        self._last_answer: tuple[array[int], Sharing] | None = None

    def add(self, pages: "array[int]") -> int:
        """Takes all pages that the lease has or may publish. Returns a number to know it by."""
        path, number = pages.tobytes(), next(self._next_numbers)
        index = bisect_left(self._paths, path)
        if index < len(self._paths):
            self._depths[index] = _common_pages(path, self._paths[index])
        self._depths.insert(index, _common_pages(path, self._paths[index - 1]) if index else 0)
        self._paths.insert(index, path)
        self._numbers.insert(index, number)
        return number

    def remove(self, number: int) -> None:
        index = self._numbers.index(number)
        del self._paths[index], self._numbers[index]
        depth = self._depths.pop(index)
        if index < len(self._depths):
            self._depths[index] = min(depth, self._depths[index])

    def sharing(self, numbers: "array[int]") -> Sharing:
        """What the leases with these numbers share. It names each by its index in `numbers`."""
        if self._last_answer is None or self._last_answer[0] != numbers:
            order = indices_in(np.array(numbers), np.array(self._numbers))
            self._last_answer = numbers[:], Sharing(order, np.array(self._depths)).only(order >= 0)
        _, sharing = self._last_answer
        return sharing


def _common_pages(one: bytes, other: bytes) -> int:
    """Paths that have parted never meet again, so a bisection finds where they part."""
    first, second = memoryview(one).cast("i"), memoryview(other).cast("i")
    depths = range(min(len(first), len(second)))
    return bisect_left(depths, True, key=lambda depth: first[depth] != second[depth])
