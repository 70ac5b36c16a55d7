"""Repacks quantized blocks, without loss, into the planes that the Triton kernels read.

A plane is a tensor with one field of every block, and a row for each output. A weight is

    scale * multiple * (code - zero) + minimum * minimum_multiple

where a type without one of these fields has None for its plane.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Literal

import torch
from torch import Tensor

from klpm.kernels.quant.blocks import BadTensorError, Blocks, BlockType, as_8_bits

_BYTES_AT_ONCE = 2**22
"""Of stored blocks. Unpacking them takes several times as much of the device's memory."""


@dataclass(frozen=True)
class Codes:
    kind: Literal["unsigned", "table", "int8", "float8"]
    """The first two have 4 bits in the plane of codes, and the others 8."""
    high_bits: int = 0
    """The further bits of an unsigned code, which have a plane of their own."""
    zero: int = 0


CODES = MappingProxyType(
    {
        "Q4_0": Codes("unsigned", zero=8),
        "Q4_1": Codes("unsigned"),
        "Q5_0": Codes("unsigned", high_bits=1, zero=16),
        "Q5_1": Codes("unsigned", high_bits=1),
        "Q8_0": Codes("int8"),
        "Q3_K": Codes("unsigned", zero=4),
        "Q4_K": Codes("unsigned"),
        "Q5_K": Codes("unsigned", high_bits=1),
        "Q6_K": Codes("unsigned", high_bits=2, zero=32),
        "IQ4_NL": Codes("table"),
        "IQ4_XS": Codes("table"),
        "U4": Codes("unsigned"),
        "I8": Codes("int8"),
        "F8": Codes("float8"),
    }
)
"""The block types that keep their values."""


@dataclass(frozen=True, kw_only=True)
class Planes:
    """Some rows of one tensor, with the whole blocks that hold the wanted columns."""

    type: BlockType
    tensors: dict[str, Tensor]
    """By the names of the kernels' arguments."""
    inputs: int
    lead: int
    """The stored columns that come before the first input."""

    @property
    def outputs(self) -> int:
        return len(self.tensors["scales"])

    @property
    def width(self) -> int:
        """The stored columns."""
        return self.tensors["scales"].shape[1] * self.type.length


def repack(blocks: Blocks, device: torch.device) -> Planes:
    """The bytes are uploaded as they are stored, and moved on the device. Raises BadTensorError."""
    if blocks.type.name not in CODES:
        blocks = as_8_bits(blocks)
    type, wanted, outputs = blocks.type, blocks.enclosing_blocks, len(blocks.rows)
    columns = slice(wanted.start * type.size, wanted.stop * type.size)
    step = max(1, _BYTES_AT_ONCE // (len(wanted) * type.size))
    tensors: dict[str, Tensor] = {}
    for first in range(0, max(1, outputs), step):
        stored = torch.from_numpy(blocks.data[blocks.rows[first : first + step], columns])
        fields = _READERS[type.name](stored.to(device).reshape(-1, type.size))
        fields |= _pack_codes(fields["codes"], CODES[type.name])
        for name, field in fields.items():
            width = len(wanted) * field.shape[1]
            if name not in tensors:
                tensors[name] = field.new_empty(outputs, width)
            tensors[name][first : first + step] = field.reshape(len(stored), width)
    if not all(plane.isfinite().all() for plane in tensors.values() if plane.is_floating_point()):
        raise BadTensorError(f"tensor {blocks.name} has a scale that is not finite")
    return Planes(type=type, tensors=tensors, inputs=len(blocks.columns), lead=blocks.lead)


def concatenate(parts: Sequence[Planes], alternate: bool) -> Planes:
    """Parts of one type as one. Their rows follow each other, or alternate."""
    if len(parts) == 1:
        return parts[0]
    tensors = {}
    for name in parts[0].tensors:
        planes = [part.tensors[name] for part in parts]
        tensors[name] = torch.stack(planes, 1).flatten(0, 1) if alternate else torch.cat(planes)
    return replace(parts[0], tensors=tensors)


def _pack_codes(codes: Tensor, format: Codes) -> dict[str, Tensor]:
    """Eight neighbours share an element of each plane, lowest bits first, unless they are bytes."""
    if format.kind in ("int8", "float8"):
        return {"codes": codes.view(torch.int8)}
    planes = {"codes": _pack_bits(codes & 15, 4).view(torch.int32)}
    if format.high_bits:
        element = torch.int8 if format.high_bits == 1 else torch.int16
        planes["high_codes"] = _pack_bits(codes >> 4, format.high_bits).view(element)
    return planes


def _pack_bits(values: Tensor, bits: int) -> Tensor:
    shifts = torch.arange(0, 8, bits, dtype=torch.uint8, device=values.device)
    return (values.unflatten(1, (-1, len(shifts))) << shifts).sum(2, dtype=torch.uint8)


def _unpack_bits(stored: Tensor, bits: int, run: int) -> Tensor:
    """Each `run` bytes give the lowest field of them all, then the next field, and so on."""
    shifts = torch.arange(0, 8, bits, dtype=torch.uint8, device=stored.device)
    fields = stored.unflatten(1, (-1, 1, run)) >> shifts[:, None]
    return (fields & (2**bits - 1)).flatten(1)


def _float(stored: Tensor, dtype: torch.dtype = torch.float16) -> Tensor:
    return stored.clone(memory_format=torch.contiguous_format).view(dtype)


# Each reader takes a row of bytes for each block, and gives its fields with a byte for each code.
Fields = dict[str, Tensor]


def _small_block(stored: Tensor, has_minimum: bool = False) -> Fields:
    """A scale, perhaps a minimum, perhaps 4 bytes of fifth bits, and 16 bytes of codes."""
    fields = {"scales": _float(stored[:, :2]), "codes": _unpack_bits(stored[:, -16:], 4, run=16)}
    if has_minimum:
        fields["minimums"] = _float(stored[:, 2:4])
    fifth_bits = stored[:, 4 if has_minimum else 2 : -16]
    if fifth_bits.shape[1]:
        fields["codes"] |= _unpack_bits(fifth_bits, 1, run=1) << 4
    return fields


def _small_block_with_minimum(stored: Tensor) -> Fields:
    return _small_block(stored, has_minimum=True)


def _q8_0(stored: Tensor) -> Fields:
    return {"scales": _float(stored[:, :2]), "codes": stored[:, 2:]}


def _q3_k(stored: Tensor) -> Fields:
    high, low, low_multiples, high_multiples, scale = stored.split([32, 64, 8, 4, 2], 1)
    multiples = _unpack_bits(low_multiples, 4, run=8) | _unpack_bits(high_multiples, 2, run=4) << 4
    return {
        "scales": _float(scale),
        "multiples": multiples.view(torch.int8) - 32,
        "codes": _unpack_bits(low, 2, run=32) | _unpack_bits(high, 1, run=32) << 2,
    }


def _q4_k_or_q5_k(stored: Tensor) -> Fields:
    # Sixteen multiples of 6 bits. The last four of each kind borrow the top bits of the first four.
    scale, minimum, of_scale, of_minimum, rest = stored[:, :16].split([2, 2, 4, 4, 4], 1)
    multiples = torch.cat([of_scale & 63, rest & 15 | of_scale >> 6 << 4], 1)
    minimum_multiples = torch.cat([of_minimum & 63, rest >> 4 | of_minimum >> 6 << 4], 1)
    codes, fifth_bits = _unpack_bits(stored[:, -128:], 4, run=32), stored[:, 16:-128]
    if fifth_bits.shape[1]:
        codes |= _unpack_bits(fifth_bits, 1, run=32) << 4
    return {
        "scales": _float(scale),
        "multiples": multiples.view(torch.int8),
        "minimums": -_float(minimum),
        "minimum_multiples": minimum_multiples.view(torch.int8),
        "codes": codes,
    }


def _q6_k(stored: Tensor) -> Fields:
    low, high, multiples, scale = stored.split([128, 64, 16, 2], 1)
    return {
        "scales": _float(scale),
        "multiples": multiples.view(torch.int8),
        "codes": _unpack_bits(low, 4, run=64) | _unpack_bits(high, 2, run=32) << 4,
    }


def _iq4_xs(stored: Tensor) -> Fields:
    scale, high_multiples, low_multiples, codes = stored.split([2, 2, 4, 128], 1)
    multiples = _unpack_bits(low_multiples, 4, run=1) | _unpack_bits(high_multiples, 2, run=1) << 4
    return {
        "scales": _float(scale),
        "multiples": multiples.view(torch.int8) - 32,
        "codes": _unpack_bits(codes, 4, run=16),
    }


def _own_block(stored: Tensor) -> Fields:
    return {"scales": _float(stored[:, :4], torch.float32), "codes": stored[:, 8:]}


def _own_block_with_minimum(stored: Tensor) -> Fields:
    return _own_block(stored) | {"minimums": _float(stored[:, 4:8], torch.float32)}


_READERS: MappingProxyType[str, Callable[[Tensor], Fields]] = MappingProxyType(
    {
        "Q4_0": _small_block,
        "Q4_1": _small_block_with_minimum,
        "Q5_0": _small_block,
        "Q5_1": _small_block_with_minimum,
        "Q8_0": _q8_0,
        "Q3_K": _q3_k,
        "Q4_K": _q4_k_or_q5_k,
        "Q5_K": _q4_k_or_q5_k,
        "Q6_K": _q6_k,
        "IQ4_NL": _small_block,
        "IQ4_XS": _iq4_xs,
        "U4": _own_block_with_minimum,
        "I8": _own_block,
        "F8": _own_block,
    }
)
