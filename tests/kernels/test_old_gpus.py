"""A T4's tiles, and the fallback for GPUs that are older still. Nothing here runs on a GPU."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from klpm.kernels import reference
from klpm.kernels.attention.plan import AttentionPlan, plan_attention
from klpm.kernels.gpu.backend import TritonBackend
from klpm.kernels.gpu.tiles import TARGETS
from klpm.kernels.interface import KernelConfig, Parts
from klpm.kernels.reference import ReferenceBackend
from klpm.scripts.bench.shapes import SHAPES
from klpm.scripts.compile_kernels import variants
from support.backends import MIXED_BATCH, AttentionCase, assert_close, ints, shared_prefixes

T4 = TARGETS["sm_75"]
CONFIG = KernelConfig(torch.device("cpu"), torch.float32, 4, 2, 32, 16)


def test_attention_compiles_for_a_t4_without_spill():
    offline = pytest.importorskip("klpm.kernels.gpu.offline")
    wide, narrow, *_ = variants(SHAPES["Llama-3.1-8B"], 1, torch.float16, T4)
    for variant in wide, narrow:
        used = offline.usage(variant.compile())
        assert variant.name == "attend" and used.stack_bytes == 0
        assert 0 < used.shared_bytes <= T4.shared_bytes


def test_a_t4s_tiles_give_plain_attention_in_the_interpreter():
    launch = pytest.importorskip("klpm.kernels.gpu.launch")
    config = replace(CONFIG, dtype=torch.float16, num_kv_heads=1)
    backend = TritonBackend(config, (replace(T4, processors=2), launch.interpreted))
    case = AttentionCase(backend, [([], 40, 1), ([], 21, 19)])
    assert_close(backend, case.run(case.plan()), case.expected())


@pytest.mark.parametrize("sequences", [MIXED_BATCH, shared_prefixes(70)])
def test_the_fallback_gives_plain_attention_piece_by_piece(sequences, monkeypatch):
    monkeypatch.setattr(reference, "_PIECE_TOKENS", 20)
    backend = reference.PiecewiseReference(CONFIG)
    case = AttentionCase(backend, sequences)
    for tiling in backend.tiling, replace(backend.tiling, parallel_items=64, min_split=64):
        assert_close(backend, case.run(case.plan(tiling)), case.expected())


class LargestTensor(TorchDispatchMode):
    nbytes = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.nbytes = max(self.nbytes, result.nbytes)
        return result


def largest_tensor(backend, context):
    """In the step with which the warm-up reaches the end of the context."""
    tokens, pages = 16, np.zeros(context // 16, np.int32)
    starts, counts = np.array([context - tokens]), np.array([tokens])
    plan = plan_attention(starts, counts, pages, np.array([0]), backend.tiling)
    plan = AttentionPlan._make(ints(backend, array) for array in plan)
    queries = torch.zeros(tokens, CONFIG.num_heads * CONFIG.head_dim)
    with LargestTensor() as largest:
        cache, parts = backend.new_cache(1), Parts.allocate(1, CONFIG)
        backend.attention(queries, cache, plan, parts, torch.empty_like(queries))
    return largest.nbytes


def test_the_fallbacks_memory_does_not_grow_with_the_context():
    piecewise, whole = reference.PiecewiseReference(CONFIG), ReferenceBackend(CONFIG)
    assert largest_tensor(piecewise, 131_072) == largest_tensor(whole, 4096)
    assert largest_tensor(whole, 8192) > largest_tensor(whole, 4096)
