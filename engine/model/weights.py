"""Reads a checkpoint into a backend's layout, a few rows at a time."""

from collections.abc import Iterator
from itertools import chain

import torch
from torch import Tensor

from klpm.engine.model.checkpoint import Checkpoint
from klpm.engine.model.config import ModelConfig
from klpm.engine.model.llama import Layer, Weights
from klpm.kernels.interface import Backend, Matrix

_CHUNK_VALUES = 1 << 22


def count_parameters(config: ModelConfig) -> int:
    heads = 2 * (config.num_heads + config.num_kv_heads)
    layer_rows = heads * config.head_dim + 3 * config.intermediate_size
    vocab_rows = config.vocab_size * (1 if config.tie_word_embeddings else 2)
    return config.hidden_size * (config.num_layers * layer_rows + vocab_rows)


def load_weights(checkpoint: Checkpoint, config: ModelConfig, backend: Backend) -> Weights:
    loader = _Loader(checkpoint, config, backend)
    embedding = loader.matrix("model.embed_tokens", config.vocab_size, config.hidden_size)
    head = embedding
    if not config.tie_word_embeddings:
        head = loader.matrix("lm_head", config.vocab_size, config.hidden_size)
    layers = [loader.layer(f"model.layers.{index}") for index in range(config.num_layers)]
    return Weights(embedding, layers, loader.norm("model.norm"), head)


class _Loader:
    def __init__(self, checkpoint: Checkpoint, config: ModelConfig, backend: Backend) -> None:
        self._checkpoint, self._config, self._backend = checkpoint, config, backend

    def layer(self, name: str) -> Layer:
        config = self._config
        hidden, mlp = config.hidden_size, config.intermediate_size
        query, kv = config.num_heads * config.head_dim, config.num_kv_heads * config.head_dim
        qkv = chain.from_iterable(
            self._chunks(f"{name}.self_attn.{part}_proj", rows, hidden)
            for part, rows in (("q", query), ("k", kv), ("v", kv))
        )
        gate, up = (self._chunks(f"{name}.mlp.{part}_proj", mlp, hidden) for part in ("gate", "up"))
        gate_up = (torch.stack(pair, 1).flatten(0, 1) for pair in zip(gate, up, strict=True))
        return Layer(
            attention_norm=self.norm(f"{name}.input_layernorm"),
            qkv=self._backend.pack(qkv, query + 2 * kv, hidden),
            attention_out=self.matrix(f"{name}.self_attn.o_proj", hidden, query),
            mlp_norm=self.norm(f"{name}.post_attention_layernorm"),
            gate_up=self._backend.pack(gate_up, 2 * mlp, hidden, gated=True),
            down=self.matrix(f"{name}.mlp.down_proj", hidden, mlp),
        )

    def matrix(self, name: str, rows: int, columns: int) -> Matrix:
        return self._backend.pack(self._chunks(name, rows, columns), rows, columns)

    def norm(self, name: str) -> Tensor:
        weight = self._checkpoint.read(f"{name}.weight", (self._config.hidden_size,))
        return weight.to(self._backend.config.device, self._backend.activation_dtype)

    def _chunks(self, name: str, rows: int, columns: int) -> Iterator[Tensor]:
        step = 64 * max(1, _CHUNK_VALUES // columns // 64)
        for first in range(0, rows, step):
            yield self._checkpoint.read(
                f"{name}.weight", (rows, columns), slice(first, first + step)
            )
