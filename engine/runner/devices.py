"""The engine's calls into `torch.cuda`."""

import logging
import re
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from klpm.engine.errors import StartupError
from klpm.engine.machine import Place
from klpm.engine.runner.gpu_faults import why_gpus_are_unusable
from klpm.kernels.notices import framed

logger = logging.getLogger("klpm")


def choose_device(name: str, place: Place) -> torch.device:
    """Picks this rank's device and makes it current. A machine's ranks take consecutive GPUs."""
    if name == "cpu":
        return torch.device("cpu")
    match = re.fullmatch(r"auto|cuda(?::(?P<index>\d+))?", name)
    if not match:
        raise StartupError(f"--device must be auto, cpu, cuda or cuda:N, not {name!r}")
    first = int(match["index"] or 0)
    if reason := why_gpus_are_unusable(range(first, first + place.local_size)):
        if name != "auto":
            raise StartupError(f"--device {name}: {reason}")
        if place.local_rank == 0:
            headline = "THIS MACHINE'S GPU CANNOT BE USED. Running on the CPU, which is far slower."
            advice = "If the CPU is what you want, give --device cpu."
            logger.warning("%s", framed(headline, f"The cause: {reason}.", advice))
        return torch.device("cpu")
    # torch asks the driver's management library, which also counts GPUs where CUDA cannot start.
    visible = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if name == "auto" and not visible:
        return torch.device("cpu")
    if first + place.local_size > visible:
        raise StartupError(
            f"--device {name} needs {first + place.local_size} GPUs, and torch sees {visible}"
        )
    device = torch.device("cuda", first + place.local_rank)
    torch.cuda.set_device(device)
    return device


def using(device: torch.device) -> AbstractContextManager[object]:
    """Makes `device` current in this thread, because Triton launches on the current device."""
    return torch.cuda.device(device) if device.type == "cuda" else nullcontext()


def has_bfloat16(device: torch.device) -> bool:
    return device.type == "cpu" or torch.cuda.is_bf16_supported(including_emulation=False)


def gpu_memory(device: torch.device) -> tuple[int, int]:
    """Free and total bytes. What torch's allocator keeps for reuse counts as taken."""
    torch.cuda.synchronize(device)
    return torch.cuda.mem_get_info(device)


def release_cached_memory(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
        torch.cuda.empty_cache()


def pin(memory: Tensor, device: torch.device) -> None:
    """Pins the memory in place. torch's pinned allocator rounds sizes up to a power of two."""
    if device.type == "cuda":
        error = torch.cuda.cudart().cudaHostRegister(memory.data_ptr(), memory.nbytes, 0)
        if int(error):
            raise StartupError(
                f"cannot pin {memory.nbytes / 2**30:.1f} GiB of host memory for the KV cache "
                f"(CUDA error {int(error)})"
            )


def unpin(memory: Tensor, device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
        torch.cuda.cudart().cudaHostUnregister(memory.data_ptr())


def fence(device: torch.device) -> Callable[[], None]:
    """Returns a function with which any thread can wait for the device's work so far."""
    if device.type != "cuda":
        return lambda: None
    event = torch.cuda.Event(blocking=True)  # The waiting thread sleeps, and does not spin.
    event.record(torch.cuda.current_stream(device))

    def wait() -> None:
        with using(device):
            event.synchronize()

    return wait


class Stopwatch:
    """Times the device's work from now until `stop`, without waiting for it."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._start = self._end = self._now()

    def stop(self) -> None:
        self._end = self._now()

    def seconds(self) -> float | None:
        """The time taken, or None if the device has not yet reached `stop`."""
        if self._device.type != "cuda":
            return self._end - self._start
        return self._start.elapsed_time(self._end) / 1000 if self._end.query() else None

    def _now(self) -> Any:
        if self._device.type != "cuda":
            return time.perf_counter()
        event = torch.cuda.Event(enable_timing=True)
        event.record(torch.cuda.current_stream(self._device))
        return event


class Download:
    """A copy to the host that is under way."""

    def __init__(self, tensor: Tensor) -> None:
        self._host = torch.empty(tensor.shape, dtype=tensor.dtype, pin_memory=tensor.is_cuda)
        self._host.copy_(tensor, non_blocking=True)
        self._done = None
        if tensor.is_cuda:
            self._done = torch.cuda.current_stream(tensor.device).record_event()

    def result(self) -> Tensor:
        """Waits for this copy alone, and not for the steps that were launched after it."""
        if self._done is not None:
            self._done.synchronize()
        return self._host
