"""The cache of a model whose prefixes can be resumed only at checkpoints.

A checkpoint keeps what the model needs of a prefix besides its pages: a recurrent state
(states.py) or the last window (windows.py). It hangs on the node at which the prefix's whole pages
end, under its *tail*: the remaining tokens. Besides those of `PrefixCache`, these invariants hold:

7. A node with checkpoints is wholly cached, and is not the root.
8. A cached node is locked, or has checkpoints or cached children. No other page could be used.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count, islice
from typing import NamedTuple

from sortedcontainers import SortedList

from klpm.engine.cache.prefix_cache import PrefixCache
from klpm.engine.cache.radix_tree import TOKEN_BYTES, Key, Node


class Kind(NamedTuple):
    """What a place in a sequence is worth as a checkpoint."""

    chance: float
    """A guess at how likely it is that a later request resumes there."""
    least_gain: int = 1
    """It is not taken if an earlier checkpoint is fewer tokens away."""
    is_tip: bool = False
    """It is near the end of a conversation, and loses its use once that has gone on."""
    is_stored: bool = False
    """Whether it goes to the tiers."""
    is_awaited: bool = False
    """Waiting requests will resume there, so it may displace one that others wait for."""


class _Rank(NamedTuple):
    """A checkpoint's place in the order of eviction. It may be too early, but never too late."""

    is_wanted: bool
    value: float
    tie_break: int
    checkpoint: "Checkpoint"


@dataclass(eq=False, slots=True, kw_only=True)
class Checkpoint:
    node: Node
    tail: bytes
    tokens: int
    state: int = -1
    page: int = -1
    """Where the tail's KV is. Until that has been copied, it is the page of a request."""
    pinned_pages: Sequence[int] = ()
    """For a model with windows: the pages of its window. It then has no state and no tail."""
    kind: Kind
    used_at: float
    """On the clock of eviction."""
    uses: int = 0
    is_stored: bool = False
    rank: _Rank | None = None
    """None until a scheduled step has written it, and once it is evicted."""


class CheckpointCache(PrefixCache):
    """Evicts the checkpoint that saves least: its chance times the tokens since the one before.

    As in GreedyDual (Cao and Irani), a clock rises to each victim's value and is added to a
    checkpoint's when it is used, so that old ones give way. The grid thus thins with age, since
    each gap adds to the next value.
    """

    def __init__(self, num_pages: int, block_size: int, spare_wanted: bool) -> None:
        super().__init__(num_pages, block_size, spare_wanted)
        self.tree.root.checkpoints = {}
        self.on_worth_storing: Callable[[Checkpoint], None] = lambda checkpoint: None
        self._ranks = SortedList()
        self._spared: dict[Node, list[Checkpoint]] = {}
        self._eviction_clock = 0.0
        self._tie_breaks = count()
        self.tree.observe(self._stop_sparing)

    @property
    def num_checkpoints(self) -> int:
        return len(self._ranks)

    def checkpoints_in(self, key: Key, near: Node | None = None) -> Iterator[Checkpoint]:
        """Those from which `key` could be resumed, the deepest first. It may end inside a page."""
        node, depth = self.tree.match(key, near)
        if depth < node.end:
            assert node.parent is not None
            return _upwards(node.parent, node.first_page)
        offset = depth * self.tree.page_bytes
        return _upwards(node, key.tokens[offset : offset + self.tree.page_bytes])

    def checkpoints_before(self, checkpoint: Checkpoint) -> Iterator[Checkpoint]:
        return islice(_upwards(checkpoint.node, checkpoint.tail), 1, None)

    def use(self, checkpoint: Checkpoint) -> None:
        checkpoint.used_at = self._eviction_clock

    def change_kind(self, checkpoint: Checkpoint, kind: Kind) -> None:
        checkpoint.kind = kind
        if checkpoint.rank:
            self._rank(checkpoint, is_wanted=False)
        if kind.is_stored:
            self.on_worth_storing(checkpoint)

    def evict(self, count: int) -> None:
        """Frees at least `count` pages. Those after a path's last checkpoint go with it."""
        target = self.pool.free + count
        while self.pool.free < target:
            self._drop(next(iter(_checkpoints_of(self._victims.first()).values())))

    def trim(self, node: Node) -> None:
        """Frees the pages that no checkpoint can use, from `node` upwards."""
        while node.parent and not (node.locks or node.cached_children or node.checkpoints):
            self.pool.give_back(node.pages)
            self._set_pages(node, [])
            self.tree.prune(node)
            node = node.parent

    def checked_checkpoints(self) -> list[Checkpoint]:
        """Asserts the invariants above, and returns all checkpoints."""
        checkpoints = []
        for node in self.tree:
            for tail, checkpoint in _checkpoints_of(node).items():
                assert node.pages and node.cached_end == node.end
                assert (checkpoint.node, checkpoint.tail) == (node, tail)
                assert checkpoint.tokens == node.end * self.block_size + len(tail) // TOKEN_BYTES
                checkpoints.append(checkpoint)
            assert not node.pages or node.locks or node.checkpoints or node.cached_children
        assert set(checkpoints) == {rank.checkpoint for rank in self._ranks}
        return checkpoints

    def _free(self, checkpoint: Checkpoint) -> None:
        """Gives back what the checkpoint holds."""
        raise NotImplementedError

    def _saved_per_size(self, gain: int) -> float:
        """Takes the tokens since the checkpoint before. All states have one size."""
        return gain

    def _evict_cheapest(self, worth: float = math.inf, *, even_wanted: bool = False) -> bool:
        """Evicts a checkpoint that saves less than `worth`, if there is one."""
        if not self._ranks:
            return False
        victim = self._cheapest()
        is_spared = victim.is_wanted and not even_wanted
        if is_spared or victim.value >= self._eviction_clock + worth:
            return False
        if not victim.is_wanted:
            self._eviction_clock = max(self._eviction_clock, victim.value)
        dropped = victim.checkpoint
        self._stand_in(next(self.checkpoints_before(dropped), None), dropped.kind, dropped.used_at)
        self._drop(dropped)
        return True

    def _gain(self, key: Key, kind: Kind, near: Node | None = None) -> int:
        """The tokens that a checkpoint at the end of `key` would save. 0 if it is not to be taken.

        One that is too near stands in for it, and takes over its kind if that is worth more.
        """
        tokens = len(key.tokens) // TOKEN_BYTES
        _, depth = self.tree.match(key, near)
        if not 0 < tokens // self.block_size <= depth:
            return 0
        before = next(self.checkpoints_in(key, near), None)
        if before is None:
            return tokens if tokens >= kind.least_gain else 0
        if tokens - before.tokens >= kind.least_gain:
            self._stop_sparing(before.node)
            return tokens - before.tokens
        if kind.chance > before.kind.chance:
            self.change_kind(before, kind)
        self.use(before)
        return 0

    def _stand_in(self, before: Checkpoint | None, kind: Kind, used_at: float) -> None:
        """Passes on the chance of a place without a checkpoint, as requests resume `before`."""
        if before and kind.chance >= before.kind.chance:
            before.kind, before.used_at = kind, max(before.used_at, used_at)

    def _attach(self, key: Key, kind: Kind, near: Node | None = None) -> Checkpoint:
        node = self.tree.cut(*self.tree.match(key, near))
        checkpoint = Checkpoint(
            node=node,
            tail=key.tokens[node.end * self.tree.page_bytes :],
            tokens=len(key.tokens) // TOKEN_BYTES,
            kind=kind,
            used_at=self._eviction_clock,
        )
        _checkpoints_of(node)[checkpoint.tail] = checkpoint
        self.tree.changed(node)
        if kind.is_stored:
            self.on_worth_storing(checkpoint)
        return checkpoint

    def _drop(self, checkpoint: Checkpoint) -> None:
        node = checkpoint.node
        self._ranks.remove(checkpoint.rank)
        checkpoint.rank = None
        self._free(checkpoint)
        del _checkpoints_of(node)[checkpoint.tail]
        self.tree.changed(node)
        if node.cached_children:
            self.tree.join(node.children[node.cached_children[0]])
        else:
            self.trim(node)

    def _cheapest(self) -> _Rank:
        """Brings the first ranks up to date, until one stays first."""
        while True:
            first: _Rank = self._ranks[0]
            checkpoint = first.checkpoint
            is_wanted = self._spare_wanted and _is_wanted(checkpoint.node)
            if (is_wanted, self._value(checkpoint)) <= (first.is_wanted, first.value):
                return first
            self._rank(checkpoint, is_wanted)

    def _value(self, checkpoint: Checkpoint) -> float:
        before = next(self.checkpoints_before(checkpoint), None)
        gain = checkpoint.tokens - (before.tokens if before else 0)
        return checkpoint.used_at + checkpoint.kind.chance * self._saved_per_size(gain)

    def _rank(self, checkpoint: Checkpoint, is_wanted: bool) -> None:
        if checkpoint.rank:
            self._ranks.remove(checkpoint.rank)
        value = self._value(checkpoint)
        checkpoint.rank = _Rank(is_wanted, value, next(self._tie_breaks), checkpoint)
        self._ranks.add(checkpoint.rank)
        if is_wanted:
            self._spared.setdefault(checkpoint.node, []).append(checkpoint)

    def _stop_sparing(self, node: Node) -> None:
        """Its waiters may have left. `_cheapest` finds out."""
        for checkpoint in self._spared.pop(node, ()):
            if checkpoint.rank:
                self._rank(checkpoint, is_wanted=False)


def _checkpoints_of(node: Node) -> dict[bytes, Checkpoint]:
    assert node.checkpoints is not None
    return node.checkpoints


def _upwards(node: Node, following: bytes) -> Iterator[Checkpoint]:
    """The checkpoints of a sequence that goes on with these tokens after `node`, deepest first."""
    for each in node.path():
        if each.checkpoints:
            for length in range(len(following), -1, -TOKEN_BYTES):
                if following[:length] in each.checkpoints:
                    yield each.checkpoints[following[:length]]
        following = each.first_page


def _is_wanted(node: Node) -> bool:
    """Whether a request waits on this node that has no checkpoint further down."""
    served, pending = 0, [node] if node.waiters else []
    while pending:
        parent = pending.pop()
        for child in map(parent.children.__getitem__, parent.cached_children):
            if child.checkpoints:
                served += len(child.waiters)
            elif child.waiters:
                pending.append(child)
    return served < len(node.waiters)
