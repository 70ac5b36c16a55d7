"""A model's family and shape: all that the forward pass needs to know besides the weights."""

from dataclasses import dataclass
from types import MappingProxyType
from typing import Literal


@dataclass(frozen=True, kw_only=True)
class Family:
    """How a family of models differs from Llama."""

    architecture: str
    """Its class in transformers, which config.json names."""
    has_qkv_bias: bool = False
    has_head_norms: bool = False
    default_head_dim: int | None = None
    """For a config.json without `head_dim`. None means the hidden size divided by the heads."""
    always_slides: bool = False
    """`sliding_window` counts even if config.json does not set `use_sliding_window`."""


FAMILIES = MappingProxyType(
    {
        "llama": Family(architecture="LlamaForCausalLM"),
        "mistral": Family(architecture="MistralForCausalLM", always_slides=True),
        "qwen2": Family(architecture="Qwen2ForCausalLM", has_qkv_bias=True),
        "qwen3": Family(architecture="Qwen3ForCausalLM", has_head_norms=True, default_head_dim=128),
    }
)
"""By the `model_type` of config.json."""


Layout = Literal["awq", "gptq", "gptq_v2", "packed", "int8", "fp8"]
"""loading/quantized_layouts.py describes each."""


@dataclass(frozen=True, kw_only=True)
class Quantization:
    """How a safetensors checkpoint stores its quantized matrices."""

    layout: Layout
    bits: int
    group_size: int | None
    """The columns that share a scale. None means all of them."""
    group_rows: int = 1
    """The rows that share it."""
    has_zero_points: bool = False
    has_act_order: bool = False
    """A group's columns are scattered, and a tensor says which they are."""


@dataclass(frozen=True, kw_only=True)
class ModelConfig:
    vocab_size: int
    hidden_size: int
    intermediate_size: int
    num_layers: int
    num_heads: int
    num_kv_heads: int
    head_dim: int
    rms_norm_eps: float
    max_position_embeddings: int
    tie_word_embeddings: bool
    dtype: str | None
    """Such as "bfloat16". None for a quantized GGUF file, or if the checkpoint does not say."""
    rope_inverse_frequencies: tuple[float, ...]
    """head_dim / 2 float32 values, with any scaling applied."""
    eos_token_ids: tuple[int, ...]
    family: str = "llama"
    """A key of `FAMILIES`."""
    sliding_window: int | None = None
    """Sliding attention is not implemented, so the context must fit in this window."""
    quantization: Quantization | None = None
    """None for a GGUF file, in which each tensor has a type of its own."""

    @property
    def has_qkv_bias(self) -> bool:
        return FAMILIES[self.family].has_qkv_bias

    @property
    def has_head_norms(self) -> bool:
        return FAMILIES[self.family].has_head_norms
