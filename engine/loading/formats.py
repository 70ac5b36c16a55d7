"""Opens a model's weights, whatever their format."""

from pathlib import Path

import torch

from klpm.engine.errors import StartupError
from klpm.engine.loading.checkpoint import ALL, FLOAT_TYPES, Checkpoint, DummyCheckpoint
from klpm.engine.loading.gguf.tensors import GgufTensors
from klpm.engine.loading.safetensors.adapter import AdaptedCheckpoint
from klpm.engine.loading.safetensors.checkpoint import SafetensorsCheckpoint
from klpm.engine.loading.safetensors.quantized_checkpoint import QuantizedCheckpoint
from klpm.engine.loading.sources.source import ADAPTER_CONFIG
from klpm.engine.model.config import ModelConfig
from klpm.kernels.quant.blocks import Blocks


def open_checkpoint(
    path: str | Path, config: ModelConfig, *, dummy: bool = False, seed: int = 0
) -> Checkpoint:
    if dummy:
        return DummyCheckpoint(seed)
    path = Path(path)
    if not path.is_dir():
        return _GgufCheckpoint(path, config)
    files = SafetensorsCheckpoint(path, config.layer_tensors)
    base = QuantizedCheckpoint(files, config.quantization) if config.quantization else files
    return AdaptedCheckpoint(base, path, config) if (path / ADAPTER_CONFIG).exists() else base


class _GgufCheckpoint(Checkpoint):
    norms_include_one = True

    def __init__(self, path: Path, config: ModelConfig) -> None:
        self._path = path
        self._tensors = GgufTensors(path, config)
        self.quantized_bits = self._tensors.quantized_bits

    def read(
        self, name: str, shape: tuple[int, ...], rows: slice = ALL, columns: slice = ALL
    ) -> torch.Tensor:
        blocks = self._tensors.map(name, shape)
        if len(shape) > 1:
            return self._values(blocks.select(rows, columns))
        vector = self._values(blocks.select(ALL, columns=rows))[0]
        if self._tensors.declared[name].is_negated_exp_in_gguf:
            return vector.float().abs().log()
        return vector

    def read_blocks(self, name: str, shape: tuple[int, ...]) -> Blocks | None:
        blocks = self._tensors.map(name, shape)
        return None if blocks.type.name in FLOAT_TYPES else blocks

    def _values(self, blocks: Blocks) -> torch.Tensor:
        dtype = FLOAT_TYPES.get(blocks.type.name)
        if not len(blocks.rows):
            return torch.empty(0, len(blocks.columns), dtype=dtype or torch.float32)
        if dtype is not None:
            rows = torch.from_numpy(blocks.data[blocks.rows]).view(dtype)
            return rows[:, blocks.columns.start : blocks.columns.stop].contiguous()
        try:
            return torch.from_numpy(blocks.expand()).contiguous()
        except NotImplementedError:
            raise StartupError(
                f"{self._path}: tensor {blocks.name} has the unsupported type {blocks.type.name}"
            ) from None
