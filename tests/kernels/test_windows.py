"""Sliding-window attention against attention written the plain way."""

from dataclasses import replace

import pytest
import torch

from klpm.kernels import reference
from klpm.kernels.reference import PiecewiseReference
from support.backends import (
    EMULATED,
    MIXED_BATCH,
    NATIVE,
    TRITON,
    AttentionCase,
    assert_close,
    cases,
    interpreted,
    make_backend,
    shared_prefixes,
)

NAMES = ["reference", *NATIVE, *EMULATED, *TRITON]
CACHES = [None, torch.int16, torch.int8]


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.mark.parametrize(("name", "dtype"), cases(NAMES))
def test_a_mixed_batch_with_the_heads_of_gemma(name, dtype):
    backend = make_backend(name, dtype, heads=4, kv_heads=1, head_dim=256)
    if interpreted(name):
        case, windows = AttentionCase(backend, [([], 70, 1), ([], 37, 20)]), [21]
    else:
        case = AttentionCase(backend, [*MIXED_BATCH, ([], 500, 60)])
        windows = [1, 16, 21, 270, 1000]
    for window in windows:
        assert_close(backend, case.run(case.plan(), window), case.expected(window))


@pytest.mark.parametrize("name", NAMES)
def test_shared_prefixes_and_splits(name):
    backend = make_backend(name, heads=3, kv_heads=1)
    case = AttentionCase(backend, shared_prefixes(2 if interpreted(name) else 150))
    plan = case.plan(replace(backend.tiling, part_cost=1, parallel_items=40, min_split=48))
    for window in [70] if interpreted(name) else [3, 70, 300]:
        assert_close(backend, case.run(plan, window), case.expected(window))


def test_the_fallback_joins_its_pieces(monkeypatch):
    monkeypatch.setattr(reference, "_PIECE_TOKENS", 32)
    backend = PiecewiseReference(make_backend("reference").config)
    case = AttentionCase(backend, shared_prefixes(150))
    assert_close(backend, case.run(case.plan(), 70), case.expected(70))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("cache", CACHES, ids=str)
def test_pages_before_the_window_are_not_read(name, cache):
    if name == "triton" and cache == torch.int16:
        pytest.skip("the Triton kernels have no int16 cache")
    backend = make_backend(name, heads=3, kv_heads=1, integer_cache=cache)
    case = AttentionCase(backend, [([], 300, 1), ([], 300, 9)])
    # The windows start in page 16. Before it, the tables now name a page of NaN.
    unwritten = min(set(range(100)).difference(*case.tables))
    for table in case.tables:
        table[:16] = [unwritten] * 16
    tolerance = {None: 2e-5, torch.int16: 2e-3, torch.int8: 5e-2}[cache]
    actual = case.run(case.plan(), 40).cpu().double()
    torch.testing.assert_close(actual, case.expected(40), atol=tolerance, rtol=0)


@pytest.mark.parametrize("name", NATIVE + EMULATED)
@pytest.mark.parametrize("cache", CACHES, ids=str)
@pytest.mark.parametrize("window", [5, 300])
def test_a_token_has_the_same_bits_alone_and_among_others(name, cache, window):
    backend = make_backend(name, integer_cache=cache)
    first, count = 800, 24
    case = AttentionCase(backend, [([], first, count)])
    # Pieces of several spans, with windows that start on both sides of a span's end.
    tiling = replace(backend.tiling, min_split=1024)
    together = case.run(case.plan(tiling), window)
    (slots,) = case.slots
    for row in range(count):
        case.starts[0], case.counts[0], case.slots = first + row, 1, [slots[: first + row + 1]]
        assert torch.equal(case.run(case.plan(tiling), window)[0], together[row])
