"""Direct launches of compiled kernels, through Triton's real launcher on the stand-in GPU."""

from unittest.mock import patch

import pytest
import torch

triton = pytest.importorskip("triton")

import triton.language as tl  # noqa: E402

from klpm.kernels.gpu.launch import CompiledLaunches  # noqa: E402
from standin import triton_device  # noqa: E402
from standin.forms import needs_no_gpu  # noqa: E402

pytestmark = needs_no_gpu

SIZE = 128


@triton.jit
def scale(source, out, factor, count, SIZE: tl.constexpr):
    offsets = tl.program_id(0) * SIZE + tl.arange(0, SIZE)
    tl.store(out + offsets, tl.load(source + offsets, offsets < count) * factor, offsets < count)


@pytest.fixture
def launches():
    with triton_device(80):
        yield CompiledLaunches(triton.runtime.driver.active)


@pytest.fixture
def usual():
    with patch.object(scale, "run", wraps=scale.run) as run:
        yield run


def check(launches, offset=0, factor=3, count=SIZE, dtype=torch.int32):
    """Fresh tensors each time, and the arguments in another order than the kernel's."""
    source = torch.randint(1, 99, (offset + SIZE,)).to(dtype)[offset:]
    out = torch.zeros(SIZE, dtype=dtype)
    arguments = {"SIZE": SIZE, "count": count, "out": out, "factor": factor, "source": source}
    launches.launch(scale, (1,), arguments | {"num_warps": 1})
    assert out.tolist() == (source[:count] * factor).tolist() + [0] * (SIZE - count)


def test_each_specialisation_gets_its_own_kernel_and_asks_triton_once(launches, usual):
    # The kernel that assumes the most comes first, so that its reuse would go wrong.
    kinds = [{"factor": 1}, {}, {"offset": 1}, {"count": 7}, {"dtype": torch.float32}]
    for kind in kinds * 2:
        check(launches, **kind)
    assert usual.call_count == len(kinds)


def test_a_kernel_that_is_described_in_an_unknown_way_takes_the_usual_launch(launches, usual):
    tensor = torch.zeros(SIZE, dtype=torch.int32)
    source = scale[(1,)](tensor, tensor, 3, SIZE, SIZE=SIZE, num_warps=1).src
    for name, value in [
        ("attrs", object()),
        ("attrs", {(0,): [["tt.divisibility", 32]]}),
        ("signature", {"source": "*i32"}),
    ]:
        fresh = CompiledLaunches(triton.runtime.driver.active)
        usual.reset_mock()
        with patch.object(source, name, value):
            check(fresh)
            check(fresh)
        assert usual.call_count == 2, value


def test_a_launcher_that_refuses_the_arguments_is_left_alone(launches, usual):
    with patch.object(triton.compiler.CompiledKernel, "__getitem__", side_effect=TypeError) as get:
        for _ in range(3):
            check(launches)
    assert (usual.call_count, get.call_count) == (3, 1)
