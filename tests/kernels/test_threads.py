"""However many threads share the tasks of a native call, each task runs once and in its turn."""

import gc
import os
import time

import psutil
import pytest
import torch

from klpm.kernels.seeded_inputs import AttentionProblem, random_blocks
from support.backends import MIXED_BATCH, NATIVE, AttentionCase, blank, make_backend
from support.quantized_blocks import random_matrix
from support.server import wait_until

WIDTH = 256
THREAD_COUNTS = [2, 3, 9, 70]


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
    """With many threads, the rows of an item and the heads of a merge are shared out too."""
    case = AttentionCase(backend, [*MIXED_BATCH, *[([("system", 18)], 5, 1)] * 6])
    plan = case.plan()
    assert len(plan.merges)
    assert_same_with_any_threads(lambda: case.run(plan), monkeypatch)


def test_helpers_wake_from_sleep_and_end_with_their_backend(monkeypatch):
    if not NATIVE:
        pytest.skip("needs native kernels")
    monkeypatch.setattr(torch, "get_num_threads", lambda: 5)
    backend, before = make_backend(NATIVE[0]), {t.id for t in psutil.Process().threads()}
    x, out = torch.ones(64, 8), torch.zeros(64, 8)
    for _ in range(3):
        backend.take_rows(x, torch.arange(64, dtype=torch.int32), out.zero_())
        assert out.equal(x)
        time.sleep(0.01)
    helpers = {t.id for t in psutil.Process().threads()} - before
    assert len(helpers) == 5  # Four, and the one that started them.
    del backend
    gc.collect()
    wait_until(lambda: not any(os.path.exists(f"/proc/self/task/{id}") for id in helpers))


def task_counts(backend, run):
    with backend._record() as recording:
        run()
    return backend._library.count_tasks(bytes(recording.calls))


@pytest.mark.skipif(not NATIVE, reason="needs native kernels")
@pytest.mark.parametrize("threads", [16, 64, 192])
def test_a_large_machine_gets_enough_tasks(threads, monkeypatch):
    """Counts them for Llama-3.1-8B's shapes. Nothing is timed."""
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    backend = make_backend(NATIVE[0], torch.bfloat16, 32, 8, 128, integer_cache=torch.int16)
    for context, most in [(1000, 128), (8000, 1024)]:
        problem = AttentionProblem(backend, sequences=1, shared=0, cached=context - 1, new=1)
        attending, merging = task_counts(backend, problem.run)
        assert attending >= min(threads, most) and merging >= 8
    matrix = backend.join([backend.repack(random_blocks("Q4_K", 4096, 1024))], 4096)
    for rows in (1, 512):
        x, out = torch.ones(rows, 1024), torch.empty(rows, 4096)
        rounding, multiplying = task_counts(
            backend, lambda x=x, out=out: backend.linear(x, matrix, out)
        )
        assert rounding >= rows / 12 and multiplying >= min(threads, 128)
