"""Reads one rank's share of a checkpoint into a backend's layout, a few rows at a time."""

from collections.abc import Iterator
from itertools import chain

import torch
from torch import Tensor

from klpm.engine.loading.checkpoint import Checkpoint
from klpm.engine.model.config import ModelConfig
from klpm.engine.model.llama import Layer, Weights
from klpm.engine.model.sharding import Shard
from klpm.kernels.interface import Backend, HeadNorms, Matrix

_CHUNK_VALUES = 1 << 22


def count_parameters(config: ModelConfig, shard: Shard) -> int:
    heads = 2 * (len(shard.heads) + len(shard.kv_heads))
    layer_rows = heads * config.head_dim + 3 * len(shard.mlp)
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
        self._checkpoint, self._config, self._shard = checkpoint, config, shard
        self._backend = backend

    def layer(self, name: str) -> Layer:
        config, shard = self._config, self._shard
        hidden, dim = config.hidden_size, config.head_dim
        # Each pair is a dimension's full size and this rank's part of it.
        query = config.num_heads * dim, range(shard.heads.start * dim, shard.heads.stop * dim)
        kv = config.num_kv_heads * dim, range(shard.kv_heads.start * dim, shard.kv_heads.stop * dim)
        mlp = config.intermediate_size, shard.mlp
        attention = {"q": query, "k": kv, "v": kv}
        qkv = (self._rows(f"{name}.self_attn.{n}_proj", *part) for n, part in attention.items())
        gate, up = (self._rows(f"{name}.mlp.{n}_proj", *mlp) for n in ("gate", "up"))
        gate_up = (torch.stack(pair, 1).flatten(0, 1) for pair in zip(gate, up, strict=True))
        bias, head_norms = None, None
        if config.has_qkv_bias:
            read = self._checkpoint.read
            bias = torch.cat(
                [
                    read(f"{name}.self_attn.{n}_proj.bias", (size,), slice(own.start, own.stop))
                    for n, (size, own) in attention.items()
                ]
            )
        if config.has_head_norms:
            norms = [self.norm(f"{name}.self_attn.{n}_norm", dim) for n in ("q", "k")]
            head_norms = HeadNorms(torch.stack(norms), config.rms_norm_eps)
        return Layer(
            head_norms=head_norms,
            attention_norm=self.norm(f"{name}.input_layernorm", hidden),
            qkv=self._backend.pack(chain(*qkv), len(query[1]) + 2 * len(kv[1]), hidden, bias),
            attention_out=self._columns(f"{name}.self_attn.o_proj", *query),
            mlp_norm=self.norm(f"{name}.post_attention_layernorm", hidden),
            gate_up=self._backend.pack(gate_up, 2 * len(shard.mlp), hidden, gated=True),
            down=self._columns(f"{name}.mlp.down_proj", *mlp),
        )

    def vocabulary(self, name: str) -> Matrix:
        size, hidden, own = self._config.vocab_size, self._config.hidden_size, self._shard.vocab
        real = range(own.start, min(own.stop, size))
        padding = torch.zeros(len(own) - len(real), hidden)
        return self._backend.pack(chain(self._rows(name, size, real), [padding]), len(own), hidden)

    def norm(self, name: str, size: int) -> Tensor:
        weight = self._checkpoint.read(f"{name}.weight", (size,))
        return weight.to(self._backend.config.device, self._backend.activation_dtype)

    def _rows(self, name: str, size: int, own: range) -> Iterator[Tensor]:
        hidden = self._config.hidden_size
        return self._chunks(name, (size, hidden), own, range(hidden))

    def _columns(self, name: str, size: int, own: range) -> Matrix:
        hidden = self._config.hidden_size
        chunks = self._chunks(name, (hidden, size), range(hidden), own)
        return self._backend.pack(chunks, hidden, len(own))

    def _chunks(
        self, name: str, shape: tuple[int, int], rows: range, columns: range
    ) -> Iterator[Tensor]:
        step = 64 * max(1, _CHUNK_VALUES // shape[1] // 64)
        for first in rows[::step]:
            part = slice(first, min(first + step, rows.stop)), slice(columns.start, columns.stop)
            yield self._checkpoint.read(f"{name}.weight", shape, *part)
