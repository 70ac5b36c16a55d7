"""Replays queries through the real scheduler and cache, with a clock in place of a model."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from klpm.engine.analysis.costs import StepCost, paper_cost
from klpm.engine.analysis.workloads import Query, overlap
from klpm.engine.errors import StartupError
from klpm.engine.options import CPU_TOKEN_BUDGET, SchedulerOptions
from klpm.engine.protocol import Submission
from klpm.engine.scheduling.scheduler import Scheduler
from klpm.engine.scheduling.step_plan import Step

_DEFAULT_CACHE_TOKENS = 1_000_000
_ANY_PROMPT = 2**31
"""A token budget that holds any prompt whole."""
_FILLER = 2**31 - 1
"""A token that no prompt has."""


@dataclass(frozen=True)
class Outcome:
    ttft: NDArray[np.float64]
    cached_fraction: float


def simulate(
    queries: Sequence[Query],
    options: SchedulerOptions,
    cost: StepCost | None = None,
    *,
    start: float = 0,
) -> Outcome:
    """With `cost`, requests run in batches. Without, each runs alone up to its first token and
    takes as long as it has uncached tokens."""
    num_pages = (options.kv_cache_tokens or _DEFAULT_CACHE_TOKENS) // options.block_size
    capacity = num_pages * options.block_size
    longest = max(query.length for query in queries)
    if longest >= capacity:
        raise StartupError(f"--kv-cache-tokens must be over the longest prompt ({longest} tokens)")
    if cost:
        token_budget = options.max_num_batched_tokens or CPU_TOKEN_BUDGET
        scheduler = Scheduler(options, num_pages, token_budget)
    else:
        scheduler = Scheduler(replace(options, max_num_seqs=1), num_pages, _ANY_PROMPT)

    def submission(index: int) -> Submission:
        query = queries[index]
        max_tokens = min(query.output_tokens, capacity - query.length) if cost else 1
        return Submission(index, _tokens(query).tobytes(), max_tokens)

    def duration(step: Step) -> float:
        plan = step.plan()
        return cost(plan.starts, plan.counts) if cost else len(plan.token_ids)

    return _replay(queries, scheduler, submission, duration, start)


def simulate_paper(
    queries: Sequence[Query],
    options: SchedulerOptions,
    *,
    c_attn: float = 0,
    start: float = 0,
) -> Outcome:
    """The paper's model: one query at a time, and only the last prompt is cached, to the token."""
    # For speed, one token here stands for `unit` real ones, which divides every segment's length.
    unit = math.gcd(*(segment.tokens for query in queries for segment in query.segments))
    num_pages = 2 * (max(query.length for query in queries) // unit + 1)
    options = replace(options, block_size=1, max_num_seqs=1, eviction="lru")
    scheduler = Scheduler(options, num_pages, _ANY_PROMPT)
    last, reused = Query(0, ()), 0

    def submission(index: int) -> Submission:
        # The engine always computes a prompt's last token and the paper does not, so add one.
        prompt = np.append(_tokens(queries[index], unit), np.int32(_FILLER))
        return Submission(index, prompt.tobytes(), max_tokens=1)

    def duration(step: Step) -> float:
        nonlocal last, reused
        query = queries[step.sampled[0].id]
        shared = overlap(last.segments, query.segments)
        last = query
        reused += shared
        scheduler.cache.evict(scheduler.cache.evictable)  # All but this query's pages.
        return paper_cost(query.length, shared, c_attn)

    outcome = _replay(queries, scheduler, submission, duration, start)
    return replace(outcome, cached_fraction=reused / sum(query.length for query in queries))


def _replay(
    queries: Sequence[Query],
    scheduler: Scheduler,
    submission: Callable[[int], Submission],
    duration: Callable[[Step], float],
    now: float,
) -> Outcome:
    coming = deque(sorted(range(len(queries)), key=lambda index: queries[index].arrival))
    first_tokens: dict[int, float] = {}
    cached = 0
    while coming or scheduler.has_work:
        if not scheduler.has_work:
            now = max(now, queries[coming[0]].arrival)
        while coming and queries[coming[0]].arrival <= now:
            scheduler.add(submission(coming.popleft()))
        step = scheduler.schedule()
        now += duration(step)
        for event in scheduler.commit(step, [_FILLER] * len(step.sampled)):
            if event.request_id not in first_tokens:
                first_tokens[event.request_id] = now
                cached += event.cached_tokens
    ttft = np.array([first_tokens[index] - query.arrival for index, query in enumerate(queries)])
    return Outcome(ttft, cached / sum(query.length for query in queries))


def _tokens(query: Query, unit: int = 1) -> NDArray[np.int32]:
    """A prompt in which each segment repeats its name as a token."""
    names, lengths = zip(*query.segments, strict=True)
    return np.array(names, np.int32).repeat(np.array(lengths) // unit)
