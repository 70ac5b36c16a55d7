"""Binds the native kernels. Shapes are checked here, and indices inside the kernels."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import torch
import torch.nn.functional as F
from torch import Tensor

from klpm.kernels.cpu.library import Kernel, Library, encode, float_argument
from klpm.kernels.cpu.memory import Arena
from klpm.kernels.cpu.packing import DEPTH, pack_panels, round_up
from klpm.kernels.interface import HeadNorms, KernelConfig, KVCache, Matrix, Parts, UnsupportedError
from klpm.kernels.plan import ENTRY_WORDS, ITEM_WORDS, MERGE_WORDS, AttentionPlan, Tiling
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
            parallel_items=-(-4 * torch.get_num_threads() // config.num_kv_heads),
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
        return KVCache(*(self._arena.zeros(size, self.config.dtype) for _ in range(2)))

    def embed(self, table: Matrix, ids: Tensor, first_id: int, out: Tensor) -> None:
        rows = len(ids)
        self._call(
            Kernel.EMBED,
            *(self._stored(table.data), table.outputs, table.inputs, first_id),
            *(self._ints(ids, rows), rows, self._floats(out, rows, table.inputs)),
        )

    def take_rows(self, x: Tensor, rows: Tensor, out: Tensor) -> None:
        (available, width), count = x.shape, rows.shape[0]
        self._call(
            Kernel.TAKE_ROWS,
            *(*self._strided(x, available, width), available, width),
            *(self._ints(rows, count), count, self._floats(out, count, width)),
        )

    def linear(self, x: Tensor, weight: Matrix, out: Tensor) -> None:
        rows = x.shape[0]
        scratch = rows * round_up(weight.inputs, DEPTH)
        if scratch > self._packed_x.numel():
            self._packed_x = self._arena.zeros(2 * scratch, torch.float32)
        self._call(
            Kernel.LINEAR,
            self._stored(weight.data),
            0 if weight.bias is None else self._address(weight.bias),
            *(weight.outputs, weight.inputs, weight.gated),
            *(*self._strided(x, rows, weight.inputs), rows),
            *self._strided(out, rows, weight.outputs // 2 if weight.gated else weight.outputs),
            self._address(self._packed_x),
        )

    def add_rms_norm(
        self, update: Tensor | None, residual: Tensor, weight: Tensor, eps: float, out: Tensor
    ) -> None:
        rows, width = residual.shape
        self._call(
            Kernel.ADD_RMS_NORM,
            0 if update is None else self._floats(update, rows, width),
            *(self._floats(residual, rows, width), self._floats(weight, width), rows, width),
            *(float_argument(eps), self._floats(out, rows, width)),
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
            Kernel.ROPE_STORE,
            *self._cache(cache),
            *(self._floats(qkv, rows, width), rows),
            *(self._ints(positions, rows), self._ints(slots, rows)),
            *(self._floats(cos_sin, max_positions, config.head_dim), max_positions),
            self._floats(norms.weights, 2, config.head_dim) if norms else 0,
            float_argument(norms.eps if norms else 0),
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
            Kernel.ATTENTION,
            *(*self._cache(cache), config.block_size),
            *(*self._strided(queries, rows, width), rows, self._floats(out, rows, width)),
            self._ints(plan.counts, 2),
            *self._records(plan.items, ITEM_WORDS),
            *self._records(plan.entries, ENTRY_WORDS),
            *self._records(plan.merges, MERGE_WORDS),
            *self._records(plan.pages, 1),
            self._floats(parts.values, max_parts, config.num_heads, config.head_dim),
            *(self._floats(parts.lse, max_parts, config.num_heads), max_parts),
        )

    def sample(self, logits: Tensor, draws: Tensor, out: Tensor) -> None:
        rows, vocab = logits.shape
        self._call(
            Kernel.SAMPLE,
            *(*self._strided(logits, rows, vocab), rows, vocab),
            *(self._ints(draws, rows, DRAW_WORDS), self._ints(out, rows)),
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

    def _call(self, kernel: Kernel, *arguments: int) -> None:
        call = encode(kernel, self.config.dtype, *arguments)
        if self._recording is None:
            self._library.run(call)
        else:
            self._recording.calls += call

    def _cache(self, cache: KVCache) -> tuple[int, ...]:
        config = self.config
        strips = min(cache.keys.numel(), cache.values.numel()) // (DEPTH * self._slot_values)
        pools = self._stored(cache.keys), self._stored(cache.values)
        return *pools, strips, config.num_heads, config.num_kv_heads, config.head_dim

    def _records(self, tensor: Tensor, words: int) -> tuple[int, int]:
        return self._ints(tensor, tensor.numel()), tensor.numel() // words

    def _ints(self, tensor: Tensor, *shape: int) -> int:
        return self._checked(tensor, torch.int32, shape, tensor.is_contiguous())

    def _floats(self, tensor: Tensor, *shape: int) -> int:
        return self._checked(tensor, torch.float32, shape, tensor.is_contiguous())

    def _stored(self, tensor: Tensor) -> int:
        return self._checked(tensor, self.config.dtype, (tensor.numel(),), True)

    def _strided(self, tensor: Tensor, *shape: int) -> tuple[int, int]:
        row_stride, step = tensor.stride()
        return self._checked(tensor, torch.float32, shape, step == 1), row_stride

    def _checked(
        self, tensor: Tensor, dtype: torch.dtype, shape: tuple[int, ...], dense: bool
    ) -> int:
        if tensor.dtype != dtype or tensor.shape != shape or not dense or not tensor.is_cpu:
            raise ValueError(
                f"a native kernel needs a dense {dtype} tensor of shape {shape}, "
                f"not {tensor.dtype} of shape {tuple(tensor.shape)} with strides {tensor.stride()}"
            )
        return self._address(tensor)

    def _address(self, tensor: Tensor) -> int:
        if self._recording is not None:
            self._recording.tensors.append(tensor)
        return tensor.data_ptr()
