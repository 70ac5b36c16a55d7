"""Reads weights from a folder of safetensors files."""

import math
import re
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from safetensors import SafetensorError, safe_open

from klpm.engine.errors import StartupError, require_shape
from klpm.engine.loading.checkpoint import (
    ALL,
    FLOAT_TYPES,
    Checkpoint,
    VocabularyNames,
)
from klpm.engine.loading.sources.source import (
    INDEX_FILE,
    SINGLE_FILE,
    read_shard_index,
    weight_files,
)
from klpm.engine.model.config import EMBEDDING, HEAD, ModelConfig
from klpm.engine.model.tensors import Holder, Stored

_COMPARED_ROWS = 1024
_IN_LAYER = re.compile(r"model\.layers\.(\d{1,9})\..+")
_END_BIASES = ("model.embed_tokens.bias", "model.norm.bias", "lm_head.bias")
_HARMLESS = re.compile(r".*\.(rotary_emb\..+|(q|k|v|kv|prob)_(scale|zero_point)|_extra_state)")
"""Rotary tables, which follow from the config, and the scales for another engine's KV cache."""
_QUANTIZED_PARTS = re.compile(r"qweight|qzeros|scales|g_idx|(weight|input|output|activation)_\w+")
"""What a quantized module has in place of its weight, or beside it. Its layout reads them."""
_HOLDER_SUFFIXES = ("_scale", "_scale_inv", "_blocks", "_scales")
"""A stack of 8-bit experts has a stack of scales beside it. In MXFP4, two take its place."""


class StoredTensor(NamedTuple):
    file: Path
    name: str
    """As the file spells it."""
    type: str
    """As safetensors names it, such as "BF16"."""
    shape: tuple[int, ...]
    place: Holder | None = None
    """Where it lies, if it is only a part of the file's tensor."""


class SafetensorsCheckpoint(Checkpoint):
    def __init__(self, folder: Path, declared: Collection[Stored] = ()) -> None:
        """Those of the `declared` tensors that lie in a holder get their own names."""
        index = read_shard_index(folder)
        self._listing = folder / (INDEX_FILE if index else SINGLE_FILE)
        if not self._listing.exists():
            raise StartupError(f"{self._listing} is missing; pickled weights (.bin) are not read")
        files = weight_files(index)
        held = {file: read_header(folder / file) for file in files}
        self.tensors: dict[str, StoredTensor] = {}
        for name, file in (index or dict.fromkeys(held[SINGLE_FILE], SINGLE_FILE)).items():
            if name not in held[file]:
                raise StartupError(f"{folder / file}: tensor {name} is missing")
            self.tensors[text_model_name(name)] = held[file][name]
        # Embedding models are saved from the class that has no head, and so without its prefix.
        self._is_base_model = "norm.weight" in self.tensors
        if self._is_base_model:
            self.tensors = {_with_prefix(name): stored for name, stored in self.tensors.items()}
        self._holders = {tensor.name: tensor.holders for tensor in declared if tensor.holders}
        self._take_holders_apart(declared)

    def read(
        self, name: str, shape: tuple[int, ...], rows: slice = ALL, columns: slice = ALL
    ) -> torch.Tensor:
        whole = self.map(name, shape, FLOAT_TYPES)
        part = whole[rows] if len(shape) == 1 else whole[rows, columns]
        return part.clone(memory_format=torch.contiguous_format)

    def vocabulary_names(self, tied: bool) -> VocabularyNames:
        """As in transformers, a tie holds unless both matrices are stored and they differ."""
        if self._is_base_model and not any(map(_is_of_head, self.tensors)):
            # The embedding stands in. Unless it is tied, the engine gives out none of its logits.
            return VocabularyNames(embedding=EMBEDDING, head=EMBEDDING)
        if tied and HEAD in self.tensors:
            if not any(name.startswith("model.embed_tokens.") for name in self.tensors):
                return VocabularyNames(embedding=HEAD, head=HEAD)
            tied = EMBEDDING in self.tensors and self._are_equal(EMBEDDING, HEAD)
        return super().vocabulary_names(tied)

    def refuse_unread_tensors(self, config: ModelConfig) -> None:
        for name in _unread_tensors(self.tensors, config):
            stored = self.tensors[name]
            # GPTQ's tools write a bias of zeros for each matrix that has none.
            if name.endswith(".bias") and not self.map(name, stored.shape, FLOAT_TYPES).any():
                continue
            raise StartupError(
                f"{stored.file}: tensor {stored.name} is not supported: a {config.family} model "
                "has none, and leaving it out could change the result"
            )

    def describe(self, name: str) -> StoredTensor:
        if name not in self.tensors:
            others = "".join(f", and so is {holder.name}" for holder in self._holders.get(name, ()))
            raise StartupError(f"{self._listing}: tensor {name} is missing{others}")
        return self.tensors[name]

    def map(self, name: str, shape: tuple[int, ...], types: Collection[str]) -> torch.Tensor:
        return map_tensor(self.describe(name), name, shape, types)

    def _take_holders_apart(self, declared: Iterable[Stored]) -> None:
        used = set()
        for tensor in declared:
            if tensor.name in self.tensors:
                continue
            for holder in tensor.holders:
                if whole := self.tensors.get(holder.name):
                    *stack, rows, columns = holder.shape
                    shape = (*stack, columns, rows) if holder.is_transposed else holder.shape
                    require_shape(whole.file, whole.name, whole.shape, shape)
                    self.tensors[tensor.name] = whole._replace(shape=tensor.shape, place=holder)
                    used.add(holder.name)
                for suffix in _HOLDER_SUFFIXES:
                    if stored := self.tensors.get(holder.name + suffix):
                        part = _part_of(stored, holder, tensor.shape[0])
                        self.tensors[tensor.name + suffix] = part
                        used.add(holder.name + suffix)
                if whole:
                    break
        for name in used:
            del self.tensors[name]

    def _are_equal(self, first: str, second: str) -> bool:
        """Compares two matrices a few rows at a time."""
        shape = self.tensors[first].shape
        if len(shape) != 2 or shape != self.tensors[second].shape:
            return False
        if any(self.tensors[name].type not in FLOAT_TYPES for name in (first, second)):
            return False
        for start in range(0, shape[0], _COMPARED_ROWS):
            rows = slice(start, start + _COMPARED_ROWS)
            if not torch.equal(self.read(first, shape, rows), self.read(second, shape, rows)):
                return False
        return True


def _part_of(stored: StoredTensor, holder: Holder, rows: int) -> StoredTensor:
    """The rows of a holder's scales or codes that belong to one matrix. They are not transposed."""
    axes = len(holder.shape) - 1
    own_rows, rest = divmod(rows * math.prod(stored.shape[:axes]), math.prod(holder.shape[:axes]))
    if rest or len(stored.shape) <= axes or (holder.row_step > 1 and own_rows != rows):
        raise StartupError(
            f"{stored.file}: tensor {stored.name} has shape {stored.shape}, which does not divide "
            "among the experts' matrices"
        )
    place = holder._replace(first_row=holder.first_row * own_rows // rows, is_transposed=False)
    return stored._replace(shape=(own_rows, *stored.shape[axes:]), place=place)


def read_header(file: Path) -> dict[str, StoredTensor]:
    header = {}
    with _open(file) as tensors:
        for name in sorted(tensors.keys()):
            tensor = tensors.get_slice(name)
            header[name] = StoredTensor(
                file=file, name=name, type=tensor.get_dtype(), shape=tuple(tensor.get_shape())
            )
    return header


def map_tensor(
    stored: StoredTensor, name: str, shape: tuple[int, ...], types: Collection[str]
) -> torch.Tensor:
    """A view of the file. Do not keep it: pages of a lasting map would count as our memory."""
    if stored.type not in types:
        raise StartupError(
            f"{stored.file}: tensor {name} has the unsupported type {stored.type}; "
            f"the config calls for {' or '.join(types)}"
        )
    require_shape(stored.file, name, stored.shape, shape)
    with _open(stored.file) as tensors:
        whole = tensors.get_slice(stored.name)[...]
    if stored.place is None:
        return whole.view(shape)
    stack = whole.view(-1, *whole.shape[-len(shape) :])
    stack = stack.mT if stored.place.is_transposed else stack
    index, first = divmod(stored.place.first_row, stack.shape[1])
    return stack[index, first :: stored.place.row_step][: shape[0]]


def _open(file: Path) -> Any:
    try:
        return safe_open(file, framework="pt")
    except OSError:
        raise StartupError(f"{file} is missing or cannot be read") from None
    except SafetensorError as error:
        raise StartupError(f"{file}: truncated or not a safetensors file ({error})") from None


def _unread_tensors(names: Iterable[str], config: ModelConfig) -> list[str]:
    """Finds the tensors that belong to the forward pass, but that no block declares.

    Tensors outside it are harmless, and transformers skips them too: an image encoder, a value head
    from training, a head that predicts several tokens (`mtp`), or layers past `num_hidden_layers`.
    """
    declared = {tensor.name for tensor in (*config.layer_tensors, *config.idle_tensors())}

    def is_unread(name: str) -> bool:
        match = _IN_LAYER.fullmatch(name)
        if not match:
            return name in _END_BIASES
        if name in declared or int(match[1]) >= config.num_layers or _HARMLESS.fullmatch(name):
            return False
        module, _, part = name.rpartition(".")
        return not (f"{module}.weight" in declared and _QUANTIZED_PARTS.fullmatch(part))

    return sorted(filter(is_unread, names))


def text_model_name(name: str) -> str:
    """Multimodal checkpoints keep the text model under one of two prefixes."""
    if name.startswith("model.language_model."):
        return name.replace("language_model.", "", 1)
    return name.removeprefix("language_model.")


def _is_of_head(name: str) -> bool:
    return name.startswith("lm_head.")


def _with_prefix(name: str) -> str:
    return name if _is_of_head(name) else f"model.{name}"
