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
    Size,
    layers_without_rope,
    read_local_rope,
    read_rope,
    windowed_layers,
    without_nulls,
)
from klpm.engine.loading.gguf import config as gguf_config
from klpm.engine.loading.gguf.header import GgufHeader, read_gguf_header
from klpm.engine.loading.safetensors.quantization_config import read_quantization
from klpm.engine.model.config import LongRope, ModelConfig
from klpm.engine.model.families import FAMILIES, MULTIMODAL, Family
from klpm.engine.model.rope import Positive, Rope
from klpm.engine.user_files import read_json_object

_Multiplier = Annotated[float, Meta(ge=1e-6, le=1e6)]

_MAX_HEAD_DIM = 1024
_MAX_LAYERS = 4096
_REFUSED_KEYS = ("attention_bias", "mlp_bias", "per_layer_config")
_EXPERT_KEYS = ("num_local_experts", "num_experts", "n_routed_experts", "moe_num_experts")
_HYBRID_WORDS = ("mamba", "ssm_", "linear_attention", "conv_", "hybrid_")
"""In the keys or the layer types of a model that has layers other than attention."""


class _Fields(AttentionFields, frozen=True, kw_only=True):
    """What we read of config.json, with transformers' defaults."""

    vocab_size: Size
    hidden_size: Size
    intermediate_size: Size
    num_attention_heads: Size
    num_key_value_heads: Size | None = None
    head_dim: Size | None = None
    rms_norm_eps: Positive = 1e-6
    tie_word_embeddings: bool = False
    dtype: str | None = None
    torch_dtype: str | None = None
    architectures: tuple[str, ...] = ()
    query_pre_attn_scalar: _Multiplier | None = None
    attention_multiplier: _Multiplier | None = None
    embedding_multiplier: _Multiplier = 1.0
    residual_multiplier: _Multiplier = 1.0
    logits_scaling: _Multiplier = 1.0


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
        config = _from_json(values)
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
    defaults = {"model_type": whole.text_model_type, "tie_word_embeddings": True}
    return defaults | text | outer | {"architectures": []}


def _family_of(values: dict[str, Any]) -> Family:
    model_type = values.get("model_type")
    if isinstance(model_type, str) and model_type in FAMILIES:
        return FAMILIES[model_type]
    if isinstance(values.get("text_config"), dict):
        values = values | values["text_config"]
    kind = ""
    if any(values.get(key) for key in _EXPERT_KEYS):
        kind = ", a mixture of experts,"
    elif any(word in f"{list(values)} {values.get('layer_types')}" for word in _HYBRID_WORDS):
        kind = ", a hybrid or state-space model,"
    listed = ", ".join(map(repr, [*FAMILIES, *MULTIMODAL]))
    raise ValueError(f"model_type {model_type!r}{kind} is not supported, only {listed}")


def _read_fields(given: dict[str, Any], family: Family) -> _Fields:
    """Refuses what we would compute wrongly. As in transformers, other families' keys are idle."""
    foreign = {key for other in FAMILIES.values() for key in other.own_keys} - {*family.own_keys}
    foreign.discard("partial_rotary_factor")  # It is refused instead: some rope types heed it.
    values = {key: value for key, value in without_nulls(given).items() if key not in foreign}
    values = {**family.defaults, **values}
    if "sliding_window" in given:  # Here, null is not the default: it means no window.
        has_windows = family.windowed_layers != "none" and values.get("use_sliding_window", True)
        values["sliding_window"] = given["sliding_window"] if has_windows else None
    for key in (*_REFUSED_KEYS, *family.refused_keys):
        if values.get(key):
            raise ValueError(f"{key} {values[key]!r} is not supported")
    require_supported("is_causal", values.get("is_causal", True), True)
    if family.activation == "gelu":
        tanh_form = "gelu_pytorch_tanh"
        require_supported(
            "hidden_activation", values.get("hidden_activation", tanh_form), tanh_form
        )
    else:
        require_supported("hidden_act", values.get("hidden_act", "silu"), "silu", "swish")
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


def _from_json(values: dict[str, Any]) -> ModelConfig:
    family = _family_of(values)
    fields = _read_fields(values, family)
    num_heads = fields.num_attention_heads
    num_kv_heads = fields.num_key_value_heads or num_heads
    head_dim = fields.head_dim or fields.hidden_size // num_heads
    if num_heads % num_kv_heads:
        raise ValueError(f"num_key_value_heads {num_kv_heads} must divide the {num_heads} heads")
    if head_dim % 2 or not 0 < head_dim <= _MAX_HEAD_DIM:
        raise ValueError(
            f"head_dim must be an even number from 2 to {_MAX_HEAD_DIM}, not {head_dim}"
        )
    rope, local_frequencies = read_rope(fields, family), None
    if family.has_local_rope:
        local_frequencies = _frequencies(read_local_rope(fields, family), head_dim)
    windowed = windowed_layers(fields, family)
    original_context = int(rope.original_max_position_embeddings)
    scalar = fields.query_pre_attn_scalar
    embedding_scale = math.sqrt(fields.hidden_size) if family.scales_embedding else 1.0
    return ModelConfig(
        vocab_size=fields.vocab_size,
        hidden_size=fields.hidden_size,
        intermediate_size=fields.intermediate_size,
        num_layers=fields.num_hidden_layers,
        num_heads=num_heads,
        num_kv_heads=num_kv_heads,
        head_dim=head_dim,
        rms_norm_eps=fields.rms_norm_eps,
        max_position_embeddings=fields.max_position_embeddings,
        tie_word_embeddings=fields.tie_word_embeddings,
        dtype=fields.dtype or fields.torch_dtype,
        rope_inverse_frequencies=_frequencies(rope, head_dim),
        eos_token_ids=(),
        family=values["model_type"],
        rope_scale=rope.scale(),
        long_rope=_long_rope(rope, head_dim),
        unscaled_context=original_context if rope.llama_4_scaling_beta else None,
        local_rope_inverse_frequencies=local_frequencies,
        layers_without_rope=layers_without_rope(fields),
        sliding_window=fields.sliding_window if windowed else None,
        windowed_layers=windowed,
        attention_scale=scalar**-0.5 if scalar else fields.attention_multiplier,
        embedding_scale=embedding_scale * fields.embedding_multiplier,
        residual_scale=fields.residual_multiplier,
        logit_scale=1 / fields.logits_scaling,
        quantization=read_quantization(without_nulls(values)),
    )


def _frequencies(rope: Rope, head_dim: int, is_long: bool = False) -> tuple[float, ...]:
    return tuple(rope.inverse_frequencies(head_dim, is_long).tolist())


def _long_rope(rope: Rope, head_dim: int) -> LongRope | None:
    if rope.rope_type != "longrope":
        return None
    return LongRope(
        original_context=int(rope.original_max_position_embeddings),
        inverse_frequencies=_frequencies(rope, head_dim, is_long=True),
    )


def _from_gguf(header: GgufHeader) -> ModelConfig:
    config = _from_json(gguf_config.config_values(header))
    frequencies = np.array(config.rope_inverse_frequencies, np.float32)
    frequencies /= gguf_config.rope_divisors(header, len(frequencies))
    config = replace(config, rope_inverse_frequencies=tuple(frequencies.tolist()))
    return _with_eos(config, gguf_config.end_token_ids(header))


def _eos_ids(values: dict[str, Any]) -> list[int]:
    ids = convert(values, _Ends).eos_token_id
    if isinstance(ids, int):
        return [ids]
    return ids or []


def _with_eos(config: ModelConfig, ids: list[int]) -> ModelConfig:
    """Drops ids that cannot be sampled, such as the -1 that some files use for none."""
    kept = dict.fromkeys(i for i in ids if 0 <= i < config.vocab_size)
    return replace(config, eos_token_ids=tuple(kept))
