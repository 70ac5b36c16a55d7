"""The logic of the GPU path, run on the CPU: padded graphs, overlap, sizing and self-checks."""

from dataclasses import replace
from unittest.mock import create_autospec

import pytest
import torch

from klpm.engine import LLM, StartupError
from klpm.engine.machine import Place
from klpm.engine.options import EngineOptions
from klpm.engine.runner import devices
from klpm.engine.runner.graphs import GraphRecorder
from klpm.engine.runner.ranks import Ranks
from klpm.engine.startup import sizing
from klpm.engine.startup.recording import check_graph_replay, padded_graphs, record_graphs
from klpm.engine.startup.self_check import verified
from klpm.engine.startup.warm_up import warm_up
from klpm.kernels.interface import KernelConfig
from klpm.kernels.reference import ReferenceBackend
from support import interleaving
from support.oracle import assert_matches, greedy, load_oracle

GIB = 2**30


def like_a_gpu(path, backend, **options):
    llm = LLM(path, backend=backend, device="cpu", **{"dtype": "float32"} | options)
    runner, llm._engine.overlaps = llm._engine.runner, True
    runner.graphs = padded_graphs(runner, runner.backend.capture)
    return llm


@pytest.mark.parametrize("backend", ["auto", "reference"])
def test_three_rows_in_a_graph_for_four_up_to_the_context_limit(tiny_model, backend):
    llm = like_a_gpu(tiny_model, backend, max_model_len=48, kv_cache_tokens=3 * 48)
    prompts = [[token] * 30 for token in (5, 6, 7)]
    outputs = assert_matches(llm, load_oracle(tiny_model), prompts, None)
    assert [len(output.outputs[0].token_ids) for output in outputs] == [18] * 3
    assert list(llm._engine.runner.graphs._graphs) == [96, 4]


@pytest.mark.parametrize("backend", ["auto", "reference"])
def test_overlap_with_groups_a_shrinking_batch_and_preemption(tiny_model, backend):
    prompts = [[*range(10, 170), *[own] * own] for own in range(4, 15)]
    params = [greedy(10 + 3 * i, stop_token_ids=range(100, 110)) for i in range(len(prompts))]
    plain = LLM(tiny_model, dtype="float32", enforce_eager=True).generate(
        prompts, params, progress=False
    )
    llm = like_a_gpu(tiny_model, backend, kv_cache_tokens=352)
    assert [o.outputs for o in llm.generate(prompts, params, progress=False)] == [
        o.outputs for o in plain
    ]
    assert llm._engine.stats().preemptions and not llm._engine.stats().used_pages


@pytest.mark.parametrize("options", [{}, {"max_model_len": 2}, {"max_num_batched_tokens": 1}])
@torch.inference_mode()
def test_start_up_runs_its_steps_and_catches_a_replay_that_does_nothing(tiny_model, options):
    llm = like_a_gpu(tiny_model, "auto", **options)
    runner = llm._engine.runner
    warm_up(runner, options.get("max_num_batched_tokens", 512), runner.model.max_positions)
    assert check_graph_replay(runner).passed
    for size, graph in runner.graphs._graphs.items():
        runner.graphs._graphs[size] = replace(graph, replay=lambda: None)
    assert not check_graph_replay(runner).passed


@pytest.mark.parametrize("case", interleaving.CASES)
def test_requests_that_arrive_between_replayed_steps(tiny_model, case, monkeypatch):
    llm = like_a_gpu(tiny_model, "reference", **interleaving.OPTIONS)
    monkeypatch.delattr("klpm.engine.runner.runner.upload_batch")  # No step may be eager.
    case(interleaving.Arrivals(llm, load_oracle(tiny_model)))


@pytest.mark.parametrize("fault", [None, "capture", "prefill"])
@torch.inference_mode()
def test_start_up_drops_graphs_that_fail_or_are_wrong_only_with_prefill(tiny_model, fault, caplog):
    llm = like_a_gpu(tiny_model, "reference", max_num_batched_tokens=48)
    engine = llm._engine
    runner, sizes = engine.runner, iter(reversed(engine.runner.graphs.sizes))

    def capture(run):
        size = next(sizes)
        if fault == "capture" and size == 8:
            raise RuntimeError("operation not permitted when stream is capturing")
        run()
        return (lambda: None) if fault == "prefill" and size > 4 else run

    record_graphs(runner, engine.ranks, capture)
    assert (runner.graphs is None) == ("SELF-CHECK FAILED" in caplog.text) == bool(fault)
    assert ("operation not permitted" in caplog.text) == (fault == "capture")
    assert ("with prefill: MISMATCH" in caplog.text) == (fault == "prefill")


@pytest.mark.parametrize(
    "kernel", [None, "add_rms_norm", "_apply_gate", "rope_store", "attention", "sample"]
)
def test_a_kernel_that_is_wrong_falls_back_loudly(kernel, caplog):
    backend = ReferenceBackend(KernelConfig(torch.device("cpu"), torch.float32, 4, 2, 32, 16))
    backend.name = "suspect"
    if kernel:
        setattr(backend, kernel, lambda *arguments: None)
    chosen = verified(backend, Ranks(torch.device("cpu")))
    assert chosen.name == ("reference" if kernel else "suspect")
    assert ("SELF-CHECK FAILED" in caplog.text) == bool(kernel)


@pytest.fixture
def cuda(monkeypatch):
    """`torch.cuda` with its real signatures and nothing behind them."""
    names = "is_available device_count set_device synchronize mem_get_info graph_pool_handle"
    for name in [*names.split(), "Stream", "current_stream", "stream", "CUDAGraph", "graph"]:
        monkeypatch.setattr(torch.cuda, name, create_autospec(getattr(torch.cuda, name)))
    return torch.cuda


def test_ranks_take_consecutive_gpus(cuda):
    cuda.device_count.return_value = 4
    assert devices.choose_device("cuda:2", Place(5, 8, 1, 2)) == torch.device("cuda", 3)
    with pytest.raises(StartupError, match="needs 8 GPUs, and torch sees 4"):
        devices.choose_device("auto", Place(0, 8, 0, 8))


def test_a_graph_is_run_once_and_then_recorded(cuda):
    recording = []
    replay = GraphRecorder()(lambda: recording.append(cuda.graph.called))
    assert recording == [False, True] and replay is cuda.CUDAGraph.return_value.replay


@pytest.mark.parametrize(
    ("free_at_start", "share", "expected"), [(80, 0.9, 51.5), (50, 0.9, 29.5), (80, 0.25, None)]
)
def test_the_pool_gets_what_the_peak_leaves(cuda, free_at_start, share, expected):
    cuda.mem_get_info.return_value = free_at_start * GIB, 80 * GIB
    ranks = Ranks(torch.device("cuda", 0))
    budget = sizing.MemoryBudget(ranks, EngineOptions(gpu_memory_utilization=share))
    cuda.mem_get_info.return_value = (free_at_start - 20) * GIB, 80 * GIB
    if expected:
        assert budget.pool_pages(2**20) == expected * 1024
    else:
        with pytest.raises(StartupError, match="raise --gpu-memory-utilization"):
            budget.pool_pages(2**20)
