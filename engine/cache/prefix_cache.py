"""Decides which pages stay cached: locks, insertion and eviction.

A running request holds a `Lease`. Its page table is a locked path in the tree, followed by pages of
its own. Every other page is free or evictable.
"""

from array import array
from bisect import bisect_left, insort
from dataclasses import dataclass

from klpm.engine.cache.page_pool import PagePool
from klpm.engine.cache.radix_tree import Key, Node, RadixTree
from klpm.engine.cache.ranking import Rank, Ranking, Tally

_UNWANTED, _WANTED = 0, 1
"""The first part of a rank for eviction. The lowest rank goes first."""


@dataclass(slots=True)
class Lease:
    node: Node
    """The end of the locked path."""
    pages: "array[int]"


class PrefixCache:
    def __init__(self, num_pages: int, block_size: int, spare_wanted: bool = False) -> None:
        """With `spare_wanted`, pages that waiting requests match are evicted last."""
        self.block_size = block_size
        self.pool = PagePool(num_pages)
        self.tree = RadixTree(block_size)
        self.evictable = 0
        """Cached pages that no lease locks."""
        self._victims = Ranking(self.tree, _wanted_last if spare_wanted else _least_recently_used)
        self._spare_wanted = spare_wanted
        self._wanted = Tally(self.tree, _wanted_and_evictable)
        self._clock = 0

    @property
    def available(self) -> int:
        return self.pool.free + self.evictable

    def would_evict_wanted(self, num_pages: int) -> bool:
        """Whether taking this many pages might cost a waiting request its match."""
        harmless = self.pool.free
        if self._spare_wanted:
            harmless += self.evictable - self._wanted.total
        return num_pages > harmless

    def fits(self, key: Key, num_pages: int) -> bool:
        """Whether a lease on `key` could grow to `num_pages`. Changes nothing."""
        node, depth = self.tree.match(key)
        newly_locked = sum(min(n.end, depth) - n.start for n in node.path() if not n.locks)
        return num_pages - depth <= self.available - newly_locked

    def lease(self, key: Key) -> Lease:
        """Locks the cached prefix of `key`."""
        last, depth = self.tree.match(key)
        end = self.tree.cut(last, depth)
        pages = array("i")
        for node in reversed(list(end.path())):
            pages.extend(node.pages)
            self._lock(node)
        return Lease(end, pages)

    def grow(self, lease: Lease, count: int) -> None:
        lease.pages.fromlist(self.take(count))

    def take(self, count: int) -> list[int]:
        """Pages for the caller to append to leases. Evicts as many as are not free."""
        missing = count - self.pool.free
        if missing > 0:
            self.evict(missing)
        return self.pool.take(count)

    def publish(self, lease: Lease, key: Key) -> None:
        """Lets others share the pages of `key`, whose KV is written or sure to be written first."""
        following = self.tree.child(lease.node, key)
        if following is not None and following.pages:
            return  # Our next page is a duplicate. It is in use, so `release` sorts that out.
        for node in self._insert(lease, key):
            self._lock(node)
            self.tree.join(node)  # Or a long prompt would leave a node for each of its chunks.
            lease.node = node

    def release(self, lease: Lease, key: Key) -> None:
        """Ends a lease. The pages of `key` stay cached, and the rest are freed."""
        inserted = self._insert(lease, key)
        last_cached = inserted[-1] if inserted else lease.node
        self.pool.give_back(lease.pages[last_cached.end :])
        self._clock += 1
        for node in inserted:
            node.last_used = self._clock
            self.tree.changed(node)
        for node in lease.node.path():
            node.last_used = self._clock
            self._unlock(node)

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
            duplicates = lease.pages[node.start : node.cached_end]
            new_pages = lease.pages[node.cached_end : node.end]
            self.pool.give_back(duplicates)
            self._set_pages(node, node.pages + new_pages.tolist())
        return below

    def _set_pages(self, node: Node, pages: list[int]) -> None:
        assert node.parent is not None
        if not node.locks:
            self.evictable += len(pages) - len(node.pages)
        siblings = node.parent.cached_children
        if pages and not node.pages:
            insort(siblings, node.label)
        elif node.pages and not pages:
            del siblings[bisect_left(siblings, node.label)]
        node.pages = pages
        self.tree.changed(node)
        self.tree.changed(node.parent)

    def _lock(self, node: Node) -> None:
        node.locks += 1
        if node.locks == 1:
            self.evictable -= len(node.pages)
            self._lock_changed(node)

    def _unlock(self, node: Node) -> None:
        node.locks -= 1
        if node.locks == 0:
            self.evictable += len(node.pages)
            self._lock_changed(node)

    def _lock_changed(self, node: Node) -> None:
        # Only the end of a path can be evicted, and only wanted pages are tallied.
        if node.waiters or not node.cached_children:
            self.tree.changed(node)


def _wanted_and_evictable(node: Node) -> int:
    """What a lower tier gives back cheaply is no loss."""
    is_stored = node.stored_worth > node.cached_end / 2
    return len(node.pages) if node.waiters and not node.locks and not is_stored else 0


def _least_recently_used(node: Node) -> Rank | None:
    if not node.pages or node.locks or node.cached_children:
        return None
    return (node.last_used,)


def _wanted_last(node: Node) -> Rank | None:
    """What nobody waits for goes first, and then what only the newest arrivals wait for."""
    if _least_recently_used(node) is None:
        return None
    if not node.waiters:
        return _UNWANTED, node.last_used
    oldest_ticket = node.waiters[0]
    return _WANTED, -oldest_ticket
