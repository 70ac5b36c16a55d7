"""Names the device, times work on it, and measures its limits."""

import platform
import re
import statistics
import time
import timeit
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import torch

from klpm.engine.runner.graphs import GraphRecorder
from klpm.kernels.cpu.library import Library
from klpm.kernels.interface import UnsupportedError

_LARGER_THAN_ANY_CACHE = 1 << 30
_TURNS = 10**7
"""Iterations of the native loop that measures peak arithmetic."""
_GPU_MATMUL_SIZE = 8192
_CPU_MATMUL_SIZES = (128, 256, 512, 1024, 2048)
_LONG_ENOUGH_SECONDS = 0.05
"""After a matmul that takes this long, no larger one is tried."""
_PROBE_SIZE = 256
_TOLERABLE_SLOWDOWN = 10


@dataclass(frozen=True)
class Peaks:
    flops: float
    bytes_per_second: float
    integer_ops: dict[int, float] = field(default_factory=dict)
    """Operations per second on 8-bit and 16-bit integers. Only the native kernels have these."""

    def arithmetic(self, integer_bits: int | None) -> float:
        """Operations per second on integers of that size, or on floats."""
        if integer_bits is None:
            return self.flops
        return self.integer_ops.get(integer_bits, self.flops)


def describe_device(device: torch.device) -> str:
    if device.type == "cuda":
        gpu = torch.cuda.get_device_properties(device)
        return f"{gpu.name}, capability {gpu.major}.{gpu.minor}, {gpu.total_memory / 2**30:.0f} GiB"
    name = platform.machine()
    with suppress(OSError, IndexError):
        name = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    return f"{name}, {torch.get_num_threads()} threads"


class Timer:
    """Median time of an action whose data is in no cache, as in a model with many layers."""

    def __init__(self, device: torch.device, repeats: int) -> None:
        self._on_gpu, self._repeats = device.type == "cuda", repeats
        self._filler = torch.ones(_LARGER_THAN_ANY_CACHE // 16, device=device)

    def __call__(
        self,
        action: Callable[[], object],
        record: bool = True,
        before: Callable[[], object] | None = None,
    ) -> float:
        """On a CPU, `before` runs untimed just ahead of each repeat."""
        action()
        if self._on_gpu and record:
            action = GraphRecorder()(action)  # Or Python's launch overhead would be timed.
        return statistics.median(self._once(action, before) for _ in range(self._repeats))

    def _once(self, action: Callable[[], object], before: Callable[[], object] | None) -> float:
        self._filler.sum()  # Pushes the action's data out of the caches.
        if not self._on_gpu:
            if before:
                before()
            start = time.perf_counter()
            action()
            return time.perf_counter() - start
        begin, end = torch.cuda.Event(enable_timing=True), torch.cuda.Event(enable_timing=True)
        begin.record()
        action()
        end.record()
        end.synchronize()
        return begin.elapsed_time(end) / 1000


def measure_peaks(device: torch.device, dtype: torch.dtype) -> Peaks:
    """Measures arithmetic and memory speed. On a CPU, takes a native loop's if it beats PyTorch."""
    timer = Timer(device, repeats=5)
    if device.type == "cuda":
        flops = 2 * _GPU_MATMUL_SIZE**3 / timer(_matmul(_GPU_MATMUL_SIZE, dtype, device))
    else:
        # A CPU without 16-bit arithmetic is fastest in float32.
        flops = max(_cpu_matmul_flops(kind, timer) for kind in {dtype, torch.float32})
    memory = torch.ones(_LARGER_THAN_ANY_CACHE // 4, device=device)
    seconds = timer(memory.sum)
    integer_ops = {}
    if device.type == "cpu":
        with suppress(UnsupportedError):
            library = Library.load()
            seconds = min(seconds, timer(lambda: library.read(memory)))
            flops = max(flops, library.multiply(_TURNS) / timer(partial(library.multiply, _TURNS)))
            for bits in (8, 16):
                loop = partial(library.multiply_integers, _TURNS, bits)
                integer_ops[bits] = loop() / timer(loop)
    return Peaks(flops, _LARGER_THAN_ANY_CACHE / seconds, integer_ops)


def usable_torch_dtype(device: torch.device, dtype: torch.dtype) -> torch.dtype:
    """`dtype`, or float32 on a CPU on which PyTorch would take minutes to multiply `dtype`."""
    if device.type != "cpu":
        return dtype

    def seconds(kind: torch.dtype) -> float:
        return min(timeit.repeat(_matmul(_PROBE_SIZE, kind, device), number=1, repeat=3))

    is_slow = seconds(dtype) > _TOLERABLE_SLOWDOWN * seconds(torch.float32)
    return torch.float32 if is_slow else dtype


def _cpu_matmul_flops(dtype: torch.dtype, timer: Timer) -> float:
    """Tries growing sizes, since on AVX2 one large bfloat16 matmul takes PyTorch a minute."""
    best = 0.0
    for size in _CPU_MATMUL_SIZES:
        seconds = timer(_matmul(size, dtype, torch.device("cpu")))
        best = max(best, 2 * size**3 / seconds)
        if seconds > _LONG_ENOUGH_SECONDS:
            break
    return best


def _matmul(size: int, dtype: torch.dtype, device: torch.device) -> Callable[[], object]:
    square = torch.randn(size, size, device=device).to(dtype)
    return partial(torch.mm, square, square)
