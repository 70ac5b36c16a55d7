import json
import struct

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from transformers import AutoTokenizer

from klpm.engine import StartupError
from klpm.scripts.bench import accuracy
from support.models import BOS_ID
from support.oracle import load_oracle

CONTEXT, CHUNKS = 80, 2
SCORED = slice(CONTEXT // 2, CONTEXT - 1)
TEXT = " ".join(f"Hello {number} is the capital of {number**3}" for number in range(20))


@pytest.fixture(scope="module")
def tokens(tiny_model):
    ids = AutoTokenizer.from_pretrained(tiny_model).encode(TEXT)
    return torch.tensor(ids[: CHUNKS * CONTEXT]).view(CHUNKS, CONTEXT)


@torch.no_grad()
def logits_of(oracle, tokens):
    inputs = tokens.clone()
    inputs[:, 0] = BOS_ID
    return oracle(inputs).logits[:, SCORED].flatten(0, 1).double()


def divergences(baseline, other):
    terms = F.kl_div(
        other.log_softmax(1), baseline.log_softmax(1), log_target=True, reduction="none"
    )
    return terms.sum(1)


def perplexity(logits, tokens):
    return F.cross_entropy(logits, tokens[:, 1:][:, SCORED].flatten()).exp().item()


def save_as_llama_perplexity(file, tokens, logits):
    with file.open("wb") as out:
        out.write(b"_logits_" + struct.pack("<3i", CONTEXT, logits.shape[1], CHUNKS))
        out.write(tokens.int().numpy().tobytes())
        for row in logits:
            lowest = max(row.min(), row.max() - 16)
            scale = (row.max() - lowest) / 65535
            out.write(struct.pack("<2f", scale, lowest - row.logsumexp(0)))
            out.write(((row - lowest) / scale).round().clamp(0).numpy().astype("<u2").tobytes())


def measure(model, folder, flags):
    (folder / "text.txt").write_text(TEXT)
    files = f"--text {folder}/text.txt --output {folder}/out.json"
    accuracy.main(f"{model} {files} --context {CONTEXT} --chunks {CHUNKS} {flags}".split())
    return json.loads((folder / "out.json").read_text())


def test_variants_are_scored_against_float32(tiny_model, tokens, tmp_path):
    flags = "--dtype float32 --quantization none int8 --kv-cache-dtype auto int8"
    exact, *rounded = measure(tiny_model, tmp_path, flags)["full"].values()
    expected = perplexity(logits_of(load_oracle(tiny_model), tokens), tokens)
    assert (exact["mean_kl"], exact["top_1_agreement"]) == (0, 1)
    assert exact["perplexity"] == exact["baseline_perplexity"] == pytest.approx(expected, rel=1e-4)
    assert len({variant["mean_kl"] for variant in rounded}) == 3
    assert all(0 < variant["mean_kl"] < 0.1 for variant in rounded)


def test_the_figures_are_those_of_transformers(tiny_model, tokens, tmp_path, monkeypatch):
    """The variant is the real model with its logits flattened, which is easy to repeat."""
    log_probs, baseline = accuracy._log_probs, []

    def flattened(runner, chunk):
        if runner.backend.config.integer_cache is None:
            baseline[:] = log_probs(runner, chunk)
            yield from baseline
        else:
            yield from [(0.9 * rows).log_softmax(1) for rows in baseline]

    monkeypatch.setattr(accuracy, "_log_probs", flattened)
    (actual,) = measure(tiny_model, tmp_path, "--kv-cache-dtype int8")["full"].values()
    logits = logits_of(load_oracle(tiny_model), tokens)
    kl = divergences(logits, 0.9 * logits)
    expected = {
        "mean_kl": kl.mean().item(),
        "standard_error": kl.std().item() / len(kl) ** 0.5,
        "p99_kl": kl.quantile(0.99).item(),
        "top_1_agreement": 1,
        "perplexity": perplexity(0.9 * logits, tokens),
        "baseline_perplexity": perplexity(logits, tokens),
    }
    assert actual == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("noise", [0, 0.1])
def test_clipping_does_not_bias_the_peer(tiny_model, tokens, tmp_path, noise):
    baseline = logits_of(load_oracle(tiny_model), tokens)
    peer = baseline + torch.from_numpy(np.random.default_rng(0).normal(0, noise, baseline.shape))
    assert (peer < peer.amax(1, keepdim=True) - 16).any()
    save_as_llama_perplexity(tmp_path / "peer.bin", tokens, peer)
    report = measure(tiny_model, tmp_path, f"--dtype float32 --peer-logits {tmp_path}/peer.bin")
    ours, theirs = report["clipped"].values()
    expected = divergences(baseline, peer).mean().item()
    assert theirs["mean_kl"] == pytest.approx(expected, rel=1e-3, abs=1e-7)
    agreement = (baseline.argmax(1) == peer.argmax(1)).double().mean().item()
    assert theirs["top_1_agreement"] == pytest.approx(agreement)
    if not noise:
        assert theirs["perplexity"] == pytest.approx(ours["perplexity"], rel=1e-3)


def test_a_peer_file_that_does_not_fit_is_refused(tiny_model, tokens, tmp_path):
    file = tmp_path / "peer.bin"
    logits = torch.randn(CHUNKS * (CONTEXT // 2 - 1), 320)

    def assert_refused(message, flags=""):
        with pytest.raises(StartupError, match=message):
            measure(tiny_model, tmp_path, f"--peer-logits {file} {flags}")

    assert_refused("No such file")
    save_as_llama_perplexity(file, tokens, logits[:, :300])
    assert_refused("another vocabulary")
    save_as_llama_perplexity(file, tokens.flip(0), logits)
    assert_refused("other tokens")
    assert_refused(f"needs --context {CONTEXT}", "--context 64")
    file.write_bytes(file.read_bytes()[:-2])
    assert_refused("truncated")
    file.write_text(TEXT)
    assert_refused("not a file from")


def test_the_name_of_a_special_token_is_scored_as_plain_text(tiny_model):
    text, tokenizer = "Hello </s> world", AutoTokenizer.from_pretrained(tiny_model)
    ids = accuracy._plain_text_encoder(str(tiny_model)).encode(text, add_special_tokens=True)
    assert ids == tokenizer.encode(text, split_special_tokens=True) != tokenizer.encode(text)
