"""Merges a peft LoRA adapter into the weights as they are read.

Each key of its config and each of its tensors takes effect, is known to be idle, or is refused.
"""

import math
import re
from pathlib import Path
from typing import Annotated, Literal

import torch
from msgspec import Meta, Struct, ValidationError, convert

from klpm.engine.errors import StartupError
from klpm.engine.loading.checkpoint import ALL, FLOAT_TYPES, Checkpoint, VocabularyNames
from klpm.engine.loading.safetensors.checkpoint import (
    StoredTensor,
    map_tensor,
    read_header,
    text_model_name,
)
from klpm.engine.loading.sources.source import ADAPTER_CONFIG, ADAPTER_WEIGHTS
from klpm.engine.model.config import EMBEDDING, HEAD, ModelConfig
from klpm.engine.user_files import read_json_object

_IDLE_KEYS = re.compile(
    # Where it came from, how it was trained, and what its tensors show anyway.
    r"auto_mapping|base_model_name_or_path|revision|peft_version|task_type|inference_mode"
    r"|lora_dropout|megatron_core|qalora_group_size|eva_config|runtime_config"
    r"|r|rank_pattern|(target|exclude)_modules|layers_(to_transform|pattern)|use_dora|bias"
)
_TENSOR = re.compile(
    r"base_model\.model\.(?P<module>.+?)\."
    r"(?P<part>lora_[AB]\.weight|lora_embedding_[AB]|lora_magnitude_vector|"
    r"(base_layer\.)?(?P<kind>weight|bias))"
)
_IMAGE_MODULES = re.compile(r"(model\.)?(vision_tower|multi_modal_projector)\..+")

_Finite = Annotated[float, Meta(gt=-1e38, lt=1e38)]


class _Settings(Struct, frozen=True):
    peft_type: Literal["LORA"]
    lora_alpha: _Finite = 8
    alpha_pattern: dict[str, _Finite] = {}
    use_rslora: bool = False
    modules_to_save: list[str] = []
    init_lora_weights: bool | Literal["gaussian", "eva", "orthogonal"] = True
    """The other ways to begin also change the base model's weights, which are not saved."""


class _Update(Struct):
    """What the adapter adds to one matrix: scale * B @ A."""

    module: str
    """As the adapter spells it."""
    tensors: dict[str, StoredTensor]
    """By the ends of their names."""


class AdaptedCheckpoint(Checkpoint):
    def __init__(self, base: Checkpoint, folder: Path, config: ModelConfig) -> None:
        self._base, self._file = base, folder / ADAPTER_WEIGHTS
        self._settings = _read_settings(folder / ADAPTER_CONFIG)
        if base.quantized_bits:
            raise StartupError(
                f"{folder / ADAPTER_CONFIG}: an adapter cannot be merged exactly into quantized "
                "weights; use the unquantized model, with --quantization int8 if need be"
            )
        if not self._file.exists():
            raise StartupError(
                f"{self._file} is missing, and pickled weights (.bin) are not read; if the "
                f"adapter is merged already, remove {ADAPTER_CONFIG}"
            )
        self._updates: dict[str, _Update] = {}
        self._replaced: dict[str, StoredTensor] = {}
        self._sort_tensors(config)
        self._base_names = base.vocabulary_names(config.tie_word_embeddings)
        self._is_untied = any(name in self._updates for name in (EMBEDDING, HEAD))
        if self._base_names.embedding == self._base_names.head:
            self._replace_tied_matrices()

    def read(
        self, name: str, shape: tuple[int, ...], rows: slice = ALL, columns: slice = ALL
    ) -> torch.Tensor:
        update = self._updates.get(name)
        if update is None:
            return self._read_unmerged(name, shape, rows, columns)
        # Whole rows, since DoRA needs their lengths.
        weight = self._read_unmerged(name, shape, rows, ALL).float()
        a, b = self._factors(update, shape)
        weight.addmm_(b[rows].float(), a.float(), alpha=self._scale(update, rank=len(a)))
        if "lora_magnitude_vector" in update.tensors:
            magnitudes = self._map(update, "lora_magnitude_vector", shape[:1])[rows]
            weight *= (magnitudes.float() / weight.norm(dim=1))[:, None]
        return weight[:, columns].contiguous()

    def refuse_unread_tensors(self, config: ModelConfig) -> None:
        self._base.refuse_unread_tensors(config)

    def vocabulary_names(self, tied: bool) -> VocabularyNames:
        """As in peft, a change to one of two tied matrices leaves the other as it was."""
        if self._is_untied and (tied or self._base_names.head == HEAD):
            return VocabularyNames(embedding=EMBEDDING, head=HEAD)
        return self._base_names

    def _sort_tensors(self, config: ModelConfig) -> None:
        declared = {tensor.name: tensor for tensor in config.stored_tensors()}
        for stored in read_header(self._file).values():
            match = _TENSOR.fullmatch(stored.name)
            if match and _IMAGE_MODULES.fullmatch(match["module"]):
                continue
            name = ""
            if match:
                name = f"{text_model_name(match['module'])}.{match['kind'] or 'weight'}"
                name = name if name in declared else f"model.{name}"  # A model without a head.
            if not match or name not in declared or not (match["kind"] or declared[name].columns):
                raise StartupError(f"{self._file}: tensor {stored.name} is not supported")
            if match["kind"]:
                self._replaced[name] = stored
            else:
                update = self._updates.setdefault(name, _Update(match["module"], {}))
                update.tensors[match["part"].removesuffix(".weight")] = stored

    def _replace_tied_matrices(self) -> None:
        """A module to save is a copy of its own. Any other replaces the matrix that both share."""
        copies = tuple(f"{module}.weight" for module in self._settings.modules_to_save)
        for name in [name for name in (EMBEDDING, HEAD) if name in self._replaced]:
            if name.endswith(copies):
                self._is_untied = True
            else:
                other = HEAD if name == EMBEDDING else EMBEDDING
                self._replaced.setdefault(other, self._replaced[name])

    def _read_unmerged(
        self, name: str, shape: tuple[int, ...], rows: slice, columns: slice
    ) -> torch.Tensor:
        if stored := self._replaced.get(name):
            whole = map_tensor(stored, stored.name, shape, FLOAT_TYPES)
            part = whole[rows] if len(shape) == 1 else whole[rows, columns]
            return part.clone(memory_format=torch.contiguous_format)
        ends = {EMBEDDING: self._base_names.embedding, HEAD: self._base_names.head}
        return self._base.read(ends.get(name, name), shape, rows, columns)

    def _factors(self, update: _Update, shape: tuple[int, ...]) -> tuple[torch.Tensor, ...]:
        """Returns A and B. An embedding's are stored for its transpose."""
        (outputs, inputs), is_embedding = shape, "lora_embedding_A" in update.tensors
        first = update.tensors.get("lora_embedding_A" if is_embedding else "lora_A")
        rank = max(1, first.shape[0]) if first and first.shape else 1
        if not is_embedding:
            a = self._map(update, "lora_A", (rank, inputs))
            return a, self._map(update, "lora_B", (outputs, rank))
        if "lora_magnitude_vector" in update.tensors:
            raise StartupError(f"{self._file}: use_dora is not supported for {update.module}")
        a = self._map(update, "lora_embedding_B", (inputs, rank))
        return a.T, self._map(update, "lora_embedding_A", (rank, outputs)).T

    def _map(self, update: _Update, part: str, shape: tuple[int, ...]) -> torch.Tensor:
        if part not in update.tensors:
            raise StartupError(f"{self._file}: tensor {update.module}.{part} is missing")
        stored = update.tensors[part]
        return map_tensor(stored, stored.name, shape, FLOAT_TYPES)

    def _scale(self, update: _Update, rank: int) -> float:
        settings = self._settings
        own_alphas = (
            alpha
            for pattern, alpha in settings.alpha_pattern.items()
            if _module_pattern(pattern).fullmatch(update.module)
        )
        alpha = next(own_alphas, settings.lora_alpha)
        return alpha / (math.sqrt(rank) if settings.use_rslora else rank)


def _read_settings(file: Path) -> _Settings:
    values = {key: value for key, value in read_json_object(file).items() if value is not None}
    try:
        settings = convert(values, _Settings)
        for pattern in settings.alpha_pattern:
            _module_pattern(pattern)
    except ValidationError as error:
        raise StartupError(f"{file}: {error}") from None
    except re.error as error:
        raise StartupError(f"{file}: alpha_pattern: {error}") from None
    for key, value in values.items():
        if value and key not in _Settings.__struct_fields__ and not _IDLE_KEYS.fullmatch(key):
            raise StartupError(f"{file}: {key} is not supported")
    return settings


def _module_pattern(pattern: str) -> re.Pattern[str]:
    """A key of `alpha_pattern` stands for the last parts of a module's name."""
    return re.compile(rf"(?:.*\.)?(?:{pattern})")
