"""What would hang or run out of memory only on a GPU, shown against mocks of torch."""

import gc
from threading import Event
from unittest.mock import MagicMock, Mock

import pytest
import torch

from klpm.engine.errors import StartupError
from klpm.engine.machine import Place
from klpm.engine.options import EngineOptions
from klpm.engine.parallel import group
from klpm.engine.runner import devices
from klpm.engine.runner.graphs import GraphRecorder
from klpm.engine.runner.ranks import Ranks
from klpm.engine.startup import build
from klpm.engine.startup.sizing import MemoryBudget
from klpm.scripts.doctor import _TOY_MODEL

GPU = torch.device("cuda", 0)
GIB = 2**30


def test_a_rank_that_is_lost_during_a_step_aborts_nccl_and_fails_the_step(monkeypatch):
    has_died = Event()

    def pulse(*_arguments):
        has_died.wait()
        raise RuntimeError("Connection closed by peer")

    dist = Mock(all_reduce=pulse)
    monkeypatch.setattr(group, "dist", dist)
    monkeypatch.setattr(group, "PlanEncoder", lambda: Mock(encode=lambda _plan: [1]))
    monkeypatch.setattr(group, "_HEARTBEAT_SECONDS", 0)
    ranks = group.RankGroup(GPU, Place(size=2), None, dist.on_lost)
    ranks.raise_if_lost()
    with pytest.raises(RuntimeError, match="another rank is gone"), ranks.running(Mock()):
        has_died.set()
        ranks._heart.join()
    assert [call[0] for call in dist.mock_calls[-2:]] == ["on_lost", "group.WORLD.abort"]
    assert not ranks.are_in_step


def test_a_refused_tier_leaves_no_graph_for_nccl_to_wait_for(monkeypatch):
    runners = []

    def add_graphs(runner, _ranks):
        runner.graphs = Mock()
        runners.append(runner)

    monkeypatch.setattr(build, "add_graphs", add_graphs)
    options = EngineOptions(
        backend="triton",
        dtype="float16",
        load_format="dummy",
        kv_cache_tokens=256,
        kv_offloading_size=1e-6,
    )
    with pytest.raises(StartupError, match="too small"):
        build.start_runner("", _TOY_MODEL, options, Ranks(torch.device("cpu")))
    assert [runner.graphs for runner in runners] == [None]


def test_reserved_memory_counts_towards_the_share_of_the_gpu(monkeypatch):
    monkeypatch.setattr(devices, "gpu_memory", lambda _device: (16 * GIB, 16 * GIB))
    budget = MemoryBudget(Ranks(GPU), EngineOptions(gpu_memory_utilization=0.5))
    assert budget.pool_pages(GIB) - budget.pool_pages(GIB, reserved=2 * GIB) == 2


def test_no_garbage_is_collected_during_a_capture(monkeypatch):
    monkeypatch.setattr(torch, "cuda", MagicMock())
    could_collect = []
    GraphRecorder()(lambda: could_collect.append(gc.isenabled()))
    assert could_collect == [True, False]
    assert gc.isenabled()
