"""Reads one rank's share of a checkpoint into a backend's layout, a few rows at a time."""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from klpm.engine.loading.checkpoint import Checkpoint
from klpm.engine.model.config import ModelConfig
from klpm.engine.model.llama import Layer, Weights
from klpm.engine.model.sharding import Shard
from klpm.kernels.interface import Backend, HeadNorms, Matrix

_CHUNK_VALUES = 2**22
"""About how many values are read at once."""
_CHUNK_ROW_MULTIPLE = 64


class _Split(NamedTuple):
    """One dimension of a weight, and the part of it that this rank holds."""

    size: int
    own: range

    @classmethod
    def whole(cls, size: int) -> "_Split":
        return cls(size, range(size))

    @classmethod
    def by_heads(cls, num_heads: int, own_heads: range, head_dim: int) -> "_Split":
        own = range(own_heads.start * head_dim, own_heads.stop * head_dim)
        return cls(num_heads * head_dim, own)

    def own_slice(self) -> slice:
        return slice(self.own.start, self.own.stop)


def count_parameters(config: ModelConfig, shard: Shard) -> int:
    """In this rank's matrices. Each has the hidden size as one of its dimensions."""
    query_and_output_rows = 2 * len(shard.heads) * config.head_dim
    key_and_value_rows = 2 * len(shard.kv_heads) * config.head_dim
    gate_up_and_down_rows = 3 * len(shard.mlp)
    layer_rows = query_and_output_rows + key_and_value_rows + gate_up_and_down_rows
    vocab_rows = len(shard.vocab) * (1 if config.tie_word_embeddings else 2)
    return config.hidden_size * (config.num_layers * layer_rows + vocab_rows)


def load_weights(
    checkpoint: Checkpoint, config: ModelConfig, shard: Shard, backend: Backend
) -> Weights:
    loader = _Loader(checkpoint, config, shard, backend)
    embedding = loader.vocabulary("model.embed_tokens")
    return Weights(
        first_token=shard.vocab.start,
        embedding=embedding,
        head=embedding if config.tie_word_embeddings else loader.vocabulary("lm_head"),
        layers=[loader.layer(f"model.layers.{index}") for index in range(config.num_layers)],
        final_norm=loader.norm("model.norm", config.hidden_size),
    )


class _Loader:
    def __init__(
        self, checkpoint: Checkpoint, config: ModelConfig, shard: Shard, backend: Backend
    ) -> None:
        self._checkpoint = checkpoint
        self._config = config
        self._shard = shard
        self._backend = backend
        self._hidden = _Split.whole(config.hidden_size)
        self._query = _Split.by_heads(config.num_heads, shard.heads, config.head_dim)
        self._kv = _Split.by_heads(config.num_kv_heads, shard.kv_heads, config.head_dim)
        self._mlp = _Split(config.intermediate_size, shard.mlp)

    def layer(self, name: str) -> Layer:
        attention, mlp = f"{name}.self_attn", f"{name}.mlp"
        return Layer(
            attention_norm=self.norm(f"{name}.input_layernorm", self._hidden.size),
            qkv=self._qkv(attention),
            head_norms=self._head_norms(attention) if self._config.has_head_norms else None,
            attention_out=self._to_hidden(f"{attention}.o_proj", inputs=self._query),
            mlp_norm=self.norm(f"{name}.post_attention_layernorm", self._hidden.size),
            gate_up=self._gate_up(mlp),
            down=self._to_hidden(f"{mlp}.down_proj", inputs=self._mlp),
        )

    def vocabulary(self, name: str) -> Matrix:
        """Where this rank's share reaches past the last token, its rows are zeros."""
        size, own = self._config.vocab_size, self._shard.vocab
        real = _Split(size, range(own.start, min(own.stop, size)))
        padding = torch.zeros(len(own) - len(real.own), self._hidden.size)
        chunks = chain(self._chunks(name, rows=real, columns=self._hidden), [padding])
        return self._backend.pack(chunks, outputs=len(own), inputs=self._hidden.size)

    def norm(self, name: str, size: int) -> Tensor:
        weight = self._checkpoint.read(f"{name}.weight", (size,))
        return weight.to(self._backend.config.device, self._backend.activation_dtype)

    def _qkv(self, attention: str) -> Matrix:
        """The query, key and value projections as one matrix, in that order."""
        projections = {
            f"{attention}.q_proj": self._query,
            f"{attention}.k_proj": self._kv,
            f"{attention}.v_proj": self._kv,
        }
        chunks = chain.from_iterable(
            self._chunks(name, rows=rows, columns=self._hidden)
            for name, rows in projections.items()
        )
        bias = None
        if self._config.has_qkv_bias:
            biases = [
                self._checkpoint.read(f"{name}.bias", (rows.size,), rows.own_slice())
                for name, rows in projections.items()
            ]
            bias = torch.cat(biases)
        outputs = sum(len(rows.own) for rows in projections.values())
        return self._backend.pack(chunks, outputs=outputs, inputs=self._hidden.size, bias=bias)

    def _head_norms(self, attention: str) -> HeadNorms:
        query_norm = self.norm(f"{attention}.q_norm", self._config.head_dim)
        key_norm = self.norm(f"{attention}.k_norm", self._config.head_dim)
        return HeadNorms(weights=torch.stack([query_norm, key_norm]), eps=self._config.rms_norm_eps)

    def _gate_up(self, mlp: str) -> Matrix:
        """One matrix whose rows alternate between the gate and the up projection."""
        gates = self._chunks(f"{mlp}.gate_proj", rows=self._mlp, columns=self._hidden)
        ups = self._chunks(f"{mlp}.up_proj", rows=self._mlp, columns=self._hidden)
        chunks = (
            torch.stack([gate, up], dim=1).flatten(0, 1)
            for gate, up in zip(gates, ups, strict=True)
        )
        outputs = 2 * len(self._mlp.own)
        return self._backend.pack(chunks, outputs=outputs, inputs=self._hidden.size, gated=True)

    def _to_hidden(self, name: str, inputs: _Split) -> Matrix:
        """A projection back to the hidden size. The ranks split it by its inputs."""
        chunks = self._chunks(name, rows=self._hidden, columns=inputs)
        return self._backend.pack(chunks, outputs=self._hidden.size, inputs=len(inputs.own))

    def _chunks(self, name: str, rows: _Split, columns: _Split) -> Iterator[Tensor]:
        """This rank's part of a matrix, a few rows at a time."""
        shape = (rows.size, columns.size)
        multiples = max(1, _CHUNK_VALUES // columns.size // _CHUNK_ROW_MULTIPLE)
        step = multiples * _CHUNK_ROW_MULTIPLE
        for first in rows.own[::step]:
            chunk_rows = slice(first, min(first + step, rows.own.stop))
            yield self._checkpoint.read(f"{name}.weight", shape, chunk_rows, columns.own_slice())
