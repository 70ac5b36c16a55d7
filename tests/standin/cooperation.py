"""Barriers, and instructions in which the lanes of a warp exchange values."""

from types import MappingProxyType

import numpy as np

from standin.errors import KernelError
from standin.ptx import Instruction, Operand
from standin.threads import WARP, Step, Threads

_ALL_LANES = 0xFFFFFFFF


def require_whole_warps(threads: Threads) -> None:
    warps = threads.active.reshape(-1, WARP)
    if (warps != warps[:, :1]).any():
        raise KernelError("only some lanes of a warp reached an instruction that needs them all")


def _require_all_lanes(threads: Threads, instruction: Instruction, lanes: Operand) -> None:
    if (threads.read(lanes, "b32")[threads.active] != _ALL_LANES).any():
        raise instruction.unknown()
    require_whole_warps(threads)


def no_effect(threads: Threads) -> None:
    """For what orders things that the interpreter does in order anyway."""


def _barrier(instruction: Instruction) -> Step:
    def step(threads: Threads) -> None:
        programs = threads.active.reshape(-1, threads.per_program)
        arrived = programs.all(1)
        if (programs.any(1) != arrived).any():
            raise KernelError("only some threads of a program reached a barrier")
        threads.shared_memory.barrier(arrived)

    if instruction.name == "bar.warp.sync":
        return no_effect
    if instruction.modifiers != ("sync",) or instruction.operands != [0]:
        raise instruction.unknown()
    return step


def _shuffle(instruction: Instruction) -> Step:
    instruction.allow("sync", "bfly", "idx", "up")
    mode = instruction.modifiers[1]
    target, source, selector, clamp, lanes = instruction.operands
    if clamp != (0 if mode == "up" else WARP - 1):
        raise instruction.unknown()

    def step(threads: Threads) -> None:
        _require_all_lanes(threads, instruction, lanes)
        lane, other = threads.lane, threads.read(selector, "s32") % WARP
        if mode == "bfly":
            other = lane ^ other
        elif mode == "up":
            other = np.where(lane >= other, lane - other, lane)
        first_of_warp = np.arange(threads.count) - lane
        threads.write_bits(target, threads.read(source, "b32")[first_of_warp + other])

    return step


_REDUCTIONS = MappingProxyType(
    {
        "add": np.add,
        "min": np.minimum,
        "max": np.maximum,
        "and": np.bitwise_and,
        "or": np.bitwise_or,
        "xor": np.bitwise_xor,
    }
)


def _reduce(instruction: Instruction) -> Step:
    instruction.allow("sync", *_REDUCTIONS)
    (type,), (target, source, lanes) = instruction.types, instruction.operands
    reduction = _REDUCTIONS[instruction.modifiers[1]]

    def step(threads: Threads) -> None:
        _require_all_lanes(threads, instruction, lanes)
        results = reduction.reduce(threads.read(source, type).reshape(-1, WARP), 1)
        threads.write(target, results.repeat(WARP), type)

    return step


def _elect(instruction: Instruction) -> Step:
    (leader, is_leader), lanes = instruction.operands

    def step(threads: Threads) -> None:
        _require_all_lanes(threads, instruction, lanes)
        threads.write_bits(leader, threads.read(0, "b32"))
        threads.write_bits(is_leader, threads.lane == 0)

    return step


INSTRUCTIONS = MappingProxyType(
    {
        "bar": _barrier,
        "shfl": _shuffle,
        "redux": _reduce,
        "elect": _elect,
        "fence": lambda instruction: no_effect,
    }
)
