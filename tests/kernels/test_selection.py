import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import torch

from klpm.kernels import selection
from klpm.kernels.cpu import calls, library
from klpm.kernels.interface import KernelConfig, UnsupportedError
from klpm.kernels.selection import select_backend
from support.backends import NATIVE

ROOT = Path(__file__).parents[2]
CONFIG = KernelConfig(torch.device("cpu"), torch.float32, 4, 2, 32, 16)
needs_native = pytest.mark.skipif(not NATIVE, reason="needs the native kernels")


def test_without_the_native_library_auto_falls_back_and_says_so(monkeypatch, caplog):
    monkeypatch.setattr(library, "find_spec", lambda name: None)
    assert select_backend("auto", CONFIG).name == "reference"
    assert "reference backend" in caplog.text and "compiler" in caplog.text
    with pytest.raises(UnsupportedError, match="compiler"):
        select_backend("cpu", CONFIG)


def test_an_unknown_instruction_set_is_named(monkeypatch):
    monkeypatch.setenv(library.ISA_VARIABLE, "sse2")
    with pytest.raises(UnsupportedError, match="KLPM_CPU_ISA is sse2"):
        select_backend("cpu", CONFIG)


def offer_builds(monkeypatch, faults):
    """Start-up finds these builds, in order. Each skips the kernel that `faults` has for it."""

    class Build(library.Library):
        def run(self, encoded):
            if calls.KERNELS[encoded[0]] is not faults[self.instruction_set]:
                super().run(encoded)

    path = library.find_spec(f"klpm.kernels.cpu._{NATIVE[0]}").origin
    monkeypatch.setattr(selection, "wanted_instruction_sets", lambda: list(faults))
    monkeypatch.setattr(library.Library, "load", lambda name: Build(name, path))


@needs_native
@pytest.mark.parametrize("integer_cache", [None, torch.int16, torch.int8], ids=str)
def test_the_fastest_build_is_taken_without_complaint(integer_cache, monkeypatch, caplog):
    monkeypatch.delenv(library.ISA_VARIABLE, raising=False)
    backend = select_backend("auto", replace(CONFIG, integer_cache=integer_cache))
    assert backend.name == f"cpu ({NATIVE[0]})"
    assert not caplog.text


@needs_native
@pytest.mark.parametrize(
    ("kernel", "complaint"),
    [
        (calls.Linear, "matmul: MISMATCH"),
        (calls.QuantizedLinear, "Q4_K matmul"),
        (calls.QuantizedEmbed, "Q4_K embedding"),
        (calls.RopeStore, "attention: MISMATCH"),
    ],
)
def test_a_wrong_build_gives_way_to_the_next(kernel, complaint, monkeypatch, caplog):
    offer_builds(monkeypatch, {"fastest": kernel, "slower": None, "slowest": None})
    assert select_backend("auto", CONFIG).name == "cpu (slower)"
    (message,) = caplog.messages
    assert "The fastest kernels differ" in message and complaint in message


@needs_native
def test_when_every_build_is_wrong_only_auto_falls_back(monkeypatch, caplog):
    offer_builds(monkeypatch, {"faster": calls.QuantizedLinear, "slower": calls.Linear})
    assert select_backend("auto", CONFIG).name == "reference"
    assert "The faster kernels" in caplog.text and "The slower kernels" in caplog.text
    with pytest.raises(UnsupportedError, match="differ from the reference"):
        select_backend("cpu", CONFIG)


def test_our_kernels_folder_does_not_shadow_the_one_that_transformers_needs():
    code = "from transformers import LlamaForCausalLM"
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)
    assert not (ROOT / "kernels/__init__.py").exists()
