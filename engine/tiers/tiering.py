"""Brings the outcomes of transfers back to the ledger."""

import logging
import math
import time

from klpm.engine.tiers.disk.index import DiskTier
from klpm.engine.tiers.ledger import Ledger
from klpm.engine.tiers.mover import PageMover
from klpm.engine.tiers.speed import Speed

logger = logging.getLogger("klpm")

_SETTLE_SECONDS = 10
_ASSUMED_HOST_BYTES_PER_SECOND = 10e9


class Reporter:
    """On rank 0: tells the ledger what the mover and the disk have done, and how fast."""

    def __init__(self, mover: PageMover) -> None:
        """Finds what earlier runs have stored. The disk must have no orders."""
        self._mover, self._disk = mover, mover.disk
        self._host_speed = Speed(_ASSUMED_HOST_BYTES_PER_SECOND)
        index = None
        if self._disk:
            capacity, file_bytes = self._disk.own_capacity, self._disk.files.file_bytes
            index = DiskTier(capacity=capacity, file_bytes=file_bytes, files=self._disk.scan())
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
