"""The cache of a model with sliding windows, whose layers with a window have a pool of their own.

A page may have a *window page*, which holds its KV in those layers. Running requests and
checkpoints *pin* the window pages of their last window. The others are *spare*: they still serve a
match, until the room is needed. So each window page is in just one of these states: free, spare or
pinned. Only a page that is in use has one.
"""

from collections import Counter, OrderedDict
from collections.abc import Iterable, Sequence

import numpy as np

from klpm.engine.cache.checkpoints import Checkpoint, CheckpointCache, Kind
from klpm.engine.cache.page_pool import PagePool
from klpm.engine.cache.radix_tree import TOKEN_BYTES, Key, Node
from klpm.kernels.arithmetic import ceil_div


class WindowCache(CheckpointCache):
    def __init__(
        self, num_pages: int, block_size: int, spare_wanted: bool, window: int, window_pages: int
    ) -> None:
        super().__init__(num_pages, block_size, spare_wanted)
        self.window_pool = PagePool(window_pages)
        self.reach = ceil_div(window - 1, block_size)
        """How many pages before its own a token may see."""
        self.is_written = np.zeros(num_pages, bool)
        """Whether a page has a window page that holds all its tokens, or will after this step."""
        self.changes: dict[int, int] = {}
        """By page, the window pages that the runner has not been told. The pool's size is none."""
        self._window_pages: dict[int, int] = {}
        self._pins: Counter[int] = Counter()
        self._spare: OrderedDict[int, None] = OrderedDict()
        """The pages whose window pages are spare, the least recently used first."""
        self.pool.on_give_back = self._unmap

    def pin(self, pages: Sequence[int]) -> None:
        """Gives a window page to any that lack one. The caller must know that there is room."""
        for page in pages:
            self._pins[page] += 1
            self._spare.pop(page, None)
        for page in pages:
            if page not in self._window_pages:
                self._map(page)

    def unpin(self, pages: Iterable[int]) -> None:
        for page in pages:
            self._pins[page] -= 1
            if not self._pins[page]:
                del self._pins[page]
                self._spare[page] = None

    def fill(self, pages: Sequence[int]) -> None:
        """A tier writes these pages. The last ones get spare window pages, while some are free."""
        for page in reversed(pages):
            if page not in self._window_pages and self.window_pool.free:
                self._map(page)
                self._spare[page] = None
            self.is_written[page] = page in self._window_pages
            self.changes[page] = self._window_pages.get(page, self.window_pool.size)

    def resumable_pages(self, pages: Sequence[int]) -> int:
        """The most of these pages after which a token has its whole window."""
        (gaps,) = (~self.is_written[pages]).nonzero()
        run_ends = np.append(gaps, len(pages))
        (long_enough,) = (np.diff(run_ends) > self.reach).nonzero()
        return int(run_ends[long_enough[-1] + 1 if len(long_enough) else 0])

    def keep(self, key: Key, kind: Kind, near: Node | None = None, *, padded: bool = False) -> None:
        """Takes a checkpoint at the end of `key`, if its window is there and that is worth it.

        If the last page is `padded`, tokens in that page must be resumable too.
        """
        end = len(key.tokens) // TOKEN_BYTES // self.block_size
        node, depth = self.tree.match(key, near)
        pages = _pages_between(node, max(0, end - self.reach - padded), end)
        if depth == end and self.is_written[pages].all() and self._gain(key, kind, near):
            checkpoint = self._attach(key, kind, near)
            checkpoint.pinned_pages = pages
            self.pin(pages)
            self._rank(checkpoint, is_wanted=False)

    def check_windows(self, pinned: Iterable[int]) -> None:
        """Asserts the invariants, given the pages that running requests pin."""
        kept = [page for each in self.checked_checkpoints() for page in each.pinned_pages]
        assert self._pins == Counter([*kept, *pinned]) and self.is_written[kept].all()
        assert sorted([*self._pins, *self._spare]) == sorted(self._window_pages)
        assert sorted(self._window_pages.values()) == self.window_pool.pages_in_use()
        assert {*self.is_written.nonzero()[0]} <= {*self._window_pages}
        assert {*self._window_pages} <= {*self.pool.pages_in_use()}

    def _map(self, page: int) -> None:
        while not self.window_pool.free:
            if self._spare:
                self._unmap([next(iter(self._spare))])
            elif not self._evict_cheapest(even_wanted=True):
                raise RuntimeError("running requests have pinned every window page")
        (self._window_pages[page],) = self.window_pool.take(1)
        self.changes[page] = self._window_pages[page]

    def _unmap(self, pages: Sequence[int]) -> None:
        for page in pages:
            if page in self._window_pages:
                del self._spare[page]
                self.window_pool.give_back([self._window_pages.pop(page)])
                self.is_written[page] = False
                self.changes[page] = self.window_pool.size

    def _free(self, checkpoint: Checkpoint) -> None:
        self.unpin(checkpoint.pinned_pages)

    def _saved_per_size(self, gain: int) -> float:
        """One that overlaps the checkpoint before it saves less, and holds less by as much."""
        return max(gain, self.reach * self.block_size)


def _pages_between(last: Node, first: int, end: int) -> list[int]:
    """Of the path through `last`."""
    pages: list[int] = []
    for node in last.path():
        if node.end <= first:
            break
        pages[:0] = node.pages[max(0, first - node.start) : end - node.start]
    return pages
