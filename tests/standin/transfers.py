"""Instructions that move data between registers, global memory and shared memory."""

from types import MappingProxyType

import numpy as np

from standin.memory import POISON
from standin.ptx import Address, Instruction, Operand
from standin.threads import AsyncCopy, Step, Threads
from standin.values import STORAGE

_SPACES = ("global", "shared", "shared::cta")
_VECTORS = ("v2", "v4")
_HINTS = (
    *("volatile", "nc", "ca", "cg", "cs", "wb", "wt", "L1::evict_first", "L1::evict_last"),
    *("relaxed", "acquire", "release", "acq_rel", "cta", "gpu", "sys"),
)
"""Caching and ordering, which mean nothing where every access takes effect at once."""


def _as_list(operand: Operand) -> list[Operand]:
    return operand if isinstance(operand, list) else [operand]


def _load_bytes(threads: Threads, address: Address, is_shared: bool, size: int) -> np.ndarray:
    """A row for each active thread."""
    active = threads.active
    addresses = threads.addresses(address, is_shared)[active]
    if not is_shared:
        return threads.global_memory.load(addresses, size)
    programs, warps = threads.program[active], threads.warp[active]
    return threads.shared_memory.load(programs, warps, addresses, size)


def _store_shared(
    threads: Threads, which: np.ndarray, addresses: np.ndarray, data: np.ndarray
) -> None:
    threads.shared_memory.store(threads.program[which], threads.warp[which], addresses, data)


def _load(instruction: Instruction) -> Step:
    (type,), (targets, address) = instruction.types, instruction.operands
    targets, dtype = _as_list(targets), STORAGE[type]

    def load_parameter(threads: Threads) -> None:
        threads.write_bits(targets[0], threads.read_bits(threads.parameters[address.base], type))

    def load(threads: Threads) -> None:
        data = _load_bytes(threads, address, is_shared, dtype.itemsize * len(targets))
        columns = np.zeros((len(targets), threads.count), dtype)
        columns[:, threads.active] = data.view(dtype).T
        for register, column in zip(targets, columns, strict=True):
            threads.write_bits(register, column)

    if instruction.modifiers == ("param",) and address.offset == 0:
        return load_parameter
    instruction.allow(*_SPACES, *_VECTORS, *_HINTS)
    is_shared = "shared" in instruction.name
    return load


def _store(instruction: Instruction) -> Step:
    instruction.allow(*_SPACES, *_VECTORS, *_HINTS)
    (type,), (address, sources) = instruction.types, instruction.operands
    is_shared = "shared" in instruction.name

    def store(threads: Threads) -> None:
        values = np.stack([threads.read_bits(source, type) for source in _as_list(sources)], 1)
        data = values[threads.active].view(np.uint8)
        addresses = threads.addresses(address, is_shared)[threads.active]
        if is_shared:
            _store_shared(threads, threads.active, addresses, data)
        else:
            threads.global_memory.store(addresses, data)

    return store


_ATOMICS = MappingProxyType(
    {"add": np.add, "min": np.minimum, "max": np.maximum, "or": np.bitwise_or}
)


def _atomic(instruction: Instruction) -> Step:
    instruction.allow("global", *_ATOMICS, *_HINTS)
    (type,), (target, address, source) = instruction.types, instruction.operands
    (combine,) = (_ATOMICS[name] for name in instruction.modifiers if name in _ATOMICS)
    if type not in ("f32", "b32", "u32", "s32", "b64", "u64", "s64"):
        raise instruction.unknown()
    dtype = STORAGE[type]

    def step(threads: Threads) -> None:
        addresses, values = threads.addresses(address, False), threads.read(source, type)
        before = np.zeros(threads.count, dtype)
        waiting = np.flatnonzero(threads.active)
        while len(waiting):  # In each turn, one thread for each address.
            _, firsts = np.unique(addresses[waiting], return_index=True)
            turn, waiting = waiting[firsts], np.delete(waiting, firsts)
            data = threads.global_memory.load(addresses[turn], dtype.itemsize)
            before[turn] = data.view(dtype)[:, 0]
            after = combine(before[turn], values[turn])
            threads.global_memory.store(addresses[turn], after[:, None].view(np.uint8))
        threads.write_bits(target, before)

    return step


def _copy_async(instruction: Instruction) -> Step:
    """A copy arrives as late as it may. Until its thread waits for it, the target is poison."""

    def start(threads: Threads) -> None:
        target, source, size, *source_size = instruction.operands
        which = np.flatnonzero(threads.active)
        sizes = threads.read(source_size[0] if source_size else size, "u32")[which]
        if ((sizes != 0) & (sizes != size)).any():
            raise instruction.unknown()
        data, reads = np.zeros((len(which), size), np.uint8), sizes > 0
        data[reads] = threads.global_memory.load(
            threads.addresses(source, False)[which[reads]], size
        )
        addresses = threads.addresses(target, True)[which]
        _store_shared(threads, which, addresses, np.full_like(data, POISON))
        threads.copies.append(AsyncCopy(which, threads.committed_groups[which], addresses, data))

    def commit(threads: Threads) -> None:
        threads.committed_groups += threads.active

    def wait(threads: Threads) -> None:
        (groups_left,) = instruction.operands
        copies, threads.copies = threads.copies, []
        for copy in copies:
            is_due = copy.groups < threads.committed_groups[copy.threads] - groups_left
            arrives = is_due & threads.active[copy.threads]
            if arrives.any():
                arrived = AsyncCopy(*(column[arrives] for column in copy))
                _store_shared(threads, arrived.threads, arrived.addresses, arrived.data)
            if not arrives.all():
                threads.copies.append(AsyncCopy(*(column[~arrives] for column in copy)))

    if instruction.name == "cp.async.commit_group":
        return commit
    if instruction.name == "cp.async.wait_group":
        return wait
    instruction.allow("async", *_SPACES, *_HINTS)
    return start


def _move_matrices(instruction: Instruction) -> Step:
    """ldmatrix and stmatrix move 8x8 matrices of 16-bit values, one for each register.

    Lanes 8i to 8i+7 give the addresses of the rows of matrix i. Lane j holds its pair number j.
    """
    instruction.allow("sync", "aligned", "m8n8", "x1", "x2", "x4", "trans", *_SPACES)
    loads = instruction.opcode == "ldmatrix"
    registers, address = instruction.operands if loads else reversed(instruction.operands)
    registers = _as_list(registers)

    def oriented(data: np.ndarray) -> np.ndarray:
        matrices = data.view(np.uint16).reshape(-1, len(registers), 8, 8)
        if "trans" in instruction.modifiers:
            matrices = matrices.swapaxes(2, 3)
        return np.ascontiguousarray(matrices)

    def step(threads: Threads) -> None:
        rows = threads.active & (threads.lane < 8 * len(registers))
        addresses = threads.addresses(address, True)[rows]
        if loads:
            programs, warps = threads.program[rows], threads.warp[rows]
            matrices = oriented(threads.shared_memory.load(programs, warps, addresses, 16))
            for index, register in enumerate(registers):
                pairs = np.zeros(threads.count, np.uint32)
                pairs[threads.active] = matrices[:, index].view(np.uint32).ravel()
                threads.write_bits(register, pairs)
        else:
            held = [threads.read(r, "b32")[threads.active].reshape(-1, 32) for r in registers]
            data = oriented(np.stack(held, 1)).view(np.uint8).reshape(-1, 16)
            _store_shared(threads, rows, addresses, data)

    return step


INSTRUCTIONS = MappingProxyType(
    {
        "ld": _load,
        "st": _store,
        "atom": _atomic,
        "cp": _copy_async,
        "ldmatrix": _move_matrices,
        "stmatrix": _move_matrices,
    }
)
