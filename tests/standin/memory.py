"""Global and shared memory, with the checks on every access.

An access is `size` bytes at each of several addresses, and its data is uint8 [addresses, size].
"""

import ctypes
from typing import NamedTuple

import numpy as np

from standin.errors import KernelError

POISON = 0xFF
"""Fills memory that holds nothing yet. It is NaN in every float type."""


class Extent(NamedTuple):
    """The addresses from a tensor's first byte to just after its last."""

    start: int
    end: int


def _check_alignment(addresses: np.ndarray, size: int, space: str) -> None:
    if (addresses & (size - 1)).any():
        raise KernelError(f"misaligned access of {size} bytes to {space} memory")


class GlobalMemory:
    """The tensors of one launch.

    A kernel gets each pointer with the parameter's number in its unused top bits. So every address
    shows which tensor it came from, and an overrun is caught even if it lands in another tensor.
    """

    _TAG_SHIFT = 52
    _PAGE = 4096

    def __init__(self, extents: dict[int, Extent]) -> None:
        """`extents` has an entry for each parameter that is a tensor, by its number."""
        tags = 1 << (64 - self._TAG_SHIFT)
        self._starts, self._ends = np.zeros((2, tags), np.int64)
        for number, extent in extents.items():
            self._starts[number + 1], self._ends[number + 1] = extent
        # One array spans all the tensors. What lies between them is never touched.
        lowest = min((start for start, end in extents.values() if end > start), default=self._PAGE)
        self._base = lowest - lowest % self._PAGE
        pages = max(0, int(self._ends.max()) - self._base) // self._PAGE + 1
        span = (ctypes.c_uint8 * (pages * self._PAGE)).from_address(self._base)
        self._bytes = np.frombuffer(span, np.uint8)

    @classmethod
    def tagged(cls, pointer: int, number: int) -> int:
        return pointer | (number + 1) << cls._TAG_SHIFT

    def load(self, addresses: np.ndarray, size: int) -> np.ndarray:
        return self._bytes.reshape(-1, size)[self._rows(addresses, size)]

    def store(self, addresses: np.ndarray, data: np.ndarray) -> None:
        size = data.shape[1]
        self._bytes.reshape(-1, size)[self._rows(addresses, size)] = data

    def _rows(self, addresses: np.ndarray, size: int) -> np.ndarray:
        tags = addresses >> self._TAG_SHIFT
        addresses = addresses & ((1 << self._TAG_SHIFT) - 1)
        starts, ends = self._starts[tags], self._ends[tags]
        outside = (addresses < starts) | (addresses + size > ends)
        if outside.any():
            first = outside.argmax()
            raise KernelError(
                f"out of bounds: {size} bytes at offset {addresses[first] - starts[first]} of "
                f"parameter {tags[first] - 1}, which has {ends[first] - starts[first]} bytes"
            )
        _check_alignment(addresses, size, "global")
        return (addresses - self._base) // size


SEVERAL_WARPS = 63
_STAMPS_PER_PHASE = 64


class SharedMemory:
    """The shared memory of several programs. It finds races between the warps of a program.

    A phase is the time between two barriers. Each byte has a stamp for its last write and one for
    its last read, which is the start of the phase plus the warp. Two warps race if they touch a
    byte in the same phase and one of them changes it, whichever the interpreter ran first.
    """

    def __init__(self, programs: int, size: int) -> None:
        self._size = size
        self._stride = size + -size % 16
        self._bytes = np.full(programs * self._stride, POISON, np.uint8)
        self._written, self._read = np.zeros((2, len(self._bytes)), np.int32)
        self._phases = np.full(programs, _STAMPS_PER_PHASE, np.int32)

    def barrier(self, programs: np.ndarray) -> None:
        self._phases[programs] += _STAMPS_PER_PHASE

    def load(
        self, programs: np.ndarray, warps: np.ndarray, addresses: np.ndarray, size: int
    ) -> np.ndarray:
        rows = self._rows(programs, addresses, size)
        phases, own = self._stamps(programs, warps)
        if self._written_by_another(rows, size, phases, own).any():
            raise KernelError("shared-memory race: a read of what another warp wrote")
        self._stamp(self._read.reshape(-1, size), rows, phases, own)
        return self._bytes.reshape(-1, size).take(rows, 0)

    def store(
        self, programs: np.ndarray, warps: np.ndarray, addresses: np.ndarray, data: np.ndarray
    ) -> None:
        size = data.shape[1]
        rows = self._rows(programs, addresses, size)
        phases, own = self._stamps(programs, warps)
        read = self._read.reshape(-1, size).take(rows, 0)
        if ((read >= phases) & (read != own)).any():
            raise KernelError("shared-memory race: a write to what another warp read")
        # Triton often lets several warps write the same value, which does no harm.
        memory = self._bytes.reshape(-1, size)
        changed = memory.take(rows, 0) != data
        overwrites = changed & self._written_by_another(rows, size, phases, own)
        memory[rows] = data
        if overwrites.any() or (memory.take(rows, 0) != data).any():
            raise KernelError("shared-memory race: two writes of different values")
        self._stamp(self._written.reshape(-1, size), rows, phases, own)

    def _rows(self, programs: np.ndarray, addresses: np.ndarray, size: int) -> np.ndarray:
        if addresses.min() < 0 or addresses.max() + size > self._size:
            raise KernelError(f"out of bounds: the program has {self._size} bytes of shared memory")
        _check_alignment(addresses, size, "shared")
        return (programs * self._stride + addresses) // size

    def _stamps(self, programs: np.ndarray, warps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each address, the start of its phase and the stamp of its warp, as columns."""
        phases = self._phases[programs]
        return phases[:, None], (phases + warps).astype(np.int32)[:, None]

    def _written_by_another(
        self, rows: np.ndarray, size: int, phases: np.ndarray, own: np.ndarray
    ) -> np.ndarray:
        written = self._written.reshape(-1, size).take(rows, 0)
        is_recent = written >= phases
        if not is_recent.any():
            return is_recent
        # If several warps wrote the same value, this one is taken to be among them.
        return is_recent & (written != own) & (written != phases + SEVERAL_WARPS)

    @staticmethod
    def _stamp(stamps: np.ndarray, rows: np.ndarray, phases: np.ndarray, own: np.ndarray) -> None:
        before = stamps.take(rows, 0)
        several = phases + SEVERAL_WARPS
        stamps[rows] = np.where((before >= phases) & (before != own), several, own)
        # Where warps meet in this very access, only one of their stamps has survived.
        lost = stamps[rows, 0] != own[:, 0]
        if lost.any():
            is_own = stamps.take(rows[lost], 0) == own[lost]
            stamps[rows[lost]] = np.where(is_own, own[lost], several[lost])
