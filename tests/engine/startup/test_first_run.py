"""The ways in which a first start on a GPU machine fails, against a mocked driver."""

import sysconfig
from dataclasses import replace

import pytest
import torch

from klpm.engine import LLM, StartupError
from klpm.engine.machine import Place
from klpm.engine.options import EngineOptions
from klpm.engine.runner import devices
from klpm.engine.runner.ranks import Ranks
from klpm.engine.startup.sizing import MemoryBudget
from klpm.kernels.gpu.tiles import TARGETS
from klpm.kernels.interface import KernelConfig, UnsupportedError
from klpm.kernels.reference import PiecewiseReference
from klpm.kernels.selection import select_backend
from support.gpu_machine import mock_gpu_machine
from support.oracle import greedy

GIB = 2**30
T4 = TARGETS["sm_75"]
ON_GPU = KernelConfig(torch.device("cuda", 0), torch.float16, 32, 8, 128, 16)


@pytest.mark.parametrize(
    ("machine", "reason"),
    [
        ({"driver": "550.54.15"}, "550.54.15, which is too old .* driver 580 or later"),
        ({"driver": "470.256.02", "cuda": "12.6"}, "driver 525 or later"),
        ({"driver": None}, "no NVIDIA driver is loaded; install NVIDIA driver 580"),
        ({"driver": "580.65.06", "cuda": None}, "install a CUDA build of torch"),
        ({"driver": "580.65.06"}, r"\(CUDA driver initialization failed\).*--gpus all"),
        ({"driver": "580.65.06", "starts": True, "capability": (7, 0)}, "sm_70.*an older CUDA"),
    ],
)
def test_an_unusable_gpu_is_explained(machine, reason, monkeypatch, tmp_path, caplog):
    mock_gpu_machine(monkeypatch, tmp_path, **machine)
    with pytest.raises(StartupError, match=reason) as refusal:
        devices.choose_device("cuda", Place())
    assert devices.choose_device("cpu", Place()).type == "cpu" and not caplog.text
    assert devices.choose_device("auto", Place()).type == "cpu"
    assert "GPU CANNOT BE USED" in caplog.text
    assert str(refusal.value).removeprefix("--device cuda: ") in caplog.text


@pytest.mark.parametrize("capability", [(7, 5), (8, 9), (13, 0)])
def test_a_gpu_that_torch_has_code_for_is_taken(capability, monkeypatch, tmp_path, caplog):
    mock_gpu_machine(monkeypatch, tmp_path, driver="580.65.06", starts=True, capability=capability)
    assert devices.choose_device("auto", Place()) == ON_GPU.device and not caplog.text


def test_a_gpu_that_is_hidden_on_purpose_gets_no_warning(monkeypatch, tmp_path, caplog):
    mock_gpu_machine(monkeypatch, tmp_path, driver="550.54.15")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert devices.choose_device("auto", Place()).type == "cpu" and not caplog.text


def test_with_an_old_driver_auto_still_generates(tiny_model, monkeypatch, tmp_path, caplog):
    mock_gpu_machine(monkeypatch, tmp_path, driver="550.54.15")
    (output,) = LLM(tiny_model).generate([[5, 6, 7]], greedy(3), progress=False)
    assert len(output.outputs[0].token_ids) == 3 and "driver 580 or later" in caplog.text


def test_tests_see_no_gpu_on_any_machine():
    """By torch's own reading of the environment, which servers and ranks inherit."""
    assert torch.cuda._parse_visible_devices() == []


@pytest.fixture
def triton_builds_its_driver(monkeypatch, tmp_path):
    """Triton's own code runs, up to and including its call of the C compiler."""
    triton = pytest.importorskip("triton")
    from triton.backends.nvidia import driver as nvidia

    monkeypatch.setattr(nvidia.CudaDriver, "is_active", staticmethod(lambda: True))
    monkeypatch.setattr(nvidia, "library_dirs", list)
    monkeypatch.setattr(triton.runtime, "driver", type(triton.runtime.driver)())
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    monkeypatch.delenv("CC", raising=False)


def assert_falls_back_loudly(config, reason, caplog):
    with pytest.raises(UnsupportedError, match=reason) as refusal:
        select_backend("triton", config)
    assert isinstance(select_backend("auto", config), PiecewiseReference)
    assert "CANNOT RUN" in caplog.text and str(refusal.value) in caplog.text


def test_without_python_headers(triton_builds_its_driver, monkeypatch, tmp_path, caplog, capfd):
    monkeypatch.setattr(sysconfig, "get_paths", lambda scheme: {"include": str(tmp_path)})
    assert_falls_back_loudly(ON_GPU, "Python.h is missing; install .*python3-dev", caplog)
    assert "Python.h" in capfd.readouterr().err, "the compiler failed for another reason"


def test_without_a_c_compiler(triton_builds_its_driver, monkeypatch, tmp_path, caplog):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr("triton.runtime.build.platform_key", lambda: "")
    assert_falls_back_loudly(ON_GPU, "install gcc", caplog)


@pytest.mark.parametrize(
    ("arch", "dtype", "reason"),
    [(70, torch.float16, "need sm_75 or later"), (75, torch.bfloat16, "need --dtype float16")],
)
def test_a_v100_or_a_t4_in_bfloat16(arch, dtype, reason, monkeypatch, caplog):
    pytest.importorskip("triton")
    monkeypatch.setattr("klpm.kernels.gpu.driver.describe", lambda device: replace(T4, arch=arch))
    assert_falls_back_loudly(replace(ON_GPU, dtype=dtype), reason, caplog)


def test_a_full_gpu_is_not_blamed_on_its_share(monkeypatch):
    free = iter([15 * GIB, GIB // 4])
    monkeypatch.setattr(devices, "gpu_memory", lambda device: (next(free), 15 * GIB))
    budget = MemoryBudget(Ranks(ON_GPU.device), EngineOptions())
    with pytest.raises(StartupError, match="--max-num-batched-tokens") as refusal:
        budget.pool_pages(2**20)
    assert "--gpu-memory-utilization" not in str(refusal.value)
