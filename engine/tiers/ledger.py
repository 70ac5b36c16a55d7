"""Decides what is kept below the pool, and what is brought back. It moves nothing itself.

A page goes from the pool to a host page, and from there to a file. It comes back the same way.
Pages are saved soon after they are computed, so evicting one from the pool costs no transfer.
Nothing here waits: orders go out with a step, and their outcomes come back later.
"""

from collections import Counter, OrderedDict, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, takewhile

from msgspec.structs import replace
from sortedcontainers import SortedDict

from klpm.engine.cache.page_pool import PagePool
from klpm.engine.cache.radix_tree import Key
from klpm.engine.protocol import TierStats
from klpm.engine.tiers.disk.index import DiskIndex
from klpm.engine.tiers.page_hashes import Found, closest, hashes_of
from klpm.engine.tiers.transfers import Delete, Outcome, Read, Sweep, Transfers, Write


@dataclass(frozen=True, kw_only=True)
class TierSizes:
    block_size: int
    page_bytes: int
    """Of all layers."""
    num_host_pages: int
    keeps_in_host: bool
    """If not, host memory holds pages only on their way to or from the disk."""
    most_in_transit: int
    """Pages that may wait to be written. As many may be read ahead."""
    pages_per_file: int


class HostIndex:
    """Which pages are in host memory, whose bytes are the mover's.

    A host page is pinned while a transfer uses it. Of the others, the least recently used goes.
    """

    def __init__(self, num_host_pages: int) -> None:
        self.pool = PagePool(num_host_pages)
        self.pages = SortedDict()
        """By page hash."""
        self._hashes: dict[int, bytes] = {}
        self._pins: Counter[int] = Counter()
        self._unpinned: OrderedDict[int, None] = OrderedDict()

    def claim(self, page_hash: bytes) -> int | None:
        """A pinned host page for a page that is about to arrive, unless all are pinned."""
        if not self.pool.free:
            if not self._unpinned:
                return None
            self.forget(next(iter(self._unpinned)))
        (host_page,) = self.pool.take(1)
        self.pages[page_hash] = host_page
        self._hashes[host_page] = page_hash
        self.pin(host_page)
        return host_page

    def pin(self, host_page: int) -> None:
        self._pins[host_page] += 1
        self._unpinned.pop(host_page, None)

    def unpin(self, host_page: int, *, keep: bool) -> None:
        """Removes one pin. With the last pin, the host page is freed unless `keep` is set."""
        self._pins[host_page] -= 1
        if self._pins[host_page]:
            return
        del self._pins[host_page]
        self._unpinned[host_page] = None
        if not keep or host_page not in self._hashes:
            self.forget(host_page)

    def touch(self, page_hash: bytes) -> None:
        host_page = self.pages.get(page_hash)
        if host_page in self._unpinned:
            self._unpinned.move_to_end(host_page)

    def forget(self, host_page: int) -> None:
        """Makes a host page impossible to find. It is freed as soon as it has no pins."""
        if host_page in self._hashes:
            del self.pages[self._hashes.pop(host_page)]
        if host_page in self._unpinned:
            del self._unpinned[host_page]
            self.pool.give_back([host_page])

    def clear(self) -> None:
        for host_page in list(self._hashes):
            self.forget(host_page)


class Ledger:
    def __init__(self, sizes: TierSizes, disk: DiskIndex | None) -> None:
        self.sizes = sizes
        self.host_cost = self.disk_cost = 0.0
        """The time to bring a page back, over the time to compute it. Set from outside."""
        self.host_stats, self.disk_stats = TierStats(), TierStats()
        self._host, self._disk = HostIndex(sizes.num_host_pages), disk
        self._stored = [self._host.pages, disk.pages] if disk else [self._host.pages]
        self._transfers = Transfers()
        self._unwritten: dict[int, bytes] = {}
        """By host page, the hashes that wait for enough others to fill a file."""
        self._writing: set[int] = set()
        self._reading: set[int] = set()
        self._from_disk: set[int] = set()
        """Host pages that were read and have not been restored since."""
        if disk:
            # Another rank may have files that this one has lost, and the cap may have been lowered.
            self._transfers.disk_orders.append(Sweep(kept=disk.files, other_models_too=False))
            self._order_deletes(disk)

    @property
    def has_orders(self) -> bool:
        return bool(self._transfers or self._unwritten or (self._disk and self._disk.removed))

    def stats(self) -> dict[str, TierStats]:
        """Copies, which later steps leave alone."""
        stats = {}
        if self.sizes.keeps_in_host:
            in_host = len(self._host.pages) * self.sizes.page_bytes
            stats["host"] = replace(self.host_stats, stored_bytes=in_host)
        if self._disk:
            stats["disk"] = replace(self.disk_stats, stored_bytes=self._disk.used_bytes)
        return stats

    def look_up(self, key: Key) -> tuple[int, float]:
        """How many pages of `key` are stored, and how many pages of computing that saves.

        This counts as a use.
        """
        hashes = list(takewhile(self.holds, hashes_of(key, self.sizes.block_size)))
        worth = 0.0
        for page_hash in reversed(hashes):  # So that a prefix is evicted from its end.
            self.touch(page_hash)
            worth += max(0, 1 - self.cost_of(page_hash))
        return len(hashes), worth

    def holds(self, page_hash: bytes) -> bool:
        return page_hash in self._host.pages or bool(self._disk and page_hash in self._disk.pages)

    def hashes_from(self, beginning: bytes) -> Iterator[bytes]:
        """The stored hashes that begin with these bytes. One that two tiers hold comes twice."""
        for tier in self._stored:
            yield from takewhile(lambda found: found.startswith(beginning), tier.irange(beginning))

    def touch(self, page_hash: bytes) -> None:
        self._host.touch(page_hash)
        if self._disk:
            self._disk.touch(page_hash)

    def cost_of(self, page_hash: bytes) -> float:
        """What bringing the page back costs. For one that is not stored, what it would."""
        is_in_host = page_hash in self._host.pages or self._disk is None
        return self.host_cost if is_in_host else self.disk_cost

    def can_save(self, num_pages: int) -> bool:
        """Whether so many more pages can be on their way at once."""
        return len(self._unwritten) + len(self._writing) + num_pages <= self.sizes.most_in_transit

    def can_restore(self, page_hash: bytes) -> bool:
        host_page = self._host.pages.get(page_hash)
        return host_page is not None and host_page not in self._reading

    def restore_page(self, page: int, page_hash: bytes) -> TierStats:
        """Returns the stats of the tier that deserves the hit."""
        host_page = self._host.pages[page_hash]
        self._host.pin(host_page)
        self._transfers.restored_pages.append(page)
        self._transfers.restored_host_pages.append(host_page)
        is_of_disk = host_page in self._from_disk or not self.sizes.keeps_in_host
        self._from_disk.discard(host_page)
        return self.disk_stats if is_of_disk else self.host_stats

    def read(self, hashes: Sequence[bytes]) -> None:
        """Has the disk read those that are not in host memory."""
        for page_hash in reversed(hashes):
            self._host.touch(page_hash)  # Or making room for the others might evict it.
        if self._disk:
            self._order_reads(self._disk, hashes)

    def save(
        self, key: Key, pages: Sequence[int], first_page: int, is_whole: Callable[[int], bool]
    ) -> None:
        """Stores what it lacks of `pages`, which hold the start of `key`, from `first_page` on."""
        hashes = hashes_of(key, self.sizes.block_size, first_page)
        for page, page_hash in zip(pages[first_page:], hashes, strict=False):
            if is_whole(page):
                self.save_page(page, page_hash)

    def restore(self, key: Key, pages: Sequence[int], computed: int, shared_pages: int) -> int:
        """Fills `pages` with what host memory has of `key`. Returns the new count of `computed`."""
        if self.host_cost >= 1:
            return computed
        size = self.sizes.block_size
        restored = set(self._transfers.restored_pages if computed < shared_pages * size else ())
        for index, found in enumerate(
            self._matches(key, computed, shared_pages), start=computed // size
        ):
            if not self.can_restore(found.page_hash):
                break
            end = index * size + found.tokens
            if pages[index] not in restored:
                self.restore_page(pages[index], found.page_hash).hit_tokens += end - computed
            computed = end
        return computed

    def fetch(
        self, key: Key, computed: int, most_pages: int | None = None, shared_pages: int = 0
    ) -> int:
        """Has the disk read what follows the `computed` tokens of `key`, if that saves time.

        Returns how many pages are worth waiting for.
        """
        if self._disk is None or max(self.disk_cost, self.host_cost) >= 1:
            return 0
        stored = self._matches(key, computed, shared_pages)
        matches = list(islice(stored, 1))
        is_waiting = matches and self._host.pages.get(matches[0].page_hash) in self._reading
        if is_waiting and most_pages is None:
            return 1  # This is asked at every step, and the rest was ordered with that page.
        matches += islice(stored, (most_pages or self.sizes.most_in_transit) - 1)
        self.read([found.page_hash for found in matches])
        return len(matches)

    def take_transfers(self, *, is_idle: bool) -> Transfers | None:
        """All that was ordered since the last call. An idle engine waits for no full file."""
        if self._disk:
            size = self.sizes.pages_per_file
            while len(self._unwritten) >= size or (is_idle and self._unwritten):
                self._order_write(self._disk, list(islice(self._unwritten, size)))
            if self._disk.removed:
                self._order_deletes(self._disk)
        transfers = self._transfers
        if not transfers:
            return None
        self._transfers = Transfers()
        self.host_stats.written_bytes += len(transfers.saved_host_pages) * self.sizes.page_bytes
        self.host_stats.read_bytes += len(transfers.restored_host_pages) * self.sizes.page_bytes
        self._unpin(transfers.saved_host_pages + transfers.restored_host_pages)
        return transfers

    def finish(self, outcome: Outcome) -> None:
        assert self._disk is not None
        order, succeeded, seconds, is_full = outcome
        if isinstance(order, Read):
            self._reading.difference_update(order.host_pages)
            for host_page in reversed(order.host_pages):
                if not succeeded:
                    self._host.forget(host_page)
                self._host.unpin(host_page, keep=True)
            if succeeded:
                self.disk_stats.read_bytes += len(order.host_pages) * self.sizes.page_bytes
            else:
                self._disk.remove(order.file)
            self.disk_stats.read_seconds += seconds
        elif isinstance(order, Write):
            self._writing.difference_update(order.host_pages)
            self._unpin(order.host_pages)
            if is_full:
                self._disk.shrink(order.file)
            self._disk.finish(order.file, order.hashes, succeeded)
            if succeeded:
                self.disk_stats.written_bytes += len(order.host_pages) * self.sizes.page_bytes
            else:
                self.disk_stats.dropped_pages += len(order.host_pages)
            self.disk_stats.write_seconds += seconds

    def clear(self) -> None:
        self._host.clear()
        self._unpin(list(self._unwritten))
        self._unwritten.clear()
        if self._disk:
            self._disk.clear()
            self._transfers.disk_orders.append(Sweep(kept=[], other_models_too=True))

    def _matches(self, key: Key, computed: int, shared_pages: int) -> Iterator[Found]:
        """The stored pages that add to the `computed` tokens of `key`.

        The last may be partial, unless it would overwrite one of the first `shared_pages`.
        """
        size = self.sizes.block_size
        first_page, known = divmod(computed, size)
        for index, page_hash in enumerate(hashes_of(key, size, first_page), first_page):
            if self.holds(page_hash):
                yield Found(size, page_hash)
                known = 0
                continue
            found = max((closest(tier, page_hash) for tier in self._stored), key=lambda f: f.tokens)
            if found.tokens > known and index >= shared_pages:
                yield found
            return

    def save_page(self, page: int, page_hash: bytes) -> None:
        host_page = self._host.pages.get(page_hash)
        is_on_its_way = host_page in self._unwritten or host_page in self._writing
        should_write = bool(self._disk and not is_on_its_way and page_hash not in self._disk.pages)
        if should_write and not self.can_save(1):
            self.disk_stats.dropped_pages += 1
            should_write = False
        if host_page is None and (should_write or self.sizes.keeps_in_host):
            host_page = self._host.claim(page_hash)
            if host_page is None:
                (self.disk_stats if should_write else self.host_stats).dropped_pages += 1
                return
            self._from_disk.discard(host_page)
            self._transfers.saved_pages.append(page)
            self._transfers.saved_host_pages.append(host_page)
        if should_write and host_page not in self._reading:
            self._host.pin(host_page)
            self._unwritten[host_page] = page_hash

    def _order_reads(self, disk: DiskIndex, hashes: Iterable[bytes]) -> None:
        wanted = defaultdict(list)
        for page_hash in hashes:
            if page_hash in self._host.pages:
                continue
            location = disk.pages.get(page_hash)
            host_page = self._host.claim(page_hash) if location else None
            if host_page is None:
                break
            self._reading.add(host_page)
            self._from_disk.add(host_page)
            disk.touch(page_hash)
            wanted[location.file].append((location.row, page_hash, host_page))
        for file, pages in wanted.items():
            rows, own_hashes, host_pages = map(list, zip(*sorted(pages), strict=True))
            self._transfers.disk_orders.append(Read(file, rows, own_hashes, host_pages))

    def _order_write(self, disk: DiskIndex, host_pages: list[int]) -> None:
        hashes = [self._unwritten.pop(host_page) for host_page in host_pages]
        file = disk.reserve(len(host_pages))
        if file is None:
            self.disk_stats.dropped_pages += len(host_pages)
            self._unpin(host_pages)
            return
        self._writing.update(host_pages)
        self._order_deletes(disk)
        self._transfers.disk_orders.append(Write(file, hashes, host_pages))

    def _order_deletes(self, disk: DiskIndex) -> None:
        self._transfers.disk_orders.append(Delete(disk.removed, own_bytes=disk.used_bytes))
        disk.removed = []

    def _unpin(self, host_pages: list[int]) -> None:
        for host_page in reversed(host_pages):
            self._host.unpin(host_page, keep=self.sizes.keeps_in_host)
