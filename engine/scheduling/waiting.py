"""The requests that a policy chooses from, indexed by age and by prefix."""

from bisect import bisect_left, insort
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

from klpm.engine.cache.radix_tree import Node, RadixTree, Standing
from klpm.engine.scheduling.request import Request

SLACK = 3
"""A request is due this many times its uncached tokens after its arrival."""


class _Place(NamedTuple):
    length: Standing
    deadline: Standing
    end: Node
    """Where the request's prompt ends in the tree."""


class WaitingQueue:
    """Each request gets a ticket, in order of arrival, and leaves it on every node of its path."""

    def __init__(self, tree: RadixTree, block_size: int) -> None:
        self.tree, self.block_size = tree, block_size
        self.clock = 0
        """Tokens computed so far. It measures waiting without knowing the engine's speed."""
        self._tickets = count()
        self._requests: dict[int, Request] = {}
        self._places: dict[Request, _Place] = {}

    def __len__(self) -> int:
        return len(self._requests)

    def __iter__(self) -> Iterator[Request]:
        """The oldest first."""
        return (self._requests[ticket] for ticket in self.tree.root.waiters)

    def __contains__(self, request: Request) -> bool:
        return request in self._places

    def __getitem__(self, ticket: int) -> Request:
        return self._requests[ticket]

    def end_of(self, request: Request) -> Node:
        return self._places[request].end

    def cost(self, request: Request) -> int:
        """The tokens left to compute. One that a lower tier holds counts as what its load costs."""
        worth = 0.0
        for node in self._places[request].end.path():
            worth = max(worth, node.worth)
            if node.pages:
                break
        return request.prompt_length - int(worth * self.block_size)

    def uncached_tokens(self, request: Request) -> int:
        """Those that are not in the pool."""
        node = self._places[request].end
        while not node.pages and node.parent is not None:
            node = node.parent
        return request.prompt_length - node.cached_end * self.block_size

    def oldest(self, below: Node | None = None) -> Request:
        """Of all requests, or of those whose path includes the node `below`."""
        node = below or self.tree.root
        return self._requests[node.waiters[0]]

    def add(self, request: Request) -> None:
        ticket = next(self._tickets)
        end = self.tree.extend(self.tree.root, request.reusable())
        request.arrival = self.clock
        self._requests[ticket] = request
        length = Standing(request.priority, request.prompt_length, ticket)
        deadline = Standing(request.priority, self.clock + SLACK * request.prompt_length, ticket)
        self._places[request] = _Place(length, deadline, end)
        for node in end.path():
            node.waiters.append(ticket)
            insort(node.lengths, length)
            insort(node.deadlines, deadline)
            self.tree.changed(node)

    def remove(self, request: Request) -> None:
        length, deadline, end = self._places.pop(request)
        del self._requests[length.ticket]
        for node in end.path():
            del node.waiters[bisect_left(node.waiters, length.ticket)]
            del node.lengths[bisect_left(node.lengths, length)]
            del node.deadlines[bisect_left(node.deadlines, deadline)]
            self.tree.changed(node)
        self.tree.prune(end)
