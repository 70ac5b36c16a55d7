"""Reads slices of weights by their Hugging Face names, from safetensors, GGUF or thin air.

No file stays mapped between reads, so loading needs memory for the weights only once.
"""

import re
import zlib
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import gguf
import numpy as np
import torch
from safetensors import SafetensorError, safe_open

from klpm.engine.errors import StartupError
from klpm.engine.loading.gguf_file import GgufTensor, read_gguf_header
from klpm.engine.loading.safetensors_index import INDEX_FILE, SINGLE_FILE, read_shard_index
from klpm.engine.model.config import ModelConfig

_ALL = slice(None)
_FLOAT_TYPES = {"F32": torch.float32, "F16": torch.float16, "BF16": torch.bfloat16}
_GGUF_NAMES = {
    "model.embed_tokens": "token_embd",
    "model.norm": "output_norm",
    "lm_head": "output",
    "input_layernorm": "attn_norm",
    "self_attn.q_proj": "attn_q",
    "self_attn.k_proj": "attn_k",
    "self_attn.v_proj": "attn_v",
    "self_attn.q_norm": "attn_q_norm",
    "self_attn.k_norm": "attn_k_norm",
    "self_attn.o_proj": "attn_output",
    "post_attention_layernorm": "ffn_norm",
    "mlp.gate_proj": "ffn_gate",
    "mlp.up_proj": "ffn_up",
    "mlp.down_proj": "ffn_down",
}


class Checkpoint(ABC):
    @abstractmethod
    def read(
        self, name: str, shape: tuple[int, ...], rows: slice = _ALL, columns: slice = _ALL
    ) -> torch.Tensor:
        """A slice of the tensor whose full shape must be `shape`. A vector has only rows.

        The result is contiguous and the caller's own. It has the stored dtype, or float32 if that
        is quantized.
        """


def open_checkpoint(
    path: str | Path, config: ModelConfig, *, dummy: bool = False, seed: int = 0
) -> Checkpoint:
    if dummy:
        return _Dummy(seed)
    path = Path(path)
    return _Safetensors(path) if path.is_dir() else _Gguf(path, config)


class _Safetensors(Checkpoint):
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
        self, name: str, shape: tuple[int, ...], rows: slice = _ALL, columns: slice = _ALL
    ) -> torch.Tensor:
        if (file := self._files.get(name)) is None:
            raise StartupError(f"{self._listing}: tensor {name} is missing")
        # Mapped anew and copied out: pages of a lasting map would count as our memory.
        with self._open(file) as tensors:
            tensor = tensors.get_slice(name)
            if (kind := tensor.get_dtype()) not in _FLOAT_TYPES:
                raise StartupError(f"{file}: tensor {name} has the unsupported type {kind}")
            _check_shape(file, name, tuple(tensor.get_shape()), shape)
            part = tensor[:][(rows, columns)[: len(shape)]]  # Views: no page is touched yet.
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


class _Gguf(Checkpoint):
    def __init__(self, path: Path, config: ModelConfig) -> None:
        self._path = path
        self._tensors = read_gguf_header(path).tensors
        self._head_dim, self._is_interleaved = config.head_dim, config.family == "llama"

    def read(
        self, name: str, shape: tuple[int, ...], rows: slice = _ALL, columns: slice = _ALL
    ) -> torch.Tensor:
        stored_name = _gguf_name(name)
        label = f"{stored_name} ({name})"
        if (tensor := self._tensors.get(stored_name)) is None:
            raise StartupError(f"{self._path}: tensor {label} is missing")
        _check_shape(self._path, label, tensor.shape, shape)
        if len(shape) == 1:
            return self._read_rows(label, tensor, np.arange(1))[0, rows].contiguous()
        order = np.arange(shape[0])
        if self._is_interleaved and name.endswith(("q_proj.weight", "k_proj.weight")):
            # For Llama, GGUF interleaves the two rotary halves of each head.
            order = order.reshape(-1, self._head_dim // 2, 2).swapaxes(1, 2).ravel()
        return self._read_rows(label, tensor, order[rows])[:, columns].contiguous()

    def _read_rows(self, label: str, tensor: GgufTensor, rows: np.ndarray) -> torch.Tensor:
        dtype = _FLOAT_TYPES.get(tensor.type.name)
        if not len(rows):
            return torch.empty(0, tensor.shape[-1], dtype=dtype or torch.float32)
        size = (tensor.num_bytes // tensor.row_bytes, tensor.row_bytes)
        stored = np.asarray(np.memmap(self._path, np.uint8, "r", tensor.offset, size))[rows]
        if dtype is not None:
            return torch.from_numpy(stored).view(dtype)
        try:
            return torch.from_numpy(_dequantize(stored, tensor))
        except NotImplementedError:
            raise StartupError(
                f"{self._path}: tensor {label} has the unsupported type {tensor.type.name}"
            ) from None


class _Dummy(Checkpoint):
    """Each row is a window on one pool of noise: as fast as a copy, and the same in any slice."""

    _WINDOWS = 1_048_573  # A prime, so that no two rows of a tensor are equal.

    def __init__(self, seed: int) -> None:
        generator = torch.Generator().manual_seed(seed % 2**64)
        noise = torch.randn(self._WINDOWS, generator=generator, device="cpu", dtype=torch.float32)
        self._noise = (0.02 * noise).bfloat16().repeat(2)

    def read(
        self, name: str, shape: tuple[int, ...], rows: slice = _ALL, columns: slice = _ALL
    ) -> torch.Tensor:
        first, step = divmod(zlib.crc32(name.encode()), self._WINDOWS - 1)
        windows = self._noise.unfold(0, shape[-1], 1)
        if len(shape) == 1:
            return 1 + windows[step, rows]
        starts = (first + (step + 1) * torch.arange(shape[0], device="cpu")[rows]) % self._WINDOWS
        return windows[:, columns].index_select(0, starts)


def _dequantize(stored: np.ndarray, tensor: GgufTensor) -> np.ndarray:
    """In runs that fit the cache. gguf's own runs of 16 rows take 1.7 times as long."""
    width = tensor.shape[-1]
    values, step = np.empty((len(stored), width), np.float32), max(1, 2**18 // width)
    for start in range(0, len(stored), step):
        run = stored[start : start + step].reshape(1, -1)
        values[start : start + step] = gguf.dequantize(run, tensor.type).reshape(-1, width)
    return values


def _gguf_name(name: str) -> str:
    if not (match := re.fullmatch(r"(?:model\.layers\.(\d+)\.)?(.+)\.(weight|bias)", name)):
        return name
    layer, module, suffix = match.groups()
    return f"{f'blk.{layer}.' if layer else ''}{_GGUF_NAMES.get(module, module)}.{suffix}"


def _check_shape(file: Path, name: str, found: tuple[int, ...], wanted: tuple[int, ...]) -> None:
    if found != tuple(wanted):
        raise StartupError(f"{file}: tensor {name} has shape {found}, but the config says {wanted}")
