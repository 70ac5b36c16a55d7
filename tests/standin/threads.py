"""The state of the threads of several programs, which all execute one instruction at a time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from standin.errors import UnknownInstructionError
from standin.memory import GlobalMemory, SharedMemory
from standin.ptx import Address, Operand, Register
from standin.values import STORAGE, decode, encode

WARP = 32


class Shape(NamedTuple):
    """How a kernel is launched."""

    grid: tuple[int, int, int]
    threads: int
    shared_bytes: int


class AsyncCopy(NamedTuple):
    """Data on its way to shared memory, with a row for each thread that asked."""

    threads: np.ndarray
    groups: np.ndarray
    addresses: np.ndarray
    data: np.ndarray


class Threads:
    """A register is an array with an element for each thread. It is replaced, never changed."""

    def __init__(
        self, shape: Shape, programs: range, parameters: dict[str, int], memory: GlobalMemory
    ) -> None:
        self.count, self.per_program = len(programs) * shape.threads, shape.threads
        self.parameters, self.global_memory = parameters, memory
        self.shared_memory = SharedMemory(len(programs), shape.shared_bytes)
        self.program, thread = np.divmod(np.arange(self.count), shape.threads)
        self.warp, self.lane = np.divmod(thread, WARP)
        self.active = np.ones(self.count, bool)
        """The threads that execute the current instruction."""
        self.others_are_live = False
        """Whether any other thread still needs its registers."""
        self.copies: list[AsyncCopy] = []
        self.committed_groups = np.zeros(self.count, int)
        self._literals: dict[tuple[int, str], np.ndarray] = {}

        special = {"%laneid": self.lane}
        ids = np.unravel_index(programs.start + self.program, shape.grid, order="F")
        for axis, id, programs_on_axis in zip("xyz", ids, shape.grid, strict=True):
            special[f"%ctaid.{axis}"] = id
            special[f"%nctaid.{axis}"] = programs_on_axis
            special[f"%tid.{axis}"] = thread if axis == "x" else 0
            special[f"%ntid.{axis}"] = shape.threads if axis == "x" else 1
        self._registers = {
            Register(name, 32): np.full(self.count, value, np.uint32)
            for name, value in special.items()
        }

    def read(self, operand: Operand, type: str) -> np.ndarray:
        return decode(self.read_bits(operand, type), type)

    def write(self, register: Operand, numbers: np.ndarray, type: str) -> None:
        self.write_bits(register, encode(numbers, type))

    def read_bits(self, operand: Operand, type: str) -> np.ndarray:
        """A register that is wider than the type gives its low bits."""
        value = self._registers.get(operand)
        if value is None:
            return self._literal(operand, type)
        dtype = STORAGE[type]
        if value.dtype is dtype:
            return value
        if value.itemsize != dtype.itemsize:
            value = value.view(f"u{value.itemsize}").astype(f"u{dtype.itemsize}")
        return value.view(dtype)

    def write_bits(self, register: Operand, value: np.ndarray) -> None:
        """A value that is narrower than the register is extended, with its sign if it has one."""
        if register == "_":
            return
        if register.bits > 8 * value.itemsize:
            if value.dtype.kind == "f":
                value = value.view(f"u{value.itemsize}")
            value = value.astype(f"u{register.bits // 8}")
        if self.others_are_live:
            before = self.read_bits(register, "pred" if register.bits == 1 else f"b{register.bits}")
            value = np.where(self.active, value, before.view(value.dtype))
        self._registers[register] = value

    def addresses(self, address: Address, is_shared: bool) -> np.ndarray:
        if is_shared:
            return (self.read_bits(address.base, "s32") + address.offset).astype(np.int64)
        return self.read_bits(address.base, "s64") + address.offset

    def _literal(self, operand: Operand, type: str) -> np.ndarray:
        if isinstance(operand, Register):
            operand = -1  # Nothing has written it: all ones, which is NaN as a float.
        if not isinstance(operand, int):
            raise UnknownInstructionError(f"the stand-in GPU lacks the operand {operand}")
        if (operand, type) not in self._literals:
            dtype = STORAGE[type]
            bits = bool(operand) if type == "pred" else operand % (1 << 8 * dtype.itemsize)
            values = np.full(self.count, bits, f"u{dtype.itemsize}")
            self._literals[operand, type] = values.view(dtype)
        return self._literals[operand, type]


Step = Callable[[Threads], None]
"""Executes one instruction. Each family of instructions has a function that makes its steps."""
