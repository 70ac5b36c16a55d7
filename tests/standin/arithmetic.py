"""Instructions in which each thread computes on its own registers.

Approximate instructions give numpy's result, and subnormal numbers are never flushed to zero.
"""

from collections.abc import Callable
from types import MappingProxyType

import numpy as np

from standin.ptx import Instruction
from standin.threads import Step, Threads
from standin.values import STORAGE, bits_of, is_integer


def _divide(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if a.dtype.kind == "f":
        return a / b
    return (a - np.fmod(a, b)) // b  # Towards zero.


def _shift_left(value: np.ndarray, count: np.ndarray) -> np.ndarray:
    return value << np.minimum(count, 64).astype(value.dtype)


def _shift_right(value: np.ndarray, count: np.ndarray) -> np.ndarray:
    return value >> np.minimum(count, 64).astype(value.dtype)


def _extract_field(value: np.ndarray, start: np.ndarray, length: np.ndarray) -> np.ndarray:
    width = 8 * value.itemsize
    start, length = start & 0xFF, length & 0xFF
    end = np.minimum(start + length, width)
    at_top = _shift_left(value, width - end)
    field = _shift_right(at_top, width - end + start)  # Extends the sign of a signed type.
    return np.where(length == 0, 0, field)


def _insert_field(
    field: np.ndarray, base: np.ndarray, start: np.ndarray, length: np.ndarray
) -> np.ndarray:
    mask = _shift_left(_shift_left(np.ones_like(base), length & 0xFF) - 1, start & 0xFF)
    return base & ~mask | _shift_left(field, start & 0xFF) & mask


def _permute_bytes(low: np.ndarray, high: np.ndarray, selectors: np.ndarray) -> np.ndarray:
    source = low.astype(np.uint64) | high.astype(np.uint64) << 32
    result = np.zeros_like(source)
    for index in range(4):
        selector = selectors >> 4 * index
        byte = source >> 8 * (selector & 7) & 0xFF
        spreads_sign = selector & 8 != 0
        result |= np.where(spreads_sign, (byte >> 7) * 0xFF, byte) << 8 * index
    return result


def _look_up_bits(a: np.ndarray, b: np.ndarray, c: np.ndarray, table: np.ndarray) -> np.ndarray:
    result = np.zeros_like(a)
    for row in range(8):
        if table[0] >> row & 1:
            result |= (a if row & 4 else ~a) & (b if row & 2 else ~b) & (c if row & 1 else ~c)
    return result


def _leading_zeros(value: np.ndarray) -> np.ndarray:
    width = 8 * value.itemsize
    for shift in (1, 2, 4, 8, 16, 32):
        value = value | value >> shift
    return width - np.bitwise_count(value)


_FUNCTIONS = MappingProxyType(
    {
        "add": np.add,
        "sub": np.subtract,
        "div": _divide,
        "rem": np.fmod,
        "neg": np.negative,
        "abs": np.abs,
        "min": np.fmin,
        "max": np.fmax,
        "copysign": lambda sign, magnitude: np.copysign(magnitude, sign),
        "ex2": np.exp2,
        "lg2": np.log2,
        "sqrt": np.sqrt,
        "rsqrt": lambda x: 1 / np.sqrt(x),
        "rcp": np.reciprocal,
        "and": np.bitwise_and,
        "or": np.bitwise_or,
        "xor": np.bitwise_xor,
        "not": np.invert,
        "shl": _shift_left,
        "shr": _shift_right,
        "bfe": _extract_field,
        "bfi": _insert_field,
        "prmt": _permute_bytes,
        "lop3": _look_up_bits,
        "popc": np.bitwise_count,
        "clz": _leading_zeros,
        "selp": lambda chosen, otherwise, condition: np.where(condition, chosen, otherwise),
    }
)
_LAST_OPERAND_TYPES = MappingProxyType(
    {"shl": ["u32"], "shr": ["u32"], "bfe": ["u32"] * 2, "bfi": ["u32"] * 2, "selp": ["pred"]}
)
"""Operands that do not have the instruction's type."""


def _apply(
    instruction: Instruction, function: Callable, source_types: list[str], result_type: str
) -> Step:
    target, *sources = instruction.operands
    typed_sources = list(zip(sources, source_types, strict=True))

    def step(threads: Threads) -> None:
        values = [threads.read(source, type) for source, type in typed_sources]
        threads.write(target, function(*values), result_type)

    return step


def _elementwise(instruction: Instruction) -> Step:
    opcode, (type,) = instruction.opcode, instruction.types
    function = _FUNCTIONS[opcode]
    if opcode in ("min", "max") and "NaN" in instruction.modifiers:
        function = np.minimum if opcode == "min" else np.maximum
    instruction.allow("rn", "ftz", "approx", "full", "NaN")
    last_types = _LAST_OPERAND_TYPES.get(opcode, [])
    source_types = [type] * (len(instruction.operands) - 1 - len(last_types)) + last_types
    result_type = "u32" if opcode in ("popc", "clz") else type
    return _apply(instruction, function, source_types, result_type)


def _multiply(instruction: Instruction) -> Step:
    """mul, and mad and fma, which add a third operand."""
    instruction.allow("rn", "ftz", "lo", "hi", "wide")
    (type,), adds = instruction.types, instruction.opcode != "mul"
    keeps_top, widens = "hi" in instruction.modifiers, "wide" in instruction.modifiers
    bits = bits_of(type)
    result_type = f"{type[0]}{2 * bits}" if widens else type
    if not is_integer(type):
        exact = np.dtype(np.float64 if adds else STORAGE["f64" if type == "f64" else "f32"])
    elif keeps_top or widens:
        exact = STORAGE.get(f"{type[0]}{2 * bits}", np.dtype(object))
    else:
        exact = STORAGE[type]

    def multiply(a: np.ndarray, b: np.ndarray, addend: np.ndarray | None = None) -> np.ndarray:
        product = a.astype(exact, copy=False) * b.astype(exact, copy=False)
        if keeps_top:
            product = (product >> bits).astype(a.dtype)
        return product if addend is None else product + addend

    source_types = [type, type, result_type] if adds else [type, type]
    return _apply(instruction, multiply, source_types, result_type)


def _funnel_shift(instruction: Instruction) -> Step:
    instruction.allow("l", "r", "wrap", "clamp")

    def shift(low: np.ndarray, high: np.ndarray, count: np.ndarray) -> np.ndarray:
        count = count & 31 if "wrap" in instruction.modifiers else np.minimum(count, 32)
        both = low.astype(np.uint64) | high.astype(np.uint64) << 32
        return both << count >> 32 if "l" in instruction.modifiers else both >> count

    return _apply(instruction, shift, ["b32"] * 3, "b32")


_ORDERED = MappingProxyType(
    {
        "eq": np.equal,
        "ne": lambda a, b: (a < b) | (a > b),
        "lt": np.less,
        "le": np.less_equal,
        "gt": np.greater,
        "ge": np.greater_equal,
        "num": lambda a, b: ~(np.isnan(a) | np.isnan(b)),
    }
)
_OPPOSITES = MappingProxyType(
    {"equ": "ne", "neu": "eq", "ltu": "ge", "leu": "gt", "gtu": "le", "geu": "lt", "nan": "num"}
)
"""Each comparison that is true for NaN is the opposite of one that is false for it."""


def _compare(instruction: Instruction) -> Step:
    instruction.allow(*_ORDERED, *_OPPOSITES, "ftz")
    name, (type,) = instruction.modifiers[0], instruction.types
    target, left, right = instruction.operands
    is_opposite = name in _OPPOSITES
    compare = _ORDERED[_OPPOSITES.get(name, name)]

    def step(threads: Threads) -> None:
        result = compare(threads.read(left, type), threads.read(right, type))
        if is_opposite:
            result = ~result
        if type.endswith("x2"):
            for register, half in zip(target, result.T, strict=True):
                threads.write_bits(register, half)
        else:
            threads.write_bits(target, result)

    return step


_TO_WHOLE = MappingProxyType({"rni": np.rint, "rzi": np.trunc, "rmi": np.floor, "rpi": np.ceil})


def _truncate_to_float16(value: np.ndarray) -> np.ndarray:
    nearest = value.astype(np.float16)
    return np.where(np.abs(nearest) > np.abs(value), np.nextafter(nearest, np.float16(0)), nearest)


def _convert(instruction: Instruction) -> Step:
    if instruction.name == "cvt.rz.f16.f32":
        return _apply(instruction, _truncate_to_float16, ["f32"], "f16")
    result_type, source_type = instruction.types
    instruction.allow("rn", "ftz", *_TO_WHOLE, *(["satfinite"] if result_type[0] == "e" else []))
    roundings = [_TO_WHOLE[name] for name in instruction.modifiers if name in _TO_WHOLE]

    def convert(value: np.ndarray) -> np.ndarray:
        for rounding in roundings:
            value = rounding(value)
        if is_integer(result_type) and not is_integer(source_type):
            limits = np.iinfo(STORAGE[result_type])
            value = np.nan_to_num(value.astype(np.longdouble)).clip(limits.min, limits.max)
        return value

    def pair(high: np.ndarray, low: np.ndarray) -> np.ndarray:
        return np.stack([low, high], 1)

    if len(instruction.operands) == 3:
        return _apply(instruction, pair, [source_type] * 2, result_type)
    return _apply(instruction, convert, [source_type], result_type)


def _move(instruction: Instruction) -> Step:
    """Copies a register, splits one into several, or joins several into one."""
    instruction.allow()
    (type,), (target, source) = instruction.types, instruction.operands

    def copy(threads: Threads) -> None:
        threads.write_bits(target, threads.read_bits(source, type))

    def split(threads: Threads) -> None:
        whole = np.ascontiguousarray(threads.read_bits(source, type))
        parts = whole.view(STORAGE[f"b{bits_of(type) // len(target)}"]).reshape(-1, len(target))
        for register, part in zip(target, parts.T, strict=True):
            threads.write_bits(register, part)

    def join(threads: Threads) -> None:
        parts = [threads.read_bits(part, f"b{bits_of(type) // len(source)}") for part in source]
        threads.write_bits(target, np.stack(parts, 1).view(STORAGE[type])[:, 0])

    if isinstance(target, list):
        return split
    return join if isinstance(source, list) else copy


INSTRUCTIONS = MappingProxyType(
    dict.fromkeys(_FUNCTIONS, _elementwise)
    | dict.fromkeys(("mul", "mad", "fma"), _multiply)
    | {"shf": _funnel_shift, "setp": _compare, "cvt": _convert, "mov": _move}
)
