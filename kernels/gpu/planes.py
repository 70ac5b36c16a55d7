"""Repacks quantized blocks, without loss, into the planes that the Triton kernels read.

A plane is a tensor with one field of every block, and a row for each output. A weight is

    scale * multiple * (code - zero) + minimum * minimum_multiple

where a type without one of these fields has None for its plane.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType

import torch
from torch import Tensor

from klpm.kernels.quant.blocks import (
    FORMATS,
    BadTensorError,
    Blocks,
    BlockType,
    Format,
    Packing,
    as_8_bits,
)

_BYTES_AT_ONCE = 2**22
"""Stored bytes to unpack at once. That takes several times as much of the device's memory."""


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
    """Uploads the stored bytes, and rearranges them on the device. Raises BadTensorError."""
    if blocks.type.name not in FORMATS:
        blocks = as_8_bits(blocks)
    type, wanted, outputs = blocks.type, blocks.enclosing_blocks, len(blocks.rows)
    columns = slice(wanted.start * type.size, wanted.stop * type.size)
    step = max(1, _BYTES_AT_ONCE // (len(wanted) * type.size))
    tensors: dict[str, Tensor] = {}
    for first in range(0, max(1, outputs), step):
        stored = torch.from_numpy(blocks.data[blocks.rows[first : first + step], columns])
        fields = _READERS[type.format.packing](
            stored.to(device).reshape(-1, type.size), type.format
        )
        fields |= _pack_codes(fields["codes"], type.format)
        for name, field in fields.items():
            width = len(wanted) * field.shape[1]
            if name not in tensors:
                tensors[name] = field.new_empty(outputs, width)
            tensors[name][first : first + step] = field.reshape(len(stored), width)
    if not all(map(_is_finite, tensors.values())):
        raise BadTensorError(f"tensor {blocks.name} has a scale that is not finite")
    return Planes(type=type, tensors=tensors, inputs=len(blocks.columns), lead=blocks.lead)


def _is_finite(plane: Tensor) -> bool:
    """Only exponents are unsigned bytes."""
    return bool((plane != 255 if plane.dtype == torch.uint8 else plane.isfinite()).all())


def concatenate(parts: Sequence[Planes], alternate: bool) -> Planes:
    """Joins parts of one type. Their rows follow each other, or alternate."""
    if len(parts) == 1:
        return parts[0]
    tensors = {}
    for name in parts[0].tensors:
        planes = [part.tensors[name] for part in parts]
        tensors[name] = torch.stack(planes, 1).flatten(0, 1) if alternate else torch.cat(planes)
    return replace(parts[0], tensors=tensors)


def high_bits(format: Format) -> int:
    """The bits of a code beyond its low four, which get a plane of their own. Bytes stay whole."""
    return 0 if format.bits == 8 else max(0, format.bits - 4)


def _pack_codes(codes: Tensor, format: Format) -> dict[str, Tensor]:
    """Eight neighbours share an element of each plane, lowest bits first, unless they are bytes."""
    if format.bits == 8:
        return {"codes": codes.view(torch.int8)}
    planes = {"codes": _pack_bits(codes & 15, 4).view(torch.int32)}
    if bits := high_bits(format):
        element = torch.int8 if bits == 1 else torch.int16
        planes["high_codes"] = _pack_bits(codes >> 4, bits).view(element)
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


def _small_block(stored: Tensor, format: Format) -> Fields:
    """A scale, perhaps a minimum, perhaps 4 bytes of fifth bits, and 16 bytes of codes."""
    fields = {"scales": _float(stored[:, :2]), "codes": _unpack_bits(stored[:, -16:], 4, run=16)}
    if format.has_minimum:
        fields["minimums"] = _float(stored[:, 2:4])
    fifth_bits = stored[:, 4 if format.has_minimum else 2 : -16]
    if fifth_bits.shape[1]:
        fields["codes"] |= _unpack_bits(fifth_bits, 1, run=1) << 4
    return fields


def _q8_0(stored: Tensor, format: Format) -> Fields:
    return {"scales": _float(stored[:, :2]), "codes": stored[:, 2:]}


def _q3_k(stored: Tensor, format: Format) -> Fields:
    high, low, low_multiples, high_multiples, scale = stored.split([32, 64, 8, 4, 2], 1)
    multiples = _unpack_bits(low_multiples, 4, run=8) | _unpack_bits(high_multiples, 2, run=4) << 4
    return {
        "scales": _float(scale),
        "multiples": multiples.view(torch.int8) - 32,
        "codes": _unpack_bits(low, 2, run=32) | _unpack_bits(high, 1, run=32) << 2,
    }


def _q4_k_or_q5_k(stored: Tensor, format: Format) -> Fields:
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


def _q6_k(stored: Tensor, format: Format) -> Fields:
    low, high, multiples, scale = stored.split([128, 64, 16, 2], 1)
    return {
        "scales": _float(scale),
        "multiples": multiples.view(torch.int8),
        "codes": _unpack_bits(low, 4, run=64) | _unpack_bits(high, 2, run=32) << 4,
    }


def _iq4_xs(stored: Tensor, format: Format) -> Fields:
    scale, high_multiples, low_multiples, codes = stored.split([2, 2, 4, 128], 1)
    multiples = _unpack_bits(low_multiples, 4, run=1) | _unpack_bits(high_multiples, 2, run=1) << 4
    return {
        "scales": _float(scale),
        "multiples": multiples.view(torch.int8) - 32,
        "codes": _unpack_bits(codes, 4, run=16),
    }


def _mxfp4(stored: Tensor, format: Format) -> Fields:
    return {"scales": stored[:, :1], "codes": _unpack_bits(stored[:, 1:], 4, run=16)}


def _own_block(stored: Tensor, format: Format) -> Fields:
    fields = {"scales": _float(stored[:, :4], torch.float32), "codes": stored[:, 8:]}
    if format.has_minimum:
        fields["minimums"] = _float(stored[:, 4:8], torch.float32)
    return fields


_READERS = MappingProxyType(
    {
        Packing.SMALL: _small_block,
        Packing.Q8_0: _q8_0,
        Packing.Q3_K: _q3_k,
        Packing.Q4_K: _q4_k_or_q5_k,
        Packing.Q6_K: _q6_k,
        Packing.IQ4_XS: _iq4_xs,
        Packing.OWN: _own_block,
        Packing.MXFP4: _mxfp4,
    }
)
