"""Reads slices of weights by their Hugging Face names, from safetensors, GGUF or random noise.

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
from klpm.engine.loading.source import INDEX_FILE, SINGLE_FILE, read_shard_index
from klpm.engine.model.config import ModelConfig

_ALL = slice(None)
_DEQUANTIZE_VALUES = 2**18
"""How many values are dequantized at once: few enough to stay in the processor's cache."""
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
        file = self._files.get(name)
        if file is None:
            raise StartupError(f"{self._listing}: tensor {name} is missing")
        # Mapped anew and copied out: pages of a lasting map would count as our memory.
        with self._open(file) as tensors:
            tensor = tensors.get_slice(name)
            kind = tensor.get_dtype()
            if kind not in _FLOAT_TYPES:
                raise StartupError(f"{file}: tensor {name} has the unsupported type {kind}")
            _check_shape(file, name, tuple(tensor.get_shape()), shape)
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


class _Gguf(Checkpoint):
    def __init__(self, path: Path, config: ModelConfig) -> None:
        self._path = path
        self._tensors = read_gguf_header(path).tensors
        self._head_dim = config.head_dim
        self._is_interleaved = config.family == "llama"

    def read(
        self, name: str, shape: tuple[int, ...], rows: slice = _ALL, columns: slice = _ALL
    ) -> torch.Tensor:
        stored_name = _gguf_name(name)
        label = f"{stored_name} ({name})"
        tensor = self._tensors.get(stored_name)
        if tensor is None:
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
        shape = (tensor.num_bytes // tensor.row_bytes, tensor.row_bytes)
        mapped = np.memmap(self._path, np.uint8, mode="r", offset=tensor.offset, shape=shape)
        stored = np.asarray(mapped)[rows]
        if dtype is not None:
            return torch.from_numpy(stored).view(dtype)
        try:
            return torch.from_numpy(_dequantize(stored, tensor))
        except NotImplementedError:
            raise StartupError(
                f"{self._path}: tensor {label} has the unsupported type {tensor.type.name}"
            ) from None


class _Dummy(Checkpoint):
    """Random weights. Each row is a window on one pool of noise.

    So reading is as fast as a copy, and a value does not depend on the slice that is read.
    """

    _WINDOWS = 1_048_573  # A prime, so that no two rows of a tensor are equal.
    _DEVIATION = 0.02

    def __init__(self, seed: int) -> None:
        generator = torch.Generator().manual_seed(seed % 2**64)
        noise = torch.randn(self._WINDOWS, generator=generator, device="cpu", dtype=torch.float32)
        self._noise = (self._DEVIATION * noise).bfloat16().repeat(2)  # Windows can wrap around.

    def read(
        self, name: str, shape: tuple[int, ...], rows: slice = _ALL, columns: slice = _ALL
    ) -> torch.Tensor:
        # The name decides the first row's window, and the distance from one row's to the next.
        first, step = divmod(zlib.crc32(name.encode()), self._WINDOWS - 1)
        windows = self._noise.unfold(0, shape[-1], 1)
        if len(shape) == 1:
            return 1 + windows[step, rows]
        starts = (first + (step + 1) * torch.arange(shape[0], device="cpu")[rows]) % self._WINDOWS
        return windows[:, columns].index_select(0, starts)


def _dequantize(stored: np.ndarray, tensor: GgufTensor) -> np.ndarray:
    """Passes many rows to gguf as one. Left to itself it takes 16 at a time, which is slower."""
    width = tensor.shape[-1]
    values = np.empty((len(stored), width), np.float32)
    step = max(1, _DEQUANTIZE_VALUES // width)
    for start in range(0, len(stored), step):
        run = stored[start : start + step].reshape(1, -1)
        values[start : start + step] = gguf.dequantize(run, tensor.type).reshape(-1, width)
    return values


def _gguf_name(name: str) -> str:
    match = re.fullmatch(r"(?:model\.layers\.(\d+)\.)?(.+)\.(weight|bias)", name)
    if not match:
        return name
    layer, module, suffix = match.groups()
    prefix = f"blk.{layer}." if layer else ""
    return f"{prefix}{_GGUF_NAMES.get(module, module)}.{suffix}"


def _check_shape(file: Path, name: str, found: tuple[int, ...], wanted: tuple[int, ...]) -> None:
    if found != tuple(wanted):
        raise StartupError(f"{file}: tensor {name} has shape {found}, but the config says {wanted}")
