"""Decides how large the KV pool is, and how many states or window pages a model gets."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from klpm.engine.errors import StartupError
from klpm.engine.machine import available_memory
from klpm.engine.model.fit import require_room, too_large
from klpm.engine.options import EngineOptions
from klpm.engine.runner import devices
from klpm.engine.runner.ranks import Ranks
from klpm.engine.scheduling.checkpointing import GRID_TOKENS
from klpm.engine.scheduling.states import default_states

_GIB = 2**30
_GRAPH_RESERVE = _GIB // 2
"""For the CUDA graphs, which can be recorded only once the pool is in place."""
_MAX_POOL_TOKENS = 2**24
"""Where sizing from memory stops. Only a toy model gets there."""
_MOST_STATES = 2**16
_SPARE_STATES = 16
"""By default, there are at most so many more states than a full pool has points of the grid."""
_MOST_WINDOW_PAGES_PER_PAGE, _MOST_WINDOW_SHARE = 1 / 4, 3 / 8
"""The default for windows: so many of them, but no more than this share of the cache's memory."""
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

    def pool_sizes(self, page_bytes: int, state_bytes: int, reserved: int = 0) -> tuple[int, int]:
        """Returns the numbers of pages and of states. A model without states has 0 `state_bytes`.

        On a GPU, call it after the largest step has run, while torch still holds that peak.
        `reserved` bytes of the GPU are left for what is allocated after the pool.
        """
        if not state_bytes:
            return self.pool_pages(page_bytes, reserved), 0
        options, with_its_page = self._options, state_bytes + page_bytes
        if options.state_cache_gib is not None:
            states = self._given_states(options.state_cache_gib, with_its_page, reserved)
            states = min(states, _MOST_STATES)
            return self.pool_pages(page_bytes, reserved, states * with_its_page), states
        pages = self.pool_pages(page_bytes, reserved, beside=with_its_page)
        room, _hint = self._room(page_bytes, reserved)
        for_states = default_states(room, with_its_page) * with_its_page
        if options.kv_cache_tokens is not None:
            for_states = min(for_states, self._free() - reserved - pages * page_bytes)
        useful = _SPARE_STATES + pages * options.block_size // GRID_TOKENS
        states = max(1, min(for_states // with_its_page, useful, _MOST_STATES))
        return self.pool_pages(page_bytes, reserved, states * with_its_page), states

    def sizes_with_windows(
        self, page_bytes: int, window_bytes: int, least_windows: int, reserved: int = 0
    ) -> tuple[int, int]:
        """Returns the numbers of pages and of window pages. A page may have no bytes."""
        options, both = self._options, page_bytes + window_bytes
        if options.state_cache_gib is not None:
            windows = self._given_states(
                options.state_cache_gib, window_bytes, reserved, least_windows
            )
        else:
            windows = self.pool_pages(both, reserved)
            if options.kv_cache_tokens is not None or windows <= least_windows:
                return windows, windows
            by_count = both / (window_bytes + page_bytes / _MOST_WINDOW_PAGES_PER_PAGE)
            by_share = both * _MOST_WINDOW_SHARE / window_bytes if page_bytes else 1
            windows = max(least_windows, int(windows * min(by_count, by_share)))
        if not page_bytes and options.kv_cache_tokens is None:  # Pages then only name a prefix.
            return int(windows / _MOST_WINDOW_PAGES_PER_PAGE), windows
        return self.pool_pages(max(1, page_bytes), reserved, (windows + 1) * window_bytes), windows

    def pool_pages(self, page_bytes: int, reserved: int = 0, beside: int = 0) -> int:
        """States or windows take `beside` bytes of the cache's memory."""
        options = self._options
        if options.kv_cache_tokens is not None:
            pages, reserved = options.kv_cache_tokens // options.block_size, reserved + beside
            needed, free = pages * page_bytes + reserved, self._free()
            if needed > free:
                most = max(0, free - reserved) // page_bytes * options.block_size
                remedy = f"up to {most} tokens" if most else "only a smaller model"
                raise too_large(
                    f"--kv-cache-tokens {options.kv_cache_tokens}", needed, free, remedy
                )
            return pages
        room, hint = self._room(page_bytes, reserved)
        if options.state_cache_gib is not None:
            room, hint = self._room(page_bytes, reserved + beside)[0], "; lower --state-cache-gib"
        else:
            room -= beside
        if room < page_bytes:
            raise StartupError(f"not enough memory for a KV cache beside the weights{hint}")
        return min(room // page_bytes, _MAX_POOL_TOKENS // options.block_size)

    def _given_states(self, gib: float, state_bytes: int, reserved: int, fewest: int = 1) -> int:
        ranks, flag = self._ranks.place.size, f"--state-cache-gib {gib:g}"
        states, free = int(gib * _GIB) // ranks // state_bytes, self._free() - reserved
        if states < fewest:
            least = math.ceil(fewest * ranks * state_bytes / _GIB * 1000) / 1000
            raise StartupError(f"{flag} is too small for one request; {least:g} would fit one")
        if states * state_bytes > free:
            remedy = f"up to {ranks * max(0, free) / 4 / _GIB:.2f} GiB"  # The pool needs the rest.
            raise too_large(flag, states * state_bytes, free, remedy)
        return states

    def _room(self, page_bytes: int, reserved: int) -> tuple[int, str]:
        """The bytes that the cache may take, and what to advise if that is less than a page."""
        if not self._on_gpu:
            half = (self._free() - reserved) // 2  # The machine's memory is not ours alone.
            return half, "; a smaller or quantized model would leave room for one"
        free, total = devices.gpu_memory(self._ranks.device)
        free -= reserved
        allowed = int(total * (self._options.gpu_memory_utilization or _DEFAULT_GPU_SHARE))
        taken = self._free_at_start - free
        hint = f"; {_SMALLER_STEPS}"
        if min(free, total - taken) - _GRAPH_RESERVE >= page_bytes:
            hint = f"; raise --gpu-memory-utilization, or {_SMALLER_STEPS}"
        return min(free, allowed - taken) - _GRAPH_RESERVE, hint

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
