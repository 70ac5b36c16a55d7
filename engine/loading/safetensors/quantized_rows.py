"""Rows of a quantized safetensors matrix, once they are out of their format's packing."""

from dataclasses import dataclass

import torch
from torch import Tensor

from klpm.kernels.quant.blocks import (
    OWN_BLOCK_LENGTHS,
    Blocks,
    float_8_bit,
    signed_8_bit,
    unsigned_4_bit,
)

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
