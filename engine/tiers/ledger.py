"""Decides what is kept below the pool, and what is brought back. It moves nothing itself.

A page goes from the pool to a slot in host memory, and from there to a file. It comes back the
same way. Pages are saved soon after they are computed, so evicting one from the pool costs no
transfer. Nothing here waits: orders go out with a step, and their outcomes come back later.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, takewhile

from msgspec.structs import replace

from klpm.engine.cache.radix_tree import Key, Node, RadixTree
from klpm.engine.protocol import TierStats
from klpm.engine.tiers.disk.index import DiskTier
from klpm.engine.tiers.host_tier import HostTier
from klpm.engine.tiers.labels import Found, closest, labels_of
from klpm.engine.tiers.transfers import Delete, Outcome, Read, Sweep, Transfers, Write


@dataclass(frozen=True, kw_only=True)
class TierSizes:
    block_size: int
    page_bytes: int
    """Of all layers."""
    host_slots: int
    keeps_in_host: bool
    """If not, host memory holds pages only on their way to or from the disk."""
    most_in_transit: int
    """Pages that may wait to be written. As many may be read ahead."""
    pages_per_file: int


class Ledger:
    def __init__(self, sizes: TierSizes, disk: DiskTier | None) -> None:
        self.sizes = sizes
        self.host_cost = self.disk_cost = 0.0
        """The time to bring a page back, over the time to compute it. The owner sets them."""
        self.host_stats, self.disk_stats = TierStats(), TierStats()
        self._host, self._disk = HostTier(sizes.host_slots), disk
        self._transfers = Transfers()
        self._noted: list[tuple[Key, int]] = []
        self._unwritten: dict[int, bytes] = {}
        """By slot, the labels that wait for enough others to fill a file."""
        self._writing: set[int] = set()
        self._reading: set[int] = set()
        self._from_disk: set[int] = set()
        """Slots that were read and have not been restored since."""
        if disk:
            # Another rank may have files that this one has lost, and the cap may have been lowered.
            self._transfers.disk_orders.append(Sweep(kept=disk.files, other_models_too=False))
            self._order_deletes(disk)

    @property
    def has_orders(self) -> bool:
        has_removed = self._disk is not None and self._disk.has_removed
        return bool(self._transfers or self._noted or self._unwritten) or has_removed

    def stats(self) -> dict[str, TierStats]:
        """Copies, which later steps leave alone."""
        stats = {}
        if self.sizes.keeps_in_host:
            in_host = len(self._host.slots) * self.sizes.page_bytes
            stats["host"] = replace(self.host_stats, stored_bytes=in_host)
        if self._disk:
            stats["disk"] = replace(self.disk_stats, stored_bytes=self._disk.used_bytes)
        return stats

    def mark(self, tree: RadixTree, end: Node, key: Key) -> None:
        """Tells the nodes on the path of `key` what the tiers hold of it. This counts as a use."""
        labels = list(takewhile(self._holds, labels_of(key, self.sizes.block_size)))
        worth = 0.0
        for label in reversed(labels):  # So that the end of a prefix is evicted before its start.
            self._host.touch(label)
            if self._disk:
                self._disk.touch(label)
            cost = self.host_cost if label in self._host.slots else self.disk_cost
            worth += max(0, 1 - cost)
        for node in end.path():
            stored = min(node.end, len(labels))
            node_worth = worth * stored / len(labels) if stored > node.start else 0
            if node_worth != node.stored_worth:
                node.stored_worth = node_worth
                tree.changed(node)

    def note(self, key: Key, first_page: int = 0) -> None:
        """The pages of `key` from `first_page` on are in the tree, and should be saved."""
        self._noted.append((key, first_page))

    def save_noted(self, tree: RadixTree) -> None:
        """Call it before a step is scheduled: only then is every page in the tree written."""
        for key, first_page in self._noted:
            end, depth = tree.match(key)
            pages = [page for node in reversed(list(end.path())) for page in node.pages]
            labels = labels_of(key, self.sizes.block_size, first_page)
            for page, label in zip(pages[first_page:depth], labels, strict=False):
                self._save(page, label)
            if first_page == 0:
                self.mark(tree, end, key._replace(tokens=key.tokens[: depth * tree.page_bytes]))
        self._noted.clear()

    def restore(self, key: Key, pages: Sequence[int], computed: int) -> int:
        """Fills `pages` with what host memory has of `key`. Returns the new count of `computed`."""
        if self.host_cost >= 1:
            return computed
        size = self.sizes.block_size
        for index, found in enumerate(self._matches(key, computed), start=computed // size):
            slot = self._host.slots.get(found.label)
            if slot is None or slot in self._reading:
                break
            self._host.pin(slot)
            self._transfers.restored_pages.append(pages[index])
            self._transfers.restored_slots.append(slot)
            is_of_disk = slot in self._from_disk or not self.sizes.keeps_in_host
            self._from_disk.discard(slot)
            end = index * size + found.tokens
            (self.disk_stats if is_of_disk else self.host_stats).hit_tokens += end - computed
            computed = end
        return computed

    def fetch(self, key: Key, computed: int, most_pages: int | None = None) -> int:
        """Has the disk read what follows the `computed` tokens of `key`, if that saves time.

        Returns how many pages are worth waiting for.
        """
        if self._disk is None or max(self.disk_cost, self.host_cost) >= 1:
            return 0
        stored = self._matches(key, computed)
        matches = list(islice(stored, 1))
        is_waiting = matches and self._host.slots.get(matches[0].label) in self._reading
        if is_waiting and most_pages is None:
            return 1  # This is asked at every step, and the rest was ordered with that page.
        matches += islice(stored, (most_pages or self.sizes.most_in_transit) - 1)
        for found in reversed(matches):
            self._host.touch(found.label)  # Or making room for the others might evict it.
        self._order_reads(self._disk, (found.label for found in matches))
        return len(matches)

    def take_transfers(self, *, is_idle: bool) -> Transfers | None:
        """All that was ordered since the last call. An idle engine waits for no full file."""
        if self._disk:
            size = self.sizes.pages_per_file
            while len(self._unwritten) >= size or (is_idle and self._unwritten):
                self._order_write(self._disk, list(islice(self._unwritten, size)))
            if self._disk.has_removed:
                self._order_deletes(self._disk)
        transfers = self._transfers
        if not transfers:
            return None
        self._transfers = Transfers()
        self.host_stats.written_bytes += len(transfers.saved_slots) * self.sizes.page_bytes
        self.host_stats.read_bytes += len(transfers.restored_slots) * self.sizes.page_bytes
        self._unpin(transfers.saved_slots + transfers.restored_slots)
        return transfers

    def finish(self, outcome: Outcome) -> None:
        assert self._disk is not None
        order, succeeded, seconds = outcome
        if isinstance(order, Read):
            self._reading.difference_update(order.slots)
            for slot in reversed(order.slots):
                if not succeeded:
                    self._host.forget(slot)
                self._host.unpin(slot, keep=True)
            if succeeded:
                self.disk_stats.read_bytes += len(order.slots) * self.sizes.page_bytes
            else:
                self._disk.remove(order.file)
            self.disk_stats.read_seconds += seconds
        elif isinstance(order, Write):
            self._writing.difference_update(order.slots)
            self._unpin(order.slots)
            self._disk.finish(order.file, order.labels, succeeded)
            if succeeded:
                self.disk_stats.written_bytes += len(order.slots) * self.sizes.page_bytes
            else:
                self.disk_stats.dropped_pages += len(order.slots)
            self.disk_stats.write_seconds += seconds

    def clear(self) -> None:
        self._noted.clear()
        self._host.clear()
        self._unpin(list(self._unwritten))
        self._unwritten.clear()
        if self._disk:
            self._disk.clear()
            self._transfers.disk_orders.append(Sweep(kept=[], other_models_too=True))

    def _holds(self, label: bytes) -> bool:
        return label in self._host.slots or (self._disk is not None and label in self._disk.places)

    def _matches(self, key: Key, computed: int) -> Iterator[Found]:
        """The stored pages that add to the `computed` tokens of `key`. The last may be partial."""
        size = self.sizes.block_size
        first_page, known = divmod(computed, size)
        for label in labels_of(key, size, first_page):
            if self._holds(label):
                yield Found(size, label)
                known = 0
                continue
            found = closest(self._host.slots, label)
            if self._disk:
                on_disk = closest(self._disk.places, label)
                if on_disk.tokens > found.tokens:
                    found = on_disk
            if found.tokens > known:
                yield found
            return

    def _save(self, page: int, label: bytes) -> None:
        slot = self._host.slots.get(label)
        is_on_its_way = slot in self._unwritten or slot in self._writing
        should_write = bool(self._disk and label not in self._disk.places and not is_on_its_way)
        if should_write and len(self._unwritten) + len(self._writing) >= self.sizes.most_in_transit:
            self.disk_stats.dropped_pages += 1
            should_write = False
        if slot is None and (should_write or self.sizes.keeps_in_host):
            slot = self._host.claim(label)
            if slot is None:
                (self.disk_stats if should_write else self.host_stats).dropped_pages += 1
                return
            self._from_disk.discard(slot)
            self._transfers.saved_pages.append(page)
            self._transfers.saved_slots.append(slot)
        if should_write and slot not in self._reading:
            self._host.pin(slot)
            self._unwritten[slot] = label

    def _order_reads(self, disk: DiskTier, labels: Iterable[bytes]) -> None:
        wanted = defaultdict(list)
        for label in labels:
            if label in self._host.slots:
                continue
            place = disk.places.get(label)
            slot = self._host.claim(label) if place else None
            if slot is None:
                break
            self._reading.add(slot)
            self._from_disk.add(slot)
            disk.touch(label)
            wanted[place.file].append((place.row, label, slot))
        for file, pages in wanted.items():
            rows, names, slots = map(list, zip(*sorted(pages), strict=True))
            self._transfers.disk_orders.append(Read(file, rows=rows, labels=names, slots=slots))

    def _order_write(self, disk: DiskTier, slots: list[int]) -> None:
        labels = [self._unwritten.pop(slot) for slot in slots]
        file = disk.reserve(len(slots))
        if file is None:
            self.disk_stats.dropped_pages += len(slots)
            self._unpin(slots)
            return
        self._writing.update(slots)
        self._order_deletes(disk)
        self._transfers.disk_orders.append(Write(file, labels=labels, slots=slots))

    def _order_deletes(self, disk: DiskTier) -> None:
        self._transfers.disk_orders.append(Delete(disk.take_removed(), own_bytes=disk.used_bytes))

    def _unpin(self, slots: list[int]) -> None:
        for slot in reversed(slots):
            self._host.unpin(slot, keep=self.sizes.keeps_in_host)
