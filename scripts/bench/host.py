"""`klpm bench host`: what the engine's Python costs, with no model."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from klpm.engine.messages import Submission
from klpm.engine.options import SchedulerOptions
from klpm.engine.scheduling.scheduler import Scheduler
from klpm.scripts.command import parse

_REPEATS = 400


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """Time the queue and the scheduler."""

    waiting: int = 10_000
    """Requests in the queue."""
    prompt_tokens: int = 8192
    """An eighth is common to all, and three quarters are shared by four requests."""


def main(argv: list[str]) -> None:
    arguments = parse(Arguments, argv, "bench host")
    scheduler = _backlog(arguments.waiting + 2 * _REPEATS, arguments.prompt_tokens)

    def schedule_and_commit() -> None:
        step = scheduler.schedule()
        step.plan()
        scheduler.commit(step, [0] * len(step.sampled))

    def choose_and_remove() -> None:
        request = scheduler.policy.choose()
        scheduler.policy.advance()
        scheduler.abort(request.id)

    print(f"{arguments.waiting} waiting prompts of {arguments.prompt_tokens} tokens")
    _report("schedule and commit a step of 512 tokens", schedule_and_commit)
    _report("choose and remove a request", choose_and_remove)


def _backlog(count: int, length: int) -> Scheduler:
    scheduler = Scheduler(SchedulerOptions(), num_pages=length, token_budget=512)
    users = np.random.default_rng(0).permutation(count) // 4
    for request_id, user in enumerate(users):
        prompt = np.zeros(length, np.int32)
        prompt[length // 8 :], prompt[-length // 8 :] = user, request_id
        scheduler.add(Submission(request_id, prompt.tobytes(), max_tokens=1))
    return scheduler


def _report(name: str, action: Callable[[], object]) -> None:
    times = []
    for _ in range(_REPEATS):
        start = time.perf_counter()
        action()
        times.append(1000 * (time.perf_counter() - start))
    mean, p99 = statistics.mean(times), np.percentile(times, 99)
    print(f"  {name}: mean {mean:.3f} ms, P99 {p99:.3f} ms")
