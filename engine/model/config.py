"""A model's family and shape: all that the forward pass needs to know besides the weights."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from klpm.engine.model.families import FAMILIES, Family
from klpm.engine.model.layer import Heads, Layer
from klpm.engine.model.tensors import Axis, Module, Norm, Stored, stored_tensors

EMBEDDING, HEAD = "model.embed_tokens.weight", "lm_head.weight"
CLASSIFIER = "cls.output.weight"

Layout = Literal["awq", "gptq", "gptq_v2", "packed", "int8", "fp8"]
"""loading/safetensors/quantized_layouts.py describes each."""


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
    family: str
    """A key of `FAMILIES`."""
    vocab_size: int
    hidden_size: int
    layers: tuple[Layer, ...]
    rms_norm_eps: float
    max_position_embeddings: int
    tie_word_embeddings: bool
    dtype: str | None
    """Such as "bfloat16". None for a quantized GGUF file, or if the checkpoint does not say."""
    eos_token_ids: tuple[int, ...] = ()
    head_labels: tuple[int, int] | None = None
    """The only two tokens for which the files have rows of the head, as in a reranker's GGUF."""
    long_rope_from: int | None = None
    """A served context of more tokens rotates with other frequencies, at every position."""
    unscaled_context: int | None = None
    """Past it, the model scales each query by its position, which is not implemented."""
    embedding_scale: float = 1.0
    residual_scale: float = 1.0
    """Multiplies what each block adds to the residual."""
    logit_scale: float = 1.0
    quantization: Quantization | None = None
    """None for a GGUF file, in which each tensor has a type of its own."""

    @property
    def traits(self) -> Family:
        return FAMILIES[self.family]

    @property
    def num_layers(self) -> int:
        return len(self.layers)

    @property
    def heads(self) -> Heads:
        """The heads of every layer, since a backend is set up for one shape."""
        (heads,) = {layer.mixer.heads for layer in self.layers}
        return heads

    @property
    def hidden(self) -> Axis:
        return Axis(self.hidden_size)

    @property
    def final_norm(self) -> Norm:
        return Norm(Module("model.norm", "output_norm"), self.hidden, scale=self.logit_scale)

    def stored_tensors(self) -> list[Stored]:
        """All tensors of the model's files. A tied model need not store the head."""
        vocabulary = (Axis(self.vocab_size),)
        head = CLASSIFIER if self.head_labels else "output.weight"
        return [
            Stored(EMBEDDING, "token_embd.weight", vocabulary, self.hidden),
            Stored(HEAD, head, vocabulary, self.hidden),
            *self.final_norm.stored(),
            *self.layer_tensors(),
        ]

    def layer_tensors(self) -> Iterator[Stored]:
        """The tensors of all layers, by their full names."""
        for index, layer in enumerate(self.layers):
            for table in layer.tensors(self.hidden):
                yield from (tensor.in_layer(index) for tensor in stored_tensors(table))
