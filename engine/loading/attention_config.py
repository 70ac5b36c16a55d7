"""Reads from config.json how each layer attends: its heads, window and rotary embedding."""

from functools import cache
from typing import Annotated, Any

import numpy as np
from msgspec import Meta, Struct, convert

from klpm.engine.errors import require_supported
from klpm.engine.model.families import Family
from klpm.engine.model.layer import Heads, Mixer
from klpm.engine.model.rope import Positive, Rope, Rotation
from klpm.engine.model.tensors import Size

Multiplier = Annotated[float, Meta(ge=1e-6, le=1e6)]

FULL, SLIDING, RECURRENT = "full_attention", "sliding_attention", "linear_attention"
_MAX_HEAD_DIM = 1024
_REFUSED_ROPE_KEYS = ("short_mscale", "long_mscale")


class _OwnHeads(Struct, frozen=True, forbid_unknown_fields=True):
    head_dim: Size | None = None
    num_key_value_heads: Size | None = None


class AttentionFields(Struct, frozen=True, kw_only=True):
    """With transformers' defaults."""

    num_hidden_layers: Size
    hidden_size: Size
    num_attention_heads: Size
    num_key_value_heads: Size | None = None
    head_dim: Size | None = None
    global_head_dim: Size | None = None
    num_global_key_value_heads: Size | None = None
    """These two are for the layers without a window, unless `per_layer_config` is given."""
    per_layer_config: dict[str, _OwnHeads] | None = None
    attention_k_eq_v: bool = False
    num_kv_shared_layers: Annotated[int, Meta(ge=0)] = 0
    query_pre_attn_scalar: Multiplier | None = None
    attention_multiplier: Multiplier | None = None
    max_position_embeddings: Size = 2048
    original_max_position_embeddings: Size | None = None
    rope_theta: Positive = 10000.0
    rope_local_base_freq: Positive = 10000.0
    partial_rotary_factor: float = 1.0
    rope_scaling: dict[str, Any] = {}
    rope_parameters: dict[str, Any] = {}
    no_rope_layers: list[int | bool] | None = None
    """Despite its name, 1 marks a layer that has a rotary embedding."""
    no_rope_layer_interval: Size | None = None
    sliding_window: Size | None = None
    use_sliding_window: bool = True
    layer_types: list[str] | None = None
    max_window_layers: int = 28
    sliding_window_pattern: Size = 6
    full_attention_interval: Size = 4


def read_mixers(
    fields: AttentionFields, family: Family, rope: Rope, rope_divisors: np.ndarray | None
) -> list[Mixer]:
    """Makes the mixer of each layer, as if none were recurrent."""
    windowed, without_rope = _windowed_layers(fields, family), _layers_without_rope(fields)
    if family.ends_without_window:
        windowed = tuple(layer for layer in windowed if layer < fields.num_hidden_layers - 1)
    local_rope = _read_local_rope(fields, family) if family.has_local_rope else None
    scalar, sources = fields.query_pre_attn_scalar, _kv_sources(fields, windowed)

    @cache
    def rotation_of(head_dim: int, has_window: bool) -> Rotation:
        if has_window and local_rope:
            return local_rope.rotation(head_dim)
        return rope.rotation(head_dim, rope_divisors)

    mixers: list[Mixer] = []
    for layer in range(fields.num_hidden_layers):
        has_window = layer in windowed
        heads = _read_heads(fields, layer, has_window)
        if layer in sources and heads != mixers[sources[layer]].heads:
            raise ValueError(
                f"per_layer_config gives layer {layer} other heads than the layer that it reads"
            )
        rotation = rotation_of(heads.size, has_window)
        mixer = family.attention(
            heads=heads,
            rotation=Rotation() if layer in without_rope else rotation,
            window=fields.sliding_window if has_window else None,
            scale=scalar**-0.5 if scalar else fields.attention_multiplier,
            values_are_keys=fields.attention_k_eq_v and not has_window,
            reads_layer=sources.get(layer),
        )
        mixers.append(mixer)
    return mixers


def _kv_sources(fields: AttentionFields, windowed: tuple[int, ...]) -> dict[int, int]:
    """Each of the last layers reads the KV of the last one of its kind before them."""
    first = fields.num_hidden_layers - fields.num_kv_shared_layers
    last_of_kind = {layer in windowed: layer for layer in range(first)}
    readers = range(max(first, 0), fields.num_hidden_layers)
    if any((layer in windowed) not in last_of_kind for layer in readers):
        raise ValueError("num_kv_shared_layers leaves a kind of layer with none that stores its KV")
    return {layer: last_of_kind[layer in windowed] for layer in readers}


def recurrent_layers(fields: AttentionFields) -> list[int]:
    """For a hybrid family."""
    layers, kinds = range(fields.num_hidden_layers), fields.layer_types
    if kinds is None:
        kinds = [RECURRENT if (i + 1) % fields.full_attention_interval else FULL for i in layers]
    if len(kinds) != len(layers):
        raise ValueError(f"layer_types must have an entry for each of {len(layers)} layers")
    for kind in kinds:
        require_supported("layer_types", kind, FULL, RECURRENT)
    if FULL not in kinds:
        raise ValueError(f"layer_types without any {FULL} layer are not supported")
    return [layer for layer in layers if kinds[layer] == RECURRENT]


def _read_heads(fields: AttentionFields, layer: int, has_window: bool) -> Heads:
    own = _OwnHeads()
    if fields.per_layer_config is not None:
        by_index = {int(index): each for index, each in fields.per_layer_config.items()}
        own = by_index.get(layer, own)
    elif not has_window:
        kv_heads = fields.num_global_key_value_heads if fields.attention_k_eq_v else None
        own = _OwnHeads(fields.global_head_dim, kv_heads)
    queries = fields.num_attention_heads
    kv = own.num_key_value_heads or fields.num_key_value_heads or queries
    size = own.head_dim or fields.head_dim or fields.hidden_size // queries
    if queries % kv:
        raise ValueError(f"num_key_value_heads {kv} must divide the {queries} heads")
    if size % 2 or not 0 < size <= _MAX_HEAD_DIM:
        raise ValueError(f"head_dim must be an even number from 2 to {_MAX_HEAD_DIM}, not {size}")
    return Heads(queries, kv, size)


def _layers_without_rope(fields: AttentionFields) -> tuple[int, ...]:
    layers, interval = range(fields.num_hidden_layers), fields.no_rope_layer_interval
    if fields.no_rope_layers is not None:
        if len(fields.no_rope_layers) < len(layers):
            raise ValueError(f"no_rope_layers must have an entry for each of {len(layers)} layers")
        return tuple(layer for layer in layers if not fields.no_rope_layers[layer])
    return tuple(layers[interval - 1 :: interval]) if interval else ()


def _windowed_layers(fields: AttentionFields, family: Family) -> tuple[int, ...]:
    layers, rule = range(fields.num_hidden_layers), family.windowed_layers
    if rule == "none":
        return ()
    for kind in fields.layer_types or ():
        require_supported("layer_types", kind, FULL, SLIDING)
    if not (fields.sliding_window and fields.use_sliding_window):
        if family.has_local_rope and set(fields.layer_types or [SLIDING]) != {FULL}:
            raise ValueError("sliding_window is null, but some layers need a window")
        return ()
    if fields.layer_types is not None:
        if len(fields.layer_types) != len(layers):
            raise ValueError(f"layer_types must have an entry for each of {len(layers)} layers")
        return tuple(layer for layer in layers if fields.layer_types[layer] == SLIDING)
    if rule == "from_max_window_layers":
        return tuple(layer for layer in layers if layer >= fields.max_window_layers)
    if rule == "by_pattern":
        return tuple(layer for layer in layers if (layer + 1) % fields.sliding_window_pattern)
    if rule == "without_rope":
        return _layers_without_rope(fields)
    return tuple(layers)


def read_rope(fields: AttentionFields, family: Family) -> Rope:
    """transformers 5 keeps everything in `rope_parameters`; 4 has theta beside `rope_scaling`."""
    if family.has_local_rope:
        given = _parameters_of(fields, FULL) | fields.rope_scaling
        return _rope(given, fields.rope_theta, fields, family)
    theta = fields.rope_parameters.get("rope_theta") or fields.rope_theta
    return _rope(fields.rope_scaling or fields.rope_parameters, theta, fields, family)


def _read_local_rope(fields: AttentionFields, family: Family) -> Rope:
    rope = _rope(_parameters_of(fields, SLIDING), fields.rope_local_base_freq, fields, family)
    require_supported(f"the rope type of {SLIDING}", rope.rope_type, "default", "linear")
    return rope


def without_nulls(values: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _parameters_of(fields: AttentionFields, layer_type: str) -> dict[str, Any]:
    for key in fields.rope_parameters:
        require_supported("the rope_parameters key", key, FULL, SLIDING)
    return convert(fields.rope_parameters.get(layer_type) or {}, dict[str, Any])


def _rope(given: dict[str, Any], theta: float, fields: AttentionFields, family: Family) -> Rope:
    given = without_nulls(given)
    for key in (*_REFUSED_ROPE_KEYS, FULL, SLIDING):
        if given.get(key):
            raise ValueError(f"the rope parameter {key} is not supported")
    defaults = {
        "rope_theta": theta,
        "partial_rotary_factor": fields.partial_rotary_factor,
        "original_max_position_embeddings": fields.max_position_embeddings,
    }
    kind = str(given.get("rope_type", given.get("type", "default")))
    given |= {
        "rope_type": family.rope_aliases.get(kind, kind),
        "max_position_embeddings": fields.max_position_embeddings,
    }
    if fields.original_max_position_embeddings:  # In transformers too, the outer one wins.
        given["original_max_position_embeddings"] = fields.original_max_position_embeddings
    rope = convert(defaults | given, Rope)
    if "partial_rotary_factor" not in family.own_keys and rope.rope_type != "proportional":
        require_supported("partial_rotary_factor", rope.partial_rotary_factor, 1)
    if not family.scales_late_queries:
        require_supported("llama_4_scaling_beta", rope.llama_4_scaling_beta, 0)
    elif "llama_4_scaling_beta" not in given:
        raise ValueError("the rope parameter llama_4_scaling_beta is missing")
    return rope
