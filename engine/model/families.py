"""How each family of models differs from Llama. Safetensors and GGUF both use this table."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from types import MappingProxyType
from typing import Literal

from klpm.engine.model.blocks.attention import Attention
from klpm.engine.model.blocks.delta_net import DeltaNet
from klpm.engine.model.blocks.experts import (
    GPT_OSS_NAMES,
    GRANITE_NAMES,
    MIXTRAL_NAMES,
    Mixture,
    MixtureBesideMlp,
    MixtureWithSharedExpert,
)
from klpm.engine.model.blocks.mlp import GatedMlp
from klpm.engine.model.layer import FeedForward, Mixer
from klpm.kernels.activations import LIMIT, SHARPNESS, Activation

WindowedLayers = Literal["none", "all", "from_max_window_layers", "by_pattern", "without_rope"]

_BIAS_KEYS = ("attention_bias", "mlp_bias")
_GRANITE_KEYS = (
    "attention_multiplier",
    "embedding_multiplier",
    "residual_multiplier",
    "logits_scaling",
)


@dataclass(frozen=True, kw_only=True)
class Family:
    architecture: str
    """Its class in transformers, which config.json names."""
    gguf_architecture: str
    """The `general.architecture` of its GGUF files. Of several families, the first reads them."""
    is_interleaved_in_gguf: bool = False
    """GGUF interleaves the two rotary halves of each query and key head."""
    gguf_second_norm: str = "ffn_norm"
    gguf_end_tokens: tuple[str, ...] = ()
    """The texts of its own tokens that end a reply, since most GGUF files name only one."""
    defaults: Mapping[str, object] = field(default_factory=dict)
    """What transformers assumes for the keys that config.json leaves out, if not as for Llama."""
    own_keys: tuple[str, ...] = ()
    """The keys of config.json that count in this family, and that most others ignore."""
    refused_keys: tuple[str, ...] = ()
    """The keys that would change its result in a way that is not implemented."""
    supported_values: Mapping[str, tuple[object, ...]] = field(
        default_factory=lambda: {"hidden_act": ("silu", "swish")}
    )
    """The keys that may have only these values, if they are given at all."""
    windowed_layers: WindowedLayers = "none"
    """Which layers have a sliding window, unless `layer_types` lists them."""
    ends_without_window: bool = False
    """The last layer has none, whatever the config says."""
    activation: Activation = "silu"
    attention: Callable[..., Mixer] = Attention
    """Makes a layer's mixer from its `heads`, `rotation`, `window` and `scale`."""
    recurrent: Callable[[Mapping[str, object]], Mixer] | None = None
    """In a hybrid family, makes the other layers' mixer from the values of config.json."""
    feed_forward: Callable[[Mapping[str, object], int], FeedForward] = GatedMlp.read
    """Makes a layer's feed-forward block from the values of config.json and the layer's index."""
    has_post_norms: bool = False
    scales_layers: bool = False
    has_local_rope: bool = False
    """Layers with a window have rotary frequencies of their own."""
    norms_add_one: bool = False
    """A norm multiplies by 1 + weight."""
    scales_embedding: bool = False
    """By the square root of the hidden size."""
    scales_late_queries: bool = False
    """Past its original context, by `llama_4_scaling_beta`. The context is limited to that."""
    overflows_float16: bool = False
    rope_aliases: Mapping[str, str] = field(default_factory=dict)
    """Older names of rope types."""

    @property
    def has_experts(self) -> bool:
        return "num_experts" in self.defaults


_QWEN3_5 = Family(
    architecture="Qwen3_5ForCausalLM",
    gguf_architecture="qwen35",
    gguf_second_norm="post_attention_norm",
    gguf_end_tokens=("<|endoftext|>",),
    defaults={
        "vocab_size": 248320,
        "num_key_value_heads": 4,
        "head_dim": 256,
        "max_position_embeddings": 32768,
        "partial_rotary_factor": 0.25,
    },
    own_keys=("partial_rotary_factor",),
    refused_keys=("attention_bias",),
    supported_values={
        "hidden_act": ("silu", "swish"),
        "output_gate_type": ("silu", "swish"),
        "attn_output_gate": (True,),
    },
    attention=partial(Attention, has_head_norms=True, has_gates=True),
    recurrent=DeltaNet.read,
    norms_add_one=True,
)

_GEMMA_SHAPE = {
    "hidden_size": 2304,
    "intermediate_size": 9216,
    "num_attention_heads": 8,
    "num_key_value_heads": 4,
    "head_dim": 256,
    "max_position_embeddings": 131072,
    "tie_word_embeddings": True,
}
_GEMMA4_KEYS = (
    "per_layer_config",
    "global_head_dim",
    "num_global_key_value_heads",
    "attention_k_eq_v",
    "num_kv_shared_layers",
    "use_double_wide_mlp",
    "final_logit_softcapping",
)
_GEMMA4 = Family(
    architecture="Gemma4UnifiedForCausalLM",
    gguf_architecture="gemma4",
    gguf_end_tokens=("<eos>", "<turn|>", "<|tool_response>"),
    defaults={
        **_GEMMA_SHAPE,
        "vocab_size": 262144,
        "num_hidden_layers": 30,
        "max_position_embeddings": 262144,
        "global_head_dim": 512,
        "attention_multiplier": 1.0,
        "sliding_window": 1024,
        "rope_parameters": {
            "sliding_attention": {"rope_theta": 1e4},
            "full_attention": {
                "rope_type": "proportional",
                "partial_rotary_factor": 0.25,
                "rope_theta": 1e6,
            },
        },
    },
    own_keys=_GEMMA4_KEYS,
    refused_keys=("attention_bias",),
    supported_values={
        "hidden_activation": ("gelu_pytorch_tanh",),
        "use_bidirectional_attention": ("vision",),  # Only an image's tokens see ahead.
    },
    windowed_layers="by_pattern",
    ends_without_window=True,
    activation="gelu",
    attention=partial(Attention, has_head_norms=True, norms_values=True),
    feed_forward=MixtureBesideMlp.read,
    has_post_norms=True,
    scales_layers=True,
    has_local_rope=True,
    scales_embedding=True,
    overflows_float16=True,
)

FAMILIES = MappingProxyType(
    {
        "llama": Family(
            architecture="LlamaForCausalLM",
            gguf_architecture="llama",
            is_interleaved_in_gguf=True,
            refused_keys=_BIAS_KEYS,
        ),
        "mistral": Family(
            architecture="MistralForCausalLM",
            gguf_architecture="llama",
            is_interleaved_in_gguf=True,
            defaults={"sliding_window": 4096},
            windowed_layers="all",
        ),
        "mixtral": Family(
            architecture="MixtralForCausalLM",
            gguf_architecture="llama",
            is_interleaved_in_gguf=True,
            defaults={
                "num_key_value_heads": 8,
                "max_position_embeddings": 131072,
                "rms_norm_eps": 1e-5,
                "rope_theta": 1e6,
                "num_experts": 8,
                "num_experts_per_tok": 2,
            },
            windowed_layers="all",
            feed_forward=partial(Mixture.read, names=MIXTRAL_NAMES),
        ),
        "ministral": Family(
            architecture="MinistralForCausalLM",
            gguf_architecture="llama",
            is_interleaved_in_gguf=True,
            defaults={"sliding_window": 4096, "max_position_embeddings": 131072},
            windowed_layers="all",
        ),
        "ministral3": Family(
            architecture="Ministral3ForCausalLM",
            gguf_architecture="mistral3",
            is_interleaved_in_gguf=True,
            defaults={"head_dim": 128, "rms_norm_eps": 1e-5, "max_position_embeddings": 262144},
            windowed_layers="all",
            scales_late_queries=True,
        ),
        "qwen2": Family(
            architecture="Qwen2ForCausalLM",
            gguf_architecture="qwen2",
            gguf_end_tokens=("<|endoftext|>",),
            defaults={"sliding_window": 4096, "use_sliding_window": False},
            own_keys=("use_sliding_window", "max_window_layers"),
            windowed_layers="from_max_window_layers",
            attention=partial(Attention, has_bias=True),
        ),
        "qwen3": Family(
            architecture="Qwen3ForCausalLM",
            gguf_architecture="qwen3",
            gguf_end_tokens=("<|endoftext|>",),
            defaults={"sliding_window": 4096, "use_sliding_window": False, "head_dim": 128},
            own_keys=("use_sliding_window", "max_window_layers"),
            refused_keys=("attention_bias",),
            windowed_layers="from_max_window_layers",
            attention=partial(Attention, has_head_norms=True),
        ),
        "qwen3_moe": Family(
            architecture="Qwen3MoeForCausalLM",
            gguf_architecture="qwen3moe",
            gguf_end_tokens=("<|endoftext|>",),
            defaults={
                "num_key_value_heads": 4,
                "max_position_embeddings": 32768,
                "sliding_window": 4096,
                "use_sliding_window": False,
                "num_experts": 128,
                "num_experts_per_tok": 8,
                "moe_intermediate_size": 768,
                "norm_topk_prob": False,
            },
            own_keys=(
                "use_sliding_window",
                "moe_intermediate_size",
                "norm_topk_prob",
                "decoder_sparse_step",
                "mlp_only_layers",
            ),
            refused_keys=("attention_bias",),
            windowed_layers="all",
            attention=partial(Attention, has_head_norms=True),
            feed_forward=Mixture.read,
        ),
        "qwen3_5_text": _QWEN3_5,
        "qwen3_5_moe_text": replace(
            _QWEN3_5,
            architecture="Qwen3_5MoeForCausalLM",
            gguf_architecture="qwen35moe",
            defaults={
                **_QWEN3_5.defaults,
                "num_key_value_heads": 2,
                "num_experts": 256,
                "num_experts_per_tok": 8,
                "moe_intermediate_size": 512,
                "shared_expert_intermediate_size": 512,
            },
            own_keys=("partial_rotary_factor", "moe_intermediate_size"),
            feed_forward=MixtureWithSharedExpert.read,
        ),
        "gemma3_text": Family(
            architecture="Gemma3ForCausalLM",
            gguf_architecture="gemma3",
            gguf_end_tokens=("<eos>", "<end_of_turn>"),
            defaults={
                **_GEMMA_SHAPE,
                "vocab_size": 262208,
                "num_hidden_layers": 26,
                "rope_theta": 1e6,
                "query_pre_attn_scalar": 256,
                "sliding_window": 4096,
            },
            own_keys=("query_pre_attn_scalar", "sliding_window_pattern", "rope_local_base_freq"),
            refused_keys=(
                "attention_bias",
                "attn_logit_softcapping",
                "final_logit_softcapping",
                "use_bidirectional_attention",
            ),
            windowed_layers="by_pattern",
            supported_values={"hidden_activation": ("gelu_pytorch_tanh",)},
            activation="gelu",
            attention=partial(Attention, has_head_norms=True),
            has_post_norms=True,
            has_local_rope=True,
            norms_add_one=True,
            scales_embedding=True,
            overflows_float16=True,
        ),
        "gemma4_text": replace(
            _GEMMA4,
            architecture="Gemma4ForCausalLM",
            defaults={
                **_GEMMA4.defaults,
                "max_position_embeddings": 131072,
                "sliding_window": 512,
                "hidden_size_per_layer_input": 256,
                "vocab_size_per_layer_input": 262144,
            },
            own_keys=(
                *_GEMMA4_KEYS,
                "hidden_size_per_layer_input",
                "enable_moe_block",
                "moe_intermediate_size",
            ),
        ),
        "gemma4_unified_text": _GEMMA4,
        "gpt_oss": Family(
            architecture="GptOssForCausalLM",
            gguf_architecture="gpt-oss",
            gguf_second_norm="post_attention_norm",
            gguf_end_tokens=("<|return|>", "<|call|>", "<|endoftext|>"),
            defaults={
                "head_dim": 64,
                "num_key_value_heads": 8,
                "max_position_embeddings": 131072,
                "rms_norm_eps": 1e-5,
                "rope_theta": 150000.0,
                "rope_parameters": {
                    "rope_type": "yarn",
                    "factor": 32.0,
                    "truncate": False,
                    "original_max_position_embeddings": 4096,
                },
                "sliding_window": 128,
                "sliding_window_pattern": 2,
                "num_experts": 128,
                "num_experts_per_tok": 4,
            },
            supported_values={
                "attention_bias": (True,),
                "swiglu_alpha": (SHARPNESS,),
                "swiglu_limit": (LIMIT,),
            },
            windowed_layers="by_pattern",
            activation="clamped_silu",
            attention=partial(Attention, has_bias=True, has_output_bias=True, has_sinks=True),
            feed_forward=partial(Mixture.read, names=GPT_OSS_NAMES, has_biases=True),
            overflows_float16=True,
        ),
        "phi3": Family(
            architecture="Phi3ForCausalLM",
            gguf_architecture="phi3",
            gguf_end_tokens=("<|endoftext|>", "<|end|>"),
            defaults={
                "rms_norm_eps": 1e-5,
                "max_position_embeddings": 4096,
                "original_max_position_embeddings": 4096,
            },
            own_keys=("partial_rotary_factor",),
            windowed_layers="all",
            attention=partial(Attention, is_fused=True),
            feed_forward=partial(GatedMlp.read, is_fused=True),
            rope_aliases={"su": "longrope", "yarn": "longrope"},
        ),
        "granite": Family(
            architecture="GraniteForCausalLM",
            gguf_architecture="granite",
            is_interleaved_in_gguf=True,
            defaults={"attention_multiplier": 1.0},
            own_keys=_GRANITE_KEYS,
            refused_keys=_BIAS_KEYS,
        ),
        "granitemoe": Family(
            architecture="GraniteMoeForCausalLM",
            gguf_architecture="granitemoe",
            is_interleaved_in_gguf=True,
            defaults={"attention_multiplier": 1.0, "num_experts": 8, "num_experts_per_tok": 2},
            own_keys=_GRANITE_KEYS,
            refused_keys=("attention_bias",),
            feed_forward=partial(Mixture.read, names=GRANITE_NAMES),
        ),
        "smollm3": Family(
            architecture="SmolLM3ForCausalLM",
            gguf_architecture="smollm3",
            is_interleaved_in_gguf=True,
            defaults={
                "max_position_embeddings": 32768,
                "tie_word_embeddings": True,
                "rope_theta": 2e6,
                "no_rope_layer_interval": 4,
                "use_sliding_window": False,
            },
            own_keys=("no_rope_layers", "no_rope_layer_interval", "use_sliding_window"),
            refused_keys=_BIAS_KEYS,
            windowed_layers="without_rope",
        ),
    }
)
"""By the `model_type` of config.json."""


@dataclass(frozen=True, kw_only=True)
class Multimodal:
    """A model that also reads images. Only the text model inside it is loaded."""

    architecture: str
    text_model_type: str
    """Unless its `text_config` names another."""
    ties_embeddings: bool = True
    """Unless the config says."""


MULTIMODAL = MappingProxyType(
    {
        "gemma3": Multimodal(
            architecture="Gemma3ForConditionalGeneration", text_model_type="gemma3_text"
        ),
        "gemma4": Multimodal(
            architecture="Gemma4ForConditionalGeneration", text_model_type="gemma4_text"
        ),
        "gemma4_unified": Multimodal(
            architecture="Gemma4UnifiedForConditionalGeneration",
            text_model_type="gemma4_unified_text",
        ),
        "mistral3": Multimodal(
            architecture="Mistral3ForConditionalGeneration", text_model_type="mistral"
        ),
        "qwen3_5": Multimodal(
            architecture="Qwen3_5ForConditionalGeneration",
            text_model_type="qwen3_5_text",
            ties_embeddings=False,
        ),
        "qwen3_5_moe": Multimodal(
            architecture="Qwen3_5MoeForConditionalGeneration",
            text_model_type="qwen3_5_moe_text",
            ties_embeddings=False,
        ),
    }
)
"""By the `model_type` of config.json."""
