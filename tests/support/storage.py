"""Stand-ins for host memory and a disk, which carry out what the real tiers order."""

import random
from collections import deque

from klpm.engine.tiers.disk.index import DiskIndex
from klpm.engine.tiers.ledger import Ledger, TierSizes
from klpm.engine.tiers.transfers import Delete, Outcome, Read, Sweep, Write


def file_bytes(num_pages):
    """A page takes one byte, and so does a file's header."""
    return 1 + num_pages


class Storage:
    """Like the real disk, it has one queue for reads and one for changes.

    An order takes effect at some time after it is given, and its outcome is reported later still.
    """

    def __init__(
        self,
        *,
        num_host_pages=64,
        keeps_in_host=False,
        cap=1000,
        pages_per_file=4,
        pace=1.0,
        failures=0.0,
        seed=0,
    ):
        """`cap=None` means no disk. `pace` is the chance that the disk gets to work in a step."""
        self.num_host_pages, self.keeps_in_host = num_host_pages, keeps_in_host
        self.cap, self.pages_per_file = cap, pages_per_file
        self.pace, self.failures = pace, failures
        self.files = {}
        """By name, a (page hash, page) for each row."""
        self._random, self._fullness = random.Random(seed), random.Random(-seed - 1)

    def start(self, block_size):
        """New tiers, as after a restart: only the files are left."""
        self._block_size, self._memory = block_size, {}
        self._reads, self._changes, self._outcomes = deque(), deque(), deque()
        self.pages_read = 0
        self._disk = None
        if self.cap is not None:
            files = {
                name: [page_hash for page_hash, _ in rows] for name, rows in self.files.items()
            }
            self._disk = DiskIndex(capacity=self.cap, file_bytes=file_bytes, files=files)
        sizes = TierSizes(
            block_size=block_size,
            page_bytes=1,
            num_host_pages=self.num_host_pages,
            keeps_in_host=self.keeps_in_host,
            most_in_transit=self.num_host_pages // 2,
            pages_per_file=min(self.pages_per_file, self.num_host_pages // 4),
        )
        self.tiers = Ledger(sizes, self._disk)
        return self.tiers

    @property
    def is_busy(self):
        return bool(self._reads or self._changes or self._outcomes)

    @property
    def used_bytes(self):
        return sum(file_bytes(len(rows)) for rows in self.files.values())

    def save(self, transfers, pool):
        assert not self._host_pages_of(Read, Write) & set(transfers.saved_host_pages)
        for page, host_page in zip(transfers.saved_pages, transfers.saved_host_pages, strict=True):
            self._memory[host_page] = [pool.get((page, i)) for i in range(self._block_size)]

    def restore(self, transfers, pool):
        assert not self._host_pages_of(Read) & set(transfers.restored_host_pages)
        assert len(set(transfers.restored_pages)) == len(transfers.restored_pages)
        for page, host_page in zip(
            transfers.restored_pages, transfers.restored_host_pages, strict=True
        ):
            pool.update({(page, i): kv for i, kv in enumerate(self._memory[host_page])})

    def submit(self, orders):
        for order in orders:
            if isinstance(order, Read):
                assert not self._host_pages_of(Read, Write) & set(order.host_pages)
                self._reads.append(order)
            else:
                self._changes.append(order)

    def work(self):
        for orders in (self._reads, self._changes):
            while orders and self._random.random() < self.pace:
                order = orders.popleft()
                is_full = isinstance(order, Write) and self._fullness.random() < self.failures
                self._outcomes.append(Outcome(order, self._carry_out(order), 0, is_full))
                assert self.used_bytes <= self.cap
        while self._outcomes and self._random.random() < self.pace:
            self.tiers.finish(self._outcomes.popleft())

    def assert_idle(self):
        tiers, host = self.tiers, self.tiers._host
        assert not (host._pins or tiers._reading or tiers._writing or tiers._unwritten)
        assert len(host.pages) == len(host._unpinned) == host.pool.size - host.pool.free
        if self._disk:
            assert set(self._disk.files) == set(self.files)
            assert self._disk.used_bytes == self.used_bytes
            for page_hash, (file, row) in self._disk.pages.items():
                stored_hash, _ = self.files[file][row]
                assert stored_hash == page_hash

    def _host_pages_of(self, *kinds):
        orders = (order for order in self._reads + self._changes if isinstance(order, kinds))
        return {host_page for order in orders for host_page in order.host_pages}

    def _carry_out(self, order):
        fails = self._random.random() < self.failures
        match order:
            case Read() if fails or order.file not in self.files:
                self._memory |= dict.fromkeys(order.host_pages, [None] * self._block_size)
                return False
            case Read():
                for row, page_hash, host_page in zip(
                    order.rows, order.hashes, order.host_pages, strict=True
                ):
                    stored_hash, self._memory[host_page] = self.files[order.file][row]
                    assert stored_hash == page_hash
                self.pages_read += len(order.host_pages)
            case Write():
                # A write that fails on one rank may leave a file on another.
                pages = [self._memory[host_page] for host_page in order.host_pages]
                self.files[order.file] = list(zip(order.hashes, pages, strict=True))
                return not fails
            case Delete():
                for name in order.files:
                    self.files.pop(name, None)
            case Sweep():
                self.files = {name: self.files[name] for name in order.kept}
        return True
