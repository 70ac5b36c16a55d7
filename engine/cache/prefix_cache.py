"""Decides which pages stay cached: locks, insertion and eviction.

A running request holds a `Lease`. Between any two calls these invariants hold, and
`PrefixCache.check` tests them:

1. A lease's page table is the pages of a path from the root, followed by pages of its own.
2. Each page is in just one of these: the free pool, one node, or the own pages of one lease.
3. A node's `locks` count the leases whose paths include it. Unlocked pages are `evictable`.
4. Each edge begins where its parent's ends, and is found there by its first page.
5. A node is wholly cached if it has cached children, which it lists, or if it has no waiters.
6. A node's waiters are sorted, and are also its parent's.
"""

from array import array
from bisect import bisect_left, insort
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import takewhile

from klpm.engine.cache.node_order import NodeOrder, NodeSum, SortKey
from klpm.engine.cache.page_pool import PagePool
from klpm.engine.cache.radix_tree import Key, Node, RadixTree

_UNWANTED, _WANTED = 0, 1
"""The first part of a sort key for eviction."""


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
        self.evicted_pages = 0
        self.on_new_pages: Callable[[Node, list[int]], None] = lambda node, pages: None
        """Called just before a node gains or loses pages, with all that it will have."""
        self._victims = NodeOrder(self.tree, self._eviction_key)
        self._spare_wanted = spare_wanted
        self._wanted = NodeSum(self.tree, _wanted_and_evictable)
        self._clock = 0

    @property
    def available(self) -> int:
        return self.pool.free + self.evictable

    def would_evict_wanted(self, num_pages: int) -> bool:
        """Whether taking this many pages might cost a waiting request its match."""
        harmless = self.pool.free
        if self._spare_wanted:
            harmless += self.evictable - self._wanted.total()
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

    def take(self, count: int) -> list[int]:
        """Pages for the caller to append to leases. Evicts as many as are not free."""
        free = self.pool.free
        if count > free:
            self.evict(count - free)
            self.evicted_pages += self.pool.free - free
        return self.pool.take(count)

    def publish(self, lease: Lease, key: Key) -> None:
        """Lets others share the pages of `key`, whose KV is written or sure to be written first."""
        following = self.tree.child(lease.node, key)
        if following is not None and following.pages:
            return  # Our next page is a duplicate. It is in use until `release` frees it.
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

    def check(self, leases: Sequence[Lease]) -> None:
        """Asserts the invariants above, given all leases. It is slow, so only tests call it."""
        nodes = list(self.tree)
        held = [page for node in nodes for page in node.pages]
        for lease in leases:
            assert lease.pages[: lease.node.end].tolist() == lease.node.pages_from_root()
            held += lease.pages[lease.node.end :]
        assert sorted(held) == self.pool.pages_in_use()
        assert len(held) == self.pool.size - self.pool.free
        locks = Counter(node for lease in leases for node in lease.node.path())
        assert all(node.locks == locks[node] for node in nodes)
        assert self.evictable == sum(len(node.pages) for node in nodes if not node.locks)
        for node in nodes:
            assert len(node.tokens) == (node.end - node.start) * self.tree.page_bytes
            for first_page, child in node.children.items():
                assert (child.parent, child.start, child.first_page) == (node, node.end, first_page)
                assert set(child.waiters) <= set(node.waiters)
            cached = sorted(child.first_page for child in node.children.values() if child.pages)
            assert node.cached_children == cached and node.waiters == sorted(node.waiters)
            assert node.cached_end == node.end or (node.waiters and not cached)

    def _eviction_key(self, node: Node) -> SortKey | None:
        """The least recently used goes first. Wanted pages follow, the newest arrival's first."""
        if not node.pages or node.locks or node.cached_children:
            return None
        if self._spare_wanted and node.waiters:
            oldest_ticket = node.waiters[0]
            return _WANTED, -oldest_ticket
        return _UNWANTED, node.last_used

    def _insert(self, lease: Lease, key: Key) -> list[Node]:
        """Gives the tree those of our pages that it lacks. Returns the nodes below the lease."""
        upwards = self.tree.extend(lease.node, key).path()
        below = list(takewhile(lambda node: node is not lease.node, upwards))[::-1]
        for node in below:
            duplicates = lease.pages[node.start : node.cached_end]
            new_pages = lease.pages[node.cached_end : node.end]
            self.pool.give_back(duplicates)
            self._set_pages(node, node.pages + new_pages.tolist())
        return below

    def _set_pages(self, node: Node, pages: list[int]) -> None:
        assert node.parent is not None
        self.on_new_pages(node, pages)
        if not node.locks:
            self.evictable += len(pages) - len(node.pages)
        siblings = node.parent.cached_children
        if pages and not node.pages:
            insort(siblings, node.first_page)
        elif node.pages and not pages:
            del siblings[bisect_left(siblings, node.first_page)]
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
        # Only the end of a path can be evicted, and only wanted pages are summed.
        if node.waiters or not node.cached_children:
            self.tree.changed(node)


def _wanted_and_evictable(node: Node) -> int:
    """Leaves out pages that a tier holds, since loading them again is cheap."""
    is_stored = node.stored_worth > node.cached_end / 2
    return len(node.pages) if node.waiters and not node.locks and not is_stored else 0
