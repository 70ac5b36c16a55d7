"""Sets up the tiers below the pool, on every rank alike."""

import os
from pathlib import Path

import torch

from klpm.engine.errors import StartupError
from klpm.engine.machine import available_memory
from klpm.engine.options import DEFAULT_DISK_CACHE_GIB, EngineOptions
from klpm.engine.runner.pages import Pages
from klpm.engine.runner.ranks import Ranks
from klpm.engine.runner.runner import Runner
from klpm.engine.tiers.disk.fingerprint import Stamps, file_stamps, fingerprint
from klpm.engine.tiers.disk.io_threads import Disk
from klpm.engine.tiers.disk.page_file import PageFiles
from klpm.engine.tiers.ledger import TierSizes
from klpm.engine.tiers.mover import PageMover
from klpm.engine.tiers.page_hashes import hash_bytes

_GIB = 2**30
_TRANSIT_BYTES = _GIB
"""Host memory for pages on their way to and from the disk. A CPU touches only what it needs."""
_MOST_TRANSIT_PAGES = 2**14
"""Only a toy model has pages small enough to reach this."""
_LEAST_HOST_PAGES = 4
_FILE_BYTES = 16 << 20
_LEAST_FILES = 16
"""At least this many files fit under the cap, so that evicting one loses little."""


def start_mover(
    path: str, options: EngineOptions, runner: Runner, ranks: Ranks, stamps: Stamps | None
) -> PageMover:
    """`stamps` are those of the model's files from before the weights were loaded."""
    pool, place = runner.pool, ranks.place
    state_pages = runner.states.pages_per_state if runner.states else 0
    # Half of them may be on their way to the disk, and a checkpoint must go in one piece.
    least_pages = _LEAST_HOST_PAGES * (1 + state_pages)
    with ranks.together():
        num_host_pages = _host_pages(options, pool.page_bytes, least_pages, ranks)
        files = _page_files(path, options, runner, ranks) if options.kv_disk_cache else None
        if files and file_stamps(Path(path)) != stamps:
            # The KV of the old weights would be stored under the fingerprint of the new ones.
            raise StartupError(f"{path} changed while it was being loaded; start again")
        capacity = int((options.kv_disk_cache_gib or DEFAULT_DISK_CACHE_GIB) * _GIB)
        own_capacity = capacity // place.local_size
        if files and own_capacity < files.file_bytes(1):
            raise StartupError("--kv-disk-cache-gib is too small for one page")
        memory = torch.empty(num_host_pages, pool.page_bytes, dtype=torch.uint8)

    pages_per_file = _FILE_BYTES // pool.page_bytes
    disk = None
    if files:
        pages_per_file = min(pages_per_file, own_capacity // _LEAST_FILES // pool.page_bytes)
        disk = Disk(
            root=Path(os.path.expanduser(str(options.kv_disk_cache))).absolute(),
            capacity=capacity,
            files=files,
            memory=memory.numpy(),
            place=place,
            new_agreement=ranks.new_agreement,
        )
    in_transit = min(num_host_pages, _transit_pages(pool.page_bytes, least_pages)) // 2
    sizes = TierSizes(
        block_size=options.block_size,
        page_bytes=pool.page_bytes,
        num_host_pages=num_host_pages,
        keeps_in_host=options.kv_offloading_size is not None,
        most_in_transit=in_transit,
        pages_per_file=max(1, min(pages_per_file, in_transit // 2)),
    )
    pool_end = runner.num_pages + runner.num_states
    pools: dict[range, Pages] = {range(pool_end): pool}
    if runner.states:
        pools[range(pool_end, pool_end + runner.num_states * state_pages)] = runner.states.as_pages
    mover = PageMover(pools, memory, disk, sizes)
    try:
        with ranks.together():
            mover.pin_memory()
            if disk:
                disk.start()
    except StartupError:
        mover.close()
        raise
    return mover


def _transit_pages(page_bytes: int, least_pages: int) -> int:
    return max(least_pages, min(_TRANSIT_BYTES // page_bytes, _MOST_TRANSIT_PAGES))


def _host_pages(options: EngineOptions, page_bytes: int, least_pages: int, ranks: Ranks) -> int:
    if options.kv_offloading_size is None:
        return _transit_pages(page_bytes, least_pages)
    own_bytes = int(options.kv_offloading_size * _GIB) // ranks.place.size
    if own_bytes < least_pages * page_bytes:
        raise StartupError(f"--kv-offloading-size is too small for {least_pages} pages")
    if own_bytes * ranks.place.local_size > available_memory():
        raise StartupError(
            f"--kv-offloading-size is over the {available_memory() / _GIB:.1f} GiB of host memory "
            "that are available"
        )
    return own_bytes // page_bytes


def _page_files(path: str, options: EngineOptions, runner: Runner, ranks: Ranks) -> PageFiles:
    config, model = runner.backend.config, runner.model
    settings: dict[str, str | int] = {
        "layout": runner.pool.layout,
        "block_size": options.block_size,
        "cache_type": str(config.cache_dtype),
        "weight_type": str(config.dtype),
        "runs_quantized": model.weights.quantized_bits is not None,
        "ranks": ranks.place.size,
    }
    if options.quantization and model.weights.quantized_bits is None:
        settings["expanded_after_rounding_to"] = options.quantization
    if model.config.long_rope_from is not None:  # Then keys depend on --max-model-len.
        settings["uses_long_rope"] = model.max_positions > model.config.long_rope_from
    if not options.has_real_weights:
        settings["dummy_weights"] = f"seed {options.seed}, torch {torch.__version__}"
    return PageFiles(
        fingerprint=fingerprint(Path(path), settings, has_real_weights=options.has_real_weights),
        rank=ranks.place.rank,
        model=path,
        block_size=options.block_size,
        hash_bytes=hash_bytes(options.block_size),
        page_bytes=runner.pool.page_bytes,
    )
