"""Reads weights from a folder of safetensors files."""

from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open

from klpm.engine.errors import StartupError, require_shape
from klpm.engine.loading.checkpoint import ALL, FLOAT_TYPES, Checkpoint
from klpm.engine.loading.source import INDEX_FILE, SINGLE_FILE, read_shard_index


class SafetensorsCheckpoint(Checkpoint):
    def __init__(self, folder: Path) -> None:
        index = read_shard_index(folder)
        self._listing = folder / (INDEX_FILE if index else SINGLE_FILE)
        if not self._listing.exists():
            raise StartupError(f"{self._listing} is missing; pickled weights (.bin) are not read")
        index = index or dict.fromkeys(self._names(self._listing), SINGLE_FILE)
        self._files = {name: folder / file for name, file in index.items()}
        held = {file: self._names(file) for file in sorted(set(self._files.values()))}
        for name, file in self._files.items():
            if name not in held[file]:
                raise StartupError(f"{file}: tensor {name} is missing")

    def read(
        self, name: str, shape: tuple[int, ...], rows: slice = ALL, columns: slice = ALL
    ) -> torch.Tensor:
        file = self._files.get(name)
        if file is None:
            raise StartupError(f"{self._listing}: tensor {name} is missing")
        # Mapped anew and copied out: pages of a lasting map would count as our memory.
        with self._open(file) as tensors:
            tensor = tensors.get_slice(name)
            kind = tensor.get_dtype()
            if kind not in FLOAT_TYPES:
                raise StartupError(f"{file}: tensor {name} has the unsupported type {kind}")
            require_shape(file, name, tuple(tensor.get_shape()), shape)
            whole = tensor[:]  # A view, as is the part, so no page is touched yet.
            part = whole[rows] if len(shape) == 1 else whole[rows, columns]
            return part.clone(memory_format=torch.contiguous_format)

    def _names(self, file: Path) -> set[str]:
        with self._open(file) as tensors:
            return set(tensors.keys())

    @staticmethod
    def _open(file: Path) -> Any:
        try:
            return safe_open(file, framework="pt")
        except OSError:
            raise StartupError(f"{file} is missing or cannot be read") from None
        except SafetensorError as error:
            raise StartupError(f"{file}: truncated or not a safetensors file ({error})") from None
