"""The sections that `klpm doctor --full` adds. Each prints its part and says whether it passed.

They run in processes of their own, under a time limit, so that a hang or a crash in one leaves the
rest of the report whole.
"""

import os
import random
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import torch

from klpm.engine.runner.devices import has_bfloat16
from klpm.kernels.interface import UnsupportedError
from klpm.scripts.bench.client import Job, Target, Timing
from klpm.scripts.bench.shapes import SHAPES, Shape
from klpm.server.options import ServerOptions

_KLPM = ("-c", "from klpm.scripts.cli import main; main()")
_LIMIT_SECONDS = 600
_NCCL_LIMIT_SECONDS = 180
_EXIT_SECONDS = 10
_POLL_SECONDS = 0.1

_TIMED_MODEL = "Llama-3.2-1B"
_CPU_SHAPE = Shape(hidden=256, mlp=512, heads=8, kv_heads=2, head_dim=64, vocab=512)
_CPU_LAYERS, _GPU_LAYERS = 2, 16
_PREFIX_TOKENS, _OWN_TOKENS, _OUTPUT_TOKENS = 1024, 40, 32
_STREAMS = 16


def check_nccl(device: torch.device) -> bool:
    gpus = _gpus_from(device)
    if gpus < 2:
        raise UnsupportedError("it takes two GPUs or more")
    return check_collectives(device, gpus)


def check_collectives(device: torch.device, size: int) -> bool:
    with tempfile.TemporaryDirectory(prefix="klpm-") as folder, ExitStack() as stack:
        command = ("-m", "klpm.scripts.doctor_rank", str(device), os.path.join(folder, "store"))
        ranks = [
            stack.enter_context(_child(*command, str(rank), str(size))) for rank in range(size)
        ]
        return _all_succeed(ranks, _NCCL_LIMIT_SECONDS)


def time_kernels(device: torch.device, backend: str) -> bool:
    if device.type == "cpu" and backend == "triton":
        raise UnsupportedError("the time of Triton's interpreter says nothing of speed")
    flags = ["--device", str(device), "--backend", backend, "--dtype", _half_type(device)]
    flags += ["--models", _TIMED_MODEL, "--repeats", "3"]
    if device.type == "cpu":
        flags += ["--context", "256"]
    with _child(*_KLPM, "bench", "kernels", *flags) as benchmark:
        return _all_succeed([benchmark], _LIMIT_SECONDS)


def time_serving(device: torch.device, backend: str) -> bool:
    """Serves a model on one device, and then on two GPUs if there are that many."""
    if device.type == "cpu" and backend == "triton":
        raise UnsupportedError("the time of Triton's interpreter says nothing of speed")
    sizes = (1, 2) if _gpus_from(device) >= 2 else (1,)
    results = [_serve(device, backend, size) for size in sizes]
    return all(results)


def _serve(device: torch.device, backend: str, size: int) -> bool:
    on_gpu = device.type == "cuda"
    shape = SHAPES[_TIMED_MODEL] if on_gpu else _CPU_SHAPE
    model = f"{_TIMED_MODEL}'s shape" if on_gpu else "A toy model"
    print(f"{model} with random weights, --tensor-parallel-size {size}", flush=True)
    flags = ["--device", str(device), "--backend", backend, "--dtype", _half_type(device)]
    flags += ["--load-format", "dummy", "--tensor-parallel-size", str(size), "--port", "0"]
    flags += ["--host", "127.0.0.1", "--served-model-name", "doctor"]
    with tempfile.TemporaryDirectory(prefix="klpm-") as folder:
        shape.write_config(Path(folder), _GPU_LAYERS if on_gpu else _CPU_LAYERS, context=2048)
        with _child(*_KLPM, "serve", folder, *flags) as server:
            url = _wait_for_address(server)
            if url is None:
                return False
            # The server finds the same key in the environment.
            key = next(iter(ServerOptions().keys), None)
            target = Target("klpm", url, "doctor", key, _LIMIT_SECONDS)
            has_served = _send_requests(target, shape.vocab)
            has_fallen_back = " ERROR " in server.output()
    return has_served and not has_fallen_back


def _wait_for_address(server: "_Child") -> str | None:
    deadline = time.monotonic() + _LIMIT_SECONDS
    while server.process.poll() is None and time.monotonic() < deadline:
        if ready := re.search(r"Serving .* at (http://\S+)\n", server.output()):
            return ready[1]
        time.sleep(_POLL_SECONDS)
    print("The server did not start.")
    return None


def _send_requests(target: Target, vocab: int) -> bool:
    generator = random.Random(0)
    prefix = generator.choices(range(vocab), k=_PREFIX_TOKENS)
    rounds = (
        ("1 request, nothing cached", 1, 0),
        ("1 request on a cached prefix", 1, _PREFIX_TOKENS),
        (f"{_STREAMS} requests on a cached prefix", _STREAMS, _PREFIX_TOKENS),
    )
    for title, count, cached_tokens in rounds:
        prompts = [prefix + generator.choices(range(vocab), k=_OWN_TOKENS) for _ in range(count)]
        timings = target.run([Job(0, prompt, _OUTPUT_TOKENS) for prompt in prompts])
        for timing in timings:
            if fault := _fault(timing, cached_tokens):
                print(f"{title}: {fault}")
                return False
        first_token = statistics.median(timing.ttft for timing in timings)
        rate = count * _OUTPUT_TOKENS / max(timing.end for timing in timings)
        print(f"{title}: first token after {first_token * 1000:.1f} ms, {rate:.0f} tokens/s out")
    return True


def _fault(timing: Timing, cached_tokens: int) -> str | None:
    if timing.error:
        return timing.error
    if timing.output_tokens != _OUTPUT_TOKENS:
        return f"{timing.output_tokens} tokens came, and not {_OUTPUT_TOKENS}"
    if timing.cached_tokens < cached_tokens:
        return f"{timing.cached_tokens} tokens were cached, and not {cached_tokens}"
    return None


def _gpus_from(device: torch.device) -> int:
    """Counts the GPUs from this one on, since ranks take consecutive GPUs."""
    return torch.cuda.device_count() - device.index if device.type == "cuda" else 0


def _half_type(device: torch.device) -> str:
    return "bfloat16" if has_bfloat16(device) else "float16"


@dataclass(frozen=True)
class _Child:
    process: subprocess.Popen[bytes]
    log: Path

    def output(self) -> str:
        return self.log.read_text(errors="replace")


@contextmanager
def _child(*arguments: str) -> Iterator[_Child]:
    """Starts a Python process. On exit, stops it and prints its output into the report."""
    with tempfile.NamedTemporaryFile(prefix="klpm-") as log:
        process = subprocess.Popen(
            [sys.executable, "-P", "-u", *arguments],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            env=os.environ | {"COLUMNS": "120"},  # Tables would be cut to fit 80.
        )
        child = _Child(process, Path(log.name))
        try:
            yield child
        finally:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(_EXIT_SECONDS)
            process.kill()
            process.wait()
            print(child.output(), end="", flush=True)


def _all_succeed(children: list[_Child], seconds: float) -> bool:
    """Waits for the processes, but only until one fails, since other ranks would then hang."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        statuses = [child.process.poll() for child in children]
        if failures := [status for status in statuses if status]:
            print(f"A process exited with status {failures[0]}.")
            return False
        if None not in statuses:
            return True
        time.sleep(_POLL_SECONDS)
    print(f"Stopped, because there was no result after {seconds:g} s.")
    return False
