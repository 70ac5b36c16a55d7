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

    A lease that begins or ends changes one place in it. Nothing else does: the pages that a reply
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
        place = bisect_left(self._paths, path)
        if place < len(self._paths):
            self._depths[place] = _common_pages(path, self._paths[place])
        self._depths.insert(place, _common_pages(path, self._paths[place - 1]) if place else 0)
        self._paths.insert(place, path)
        self._numbers.insert(place, number)
        return number

    def remove(self, number: int) -> None:
        place = self._numbers.index(number)
        del self._paths[place], self._numbers[place]
        depth = self._depths.pop(place)
        if place < len(self._depths):
            self._depths[place] = min(depth, self._depths[place])

    def sharing(self, numbers: "array[int]") -> Sharing:
        """Among the leases with these numbers, each of which it names by its index there."""
        if self._last_answer is None or self._last_answer[0] != numbers:
            order = indices_in(np.array(numbers), np.array(self._numbers))
            self._last_answer = numbers[:], Sharing(order, np.array(self._depths)).only(order >= 0)
        _, sharing = self._last_answer
        return sharing


def _common_pages(one: bytes, other: bytes) -> int:
    """Paths that have parted never meet again, so a bisection finds the place."""
    first, second = memoryview(one).cast("i"), memoryview(other).cast("i")
    depths = range(min(len(first), len(second)))
    return bisect_left(depths, True, key=lambda depth: first[depth] != second[depth])
