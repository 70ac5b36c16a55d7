"""When memory is short, the error says what would fit."""

import pytest
import torch

from klpm.engine import StartupError
from klpm.engine.options import EngineOptions
from klpm.engine.runner import devices
from klpm.engine.runner.ranks import Ranks
from klpm.engine.startup import sizing

GIB = 2**30


def budget(monkeypatch, free_gib, device="cpu", **options):
    monkeypatch.setattr(sizing, "available_memory", lambda: free_gib * GIB)
    monkeypatch.setattr(devices, "gpu_memory", lambda device: (free_gib * GIB, free_gib * GIB))
    return sizing.MemoryBudget(Ranks(torch.device(device)), EngineOptions(**options))


@pytest.mark.parametrize(
    ("free_gib", "device", "remedy"),
    [
        (12, "cpu", r"; 8-bit weights, as with --quantization int8 \(7.92 GiB\) or a 4-bit"),
        (7, "cpu", r"; a 4-bit file, such as a Q4_K_M GGUF \(4.66 GiB\) would fit"),
        (2, "cpu", r"; a 4-bit model of up to 2.7B parameters would fit"),
        (5, "cuda", r"; --tensor-parallel-size 4 or more would fit"),
    ],
)
def test_weights_of_8b_parameters(monkeypatch, free_gib, device, remedy):
    with pytest.raises(StartupError, match=remedy):
        budget(monkeypatch, free_gib, device).require_weights(8 * 10**9, bits=16)


def test_the_cache_size_that_is_suggested_fits(monkeypatch):
    with pytest.raises(StartupError, match="up to 16384 tokens would fit"):
        budget(monkeypatch, 1, kv_cache_tokens=20000, block_size=16).pool_pages(2**20)
    assert budget(monkeypatch, 1, kv_cache_tokens=16384, block_size=16).pool_pages(2**20) == 1024
