"""Orders and sums over the tree's nodes. They follow its changes, so nothing searches."""

from collections.abc import Callable, Iterator
from itertools import count
from typing import Protocol

from sortedcontainers import SortedList

from klpm.engine.cache.radix_tree import Node

SortKey = tuple[float, ...]

_MOST_PENDING = 32
"""Bounds the time of one read, and how many dropped nodes an unread index keeps alive."""


class _Observable(Protocol):
    """The tree, or a part of it."""

    def observe(self, observer: Callable[[Node], None]) -> None: ...


class _Changes:
    """Collects changed nodes until they are needed, as one admission changes a node many times."""

    def __init__(self, tree: _Observable, update: Callable[[Node], None]) -> None:
        self._update = update
        self._pending: dict[Node, None] = {}
        """A set that keeps its order, so that ties fall alike in every run."""
        tree.observe(self._note)

    def apply(self) -> None:
        for node in self._pending:
            self._update(node)
        self._pending.clear()

    def _note(self, node: Node) -> None:
        self._pending[node] = None
        if len(self._pending) > _MOST_PENDING:
            self.apply()


class NodeOrder:
    """The nodes for which `sort_key` is not None, the lowest key first."""

    def __init__(self, tree: _Observable, sort_key: Callable[[Node], SortKey | None]) -> None:
        self._changes, self._sort_key = _Changes(tree, self._update), sort_key
        self._order = SortedList()
        self._entries: dict[Node, tuple[SortKey, int, Node]] = {}
        """A key, a tie-break and the node. Plain tuples, as each change to the tree makes one."""
        self._tie_breaks = count()

    def __iter__(self) -> Iterator[Node]:
        self._changes.apply()
        return (node for _, _, node in self._order)

    def first(self) -> Node:
        self._changes.apply()
        _, _, node = self._order[0]
        return node

    def _update(self, node: Node) -> None:
        key, entry = self._sort_key(node), self._entries.get(node)
        if entry is not None:
            old_key, _, _ = entry
            if old_key == key:
                return
            self._order.remove(self._entries.pop(node))
        if key is not None:
            self._entries[node] = (key, next(self._tie_breaks), node)
            self._order.add(self._entries[node])


class NodeSum:
    """The sum of `value` over all nodes."""

    def __init__(self, tree: _Observable, value: Callable[[Node], int]) -> None:
        self._changes, self._value = _Changes(tree, self._update), value
        self._total = 0
        self._values: dict[Node, int] = {}

    def total(self) -> int:
        self._changes.apply()
        return self._total

    def _update(self, node: Node) -> None:
        value = self._value(node)
        self._total += value - self._values.pop(node, 0)
        if value:
            self._values[node] = value
