"""Finds the native library for this processor and calls it."""

import ctypes
import logging
import os
import weakref
from importlib.util import find_spec
from threading import Lock

import torch
from torch import Tensor

from klpm.kernels.cpu.builds import supported_builds
from klpm.kernels.cpu.calls import CALL_BYTES, Address
from klpm.kernels.interface import UnsupportedError

logger = logging.getLogger("klpm")

ISA_VARIABLE = "KLPM_CPU_ISA"
_MOST_LOOPS_PER_CALL = 5


def runnable_instruction_sets() -> list[str]:
    """Lists the builds that exist and that this processor can run, the fastest first."""
    return [name for name in supported_builds() if _path_of(name)]


def wanted_instruction_sets() -> list[str]:
    """Lists the runnable builds, or only the one that the environment names. Never empty."""
    supported, runnable = supported_builds(), runnable_instruction_sets()
    if not supported:
        raise UnsupportedError("the native kernels need Linux, on x86 with AVX2 or ARM with sdot")
    missing = (
        f"the {supported[0]} kernels, which suit this processor, are not built; install klpm again "
        "here, with a C++ compiler that has OpenMP (`make serve` does)"
    )
    if not runnable:
        raise UnsupportedError(missing)
    if runnable[0] != supported[0]:
        logger.warning("Using slower kernels, since %s", missing)
    forced = os.environ.get(ISA_VARIABLE)
    if forced and forced not in runnable:
        raise UnsupportedError(f"{ISA_VARIABLE} is {forced}, not one of {', '.join(runnable)}")
    return [forced] if forced else runnable


def _path_of(instruction_set: str) -> str | None:
    spec = find_spec(f"klpm.kernels.cpu._{instruction_set}")
    return spec.origin if spec else None


class _Team:
    """The native threads. They start with the first call, and end when this is collected."""

    def __init__(self, library: ctypes.CDLL, threads: int) -> None:
        self.threads, self.lock = threads, Lock()
        library.klpm_start_team.restype = ctypes.c_void_p
        self.handle = ctypes.c_void_p(library.klpm_start_team(ctypes.c_int64(threads)))
        if not self.handle:
            raise OSError("the native kernels cannot start a thread")
        weakref.finalize(self, _stop_team, library, self.handle, os.getpid()).atexit = False


def _stop_team(library: ctypes.CDLL, handle: ctypes.c_void_p, process: int) -> None:
    if os.getpid() == process:  # A forked child has none of the threads, so it cannot join them.
        library.klpm_stop_team(handle)


class Library:
    """Loaded after torch, so both use one OpenMP runtime. ctypes releases the GIL in a call."""

    def __init__(self, instruction_set: str, path: str) -> None:
        self.instruction_set = instruction_set
        library = ctypes.CDLL(path)
        self.lanes: int = library.klpm_lanes()
        self._run = library.klpm_run
        self._run.argtypes = (ctypes.c_void_p, ctypes.c_char_p, ctypes.c_int64)
        self._count_tasks = library.klpm_count_tasks
        self._count_tasks.argtypes = (*self._run.argtypes, ctypes.c_void_p, ctypes.c_int64)
        self._library = library
        self._team: _Team | None = None
        self._multiply = library.klpm_multiply
        self._multiply.argtypes = (ctypes.c_int64, ctypes.c_int64)
        self._multiply.restype = ctypes.c_int64
        self._multiply_integers = library.klpm_multiply_integers
        self._multiply_integers.argtypes = (ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)
        self._multiply_integers.restype = ctypes.c_int64
        self._read = library.klpm_read
        self._read.argtypes = (ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)

    @classmethod
    def load(cls, name: str | None = None) -> "Library":
        name = name or wanted_instruction_sets()[0]
        try:
            return cls(name, str(_path_of(name)))
        except OSError as error:
            raise UnsupportedError(f"the native kernels do not load: {error}") from error

    def run(self, calls: bytes) -> None:
        team = self._current_team()
        with team.lock:
            if self._run(team.handle, calls, len(calls) // CALL_BYTES):
                raise IndexError("a native kernel was given an index out of range")

    def count_tasks(self, calls: bytes) -> list[int]:
        """Runs the calls, and returns the number of tasks in each of their parallel loops."""
        team, count = self._current_team(), len(calls) // CALL_BYTES
        tasks = (ctypes.c_int64 * (_MOST_LOOPS_PER_CALL * count))()
        with team.lock:
            return tasks[: self._count_tasks(team.handle, calls, count, tasks, len(tasks))]

    def _current_team(self) -> _Team:
        threads = torch.get_num_threads()
        if self._team is None or self._team.threads != threads:
            self._team = _Team(self._library, threads)
        return self._team

    def read(self, memory: Tensor) -> None:
        self._read(memory.contiguous().data_ptr(), memory.nbytes // 4, torch.get_num_threads())

    def multiply(self, turns: int) -> int:
        """Multiplies in registers to measure the peak rate. Returns the number of operations."""
        return self._multiply(turns, torch.get_num_threads())

    def multiply_integers(self, turns: int, bits: int) -> int:
        """As `multiply`, on integers of 8 or 16 bits."""
        return self._multiply_integers(turns, torch.get_num_threads(), bits)


class AddressOf:
    """Gives the addresses of tensors for native calls, after checking their type and shape."""

    def __init__(self) -> None:
        self.owners: list[object] | None = None
        """While calls are recorded, this keeps alive all that their addresses point into."""

    def keep(self, owner: object) -> None:
        if self.owners is not None:
            self.owners.append(owner)

    def unchecked(self, tensor: Tensor) -> Address:
        self.keep(tensor)
        return Address(tensor.data_ptr())

    def flat(self, tensor: Tensor, dtype: torch.dtype) -> Address:
        """A vector of any length."""
        return self._checked(tensor, dtype, (tensor.numel(),), dense=tensor.is_contiguous())

    def ints(self, tensor: Tensor, *shape: int) -> Address:
        return self._checked(tensor, torch.int32, shape, dense=tensor.is_contiguous())

    def floats(self, tensor: Tensor, *shape: int) -> Address:
        return self._checked(tensor, torch.float32, shape, dense=tensor.is_contiguous())

    def strided(self, tensor: Tensor, *shape: int) -> Address:
        """Float32 rows, which may have gaps between them."""
        return self._checked(tensor, torch.float32, shape, dense=tensor.stride(1) == 1)

    def _checked(
        self, tensor: Tensor, dtype: torch.dtype, shape: tuple[int, ...], dense: bool
    ) -> Address:
        if tensor.dtype != dtype or tensor.shape != shape or not dense or not tensor.is_cpu:
            raise ValueError(
                f"a native kernel needs a dense {dtype} tensor of shape {shape}, "
                f"not {tensor.dtype} of shape {tuple(tensor.shape)} with strides {tensor.stride()}"
            )
        return self.unchecked(tensor)
