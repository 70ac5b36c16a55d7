"""Decides how large the KV pool is."""

from collections.abc import Iterator
from contextlib import contextmanager

from klpm.engine.errors import StartupError
from klpm.engine.machine import available_memory
from klpm.engine.model.fit import require_room, too_large
from klpm.engine.options import EngineOptions
from klpm.engine.runner import devices
from klpm.engine.runner.ranks import Ranks

_GIB = 2**30
_GRAPH_RESERVE = _GIB // 2
"""For the CUDA graphs, which can be recorded only once the pool is in place."""
_MAX_POOL_TOKENS = 2**24
"""Where sizing from memory stops. Only a toy model gets there."""
_DEFAULT_GPU_SHARE = 0.9
_MAX_REASON_LENGTH = 300
_SMALLER_STEPS = "lower --max-num-batched-tokens, --max-num-seqs or --max-model-len"
"""These flags set the memory of the largest step."""


class MemoryBudget:
    """Make one before loading the weights: on a GPU, what is taken after that counts as ours."""

    def __init__(self, ranks: Ranks, options: EngineOptions) -> None:
        self._ranks, self._options = ranks, options
        self._on_gpu = ranks.device.type == "cuda"
        self._free_at_start = self._free()

    def require_weights(self, parameters: int, bits: float, loaded_bytes: int = 0) -> None:
        """`parameters` are those of this rank, and `loaded_bytes` of them are in memory already."""
        free = self._free() + loaded_bytes
        require_room(parameters, bits, free, self._ranks.place.size, self._on_gpu)

    def pool_pages(self, page_bytes: int, reserved: int = 0) -> int:
        """On a GPU, call it after the largest step has run, while torch still holds that peak.

        `reserved` bytes of the GPU are left for what is allocated after the pool.
        """
        options = self._options
        if options.kv_cache_tokens is not None:
            pages = options.kv_cache_tokens // options.block_size
            needed, free = pages * page_bytes + reserved, self._free()
            if needed > free:
                most = max(0, free - reserved) // page_bytes * options.block_size
                remedy = f"up to {most} tokens" if most else "only a smaller model"
                raise too_large(
                    f"--kv-cache-tokens {options.kv_cache_tokens}", needed, free, remedy
                )
            return pages
        hint = "; a smaller or quantized model would leave room for one"
        if self._on_gpu:
            free, total = devices.gpu_memory(self._ranks.device)
            free -= reserved
            allowed = int(total * (options.gpu_memory_utilization or _DEFAULT_GPU_SHARE))
            taken = self._free_at_start - free
            room = min(free, allowed - taken) - _GRAPH_RESERVE
            hint = f"; {_SMALLER_STEPS}"
            if min(free, total - taken) - _GRAPH_RESERVE >= page_bytes:
                hint = f"; raise --gpu-memory-utilization, or {_SMALLER_STEPS}"
        else:
            room = self._free() // 2  # The machine's memory is not ours alone.
        if room < page_bytes:
            raise StartupError(f"not enough memory for a KV cache beside the weights{hint}")
        return min(room // page_bytes, _MAX_POOL_TOKENS // options.block_size)

    def _free(self) -> int:
        if self._on_gpu:
            free, _total = devices.gpu_memory(self._ranks.device)
            return free
        return available_memory() // self._ranks.place.local_size


@contextmanager
def refusing_out_of_memory() -> Iterator[None]:
    """Turns running out of memory into a `StartupError`, for what the estimates miss."""
    try:
        yield
    except (MemoryError, OSError, RuntimeError) as error:
        if not isinstance(error, MemoryError) and "memory" not in str(error).lower():
            raise
        reason = str(error).partition("\n")[0][:_MAX_REASON_LENGTH]
        raise StartupError(f"not enough memory to start: {reason}") from None
