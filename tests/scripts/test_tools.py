"""The subcommands that check and time the machine. No test here judges a time."""

import json

import pytest

from klpm.engine import StartupError
from klpm.kernels.cpu.backend import CpuBackend
from klpm.scripts import doctor
from klpm.scripts.bench import hardware, host, kernels
from klpm.scripts.bench.shapes import Shape
from support.backends import NATIVE

pytestmark = pytest.mark.skipif(not NATIVE, reason="needs the native kernels")
SMALL = ["--device", "cpu", "--models", "Llama-3.2-1B", "--context", "64", "--repeats", "1"]


@pytest.fixture
def small(monkeypatch):
    monkeypatch.setattr(kernels, "SHAPES", {"Llama-3.2-1B": Shape(64, 128, 4, 2, 32, 100)})
    monkeypatch.setattr(kernels, "measure_peaks", lambda *_: hardware.Peaks(1e11, 1e10))
    monkeypatch.setattr(hardware, "_LARGER_THAN_ANY_CACHE", 1024)


def test_doctor_passes_and_fails_on_a_wrong_kernel(capsys, monkeypatch):
    monkeypatch.setattr(doctor, "_HEAD_SHAPES", [(4, 2, 32)])
    doctor.main(["--device", "cpu"])
    assert "Chosen backend: cpu" in capsys.readouterr().out
    monkeypatch.setattr(CpuBackend, "add_rms_norm", lambda *_: None)
    with pytest.raises(SystemExit, match="FAILED"):
        doctor.main(["--device", "cpu"])
    assert "norm: MISMATCH" in capsys.readouterr().out


def test_bench_kernels_writes_a_table_json_and_a_plot(small, tmp_path, capsys):
    kernels.main([*SMALL, "--output", f"{tmp_path}/out.json", "--plot", f"{tmp_path}/out.png"])
    results = json.loads((tmp_path / "out.json").read_text())["results"]
    assert {r["implementation"] for r in results} == {"klpm", "klpm ungrouped", "torch"}
    assert {r["case"].split()[0] for r in results} == {"prefill", "decode", "shared", "matmul"}
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    assert "GFLOP/s" in capsys.readouterr().out


def test_bench_kernels_times_neither_a_wrong_kernel_nor_the_interpreter(small, monkeypatch):
    with pytest.raises(StartupError, match="interpreter"):
        kernels.main([*SMALL, "--backend", "triton"])
    monkeypatch.setattr(CpuBackend, "linear", lambda *_: None)
    with pytest.raises(RuntimeError, match="MISMATCH"):
        kernels.main(SMALL)


def test_bench_host_runs(capsys):
    host.main(["--waiting", "10", "--prompt-tokens", "1024", "--streams", "8", "--context", "128"])
    assert "unrelated, stand-in runner" in capsys.readouterr().out
