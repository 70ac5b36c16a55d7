"""Reads a GGUF file's metadata as the values of a config.json.

Each tensor, and each key under the architecture's name, takes effect, is known to be idle, or is
refused by name.
"""

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np
from msgspec import convert
from numpy.typing import NDArray

from klpm.engine.errors import require_supported
from klpm.engine.loading.attention_config import FULL, RECURRENT, SLIDING
from klpm.engine.loading.gguf.header import GgufHeader, GgufStrings
from klpm.engine.model.blocks.attention import Attention
from klpm.engine.model.blocks.delta_net import DeltaNet
from klpm.engine.model.config import CLASSIFIER, ModelConfig
from klpm.engine.model.families import FAMILIES, Family

_REQUIRED_KEYS = {
    "hidden_size": "embedding_length",
    "num_hidden_layers": "block_count",
    "num_attention_heads": "attention.head_count",
}
_OPTIONAL_KEYS = {
    "rms_norm_eps": "attention.layer_norm_rms_epsilon",
    "max_position_embeddings": "context_length",
    "rope_theta": "rope.freq_base",
}
_MULTIPLIER_KEYS = {
    "attention_multiplier": "attention.scale",
    "embedding_multiplier": "embedding_scale",
    "residual_multiplier": "residual_scale",
    "logits_scaling": "logit_scale",
}
_YARN_KEYS = {
    "attention_factor": "rope.scaling.yarn_attn_factor",
    "beta_fast": "rope.scaling.yarn_beta_fast",
    "beta_slow": "rope.scaling.yarn_beta_slow",
    "mscale_all_dim": "rope.scaling.yarn_log_multiplier",
}
# Dense Granite 4 files carry the sizes of experts and state-space layers that they do not have.
_IDLE_KEYS = re.compile(
    r"vocab_size|pooling_type|attention\.layer_norm_epsilon|rope\.scaling\.(finetuned|yarn_.*)"
    r"|expert_.*|ssm\..*"
)
_ROPE_DIVISORS = "rope_freqs.weight"
_LONGROPE_TENSORS = {
    "short_factor": "rope_factors_short.weight",
    "long_factor": "rope_factors_long.weight",
}
_GEMMA_27B_LAYERS = 62
_PREDICTING_BLOCKS = "nextn_predict_layers"
_SOFTMAX = 1
_LABELS = ["yes", "no"]
_DTYPES = {"F32": "float32", "F16": "float16", "BF16": "bfloat16"}
# Most files name only one EOS id, so the others are known by their text, as in llama.cpp.
_END_TOKENS = ("<|end_of_text|>", "<|eot_id|>", "<|eom_id|>", "<|im_end|>")


class _Keys:
    """The metadata under the architecture's name. What nothing takes is left over to refuse."""

    def __init__(self, metadata: dict[str, Any]) -> None:
        self.architecture = metadata.get("general.architecture", "")
        self._prefix = f"{self.architecture}."
        self._left = {
            key.removeprefix(self._prefix): value
            for key, value in metadata.items()
            if key.startswith(self._prefix)
        }

    def has(self, key: str) -> bool:
        return bool(self._left.get(key))

    def take(self, key: str, default: object = None) -> Any:
        return self._left.pop(key, default)

    def put(self, key: str, value: object) -> None:
        self._left[key] = value

    def take_size(self, key: str, default: int | None = None) -> int:
        value = self.take(key, default)
        if value is None:
            raise ValueError(f"{self._prefix}{key} is missing")
        if isinstance(value, list) and value and value.count(value[0]) == len(value):
            value = value[0]  # It is listed for each layer.
        if type(value) is not int or value < 1:
            raise ValueError(f"{self._prefix}{key} must be one positive integer for all layers")
        return value

    def require(self, key: str, *supported: object) -> None:
        require_supported(self._prefix + key, self.take(key, supported[0]), *supported)

    def refuse_the_rest(self) -> None:
        for key, value in self._left.items():
            if value and not _IDLE_KEYS.fullmatch(key):  # Zero turns a feature off.
                raise ValueError(f"{self._prefix}{key} is not supported")


def config_values(header: GgufHeader) -> tuple[dict[str, Any], NDArray[np.float32] | None]:
    """Also returns any divisors of the rotary frequencies, as which GGUF stores llama3 scaling."""
    keys, tensors = _Keys(header.metadata), header.tensors
    model_type = _model_type(keys)
    family = FAMILIES[model_type]
    values: dict[str, Any] = {name: keys.take_size(key) for name, key in _REQUIRED_KEYS.items()}
    values |= {name: keys.take(key) for name, key in _OPTIONAL_KEYS.items()}
    if "global_head_dim" in family.own_keys:
        values |= _values_by_layer(keys, header, values)
    if keys.has("feed_forward_length") or not family.has_experts:
        values["intermediate_size"] = keys.take_size("feed_forward_length")
    if family.recurrent:
        values |= _hybrid_values(keys, values["num_hidden_layers"])
    original_context = keys.take("rope.scaling.original_context_length")
    values["original_max_position_embeddings"] = (
        original_context or values["max_position_embeddings"]
    )
    heads = values["num_attention_heads"]
    usual_head_dim = family.defaults.get("head_dim", values["hidden_size"] // heads)
    head_dim = keys.take_size("attention.key_length", convert(usual_head_dim, int))
    values["head_dim"] = head_dim
    values["num_key_value_heads"] = keys.take_size("attention.head_count_kv", heads)
    keys.require("attention.value_length", head_dim)
    keys.require("attention.causal", True)
    values |= _rope_values(keys, header, family, head_dim)
    values |= _window_values(keys, family)
    values |= _scale_values(keys, family, values)
    if family.has_experts or keys.has("expert_count"):
        values |= _expert_values(keys, header, values)
    if keys.architecture == "mistral3" and keys.take("attention.temperature_scale"):
        if not original_context:
            raise ValueError("mistral3.rope.scaling.original_context_length is missing")
        # Ministral 3 scales up its queries past the original context, so we stop there.
        values["max_position_embeddings"] = original_context
    labels = keys.take("classifier.output_labels")
    if CLASSIFIER in tensors and (not isinstance(labels, GgufStrings) or [*labels] != _LABELS):
        raise ValueError(f"tensor {CLASSIFIER!r} needs the classifier.output_labels {_LABELS}")
    keys.refuse_the_rest()
    embedding = tensors.get("token_embd.weight")
    if embedding is None:
        raise ValueError("tensor token_embd.weight is missing")
    queries = tensors.get("blk.0.attn_q.weight") or tensors.get("blk.0.attn_qkv.weight")
    values |= {
        "model_type": model_type,
        "vocab_size": embedding.shape[0],
        "vocab_size_per_layer_input": embedding.shape[0],
        "tie_word_embeddings": not tensors.keys() & {"output.weight", CLASSIFIER},
        "dtype": _DTYPES.get((queries or embedding).type.name),
    }
    if _ROPE_DIVISORS not in tensors:
        return values, None
    head_dim = values.get("global_head_dim", head_dim)
    rotary_dim = int(head_dim * values.get("partial_rotary_factor", 1))
    return values, _read_factors(header, _ROPE_DIVISORS, rotary_dim // 2)


def head_labels(header: GgufHeader) -> tuple[int, int] | None:
    """Of Qwen3-Reranker's head, the converter keeps only the rows for yes and no."""
    if CLASSIFIER not in header.tensors:
        return None
    tokens = _tokens(header)
    if not set(tokens).issuperset(_LABELS):
        raise ValueError(f"tensor {CLASSIFIER!r} needs the tokens {_LABELS}")
    yes, no = map(tokens.index, _LABELS)
    return yes, no


def end_token_ids(header: GgufHeader, family: Family) -> list[int]:
    metadata, tokens = header.metadata, _tokens(header)
    texts = _END_TOKENS + family.gguf_end_tokens
    ends = [metadata.get(f"tokenizer.ggml.{kind}_token_id", -1) for kind in ("eos", "eot", "eom")]
    return convert(ends + [tokens.index(text) for text in texts if text in tokens], list[int])


def _tokens(header: GgufHeader) -> list[str]:
    stored = header.metadata.get("tokenizer.ggml.tokens", [])
    return list(stored) if isinstance(stored, GgufStrings) else convert(stored, list)


def _model_type(keys: _Keys) -> str:
    architecture = keys.architecture
    require_architecture(architecture)
    families = {
        name: each for name, each in FAMILIES.items() if each.gguf_architecture == architecture
    }
    if keys.has("expert_count"):
        for name, family in families.items():
            if family.has_experts or "enable_moe_block" in family.own_keys:
                return name
        raise ValueError(
            f"{architecture}.expert_count is not supported: that family has no experts"
        )
    # Older Mistral files call themselves llama. Without a window, nothing sets them apart.
    if architecture == "mistral3" or (
        architecture == "llama" and keys.has("attention.sliding_window")
    ):
        return "mistral"
    return next(iter(families))


def _expert_values(keys: _Keys, header: GgufHeader, values: dict[str, Any]) -> dict[str, Any]:
    keys.require("expert_gating_func", _SOFTMAX, 0)
    keys.require("expert_weights_norm", True)
    keys.require("expert_weights_scale", 1, 0)
    keys.require("expert_group_count", 1, 0)
    layers = range(min(values["num_hidden_layers"], len(header.tensors)))
    chosen = keys.take_size("expert_used_count")
    return {
        "num_experts": keys.take_size("expert_count"),
        "num_experts_per_tok": chosen,
        "top_k_experts": chosen,
        "enable_moe_block": True,
        "moe_intermediate_size": keys.take("expert_feed_forward_length"),
        "shared_expert_intermediate_size": keys.take("expert_shared_feed_forward_length"),
        "norm_topk_prob": True,  # The converter drops this key, and llama.cpp assumes the same.
        "mlp_only_layers": [i for i in layers if f"blk.{i}.ffn_down.weight" in header.tensors],
    }


def _values_by_layer(keys: _Keys, header: GgufHeader, values: dict[str, Any]) -> dict[str, Any]:
    """For a family whose layers differ in shape. It leaves the first layers' sizes to be taken."""
    layers = values["num_hidden_layers"]
    slides = convert(keys.take("attention.sliding_window_pattern"), list[bool])
    if len(slides) != layers or all(slides):
        raise ValueError("attention.sliding_window_pattern must list each layer, and a full one")
    keys.put("attention.sliding_window_pattern", slides)
    size, window_size = (keys.take_size(f"attention.key_length{end}") for end in ("", "_swa"))
    for key in ("attention.value_length", "rope.dimension_count"):
        keys.require(key, size)
        keys.require(f"{key}_swa", window_size)
    keys.put("attention.key_length", window_size)

    def by_layer(key: str) -> list[int]:
        given = keys.take(key)
        sizes = convert(given if isinstance(given, list) else [given] * layers, list[int])
        if len(sizes) != layers:
            raise ValueError(f"{key} must have an entry for each of {layers} layers")
        keys.put(key, sizes[0])
        return sizes

    widths, shared = by_layer("feed_forward_length"), keys.take("attention.shared_kv_layers", 0)
    heads = {
        str(layer): {"head_dim": window_size if slides[layer] else size, "num_key_value_heads": kv}
        for layer, kv in enumerate(by_layer("attention.head_count_kv"))
    }
    first_full = slides.index(False)
    return {
        "global_head_dim": size,
        "per_layer_config": heads,
        "num_kv_shared_layers": shared,
        "use_double_wide_mlp": widths[-1] != widths[0],  # Any other width fails with its tensor.
        "attention_k_eq_v": f"blk.{first_full}.attn_k.weight" in header.tensors
        and f"blk.{first_full}.attn_v.weight" not in header.tensors,
        "hidden_size_per_layer_input": keys.take("embedding_length_per_layer_input", 0),
        "final_logit_softcapping": keys.take("final_logit_softcapping") or None,
    }


def _hybrid_values(keys: _Keys, blocks: int) -> dict[str, Any]:
    """Leaves out the last blocks if they only predict further tokens (MTP)."""
    layers = blocks - convert(keys.take(_PREDICTING_BLOCKS, 0), int)
    heads = keys.take_size("ssm.time_step_rank")
    keys.take("rope.dimension_sections")  # They tell an image's axes apart. Text has one position.
    values = {
        "num_hidden_layers": layers,
        "linear_conv_kernel_dim": keys.take_size("ssm.conv_kernel"),
        "linear_key_head_dim": keys.take_size("ssm.state_size"),
        "linear_num_key_heads": keys.take_size("ssm.group_count"),
        "linear_num_value_heads": heads,
        "linear_value_head_dim": keys.take_size("ssm.inner_size") // heads,
        "full_attention_interval": keys.take("full_attention_interval"),
        "partial_rotary_factor": 1.0,
    }
    if listed := keys.take("attention.recurrent_layers"):
        kinds = [RECURRENT if is_recurrent else FULL for is_recurrent in convert(listed, list)]
        values["layer_types"] = kinds[:layers]
    return values


def _rope_values(keys: _Keys, header: GgufHeader, family: Family, head_dim: int) -> dict[str, Any]:
    values: dict[str, Any] = {}
    rotary_dim = head_dim
    if "partial_rotary_factor" in family.own_keys:
        rotary_dim = keys.take_size("rope.dimension_count", head_dim)
    keys.require("rope.dimension_count", rotary_dim)
    if rotary_dim != head_dim:
        # A little more, since the product with head_dim is rounded down.
        values["partial_rotary_factor"] = math.nextafter(rotary_dim / head_dim, math.inf)
    if family.has_local_rope:
        values["rope_local_base_freq"] = keys.take("rope.freq_base_swa")
    if keys.architecture.startswith("granite"):  # Here, this key switches the rotary embedding on.
        keys.require("rope.scaling.finetuned", True)

    kind = keys.take("rope.scaling.type", "linear")
    factor, older_factor = keys.take("rope.scaling.factor"), keys.take("rope.scale_linear")
    scaling = {"rope_type": kind, "factor": factor or older_factor or 1.0}
    if any(name in header.tensors for name in _LONGROPE_TENSORS.values()):
        require_supported("a rope scaling factor beside longrope's tensors", scaling["factor"], 1)
        scaling = {
            name: _read_factors(header, tensor, rotary_dim // 2).tolist()
            for name, tensor in _LONGROPE_TENSORS.items()
        }
        scaling["rope_type"] = "longrope"
        scaling["attention_factor"] = keys.take("rope.scaling.attn_factor")
    elif kind == "yarn":
        keys.require("rope.scaling.yarn_ext_factor", 1, -1)  # Both mean the usual blend.
        scaling |= {name: keys.take(key) for name, key in _YARN_KEYS.items()}
        scaling["mscale"] = 1.0
        usual = convert(family.defaults.get("rope_parameters", {}), dict)
        scaling["truncate"] = usual.get("truncate")  # The file does not record it.
    elif kind == "none":
        scaling = {}
    keys.require("rope.scaling.attn_factor", 1)
    return values | {"rope_scaling": scaling, "rope_parameters": {}}


def _window_values(keys: _Keys, family: Family) -> dict[str, Any]:
    if family.windowed_layers not in ("all", "by_pattern"):
        return {}
    window = keys.take("attention.sliding_window") or None
    if family.windowed_layers == "all":
        return {"sliding_window": window}
    pattern = keys.take("attention.sliding_window_pattern")
    if window is None:
        return {"sliding_window_pattern": 1}  # Every layer is a full one.
    if isinstance(pattern, list):
        kinds = [SLIDING if slides else FULL for slides in pattern]
        return {"sliding_window": window, "layer_types": kinds}
    return {"sliding_window": window, "sliding_window_pattern": pattern}


def _scale_values(keys: _Keys, family: Family, values: dict[str, Any]) -> dict[str, Any]:
    scales: dict[str, Any] = {}
    if "attention_multiplier" in family.own_keys:
        scales = {name: keys.take(key) or None for name, key in _MULTIPLIER_KEYS.items()}
        if scales["attention_multiplier"] is None:
            scales["attention_multiplier"] = values["head_dim"] ** -0.5
    if "query_pre_attn_scalar" in family.own_keys:
        # The file does not record it. Like llama.cpp, we know the one exception by its depth.
        scales["query_pre_attn_scalar"] = values["head_dim"]
        if values["num_hidden_layers"] == _GEMMA_27B_LAYERS:
            scales["query_pre_attn_scalar"] = values["hidden_size"] // values["num_attention_heads"]
    return scales


def with_stored_layout(header: GgufHeader, config: ModelConfig) -> ModelConfig:
    """The converter reorders value heads, and its `--fuse-qkv` joins any family's projections."""
    layers = list(config.layers)
    for index, layer in enumerate(layers):
        if isinstance(layer.mixer, Attention) and f"blk.{index}.attn_qkv.weight" in header.tensors:
            layers[index] = replace(layer, mixer=replace(layer.mixer, is_fused=True))
        elif isinstance(layer.mixer, DeltaNet):
            layers[index] = replace(layer, mixer=replace(layer.mixer, is_tiled=True))
    return replace(config, layers=tuple(layers))


def refuse_unread_tensors(header: GgufHeader, config: ModelConfig) -> None:
    """Raises ValueError."""
    declared = config.stored_tensors() + config.idle_tensors()
    known = {tensor.gguf_name for tensor in declared}
    known.update(holder.name for tensor in declared for holder in tensor.gguf_holders)
    known.update(_LONGROPE_TENSORS.values())
    traits = config.traits
    if "global_head_dim" in traits.own_keys or not (traits.has_local_rope or config.long_rope_from):
        known.add(_ROPE_DIVISORS)
    blocks = _Keys(header.metadata).take_size("block_count")
    predicting = range(config.num_layers, min(blocks, config.num_layers + len(header.tensors)))
    skipped = tuple(f"blk.{index}." for index in predicting)
    for name in header.tensors:
        if name not in known and not name.startswith(skipped):
            raise ValueError(
                f"tensor {name!r} is not supported: a {config.traits.gguf_architecture} model of "
                f"{config.num_layers} layers has none"
            )


def _read_factors(header: GgufHeader, name: str, count: int) -> NDArray[np.float32]:
    tensor = header.tensors.get(name)
    if tensor and (tensor.type.name, tensor.shape) == ("F32", (count,)):
        factors = np.fromfile(tensor.file, np.float32, count, offset=tensor.offset)
        if (factors > 0).all():
            return factors
    raise ValueError(f"tensor {name} must hold {count} positive float32 values")


def require_architecture(architecture: str) -> None:
    """Raises ValueError."""
    known = dict.fromkeys(family.gguf_architecture for family in FAMILIES.values())
    require_supported("general.architecture", architecture, *known)
