"""A model's family and shape: all that the forward pass needs to know besides the weights."""

from dataclasses import dataclass
from typing import Literal

from klpm.engine.model.families import FAMILIES, Family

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
class LongRope:
    """The frequencies that take over when the served context is longer than `original_context`."""

    original_context: int
    inverse_frequencies: tuple[float, ...]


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
    """A float32 value for each pair of a head's values that rotates, with any scaling applied."""
    eos_token_ids: tuple[int, ...]
    family: str = "llama"
    """A key of `FAMILIES`."""
    rope_scale: float = 1.0
    """Multiplies the part of each query and key that rotates."""
    long_rope: LongRope | None = None
    unscaled_context: int | None = None
    """Past it, the model scales each query by its position, which is not implemented."""
    local_rope_inverse_frequencies: tuple[float, ...] | None = None
    """For the layers with a window, if they have their own."""
    layers_without_rope: tuple[int, ...] = ()
    sliding_window: int | None = None
    """How many tokens a token sees in the `windowed_layers`, itself included."""
    windowed_layers: tuple[int, ...] = ()
    attention_scale: float | None = None
    """Multiplies the product of a query and a key. None means 1 / sqrt(head_dim)."""
    embedding_scale: float = 1.0
    residual_scale: float = 1.0
    """Multiplies what attention and the MLP add to the residual."""
    logit_scale: float = 1.0
    quantization: Quantization | None = None
    """None for a GGUF file, in which each tensor has a type of its own."""

    @property
    def traits(self) -> Family:
        return FAMILIES[self.family]

    @property
    def rotary_dim(self) -> int:
        return 2 * len(self.rope_inverse_frequencies)

    def uses_long_rope(self, context: int) -> bool:
        """Cached keys cannot change their frequencies, so the served context decides for all."""
        return self.long_rope is not None and context > self.long_rope.original_context

    def window_of(self, layer: int, context: int) -> int | None:
        """None if the layer sees all of a context of this length."""
        window = self.sliding_window
        return window if window and window < context and layer in self.windowed_layers else None
