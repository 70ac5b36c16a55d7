"""Reads one rank's share of a checkpoint into a backend's layout, a few rows at a time."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from klpm.engine.loading.checkpoint import Checkpoint, round_rows
from klpm.engine.model.config import ModelConfig
from klpm.engine.model.llama import Layer, Weights
from klpm.engine.model.sharding import Shard
from klpm.kernels.blocks import Blocks
from klpm.kernels.cpu.backend import CpuBackend
from klpm.kernels.cpu.repack import Panels
from klpm.kernels.gpu.backend import TritonBackend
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


class _Share(NamedTuple):
    """This rank's part of one matrix of the checkpoint."""

    name: str
    rows: _Split
    columns: _Split

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.size, self.columns.size


def count_parameters(config: ModelConfig, shard: Shard) -> int:
    """In this rank's matrices. Each has the hidden size as one of its dimensions."""
    query_and_output_rows = 2 * len(shard.heads) * config.head_dim
    key_and_value_rows = 2 * len(shard.kv_heads) * config.head_dim
    gate_up_and_down_rows = 3 * len(shard.mlp)
    layer_rows = query_and_output_rows + key_and_value_rows + gate_up_and_down_rows
    vocab_rows = len(shard.vocab) * (1 if config.tie_word_embeddings else 2)
    return config.hidden_size * (config.num_layers * layer_rows + vocab_rows)


def load_weights(
    checkpoint: Checkpoint,
    config: ModelConfig,
    shard: Shard,
    backend: Backend,
    *,
    quantized: bool = False,
    preloaded: Mapping[str, Panels] | None = None,
) -> Weights:
    """With `quantized`, a backend that can run quantized matrices gets them as they are.

    `preloaded` holds whole matrices that are repacked already, so it is for a single rank.
    Raises BadTensorError for a matrix that cannot be repacked.
    """
    loader = _Loader(checkpoint, config, shard, backend, quantized, preloaded or {})
    names = checkpoint.vocabulary_names(config.tie_word_embeddings)
    embedding = loader.vocabulary(names.embedding)
    return Weights(
        first_token=shard.vocab.start,
        embedding=embedding,
        head=embedding if names.head == names.embedding else loader.vocabulary(names.head),
        layers=[loader.layer(f"model.layers.{index}") for index in range(config.num_layers)],
        final_norm=loader.norm("model.norm", config.hidden_size),
    )


class _Loader:
    def __init__(
        self,
        checkpoint: Checkpoint,
        config: ModelConfig,
        shard: Shard,
        backend: Backend,
        quantized: bool,
        preloaded: Mapping[str, Panels],
    ) -> None:
        self._checkpoint = checkpoint
        self._config = config
        self._shard = shard
        self._backend = backend
        self._quantized = quantized
        self._preloaded = preloaded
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
        """Where this rank's share reaches past the last token, its rows are padding."""
        size, own = self._config.vocab_size, self._shard.vocab
        real = _Split(size, range(own.start, min(own.stop, size)))
        share = _Share(name, rows=real, columns=self._hidden)
        # The head's inputs have large outliers, and nothing comes after it to average errors out.
        return self._matrix([share], padding=len(own) - len(real.own), refined=True)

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
        shares = [
            _Share(f"{name}.weight", rows=rows, columns=self._hidden)
            for name, rows in projections.items()
        ]
        bias = None
        if self._config.has_qkv_bias:
            biases = [
                self._checkpoint.read(f"{name}.bias", (rows.size,), rows.own_slice())
                for name, rows in projections.items()
            ]
            bias = torch.cat(biases)
        return self._matrix(shares, bias=bias)

    def _head_norms(self, attention: str) -> HeadNorms:
        query_norm = self.norm(f"{attention}.q_norm", self._config.head_dim)
        key_norm = self.norm(f"{attention}.k_norm", self._config.head_dim)
        return HeadNorms(weights=torch.stack([query_norm, key_norm]), eps=self._config.rms_norm_eps)

    def _gate_up(self, mlp: str) -> Matrix:
        gate = _Share(f"{mlp}.gate_proj.weight", rows=self._mlp, columns=self._hidden)
        up = _Share(f"{mlp}.up_proj.weight", rows=self._mlp, columns=self._hidden)
        return self._matrix([gate, up], gated=True)

    def _to_hidden(self, name: str, inputs: _Split) -> Matrix:
        """A projection back to the hidden size. The ranks split it by its inputs."""
        return self._matrix([_Share(f"{name}.weight", rows=self._hidden, columns=inputs)])

    def _matrix(
        self,
        shares: Sequence[_Share],
        bias: Tensor | None = None,
        gated: bool = False,
        padding: int = 0,
        refined: bool = False,
    ) -> Matrix:
        """One matrix with the rows of all the shares, and then `padding` more."""
        backend = self._backend
        outputs = sum(len(share.rows.own) for share in shares) + padding
        inputs = len(shares[0].columns.own)
        stored = self._blocks(shares) if self._quantized else []
        if stored and isinstance(backend, CpuBackend):
            panels = [
                self._preloaded.get(share.name) or backend.repack(blocks)
                for share, blocks in zip(shares, stored, strict=True)
            ]
            return backend.join(panels, outputs, bias, gated, refined)
        if stored and isinstance(backend, TritonBackend):
            return backend.join(list(map(backend.repack, stored)), outputs, bias, gated)
        chunks: Iterator[Tensor]
        if gated:
            gates, ups = map(self._chunks, shares)
            pairs = zip(gates, ups, strict=True)
            chunks = (torch.stack(pair, dim=1).flatten(0, 1) for pair in pairs)  # Rows alternate.
        else:
            chunks = chain(*map(self._chunks, shares), [torch.zeros(padding, inputs)])
        return backend.pack(chunks, outputs, inputs, bias, gated)

    def _blocks(self, shares: Sequence[_Share]) -> list[Blocks]:
        """Nothing if all are stored as floats. If only some are, those are rounded to 8 bits."""
        stored = [self._checkpoint.read_blocks(share.name, share.shape) for share in shares]
        if not any(stored):
            return []
        parts = []
        for share, blocks in zip(shares, stored, strict=True):
            whole = blocks or round_rows(self._checkpoint, share.name, share.shape)
            parts.append(whole.select(share.rows.own_slice(), share.columns.own_slice()))
        return parts

    def _chunks(self, share: _Share) -> Iterator[Tensor]:
        """A share as floats, a few rows at a time."""
        rows, columns = share.rows, share.columns
        multiples = max(1, _CHUNK_VALUES // columns.size // _CHUNK_ROW_MULTIPLE)
        step = multiples * _CHUNK_ROW_MULTIPLE
        for first in rows.own[::step]:
            chunk_rows = slice(first, min(first + step, rows.own.stop))
            yield self._checkpoint.read(share.name, share.shape, chunk_rows, columns.own_slice())
