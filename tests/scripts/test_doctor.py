import pytest

from klpm.kernels.cpu.backend import CpuBackend
from klpm.scripts import doctor
from support.backends import NATIVE

pytestmark = pytest.mark.skipif(not NATIVE, reason="needs the native kernels")


def test_doctor_passes_and_fails_on_a_wrong_kernel(capsys, monkeypatch):
    monkeypatch.setattr(doctor, "_HEAD_SHAPES", [(4, 2, 32)])
    doctor.main(["--device", "cpu"])
    assert "Chosen backend: cpu" in capsys.readouterr().out
    monkeypatch.setattr(CpuBackend, "add_rms_norm", lambda *_: None)
    with pytest.raises(SystemExit, match="FAILED"):
        doctor.main(["--device", "cpu"])
    assert "norm: MISMATCH" in capsys.readouterr().out
