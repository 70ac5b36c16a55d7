"""Reads AWQ, GPTQ, compressed-tensors, FP8 and MXFP4 weights from a folder of safetensors files."""

import math

import torch

from klpm.engine.loading.checkpoint import (
    ALL,
    FLOAT_TYPES,
    Checkpoint,
    RoundedCheckpoint,
    VocabularyNames,
    round_rows,
)
from klpm.engine.loading.safetensors.checkpoint import SafetensorsCheckpoint
from klpm.engine.loading.safetensors.quantized_layouts import ModuleReader, QuantizedRows
from klpm.engine.model.config import ModelConfig, Quantization
from klpm.kernels.arithmetic import ceil_div
from klpm.kernels.quant.blocks import GROUP, OWN_BLOCK_LENGTHS, Blocks, float_4_bit

_SCALE_NAMES = ("scales", "weight_scale", "weight_scale_inv")
_SCALE_AND_MINIMUM_BITS = 64


class QuantizedCheckpoint(Checkpoint):
    """Values that no block type can hold are rounded to 8 bits by `read_blocks`, not by `read`."""

    def __init__(self, files: SafetensorsCheckpoint, quantization: Quantization) -> None:
        self._files = files
        self._quantization = quantization
        self.quantized_bits = self._average_bits()

    def read(
        self, name: str, shape: tuple[int, ...], rows: slice = ALL, columns: slice = ALL
    ) -> torch.Tensor:
        if len(shape) == 1 or self._is_float(name):
            return self._files.read(name, shape, rows, columns)
        if self._quantization.layout == "mxfp4":
            blocks = self._float4(name, shape, rows).select(ALL, columns)
            return torch.from_numpy(blocks.expand()).contiguous()
        return self._unpack(name, shape, rows).expand(columns)

    def read_blocks(self, name: str, shape: tuple[int, ...]) -> Blocks | None:
        if self._is_float(name):
            return None
        if self._quantization.layout == "mxfp4":
            return self._float4(name, shape, ALL)
        return self._unpack(name, shape, ALL).exact_blocks(name) or round_rows(self, name, shape)

    def refuse_unread_tensors(self, config: ModelConfig) -> None:
        self._files.refuse_unread_tensors(config)

    def vocabulary_names(self, tied: bool) -> VocabularyNames:
        return self._files.vocabulary_names(tied)

    def _unpack(self, name: str, shape: tuple[int, ...], rows: slice) -> QuantizedRows:
        module = name.removesuffix(".weight")
        return ModuleReader(self._files, self._quantization, module, shape, rows).read()

    def _float4(self, name: str, shape: tuple[int, ...], rows: slice) -> Blocks:
        groups = shape[0], ceil_div(shape[1], GROUP)
        pairs = self._files.map(f"{name}_blocks", (*groups, GROUP // 2), ["U8"])[rows]
        exponents = self._files.map(f"{name}_scales", groups, ["U8"])[rows]
        return float_4_bit(name, pairs.numpy(), exponents.numpy()).select(ALL, slice(shape[1]))

    def _is_float(self, name: str) -> bool:
        """Floats with a scale beside them are not the weights, so they do not count."""
        tensors, module = self._files.tensors, name.removesuffix(".weight")
        has_scale = any(f"{module}.{scale}" in tensors for scale in _SCALE_NAMES)
        return name in tensors and tensors[name].type in FLOAT_TYPES and not has_scale

    def _average_bits(self) -> float | None:
        """Over all matrices. The embedding and the head are usually floats, and are large."""
        floats = quantized = 0
        for name, tensor in self._files.tensors.items():
            size = math.prod(tensor.shape)
            if name.endswith((".qweight", ".weight_packed")):
                quantized += size * 32 // self._quantization.bits
            elif name.endswith(".weight_blocks"):
                quantized += 2 * size
            elif name.endswith(".weight") and self._is_float(name):
                floats += size
            elif name.endswith(".weight"):
                quantized += size
        if not quantized:
            return None
        return (16 * floats + self._bits_of_quantized() * quantized) / (floats + quantized)

    def _bits_of_quantized(self) -> float:
        quantization, longest = self._quantization, max(OWN_BLOCK_LENGTHS)
        length = math.gcd(quantization.group_size or longest, longest)
        is_exact = length in OWN_BLOCK_LENGTHS and not quantization.has_act_order
        if quantization.layout == "mxfp4":
            return 4 + 8 / GROUP
        if quantization.bits == 4 and is_exact:
            return 4 + _SCALE_AND_MINIMUM_BITS / length
        return RoundedCheckpoint.quantized_bits
