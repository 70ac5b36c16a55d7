"""The quantized block types, and a checkpoint's weights as rows of blocks. Needs no torch.

A block holds the codes of neighbouring weights in one row, and the scales that turn them into
values. Most block types are GGUF's. Three are ours, for the formats that safetensors files use.

To add a type, give it a row in FORMATS. A new `Packing` also needs code that unpacks its bits, in
cpu/csrc/repack.cpp and gpu/planes.py. New kinds of codes or scales need code that reads them, in
cpu/csrc/panel_reader.h and gpu/quantized.py.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from types import MappingProxyType
from typing import Literal

import gguf
import numpy as np
from numpy.typing import NDArray

from klpm.kernels.arithmetic import Ints, ceil_div, round_up

GROUP = 32
"""Activations are rounded to 8 bits in groups of this many, and blocks hold whole groups."""
OWN_BLOCK_LENGTHS = (32, 64, 128, 256)
_EXPAND_VALUES = 2**18
"""How many values are expanded at once: few enough to stay in the processor's cache."""


class BadTensorError(ValueError):
    """A tensor cannot be run. The message names it."""


class Packing(IntEnum):
    """Where the bits lie in a stored block. Each has one function in each backend to unpack it."""

    SMALL = 0
    """One group: a scale, any minimum, any fifth bits, and 16 bytes of codes."""
    Q8_0 = 1
    Q3_K = 2
    Q4_K = 3
    Q6_K = 4
    IQ4_XS = 5
    OWN = 6
    MXFP4 = 7
    """One group: a byte of exponent, and 16 bytes of codes."""


class Scales(IntEnum):
    """cpu/csrc/panel_layout.h describes them."""

    HALF_PER_GROUP = 0
    FLOAT_PER_BLOCK = 1
    TWO_LEVELS = 2
    EXPONENT_PER_GROUP = 3


@dataclass(frozen=True)
class Format:
    """What a block type holds. Each backend derives its own layout from this."""

    packing: Packing
    scales: Scales
    kind: Literal["unsigned", "table", "int8", "float4", "float8"]
    bits: int
    """Of one code."""
    typical_code: float
    """A typical weight divided by the block's scale. Random blocks get their scales from it."""
    has_minimum: bool = False
    scale_offset: int = 0
    """The byte of a block where its scale lies. Any minimum follows it."""

    @property
    def zero(self) -> int:
        """The code that stands for 0. Unsigned codes without a minimum are centred on it."""
        return 1 << (self.bits - 1) if self.kind == "unsigned" and not self.has_minimum else 0


_HALF, _FLOAT, _TWO_LEVELS, _EXPONENT = Scales
FORMATS = MappingProxyType(
    {
        # The packing, the scales, the kind and the bits of a code, and a typical code.
        "Q4_0": Format(Packing.SMALL, _HALF, "unsigned", 4, 4),
        "Q4_1": Format(Packing.SMALL, _HALF, "unsigned", 4, 4, has_minimum=True),
        "Q5_0": Format(Packing.SMALL, _HALF, "unsigned", 5, 8),
        "Q5_1": Format(Packing.SMALL, _HALF, "unsigned", 5, 8, has_minimum=True),
        "Q8_0": Format(Packing.Q8_0, _HALF, "int8", 8, 64),
        "Q3_K": Format(Packing.Q3_K, _TWO_LEVELS, "unsigned", 3, 32, scale_offset=108),
        "Q4_K": Format(Packing.Q4_K, _TWO_LEVELS, "unsigned", 4, 200, has_minimum=True),
        "Q5_K": Format(Packing.Q4_K, _TWO_LEVELS, "unsigned", 5, 400, has_minimum=True),
        "Q6_K": Format(Packing.Q6_K, _TWO_LEVELS, "unsigned", 6, 1000, scale_offset=208),
        "IQ4_NL": Format(Packing.SMALL, _HALF, "table", 4, 64),
        "IQ4_XS": Format(Packing.IQ4_XS, _TWO_LEVELS, "table", 4, 1000),
        "U4": Format(Packing.OWN, _FLOAT, "unsigned", 4, 4, has_minimum=True),
        "I8": Format(Packing.OWN, _FLOAT, "int8", 8, 64),
        "F8": Format(Packing.OWN, _FLOAT, "float8", 8, 128),
        "MXFP4": Format(Packing.MXFP4, _EXPONENT, "float4", 4, 6),
    }
)
"""The block types that the kernels can read. Any other is rounded to Q8_0."""
GGUF_TYPES = tuple(name for name, row in FORMATS.items() if row.packing != Packing.OWN)


@dataclass(frozen=True)
class BlockType:
    name: str
    length: int
    """The weights in a block."""
    size: int
    """Its bytes."""

    @classmethod
    def of_gguf(cls, name: str) -> "BlockType":
        length, size = gguf.GGML_QUANT_SIZES[gguf.GGMLQuantizationType[name]]
        return cls(name, length, size)

    @classmethod
    def own(cls, name: str, length: int) -> "BlockType":
        """U4, I8 or F8, with one of OWN_BLOCK_LENGTHS."""
        return cls(name, length, _own_block(length).itemsize)

    @classmethod
    def named(cls, name: str) -> "BlockType":
        """Any type in FORMATS. One of ours gets the usual length of 128."""
        return cls.of_gguf(name) if name in GGUF_TYPES else cls.own(name, 128)

    @property
    def format(self) -> Format:
        return FORMATS[self.name]


@dataclass(frozen=True, kw_only=True)
class Blocks:
    """Some rows and columns of a quantized matrix. Nothing is read until they are used."""

    name: str
    """For error messages."""
    type: BlockType
    data: NDArray[np.uint8]
    """All stored rows, each as its bytes. Often a mapped file."""
    rows: Ints
    """The wanted rows, in the wanted order."""
    columns: range

    @classmethod
    def whole(cls, name: str, type: BlockType, data: NDArray[np.uint8]) -> "Blocks":
        width = data.shape[1] // type.size * type.length
        return cls(name=name, type=type, data=data, rows=np.arange(len(data)), columns=range(width))

    def select(self, rows: slice, columns: slice = slice(None)) -> "Blocks":
        return replace(self, rows=self.rows[rows], columns=self.columns[columns])

    @property
    def enclosing_blocks(self) -> range:
        """The blocks of each row that hold its wanted columns."""
        length = self.type.length
        return range(self.columns.start // length, ceil_div(self.columns.stop, length))

    @property
    def lead(self) -> int:
        """How many unwanted columns come first in those blocks."""
        return self.columns.start % self.type.length

    def expand(self) -> NDArray[np.float32]:
        """Returns the values. Raises NotImplementedError for a type that `gguf` cannot read."""
        blocks, size = self.enclosing_blocks, self.type.size
        width = len(blocks) * self.type.length
        values = np.empty((len(self.rows), width), np.float32)
        step = max(1, _EXPAND_VALUES // width)
        for first in range(0, len(self.rows), step):
            stored = self.data[self.rows[first : first + step]]
            stored = stored[:, blocks.start * size : blocks.stop * size]
            values[first : first + step] = _expand(stored, self.type).reshape(-1, width)
        return values[:, self.lead : self.lead + len(self.columns)]


def unsigned_4_bit(
    name: str, codes: NDArray[np.uint8], scales: np.ndarray, minimums: np.ndarray
) -> Blocks:
    """Weights of `scale * code + minimum`, with codes from 0 to 15.

    Each column of `scales` and `minimums` covers one of OWN_BLOCK_LENGTHS columns of `codes`.
    """
    return _own_blocks(name, "U4", codes, scales, minimums)


def signed_8_bit(name: str, codes: NDArray[np.int8], scales: np.ndarray) -> Blocks:
    """Weights of `scale * code`. The scales are as in `unsigned_4_bit`."""
    return _own_blocks(name, "I8", codes, scales, np.zeros_like(scales))


def float_8_bit(name: str, codes: NDArray[np.uint8], scales: np.ndarray) -> Blocks:
    """As `signed_8_bit`, where each code is the bits of a finite E4M3 float."""
    return _own_blocks(name, "F8", codes.view(np.int8), scales, np.zeros_like(scales))


def float_4_bit(name: str, pairs: NDArray[np.uint8], exponents: NDArray[np.uint8]) -> Blocks:
    """MXFP4 blocks from [rows, groups, 16] bytes of two neighbours each, the first in the low half.

    GGUF's blocks pair each code with the one 16 further on.
    """
    first, second = pairs[..., :8], pairs[..., 8:]
    blocks = np.empty((*exponents.shape, 17), np.uint8)
    blocks[..., 0] = exponents
    blocks[..., 1::2] = first & 15 | second << 4
    blocks[..., 2::2] = first >> 4 | second & 240
    data = blocks.reshape(len(blocks), 17 * blocks.shape[1])
    return Blocks.whole(name, BlockType.of_gguf("MXFP4"), data)


def round_to_8_bits(name: str, values: NDArray[np.float32]) -> Blocks:
    """Q8_0 blocks: each group of a row has a float16 scale and codes from -127 to 127."""
    rows, width = values.shape
    if width % GROUP:
        values = np.pad(values, [(0, 0), (0, round_up(width, GROUP) - width)])
    groups = values.reshape(-1, GROUP)
    blocks = np.empty(len(groups), [("scale", "f2"), ("codes", "i1", GROUP)])
    step = _EXPAND_VALUES // GROUP
    with np.errstate(all="ignore"):  # A scale that is not finite is refused when it is packed.
        for first in range(0, len(groups), step):
            part, target = groups[first : first + step], blocks[first : first + step]
            # Transposed, because NumPy is slow to reduce many short rows.
            target["scale"] = np.abs(part.T, order="C").max(0) / 127
            scales = target["scale"].astype(np.float32)
            inverses = np.where(scales > 0, 1 / scales, 0)
            target["codes"] = np.rint(part * inverses[:, None]).clip(-127, 127)
    data = blocks.view(np.uint8).reshape(rows, values.shape[1] // GROUP * blocks.itemsize)
    return Blocks.whole(name, BlockType.of_gguf("Q8_0"), data).select(slice(None), slice(width))


def as_8_bits(blocks: Blocks) -> Blocks:
    """Rounds a type that the kernels cannot read to Q8_0. Raises BadTensorError."""
    length, wanted = blocks.type.length, blocks.enclosing_blocks
    enclosing = replace(blocks, columns=range(wanted.start * length, wanted.stop * length))
    try:
        rounded = round_to_8_bits(blocks.name, enclosing.expand())
    except NotImplementedError:
        message = f"tensor {blocks.name} has the unsupported type {blocks.type.name}"
        raise BadTensorError(message) from None
    return rounded.select(slice(None), slice(blocks.lead, blocks.lead + len(blocks.columns)))


def _own_block(length: int) -> np.dtype:
    """A code takes a whole byte here. These blocks last only until they are repacked."""
    return np.dtype([("scale", "f4"), ("minimum", "f4"), ("codes", "i1", length)])


def _own_blocks(
    name: str, type_name: str, codes: np.ndarray, scales: np.ndarray, minimums: np.ndarray
) -> Blocks:
    length, rest = divmod(codes.shape[1], scales.shape[1])
    assert length in OWN_BLOCK_LENGTHS and not rest
    blocks = np.empty(scales.shape, _own_block(length))
    blocks["scale"] = scales
    blocks["minimum"] = minimums
    blocks["codes"] = codes.reshape(*scales.shape, length)
    return Blocks.whole(name, BlockType.own(type_name, length), blocks.view(np.uint8))


def _expand(stored: NDArray[np.uint8], type: BlockType) -> NDArray[np.float32]:
    # As one long row. Left to itself, gguf takes 16 rows at a time, which is slower.
    stored = np.ascontiguousarray(stored).reshape(1, -1)
    if type.name not in FORMATS or type.format.packing != Packing.OWN:
        return gguf.dequantize(stored, gguf.GGMLQuantizationType[type.name])
    blocks = stored.view(_own_block(type.length))
    codes = blocks["codes"]
    if type.format.kind == "float8":
        codes = _float8_values()[codes.view(np.uint8)]
    return blocks["scale"][..., None] * codes + blocks["minimum"][..., None]


def _float8_values() -> NDArray[np.float32]:
    """The value of each E4M3 byte. Its bits, moved into a float16, give 1/256 of that value."""
    bits = np.arange(256, dtype=np.uint16)
    return ((bits & 0x80) << 8 | (bits & 0x7F) << 7).view(np.float16).astype(np.float32) * 256
