"""Replays queries through the real scheduler and cache, with a clock in place of a model."""

import heapq
import math
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from klpm.engine.analysis.workloads import Query, Segment, overlap
from klpm.engine.errors import StartupError
from klpm.engine.options import CPU_TOKEN_BUDGET, SchedulerOptions
from klpm.engine.protocol import Submission
from klpm.engine.scheduling.costs import StepCost, paper_cost
from klpm.engine.scheduling.pacing import Pacer
from klpm.engine.scheduling.scheduler import Scheduler
from klpm.engine.scheduling.states import RecurrentStates, default_states
from klpm.engine.scheduling.step import Step
from klpm.engine.tiers.disk.index import DiskIndex
from klpm.engine.tiers.ledger import Ledger, TierSizes
from klpm.engine.tiers.prefetching import Prefetcher
from klpm.engine.tiers.stored_checkpoints import HybridPrefetcher
from klpm.engine.tiers.transfers import Outcome, Read, Transfers
from klpm.kernels.arithmetic import ceil_div, round_up

_DEFAULT_CACHE_TOKENS = 1_000_000
_ANY_PROMPT = 2**31
"""A token budget that holds any prompt whole."""
_FILLER = 2**31 - 1
"""A token that no prompt has."""
_STATES_IN_TRANSIT = 16
_FILE_TOKENS = 512
_LEAST_FILES = 16
_MOST_FILES = 1024
"""Each read costs the simulation a step, and smaller files would barely change what is evicted."""


@dataclass(frozen=True, kw_only=True)
class Tier:
    tokens: int
    cost: float
    """The time to load a token, over the time to compute it."""


@dataclass(frozen=True, kw_only=True)
class Hybrid:
    state_tokens: int
    """A state takes as much memory as the KV of this many tokens."""
    states: int | None = None
    """By default, as many as the engine would choose in a memory of the pool's size."""


@dataclass(frozen=True)
class Result:
    ttft: NDArray[np.float64]
    cached_fraction: float


class _Arrivals:
    """The simulated clock, and the queries that are still to come."""

    def __init__(self, queries: Sequence[Query], now: float) -> None:
        self.now = now
        self.times = [query.arrival for query in queries]
        self._queries = queries
        self._next_turns: dict[int | None, list[int]] = defaultdict(list)
        for index, query in enumerate(queries):
            self._next_turns[query.follows].append(index)
        self._coming = sorted((self.times[index], index) for index in self._next_turns[None])

    @property
    def next_time(self) -> float:
        return _first_time(self._coming)

    def take_next(self) -> int:
        _, index = heapq.heappop(self._coming)
        return index

    def reply_ended(self, index: int) -> None:
        for turn in self._next_turns[index]:
            self.times[turn] = self.now + self._queries[turn].think_time
            heapq.heappush(self._coming, (self.times[turn], turn))


class _SimulatedDisk:
    """The real ledger, with a clock in place of files.

    Reads take turns, and go on while the engine computes. Writes keep up with the engine.
    """

    def __init__(self, tier: Tier, block_size: int, token_time: float, step_tokens: int) -> None:
        """`token_time` is that of computing a token. No step computes more than `step_tokens`."""
        num_pages = tier.tokens // block_size
        pages_per_file = min(_FILE_TOKENS // block_size, num_pages // _LEAST_FILES)
        pages_per_file = max(1, pages_per_file, num_pages // _MOST_FILES)
        in_transit = 2 * (ceil_div(step_tokens, block_size) + pages_per_file)
        sizes = TierSizes(  # Sizes are counted in pages.
            block_size=block_size,
            page_bytes=1,
            num_host_pages=2 * in_transit,
            keeps_in_host=False,
            most_in_transit=in_transit,
            pages_per_file=pages_per_file,
        )
        files = DiskIndex(capacity=num_pages, file_bytes=lambda pages: pages, files={})
        self.ledger = Ledger(sizes, files)
        self.ledger.disk_cost = tier.cost
        self._page_time = tier.cost * token_time * block_size
        self._reads: deque[tuple[float, Outcome]] = deque()
        self._busy_until = -math.inf

    @property
    def next_time(self) -> float:
        """When the read that is under way ends."""
        return _first_time(self._reads)

    def start(self, transfers: Transfers, now: float) -> None:
        for order in transfers.disk_orders:
            if isinstance(order, Read):
                duration = len(order.host_pages) * self._page_time
                self._busy_until = max(self._busy_until, now) + duration
                outcome = Outcome(order, succeeded=True, seconds=duration)
                self._reads.append((self._busy_until, outcome))
            else:
                self.ledger.finish(Outcome(order, succeeded=True, seconds=0))

    def finish_until(self, now: float) -> None:
        while self.next_time <= now:
            _, outcome = self._reads.popleft()
            self.ledger.finish(outcome)


class _OneAtATime(Pacer):
    """A step has one request, and lasts until the first end of a chunk after the next arrival."""

    def __init__(self, arrivals: _Arrivals) -> None:
        super().__init__()
        self._arrivals = arrivals

    def has_room(self, step: Step) -> bool:
        return not step.has_tokens

    def chunk(self, step: Step, start: int, *, is_alone: bool) -> int:
        tokens = min(step.budget, self._arrivals.next_time - self._arrivals.now)
        return round_up(math.ceil(tokens), CPU_TOKEN_BUDGET)


def simulate(
    queries: Sequence[Query],
    options: SchedulerOptions,
    cost: StepCost | None = None,
    *,
    start: float = 0,
    tier: Tier | None = None,
    hybrid: Hybrid | None = None,
) -> Result:
    """With `cost`, requests run in batches. Without, one runs at a time, up to its first token,
    and each uncached token takes one unit of time. A recorded reply is computed either way."""
    num_pages = (options.kv_cache_tokens or _DEFAULT_CACHE_TOKENS) // options.block_size
    capacity = num_pages * options.block_size
    longest = max(query.length for query in queries)
    if longest >= capacity:
        raise StartupError(f"--kv-cache-tokens must be over the longest prompt ({longest} tokens)")
    arrivals = _Arrivals(queries, start)
    if cost:
        token_budget = options.max_num_batched_tokens or CPU_TOKEN_BUDGET
        pacer = Pacer(cost)
        token_time = cost(np.array([0]), np.array([token_budget])) / token_budget
    else:
        token_budget, pacer, token_time = _ANY_PROMPT, _OneAtATime(arrivals), 1
    disk = tiers = states = None
    state_pages = ceil_div(hybrid.state_tokens, options.block_size) if hybrid else 0
    if hybrid:
        states = RecurrentStates(hybrid.states or default_states(num_pages, 1 + state_pages))
    if tier:
        step_tokens = max(longest, token_budget) if cost else longest
        step_tokens += _STATES_IN_TRANSIT * state_pages * options.block_size
        disk = _SimulatedDisk(tier, options.block_size, token_time, step_tokens)
        ledger = disk.ledger
        tiers = HybridPrefetcher(ledger, states, state_pages) if states else Prefetcher(ledger)
    scheduler = Scheduler(options, num_pages, token_budget, pacer, tiers, states=states)

    def submission(index: int) -> Submission:
        query = queries[index]
        max_tokens = query.output_tokens if cost or query.reply else 1
        max_tokens = min(max_tokens, capacity - query.length)
        return Submission(index, _tokens(query.segments).tobytes(), max_tokens)

    def duration(step: Step) -> float:
        plan = step.plan()
        return cost(plan.starts, plan.counts) if cost else len(plan.token_ids)

    return _replay(queries, scheduler, submission, duration, arrivals, disk)


def simulate_paper(
    queries: Sequence[Query], options: SchedulerOptions, *, c_attn: float = 0, start: float = 0
) -> Result:
    """The paper's model: one query at a time, and only the last prompt is cached, to the token."""
    # For speed, one token here stands for `unit` real ones, which divides every segment's length.
    unit = math.gcd(*(segment.tokens for query in queries for segment in query.segments))
    num_pages = 2 * (max(query.length for query in queries) // unit + 1)
    options = replace(options, block_size=1, max_num_seqs=1, eviction="lru")
    scheduler = Scheduler(options, num_pages, _ANY_PROMPT)
    last, reused = Query(0, ()), 0

    def submission(index: int) -> Submission:
        # The engine always computes a prompt's last token and the paper does not, so add one.
        prompt = np.append(_tokens(queries[index].segments, unit), np.int32(_FILLER))
        return Submission(index, prompt.tobytes(), max_tokens=1)

    def duration(step: Step) -> float:
        nonlocal last, reused
        query = queries[step.sampled[0].id]
        shared = overlap(last.segments, query.segments)
        last = query
        reused += shared
        scheduler.cache.evict(scheduler.cache.evictable)  # All but this query's pages.
        return paper_cost(query.length, shared, c_attn)

    result = _replay(queries, scheduler, submission, duration, _Arrivals(queries, start))
    return replace(result, cached_fraction=reused / sum(query.length for query in queries))


def _replay(
    queries: Sequence[Query],
    scheduler: Scheduler,
    submission: Callable[[int], Submission],
    duration: Callable[[Step], float],
    arrivals: _Arrivals,
    disk: _SimulatedDisk | None = None,
) -> Result:
    first_tokens: dict[int, float] = {}
    cached = 0
    while scheduler.has_work or arrivals.next_time < math.inf:
        if not scheduler.has_work:
            arrivals.now = max(arrivals.now, arrivals.next_time)
        while arrivals.next_time <= arrivals.now:
            scheduler.add(submission(arrivals.take_next()))
        if disk:
            disk.finish_until(arrivals.now)
        step = scheduler.schedule()
        if disk and step.transfers:
            disk.start(step.transfers, arrivals.now)
        if step.has_tokens:
            arrivals.now += duration(step)
        elif disk and not step and disk.next_time < math.inf:
            arrivals.now = min(disk.next_time, arrivals.next_time)
        sampled = [
            _token_of_reply(queries[request.id], position - request.prompt_length)
            for request, position in zip(step.sampled, step.sampled_positions, strict=True)
        ]
        for event in scheduler.commit(step, sampled):
            if event.request_id not in first_tokens:
                first_tokens[event.request_id] = arrivals.now
                cached += event.cached_tokens
            if event.finish_reason:
                arrivals.reply_ended(event.request_id)
    ttft = np.array([first_tokens[index] - time for index, time in enumerate(arrivals.times)])
    return Result(ttft, cached / sum(query.length for query in queries))


def _token_of_reply(query: Query, index: int) -> int:
    for segment in query.reply:
        index -= segment.tokens
        if index < 0:
            return segment.name
    return _FILLER


def _first_time(events: Sequence[tuple[float, object]]) -> float:
    return events[0][0] if events else math.inf


def _tokens(segments: Sequence[Segment], unit: int = 1) -> NDArray[np.int32]:
    """A prompt in which each segment repeats its name as a token."""
    names, lengths = zip(*segments, strict=True)
    return np.array(names, np.int32).repeat(np.array(lengths) // unit)
