"""Which pages are in host memory. The memory itself lives with the runner."""

from collections import Counter, OrderedDict

from sortedcontainers import SortedDict

from klpm.engine.cache.page_pool import PagePool


class HostTier:
    """A slot is pinned while a transfer uses it. Of the others, the least recently used goes."""

    def __init__(self, num_slots: int) -> None:
        self.pool = PagePool(num_slots)
        self.slots = SortedDict()
        """By label."""
        self._labels: dict[int, bytes] = {}
        self._pins: Counter[int] = Counter()
        self._unpinned: OrderedDict[int, None] = OrderedDict()

    def claim(self, label: bytes) -> int | None:
        """A pinned slot for a page that is about to arrive, unless all slots are pinned."""
        if not self.pool.free:
            if not self._unpinned:
                return None
            self.forget(next(iter(self._unpinned)))
        (slot,) = self.pool.take(1)
        self.slots[label] = slot
        self._labels[slot] = label
        self.pin(slot)
        return slot

    def pin(self, slot: int) -> None:
        self._pins[slot] += 1
        self._unpinned.pop(slot, None)

    def unpin(self, slot: int, *, keep: bool) -> None:
        """Whoever unpins a slot last decides whether its page stays."""
        self._pins[slot] -= 1
        if self._pins[slot]:
            return
        del self._pins[slot]
        self._unpinned[slot] = None
        if not keep or slot not in self._labels:
            self.forget(slot)

    def touch(self, label: bytes) -> None:
        slot = self.slots.get(label)
        if slot in self._unpinned:
            self._unpinned.move_to_end(slot)

    def forget(self, slot: int) -> None:
        """A pinned slot can no longer be found, and becomes free when it is unpinned."""
        if slot in self._labels:
            del self.slots[self._labels.pop(slot)]
        if slot in self._unpinned:
            del self._unpinned[slot]
            self.pool.give_back([slot])

    def clear(self) -> None:
        for slot in list(self._labels):
            self.forget(slot)
