"""`klpm bench host`: what the engine's Python costs, with no model."""

import json
import statistics
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from klpm.engine.engine import Engine
from klpm.engine.model.batch import Batch
from klpm.engine.options import EngineOptions, K, SchedulerOptions
from klpm.engine.protocol import Submission
from klpm.engine.runner.graphs import DecodeGraphs, padded_sizes
from klpm.engine.runner.planning import Planner
from klpm.engine.scheduling.scheduler import Scheduler
from klpm.kernels.arithmetic import ceil_div
from klpm.kernels.attention.plan import Tiling
from klpm.scripts.bench.hollow_engine import drop_launch
from klpm.scripts.bench.host_steps import Traffic
from klpm.scripts.command import parse, require_at_least
from klpm.server.ipc.wire import Update, pack

_REPEATS = 400
_QUEUE_STEP_TOKENS = 512
_PREFILL_STEP_TOKENS = 4096
_BLOCK_SIZE = 16
_A100_TILING = Tiling(16, tile_tokens=32, parallel_items=27, min_split=128)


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
    # A GPU's uploads are copies on the CPU here. Shared among threads, they would add waiting.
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


def _time_whole_steps(streams: int, context: int) -> None:
    has_gpu = torch.cuda.is_available()
    launcher = "Triton's launcher" if has_gpu else "launches dropped, as there is no GPU"
    print(f"CPU time of a step with Llama-3.1-8B's layers and no matrix products; {launcher}")
    # A step that is launched overlaps with one that is committed, so it takes two places.
    traffic = Traffic(max(2, streams), context, steps=_REPEATS // 4)
    with traffic.engine(None if has_gpu else drop_launch) as engine:
        for row in traffic.rows():
            print(f"  {row}: mean {traffic.milliseconds(engine, row):.3f} ms")


def _prompts(count: int, length: int, shared: bool = True) -> list[bytes]:
    """With `shared`: an eighth that all have, then what four have, then an eighth of their own."""
    common_end, user_end = length // 8, length - ceil_div(length, 8)
    prompts = []
    for own, user in enumerate(np.random.default_rng(0).permutation(count) // 4):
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
    """The real engine as it runs on a GPU, with overlap and graphs, but no kernel does anything."""
    # No stream may finish, neither while the others are prefilled nor while steps are timed.
    prefill_steps = streams * context // _PREFILL_STEP_TOKENS
    length = context + prefill_steps + 4 * _REPEATS
    sizes = dict.fromkeys(["hidden_size", "intermediate_size", "vocab_size"], 8)
    config = sizes | {"num_hidden_layers": 1, "num_attention_heads": 1, "model_type": "llama"}
    options = EngineOptions(
        device="cpu",
        backend="reference",
        load_format="dummy",
        speculation="off",
        max_num_seqs=streams,
        max_num_batched_tokens=streams + _PREFILL_STEP_TOKENS,
        kv_cache_tokens=streams * (length + _BLOCK_SIZE),
    )
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "config.json").write_text(
            json.dumps(config | {"max_position_embeddings": length})
        )
        engine = Engine(folder, options, None)
    runner, hidden = engine.runner, torch.zeros(streams, 8)

    def forward(batch: Batch, *_: object) -> Tensor:
        return hidden[: len(batch.outputs[0])] if batch.outputs else hidden

    vars(runner.model).update(forward=forward)
    vars(runner.backend).update(tiling=_A100_TILING, linear=lambda *_: None, sample=lambda *_: None)
    runner.planner = Planner(_A100_TILING)
    runner.graphs = DecodeGraphs(
        runner.backend,
        runner.backend.capture,
        forward,
        padded_sizes(streams),
        ceil_div(length, _BLOCK_SIZE),
    )
    engine.overlaps = True
    for request_id, prompt in enumerate(_prompts(streams, context, shared)):
        engine.add(Submission(request_id, prompt, max_tokens=length - context))
    while len(engine.step()) < streams:
        pass
    return engine


def _time_decoding(name: str, engine: Engine) -> None:
    def step() -> None:
        pack(Update(engine.step(), engine.stats()))

    def step_with_new_plan() -> None:
        engine.runner.planner = Planner(_A100_TILING)
        step()

    _report(f"{name}, stand-in kernels", step)
    _report(f"{name}, stand-in kernels, planned anew as when the batch changes", step_with_new_plan)
    hidden = torch.zeros(engine.runner.max_seqs, 8)
    vars(engine.runner).update(hidden_states=lambda _: hidden)
    _report(f"{name}, stand-in runner", step)


def _report(name: str, action: Callable[[], object]) -> None:
    times = []
    for _ in range(_REPEATS):
        start = time.perf_counter()
        action()
        times.append(1000 * (time.perf_counter() - start))
    mean, p99 = statistics.mean(times), np.percentile(times, 99)
    print(f"  {name}: mean {mean:.3f} ms, P99 {p99:.3f} ms")
