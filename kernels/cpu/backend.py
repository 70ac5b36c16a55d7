"""Binds the native kernels. Shapes are checked here, and indices inside the kernels."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import accumulate
from typing import get_args

import torch
from msgspec import Struct
from torch import Tensor

from klpm.kernels.activations import Activation
from klpm.kernels.arithmetic import ceil_div, round_up
from klpm.kernels.attention.plan import AttentionPlan, Tiling
from klpm.kernels.attention.pool import KVPool
from klpm.kernels.cpu import calls
from klpm.kernels.cpu.calls import NULL, Address
from klpm.kernels.cpu.layouts import DEPTH, StripLayout, pack_bias, pack_panels
from klpm.kernels.cpu.library import AddressOf, Library
from klpm.kernels.cpu.repack import EXACT_TYPES, Panels, Repacker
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
    UnsupportedError,
)
from klpm.kernels.quant.blocks import GROUP, Blocks
from klpm.kernels.records import COUNTS_WORDS, ENTRY_WORDS, ITEM_WORDS, MERGE_WORDS
from klpm.kernels.recurrence import DeltaWeights, StateRows
from klpm.kernels.routing import MOST_EXPERTS, Routing
from klpm.kernels.sampling import sparse_edits
from klpm.kernels.sampling.draws import DRAW_WORDS
from klpm.kernels.sampling.edits import Edits, TokenCounts

# The sizes of the kernels' stack buffers: kItemRows and kMaxHeadDim in csrc.
_ITEM_ROWS = 192
_MAX_HEAD_DIM = 512
_SPAN = 256
"""kSpan in csrc/partial.h."""


@dataclass
class _Recording:
    calls: bytearray = field(default_factory=bytearray)
    owners: list[object] = field(default_factory=list)
    """Kept alive, because the calls hold their addresses."""


@dataclass(frozen=True, kw_only=True)
class QuantizedMatrix(Matrix):
    """Its `data` is the table of segments that the kernels read."""

    parts: Sequence[Panels]
    refined: bool


@dataclass(frozen=True, kw_only=True)
class _ListedExperts(Experts):
    matrices: Sequence[Matrix]
    table: Tensor
    """What the kernel reads of each matrix: its segments, or the address of its floats."""
    biases: Tensor
    """The address of each one's bias, or null."""


class CpuBackend(Backend):
    """Keeps activations in float32 for any weights, since they fit the processor's cache."""

    activation_dtype = torch.float32
    is_for_gpus = False
    can_capture = runs_quantized = True
    quantized_cases = QuantizedCases(
        type_names=EXACT_TYPES, rows=(1, 13), exact_up_to=127, refines=True, embeds_exactly=True
    )

    def __init__(
        self, config: KernelConfig, library: Library | None = None, repacker: Repacker | None = None
    ) -> None:
        if config.device.type != "cpu":
            raise UnsupportedError("the native kernels need --device cpu")
        if config.block_size % DEPTH:
            raise UnsupportedError(f"the native kernels need a multiple of {DEPTH} as --block-size")
        self._library = library or Library.load()
        self.name = f"cpu ({self._library.instruction_set})"
        self._panel = 2 * self._library.lanes
        self.configure(config)
        try:
            self._repacker = repacker or Repacker()
        except OSError as error:
            raise UnsupportedError(f"the native kernels do not load: {error}") from error
        self._activation = get_args(Activation).index(config.activation)
        self._scratch = torch.empty(0, dtype=torch.uint8)
        self._recordings: list[_Recording] = []
        """Holds one while it records. The backends for other heads share the list."""
        self._address_of = AddressOf()

    def configure(self, config: KernelConfig) -> None:
        if config.head_dim > _MAX_HEAD_DIM or config.group > _ITEM_ROWS:
            raise UnsupportedError(
                f"the native kernels take a head size up to {_MAX_HEAD_DIM} "
                f"and up to {_ITEM_ROWS} query heads per KV head"
            )
        self.config = config
        self.tiling = Tiling(
            config.block_size,
            tile_tokens=_ITEM_ROWS // config.group,
            parallel_items=ceil_div(4 * torch.get_num_threads(), config.num_kv_heads),
            span=_SPAN,
        )
        head_bytes = round_up(config.head_dim, self._panel) * config.cache_dtype.itemsize
        if config.integer_cache:
            head_bytes += torch.float32.itemsize
        self._slot_bytes = config.num_kv_heads * head_bytes
        self.page_bytes = 2 * config.block_size * self._slot_bytes

    def pack(
        self,
        chunks: Iterable[Tensor],
        outputs: int,
        inputs: int,
        bias: Tensor | None = None,
        gated: bool = False,
    ) -> Matrix:
        size = round_up(outputs, self._panel) * round_up(inputs, DEPTH)
        data = self.zeros(size * self.config.dtype.itemsize).view(self.config.dtype)
        pack_panels(chunks, self._library.lanes, gated, data)
        if bias is not None:
            bias = pack_bias(bias, self._library.lanes, gated)
        return Matrix(data, outputs, inputs, bias, gated)

    def repack(self, blocks: Blocks) -> Panels:
        return self._repacker.repack(blocks)

    def join(
        self,
        parts: Sequence[Panels],
        outputs: int,
        bias: Tensor | None = None,
        gated: bool = False,
        refined: bool = False,
    ) -> Matrix:
        first = parts[0]
        sizes = [part.segment.outputs for part in parts]
        have_same_inputs = all((p.inputs, p.lead) == (first.inputs, first.lead) for p in parts)
        if not have_same_inputs or sum(sizes) > outputs or (gated and sizes != [outputs // 2] * 2):
            raise ValueError("the parts of a quantized matrix do not fit together")
        table = bytearray().join(calls.pack(part.segment) for part in parts)
        return QuantizedMatrix(
            data=torch.frombuffer(table, dtype=torch.uint8),
            outputs=outputs,
            inputs=first.inputs,
            bias=None if bias is None else bias.float(),
            gated=gated,
            parts=parts,
            refined=refined,
        )

    def stack(self, experts: Iterable[Expert], count: int) -> Experts:
        matrices = [matrix for expert in experts for matrix in expert]
        down = matrices[-1]
        if isinstance(down, QuantizedMatrix):
            table = torch.cat([matrix.data for matrix in matrices])
        else:
            table = torch.tensor([matrix.data.data_ptr() for matrix in matrices])
        kinds = {(type(matrix), matrix.outputs, matrix.inputs) for matrix in matrices}
        fitting = {
            (type(down), 2 * down.inputs, down.outputs),
            (type(down), down.outputs, down.inputs),
        }
        if kinds != fitting or not len(matrices) == 2 * count <= 2 * MOST_EXPERTS:
            raise ValueError("the experts do not fit together")
        biases = [0 if matrix.bias is None else matrix.bias.data_ptr() for matrix in matrices]
        return _ListedExperts(
            count=count,
            hidden=down.outputs,
            width=down.inputs,
            matrices=matrices,
            table=table,
            biases=torch.tensor(biases),
        )

    def new_pool(self, num_layers: int, num_pages: int) -> KVPool:
        strips = StripLayout(
            num_pages=num_pages,
            strips_per_page=self.config.block_size // DEPTH,
            kv_heads=self.config.num_kv_heads,
        )
        size = num_layers * num_pages * self.config.block_size * self._slot_bytes
        keys = self.zeros(size).view(num_layers, -1)
        values = self.zeros(size).view(num_layers, -1)
        # torch copies element by element, so wide elements are faster than bytes.
        stores = [x.view(torch.int64).view(num_layers, strips.rows, -1) for x in (keys, values)]
        layers = list(map(KVCache, keys, values))
        layout = f"strips of {self._library.lanes} lanes"
        return KVPool(layers=layers, stores=stores, rows_of=strips.rows_of, layout=layout)

    def zeros(self, size: int) -> Tensor:
        return torch.from_numpy(self._repacker.arena.zeros(size))

    def embed(
        self, table: Matrix, ids: Tensor, first_id: int, out: Tensor, scale: float = 1.0
    ) -> None:
        rows = len(ids)
        if isinstance(table, QuantizedMatrix):
            return self._call(
                calls.QuantizedEmbed(
                    table=self._segments(table),
                    width=table.inputs,
                    first_id=first_id,
                    ids=self._address_of.ints(ids, rows),
                    rows=rows,
                    out=self._address_of.floats(out, rows, table.inputs),
                    scale=scale,
                )
            )
        self._call(
            calls.Embed(
                weight=self._address_of.flat(table.data, self.config.dtype),
                entries=table.outputs,
                width=table.inputs,
                first_id=first_id,
                ids=self._address_of.ints(ids, rows),
                rows=rows,
                out=self._address_of.floats(out, rows, table.inputs),
                scale=scale,
            )
        )

    def take_rows(self, x: Tensor, rows: Tensor, out: Tensor) -> None:
        available, width = x.shape
        count = len(rows)
        self._call(
            calls.TakeRows(
                x=self._address_of.strided(x, available, width),
                stride=x.stride(0),
                available=available,
                width=width,
                rows=self._address_of.ints(rows, count),
                count=count,
                out=self._address_of.floats(out, count, width),
            )
        )

    def linear(self, x: Tensor, weight: Matrix, out: Tensor) -> None:
        if isinstance(weight, QuantizedMatrix):
            return self._quantized_linear(x, weight, out)
        rows = x.shape[0]
        self._call(
            calls.Linear(
                weight=self._address_of.flat(weight.data, self.config.dtype),
                bias=NULL if weight.bias is None else self._address_of.unchecked(weight.bias),
                outputs=weight.outputs,
                inputs=weight.inputs,
                gated=weight.gated,
                x=self._address_of.strided(x, rows, weight.inputs),
                x_stride=x.stride(0),
                rows=rows,
                out=self._address_of.strided(out, rows, _out_width(weight)),
                out_stride=out.stride(0),
                packed_x=self._scratch_of(rows * _packed_row_bytes(weight.inputs)),
                activation=self._activation,
            )
        )

    def _quantized_linear(self, x: Tensor, weight: QuantizedMatrix, out: Tensor) -> None:
        rows, lead = x.shape[0], weight.parts[0].lead
        self._call(
            calls.QuantizedLinear(
                segments=self._segments(weight),
                count=len(weight.parts),
                bias=self._floats_or_null(weight.bias, weight.outputs),
                inputs=weight.inputs,
                lead=lead,
                refined=weight.refined,
                gated=weight.gated,
                x=self._address_of.strided(x, rows, weight.inputs),
                x_stride=x.stride(0),
                rows=rows,
                out=self._address_of.strided(out, rows, _out_width(weight)),
                out_stride=out.stride(0),
                scratch=self._scratch_of(rows * _rounded_row_bytes(lead + weight.inputs)),
                activation=self._activation,
            )
        )

    def mix_experts(
        self,
        x: Tensor,
        scores: Tensor,
        routing: Routing,
        experts: Experts,
        out: Tensor,
        gains: Tensor | None = None,
    ) -> None:
        assert isinstance(experts, _ListedExperts) and 0 < routing.chosen <= experts.count
        rows, hidden, width, down = x.shape[0], experts.hidden, experts.width, experts.matrices[-1]
        picks, kernel, lead = rows * routing.chosen, calls.MixFloatExperts, 0
        x_bytes, inner_bytes = picks * _packed_row_bytes(hidden), picks * _packed_row_bytes(width)
        if isinstance(down, QuantizedMatrix):
            kernel, lead = calls.MixQuantizedExperts, down.parts[0].lead
            x_bytes = rows * _rounded_row_bytes(hidden)
            inner_bytes = picks * _rounded_row_bytes(lead + width)
        self._address_of.keep(experts)
        self._call(
            kernel(
                weights=self._address_of.unchecked(experts.table),
                biases=self._address_of.unchecked(experts.biases),
                gains=self._floats_or_null(gains, experts.count),
                count=experts.count,
                hidden=hidden,
                width=width,
                lead=lead,
                activation=self._activation,
                chosen=routing.chosen,
                renormalizes=routing.renormalizes,
                x=self._address_of.strided(x, rows, hidden),
                x_stride=x.stride(0),
                rows=rows,
                scores=self._address_of.floats(scores, rows, experts.count),
                out=self._address_of.floats(out, rows, hidden),
                **self._scratch_parts(
                    choices=picks * calls.PICK_BYTES,
                    picks=picks * calls.PICK_BYTES,
                    inner=picks * width * torch.float32.itemsize,
                    prepared_x=x_bytes,
                    prepared_inner=inner_bytes,
                ),
            )
        )

    def add(self, update: Tensor, total: Tensor, scale: float = 1.0) -> None:
        (rows, width), floats = total.shape, self._address_of.floats
        self._call(
            calls.Add(
                update=floats(update, rows, width),
                rows=rows,
                width=width,
                scale=scale,
                total=floats(total, rows, width),
            )
        )

    def multiply_activated(self, gates: Tensor, x: Tensor) -> None:
        rows, width = gates.shape
        self._call(
            calls.MultiplyActivated(
                x=self._address_of.strided(x, rows, width),
                x_stride=x.stride(0),
                rows=rows,
                width=width,
                activation=self._activation,
                gates=self._address_of.floats(gates, rows, width),
            )
        )

    def soft_cap(self, x: Tensor, cap: float) -> None:
        self._call(calls.SoftCap(x=self._address_of.floats(x, *x.shape), count=x.numel(), cap=cap))

    def add_rms_norm(
        self, update: Tensor | None, residual: Tensor, weight: Tensor, eps: float, out: Tensor
    ) -> None:
        rows, width = residual.shape
        self._call(
            calls.AddRmsNorm(
                update=NULL if update is None else self._address_of.floats(update, rows, width),
                residual=self._address_of.floats(residual, rows, width),
                weight=self._address_of.floats(weight, width),
                rows=rows,
                width=width,
                eps=eps,
                out=self._address_of.floats(out, rows, width),
            )
        )

    def rope_store(
        self,
        qkv: Tensor,
        positions: Tensor,
        slots: Tensor,
        cos_sin: Tensor,
        cache: KVCache | None,
        norms: HeadNorms | None = None,
    ) -> None:
        config, rows, max_positions = self.config, qkv.shape[0], cos_sin.shape[0]
        pool = self._pool(cache)
        width = (pool.heads + 2 * pool.kv_heads) * pool.head_dim
        scales = self._address_of.floats(norms.weights, 2, config.head_dim) if norms else NULL
        self._call(
            calls.RopeStore(
                cache=pool,
                qkv=self._address_of.strided(qkv, rows, width),
                stride=qkv.stride(0),
                rows=rows,
                positions=self._address_of.ints(positions, rows),
                slots=self._address_of.ints(slots, rows) if cache else NULL,
                cos_sin=self._address_of.floats(cos_sin, max_positions, config.head_dim),
                max_positions=max_positions,
                norm_weights=scales,
                eps=norms.eps if norms else 0,
                norms_values=bool(norms and norms.norms_values),
            )
        )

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
        config, rows, max_parts = self.config, queries.shape[0], parts.lse.shape[0]
        width = config.num_heads * config.head_dim
        note_bytes = (2 * config.num_heads + 1) * torch.float32.itemsize
        self._call(
            calls.Attention(
                cache=self._pool(cache),
                page_size=config.block_size,
                queries=self._address_of.strided(queries, rows, width),
                query_stride=queries.stride(0),
                tokens=rows,
                out=self._address_of.floats(out, rows, width),
                counts=self._address_of.ints(plan.counts, COUNTS_WORDS),
                items=self._address_of.flat(plan.items, torch.int32),
                max_items=plan.items.numel() // ITEM_WORDS,
                entries=self._address_of.flat(plan.entries, torch.int32),
                max_entries=plan.entries.numel() // ENTRY_WORDS,
                merges=self._address_of.flat(plan.merges, torch.int32),
                max_merges=plan.merges.numel() // MERGE_WORDS,
                pages=self._address_of.flat(plan.pages, torch.int32),
                max_pages=plan.pages.numel(),
                part_sums=self._address_of.floats(
                    parts.values, max_parts, config.num_heads, config.head_dim
                ),
                part_notes=self._scratch_of(max_parts * note_bytes),
                max_parts=max_parts,
                window=window or 0,
                sinks=self._floats_or_null(sinks, config.num_heads),
            )
        )

    def delta_rule(
        self,
        qkvz: Tensor,
        ba: Tensor,
        weights: DeltaWeights,
        rows: StateRows,
        states: Tensor,
        out: Tensor,
    ) -> None:
        shape, count, floats = weights.shape, qkvz.shape[0], self._address_of.floats
        if max(shape.key_dim, shape.value_dim) > _MAX_HEAD_DIM:
            raise ValueError(f"the native kernels take a head size up to {_MAX_HEAD_DIM}")
        self._call(
            calls.DeltaRule(
                shape=calls.DeltaShape(
                    **vars(shape), matrix_floats=shape.matrix_floats, head_floats=shape.head_floats
                ),
                qkvz=floats(qkvz, count, shape.channels + shape.width),
                ba=floats(ba, count, 2 * shape.value_heads),
                rows=count,
                positions=self._address_of.ints(rows.positions, count),
                states=self._address_of.ints(rows.states, count),
                checkpoints=self._address_of.ints(rows.checkpoints, count),
                pool=self._address_of.strided(states, len(states), shape.state_floats),
                pool_states=len(states),
                state_stride=states.stride(0),
                convolution=floats(weights.convolution, shape.taps, shape.channels),
                decay_rates=floats(weights.decay_rates, shape.value_heads),
                time_biases=floats(weights.time_biases, shape.value_heads),
                norm=floats(weights.norm, shape.value_dim),
                eps=weights.eps,
                out=floats(out, count, shape.width),
            )
        )

    def sigmoid_gate(self, x: Tensor, gates: Tensor, out: Tensor, *, adds: bool = False) -> None:
        (rows, width), has_one_gate = x.shape, gates.shape[1] == 1
        self._call(
            calls.SigmoidGate(
                x=self._address_of.floats(x, rows, width),
                gates=self._address_of.strided(gates, rows, 1 if has_one_gate else width),
                gate_stride=gates.stride(0),
                has_one_gate=has_one_gate,
                adds=adds,
                rows=rows,
                width=width,
                out=self._address_of.floats(out, rows, width),
            )
        )

    def new_token_counts(self, rows: int, vocab_size: int) -> TokenCounts:
        return sparse_edits.SparseCounts(vocab_size)

    def edit_logits(self, logits: Tensor, edits: Edits, counts: TokenCounts) -> None:
        sparse_edits.edit_logits(logits, edits, counts)

    def sample(self, logits: Tensor, draws: Tensor, out: Tensor) -> None:
        rows, vocab = logits.shape
        self._call(
            calls.Sample(
                logits=self._address_of.strided(logits, rows, vocab),
                stride=logits.stride(0),
                rows=rows,
                vocab=vocab,
                draws=self._address_of.ints(draws, rows, DRAW_WORDS),
                out=self._address_of.ints(out, rows),
            )
        )

    def capture(self, run: Callable[[], object]) -> Callable[[], object]:
        """Records all of `run` as one native call. It must use nothing but these kernels."""
        with self._record() as recording:
            run()
        return lambda: self._library.run(bytes(recording.calls))

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """Runs the kernels called inside as one native call.

        Threads synchronize once per call, and on a busy machine that can cost a time slice.
        """
        with self._record() as recording:
            yield
        self._library.run(bytes(recording.calls))

    @contextmanager
    def _record(self) -> Iterator[_Recording]:
        recording = _Recording()
        self._recordings.append(recording)
        self._address_of.owners = recording.owners
        try:
            yield recording
        finally:
            self._recordings.pop()
            self._address_of.owners = None

    def _call(self, arguments: Struct) -> None:
        uses_cache = isinstance(arguments, calls.RopeStore | calls.Attention)
        stored_type = self.config.cache_dtype if uses_cache else self.config.dtype
        call = calls.encode(arguments, str(stored_type).removeprefix("torch."))
        if self._recordings:
            self._recordings[-1].calls += call
        else:
            self._library.run(call)

    def _floats_or_null(self, vector: Tensor | None, size: int) -> Address:
        return NULL if vector is None else self._address_of.floats(vector, size)

    def _pool(self, cache: KVCache | None) -> calls.Pool:
        if cache is None:
            heads, size = self.config.num_heads, self.config.head_dim
            return calls.Pool(
                keys=NULL, values=NULL, strips=0, heads=heads, kv_heads=0, head_dim=size
            )
        size = min(cache.keys.numel(), cache.values.numel())
        return calls.Pool(
            keys=self._address_of.flat(cache.keys, torch.uint8),
            values=self._address_of.flat(cache.values, torch.uint8),
            strips=size // (DEPTH * self._slot_bytes),
            heads=self.config.num_heads,
            kv_heads=self.config.num_kv_heads,
            head_dim=self.config.head_dim,
        )

    def _scratch_of(self, size: int) -> Address:
        if size > len(self._scratch):
            self._scratch = self.zeros(2 * size)
        return self._address_of.unchecked(self._scratch)

    def _scratch_parts(self, **sizes: int) -> dict[str, Address]:
        """Cuts the scratch into named parts, each of which starts on a cache line."""
        *starts, size = accumulate((round_up(size, 64) for size in sizes.values()), initial=0)
        first = self._scratch_of(size)
        return {name: Address(first + start) for name, start in zip(sizes, starts, strict=True)}

    def _segments(self, matrix: QuantizedMatrix) -> Address:
        self._address_of.keep(matrix)
        return self._address_of.flat(matrix.data, torch.uint8)


def _packed_row_bytes(inputs: int) -> int:
    return round_up(inputs, DEPTH) * torch.float32.itemsize


def _rounded_row_bytes(inputs: int) -> int:
    return calls.ROUNDED_ROW_BYTES + ceil_div(inputs, GROUP) * calls.INPUT_GROUP_BYTES


def _out_width(weight: Matrix) -> int:
    return weight.outputs // 2 if weight.gated else weight.outputs
