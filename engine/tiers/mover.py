"""Moves one rank's pages between the pool and host memory, and reports back to the ledger.

Copies are queued on the device in the order of the steps, so they need no lock.
"""

import logging
import math
import time
from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from klpm.engine.runner import devices
from klpm.engine.runner.pages import Pages
from klpm.engine.tiers.disk.index import DiskIndex
from klpm.engine.tiers.disk.io_threads import Disk
from klpm.engine.tiers.disk.page_file import spans
from klpm.engine.tiers.ledger import Ledger, TierSizes
from klpm.engine.tiers.speed import Speed
from klpm.engine.tiers.transfers import Transfers
from klpm.kernels.arithmetic import Ints

logger = logging.getLogger("klpm")

_SETTLE_SECONDS = 10
_ASSUMED_HOST_BYTES_PER_SECOND = 10e9
_CPU_PIECE_BYTES = 4 << 20
"""Its temporaries stay in the processor's cache."""
_GPU_PIECE_BYTES = 32 << 20
"""Its temporaries fit in what sizing the pool leaves free."""
_MOST_TIMED_COPIES = 64


class TimedCopy(NamedTuple):
    is_restore: bool
    size: int
    stopwatch: devices.Stopwatch


class PageMover:
    def __init__(
        self, pools: Mapping[range, Pages], memory: Tensor, disk: Disk | None, sizes: TierSizes
    ) -> None:
        """`pools` are by the numbers of their pages. `memory` has a row for each host page."""
        pool = next(iter(pools.values()))
        self.disk, self.sizes = disk, sizes
        self.timed_copies: deque[TimedCopy] = deque(maxlen=_MOST_TIMED_COPIES)
        self._pools, self._memory = pools, memory
        self._is_pinned = False
        self._device = pool.device
        piece_bytes = _GPU_PIECE_BYTES if self._device.type == "cuda" else _CPU_PIECE_BYTES
        self._piece_pages = max(1, piece_bytes // pool.page_bytes)

    def pin_memory(self) -> None:
        devices.pin(self._memory, self._device)
        self._is_pinned = True

    def save(self, transfers: Transfers) -> None:
        self._copy(transfers.saved_pages, transfers.saved_host_pages, is_restore=False)

    def restore(self, transfers: Transfers) -> None:
        self._copy(transfers.restored_pages, transfers.restored_host_pages, is_restore=True)

    def start_disk_orders(self, transfers: Transfers) -> None:
        if self.disk and transfers.disk_orders:
            wait_for_copies = devices.fence(self._device)
            for order in transfers.disk_orders:
                self.disk.submit(order, wait_for_copies)

    def close(self) -> None:
        if self.disk:
            self.disk.close()
        if self._is_pinned:  # A failed call would leave an error for the next kernel to report.
            devices.unpin(self._memory, self._device)
            self._is_pinned = False

    def _copy(self, pages: list[int], host_pages: list[int], is_restore: bool) -> None:
        """Copies in pieces of a bounded size, and times the whole."""
        if not pages:
            return
        stopwatch = devices.Stopwatch(self._device)
        order = np.argsort(host_pages, kind="stable")  # So that neighbours move in one copy.
        numbers, in_host = np.take(pages, order), np.take(host_pages, order)
        for own_numbers, pool in self._pools.items():
            is_own = (numbers >= own_numbers.start) & (numbers < own_numbers.stop)
            if not is_own.any():
                continue
            own_pages, host_pages = numbers[is_own] - own_numbers.start, in_host[is_own].tolist()
            for start in range(0, len(host_pages), self._piece_pages):
                piece = slice(start, start + self._piece_pages)
                self._copy_piece(pool, own_pages[piece], host_pages[piece], is_restore)
        stopwatch.stop()
        size = len(pages) * self.sizes.page_bytes
        self.timed_copies.append(TimedCopy(is_restore, size, stopwatch))

    def _copy_piece(
        self, pool: Pages, pages: Ints, host_pages: list[int], is_restore: bool
    ) -> None:
        runs = list(spans(host_pages))
        if self._device.type == "cpu" and len(runs) == 1:
            copy = pool.write if is_restore else pool.read
            copy(pages, self._memory[host_pages[0] : host_pages[-1] + 1])
            return
        staged = torch.empty(len(pages), pool.page_bytes, dtype=torch.uint8, device=self._device)
        if is_restore:
            for rows, span in runs:
                staged[rows].copy_(self._memory[span], non_blocking=True)
            pool.write(pages, staged)
        else:
            pool.read(pages, staged)
            for rows, span in runs:
                self._memory[span].copy_(staged[rows], non_blocking=True)


class Reporter:
    """On rank 0: tells the ledger what the mover and the disk have done, and how fast."""

    def __init__(self, mover: PageMover) -> None:
        """Finds what earlier runs have stored. The disk must have no orders."""
        self._mover, self._disk = mover, mover.disk
        self._host_speed = Speed(_ASSUMED_HOST_BYTES_PER_SECOND)
        index = None
        if self._disk:
            capacity, file_bytes = self._disk.own_capacity, self._disk.files.file_bytes
            index = DiskIndex(capacity=capacity, file_bytes=file_bytes, files=self._disk.scan())
        self.ledger = Ledger(mover.sizes, index)

    @property
    def is_busy(self) -> bool:
        return self._disk is not None and self._disk.is_busy

    def update(self, token_seconds: float) -> None:
        """Takes in what has finished. `token_seconds` is the time to compute one prompt token."""
        ledger, copies = self.ledger, self._mover.timed_copies
        self.wait(0)
        while copies and (seconds := copies[0].stopwatch.seconds()) is not None:
            copy = copies.popleft()
            if copy.is_restore:
                self._host_speed.observe(copy.size, seconds)
                ledger.host_stats.read_seconds += seconds
            else:
                ledger.host_stats.write_seconds += seconds
        computing = token_seconds * ledger.sizes.block_size
        restoring = self._host_speed.seconds_for(ledger.sizes.page_bytes)
        ledger.host_cost = restoring / computing
        if self._disk:
            reading = self._disk.seconds_per_page()
            ledger.disk_cost = reading if reading == math.inf else (reading + restoring) / computing

    def wait(self, timeout: float) -> None:
        """Waits until the disk finishes an order, and reports all that it has finished."""
        if self._disk:
            for outcome in self._disk.take_outcomes(timeout):
                self.ledger.finish(outcome)

    def wait_for_all(self, timeout: float) -> None:
        """Waits until the disk has finished every order that it was given."""
        deadline = time.monotonic() + timeout
        while self.is_busy and (left := deadline - time.monotonic()) > 0:
            self.wait(left)


def start_reporter(mover: PageMover | None) -> Reporter | None:
    """Orders from before an interruption still use their host pages, so they must end first."""
    if mover is None:
        return None
    if mover.disk and not mover.disk.settle(_SETTLE_SECONDS):
        logger.warning("The disk does not answer, so the KV cache goes on without its lower tiers")
        return None
    return Reporter(mover)
