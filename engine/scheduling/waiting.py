"""The requests that a policy chooses from, indexed by age and by prefix."""

from bisect import bisect_left, insort
from collections.abc import Callable, Iterator, Sequence
from itertools import count
from typing import Any, NamedTuple

from klpm.engine.cache.radix_tree import Node, RadixTree
from klpm.engine.scheduling.request import Request


class Waiter(NamedTuple):
    """A request's sort key in a `WaiterIndex`."""

    priority: int
    tokens: int
    ticket: int


WaiterIndex = dict[Node, list[Waiter]]
"""For each node that has waiters, those in the order that a policy wants."""


class WaitingQueue:
    """Each request gets a ticket, in order of arrival, and leaves it on every node of its path."""

    def __init__(self, tree: RadixTree, block_size: int) -> None:
        self.tree, self.block_size = tree, block_size
        self.clock = 0
        """Tokens computed so far. It measures waiting without knowing the engine's speed."""
        self.ends: dict[Request, Node] = {}
        """Where each request's prompt ends in the tree."""
        self._tickets = count()
        self._requests: dict[int, Request] = {}
        self._indexes: list[tuple[WaiterIndex, Callable[[Request], int]]] = []
        self._parts: list[TenantQueue] = []

    def __len__(self) -> int:
        return len(self._requests)

    def __iter__(self) -> Iterator[Request]:
        """The oldest first."""
        return (self._requests[ticket] for ticket in self.waiters(self.tree.root))

    def __getitem__(self, ticket: int) -> Request:
        return self._requests[ticket]

    def now(self) -> int:
        return self.clock

    def waiters(self, node: Node) -> Sequence[int]:
        """The tickets of the requests whose path includes the node, the oldest first."""
        return node.waiters

    def observe(self, observer: Callable[[Node], None]) -> None:
        """It is called with each node that changes."""
        self.tree.observe(observer)

    def split_by_tenant(self, count: int) -> list["TenantQueue"]:
        """A part for each tenant, which this queue keeps up to date."""
        self._parts = [TenantQueue(self) for _ in range(count)]
        return self._parts

    def index_by(self, tokens: Callable[[Request], int]) -> WaiterIndex:
        """A new index that the queue keeps up to date. `tokens` must not change for a request."""
        index = self.tree.new_index()
        self._indexes.append((index, tokens))
        return index

    def cost(self, request: Request) -> int:
        """The tokens left to compute. One that a tier holds counts as what its load costs."""
        worth = 0.0
        for node in self.ends[request].path():
            worth = max(worth, node.worth)
            if node.resumable_end:
                break
        done = max(int(worth * self.block_size), request.progress_outside_tree)
        return request.prompt_length - done

    def cached_tokens(self, request: Request) -> int:
        """Those of its prompt that are in the pool, in whole pages."""
        ends = (node.cached_end for node in self.ends[request].path() if node.pages)
        return next(ends, 0) * self.block_size

    def oldest(self, below: Node | None = None) -> Request:
        """Of all requests, or of those whose path includes the node `below`."""
        return self._requests[self.waiters(below or self.tree.root)[0]]

    def add(self, request: Request) -> None:
        request.ticket, request.arrival = next(self._tickets), self.clock
        self.ends[request] = self.tree.extend(self.tree.root, request.reusable())
        for queue in self._holders(request):
            queue._requests[request.ticket] = request
        entries = self._entries(request)
        for node in self.ends[request].path():
            node.waiters.append(request.ticket)
            for index, waiter in entries:
                insort(index.setdefault(node, []), waiter)
            self.tree.changed(node)

    def remove(self, request: Request) -> None:
        for queue in self._holders(request):
            del queue._requests[request.ticket]
        end, entries = self.ends.pop(request), self._entries(request)
        for node in end.path():
            del node.waiters[bisect_left(node.waiters, request.ticket)]
            for index, waiter in entries:
                del index[node][bisect_left(index[node], waiter)]
                if not index[node]:
                    del index[node]
            self.tree.changed(node)
        self.tree.prune(end)

    def _holders(self, request: Request) -> list["WaitingQueue"]:
        return [self, self._parts[request.tenant]] if self._parts else [self]

    def _entries(self, request: Request) -> list[tuple[dict[Node, list[Any]], Waiter | int]]:
        """Each index that holds the request, and its entry there."""
        entries: list[tuple[dict[Node, list[Any]], Waiter | int]] = [
            (index, Waiter(request.priority, tokens(request), request.ticket))
            for queue in self._holders(request)
            for index, tokens in queue._indexes
        ]
        if self._parts:
            entries.append((self._parts[request.tenant].tickets, request.ticket))
        return entries


class TenantQueue(WaitingQueue):
    """What a policy sees of the queue when it orders one tenant's requests."""

    def __init__(self, whole: WaitingQueue) -> None:
        super().__init__(whole.tree, whole.block_size)
        self._whole, self.ends = whole, whole.ends
        self.tickets: dict[Node, list[int]] = whole.tree.new_index()
        self._observers: list[Callable[[Node], None]] = []
        self._observed: set[Node] = set()
        whole.tree.observe(self._pass_on)

    def now(self) -> int:
        return self._whole.clock

    def waiters(self, node: Node) -> Sequence[int]:
        return self.tickets.get(node, ())

    def observe(self, observer: Callable[[Node], None]) -> None:
        self._observers.append(observer)

    def _pass_on(self, node: Node) -> None:
        """Only if this tenant waits on the node, or just did. So idle tenants cost little."""
        if node in self.tickets:
            self._observed.add(node)
        elif node in self._observed:
            self._observed.remove(node)
        else:
            return
        for observer in self._observers:
            observer(node)
