"""Reads one rank's share of a checkpoint into a backend's layout, a few rows at a time."""

import logging
import math
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, product
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from torch import Tensor

from klpm.engine.loading.checkpoint import Checkpoint, round_rows
from klpm.engine.model.config import ModelConfig
from klpm.engine.model.decoder import LayerWeights, Weights
from klpm.engine.model.sharding import Shard
from klpm.engine.model.tensors import (
    Axis,
    ExpertSet,
    Floats,
    Linear,
    Norm,
    Number,
    QueryKeyNorms,
    Stored,
    Table,
    TokenTable,
)
from klpm.kernels.interface import Backend, Expert, Experts, HeadNorms, Matrix, Repacked
from klpm.kernels.quant.blocks import Blocks

_CHUNK_VALUES = 2**22
"""About how many values are read at once."""
_CHUNK_ROW_MULTIPLE = 64
logger = logging.getLogger("klpm")

_QUIET_SECONDS = 5
_SECONDS_BETWEEN_LINES = 15


class _HeadRows(NamedTuple):
    stored: int
    wanted: NDArray[np.int64]


class _Share(NamedTuple):
    """This rank's part of one projection or vector of the checkpoint."""

    name: str
    shape: tuple[int, ...]
    rows: range
    columns: range
    head: _HeadRows | None = None
    """None if all rows are wanted in the stored order."""

    @property
    def is_as_stored(self) -> bool:
        return len(self.rows) == self.shape[0] and self.head is None

    @property
    def outputs(self) -> int:
        count = len(self.rows)
        return count // self.head.stored * len(self.head.wanted) if self.head else count

    def row_order(self, count: int) -> np.ndarray | slice:
        """An index into `count` rows that are whole heads."""
        if self.head is None:
            return slice(None)
        return np.arange(count).reshape(-1, self.head.stored)[:, self.head.wanted].ravel()


def _head_rows(axis: Axis) -> list[_HeadRows | None]:
    """One entry for each pass over the heads. Any gates have the first.

    The two halves of a head's rotating values move half a head apart, as the kernels pair them.
    Queries and keys move alike, so their products stay the same.
    """
    if axis.loads_as_stored:
        return [None]
    size = axis.unit // 2 if axis.has_gates else axis.unit
    rotating, resting = np.split(np.arange(size), [axis.rotary_dim or size])
    order = np.hstack([rotating.reshape(2, -1), resting.reshape(2, -1)]).ravel()
    passes = [np.arange(size, axis.unit), order] if axis.has_gates else [order]
    return [_HeadRows(axis.unit, wanted) for wanted in passes]


def _as_slice(values: range) -> slice:
    return slice(values.start, values.stop)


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
    embedding = head = loader.vocabulary(names.embedding, config.hidden_size)
    if names.head != names.embedding:
        head = loader.vocabulary(names.head, config.hidden_size)
    is_first_rank = shard.vocab.start == 0
    indices = layers_with_progress(config.num_layers, shown=is_first_rank)
    return Weights(
        first_token=shard.vocab.start,
        embedding=embedding,
        head=head,
        layers=[loader.layer(index) for index in indices],
        final_norm=loader.norm(config.final_norm),
        layer_inputs=loader.table(config.input_table, layer=None),
    )


@dataclass(frozen=True)
class _Loader:
    checkpoint: Checkpoint
    config: ModelConfig
    shard: Shard
    backend: Backend
    quantized: bool
    preloaded: Mapping[str, Repacked]
    rounds_floats: bool = False

    def layer(self, index: int) -> LayerWeights:
        tables = self.config.layers[index].tensors(self.config.hidden)
        return LayerWeights(*(self.table(table, index) for table in tables))

    def vocabulary(self, name: str, width: int) -> Matrix:
        """Where this rank's share reaches past the last token, its rows are padding."""
        size, own = self.config.vocab_size, self.shard.vocab
        tokens = range(own.start, min(own.stop, size))
        share = _Share(name, (size, width), rows=tokens, columns=range(width))
        # The head's inputs have large outliers, and nothing comes after it to average errors out.
        return self._matrix([share], padding=len(own) - len(tokens), refined=True)

    def norm(self, norm: Norm, layer: int | None = None) -> Tensor:
        weight = self._whole(self._shares(norm.stored(), layer)).float()
        if self.config.traits.norms_add_one and not self.checkpoint.norms_include_one:
            weight += 1
        weight *= norm.scale
        return weight.to(self.backend.config.device, self.backend.activation_dtype)

    def table(self, table: Table, layer: int | None) -> SimpleNamespace:
        loaded: dict[str, object] = dict.fromkeys(table)
        for name, weight in table.items():
            if isinstance(weight, Linear):
                loaded[name] = self._linear(weight, layer)
            elif isinstance(weight, ExpertSet):
                loaded[name] = self._experts(weight, layer)
            elif isinstance(weight, TokenTable):
                loaded[name] = self.vocabulary(weight.tensor.name, weight.tensor.shape[1])
            elif isinstance(weight, Number):
                loaded[name] = float(self._whole(self._shares(weight.stored(), layer)))
            elif isinstance(weight, Floats):
                values = self._whole(self._shares(weight.stored(), layer))
                loaded[name] = values.to(self.backend.config.device, torch.float32)
            elif isinstance(weight, Norm):
                loaded[name] = self.norm(weight, layer)
            elif isinstance(weight, QueryKeyNorms):
                both = [
                    self.norm(norm or weight.query, layer) for norm in (weight.query, weight.key)
                ]
                eps = self.config.rms_norm_eps
                loaded[name] = HeadNorms(torch.stack(both), eps, weight.norms_values)
        return SimpleNamespace(**loaded)

    def _linear(self, linear: Linear, layer: int | None) -> Matrix:
        biases = self._shares(linear.biases(), layer)
        bias = self._whole(biases) if biases else None
        if bias is not None and linear.inputs.split != "none" and self.shard.rank:
            bias.zero_()  # The ranks' results are summed, so only the first adds it.
        shares = self._shares(linear.matrices(), layer)
        return self._matrix(shares + shares[-1:] * linear.repeats_last, bias, linear.gated)

    def _experts(self, experts: ExpertSet, layer: int | None) -> Experts:
        """Loads one at a time. If any matrix of the first is quantized, all become so."""
        first = self._shares(experts.gate_ups[0].matrices() + experts.downs[0].matrices(), layer)
        is_quantized = self.quantized and bool(self._blocks(first))
        loader = replace(self, quantized=is_quantized, rounds_floats=is_quantized)
        each = (
            Expert(loader._linear(gate_up, layer), loader._linear(down, layer))
            for gate_up, down in zip(experts.gate_ups, experts.downs, strict=True)
        )
        return self.backend.stack(each, len(experts.downs))

    def _shares(self, tensors: Sequence[Stored], layer: int | None) -> list[_Share]:
        """A share of each projection. A fused tensor has several."""
        shares = []
        for tensor in tensors:
            name = tensor.name if layer is None else tensor.in_layer(layer).name
            columns = self.shard.values(tensor.columns) if tensor.columns else range(0)
            first = 0
            for axis in tensor.rows:
                own = self.shard.values(axis)
                to_the_end = range(first + own.start, first + min(own.stop, axis.size))
                from_the_start = range(first, first + own.stop - axis.size)
                for rows, head in product([to_the_end, from_the_start], _head_rows(axis)):
                    if rows:
                        shares.append(_Share(name, tensor.shape, rows, columns, head))
                first += axis.size
        return shares

    def _whole(self, shares: Sequence[_Share]) -> Tensor:
        parts = []
        for share in shares:
            part = self.checkpoint.read(share.name, share.shape, _as_slice(share.rows))
            parts.append(part[share.row_order(len(part))])
        return torch.cat(parts)

    def _matrix(
        self,
        shares: Sequence[_Share],
        bias: Tensor | None = None,
        gated: bool = False,
        padding: int = 0,
        refined: bool = False,
    ) -> Matrix:
        """One matrix with the rows of all the shares, and then `padding` more."""
        backend = self.backend
        outputs = sum(share.outputs for share in shares) + padding
        inputs = len(shares[0].columns)
        stored = self._blocks(shares) if self.quantized else []
        if stored:
            parts = []
            for share, blocks in zip(shares, stored, strict=True):
                if share.is_as_stored and share.name in self.preloaded:
                    parts.append(self.preloaded[share.name])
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
        stored = {name: self.checkpoint.read_blocks(name, shape) for name, shape in shapes.items()}
        if not (any(stored.values()) or self.rounds_floats):
            return []
        parts = []
        for share in shares:
            whole = stored[share.name] or round_rows(self.checkpoint, share.name, share.shape)
            part = whole.select(_as_slice(share.rows), _as_slice(share.columns))
            parts.append(replace(part, rows=part.rows[share.row_order(len(part.rows))]))
        return parts

    def _chunks(self, share: _Share) -> Iterator[Tensor]:
        """A share as floats, a few rows at a time."""
        rows, columns = share.rows, _as_slice(share.columns)
        head_rows = share.head.stored if share.head else 1
        unit = math.lcm(_CHUNK_ROW_MULTIPLE, head_rows)
        step = unit * max(1, _CHUNK_VALUES // share.shape[1] // unit)
        for first in rows[::step]:
            chunk_rows = slice(first, min(first + step, rows.stop))
            chunk = self.checkpoint.read(share.name, share.shape, chunk_rows, columns)
            yield chunk[share.row_order(len(chunk))]


def layers_with_progress(
    count: int, *, shown: bool, clock: Callable[[], float] = time.monotonic
) -> Iterator[int]:
    """Counts like `range`. Once that has taken a while, a terminal gets a bar, and a log lines."""
    if not shown:
        yield from range(count)
        return
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    bar = Progress(
        *Progress.get_default_columns(),
        MofNCompleteColumn(),
        console=Console(stderr=True),
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
    )
    task = bar.add_task("Loading layers", total=count)
    due = clock() + _QUIET_SECONDS
    try:
        for loaded in range(count):
            bar.update(task, completed=loaded)
            now = clock()
            if now >= due and on_terminal:
                bar.start()
                bar.refresh()
            elif now >= due:
                logger.info("Loaded %d of %d layers", loaded, count)
                due = now + _SECONDS_BETWEEN_LINES
            yield loaded
    finally:
        if bar.live.is_started:
            bar.stop()
