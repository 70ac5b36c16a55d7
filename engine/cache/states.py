"""The cache of a hybrid model, whose checkpoints are copies of the state after some prefix.

The KV of a checkpoint's tail is in a page of its own, which is page `num_pages + state`. Each state
is in just one of these: the free pool, one checkpoint, or the scheduler's hands.
"""

import math
from collections.abc import Iterable

from klpm.engine.cache.checkpoints import Checkpoint, CheckpointCache, Kind
from klpm.engine.cache.page_pool import PagePool
from klpm.engine.cache.radix_tree import Key, Node


class HybridCache(CheckpointCache):
    def __init__(self, num_pages: int, block_size: int, spare_wanted: bool, states: int) -> None:
        super().__init__(num_pages, block_size, spare_wanted)
        self.states = PagePool(states)
        self.unwritten: list[Checkpoint] = []
        """Those that the step being scheduled writes. They can be neither used nor evicted."""
        self._uncopied: dict[Checkpoint, None] = {}

    @property
    def available_states(self) -> int:
        """Those that are free, or could be evicted."""
        return self.states.free + self.num_checkpoints

    def take_state(self, worth: float = math.inf, *, even_wanted: bool = False) -> int | None:
        """Takes a free state, or evicts a checkpoint that saves less than `worth`."""
        if not (self.states.free or self._evict_cheapest(worth, even_wanted=even_wanted)):
            return None
        (state,) = self.states.take(1)
        return state

    def reserve(self, key: Key, page: int, kind: Kind, leased: Node) -> Checkpoint | None:
        """A checkpoint at the end of `key` for this step to write, if one is worth having there."""
        gain = self._gain(key, kind, leased)
        # An unlocked node could be evicted before the step runs, which would free the state.
        if not gain or not self.tree.match(key, leased)[0].locks:
            return None
        state = self.take_state(kind.chance * gain, even_wanted=kind.is_awaited)
        if state is None:
            self._stand_in(next(self.checkpoints_in(key, leased), None), kind, self._eviction_clock)
            return None
        checkpoint = self._attach(key, kind, leased)
        checkpoint.state, checkpoint.page = state, page
        self.unwritten.append(checkpoint)
        return checkpoint

    def keep(self, key: Key, state: int, page: int, kind: Kind) -> None:
        """Makes a state that is written already the checkpoint at the end of `key`, or frees it."""
        if self._gain(key, kind):
            checkpoint = self._attach(key, kind)
            checkpoint.state, checkpoint.page = state, page
            self._make_usable(checkpoint)
        else:
            self.states.give_back([state])

    def end_step(self) -> list[tuple[int, int]]:
        """Returns the page copies with which this step must begin, as sources and targets.

        A tail is copied in the first step after the one that wrote it. Its source may have a new
        owner by then, but a step copies before it writes.
        """
        copies = []
        for checkpoint in self._uncopied:
            own_page = self.pool.size + checkpoint.state
            copies.append((checkpoint.page, own_page))
            checkpoint.page = own_page
        self._uncopied.clear()
        for checkpoint in self.unwritten:
            self._make_usable(checkpoint)
        self.unwritten.clear()
        return copies

    def check_states(self, held: Iterable[int]) -> None:
        """Asserts the invariants, given the states in the scheduler's hands."""
        owned = [checkpoint.state for checkpoint in self.checked_checkpoints()]
        assert sorted([*owned, *held]) == self.states.pages_in_use()

    def _make_usable(self, checkpoint: Checkpoint) -> None:
        self._rank(checkpoint, is_wanted=False)
        if checkpoint.tail:
            self._uncopied[checkpoint] = None

    def _free(self, checkpoint: Checkpoint) -> None:
        self._uncopied.pop(checkpoint, None)
        self.states.give_back([checkpoint.state])
