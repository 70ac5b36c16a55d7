"""Every kernel in plain PyTorch: the oracle for the others, and the fallback on any device.

Private: may change in any release.
"""

import math
import mmap
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from klpm.kernels.activations import LIMIT, SHARPNESS
from klpm.kernels.arithmetic import ceil_div, next_power_of_two, round_up
from klpm.kernels.attention.plan import AttentionPlan, Tiling
from klpm.kernels.attention.pool import KVPool
from klpm.kernels.interface import (
    Backend,
    Expert,
    Experts,
    HeadNorms,
    KernelConfig,
    KVCache,
    Matrix,
    Parts,
    QuantizedCases,
    Repacked,
)
from klpm.kernels.quant.blocks import Blocks
from klpm.kernels.records import COUNTS, ENTRY, ITEM, MERGE, WHOLE, as_records, word_of, words_in
from klpm.kernels.recurrence import LENGTH_EPS, SLAB, DeltaShape, DeltaWeights, StateRows
from klpm.kernels.routing import Routing
from klpm.kernels.sampling import sparse_edits
from klpm.kernels.sampling.draws import DRAW, MIX_MULTIPLIERS
from klpm.kernels.sampling.edits import Edits, TokenCounts

_PIECE_TOKENS = 4096


@dataclass(frozen=True, kw_only=True)
class _ListedExperts(Experts):
    each: Sequence[Expert]


class ReferenceBackend(Backend):
    name = "reference"
    is_for_gpus = can_capture = runs_quantized = False
    quantized_cases = QuantizedCases()

    def __init__(self, config: KernelConfig) -> None:
        self.activation_dtype = config.dtype
        self.configure(config)

    def configure(self, config: KernelConfig) -> None:
        self.config = config
        self.tiling = Tiling(config.block_size, tile_tokens=128)
        head_bytes = config.head_dim * config.cache_dtype.itemsize
        if config.integer_cache:
            head_bytes += torch.float32.itemsize
        self.page_bytes = 2 * config.num_kv_heads * config.block_size * head_bytes
        self._rotation = None
        if config.integer_cache == torch.int8:
            self._rotation = _hadamard(config.head_dim).to(config.device)

    def pack(
        self,
        chunks: Iterable[Tensor],
        outputs: int,
        inputs: int,
        bias: Tensor | None = None,
        gated: bool = False,
    ) -> Matrix:
        data = torch.empty(outputs, inputs, dtype=self.config.dtype, device=self.config.device)
        row = 0
        for chunk in chunks:
            data[row : row + len(chunk)] = chunk
            row += len(chunk)
        if bias is not None:
            bias = (alternate_halves(bias) if gated else bias).to(data)
        return Matrix(data, outputs, inputs, bias, gated)

    def repack(self, blocks: Blocks) -> Repacked:
        raise NotImplementedError("the reference runs only expanded weights")

    def join(
        self,
        parts: Sequence[Repacked],
        outputs: int,
        bias: Tensor | None = None,
        gated: bool = False,
        refined: bool = False,
    ) -> Matrix:
        raise NotImplementedError("the reference runs only expanded weights")

    def stack(self, experts: Iterable[Expert], count: int) -> Experts:
        each = list(experts)
        down = each[0].down
        return _ListedExperts(count=count, hidden=down.outputs, width=down.inputs, each=each)

    def new_pool(self, num_layers: int, num_pages: int) -> KVPool:
        config = self.config
        slots = (num_pages, config.num_kv_heads, config.block_size)
        shape = (*slots, config.head_dim)
        stores = [*self._planes(2 * num_layers, shape, config.cache_dtype).chunk(2)]
        if config.integer_cache:
            stores += self._planes(2 * num_layers, slots, torch.float32).chunk(2)
        return KVPool(layers=list(map(KVCache, *stores)), stores=stores)

    def zeros(self, size: int) -> Tensor:
        if self.config.device.type == "cpu":
            return torch.frombuffer(mmap.mmap(-1, size, mmap.MAP_PRIVATE), dtype=torch.uint8)
        return torch.zeros(size, dtype=torch.uint8, device=self.config.device)

    def _planes(self, count: int, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        """Allocates planes that start on 16 bytes. Triton would recompile for other alignments."""
        size = math.prod(shape)
        padded_size = round_up(size, 16 // dtype.itemsize)
        memory = torch.empty(count, padded_size, dtype=dtype, device=self.config.device)
        return memory[:, :size].view(count, *shape)

    def embed(
        self, table: Matrix, ids: Tensor, first_id: int, out: Tensor, scale: float = 1.0
    ) -> None:
        rows = ids - first_id
        held = rows.clamp(0, table.outputs - 1)
        torch.index_select(table.data, 0, held, out=out)
        out.masked_fill_((held != rows)[:, None], 0)
        if scale != 1:
            out *= scale

    def take_rows(self, x: Tensor, rows: Tensor, out: Tensor) -> None:
        torch.index_select(x, 0, rows, out=out)

    def linear(self, x: Tensor, weight: Matrix, out: Tensor) -> None:
        if weight.gated:
            self._apply_gate(F.linear(x, weight.data, weight.bias), out)
        elif weight.bias is None:
            torch.mm(x, weight.data.T, out=out)
        else:
            torch.addmm(weight.bias, x, weight.data.T, out=out)

    def _apply_gate(self, gate_up: Tensor, out: Tensor) -> None:
        out.copy_(self._gated(gate_up[:, 0::2].float(), gate_up[:, 1::2]))

    def _gated(self, gate: Tensor, up: Tensor) -> Tensor:
        if self.config.activation == "gelu":
            return F.gelu(gate, approximate="tanh") * up
        if self.config.activation == "silu":
            return F.silu(gate) * up
        gate = gate.clamp(max=LIMIT)
        return gate * torch.sigmoid(SHARPNESS * gate) * (up.float().clamp(-LIMIT, LIMIT) + 1)

    def multiply_activated(self, gates: Tensor, x: Tensor) -> None:
        gates.copy_(self._gated(gates.float(), x))

    def add(self, update: Tensor, total: Tensor, scale: float = 1.0) -> None:
        total += update
        if scale != 1:
            total *= scale

    def soft_cap(self, x: Tensor, cap: float) -> None:
        x.div_(cap).tanh_().mul_(cap)

    def mix_experts(
        self,
        x: Tensor,
        scores: Tensor,
        routing: Routing,
        experts: Experts,
        out: Tensor,
        gains: Tensor | None = None,
    ) -> None:
        assert isinstance(experts, _ListedExperts)
        chosen, weights = route(scores, routing)
        if gains is not None:
            weights *= gains[chosen]
        total = torch.zeros_like(out, dtype=torch.float32)
        for index in chosen.unique().tolist():
            rows, places = torch.where(chosen == index)
            inner = x.new_empty(len(rows), experts.width)
            result = x.new_empty(len(rows), experts.hidden)
            self.linear(x[rows], experts.each[index].gate_up, inner)
            self.linear(inner, experts.each[index].down, result)
            total[rows] += weights[rows, places, None] * result
        out.copy_(total)

    def add_rms_norm(
        self, update: Tensor | None, residual: Tensor, weight: Tensor, eps: float, out: Tensor
    ) -> None:
        if update is not None:
            residual += update
        out.copy_(F.rms_norm(residual.float(), weight.shape, weight.float(), eps))

    def rope_store(
        self,
        qkv: Tensor,
        positions: Tensor,
        slots: Tensor,
        cos_sin: Tensor,
        cache: KVCache | None,
        norms: HeadNorms | None = None,
    ) -> None:
        config = self.config
        heads = qkv.unflatten(1, (-1, config.head_dim))
        rotated = heads[:, : config.num_heads + config.num_kv_heads]
        cos, sin = cos_sin[positions][:, None].chunk(2, -1)
        wide = rotated.float()
        if norms is not None:
            wide = F.rms_norm(wide, [config.head_dim], eps=norms.eps)
            query_weight, key_weight = norms.weights
            wide[:, : config.num_heads] *= query_weight
            wide[:, config.num_heads :] *= key_weight
        low, high = wide.chunk(2, -1)
        rotated.copy_(torch.cat([low * cos - high * sin, high * cos + low * sin], -1))
        if cache is None:
            return
        real = slots >= 0
        keys, values = heads[real, config.num_heads :].chunk(2, 1)
        if norms is not None and norms.norms_values:
            values = F.rms_norm(values.float(), [config.head_dim], eps=norms.eps).to(values.dtype)
        pages, within = slots[real] // config.block_size, slots[real] % config.block_size
        if cache.key_scales is not None and cache.value_scales is not None:
            keys, cache.key_scales[pages, :, within] = _round(
                self._spread(keys), config.cache_dtype
            )
            values, cache.value_scales[pages, :, within] = _round(values, config.cache_dtype)
        cache.keys[pages, :, within] = keys
        cache.values[pages, :, within] = values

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
        (counts,) = _on_host(plan.counts, COUNTS)
        all_entries = plan.entries.view(-1, words_in(ENTRY))
        out = out.view(len(out), -1, self.config.head_dim)
        for item in _on_host(plan.items, ITEM)[: counts["items"]]:
            entries = all_entries[item["first_entry"] :][: item["entries"]]
            tokens = entries[:, word_of(ENTRY, "token")]
            positions = entries[:, word_of(ENTRY, "position")]
            part = entries[:, word_of(ENTRY, "part")]
            table, span = plan.pages[item["table"] :], range(item["kv_start"], item["kv_end"])
            if window is not None:
                span = self._from_page_of(int(positions.min()) - window + 1, span)
            result, lse = self.attend_to_span(
                queries[tokens], positions, cache, table, span, window
            )
            whole = part == WHOLE
            out[tokens[whole]] = _beside_sinks(result, lse, sinks)[whole].to(out.dtype)
            parts.values[part[~whole]] = result[~whole]
            parts.lse[part[~whole]] = lse[~whole]
        for merge in _on_host(plan.merges, MERGE)[: counts["merges"]]:
            own = slice(merge["first_part"], merge["first_part"] + merge["parts"])
            result, lse = merge_results(parts.values[own], parts.lse[own])
            out[merge["token"]] = _beside_sinks(result, lse, sinks)

    def _from_page_of(self, position: int, span: range) -> range:
        """Drops the span's pages before the one that holds `position`. Nothing may be left."""
        page_start = position - position % self.config.block_size
        return span[max(0, page_start - span.start) :]

    def attend_to_span(
        self,
        queries: Tensor,
        positions: Tensor,
        cache: KVCache,
        table: Tensor,
        span: range,
        window: int | None,
    ) -> tuple[Tensor, Tensor]:
        """Returns the result and its log-sum-exp. The span must begin at the start of a page."""
        size = self.config.block_size
        pages = table[span.start // size : ceil_div(span.stop, size)]
        keys = _gather(cache.keys, cache.key_scales, pages, len(span))
        values = _gather(cache.values, cache.value_scales, pages, len(span))
        key_positions = torch.arange(span.start, span.stop, device=queries.device)
        hidden = key_positions > positions[:, None]
        if window is not None:
            hidden |= key_positions <= positions[:, None] - window
        return self._attend(queries, keys, values, hidden)

    def _spread(self, heads: Tensor) -> Tensor:
        """Converts to float32. For an int8 cache, also rotates to spread out large channels."""
        return heads.float() if self._rotation is None else heads.float() @ self._rotation

    def _attend(
        self, queries: Tensor, keys: Tensor, values: Tensor, hidden: Tensor
    ) -> tuple[Tensor, Tensor]:
        config = self.config
        queries = queries.view(len(queries), config.num_kv_heads, config.group, config.head_dim)
        queries = self._spread(queries)
        scores = torch.einsum("thgd,hkd->thgk", queries * config.head_dim**-0.5, keys)
        scores.masked_fill_(hidden[:, None, None], -torch.inf)
        # A piece of a split range can lie wholly after a query, or before its window.
        weights = scores.softmax(-1).masked_fill_(hidden[:, None, None], 0)
        result = torch.einsum("thgk,hkd->thgd", weights, values)
        return result.flatten(1, 2), scores.logsumexp(-1).flatten(1)

    def delta_rule(
        self,
        qkvz: Tensor,
        ba: Tensor,
        weights: DeltaWeights,
        rows: StateRows,
        states: Tensor,
        out: Tensor,
    ) -> None:
        shape = weights.shape
        by_head = (shape.value_heads, -1)
        projections = _for_each_value_head(qkvz[:, : shape.channels].float(), shape)
        convolution = _for_each_value_head(weights.convolution, shape).transpose(0, 1)
        b, a = ba.float().chunk(2, 1)
        decays = torch.exp(-weights.decay_rates * F.softplus(a + weights.time_biases))
        results = torch.zeros(len(out), shape.value_heads, shape.value_dim, device=out.device)
        columns = zip(*(column.tolist() for column in rows), strict=True)
        for row, (position, index, checkpoint) in enumerate(columns):
            if index < 0:
                continue
            if position == 0:
                states[index] = 0
            state = states[index].view(by_head)
            results[row] = _advance(
                state, shape, projections[row], convolution, decays[row], b[row].sigmoid()
            )
            if checkpoint >= 0:
                states[checkpoint] = states[index]
        normed = F.rms_norm(results, [shape.value_dim], weights.norm, weights.eps)
        out.copy_(normed.flatten(1) * F.silu(qkvz[:, shape.channels :].float()))

    def sigmoid_gate(self, x: Tensor, gates: Tensor, out: Tensor, *, adds: bool = False) -> None:
        gated = x.float() * gates.float().sigmoid()
        out.copy_(out + gated if adds else gated)

    def new_token_counts(self, rows: int, vocab_size: int) -> TokenCounts:
        return sparse_edits.SparseCounts(vocab_size)

    def edit_logits(self, logits: Tensor, edits: Edits, counts: TokenCounts) -> None:
        sparse_edits.edit_logits(logits, edits, counts)

    def sample(self, logits: Tensor, draws: Tensor, out: Tensor) -> None:
        floats, integers = draws.view(torch.float32), draws.long()
        temperature = floats[:, word_of(DRAW, "temperature"), None]
        top_p = floats[:, word_of(DRAW, "top_p"), None]
        min_p = floats[:, word_of(DRAW, "min_p"), None]
        top_k = integers[:, word_of(DRAW, "top_k"), None]
        key_low = integers[:, word_of(DRAW, "key"), None]
        key_high = integers[:, word_of(DRAW, "key") + 1, None]
        peak, winners = logits.max(-1, keepdim=True)
        if temperature.any():
            weights = ((logits - peak) / temperature).exp()
            floor = torch.maximum(min_p, _floor(weights, top_k, top_p))
            ids = torch.arange(logits.shape[1], device=logits.device)
            noise = _mix(_mix(ids + key_low) ^ key_high)
            uniform = ((noise >> 9) + 0.5) * 2**-23  # Its top 23 bits, strictly between 0 and 1.
            scores = weights.masked_fill(weights < floor, 0) / -uniform.log()
            winners = torch.where(temperature > 0, scores.argmax(-1, keepdim=True), winners)
        out.copy_(torch.where(peak.isfinite(), winners, -1)[:, 0])

    def capture(self, run: Callable[[], object]) -> Callable[[], object]:
        run()
        return run

    def deferred(self) -> AbstractContextManager[object]:
        return nullcontext()


def route(scores: Tensor, routing: Routing) -> tuple[Tensor, Tensor]:
    """Returns each row's experts, the best first, and their weights."""
    scores = scores.float()
    comparable = scores.masked_fill(scores.isnan(), -torch.inf)
    # Unlike topk, a stable sort says which of equal scores comes first.
    chosen = comparable.sort(descending=True, stable=True).indices[:, : routing.chosen]
    if routing.renormalizes:
        return chosen, scores.gather(1, chosen).softmax(1)
    return chosen, scores.softmax(1).gather(1, chosen)


def _for_each_value_head(channels: Tensor, shape: DeltaShape) -> Tensor:
    """Regroups rows of the convolution's channels as [rows, value heads, its q, k and v]."""
    key_width = shape.key_heads * shape.key_dim
    q, k, v = channels.split([key_width, key_width, shape.width], 1)
    heads = torch.arange(shape.value_heads, device=channels.device)
    key_heads = heads // shape.repeats % shape.key_heads
    q, k = (part.unflatten(1, (-1, shape.key_dim))[:, key_heads] for part in (q, k))
    return torch.cat([q, k, v.unflatten(1, (-1, shape.value_dim))], 2)


def _advance(
    state: Tensor, shape: DeltaShape, qkv: Tensor, convolution: Tensor, decay: Tensor, beta: Tensor
) -> Tensor:
    """Takes one token into a state. Every tensor's first axis is the value heads."""
    matrix = state[:, : shape.matrix_floats].unflatten(1, (-1, shape.key_dim, SLAB))
    history = state[:, shape.matrix_floats :][:, : shape.history_floats]
    window = torch.cat([history, qkv], 1).view(convolution.shape)
    history.copy_(window[:, 1:].flatten(1))
    sizes = [shape.key_dim, shape.key_dim, shape.value_dim]
    q, k, v = F.silu((window * convolution).sum(1)).split(sizes, 1)
    q, k = (x * torch.rsqrt(x.square().sum(1, keepdim=True) + LENGTH_EPS) for x in (q, k))
    v = F.pad(v, (0, -shape.value_dim % SLAB)).unflatten(1, (-1, SLAB))

    matrix *= decay[:, None, None, None]
    delta = (v - torch.einsum("hk,hskc->hsc", k, matrix)) * beta[:, None, None]
    matrix += torch.einsum("hk,hsc->hskc", k, delta)
    result = torch.einsum("hk,hskc->hsc", q * shape.key_dim**-0.5, matrix)
    return result.flatten(1)[:, : shape.value_dim]


def alternate_halves(bias: Tensor) -> Tensor:
    """Puts a gated matrix's bias in the order of its alternating rows."""
    return torch.stack(bias.chunk(2), 1).flatten()


def merge_results(results: Tensor, lses: Tensor) -> tuple[Tensor, Tensor]:
    """Joins partial results along the first axis. A query that has seen no key gets zeros."""
    weights = lses.softmax(0).masked_fill_(lses == -torch.inf, 0)
    return (weights[..., None] * results).sum(0), lses.logsumexp(0)


def _beside_sinks(result: Tensor, lse: Tensor, sinks: Tensor | None) -> Tensor:
    """Scales a result by the share of the softmax that the sinks leave to the keys."""
    return result if sinks is None else result * torch.sigmoid(lse - sinks)[..., None]


def _on_host(words: Tensor, record: np.dtype) -> np.ndarray:
    return as_records(words.cpu().numpy(), record)


def hadamard_run(head_dim: int) -> int:
    """How many neighbouring channels an int8 cache mixes: a power of two from 16 on, or 1."""
    run = math.gcd(head_dim, next_power_of_two(head_dim))
    return run if run >= 16 else 1


def _hadamard(size: int) -> Tensor:
    """An orthogonal matrix that mixes each run of channels."""
    block = torch.ones(1, 1)
    while len(block) < hadamard_run(size):
        block = torch.kron(torch.tensor([[1.0, 1.0], [1.0, -1.0]]), block)
    return torch.kron(torch.eye(size // len(block)), block / math.sqrt(len(block)))


def _round(heads: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Rounds each head to integers that fill the type. Returns them and the heads' scales."""
    heads = heads.float()
    scales = heads.abs().amax(-1).clamp(min=1e-18) / torch.iinfo(dtype).max
    return (heads / scales[..., None]).round().to(dtype), scales


def _gather(pool: Tensor, scales: Tensor | None, pages: Tensor, tokens: int) -> Tensor:
    """The first tokens of these pages, as float32 [KV heads, tokens, head_dim]."""
    heads = pool[pages].float()
    if scales is not None:
        heads *= scales[pages][..., None]
    return heads.transpose(0, 1).flatten(1, 2)[:, :tokens]


def _floor(weights: Tensor, top_k: Tensor, top_p: Tensor) -> Tensor:
    """The lowest weight that top_k, and then top_p, let through."""
    ordered = weights.sort(descending=True).values
    floor = torch.where(top_k > 0, ordered.gather(1, (top_k - 1).clamp(0, ordered.shape[1] - 1)), 0)
    mass = ordered.masked_fill(ordered < floor, 0).cumsum(-1)
    last_kept = (mass < top_p * mass[:, -1:]).sum(-1, keepdim=True)
    return torch.where(top_p < 1, ordered.gather(1, last_kept), floor)


def _mix(x: Tensor) -> Tensor:
    x = x & 0xFFFFFFFF
    for shift, multiplier in zip((16, 15), MIX_MULTIPLIERS, strict=True):
        x = ((x ^ (x >> shift)) * multiplier) & 0xFFFFFFFF
    return x ^ (x >> 16)


def reference_for(config: KernelConfig) -> ReferenceBackend:
    return PiecewiseReference(config) if config.device.type == "cuda" else ReferenceBackend(config)


class PiecewiseReference(ReferenceBackend):
    """The reference for a GPU. It attends in pieces, so that its memory is bounded.

    An item's keys, values and scores in float32 are gigabytes at a long context. On a GPU, that
    peak would be lost to the KV pool.
    """

    def attend_to_span(
        self,
        queries: Tensor,
        positions: Tensor,
        cache: KVCache,
        table: Tensor,
        span: range,
        window: int | None,
    ) -> tuple[Tensor, Tensor]:
        length = round_up(_PIECE_TOKENS, self.config.block_size)
        attend = partial(super().attend_to_span, queries, positions, cache, table, window=window)
        result, lse = attend(span[:length])
        for first in range(length, len(span), length):
            next_result, next_lse = attend(span[first : first + length])
            results, lses = torch.stack([result, next_result]), torch.stack([lse, next_lse])
            result, lse = merge_results(results, lses)
        return result, lse
