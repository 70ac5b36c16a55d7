import json

import pytest
import torch

from klpm.engine import StartupError
from klpm.kernels.cpu.backend import CpuBackend
from klpm.scripts.bench import hardware, kernel_cases, kernels
from klpm.scripts.bench.shapes import Shape
from support.backends import NATIVE

pytestmark = pytest.mark.skipif(not NATIVE, reason="needs the native kernels")
SMALL = ["--device", "cpu", "--models", "Llama-3.2-1B", "--context", "64", "--repeats", "1"]


@pytest.fixture
def small(monkeypatch):
    monkeypatch.setattr(kernels, "SHAPES", {"Llama-3.2-1B": Shape(256, 128, 4, 2, 32, 100)})
    monkeypatch.setattr(kernels, "measure_peaks", lambda *_: hardware.Peaks(1e11, 1e10))
    monkeypatch.setattr(hardware, "_LARGER_THAN_ANY_CACHE", 1024)
    monkeypatch.setattr(kernel_cases, "usable_torch_dtype", lambda device, dtype: dtype)


def test_bench_kernels_writes_a_table_json_and_a_plot(small, tmp_path, capsys):
    kernels.main([*SMALL, "--output", f"{tmp_path}/out.json", "--plot", f"{tmp_path}/out.png"])
    results = json.loads((tmp_path / "out.json").read_text())["results"]
    assert {r["implementation"] for r in results} == {"klpm", "klpm ungrouped", "torch"}
    assert {r["case"].split()[0] for r in results} == {"prefill", "decode", "shared", "matmul"}
    kinds = {r["case"].partition(", ")[2] for r in results}
    assert kinds == {"", "Q4_K", "Q6_K", "Q8_0", "int16 cache", "int8 cache"}
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    assert "GFLOP/s" in capsys.readouterr().out


def test_bench_kernels_times_neither_a_wrong_kernel_nor_the_interpreter(small, monkeypatch):
    with pytest.raises(StartupError, match="interpreter"):
        kernels.main([*SMALL, "--backend", "triton"])
    linear = CpuBackend.linear

    def wrong_on_32_rows(backend, x, weight, out):
        """The check at start has other sizes, and would step down to the reference."""
        linear(backend, -x if len(x) == 32 else x, weight, out)

    monkeypatch.setattr(CpuBackend, "linear", wrong_on_32_rows)
    with pytest.raises(RuntimeError, match="MISMATCH"):
        kernels.main(SMALL)


def test_torch_runs_in_float32_where_16_bits_are_too_slow(small, monkeypatch, capsys):
    monkeypatch.setattr(kernel_cases, "usable_torch_dtype", lambda *_: torch.float32)
    kernels.main(SMALL)
    assert "torch float32" in capsys.readouterr().out
