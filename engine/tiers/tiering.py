"""On rank 0: keeps the tiers' bookkeeping in step with what the disk and the device have done."""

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
_POLL_SECONDS = 0.05


class Tiering:
    def __init__(self, offload: PageMover) -> None:
        """Finds what earlier runs have stored. The disk must have no orders."""
        self._offload, self._disk = offload, offload.disk
        self._host_speed = Speed(_ASSUMED_HOST_BYTES_PER_SECOND)
        disk_tier = None
        if self._disk:
            disk_tier = DiskTier(
                capacity=self._disk.own_capacity,
                file_bytes=self._disk.files.file_bytes,
                files=self._disk.scan(),
            )
        self.tiers = Ledger(offload.sizes, disk_tier)

    @property
    def is_busy(self) -> bool:
        return self._disk is not None and self._disk.is_busy

    def update(self, token_seconds: float) -> None:
        """Takes in what has finished. `token_seconds` is the time to compute one prompt token."""
        tiers, copies = self.tiers, self._offload.timed_copies
        self.wait(0)
        while copies and (seconds := copies[0].stopwatch.seconds()) is not None:
            copy = copies.popleft()
            if copy.is_restore:
                self._host_speed.observe(copy.size, seconds)
                tiers.host_stats.read_seconds += seconds
            else:
                tiers.host_stats.write_seconds += seconds
        computing = token_seconds * tiers.sizes.block_size
        restoring = self._host_speed.seconds_for(tiers.sizes.page_bytes)
        tiers.host_cost = restoring / computing
        if self._disk:
            reading = self._disk.seconds_per_page()
            tiers.disk_cost = reading if reading == math.inf else (reading + restoring) / computing

    def wait(self, timeout: float) -> None:
        """Until the disk finishes an order."""
        if self._disk:
            for outcome in self._disk.take_outcomes(timeout):
                self.tiers.finish(outcome)

    def wait_for_all(self, timeout: float) -> None:
        """Until the disk has finished every order that it was given."""
        deadline = time.monotonic() + timeout
        while self.is_busy and time.monotonic() < deadline:
            self.wait(_POLL_SECONDS)


def start_tiering(offload: PageMover | None) -> Tiering | None:
    """Orders from before an interruption still use their slots, so they must end first."""
    if offload is None:
        return None
    if offload.disk and not offload.disk.settle(_SETTLE_SECONDS):
        logger.warning("The disk does not answer, so the KV cache goes on without its lower tiers")
        return None
    return Tiering(offload)
