import pytest
import torch

from klpm.kernels.cpu.backend import CpuBackend
from klpm.scripts import doctor, doctor_runs
from support.backends import NATIVE
from support.gpu_machine import mock_gpu_machine

pytestmark = pytest.mark.skipif(not NATIVE, reason="needs the native kernels")


def test_doctor_passes_and_fails_on_a_wrong_kernel(capsys, monkeypatch):
    monkeypatch.setattr(doctor, "_HEAD_SHAPES", [(4, 2, 32)])
    doctor.main(["--device", "cpu"])
    assert "Chosen backend: cpu" in capsys.readouterr().out
    monkeypatch.setattr(CpuBackend, "add_rms_norm", lambda *_: None)
    with pytest.raises(SystemExit, match="FAILED"):
        doctor.main(["--device", "cpu"])
    assert "norm: MISMATCH" in capsys.readouterr().out


@pytest.mark.parametrize("device", ["auto", "cuda"])
def test_an_old_driver_is_reported_and_the_cpu_is_checked(device, capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(doctor, "_HEAD_SHAPES", [])
    mock_gpu_machine(monkeypatch, tmp_path, driver="550.54.15")
    with pytest.raises(SystemExit, match="FAILED"):
        doctor.main(["--device", device])
    report = capsys.readouterr().out
    assert "driver 580 or later" in report and "Chosen backend: cpu" in report
    assert "FAILED: Machine." in report and "Error" not in report


def test_the_full_report_goes_on_after_sections_that_fail(capsys, monkeypatch):
    monkeypatch.setattr(doctor, "_HEAD_SHAPES", [(4, 2)])
    monkeypatch.setattr(doctor_runs, "_TIMED_MODEL", "unknown-model")
    with pytest.raises(SystemExit, match="FAILED"):
        doctor.main(["--full"])
    report = capsys.readouterr().out
    assert "FAILED: Kernels, Kernel timings." in report and "unknown-model" in report
    assert "Skipped: it takes two GPUs" in report
    assert "16 requests on a cached prefix: first token after" in report


def test_collectives_are_checked_on_real_ranks(capsys):
    assert doctor_runs.check_collectives(torch.device("cpu"), size=2)
    assert "all-reduce on 2 ranks: ok" in capsys.readouterr().out


def test_ranks_that_hang_are_stopped(capsys, monkeypatch):
    monkeypatch.setattr(doctor_runs, "_NCCL_LIMIT_SECONDS", 0)
    assert not doctor_runs.check_collectives(torch.device("cpu"), size=2)
    assert "no result" in capsys.readouterr().out
