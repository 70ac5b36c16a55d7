"""What only the Triton backend can get wrong. On a GPU if there is one, else interpreted."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch

from klpm.kernels.attention.plan import AttentionPlan, plan_attention
from klpm.kernels.gpu.backend import TritonBackend
from klpm.kernels.gpu.tiles import TARGETS
from klpm.kernels.interface import KernelConfig, KVCache, Parts, UnsupportedError
from klpm.kernels.records import ENTRY, ITEM, as_records
from klpm.kernels.reference import ReferenceBackend
from klpm.kernels.sampling.draws import DRAW, DRAW_WORDS
from support.backends import AttentionCase, assert_close, blank, ints, make_backend, noise

pytest.importorskip("triton")

CONFIG = KernelConfig(torch.device("cpu"), torch.float16, 4, 1, 16, 16)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


def test_grouped_decodes_load_far_less_kv(monkeypatch):
    from triton.runtime.interpreter import interpreter_builder

    backend = TritonBackend(CONFIG)
    case = AttentionCase(backend, [([("system", 128)], 8, 1)] * 32)
    pool, load, loaded = (
        case.cache.keys.untyped_storage(),
        interpreter_builder.create_masked_load,
        [],
    )

    def counting_load(pointers, mask, *rest):
        inside = (pointers.data >= pool.data_ptr()) & (pointers.data < pool.data_ptr() + len(pool))
        loaded[-1] += int((inside & mask.data).sum()) * CONFIG.dtype.itemsize
        return load(pointers, mask, *rest)

    monkeypatch.setattr(interpreter_builder, "create_masked_load", counting_load)
    expected = case.expected()
    for tiling in backend.tiling, replace(backend.tiling, part_cost=np.inf):
        loaded.append(0)
        assert_close(backend, case.run(case.plan(tiling)), expected)
    grouped, ungrouped = loaded
    token_bytes = backend.page_bytes // CONFIG.block_size
    assert (grouped, ungrouped) == ((2048 + 32 * 9) * token_bytes, 32 * (2048 + 9) * token_bytes)
    assert ungrouped >= 8 * grouped


@pytest.mark.parametrize(
    ("heads", "head_dim", "block_size"), [(4, 8, 1), (71, 16, 5), (3, 32, 256)]
)
def test_attention_takes_any_page_size_and_small_heads(heads, head_dim, block_size):
    backend = make_backend("triton", torch.float16, heads, 1, head_dim, block_size)
    case = AttentionCase(backend, [([], 70, 6), ([], 3, 1)])
    assert_close(backend, case.run(case.plan()), case.expected())


@pytest.mark.parametrize("new", [7, 20], ids=["narrow", "wide"])
def test_many_pieces_merge_though_some_lie_after_a_token(new):
    backend = make_backend("triton", heads=2, kv_heads=1)
    case = AttentionCase(backend, [([], 140, new)])
    plan = case.plan(replace(backend.tiling, parallel_items=99, min_split=16))
    assert plan.counts[0] > 8 and as_records(plan.items, ITEM)["kv_start"].max() > 140
    assert_close(backend, case.run(plan), case.expected())


def test_a_plan_may_be_longer_than_its_counts_and_than_the_grid():
    backend = make_backend("triton", heads=4, kv_heads=1)
    case = AttentionCase(backend, [([("system", 4)], 40, 1)] * 5)
    plan = case.plan(replace(backend.tiling, parallel_items=99, min_split=16))
    backend.tiling = replace(backend.tiling, parallel_items=1)
    assert plan.counts[0] > 5 + 1
    # Left over from some other step: each would overwrite the first row.
    first_row = np.flatnonzero(as_records(plan.entries, ENTRY)["token"] == 0)[0]
    stale_items = [first_row, 1, 0, 0, 1, 0, 5, 0, 0, 1]
    plan = plan._replace(
        items=np.append(plan.items, stale_items), merges=np.append(plan.merges, [0, 1, 1])
    )
    assert_close(backend, case.run(plan), case.expected())


def test_slots_beyond_int32_offsets():
    backend = make_backend("triton", torch.float16, heads=8, kv_heads=8, head_dim=128)
    page = 2**31 // (8 * 16 * 128) + 1
    try:
        # 4 GiB of addresses, of which two pages are touched.
        pool = torch.empty(page + 2, 8, 16, 128, dtype=torch.float16, device=backend.config.device)
    except RuntimeError:
        pytest.skip("needs 4 GiB of memory")
    cache, qkv, out = KVCache(pool[:-1], pool[1:]), noise(backend, 1, 3072), blank(backend, 1, 1024)
    cos_sin = torch.tensor([[1.0] * 64 + [0.0] * 64], device=pool.device)
    backend.rope_store(qkv, ints(backend, [0]), ints(backend, [page * 16]), cos_sin, cache)
    assert torch.equal(pool[page:, :, 0].flatten(), qkv[0, 1024:])
    plan = plan_attention(*np.array([[0], [1], [page], [0]]), backend.tiling)
    plan = AttentionPlan._make(ints(backend, array) for array in plan)
    backend.attention(qkv[:, :1024], cache, plan, Parts.allocate(1, backend.config), out)
    assert torch.equal(out, qkv[:, 2048:])


def test_sampling_mixed_settings_with_ties_on_a_column_slice():
    backend = make_backend("triton")
    settings = [
        *[(0, 1, 0, 0), (1, 0, 0, 0), (1e30, 1, 0, 0), (1e-5, 0.5, 0, 9), (1, 1, 1, 0)],
        *[(2, 0.3, 0, 0), (1, 1, 0, 1), (3, 0.5, 0, 40), (1, 0.9, 0.05, 10**6), (9, 1, 0, 8999)],
    ]
    keys = np.random.default_rng(0).integers(0, 2**64, len(settings), np.uint64)
    draws = np.array([(*row, key) for row, key in zip(settings, keys, strict=True)], DRAW)
    words = ints(backend, draws.view(np.int32)).view(-1, DRAW_WORDS)
    logits = (torch.randn(len(draws), 9003, device=words.device) * 4).round() / 2
    logits[:, 9000:] = 99
    logits[0, [8200, 700, 8892]] = 50
    actual, expected = ints(backend, [-9] * len(draws)), ints(backend, [-9] * len(draws))
    ReferenceBackend(backend.config).sample(logits[:, :9000], words, expected)
    backend.sample(logits[:, :9000], words, actual)
    assert actual.tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"dtype": torch.bfloat16}, "interpreter"),
        ({"head_dim": 514}, "head size"),
        ({"num_heads": 129}, "query heads"),
        ({"device": torch.device("meta")}, "--device"),
        ({"device": torch.device("cuda", 99)}, "cannot use cuda:99"),
    ],
)
def test_refusals_say_why(changes, reason):
    with pytest.raises(UnsupportedError, match=reason):
        TritonBackend(replace(CONFIG, **changes))


def test_an_old_gpu_is_refused():
    with pytest.raises(UnsupportedError, match="need sm_75 or later, and this GPU is sm_70"):
        TritonBackend(CONFIG, (replace(TARGETS["sm_80"], arch=70), print))


def test_layouts_that_the_kernels_would_misread_are_refused():
    backend = make_backend("triton")
    x = noise(backend, 2, 64)
    with pytest.raises(ValueError, match="contiguous"):
        backend.add_rms_norm(None, x[:, :32], x[0, :32], 0.1, x[:, 32:])
    with pytest.raises(ValueError, match="float32"):
        backend.sample(x.half(), ints(backend, [[0] * DRAW_WORDS] * 2), ints(backend, [0, 0]))


def test_triton_may_be_missing_and_is_left_as_it_was_found():
    code = """
import os, sys, pytest, torch
sys.modules["triton"] = None
from klpm.kernels.gpu.backend import KernelConfig, TritonBackend, UnsupportedError
config = KernelConfig(torch.device("cpu"), torch.float32, 1, 1, 16, 16)
with pytest.raises(UnsupportedError, match="cannot be imported"):
    TritonBackend(config)
del sys.modules["triton"]
import triton, triton.language as tl
state = lambda: (dict(os.environ), triton.JITFunction.__call__, tl.load, tl.core.full, tl.tensor.to)
before, x = state(), torch.full((1, 4), 3.0)
TritonBackend(config).add_rms_norm(None, x, torch.ones(4), 0, x)
assert x.tolist() == [[1] * 4] and state() == before
"""
    environment = {k: v for k, v in os.environ.items() if k != "TRITON_INTERPRET"}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
