"""Quantized matrices for the kernels' tests, each with its values read by other code than ours."""

from typing import NamedTuple

import gguf
import numpy as np
import torch

from klpm.kernels.quant.blocks import Blocks, BlockType, signed_8_bit, unsigned_4_bit
from klpm.kernels.seeded_inputs import random_blocks


class Fields(NamedTuple):
    """Where the parts of a GGUF block lie, in bytes."""

    floats: tuple[int, ...]
    codes: slice


FIELDS = {
    "Q4_0": Fields((0,), slice(2, None)),
    "Q4_1": Fields((0, 2), slice(4, None)),
    "Q5_0": Fields((0,), slice(2, None)),
    "Q5_1": Fields((0, 2), slice(4, None)),
    "Q8_0": Fields((0,), slice(2, None)),
    "Q3_K": Fields((108,), slice(96)),
    "Q4_K": Fields((0, 2), slice(16, None)),
    "Q5_K": Fields((0, 2), slice(16, None)),
    "Q6_K": Fields((208,), slice(192)),
    "IQ4_NL": Fields((0,), slice(2, None)),
    "IQ4_XS": Fields((0,), slice(8, None)),
    "MXFP4": Fields((), slice(1, None)),
}
OWN_TYPES = [f"{name}/{length}" for name in ("U4", "I8") for length in (32, 64, 128, 256)]
TYPES = [*FIELDS, "U4/32", "U4/128", "I8/64", "I8/256"]
"""Every layout. Ours are named with their block length."""


class Quantized(NamedTuple):
    blocks: Blocks
    values: torch.Tensor

    def select(self, rows=slice(None), columns=slice(None)):
        return Quantized(self.blocks.select(rows, columns), self.values[rows, columns])


def from_bytes(type_name, data):
    data = data.reshape(len(data), -1)
    values = gguf.dequantize(data, gguf.GGMLQuantizationType[type_name])
    blocks = Blocks.whole("some.weight", BlockType.of_gguf(type_name), data)
    return Quantized(blocks, torch.from_numpy(values).double())


def random_matrix(type_name, outputs, inputs, seed=0, code_bytes=None):
    """Weights of about `inputs**-0.5`. `code_bytes(shape)` may choose the bytes of the codes."""
    if type_name in OWN_TYPES:
        return _own_matrix(type_name, outputs, inputs, seed, code_bytes)
    blocks = random_blocks(type_name, outputs, inputs, seed)
    data = blocks.data.reshape(outputs, -1, blocks.type.size)
    if code_bytes:
        codes = data[..., FIELDS[type_name].codes]
        codes[:] = code_bytes(codes.shape)
    return from_bytes(type_name, data)


def _own_matrix(type_name, outputs, inputs, seed, code_bytes):
    name, length = type_name[:2], int(type_name[3:])
    rng, shape = np.random.default_rng(seed), (outputs, inputs // length, length)
    codes = code_bytes(shape) if code_bytes else rng.integers(0, 256, shape, np.uint8)
    codes = codes & 15 if name == "U4" else codes.view(np.int8)
    # Scales of 16 bits, as checkpoints have them. Their products with codes are exact.
    largest = inputs**-0.5 / (4 if name == "U4" else 64)
    scales = rng.uniform(-largest, largest, shape[:2]).astype(np.float16).astype(np.float32)
    values = scales[..., None] * codes
    if name == "U4":
        minimums = -scales * rng.integers(0, 16, scales.shape, np.uint8)
        values += minimums[..., None]
        blocks = unsigned_4_bit("some.weight", codes.reshape(outputs, -1), scales, minimums)
    else:
        blocks = signed_8_bit("some.weight", codes.reshape(outputs, -1), scales)
    return Quantized(blocks, torch.from_numpy(values).double().flatten(1))
