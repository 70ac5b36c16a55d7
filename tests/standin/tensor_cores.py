"""Matrix products: mma by one warp, and wgmma by a group of four warps on sm_90.

Both compute D = A @ B.T + C, where a warp has 16 rows of A, C and D. A matrix in registers is cut
into blocks of 8 rows, and four consecutive lanes hold each row of a block.
"""

import re
from types import MappingProxyType

import numpy as np

from standin.cooperation import no_effect, require_whole_warps
from standin.memory import SEVERAL_WARPS
from standin.ptx import Instruction, Operand
from standin.threads import WARP, Step, Threads
from standin.values import STORAGE, decode

_GROUP_WARPS = 4
_CHUNK = 16
"""Bytes. Shared memory is swizzled in chunks."""


def _from_registers(threads: Threads, registers: list[Operand], type: str, rows: int) -> np.ndarray:
    """[warps, rows, depth]. The registers go down the rows first, and then along the depth."""
    words = np.stack([threads.read_bits(register, "b32") for register in registers])
    blocks = decode(words.view(STORAGE[type]), type)
    warps = threads.count // WARP
    blocks = blocks.reshape(len(registers) // (rows // 8), rows // 8, warps, 8, -1)
    return blocks.transpose(2, 1, 3, 0, 4).reshape(warps, rows, -1)


def _accumulate(
    threads: Threads, targets: list[Operand], a: np.ndarray, b: np.ndarray, c: np.ndarray, type: str
) -> None:
    """`c` is [registers, threads]. Each four registers are two columns in each of two blocks."""
    exact = np.float64 if type == "s32" else np.float32
    product = a.astype(exact, copy=False) @ b.astype(exact, copy=False).swapaxes(1, 2)
    # [warps, upper or lower block, row, block of columns, lane of the row, column of the pair]
    product = product.reshape(len(product), 2, 8, -1, 4, 2)
    sums = product.transpose(3, 1, 5, 0, 2, 4).reshape(len(targets), -1) + c
    for register, values in zip(targets, sums, strict=True):
        threads.write(register, values, type)


def _shape(instruction: Instruction, pattern: str) -> str:
    """The modifier that gives the shape, such as m16n8k16."""
    shapes = [name for name in instruction.modifiers if re.fullmatch(pattern, name)]
    if not shapes or instruction.types[0] not in ("f32", "s32"):
        raise instruction.unknown()
    return shapes[0]


def _warp_product(instruction: Instruction) -> Step:
    shape = _shape(instruction, r"m16n8k\d+")
    instruction.allow("sync", "aligned", "row", "col", "satfinite", shape)
    sum_type, a_type, b_type, _ = instruction.types
    targets, a_registers, b_registers, addends = instruction.operands

    def step(threads: Threads) -> None:
        require_whole_warps(threads)
        a = _from_registers(threads, a_registers, a_type, rows=16)
        b = _from_registers(threads, b_registers, b_type, rows=8)
        c = np.stack([threads.read(addend, sum_type) for addend in addends])
        _accumulate(threads, targets, a, b, c, sum_type)

    return step


def _chunk_addresses(descriptor: int, rows: int, is_transposed: bool) -> np.ndarray:
    """Where a matrix is in shared memory: [rows, 2] chunks, or if transposed [16, rows / 8]."""
    start, leading, stride = ((descriptor >> at & 0x3FFF) * _CHUNK for at in (0, 16, 32))
    line_bytes = (_CHUNK, 128, 64, 32)[descriptor >> 62]
    line_chunks = line_bytes // _CHUNK
    lines, chunks = (16, rows // 8) if is_transposed else (rows, 2)
    line, chunk = np.arange(lines)[:, None], np.arange(chunks)
    if is_transposed and line_bytes == _CHUNK:
        leading, stride = stride, leading  # Without a swizzle, they trade meanings.
    addresses = start + line // 8 * stride + line % 8 * line_bytes
    addresses = addresses + chunk // line_chunks * leading + chunk % line_chunks * _CHUNK
    return addresses ^ (addresses >> 7) % line_chunks * _CHUNK


def _from_shared(
    threads: Threads, descriptor: Operand, type: str, rows: int, is_transposed: bool
) -> np.ndarray:
    """[groups of warps, rows, depth]."""
    leaders = slice(None, None, _GROUP_WARPS * WARP)
    active = threads.active[leaders]
    descriptors, which = np.unique(
        threads.read(descriptor, "b64")[leaders][active], return_inverse=True
    )
    layouts = [_chunk_addresses(int(value), rows, is_transposed) for value in descriptors]
    addresses = np.stack(layouts)[which]
    programs = threads.program[leaders][active].repeat(addresses[0].size)
    warps = np.full_like(programs, SEVERAL_WARPS)
    data = threads.shared_memory.load(programs, warps, addresses.ravel(), _CHUNK)
    values = decode(data.view(STORAGE[type]), type).reshape(*addresses.shape[:2], -1)
    matrices = np.zeros((len(active), *values.shape[1:]), values.dtype)
    matrices[active] = values
    return matrices.swapaxes(1, 2) if is_transposed else matrices


def _group_product(instruction: Instruction) -> Step:
    if instruction.modifiers[0] in ("fence", "commit_group", "wait_group"):
        return no_effect
    shape = _shape(instruction, r"m64n\d+k\d+")
    instruction.allow("mma_async", "sync", "aligned", "satfinite", shape)
    sum_type, a_type, b_type = instruction.types
    targets, a_operand, b_descriptor, keeps_sums, *options = instruction.operands
    signs, transposes = options[:2], options[2:]
    if any(sign != 1 for sign in signs):
        raise instruction.unknown()
    a_is_transposed, b_is_transposed = [0, 0, *transposes][-2:]  # Left out where they must be 0.

    def step(threads: Threads) -> None:
        require_whole_warps(threads)
        if isinstance(a_operand, list):
            a = _from_registers(threads, a_operand, a_type, rows=16)
        else:
            a = _from_shared(threads, a_operand, a_type, 64, a_is_transposed)
            a = a.reshape(threads.count // WARP, 16, -1)
        b = _from_shared(threads, b_descriptor, b_type, 2 * len(targets), b_is_transposed)
        c = np.stack([threads.read(register, sum_type) for register in targets])
        c = np.where(threads.read(keeps_sums, "pred"), c, 0)
        _accumulate(threads, targets, a, b.repeat(_GROUP_WARPS, 0), c, sum_type)

    return step


INSTRUCTIONS = MappingProxyType({"mma": _warp_product, "wgmma": _group_product})
