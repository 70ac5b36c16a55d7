"""Binds the native kernels. Shapes are checked here, and indices inside the kernels."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import torch
import torch.nn.functional as F
from msgspec import Struct
from torch import Tensor

from klpm.kernels.arithmetic import ceil_div, round_up
from klpm.kernels.cpu import calls
from klpm.kernels.cpu.calls import NULL, Address
from klpm.kernels.cpu.library import Library
from klpm.kernels.cpu.storage import DEPTH, Arena, pack_panels
from klpm.kernels.interface import HeadNorms, KernelConfig, KVCache, Matrix, Parts, UnsupportedError
from klpm.kernels.plan import AttentionPlan, Tiling
from klpm.kernels.records import COUNTS_WORDS, ENTRY_WORDS, ITEM_WORDS, MERGE_WORDS
from klpm.kernels.sampling import DRAW_WORDS

# The sizes of the kernels' stack buffers: kItemRows and kMaxHeadDim in csrc.
_ITEM_ROWS = 192
_MAX_HEAD_DIM = 256


@dataclass
class _Recording:
    calls: bytearray = field(default_factory=bytearray)
    tensors: list[Tensor] = field(default_factory=list)
    """Kept alive, because the calls hold their addresses."""


class CpuBackend:
    """Activations are float32 whatever the weights are: they are small, and stay in the cache."""

    activation_dtype = torch.float32
    is_for_gpus, can_capture = False, True

    def __init__(self, config: KernelConfig, library: Library | None = None) -> None:
        if config.device.type != "cpu":
            raise UnsupportedError("the native kernels need --device cpu")
        if config.block_size % DEPTH:
            raise UnsupportedError(f"the native kernels need a multiple of {DEPTH} as --block-size")
        if config.head_dim > _MAX_HEAD_DIM or config.group > _ITEM_ROWS:
            raise UnsupportedError(
                f"the native kernels take a head size up to {_MAX_HEAD_DIM} "
                f"and up to {_ITEM_ROWS} query heads per KV head"
            )
        self._library = library or Library.load()
        self.name = f"cpu ({self._library.instruction_set})"
        self.config = config
        self.tiling = Tiling(
            config.block_size,
            tile_tokens=_ITEM_ROWS // config.group,
            parallel_items=ceil_div(4 * torch.get_num_threads(), config.num_kv_heads),
        )
        self._panel = 2 * self._library.lanes
        self._slot_values = config.num_kv_heads * round_up(config.head_dim, self._panel)
        self.page_bytes = 2 * config.block_size * self._slot_values * config.dtype.itemsize
        self._arena = Arena()
        self._packed_x = torch.empty(0)
        self._recording: _Recording | None = None

    def pack(
        self,
        chunks: Iterable[Tensor],
        outputs: int,
        inputs: int,
        bias: Tensor | None = None,
        gated: bool = False,
    ) -> Matrix:
        size = round_up(outputs, self._panel) * round_up(inputs, DEPTH)
        data = self._arena.zeros(size, self.config.dtype)
        pack_panels(chunks, self._library.lanes, gated, data)
        if bias is not None:
            bias = F.pad(bias.float(), (0, round_up(outputs, self._panel) - len(bias)))
        return Matrix(data, outputs, inputs, bias, gated)

    def new_cache(self, num_pages: int) -> KVCache:
        size = num_pages * self.config.block_size * self._slot_values
        return KVCache(
            keys=self._arena.zeros(size, self.config.dtype),
            values=self._arena.zeros(size, self.config.dtype),
        )

    def embed(self, table: Matrix, ids: Tensor, first_id: int, out: Tensor) -> None:
        rows = len(ids)
        self._call(
            calls.Embed(
                weight=self._stored(table.data),
                entries=table.outputs,
                width=table.inputs,
                first_id=first_id,
                ids=self._ints(ids, rows),
                rows=rows,
                out=self._floats(out, rows, table.inputs),
            )
        )

    def take_rows(self, x: Tensor, rows: Tensor, out: Tensor) -> None:
        available, width = x.shape
        count = len(rows)
        self._call(
            calls.TakeRows(
                x=self._strided(x, available, width),
                stride=x.stride(0),
                available=available,
                width=width,
                rows=self._ints(rows, count),
                count=count,
                out=self._floats(out, count, width),
            )
        )

    def linear(self, x: Tensor, weight: Matrix, out: Tensor) -> None:
        rows = x.shape[0]
        scratch = rows * round_up(weight.inputs, DEPTH)
        if scratch > self._packed_x.numel():
            self._packed_x = self._arena.zeros(2 * scratch, torch.float32)
        out_width = weight.outputs // 2 if weight.gated else weight.outputs
        self._call(
            calls.Linear(
                weight=self._stored(weight.data),
                bias=NULL if weight.bias is None else self._address(weight.bias),
                outputs=weight.outputs,
                inputs=weight.inputs,
                gated=weight.gated,
                x=self._strided(x, rows, weight.inputs),
                x_stride=x.stride(0),
                rows=rows,
                out=self._strided(out, rows, out_width),
                out_stride=out.stride(0),
                packed_x=self._address(self._packed_x),
            )
        )

    def add_rms_norm(
        self, update: Tensor | None, residual: Tensor, weight: Tensor, eps: float, out: Tensor
    ) -> None:
        rows, width = residual.shape
        self._call(
            calls.AddRmsNorm(
                update=NULL if update is None else self._floats(update, rows, width),
                residual=self._floats(residual, rows, width),
                weight=self._floats(weight, width),
                rows=rows,
                width=width,
                eps=eps,
                out=self._floats(out, rows, width),
            )
        )

    def rope_store(
        self,
        qkv: Tensor,
        positions: Tensor,
        slots: Tensor,
        cos_sin: Tensor,
        cache: KVCache,
        norms: HeadNorms | None = None,
    ) -> None:
        config, rows, max_positions = self.config, qkv.shape[0], cos_sin.shape[0]
        width = (config.num_heads + 2 * config.num_kv_heads) * config.head_dim
        self._call(
            calls.RopeStore(
                cache=self._pool(cache),
                qkv=self._floats(qkv, rows, width),
                rows=rows,
                positions=self._ints(positions, rows),
                slots=self._ints(slots, rows),
                cos_sin=self._floats(cos_sin, max_positions, config.head_dim),
                max_positions=max_positions,
                norm_weights=self._floats(norms.weights, 2, config.head_dim) if norms else NULL,
                eps=norms.eps if norms else 0,
            )
        )

    def attention(
        self,
        queries: Tensor,
        cache: KVCache,
        plan: AttentionPlan[Tensor],
        parts: Parts,
        out: Tensor,
    ) -> None:
        config, rows, max_parts = self.config, queries.shape[0], parts.lse.shape[0]
        width = config.num_heads * config.head_dim
        self._call(
            calls.Attention(
                cache=self._pool(cache),
                page_size=config.block_size,
                queries=self._strided(queries, rows, width),
                query_stride=queries.stride(0),
                tokens=rows,
                out=self._floats(out, rows, width),
                counts=self._ints(plan.counts, COUNTS_WORDS),
                items=self._words(plan.items),
                max_items=plan.items.numel() // ITEM_WORDS,
                entries=self._words(plan.entries),
                max_entries=plan.entries.numel() // ENTRY_WORDS,
                merges=self._words(plan.merges),
                max_merges=plan.merges.numel() // MERGE_WORDS,
                pages=self._words(plan.pages),
                max_pages=plan.pages.numel(),
                part_values=self._floats(
                    parts.values, max_parts, config.num_heads, config.head_dim
                ),
                part_lse=self._floats(parts.lse, max_parts, config.num_heads),
                max_parts=max_parts,
            )
        )

    def sample(self, logits: Tensor, draws: Tensor, out: Tensor) -> None:
        rows, vocab = logits.shape
        self._call(
            calls.Sample(
                logits=self._strided(logits, rows, vocab),
                stride=logits.stride(0),
                rows=rows,
                vocab=vocab,
                draws=self._ints(draws, rows, DRAW_WORDS),
                out=self._ints(out, rows),
            )
        )

    def capture(self, run: Callable[[], object]) -> Callable[[], object]:
        """The whole of `run` becomes one native call. It must use nothing but these kernels."""
        with self._record() as recording:
            run()
        return lambda: self._library.run(bytes(recording.calls))

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """Threads meet once per call. On a busy machine each meeting can cost a time slice."""
        with self._record() as recording:
            yield
        self._library.run(bytes(recording.calls))

    @contextmanager
    def _record(self) -> Iterator[_Recording]:
        self._recording = _Recording()
        try:
            yield self._recording
        finally:
            self._recording = None

    def _call(self, arguments: Struct) -> None:
        call = calls.encode(arguments, self.config.dtype)
        if self._recording is None:
            self._library.run(call)
        else:
            self._recording.calls += call

    def _pool(self, cache: KVCache) -> calls.Pool:
        values = min(cache.keys.numel(), cache.values.numel())
        return calls.Pool(
            keys=self._stored(cache.keys),
            values=self._stored(cache.values),
            strips=values // (DEPTH * self._slot_values),
            heads=self.config.num_heads,
            kv_heads=self.config.num_kv_heads,
            head_dim=self.config.head_dim,
        )

    def _words(self, tensor: Tensor) -> Address:
        return self._ints(tensor, tensor.numel())

    def _ints(self, tensor: Tensor, *shape: int) -> Address:
        return self._checked(tensor, torch.int32, shape, dense=tensor.is_contiguous())

    def _floats(self, tensor: Tensor, *shape: int) -> Address:
        return self._checked(tensor, torch.float32, shape, dense=tensor.is_contiguous())

    def _stored(self, tensor: Tensor) -> Address:
        return self._checked(tensor, self.config.dtype, (tensor.numel(),), dense=True)

    def _strided(self, tensor: Tensor, *shape: int) -> Address:
        """Float32 rows, which may have gaps between them."""
        return self._checked(tensor, torch.float32, shape, dense=tensor.stride(1) == 1)

    def _checked(
        self, tensor: Tensor, dtype: torch.dtype, shape: tuple[int, ...], dense: bool
    ) -> Address:
        if tensor.dtype != dtype or tensor.shape != shape or not dense or not tensor.is_cpu:
            raise ValueError(
                f"a native kernel needs a dense {dtype} tensor of shape {shape}, "
                f"not {tensor.dtype} of shape {tuple(tensor.shape)} with strides {tensor.stride()}"
            )
        return self._address(tensor)

    def _address(self, tensor: Tensor) -> Address:
        if self._recording is not None:
            self._recording.tensors.append(tensor)
        return Address(tensor.data_ptr())
