"""`klpm bench host`: the time that the engine's Python takes, without a model's arithmetic."""

import statistics
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import count

import numpy as np
import torch
from numpy.typing import NDArray

from klpm.engine.engine import Engine
from klpm.engine.options import K, SchedulerOptions
from klpm.engine.protocol import Sampling, Submission
from klpm.engine.runner.planning import Planner
from klpm.engine.scheduling.scheduler import Scheduler
from klpm.kernels.arithmetic import ceil_div
from klpm.scripts.bench.hollow_engine import BLOCK_SIZE, PREFILL_TOKENS, SHAPE, hollow_engine
from klpm.scripts.command import parse, require_at_least
from klpm.server.ipc.wire import Update, pack

_REPEATS = 400
_QUEUE_STEP_TOKENS = 512
_NEW_TOKENS = 40
_STREAMS_PER_USER = 4
_WARM_UP_STEPS = 12
"""Untimed steps, in which the last streams start and the graphs are recorded."""

Action = Callable[[], object]


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """Time the queue, the scheduler and the host's part of a step."""

    waiting: int = 10_000
    """Requests in the queue."""
    prompt_tokens: int = 8192
    """Their length. An eighth is common to all, and three quarters are shared by four requests."""
    streams: int = 256
    """Requests in the decode step."""
    context: int = 2048
    """Their length."""


def main(argv: list[str]) -> None:
    arguments = parse(Arguments, argv, "bench host")
    require_at_least(arguments, waiting=1, prompt_tokens=1024, streams=1, context=8)
    # One thread: without a GPU, an upload is a CPU copy, and threads would wait for each other.
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        _time_all(arguments)
    finally:
        torch.set_num_threads(threads)


def _time_all(arguments: Arguments) -> None:
    ks: tuple[K, ...] = ("auto", 2)
    for k in ks:
        print(f"{arguments.waiting} waiting prompts of {arguments.prompt_tokens} tokens, k={k}")
        _time_queue(arguments.waiting, arguments.prompt_tokens, k)
    print(f"{arguments.streams} streams with {arguments.context} tokens each")
    for name, shared in (("unrelated", False), ("in two levels of groups", True)):
        _time_decoding(name, _decoding(arguments.streams, arguments.context, shared))
    _time_whole_steps(arguments.streams, arguments.context)


def _prompts(number: int, length: int, shared: bool = True) -> list[bytes]:
    """With `shared`, all share the first eighth, and each four share all but the last eighth."""
    common_end, user_end = length // 8, length - ceil_div(length, 8)
    prompts = []
    for own, user in enumerate(np.random.default_rng(0).permutation(number) // _STREAMS_PER_USER):
        prompt = np.full(length, own, np.int32)
        if shared:
            prompt[:common_end] = 0
            prompt[common_end:user_end] = user
        prompts.append(prompt.tobytes())
    return prompts


def _time_queue(waiting: int, length: int, k: K) -> None:
    scheduler = Scheduler(SchedulerOptions(k=k), num_pages=length, token_budget=_QUEUE_STEP_TOKENS)
    # The timed calls take requests out of the queue, so it starts with that many more.
    most_per_step = 1 + _QUEUE_STEP_TOKENS // (length // 8)
    used_up = _REPEATS * most_per_step + _REPEATS
    for request_id, prompt in enumerate(_prompts(waiting + used_up, length)):
        scheduler.add(Submission(request_id, prompt, max_tokens=1))

    def schedule_and_commit() -> None:
        step = scheduler.schedule()
        step.plan()
        scheduler.commit(step, [0] * len(step.sampled))

    def choose_and_remove() -> None:
        request = scheduler.policy.choose()
        scheduler.policy.advance()
        scheduler.abort(request.id)

    _report(f"schedule and commit a step of up to {_QUEUE_STEP_TOKENS} tokens", schedule_and_commit)
    _report("choose and remove a request", choose_and_remove)


def _decoding(streams: int, context: int, shared: bool) -> Engine:
    """An engine in which every stream has been prefilled and is decoding."""
    # No stream may finish, neither while the others are prefilled nor while steps are timed.
    length = context + streams * context // PREFILL_TOKENS + 4 * _REPEATS
    pool_tokens = streams * (length + BLOCK_SIZE)
    engine = hollow_engine(on_gpu=False, streams=streams, length=length, pool_tokens=pool_tokens)
    for request_id, prompt in enumerate(_prompts(streams, context, shared)):
        engine.add(Submission(request_id, prompt, max_tokens=length - context))
    while len(engine.step()) < streams:
        pass
    return engine


def _time_decoding(name: str, engine: Engine) -> None:
    def step() -> None:
        pack(Update(engine.step(), engine.stats()))

    def step_with_new_plan() -> None:
        engine.runner.planner = Planner(engine.runner.model.tiling)
        step()

    _report(f"{name}, stand-in kernels", step)
    _report(f"{name}, stand-in kernels, planned anew as when the batch changes", step_with_new_plan)
    hidden = torch.zeros(engine.runner.max_seqs, SHAPE.hidden)
    vars(engine.runner).update(hidden_states=lambda _: hidden)
    _report(f"{name}, stand-in runner", step)


def _report(name: str, action: Action) -> None:
    times = []
    for _ in range(_REPEATS):
        start = time.perf_counter()
        action()
        times.append(1000 * (time.perf_counter() - start))
    mean, p99 = statistics.mean(times), np.percentile(times, 99)
    print(f"  {name}: mean {mean:.3f} ms, P99 {p99:.3f} ms")


def _time_whole_steps(streams: int, context: int) -> None:
    on_gpu = torch.cuda.is_available()
    how = "no matrix products; launches dropped, as there is no GPU"
    if on_gpu:
        how = "tiny matrices; Triton's launcher"
    print(f"CPU time of a step with Llama-3.1-8B's layers and {how}")
    # With overlap, one request is launched while another is committed, so two must fit.
    traffic = Traffic(max(2, streams), context, steps=_REPEATS // 4)
    with traffic.engine(on_gpu) as engine:
        for row in traffic.rows():
            print(f"  {row}: mean {traffic.milliseconds(engine, row):.3f} ms")


class Traffic:
    """Four kinds of steady traffic, and the CPU time that the engine's thread spends on each.

    A prompt is a system prompt, then a history that four streams share, then 40 new tokens.
    """

    def __init__(self, streams: int, context: int, steps: int) -> None:
        self._streams, self._steps = streams, steps
        self._rng = np.random.default_rng(0)
        pages = max(2, context // BLOCK_SIZE)
        system = self._random_tokens(max(1, pages // 8) * BLOCK_SIZE)
        self._prefixes = [
            np.append(system, self._random_tokens(pages * BLOCK_SIZE - len(system)))
            for _ in range(0, streams, _STREAMS_PER_USER)
        ]
        self._longest_reply = 2 * (streams + _WARM_UP_STEPS + steps)
        self._request_ids = count()

    def engine(self, on_gpu: bool) -> closing[Engine]:
        streams, prefix = self._streams, len(self._prefixes[0])
        own = _NEW_TOKENS + self._longest_reply + BLOCK_SIZE
        length, pool_tokens = prefix + own, len(self._prefixes) * prefix + streams * own
        return closing(
            hollow_engine(on_gpu=on_gpu, streams=streams, length=length, pool_tokens=pool_tokens)
        )

    def rows(self) -> dict[str, Callable[[Engine], Action]]:
        """For each row of the report, a function that starts its traffic and returns one step."""
        decodes = f"{self._streams} decodes"
        return {
            f"{_NEW_TOKENS} new tokens on a cached prefix": self._short_prompts,
            f"{decodes} in two levels of groups, one ending and one joining": self._changing_batch,
            f"{decodes} with no penalty": partial(self._steady_batch, penalty=1.0),
            f"{decodes} with a repetition penalty": partial(self._steady_batch, penalty=1.1),
        }

    def milliseconds(self, engine: Engine, row: str) -> float:
        """The mean CPU time of one of the row's steps."""
        self._start_with_cached_prefixes(engine)
        action, times = self.rows()[row](engine), []
        for _ in range(_WARM_UP_STEPS + self._steps):
            if engine.ranks.device.type == "cuda":
                torch.cuda.synchronize()  # Or the step would wait for the GPU, and spin.
            start = time.thread_time()
            action()
            times.append(time.thread_time() - start)
        return 1000 * float(np.mean(times[_WARM_UP_STEPS:]))

    def _start_with_cached_prefixes(self, engine: Engine) -> None:
        engine.reset()
        self._request_ids = count()
        for user in range(len(self._prefixes)):
            engine.add(self._submission(user * _STREAMS_PER_USER, max_tokens=1))
        while engine.has_work:
            engine.step()

    def _short_prompts(self, engine: Engine) -> Action:
        """One request is launched in each step, while the one before it is committed."""

        def step() -> None:
            engine.add(self._submission(stream=0, max_tokens=1))
            engine.step()

        return step

    def _changing_batch(self, engine: Engine) -> Action:
        """Replies have as many tokens as there are streams, so on average one ends in each step."""
        stream_of = {}

        def join(stream: int, max_tokens: int) -> None:
            submission = self._submission(stream, max_tokens)
            stream_of[submission.request_id] = stream
            engine.add(submission)

        def step() -> None:
            for event in [event for event in engine.step() if event.finish_reason]:
                join(stream_of.pop(event.request_id), max_tokens=self._streams)

        for stream, tokens_left in enumerate(np.random.default_rng(0).permutation(self._streams)):
            join(stream, max_tokens=1 + int(tokens_left))
        return step

    def _steady_batch(self, engine: Engine, penalty: float) -> Action:
        for stream in range(self._streams):
            engine.add(self._submission(stream, self._longest_reply, penalty))
        return engine.step

    def _submission(self, stream: int, max_tokens: int, penalty: float = 1.0) -> Submission:
        request_id = next(self._request_ids)
        # These differ from every other request's at the first token, so no page is copied.
        own = np.full(_NEW_TOKENS, request_id % SHAPE.vocab, np.int32)
        prompt = self._prefixes[stream // _STREAMS_PER_USER].tobytes() + own.tobytes()
        sampling = Sampling(repetition_penalty=penalty)
        return Submission(request_id, prompt, max_tokens, sampling=sampling)

    def _random_tokens(self, length: int) -> NDArray[np.int32]:
        return self._rng.integers(SHAPE.vocab, size=length, dtype=np.int32)
