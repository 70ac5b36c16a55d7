"""A model's family and shape: all that the forward pass needs to know besides the weights."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from klpm.engine.model.blocks.layer_embedding import LayerInputs
from klpm.engine.model.families import FAMILIES, Family
from klpm.engine.model.layer import Heads, Layer
from klpm.engine.model.tensors import Axis, Idle, Module, Norm, Stored, Table, stored_tensors

EMBEDDING, HEAD = "model.embed_tokens.weight", "lm_head.weight"
CLASSIFIER = "cls.output.weight"

Layout = Literal["awq", "gptq", "gptq_v2", "packed", "int8", "fp8", "mxfp4"]
"""loading/safetensors/quantized_layouts.py describes each but MXFP4, which needs no unpacking."""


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
    logit_cap: float | None = None
    layer_inputs: LayerInputs | None = None
    quantization: Quantization | None = None
    """None for a GGUF file, in which each tensor has a type of its own."""

    @property
    def traits(self) -> Family:
        return FAMILIES[self.family]

    @property
    def num_layers(self) -> int:
        return len(self.layers)

    @property
    def head_shapes(self) -> list[Heads]:
        """Those of the attention layers, the largest size first."""
        shapes = {layer.mixer.heads for layer in self.layers if layer.mixer.heads}
        return sorted(shapes, key=lambda heads: (-heads.size, heads))

    @property
    def heads(self) -> Heads:
        """Those for which a backend is chosen."""
        return self.head_shapes[0]

    @property
    def is_hybrid(self) -> bool:
        """Whether some layers are recurrent."""
        return any(layer.mixer.heads is None for layer in self.layers)

    @property
    def hidden(self) -> Axis:
        return Axis(self.hidden_size)

    @property
    def final_norm(self) -> Norm:
        return Norm(Module("model.norm", "output_norm"), self.hidden, scale=self.logit_scale)

    @property
    def input_table(self) -> Table:
        return self.layer_inputs.tensors(self.hidden) if self.layer_inputs else {}

    def idle_tensors(self) -> list[Stored]:
        return [
            tensor.in_layer(index)
            for index, layer in enumerate(self.layers)
            for weight in layer.mixer.tensors(self.hidden).values()
            if isinstance(weight, Idle)
            for tensor in weight.tensors
        ]

    def stored_tensors(self) -> list[Stored]:
        """All tensors of the model's files. A tied model need not store the head."""
        vocabulary = (Axis(self.vocab_size),)
        head = CLASSIFIER if self.head_labels else "output.weight"
        return [
            Stored(EMBEDDING, "token_embd.weight", vocabulary, self.hidden),
            Stored(HEAD, head, vocabulary, self.hidden),
            *self.final_norm.stored(),
            *stored_tensors(self.input_table),
            *self.layer_tensors,
        ]

    @cached_property
    def layer_tensors(self) -> tuple[Stored, ...]:
        """The tensors of all layers, by their full names."""
        return tuple(
            tensor.in_layer(index)
            for index, layer in enumerate(self.layers)
            for table in layer.tensors(self.hidden)
            for tensor in stored_tensors(table)
        )

    @property
    def least_usage(self) -> float:
        """The share of the tokens that one expert gets. It is 1 in a dense model."""
        return min(self.weights_by_usage)

    def weights_read(self, rows: int) -> float:
        """How many weights a step reads, the head's included."""
        return read_by(rows, self.weights_by_usage)

    @cached_property
    def weights_by_usage(self) -> Mapping[float, float]:
        weights = Counter({1.0: self.vocab_size * self.hidden_size})
        for tensor in self.layer_tensors:
            if tensor.columns:
                weights[tensor.usage] += math.prod(tensor.shape)
        return weights


def read_by(rows: int, sizes_by_usage: Mapping[float, float]) -> float:
    """How much of the weights `rows` read between them, if they pick experts at random."""
    return sum(size * (1 - (1 - usage) ** rows) for usage, size in sizes_by_usage.items())
