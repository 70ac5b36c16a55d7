"""Names the device, times work on it, and measures its limits."""

import platform
import re
import statistics
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import torch

from klpm.engine.runner.devices import GraphRecorder
from klpm.kernels.cpu.library import Library
from klpm.kernels.interface import UnsupportedError

_LARGER_THAN_ANY_CACHE = 1 << 30
_TURNS = 10**7
"""Of the native loop that only multiplies."""


@dataclass(frozen=True)
class Peaks:
    flops: float
    bytes_per_second: float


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

    def __call__(self, action: Callable[[], object], record: bool = True) -> float:
        action()
        if self._on_gpu and record:
            action = GraphRecorder()(action)  # Or Python's launch overhead would be timed.
        return statistics.median(self._once(action) for _ in range(self._repeats))

    def _once(self, action: Callable[[], object]) -> float:
        self._filler.sum()  # Pushes the action's data out of the caches.
        if not self._on_gpu:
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
    """The faster of PyTorch and, on a CPU, a bare native loop: at multiplying and at reading."""
    timer = Timer(device, repeats=5)
    size = 8192 if device.type == "cuda" else 2048
    # A CPU without 16-bit arithmetic is fastest in float32.
    kinds = [dtype] if device.type == "cuda" else {dtype, torch.float32}
    squares = [torch.randn(size, size, device=device).to(kind) for kind in kinds]
    flops = max(2 * size**3 / timer(partial(torch.mm, square, square)) for square in squares)
    memory = torch.ones(_LARGER_THAN_ANY_CACHE // 4, device=device)
    seconds = timer(memory.sum)
    if device.type == "cpu":
        with suppress(UnsupportedError):
            library = Library.load()
            seconds = min(seconds, timer(lambda: library.read(memory)))
            flops = max(flops, library.multiply(_TURNS) / timer(partial(library.multiply, _TURNS)))
    return Peaks(flops, _LARGER_THAN_ANY_CACHE / seconds)
