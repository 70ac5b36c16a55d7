"""Launches the Triton kernels. The KV pool and float matrices are inherited from the reference.

A launch depends on the shapes of tensors and never on their contents, so it can be recorded. What
gets compiled depends on the model alone: any one forward pass and one sample compile everything.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from klpm.kernels.arithmetic import ceil_div, next_power_of_two
from klpm.kernels.attention.plan import AttentionPlan, Tiling
from klpm.kernels.gpu.mixtures import Mixtures, StackedExperts, stack
from klpm.kernels.gpu.planes import Planes, repack
from klpm.kernels.gpu.products import MAX_FUSED_ROWS, QuantizedProducts, SegmentedMatrix
from klpm.kernels.gpu.tiles import TARGETS, Gpu, attention_tiles
from klpm.kernels.interface import (
    Expert,
    Experts,
    HeadNorms,
    KernelConfig,
    KVCache,
    Matrix,
    Parts,
    QuantizedCases,
    UnsupportedError,
)
from klpm.kernels.quant.blocks import Blocks, BlockType
from klpm.kernels.records import ITEM_WORDS, MERGE_WORDS
from klpm.kernels.recurrence import DeltaWeights, StateRows
from klpm.kernels.reference import ReferenceBackend, hadamard_run
from klpm.kernels.routing import Routing
from klpm.kernels.sampling.edits import EDIT_WORDS, Edits, TokenCounts

Launch = Callable[..., None]
"""Takes a kernel's name, its grid, and by keyword its arguments, constants and options."""
_MOST_REGISTERS = 255


class TritonBackend(ReferenceBackend):
    name = "triton"
    is_for_gpus = can_capture = runs_quantized = True
    # Each type is compiled on its own, so check only two, which between them run every kernel.
    quantized_cases = QuantizedCases(
        type_names=("Q5_K", "F8"), rows=(3, MAX_FUSED_ROWS + 1), exact_up_to=7
    )

    def __init__(self, config: KernelConfig, target: tuple[Gpu, Launch] | None = None) -> None:
        """With a `target`, it chooses kernels for that GPU and hands their launches over."""
        if config.integer_cache == torch.int16:
            raise UnsupportedError("the Triton kernels have no int16 KV cache")
        self.gpu, launch = target or _find_target(config)
        super().__init__(config)
        self._launch: Launch = partial(_launch_on, self.gpu, launch, enable_fp_fusion=True)
        self.products = QuantizedProducts(config, self.gpu, self._launch)
        self._mixtures = Mixtures(self._launch, self.products.fused_depth)

    def configure(self, config: KernelConfig) -> None:
        super().configure(config)
        self._tiles = attention_tiles(config, self.gpu)
        self.tiling = Tiling(
            config.block_size,
            tile_tokens=self._tiles.wide.rows // config.group,
            # An item is one program per KV head, and a processor holds about two programs.
            parallel_items=ceil_div(2 * self.gpu.processors, config.num_kv_heads),
            min_split=128,
            wide_from=self._tiles.narrow.rows // config.group + 1,
            # Grouping adds up to two parts, each written and read in float32 for the whole group.
            part_cost=max(32, 4 * config.group),
        )

    def repack(self, blocks: Blocks) -> Planes:
        return repack(blocks, self.config.device)

    def join(
        self,
        parts: Sequence[Planes],
        outputs: int,
        bias: Tensor | None = None,
        gated: bool = False,
        refined: bool = False,
    ) -> Matrix:
        return self.products.join(parts, outputs, bias, gated)

    def stack(self, experts: Iterable[Expert], count: int) -> Experts:
        return stack(experts, count)

    def compiled_block_types(self) -> list[BlockType]:
        return list(self.products.types)

    def embed(
        self, table: Matrix, ids: Tensor, first_id: int, out: Tensor, scale: float = 1.0
    ) -> None:
        if isinstance(table, SegmentedMatrix):
            self.products.embed(table, ids, first_id, out)
            if scale != 1:
                out *= scale
        else:
            super().embed(table, ids, first_id, out, scale)

    def linear(self, x: Tensor, weight: Matrix, out: Tensor) -> None:
        if not isinstance(weight, SegmentedMatrix):
            super().linear(x, weight, out)
        elif weight.gated:
            gate_up = x.new_empty(len(x), weight.outputs)
            self.products.multiply(x, weight, gate_up)
            self._apply_gate(gate_up, out)
        else:
            self.products.multiply(x, weight, out)

    def _apply_gate(self, gate_up: Tensor, out: Tensor) -> None:
        rows, width = out.shape
        self._launch(
            "apply_gate", (rows, ceil_div(width, 1024)), **_dense(gate_up=gate_up, out=out),
            WIDTH=width, COLUMNS=1024, ACTIVATION=self.config.activation, num_warps=4,
        )  # fmt: skip

    def mix_experts(
        self,
        x: Tensor,
        scores: Tensor,
        routing: Routing,
        experts: Experts,
        out: Tensor,
        gains: Tensor | None = None,
    ) -> None:
        assert isinstance(experts, StackedExperts)
        if scores.shape != (len(x), experts.count):
            raise ValueError("the scores must have a column for each expert")
        pairs = self._mixtures.route(scores, routing, gains)
        gate_up = self._mixtures.multiply(x, experts.gate_up, pairs, pairs_per_row=routing.chosen)
        inner = x.new_empty(len(gate_up), experts.width)
        self._apply_gate(gate_up, inner)
        results = self._mixtures.multiply(inner, experts.down, pairs, pairs_per_row=1)
        self._mixtures.add(results, pairs, out)

    def add_rms_norm(
        self, update: Tensor | None, residual: Tensor, weight: Tensor, eps: float, out: Tensor
    ) -> None:
        rows, width = residual.shape
        columns = next_power_of_two(width)  # Triton's ranges must be powers of two.
        self._launch(
            "add_rms_norm", (rows,),
            **_dense(update=update, residual=residual, weight=weight, out=out), eps=float(eps),
            WIDTH=width, COLUMNS=columns, num_warps=_warps(columns),
        )  # fmt: skip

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
        kv_heads = config.num_kv_heads if cache else 0
        heads = config.num_heads + 2 * kv_heads
        rows, pairs = min(16, next_power_of_two(heads)), next_power_of_two(config.head_dim // 2)
        keys = values = None
        if cache and not config.integer_cache:
            keys, values = cache.keys, cache.values
        self._launch(
            "rope_store", (len(qkv), ceil_div(heads, rows)),
            qkv=qkv, STRIDE=_row_stride(qkv), **_dense(keys=keys, values=values, cos_sin=cos_sin),
            **_dense(positions=positions, slots=slots, norms=norms.weights if norms else None),
            eps=float(norms.eps) if norms else 0.0, NORMS_VALUES=bool(norms and norms.norms_values),
            HEADS=config.num_heads, KV_HEADS=kv_heads, HEAD_DIM=config.head_dim,
            PAGE=config.block_size, ROWS=rows, PAIRS=pairs, num_warps=_warps(rows * pairs),
        )  # fmt: skip
        if cache and config.integer_cache:
            self._launch_on_heads(
                "store_rounded", len(qkv), config.num_kv_heads,
                qkv=qkv, STRIDE=_row_stride(qkv), **_dense(slots=slots, **vars(cache)),
                KV_HEADS=config.num_kv_heads, PAGE=config.block_size,
            )  # fmt: skip

    def _launch_on_heads(self, name: str, tokens: int, heads: int, **arguments: object) -> None:
        """Launches a kernel of the int8 cache, in which a program takes a few heads of a token."""
        head_dim = self.config.head_dim
        rows, dims = min(8, next_power_of_two(heads)), next_power_of_two(head_dim)
        self._launch(
            name, (tokens, ceil_div(heads, rows)), **arguments,
            HEADS=self.config.num_heads, HEAD_DIM=head_dim, ROWS=rows, DIMS=dims,
            ROUNDS=hadamard_run(head_dim).bit_length() - 1, num_warps=_warps(rows * dims),
        )  # fmt: skip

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
        config, tiling, tokens = self.config, self.tiling, len(queries)
        # The stride is passed in heads, so the kernel knows its alignment without specialising.
        heads_per_row, rest = divmod(queries.stride(0), config.head_dim)
        if rest or queries.stride(1) != 1:
            raise ValueError("the queries must be a slice of rows that hold whole heads")
        if config.integer_cache:
            spread = queries.new_empty(queries.shape)
            self._launch_on_heads(
                "spread_queries", tokens, config.num_heads,
                queries=queries, out=spread, heads_per_row=heads_per_row,
            )  # fmt: skip
            queries, heads_per_row = spread, config.num_heads
        results = _dense(out=out, part_values=parts.values, part_lse=parts.lse, sinks=sinks)
        wide = self._tiles.wide if window is None else self._tiles.wide_in_window
        for tile, min_tokens, usual_items in (
            (wide, tiling.wide_from, ceil_div(tokens, tiling.tile_tokens)),
            (self._tiles.narrow, 1, tokens),
        ):
            if min_tokens > tile.rows // config.group:
                continue  # With the widest heads, both tiles may be of one size.
            programs = min(len(plan.items) // ITEM_WORDS, usual_items + tiling.parallel_items)
            if tokens < min_tokens:
                programs = 0  # No item can need this tile. The launch still compiles it.
            self._launch(
                "attend", (config.num_kv_heads, programs),
                queries=queries, heads_per_row=heads_per_row, window=window, **results,
                **_dense(**vars(cache), pages=plan.pages),
                **_dense(counts=plan.counts, items=plan.items, entries=plan.entries),
                SCALE=config.head_dim**-0.5, KV_HEADS=config.num_kv_heads, GROUP=config.group,
                HEAD_DIM=config.head_dim, PAGE=config.block_size, MIN_TOKENS=min_tokens,
                ROWS=tile.rows, KEYS=tile.keys, DIMS=tile.dims,
                num_warps=tile.warps, num_stages=tile.stages,
                needs_registers=not self.gpu.uses_tensor_cores,
            )  # fmt: skip
        dims = self._tiles.wide.dims
        self._launch(
            "merge", (len(plan.merges) // MERGE_WORDS, config.num_heads),
            **results, **_dense(counts=plan.counts, merges=plan.merges),
            HEADS=config.num_heads, HEAD_DIM=config.head_dim, DIMS=dims,
            PARTS=8 if dims <= 256 else 4, num_warps=_warps(4 * dims),
        )  # fmt: skip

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
        keys, values = next_power_of_two(shape.key_dim), next_power_of_two(shape.value_dim)
        self._launch(
            "delta_rule", (len(qkvz), shape.value_heads), rows=len(qkvz), pool=states,
            **_dense(qkvz=qkvz, ba=ba, out=out, **rows._asdict()), eps=float(weights.eps),
            **_dense(convolution=weights.convolution, norm=weights.norm),
            **_dense(decay_rates=weights.decay_rates, time_biases=weights.time_biases),
            STATE_STRIDE=_row_stride(states), HEAD_FLOATS=shape.head_floats,
            MATRIX_FLOATS=shape.matrix_floats, KEY_HEADS=shape.key_heads,
            VALUE_HEADS=shape.value_heads, REPEATS=shape.repeats, KEY_DIM=shape.key_dim,
            VALUE_DIM=shape.value_dim, TAPS=shape.taps, KEYS=keys, VALUES=values,
            WINDOW=next_power_of_two(shape.taps), num_warps=min(8, _warps(keys * values // 4)),
        )  # fmt: skip

    def sigmoid_gate(self, x: Tensor, gates: Tensor, out: Tensor, *, adds: bool = False) -> None:
        rows, width = x.shape
        self._launch(
            "sigmoid_gate", (rows, ceil_div(width, 1024)), **_dense(x=x, out=out), gates=gates,
            GATE_STRIDE=_row_stride(gates), GATE_STEP=int(gates.shape[1] > 1), ADDS=adds,
            WIDTH=width, COLUMNS=1024, num_warps=4,
        )  # fmt: skip

    def new_token_counts(self, rows: int, vocab_size: int) -> TokenCounts:
        return DenseCounts(rows, vocab_size, self.config.device)

    def edit_logits(self, logits: Tensor, edits: Edits, counts: TokenCounts) -> None:
        assert isinstance(counts, DenseCounts)
        vocab, chunk = counts.table.shape[1], 1024
        if logits.dtype != torch.float32 or logits.stride(1) != 1 or logits.shape[1] != vocab:
            raise ValueError("the logits must be float32, with dense rows as wide as the counts")
        # Without fused multiply-adds, the results are those of the other backends to the last bit.
        self._launch(
            "edit_logits", (edits.sequences.shape[0] // EDIT_WORDS, ceil_div(vocab, chunk)),
            logits=logits, stride=logits.stride(0), sequences=edits.sequences, tokens=edits.tokens,
            masks=edits.masks, table=counts.table,
            VOCAB=vocab, CHUNK=chunk, num_warps=4, enable_fp_fusion=False,
        )  # fmt: skip

    def sample(self, logits: Tensor, draws: Tensor, out: Tensor) -> None:
        rows, vocab = logits.shape
        if logits.dtype != torch.float32 or logits.stride(1) != 1:
            raise ValueError("the logits must be float32, with dense rows")
        chunk = min(8192, next_power_of_two(vocab))
        self._launch(
            "sample", (rows,), logits=logits, stride=logits.stride(0),
            **_dense(draws=draws, out=out),
            VOCAB=vocab, CHUNK=chunk, num_warps=_warps(chunk),
        )  # fmt: skip


class DenseCounts:
    """Token counts with a column for every token of the vocabulary."""

    def __init__(self, rows: int, vocab_size: int, device: torch.device) -> None:
        self.table = torch.zeros(rows, vocab_size, dtype=torch.int32, device=device)
        """0 for a token that the sequence lacks, and otherwise 1 plus its times in the reply."""

    def fill(self, row: int, token_ids: Tensor, times_in_reply: Tensor) -> None:
        self.table[row].zero_().scatter_(0, token_ids.long(), times_in_reply + 1)

    def release(self, row: int) -> None:
        pass  # An unused row costs nothing, and `fill` clears it.


def _launch_on(
    gpu: Gpu, launch: Launch, /, *given: object, needs_registers: bool = False, **arguments: object
) -> None:
    """Unless it is told the limit, NVIDIA's assembler may spill to fit more programs at once."""
    if needs_registers and gpu.platform == "cuda":
        arguments["maxnreg"] = _MOST_REGISTERS
    launch(*given, **arguments)


def _find_target(config: KernelConfig) -> tuple[Gpu, Launch]:
    try:
        from klpm.kernels.gpu import driver, launch
    except ImportError as error:
        raise UnsupportedError(f"Triton cannot be imported: {error}") from error
    if config.device.type == "cuda":
        return driver.describe(config.device), launch.on_gpu
    if config.device.type != "cpu":
        raise UnsupportedError("the Triton kernels need --device cuda, or cpu for the interpreter")
    if config.dtype == torch.bfloat16:
        raise UnsupportedError("Triton's interpreter cannot multiply bfloat16: use --dtype float32")
    # An A100's tiles, but few processors, since the interpreter runs programs one by one.
    return replace(TARGETS["sm_80"], processors=4), launch.interpreted


def _warps(values: int) -> int:
    """The warps for a program that holds this many values: 16 bytes or more for each thread."""
    return min(16, max(1, values // 256))


def _row_stride(tensor: Tensor) -> int:
    if tensor.stride(1) != 1:
        raise ValueError("a Triton kernel needs each row to be contiguous")
    return tensor.stride(0)


def _dense(**tensors: Tensor | None) -> dict[str, Tensor | None]:
    for name, tensor in tensors.items():
        if tensor is not None and not tensor.is_contiguous():
            raise ValueError(f"a Triton kernel needs {name} to be contiguous")
    return tensors
