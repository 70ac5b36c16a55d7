"""Quantized weights as a checkpoint hands them over: rows of blocks. Needs no torch.

A block holds the codes of neighbouring weights in one row, and the scales that turn them into
values. Most block types are GGUF's. Three are ours, for the formats that safetensors files use.
Private: may change in any release.
"""

from dataclasses import dataclass, replace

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
        """The values. Raises NotImplementedError for a type that `gguf` cannot read."""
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
    """Rounded to Q8_0, for a type that the kernels cannot read. Raises BadTensorError."""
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
    if type.name not in ("U4", "I8", "F8"):
        return gguf.dequantize(stored, gguf.GGMLQuantizationType[type.name])
    blocks = stored.view(_own_block(type.length))
    codes = blocks["codes"]
    if type.name == "F8":
        codes = _float8_values()[codes.view(np.uint8)]
    return blocks["scale"][..., None] * codes + blocks["minimum"][..., None]


def _float8_values() -> NDArray[np.float32]:
    """Of each byte. Its sign, exponent and fraction in a float16 give 1/256 of its value."""
    bits = np.arange(256, dtype=np.uint16)
    return ((bits & 0x80) << 8 | (bits & 0x7F) << 7).view(np.float16).astype(np.float32) * 256
