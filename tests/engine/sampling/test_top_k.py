"""The Triton kernel's search for top_k's floor."""

import pytest
import torch

from klpm.kernels.records import as_words, make_records
from klpm.kernels.sampling.draws import DRAW
from support.backends import interpreted, make_backend


@pytest.mark.skipif(not interpreted("triton"), reason="counts calls in Triton's interpreter")
def test_ties_at_the_floor_stay_and_take_few_passes(monkeypatch):
    kernel = pytest.importorskip("klpm.kernels.gpu.sample")
    passes, around = [], kernel._around
    monkeypatch.setattr(kernel, "_around", lambda *given: passes.append(1) or around(*given))
    rows = 10
    noise = torch.randn(40 * rows, 2000, generator=torch.Generator().manual_seed(0))
    logits = (noise * 2 + 12).bfloat16().float()
    ranked = logits.topk(21).values
    logits = logits[ranked[:, 19] == ranked[:, 20]][:rows]
    draws = make_records(DRAW, rows, temperature=5, top_p=1, min_p=0, top_k=20, key=range(rows))
    words = torch.from_numpy(as_words(draws)).view(rows, -1)
    picked, expected = torch.zeros(2, rows, dtype=torch.int32)
    make_backend("reference").sample(logits, words, expected)
    make_backend("triton").sample(logits, words, picked)
    assert torch.equal(picked, expected)
    assert rows <= len(passes) <= 12 * rows  # Bisecting all the bits takes 30 for each row.
