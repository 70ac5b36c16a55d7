"""What the model asks of a backend. Private: may change in any release.

Kernels write into tensors that the caller owns, so a step can be recorded and replayed.
Tensors are two-dimensional with a row per token, and indices are int32.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, Self

import torch
from torch import Tensor

from klpm.kernels.activations import Activation
from klpm.kernels.attention.plan import AttentionPlan, Tiling
from klpm.kernels.attention.pool import KVCache as KVCache
from klpm.kernels.attention.pool import KVPool
from klpm.kernels.quant.blocks import Blocks, BlockType
from klpm.kernels.recurrence import DeltaWeights, StateRows
from klpm.kernels.routing import Routing
from klpm.kernels.sampling.edits import Edits, TokenCounts


class UnsupportedError(Exception):
    """A backend cannot run this model on this machine. The message says why."""


@dataclass(frozen=True)
class KernelConfig:
    """The head counts are those of one rank."""

    device: torch.device
    dtype: torch.dtype
    num_heads: int
    num_kv_heads: int
    head_dim: int
    block_size: int
    integer_cache: torch.dtype | None = None
    """int16 or int8. Each key and value is then stored in that type, with a float32 scale."""
    activation: Activation = "silu"

    @property
    def cache_dtype(self) -> torch.dtype:
        return self.integer_cache or self.dtype

    @property
    def group(self) -> int:
        return self.num_heads // self.num_kv_heads


@dataclass(frozen=True)
class Matrix:
    """A weight in the layout of the backend that packed it."""

    data: Tensor
    outputs: int
    inputs: int
    bias: Tensor | None = None
    gated: bool = False
    """If so, a gate and an up projection, each with its bias, join as in `activations.py`."""


class Expert(NamedTuple):
    """A gated MLP, made by `pack` or `join`."""

    gate_up: Matrix
    down: Matrix


@dataclass(frozen=True, kw_only=True)
class Experts:
    """The experts of one layer. Each backend's subclass holds their weights."""

    count: int
    hidden: int
    width: int
    """The inputs of each down projection."""


Repacked = Any
"""Quantized rows in a backend's own layout. Only that backend reads them."""


@dataclass(frozen=True)
class HeadNorms:
    """An RMSNorm over each query and key head, before it is rotated."""

    weights: Tensor
    """[2, head_dim]: for queries, then for keys."""
    eps: float
    norms_values: bool = False
    """Whether each value head gets one too, which has no weights."""


@dataclass(frozen=True)
class Parts:
    """Float32 scratch for the partial results of attention."""

    values: Tensor
    """[parts, heads, head_dim]"""
    lse: Tensor
    """[parts, heads]. The CPU kernels keep more for each part, in scratch of their own."""

    @classmethod
    def allocate(cls, count: int, config: KernelConfig) -> "Parts":
        values = torch.empty(count, config.num_heads, config.head_dim, device=config.device)
        return cls(values, values.new_empty(count, config.num_heads))


@dataclass(frozen=True, kw_only=True)
class QuantizedCases:
    """What checks.py must try in order to reach all of a backend's quantized kernels."""

    type_names: tuple[str, ...] = ()
    rows: tuple[int, ...] = ()
    """A number of activation rows for each way to multiply."""
    exact_up_to: int = 0
    """Rounding activations changes no whole numbers, if each group's largest is exactly this."""
    refines: bool = False
    """Whether `join` honours `refined`."""
    embeds_exactly: bool = False


class Backend(Protocol):
    name: str
    is_for_gpus: bool
    """If so, steps overlap and graphs are padded, even when the kernels run in an interpreter."""
    can_capture: bool
    """Whether `capture` saves any time."""
    runs_quantized: bool
    """Whether it has `repack` and `join`. If not, the loader expands quantized weights."""
    quantized_cases: QuantizedCases
    config: KernelConfig
    activation_dtype: torch.dtype
    """Also the type of norm weights and biases."""
    tiling: Tiling
    page_bytes: int
    """The size of one page's keys and values in one layer."""

    def for_heads(self, queries: int, kv: int, size: int) -> Self:
        """This backend for layers with other heads. What either one captures includes both."""
        config = replace(self.config, num_heads=queries, num_kv_heads=kv, head_dim=size)
        if config == self.config:
            return self
        other = copy(self)
        other.configure(config)
        return other

    def configure(self, config: KernelConfig) -> None:
        """Sets `config`, and all that depends on its heads. Raises UnsupportedError."""

    def pack(
        self,
        chunks: Iterable[Tensor],
        outputs: int,
        inputs: int,
        bias: Tensor | None = None,
        gated: bool = False,
    ) -> Matrix:
        """Makes a float matrix from chunks of rows, so that a large weight is never held twice.

        The rows of a gated matrix alternate: gate 0, up 0, gate 1, up 1 and so on. Its bias does
        not: it is the gate's whole bias, and then the up projection's.
        """

    def repack(self, blocks: Blocks) -> Repacked:
        """Moves quantized rows into the kernels' layout. Raises BadTensorError."""

    def join(
        self,
        parts: Sequence[Repacked],
        outputs: int,
        bias: Tensor | None = None,
        gated: bool = False,
        refined: bool = False,
    ) -> Matrix:
        """Makes a quantized matrix whose outputs are those of the parts, one after the other.

        Outputs beyond theirs are padding, which `linear` leaves unwritten. A gated matrix has two
        parts, the gate and the up projection, and its bias is theirs in that order. With `refined`,
        a backend that rounds activations keeps the largest almost exact, at some cost in time.
        """

    def stack(self, experts: Iterable[Expert], count: int) -> Experts:
        """Takes experts one by one, so that a backend that copies them never holds all twice.

        They have one shape. Each projection is stored in the same way in all of them, as floats or
        in one block type.
        """

    def compiled_block_types(self) -> list[BlockType]:
        """The types of the joined matrices, if each is compiled apart. Start-up checks these."""
        return []

    def new_pool(self, num_layers: int, num_pages: int) -> KVPool: ...

    def zeros(self, size: int) -> Tensor:
        """Allocates bytes that start on a cache line. A CPU maps them when they are first used."""

    def new_cache(self, num_pages: int) -> KVCache:
        """Allocates the pages of a single layer."""
        return self.new_pool(1, num_pages).layers[0]

    def embed(
        self, table: Matrix, ids: Tensor, first_id: int, out: Tensor, scale: float = 1.0
    ) -> None:
        """Writes row `id - first_id` of the table times `scale`, or zeros if a rank lacks it."""

    def take_rows(self, x: Tensor, rows: Tensor, out: Tensor) -> None: ...

    def linear(self, x: Tensor, weight: Matrix, out: Tensor) -> None: ...

    def mix_experts(
        self,
        x: Tensor,
        scores: Tensor,
        routing: Routing,
        experts: Experts,
        out: Tensor,
        gains: Tensor | None = None,
    ) -> None:
        """Writes the weighted sum of the results of each row's experts, as `routing.py` describes.

        `scores` has a column for each expert. Float32 `gains` multiply the experts' weights.
        """

    def add(self, update: Tensor, total: Tensor, scale: float = 1.0) -> None:
        """Sets `total` to (total + update) * scale."""

    def multiply_activated(self, gates: Tensor, x: Tensor) -> None:
        """Sets `gates` to what a gated matrix would make of them, with `x` as the up projection."""

    def soft_cap(self, x: Tensor, cap: float) -> None:
        """Sets `x` to cap * tanh(x / cap)."""

    def add_rms_norm(
        self, update: Tensor | None, residual: Tensor, weight: Tensor, eps: float, out: Tensor
    ) -> None:
        """Adds `update` to `residual` in place and writes the norm of the sum."""

    def rope_store(
        self,
        qkv: Tensor,
        positions: Tensor,
        slots: Tensor,
        cos_sin: Tensor,
        cache: KVCache | None,
        norms: HeadNorms | None = None,
    ) -> None:
        """Rotates the queries in place, and stores the rotated keys and the values.

        A row whose slot is -1 is not stored, and one whose position is -1 too is padding. `cos_sin`
        is float32, with the cosines of a position in the first half of its row. Without a cache,
        `qkv` has only queries, and `slots` are not read.
        """

    def attention(
        self,
        queries: Tensor,
        cache: KVCache,
        plan: AttentionPlan[Tensor],
        parts: Parts,
        out: Tensor,
        window: int | None = None,
        sinks: Tensor | None = None,
    ) -> None:
        """Computes causal attention for the plan's items, and merges their partial results.

        With a window, a query at position p sees the keys from p - window + 1 to p. One plan
        serves every window: an item skips the keys that none of its tokens sees.

        `sinks` has a float32 score for each head, which joins the softmax with a value of zero.
        """

    def delta_rule(
        self,
        qkvz: Tensor,
        ba: Tensor,
        weights: DeltaWeights,
        rows: StateRows,
        states: Tensor,
        out: Tensor,
    ) -> None:
        """Advances `states` and writes each token's result, as `recurrence.py` describes."""

    def sigmoid_gate(self, x: Tensor, gates: Tensor, out: Tensor, *, adds: bool = False) -> None:
        """Writes x * sigmoid(gates), or adds it to `out`. `gates` may have a single column."""

    def new_token_counts(self, rows: int, vocab_size: int) -> TokenCounts:
        """Allocates the counts that `edit_logits` keeps. Fill a row before it is used."""

    def edit_logits(self, logits: Tensor, edits: Edits, counts: TokenCounts) -> None:
        """Counts accepted tokens, and applies penalties and masks as `edits.py` describes."""

    def sample(self, logits: Tensor, draws: Tensor, out: Tensor) -> None:
        """Picks a token per row as `draws.py` describes. May overwrite the float32 `logits`."""

    def capture(self, run: Callable[[], object]) -> Callable[[], object]:
        """Calls `run`, and returns a cheaper way to repeat its kernels on the same tensors."""

    def deferred(self) -> AbstractContextManager[object]:
        """May delay the kernels called inside until it ends. Only kernels may read results."""
