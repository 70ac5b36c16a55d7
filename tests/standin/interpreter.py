"""Runs a kernel's PTX. Each instruction is a few numpy calls over the threads of many programs."""

import math
from types import MappingProxyType

import numpy as np

from standin import arithmetic, cooperation, tensor_cores, transfers
from standin.errors import KernelError
from standin.memory import Extent, GlobalMemory
from standin.ptx import Instruction, parse
from standin.threads import Shape, Step, Threads

_INSTRUCTIONS = MappingProxyType(
    arithmetic.INSTRUCTIONS
    | transfers.INSTRUCTIONS
    | cooperation.INSTRUCTIONS
    | tensor_cores.INSTRUCTIONS
)
_THREADS_AT_ONCE = 2048
"""More would spread numpy's cost per call further, but programs that branch apart take turns."""
_MAX_JUMPS = 1_000_000


def _step_for(instruction: Instruction) -> Step | None:
    """None for a jump, which the interpreter makes itself."""
    if instruction.opcode in ("bra", "ret"):
        return None
    if instruction.opcode not in _INSTRUCTIONS:
        raise instruction.unknown()
    return _INSTRUCTIONS[instruction.opcode](instruction)


class Executable:
    def __init__(self, ptx: str) -> None:
        self.kernel = parse(ptx)
        self._steps = [_step_for(instruction) for instruction in self.kernel.instructions]

    def run(self, shape: Shape, arguments: list[int], extents: dict[int, Extent]) -> None:
        """`arguments` are the bits of the parameters. `extents` are as `GlobalMemory` takes."""
        memory = GlobalMemory(extents)
        parameters = {}
        for number, (name, bits) in enumerate(zip(self.kernel.parameters, arguments, strict=True)):
            is_pointer = name in self.kernel.pointers
            parameters[name] = memory.tagged(bits, number) if is_pointer else bits
        programs, at_once = range(math.prod(shape.grid)), _THREADS_AT_ONCE // shape.threads
        with np.errstate(all="ignore"):
            for first in programs[::at_once]:
                self._run(Threads(shape, programs[first : first + at_once], parameters, memory))

    def _run(self, threads: Threads) -> None:
        """The threads that are furthest back always go first, so those that part meet again."""
        waiting = {0: threads.active}
        for _ in range(_MAX_JUMPS):
            self._run_until_jump(threads, min(waiting), waiting)
            if not waiting:
                return
        raise KernelError(f"{self.kernel.name} does not end")

    def _run_until_jump(self, threads: Threads, place: int, waiting: dict[int, np.ndarray]) -> None:
        """`waiting` has the threads that stand before each instruction."""

        def send(which: np.ndarray, target: int) -> None:
            if which.any():
                waiting[target] = waiting.get(target, False) | which

        running = waiting.pop(place)
        while place not in waiting:
            instruction, step = self.kernel.instructions[place], self._steps[place]
            place += 1
            threads.active, threads.others_are_live = running, bool(waiting)
            if instruction.guard:
                holds = threads.read(instruction.guard, "pred") != instruction.guard_is_negated
                threads.active, threads.others_are_live = running & holds, True
                if not threads.active.any():
                    continue
            if step is None:
                if instruction.opcode == "bra":
                    send(threads.active, self.kernel.labels[instruction.operands[0]])
                running = running & ~threads.active
                break
            try:
                step(threads)
            except KernelError as error:
                where = f"{self.kernel.name} at {instruction.source}, {instruction.name}"
                raise KernelError(f"{where}: {error}") from None
        send(running, place)
