"""Orders and sums over the tree's nodes. They follow its changes, so nothing searches."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from itertools import count

from sortedcontainers import SortedList

from klpm.engine.cache.radix_tree import Node, RadixTree

Rank = tuple[float, ...]

_MOST_PENDING = 32
"""Bounds the time of one read, and how many dropped nodes an unread index keeps alive."""


class _Index(ABC):
    """Catches up with the tree when it is read. One admission changes a node several times."""

    def __init__(self, tree: RadixTree) -> None:
        self._pending: dict[Node, None] = {}
        """A set that keeps its order, so that ties fall alike in every run."""
        tree.observe(self._note)

    def _note(self, node: Node) -> None:
        self._pending[node] = None
        if len(self._pending) > _MOST_PENDING:
            self._catch_up()

    def _catch_up(self) -> None:
        for node in self._pending:
            self._update(node)
        self._pending.clear()

    @abstractmethod
    def _update(self, node: Node) -> None: ...


class Ranking(_Index):
    """The nodes for which `rank` is not None, the lowest rank first."""

    def __init__(self, tree: RadixTree, rank: Callable[[Node], Rank | None]) -> None:
        super().__init__(tree)
        self._rank = rank
        self._order = SortedList()
        self._entries: dict[Node, tuple[Rank, int, Node]] = {}
        """A rank, a tie-break and the node. Plain tuples, as each change to the tree makes one."""
        self._tie_breaks = count()

    def __iter__(self) -> Iterator[Node]:
        self._catch_up()
        return (node for _, _, node in self._order)

    def first(self) -> Node:
        self._catch_up()
        _, _, node = self._order[0]
        return node

    def _update(self, node: Node) -> None:
        rank, entry = self._rank(node), self._entries.get(node)
        if entry is not None:
            old_rank, _, _ = entry
            if old_rank == rank:
                return
            self._order.remove(self._entries.pop(node))
        if rank is not None:
            self._entries[node] = (rank, next(self._tie_breaks), node)
            self._order.add(self._entries[node])


class Tally(_Index):
    """The sum of `value` over all nodes."""

    def __init__(self, tree: RadixTree, value: Callable[[Node], int]) -> None:
        super().__init__(tree)
        self._total = 0
        self._value = value
        self._values: dict[Node, int] = {}

    @property
    def total(self) -> int:
        self._catch_up()
        return self._total

    def _update(self, node: Node) -> None:
        value = self._value(node)
        self._total += value - self._values.pop(node, 0)
        if value:
            self._values[node] = value
