"""How each quantized safetensors format stores a matrix of [outputs, inputs].

    layout    codes                                scales             zero points
    awq       qweight [inputs, outputs*]           [groups, outputs]  [groups, outputs*]
    gptq      qweight [inputs*, outputs]           [groups, outputs]  [groups, outputs*]
    packed    weight_packed [outputs, inputs*]     [outputs, groups]  [outputs*, groups]
    int8      weight [outputs, inputs]             [outputs, groups]  [outputs, groups]
    fp8       weight [outputs, inputs]             [outputs, groups]  none

A star marks a dimension that is packed into int32 words, lowest bits first (but see `_AWQ_SHIFTS`).
"""

from dataclasses import dataclass
from typing import NoReturn

import torch
from torch import Tensor

from klpm.engine.errors import StartupError
from klpm.engine.loading.checkpoint import FLOAT_TYPES
from klpm.engine.loading.safetensors.checkpoint import SafetensorsCheckpoint
from klpm.engine.model.config import Quantization
from klpm.kernels.arithmetic import ceil_div
from klpm.kernels.quant.blocks import (
    OWN_BLOCK_LENGTHS,
    Blocks,
    float_8_bit,
    signed_8_bit,
    unsigned_4_bit,
)

_WORD_BITS = 32
_AWQ_SHIFTS = (0, 16, 4, 20, 8, 24, 12, 28)
"""Where a word holds each of its eight outputs: the even ones first, then the odd ones."""
_FLOAT8_NAN = 0x7F
"""With either sign. The type has no infinity."""
INT8_OFFSET = 128
"""What is added to a signed byte to make it an unsigned code."""


@dataclass(frozen=True, kw_only=True)
class QuantizedRows:
    """Each weight is `scale * (code - zero)`, with the scale and the zero of its column's group."""

    bits: int
    codes: Tensor
    """[rows, columns], uint8 or float8."""
    scales: Tensor
    """[rows, groups], float32."""
    zeros: Tensor | None
    """[rows, groups], uint8. None for float8 codes."""
    groups: Tensor
    """[columns], int64."""

    def expand(self, columns: slice) -> Tensor:
        groups = self.groups[columns].expand(len(self.codes), -1)
        values = self.codes[:, columns].to(torch.float32, memory_format=torch.contiguous_format)
        if self.zeros is not None:
            values -= self.zeros.float().gather(1, groups)
        return values.mul_(self.scales.gather(1, groups))

    def exact_blocks(self, name: str) -> Blocks | None:
        """None if no block type can hold these values."""
        length = self._block_length()
        if length is None:
            return None
        groups = self.groups[::length]
        scales = self.scales[:, groups]
        if self.zeros is None:
            return float_8_bit(name, self.codes.view(torch.uint8).numpy(), scales.numpy())
        zeros = self.zeros[:, groups]
        if self.bits == 4:
            minimums = -scales * zeros
            return unsigned_4_bit(name, self.codes.numpy(), scales.numpy(), minimums.numpy())
        if (zeros == INT8_OFFSET).all():
            codes = (self.codes - INT8_OFFSET).view(torch.int8)
            return signed_8_bit(name, codes.numpy(), scales.numpy())
        return None

    def _block_length(self) -> int | None:
        """The longest that divides the width, and keeps each block within one group."""
        for length in sorted(OWN_BLOCK_LENGTHS, reverse=True):
            if len(self.groups) % length == 0:
                blocks = self.groups.view(-1, length)
                if (blocks == blocks[:, :1]).all():
                    return length
        return None


class ModuleReader:
    """Unpacks some rows of one module's matrix, and checks what it reads."""

    def __init__(
        self,
        files: SafetensorsCheckpoint,
        quantization: Quantization,
        module: str,
        shape: tuple[int, ...],
        rows: slice,
    ) -> None:
        self._files = files
        self._quantization = quantization
        self._module = module
        self._outputs, self._inputs = shape
        self._rows = range(self._outputs)[rows]
        assert self._rows.step == 1
        self._row_slice = slice(self._rows.start, self._rows.stop)
        self._bits = quantization.bits
        self._largest_code = 2**self._bits - 1
        self._group_size = quantization.group_size or self._inputs
        self._num_groups = ceil_div(self._inputs, self._group_size)

    def read(self) -> QuantizedRows:
        readers = {
            "awq": self._awq,
            "gptq": self._gptq,
            "gptq_v2": self._gptq,
            "packed": self._packed,
            "int8": self._int8,
            "fp8": self._fp8,
        }
        return readers[self._quantization.layout]()

    def _awq(self) -> QuantizedRows:
        words = self._map("qweight", (self._inputs, self._words(self._outputs)), "I32")
        return QuantizedRows(
            bits=self._bits,
            codes=self._unpack_rows(words.T),
            scales=self._transposed_scales(),
            zeros=self._transposed_zeros(),
            groups=self._groups_in_order(),
        )

    def _gptq(self) -> QuantizedRows:
        words = self._map("qweight", (self._words(self._inputs), self._outputs), "I32")
        zeros = self._transposed_zeros()
        if self._quantization.layout == "gptq":  # Version 1 stores one less, and 0 wraps around.
            zeros = (zeros + 1) & self._largest_code
        return QuantizedRows(
            bits=self._bits,
            codes=self._unpack_columns(words.T),
            scales=self._transposed_scales(),
            zeros=zeros,
            groups=self._groups("g_idx"),
        )

    def _packed(self) -> QuantizedRows:
        words = self._map("weight_packed", (self._outputs, self._words(self._inputs)), "I32")
        shape = self._map("weight_shape", (2,), "I64", "I32").tolist()
        if shape != [self._outputs, self._inputs]:
            self._refuse("weight_shape", f"is {shape}, not {[self._outputs, self._inputs]}")
        return self._compressed_integers(self._unpack_columns(words))

    def _int8(self) -> QuantizedRows:
        codes = self._map("weight", (self._outputs, self._inputs), "I8")[self._row_slice]
        return self._compressed_integers(codes.view(torch.uint8) + INT8_OFFSET)

    def _fp8(self) -> QuantizedRows:
        codes = self._map("weight", (self._outputs, self._inputs), "F8_E4M3")[self._row_slice]
        if codes.numel() and (codes.view(torch.uint8) & _FLOAT8_NAN).max() == _FLOAT8_NAN:
            self._refuse("weight", "has a value that is not finite")
        # Despite its name, the first one multiplies too.
        part = "weight_scale_inv" if self._has("weight_scale_inv") else "weight_scale"
        return QuantizedRows(
            bits=self._bits,
            codes=codes,
            scales=self._finite(part, self._per_group(part, *FLOAT_TYPES)),
            zeros=None,
            groups=self._groups("weight_g_idx"),
        )

    def _compressed_integers(self, codes: Tensor) -> QuantizedRows:
        """compressed-tensors' values are signed. `codes` has them shifted to start from 0."""
        scales = self._finite("weight_scale", self._per_group("weight_scale", *FLOAT_TYPES))
        offset, part = 2 ** (self._bits - 1), "weight_zero_point"
        if not self._quantization.has_zero_points:
            zeros = torch.full(scales.shape, offset, dtype=torch.uint8)
        elif self._files.describe(self._name(part)).type == "I32":
            words = self._map(part, (self._words(self._outputs), self._num_groups), "I32")
            zeros = self._unpack_rows(words)
        else:
            zeros = self._per_group(part, "I8").view(torch.uint8) + offset
        groups = self._groups("weight_g_idx")
        return QuantizedRows(
            bits=self._bits, codes=codes, scales=scales, zeros=zeros, groups=groups
        )

    def _transposed_scales(self) -> Tensor:
        scales = self._map("scales", (self._num_groups, self._outputs), *FLOAT_TYPES)
        return self._finite("scales", scales.T[self._row_slice])

    def _transposed_zeros(self) -> Tensor:
        words = self._map("qzeros", (self._num_groups, self._words(self._outputs)), "I32")
        return self._unpack_rows(words.T)

    def _per_group(self, part: str, *types: str) -> Tensor:
        """[rows, groups], from one value for each group, block, row or the whole tensor."""
        if self._quantization.group_size is None:
            found = self._files.describe(self._name(part)).shape
            if found in ((), (1,), (1, 1), (self._outputs,)):
                column = self._map(part, found, *types).reshape(-1, 1)
                return column.expand(self._outputs, 1)[self._row_slice]
        height = self._quantization.group_rows
        stored = self._map(part, (ceil_div(self._outputs, height), self._num_groups), *types)
        return stored[torch.arange(self._outputs)[self._row_slice] // height]

    def _groups(self, part: str) -> Tensor:
        if not (self._quantization.has_act_order or self._has(part)):
            return self._groups_in_order()
        groups = self._map(part, (self._inputs,), "I32", "I64").long()
        if groups.min() < 0 or groups.max() >= self._num_groups:
            self._refuse(part, f"names a group outside 0 to {self._num_groups - 1}")
        return groups

    def _groups_in_order(self) -> Tensor:
        return torch.arange(self._inputs) // self._group_size

    def _unpack_rows(self, words: Tensor) -> Tensor:
        """The wanted rows, where each word holds one column of several rows."""
        is_awq = self._quantization.layout == "awq"
        shifts = _AWQ_SHIFTS if is_awq else range(0, _WORD_BITS, self._bits)
        first, lead = divmod(self._rows.start, len(shifts))
        words = words[first : self._words(self._rows.stop)].contiguous()
        fields = [(words >> shift).to(torch.uint8) & self._largest_code for shift in shifts]
        return torch.stack(fields, dim=1).flatten(0, 1)[lead : lead + len(self._rows)]

    def _unpack_columns(self, words: Tensor) -> Tensor:
        """The wanted rows, where each word holds several columns of one row."""
        own = words[self._row_slice].clone(memory_format=torch.contiguous_format)
        codes = own.view(torch.uint8)
        if self._bits == 4:
            codes = torch.stack([codes & self._largest_code, codes >> 4], dim=2).flatten(1)
        return codes[:, : self._inputs]

    def _words(self, codes: int) -> int:
        return ceil_div(codes * self._bits, _WORD_BITS)

    def _finite(self, part: str, scales: Tensor) -> Tensor:
        if not scales.isfinite().all():
            self._refuse(part, "has a scale that is not finite")
        return scales.float().contiguous()

    def _name(self, part: str) -> str:
        return f"{self._module}.{part}"

    def _has(self, part: str) -> bool:
        return self._name(part) in self._files.tensors

    def _map(self, part: str, shape: tuple[int, ...], *types: str) -> Tensor:
        return self._files.map(self._name(part), shape, types)

    def _refuse(self, part: str, reason: str) -> NoReturn:
        name = self._name(part)
        raise StartupError(f"{self._files.describe(name).file}: tensor {name} {reason}")
