"""Page copies, judged by what attention then reads."""

import numpy as np
import pytest
import torch

from klpm.kernels.attention.pool import KVPool
from klpm.kernels.seeded_inputs import fill_with_nan
from support.backends import NATIVE, TRITON, AttentionCase, ints, make_backend

CACHES = [
    (torch.float32, None),
    (torch.float16, None),
    (torch.float32, torch.int16),
    (torch.float32, torch.int8),
]
CASES = [
    (name, dtype, integer_cache)
    for name in ["reference", *NATIVE, *TRITON]
    for dtype, integer_cache in CACHES
    if name != "triton" or integer_cache is None
]


def check_moving_every_page(backend, length, move=KVPool.copy):
    """Sources and targets overlap, and each layer has keys and values of its own."""
    cases = [AttentionCase(backend, [([], length, 1)]) for _ in range(2)]
    num_pages = len(cases[0].qkv) // backend.config.block_size
    pool = backend.new_pool(len(cases), num_pages)
    before = [case.run(case.plan()) for case in cases]
    for case, layer in zip(cases, pool.layers, strict=True):
        fill_with_nan(layer)
        for name, tensor in vars(case.cache).items():
            if tensor is not None:
                getattr(layer, name).copy_(tensor)
        case.cache = layer

    sources = np.array(cases[0].tables[0])
    targets = (sources + 3) % num_pages
    move(pool, ints(backend, sources), ints(backend, targets))

    for case, expected in zip(cases, before, strict=True):
        case.tables = [targets.tolist()]
        torch.testing.assert_close(case.run(case.plan()), expected)


@pytest.mark.parametrize("block_size", [16, 48])
@pytest.mark.parametrize(("name", "dtype", "integer_cache"), CASES, ids=str)
def test_attention_reads_the_same_from_copied_pages(name, dtype, integer_cache, block_size):
    backend = make_backend(name, dtype, block_size=block_size, integer_cache=integer_cache)
    # The native layout then has a whole run of strips and a short one.
    check_moving_every_page(backend, length=100 if name == "triton" else 650)


def through_bytes(pool, sources, targets):
    """Reads all pages at once and writes them singly, so each row must be one whole page."""
    data = torch.empty(len(sources), pool.page_bytes, dtype=torch.uint8, device=sources.device)
    pool.read(sources, data)
    for target, row in zip(targets, data, strict=True):
        pool.write(target[None], row[None])


@pytest.mark.parametrize(("name", "dtype", "integer_cache"), CASES, ids=str)
def test_attention_reads_the_same_from_restored_pages(name, dtype, integer_cache):
    backend = make_backend(name, dtype, block_size=48, integer_cache=integer_cache)
    check_moving_every_page(backend, length=100 if name == "triton" else 650, move=through_bytes)


def test_a_large_copy_goes_a_few_planes_at_a_time(monkeypatch):
    monkeypatch.setattr("klpm.kernels.attention.pool._MAX_TEMPORARY_BYTES", 1)
    check_moving_every_page(make_backend("reference"), length=100)


def test_every_layer_has_the_alignment_that_triton_compiles_for():
    backend = make_backend("reference", torch.float16, kv_heads=1, head_dim=6, block_size=5)
    for layer in backend.new_pool(num_layers=3, num_pages=1).layers:
        assert layer.keys.data_ptr() % 16 == layer.values.data_ptr() % 16 == 0
        assert layer.keys.is_contiguous() and layer.values.is_contiguous()
