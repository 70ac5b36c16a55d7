"""However many threads share the tasks of a native call, each task runs once and in its turn."""

import pytest
import torch

from support.backends import MIXED_BATCH, NATIVE, AttentionCase, blank, make_backend
from support.quantized_blocks import random_matrix

WIDTH = 256
THREAD_COUNTS = [2, 3, 32, 33, 70]
"""Up to 32 threads have a share of the tasks each. Beyond that, several start on the same share."""


@pytest.fixture(params=NATIVE)
def backend(request):
    torch.manual_seed(0)
    return make_backend(request.param)


def assert_same_with_any_threads(run, monkeypatch):
    # Patched, because torch would keep a pool of that many threads for the tests that follow.
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    alone = run()
    assert alone.isfinite().all()
    for threads in THREAD_COUNTS:
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        assert torch.equal(run(), alone), threads


@pytest.mark.parametrize("rows", [1, 4, 19, 600])
def test_a_chain_of_kernels_in_one_call(backend, rows, monkeypatch):
    wide = 5 * WIDTH
    gate, up = (backend.repack(random_matrix("Q4_K", wide, WIDTH, seed).blocks) for seed in (0, 1))
    down = backend.repack(random_matrix("Q6_K", WIDTH, wide).blocks)
    gate_and_up = backend.join([gate, up], 2 * wide, gated=True)
    refined = backend.join([down], WIDTH, refined=True)
    floats = backend.pack([torch.randn(WIDTH, WIDTH)], WIDTH, WIDTH)
    start, norm = torch.randn(rows, WIDTH), torch.randn(WIDTH)

    def run():
        residual, hidden = start.clone(), blank(backend, rows, wide)
        x, y, update = start.clone(), blank(backend, rows, WIDTH), blank(backend, rows, WIDTH)
        with backend.deferred():
            for _ in range(3):
                backend.linear(x, gate_and_up, hidden)
                backend.linear(hidden, refined, y)
                backend.linear(y, floats, update)
                # This adds in place, so a task that ran twice would show.
                backend.add_rms_norm(update, residual, norm, 1e-5, x)
        return residual

    assert_same_with_any_threads(run, monkeypatch)


def test_attention(backend, monkeypatch):
    """Its items are handed out in order, and its merges by shares."""
    case = AttentionCase(backend, [*MIXED_BATCH, *[([("system", 18)], 5, 1)] * 6])
    plan = case.plan()
    assert len(plan.merges)
    assert_same_with_any_threads(lambda: case.run(plan), monkeypatch)
