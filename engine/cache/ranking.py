"""Orders and sums over the tree's nodes. They are updated on each change, so nothing searches."""

from collections.abc import Callable, Iterator
from itertools import count

from sortedcontainers import SortedList

from klpm.engine.cache.radix_tree import Node, RadixTree

Rank = tuple[float, ...]


class Ranking:
    """The nodes for which `rank` is not None, the lowest rank first."""

    def __init__(self, tree: RadixTree, rank: Callable[[Node], Rank | None]) -> None:
        self._rank = rank
        self._order = SortedList()
        self._entries: dict[Node, tuple[Rank, int, Node]] = {}
        """A rank, a tie-break and the node. Plain tuples, as each change to the tree makes one."""
        self._tie_breaks = count()
        tree.observe(self._update)

    def __iter__(self) -> Iterator[Node]:
        return (node for _, _, node in self._order)

    def first(self) -> Node:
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


class Tally:
    """The sum of `value` over all nodes."""

    def __init__(self, tree: RadixTree, value: Callable[[Node], int]) -> None:
        self.total = 0
        self._value = value
        self._values: dict[Node, int] = {}
        tree.observe(self._update)

    def _update(self, node: Node) -> None:
        value = self._value(node)
        self.total += value - self._values.pop(node, 0)
        if value:
            self._values[node] = value
