"""The stand-in's model of CUDA graphs, and its mode that discards launches."""

import numpy as np
import pytest
import torch
import triton
import triton.language as tl

from klpm.engine.runner.graphs import GraphRecorder
from standin import CaptureError, triton_device
from standin.forms import needs_no_gpu

pytestmark = needs_no_gpu


@triton.jit
def add(values, amount):
    tl.store(values + tl.arange(0, 4), tl.load(values + tl.arange(0, 4)) + amount)


@pytest.fixture(params=[False, True], ids=["plain", "inference mode"])
def gpu(request):
    with triton_device(90) as device, torch.inference_mode(request.param):
        yield device


def test_a_replay_uses_the_recorded_addresses_and_arguments(gpu):
    x, out, amount = torch.zeros(4), torch.zeros(1, 4), 1.0
    recorded_x = x

    def run():
        doubled = x * 2
        add[(1,)](doubled, amount)
        torch.mm(doubled[None], torch.eye(4), out=out)
        out[0, 3] = amount

    replay = GraphRecorder()(run)
    recorded_x.fill_(10)
    x, amount = torch.full((4,), 500.0), 7.0
    replay()
    assert out.tolist() == [[21, 21, 21, 1]]


def test_a_capture_computes_nothing(gpu):
    x, graph = torch.zeros(4), torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        add[(1,)](x, 1.0)
        x += 2
        result = x * 2
    assert not x.any() and result.isnan().all()
    graph.replay()
    assert result.tolist() == [6] * 4


@pytest.mark.parametrize(
    "action",
    [
        lambda x: torch.cuda.synchronize(),
        lambda x: torch.cuda.current_stream().synchronize(),
        lambda x: x.sum().item(),
        lambda x: bool(x.any()),
        lambda x: int(x[0]),
        lambda x: x[x > 0],
        lambda x: x.nonzero(),
        lambda x: x.cpu(),
        lambda x: x.tolist(),
        lambda x: torch.tensor([1.0]),
        lambda x: torch.from_numpy(np.ones(4)),
        lambda x: x.copy_(x + 1, non_blocking=True),
    ],
)
def test_a_capture_cannot_wait_for_the_device_or_copy_from_the_host(gpu, action):
    x = torch.ones(4)
    with pytest.raises(CaptureError, match="during a capture"):
        GraphRecorder()(lambda: action(x))


def test_a_launch_on_another_stream_is_refused(gpu):
    x, earlier = torch.ones(4), torch.cuda.current_stream()
    with (
        pytest.raises(CaptureError, match="add is launched on a stream"),
        torch.cuda.graph(torch.cuda.CUDAGraph()),
        torch.cuda.stream(earlier),
    ):
        add[(1,)](x, 1.0)


@pytest.mark.parametrize("use", [lambda x: add[(1,)](x, 1.0), lambda x: x.add_(1)])
def test_a_replay_over_freed_memory_is_refused(gpu, use):
    held = [torch.ones(4)]
    replay = GraphRecorder()(lambda: use(held[0]))
    replay()
    held.clear()
    with pytest.raises(CaptureError, match="freed"):
        replay()


def test_a_device_that_does_not_execute_counts_launches():
    x = torch.zeros(4)
    with triton_device(90, executes=False) as device:
        add[(1,)](x, 1.0)
    assert device.launches == 1 and not x.any()
