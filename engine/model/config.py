"""A model's shape: all that the forward pass needs to know besides the weights."""

from dataclasses import dataclass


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
    """The checkpoint's, such as "bfloat16". None if it is quantized or does not say."""
    rope_inverse_frequencies: tuple[float, ...]
    """head_dim / 2 float32 values, with any scaling applied."""
    eos_token_ids: tuple[int, ...]
    family: str = "llama"
    sliding_window: int | None = None
    """Not computed, so the context must not be longer."""

    @property
    def has_qkv_bias(self) -> bool:
        return self.family == "qwen2"

    @property
    def has_head_norms(self) -> bool:
        return self.family == "qwen3"
