import subprocess
import sys
from pathlib import Path

import pytest
import torch

from klpm.kernels.cpu import library
from klpm.kernels.interface import KernelConfig, UnsupportedError
from klpm.kernels.selection import select_backend

ROOT = Path(__file__).parents[2]
CONFIG = KernelConfig(torch.device("cpu"), torch.float32, 4, 2, 32, 16)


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


def test_our_kernels_folder_does_not_shadow_the_one_that_transformers_needs():
    code = "from transformers import LlamaForCausalLM"
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)
    assert not (ROOT / "kernels/__init__.py").exists()
