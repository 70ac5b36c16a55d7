"""A tier below the pool for the simulator: the real bookkeeping, and a clock in place of files."""

import math
from collections import deque
from dataclasses import dataclass

from klpm.engine.tiers.disk.index import DiskTier
from klpm.engine.tiers.ledger import Ledger, TierSizes
from klpm.engine.tiers.transfers import Outcome, Read, Transfers
from klpm.kernels.arithmetic import ceil_div

_FILE_TOKENS = 512
_LEAST_FILES = 16
_MOST_FILES = 1024
"""Each read costs the simulation a step, and smaller files would barely change what is evicted."""


@dataclass(frozen=True, kw_only=True)
class Tier:
    tokens: int
    cost: float
    """The time to load a token, over the time to compute it."""


class SimulatedDisk:
    """Reads take turns, and go on while the engine computes. Writes keep up with the engine."""

    def __init__(self, tier: Tier, *, block_size: int, token_time: float, step_tokens: int) -> None:
        """`token_time` is that of computing a token. No step computes more than `step_tokens`."""
        num_pages = tier.tokens // block_size
        pages_per_file = min(_FILE_TOKENS // block_size, num_pages // _LEAST_FILES)
        pages_per_file = max(1, pages_per_file, num_pages // _MOST_FILES)
        in_transit = 2 * (ceil_div(step_tokens, block_size) + pages_per_file)
        sizes = TierSizes(  # Sizes are counted in pages.
            block_size=block_size,
            page_bytes=1,
            host_slots=2 * in_transit,
            keeps_in_host=False,
            most_in_transit=in_transit,
            pages_per_file=pages_per_file,
        )
        files = DiskTier(capacity=num_pages, file_bytes=lambda pages: pages, files={})
        self.tiers = Ledger(sizes, files)
        self.tiers.disk_cost = tier.cost
        self._page_time = tier.cost * token_time * block_size
        self._reads: deque[tuple[float, Outcome]] = deque()
        self._busy_until = -math.inf

    @property
    def next_time(self) -> float:
        """When the read that is under way ends."""
        if not self._reads:
            return math.inf
        time, _ = self._reads[0]
        return time

    def start(self, transfers: Transfers, now: float) -> None:
        for order in transfers.disk_orders:
            if isinstance(order, Read):
                duration = len(order.slots) * self._page_time
                self._busy_until = max(self._busy_until, now) + duration
                outcome = Outcome(order, succeeded=True, seconds=duration)
                self._reads.append((self._busy_until, outcome))
            else:
                self.tiers.finish(Outcome(order, succeeded=True, seconds=0))

    def finish_until(self, now: float) -> None:
        while self.next_time <= now:
            _, outcome = self._reads.popleft()
            self.tiers.finish(outcome)
