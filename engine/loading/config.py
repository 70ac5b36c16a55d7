"""A model's shape, from config.json or GGUF metadata. Refuses what we would compute wrongly.

The files are read directly: transformers' config classes take seconds to import, with torch.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from msgspec import Meta, Struct, ValidationError, convert

from klpm.engine.errors import StartupError, require_supported
from klpm.engine.loading.attention_config import (
    AttentionFields,
    Multiplier,
    read_mixers,
    read_rope,
    recurrent_layers,
    without_nulls,
)
from klpm.engine.loading.gguf import config as gguf_config
from klpm.engine.loading.gguf.header import GgufHeader, read_gguf_header
from klpm.engine.loading.safetensors.quantization_config import read_quantization
from klpm.engine.model.blocks.layer_embedding import LayerEmbedding, LayerInputs
from klpm.engine.model.config import ModelConfig
from klpm.engine.model.families import FAMILIES, MULTIMODAL, Family
from klpm.engine.model.layer import Layer
from klpm.engine.model.rope import Positive
from klpm.engine.model.tensors import Size
from klpm.engine.user_files import read_json_object

_MAX_LAYERS = 4096
_EXPERT_KEYS = ("num_local_experts", "num_experts", "n_routed_experts", "moe_num_experts")
_HYBRID_WORDS = ("mamba", "ssm_", "linear_attention", "conv_", "hybrid_")
"""In the keys or the layer types of a model that has layers other than attention."""


class _Fields(AttentionFields, frozen=True, kw_only=True):
    """What we read of config.json, with transformers' defaults."""

    vocab_size: Size
    rms_norm_eps: Positive = 1e-6
    tie_word_embeddings: bool = False
    dtype: str | None = None
    torch_dtype: str | None = None
    architectures: tuple[str, ...] = ()
    embedding_multiplier: Multiplier = 1.0
    residual_multiplier: Multiplier = 1.0
    logits_scaling: Multiplier = 1.0
    final_logit_softcapping: Multiplier | None = None
    hidden_size_per_layer_input: Annotated[int, Meta(ge=0, lt=2**16)] = 0
    vocab_size_per_layer_input: int = 0


class _Ends(Struct, frozen=True):
    eos_token_id: int | list[int] | None = None


def load_config(path: str | Path, header: GgufHeader | None = None) -> ModelConfig:
    """`path` is a model folder or a GGUF file, whose `header` may have been read already."""
    path = Path(path)
    if not path.is_dir():
        with _blame(path):
            return _from_gguf(header or read_gguf_header(path))
    file = path / "config.json"
    with _blame(file):
        values = _text_model(read_json_object(file))
        config = config_from_values(values)
        ends = _eos_ids(values)
    file = path / "generation_config.json"
    if file.exists():
        with _blame(file):
            ends += _eos_ids(read_json_object(file))
    return _with_eos(config, ends)


@contextmanager
def _blame(file: Path) -> Iterator[None]:
    """Turns a bad value into a `StartupError` that names the file."""
    try:
        yield
    except StartupError:
        raise
    except (ValueError, ValidationError) as error:
        raise StartupError(f"{file}: {error}") from None


def _text_model(values: dict[str, Any]) -> dict[str, Any]:
    """Of a model that also reads images, the config of the part that reads text."""
    whole = MULTIMODAL.get(str(values.get("model_type")))
    if whole is None:
        return values
    for architecture in convert(values.get("architectures") or [], list[str]):
        require_supported("architecture", architecture, whole.architecture)
    shared = ("dtype", "torch_dtype", "eos_token_id", "quantization_config", "tie_word_embeddings")
    outer = without_nulls({key: values.get(key) for key in shared})
    text = convert(values.get("text_config") or {}, dict[str, Any])
    defaults = {"model_type": whole.text_model_type, "tie_word_embeddings": whole.ties_embeddings}
    return defaults | text | outer | {"architectures": []}


def _family_of(values: dict[str, Any]) -> Family:
    model_type = values.get("model_type")
    if isinstance(model_type, str) and model_type in FAMILIES:
        return FAMILIES[model_type]
    if isinstance(values.get("text_config"), dict):
        values = values | values["text_config"]
    kind = ""
    if any(word in f"{list(values)} {values.get('layer_types')}" for word in _HYBRID_WORDS):
        kind = ", a hybrid or state-space model,"
    elif any(values.get(key) for key in _EXPERT_KEYS):
        kind = ", a mixture of experts,"
    listed = ", ".join(map(repr, [*FAMILIES, *MULTIMODAL]))
    raise ValueError(f"model_type {model_type!r}{kind} is not supported, only {listed}")


def _with_defaults(given: dict[str, Any], family: Family) -> dict[str, Any]:
    """Adds the family's defaults, and drops other families' keys, which transformers ignores."""
    foreign = {key for other in FAMILIES.values() for key in other.own_keys} - {*family.own_keys}
    # These are refused instead. Some rope types heed the first, and every model the second.
    foreign -= {"partial_rotary_factor", "per_layer_config", *family.refused_keys}
    values = {key: value for key, value in without_nulls(given).items() if key not in foreign}
    values = {**family.defaults, **values}
    if "sliding_window" in given:  # Here, null is not the default: it means no window.
        has_windows = family.windowed_layers != "none" and values.get("use_sliding_window", True)
        values["sliding_window"] = given["sliding_window"] if has_windows else None
    return values


def _read_fields(values: dict[str, Any], family: Family) -> _Fields:
    """Refuses what we would compute wrongly."""
    for key in ("per_layer_config", *family.refused_keys):
        if values.get(key) and key not in family.own_keys:
            raise ValueError(f"{key} {values[key]!r} is not supported")
    require_supported("is_causal", values.get("is_causal", True), True)
    for key, supported in family.supported_values.items():
        require_supported(key, values.get(key, supported[0]), *supported)
    fields = convert(values, _Fields)
    if fields.num_hidden_layers > _MAX_LAYERS:
        raise ValueError(f"num_hidden_layers must be at most {_MAX_LAYERS}")
    without_head = family.architecture.replace("ForCausalLM", "Model")
    for architecture in fields.architectures:
        name = architecture.replace("LLaMA", "Llama").replace("TextModel", "Model")
        if family is FAMILIES["ministral"]:  # Its first checkpoints name Mistral's class.
            name = name.replace("Mistral", "Ministral")
        require_supported("architecture", name, family.architecture, without_head)
    return fields


def config_from_values(
    given: dict[str, Any], rope_divisors: np.ndarray | None = None
) -> ModelConfig:
    """Reads the values of a text model's config.json. Raises ValueError or ValidationError."""
    family = _family_of(given)
    values = _with_defaults(given, family)
    fields = _read_fields(values, family)
    rope = read_rope(fields, family)
    mixers = read_mixers(fields, family, rope, rope_divisors)
    if family.recurrent:
        for index in recurrent_layers(fields):
            mixers[index] = family.recurrent(values)
    width, inputs = fields.hidden_size_per_layer_input, None
    if width:
        if fields.vocab_size_per_layer_input != fields.vocab_size:
            raise ValueError("a vocab_size_per_layer_input other than vocab_size is not supported")
        inputs = LayerInputs(vocab_size=fields.vocab_size, layers=len(mixers), width=width)
    layers = [
        Layer(
            mixer=mixer,
            feed_forward=family.feed_forward(values, index),
            has_post_norms=family.has_post_norms,
            gguf_second_norm=family.gguf_second_norm,
            embedding=LayerEmbedding(index=index, width=width) if width else None,
            is_scaled=family.scales_layers,
        )
        for index, mixer in enumerate(mixers)
    ]
    original_context = int(rope.original_max_position_embeddings)
    embedding_scale = math.sqrt(fields.hidden_size) if family.scales_embedding else 1.0
    return ModelConfig(
        family=given["model_type"],
        vocab_size=fields.vocab_size,
        hidden_size=fields.hidden_size,
        layers=tuple(layers),
        rms_norm_eps=fields.rms_norm_eps,
        max_position_embeddings=fields.max_position_embeddings,
        tie_word_embeddings=fields.tie_word_embeddings,
        dtype=fields.dtype or fields.torch_dtype,
        long_rope_from=original_context if rope.rope_type == "longrope" else None,
        unscaled_context=original_context if rope.llama_4_scaling_beta else None,
        embedding_scale=embedding_scale * fields.embedding_multiplier,
        residual_scale=fields.residual_multiplier,
        logit_scale=1 / fields.logits_scaling,
        logit_cap=fields.final_logit_softcapping,
        layer_inputs=inputs,
        quantization=read_quantization(without_nulls(given)),
    )


def _from_gguf(header: GgufHeader) -> ModelConfig:
    config = config_from_values(*gguf_config.config_values(header))
    config = replace(config, head_labels=gguf_config.head_labels(header))
    config = gguf_config.with_stored_layout(header, config)
    gguf_config.refuse_unread_tensors(header, config)
    return _with_eos(config, gguf_config.end_token_ids(header, config.traits))


def _eos_ids(values: dict[str, Any]) -> list[int]:
    ids = convert(values, _Ends).eos_token_id
    if isinstance(ids, int):
        return [ids]
    return ids or []


def _with_eos(config: ModelConfig, ids: list[int]) -> ModelConfig:
    """Drops ids that cannot be sampled, such as the -1 that some files use for none."""
    kept = dict.fromkeys(i for i in ids if 0 <= i < config.vocab_size)
    return replace(config, eos_token_ids=tuple(kept))
