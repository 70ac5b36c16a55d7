"""Decides which pages stay cached: locks, insertion and eviction.

A running request holds a `Lease`. Its page table is a locked path in the tree, followed by pages of
its own. Every other page is free or evictable.
"""

from array import array
from dataclasses import dataclass

from klpm.engine.cache.page_pool import PagePool
from klpm.engine.cache.radix_tree import Key, Node, RadixTree
from klpm.engine.cache.ranking import Rank, Ranking, Tally


@dataclass(slots=True)
class Lease:
    node: Node
    """The end of the locked path."""
    pages: "array[int]"


class PrefixCache:
    def __init__(self, num_pages: int, block_size: int, spare_wanted: bool = False) -> None:
        self.block_size = block_size
        self.pool = PagePool(num_pages)
        self.tree = RadixTree(block_size)
        self.evictable = 0
        self._victims = Ranking(self.tree, _wanted_last if spare_wanted else _least_recently_used)
        self._spare_wanted = spare_wanted
        self._wanted = Tally(self.tree, lambda node: len(node.pages) if node.waiters else 0)
        self._clock = 0

    @property
    def available(self) -> int:
        return self.pool.free + self.evictable

    def would_evict_wanted(self, num_pages: int) -> bool:
        """Whether taking this many pages might cost a waiting request its match."""
        spare = max(0, self.evictable - self._wanted.total) if self._spare_wanted else 0
        return num_pages > self.pool.free + spare

    def fits(self, key: Key, num_pages: int) -> bool:
        """Whether a lease on `key` could grow to `num_pages`. Changes nothing."""
        node, depth = self.tree.match(key)
        newly_locked = sum(min(n.end, depth) - n.start for n in node.path() if not n.locks)
        return num_pages - depth <= self.available - newly_locked

    def lease(self, key: Key) -> Lease:
        """Locks the cached prefix of `key`."""
        end = self.tree.cut(*self.tree.match(key))
        pages = array("i")
        for node in reversed(list(end.path())):
            pages.extend(node.pages)
            self._add_locks(node, 1)
        return Lease(end, pages)

    def grow(self, lease: Lease, count: int) -> None:
        if (missing := count - self.pool.free) > 0:
            self.evict(missing)
        lease.pages.fromlist(self.pool.take(count))

    def publish(self, lease: Lease, key: Key) -> None:
        """Lets others share the pages of `key`, whose KV is written or sure to be written first."""
        following = self.tree.child(lease.node, key)
        if following is not None and following.pages:
            return  # Our next page is a duplicate. It is in use, so `release` sorts that out.
        for node in self._insert(lease, key):
            self._add_locks(node, 1)
            lease.node = node

    def release(self, lease: Lease, key: Key) -> None:
        """Ends a lease. The pages of `key` stay cached, and the rest are freed."""
        inserted = self._insert(lease, key)
        self.pool.give_back(lease.pages[(inserted[-1] if inserted else lease.node).end :])
        self._clock += 1
        for node in inserted:
            node.last_used = self._clock
            self.tree.changed(node)
        for node in lease.node.path():
            node.last_used = self._clock
            self._add_locks(node, -1)

    def evict(self, count: int) -> None:
        """Takes pages from the ends of the least valuable paths, and no more than asked for."""
        while count > 0:
            node = self._victims.first()
            kept = max(0, len(node.pages) - count)
            count -= len(node.pages) - kept
            self.pool.give_back(node.pages[kept:])
            self._set_pages(node, node.pages[:kept])
            self.tree.prune(node)

    def _insert(self, lease: Lease, key: Key) -> list[Node]:
        """Gives the tree those of our pages that it lacks. Returns the nodes below the lease."""
        below = []
        for node in self.tree.extend(lease.node, key).path():
            if node is lease.node:
                break
            below.append(node)
        below.reverse()
        for node in below:
            self.pool.give_back(lease.pages[node.start : node.cached_end])
            self._set_pages(node, node.pages + lease.pages[node.cached_end : node.end].tolist())
        return below

    def _set_pages(self, node: Node, pages: list[int]) -> None:
        assert node.parent is not None
        if not node.locks:
            self.evictable += len(pages) - len(node.pages)
        node.parent.cached_children += bool(pages) - bool(node.pages)
        node.pages = pages
        self.tree.changed(node)
        self.tree.changed(node.parent)

    def _add_locks(self, node: Node, change: int) -> None:
        node.locks += change
        if node.locks == max(change, 0):  # The first lock came, or the last one went.
            self.evictable -= change * len(node.pages)
            if not node.cached_children:  # Only the end of a path can be evicted.
                self.tree.changed(node)


def _least_recently_used(node: Node) -> Rank | None:
    if not node.pages or node.locks or node.cached_children:
        return None
    return (node.last_used,)


def _wanted_last(node: Node) -> Rank | None:
    """What nobody waits for goes first, and then what only the newest arrivals wait for."""
    if (rank := _least_recently_used(node)) is None:
        return None
    return (1, -node.waiters[0]) if node.waiters else (0, *rank)
