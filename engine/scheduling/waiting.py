"""The requests that a policy chooses from, indexed by age and by prefix."""

from bisect import bisect_left, insort
from collections.abc import Callable, Iterator
from itertools import count
from typing import NamedTuple

from klpm.engine.cache.radix_tree import Node, RadixTree, Standing
from klpm.engine.scheduling.request import Request


class _Place(NamedTuple):
    standing: Standing
    end: Node
    """Where the request's prompt ends in the tree."""


class WaitingQueue:
    """Each request gets a ticket, in order of arrival, and leaves it on every node of its path."""

    def __init__(self, tree: RadixTree, block_size: int) -> None:
        self.tree, self.block_size = tree, block_size
        self.clock = 0
        """Tokens computed so far. It measures waiting without knowing the engine's speed."""
        self.measure: Callable[[Request], int] = lambda request: request.prompt_length
        """The tokens of a request's `Standing`. A policy may set its own before requests come."""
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

    def uncached_tokens(self, request: Request) -> int:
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
        standing = Standing(request.priority, self.measure(request), ticket)
        self._places[request] = _Place(standing, end)
        for node in end.path():
            node.waiters.append(ticket)
            insort(node.standings, standing)
            self.tree.changed(node)

    def remove(self, request: Request) -> None:
        standing, end = self._places.pop(request)
        del self._requests[standing.ticket]
        for node in end.path():
            del node.waiters[bisect_left(node.waiters, standing.ticket)]
            del node.standings[bisect_left(node.standings, standing)]
            self.tree.changed(node)
        self.tree.prune(end)
