"""Reads one rank's share of a checkpoint into a backend's layout, a few rows at a time."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from klpm.engine.loading.checkpoint import Checkpoint, round_rows
from klpm.engine.loading.progress import layers_with_progress
from klpm.engine.model.config import ModelConfig
from klpm.engine.model.decoder import Layer, Weights
from klpm.engine.model.sharding import Shard
from klpm.kernels.interface import Backend, HeadNorms, Matrix, Repacked
from klpm.kernels.quant.blocks import Blocks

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
    head_order: tuple[int, ...] | None = None
    """The order in which the rows of each head are wanted, if it is not the stored one."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.size, self.columns.size

    @property
    def is_as_stored(self) -> bool:
        return len(self.rows.own) == self.rows.size and self.head_order is None

    def row_order(self, count: int) -> np.ndarray | slice:
        """An index into `count` rows that are whole heads."""
        if self.head_order is None:
            return slice(None)
        return np.arange(count).reshape(-1, len(self.head_order))[:, self.head_order].ravel()


def _partial_rotary_order(config: ModelConfig) -> tuple[int, ...] | None:
    """The kernels pair each value of a head with the one half a head further on.

    If only a head's first values rotate, their two halves must move that far apart. Queries and
    keys move alike, so their products stay the same.
    """
    rotary_dim, head_dim = config.rotary_dim, config.head_dim
    if rotary_dim == head_dim:
        return None
    rotating, resting = np.split(np.arange(head_dim), [rotary_dim])
    halves = np.hstack([rotating.reshape(2, -1), resting.reshape(2, -1)])
    return tuple(halves.ravel().tolist())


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
    preloaded: Mapping[str, Repacked] | None = None,
) -> Weights:
    """With `quantized`, a backend that can run quantized matrices gets them as they are.

    `preloaded` holds whole matrices that are repacked already, so it is for a single rank.
    Raises BadTensorError for a matrix that cannot be repacked.
    """
    loader = _Loader(checkpoint, config, shard, backend, quantized, preloaded or {})
    names = checkpoint.vocabulary_names(config.tie_word_embeddings)
    embedding = loader.vocabulary(names.embedding)
    is_first_rank = shard.vocab.start == 0
    indices = layers_with_progress(config.num_layers, shown=is_first_rank)
    return Weights(
        first_token=shard.vocab.start,
        embedding=embedding,
        head=embedding if names.head == names.embedding else loader.vocabulary(names.head),
        layers=[loader.layer(f"model.layers.{index}") for index in indices],
        final_norm=loader.norm("model.norm", config.hidden_size, scale=config.logit_scale),
    )


class _Loader:
    def __init__(
        self,
        checkpoint: Checkpoint,
        config: ModelConfig,
        shard: Shard,
        backend: Backend,
        quantized: bool,
        preloaded: Mapping[str, Repacked],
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
        traits = self._config.traits

        def norm(kind: str) -> Tensor:
            return self.norm(f"{name}.{kind}_layernorm", self._hidden.size)

        return Layer(
            attention_norm=norm("input"),
            qkv=self._qkv(attention),
            head_norms=self._head_norms(attention) if traits.has_head_norms else None,
            attention_out=self._to_hidden(f"{attention}.o_proj", inputs=self._query),
            attention_post_norm=norm("post_attention") if traits.has_post_norms else None,
            mlp_norm=norm("pre_feedforward" if traits.has_post_norms else "post_attention"),
            gate_up=self._gate_up(mlp),
            down=self._to_hidden(f"{mlp}.down_proj", inputs=self._mlp),
            mlp_post_norm=norm("post_feedforward") if traits.has_post_norms else None,
        )

    def vocabulary(self, name: str) -> Matrix:
        """Where this rank's share reaches past the last token, its rows are padding."""
        size, own = self._config.vocab_size, self._shard.vocab
        real = _Split(size, range(own.start, min(own.stop, size)))
        share = _Share(name, rows=real, columns=self._hidden)
        # The head's inputs have large outliers, and nothing comes after it to average errors out.
        return self._matrix([share], padding=len(own) - len(real.own), refined=True)

    def norm(self, name: str, size: int, scale: float = 1.0) -> Tensor:
        weight = self._checkpoint.read(f"{name}.weight", (size,)).float()
        if self._config.traits.norms_add_one and not self._checkpoint.norms_include_one:
            weight += 1
        weight *= scale
        return weight.to(self._backend.config.device, self._backend.activation_dtype)

    def _qkv(self, attention: str) -> Matrix:
        """The query, key and value projections as one matrix, in that order."""
        projections = {
            f"{attention}.q_proj": self._query,
            f"{attention}.k_proj": self._kv,
            f"{attention}.v_proj": self._kv,
        }
        query, key, value = self._from_hidden(projections, fused=f"{attention}.qkv_proj")
        order = _partial_rotary_order(self._config)
        shares = [query._replace(head_order=order), key._replace(head_order=order), value]
        bias = None
        if self._config.traits.has_qkv_bias:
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
        projections = {f"{mlp}.gate_proj": self._mlp, f"{mlp}.up_proj": self._mlp}
        return self._matrix(self._from_hidden(projections, fused=f"{mlp}.gate_up_proj"), gated=True)

    def _from_hidden(self, projections: dict[str, _Split], fused: str) -> list[_Share]:
        """A share of each projection. Some families store them in order, in the module `fused`."""
        if not self._config.traits.has_fused_projections:
            return [
                _Share(f"{name}.weight", rows=rows, columns=self._hidden)
                for name, rows in projections.items()
            ]
        size = sum(rows.size for rows in projections.values())
        shares, first = [], 0
        for rows in projections.values():
            own = range(first + rows.own.start, first + rows.own.stop)
            shares.append(_Share(f"{fused}.weight", rows=_Split(size, own), columns=self._hidden))
            first += rows.size
        return shares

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
        if stored:
            parts = []
            for share, blocks in zip(shares, stored, strict=True):
                if share.is_as_stored and share.name in self._preloaded:
                    parts.append(self._preloaded[share.name])
                else:
                    parts.append(backend.repack(blocks))
            return backend.join(parts, outputs, bias, gated, refined)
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
        shapes = {share.name: share.shape for share in shares}  # A fused tensor is read once.
        stored = {name: self._checkpoint.read_blocks(name, shape) for name, shape in shapes.items()}
        if not any(stored.values()):
            return []
        parts = []
        for share in shares:
            whole = stored[share.name] or round_rows(self._checkpoint, share.name, share.shape)
            part = whole.select(share.rows.own_slice(), share.columns.own_slice())
            parts.append(replace(part, rows=part.rows[share.row_order(len(part.rows))]))
        return parts

    def _chunks(self, share: _Share) -> Iterator[Tensor]:
        """A share as floats, a few rows at a time."""
        rows, columns = share.rows, share.columns
        unit = math.lcm(_CHUNK_ROW_MULTIPLE, len(share.head_order) if share.head_order else 1)
        step = unit * max(1, _CHUNK_VALUES // columns.size // unit)
        for first in rows.own[::step]:
            chunk_rows = slice(first, min(first + step, rows.own.stop))
            chunk = self._checkpoint.read(share.name, share.shape, chunk_rows, columns.own_slice())
            yield chunk[share.row_order(len(chunk))]
