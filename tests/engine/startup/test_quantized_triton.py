"""Tiny quantized models through the engine with the Triton kernels, in Triton's interpreter."""

import numpy as np
import pytest
import torch

pytest.importorskip("triton")

from klpm.engine import LLM, SamplingParams
from klpm.kernels.gpu.products import QuantizedProducts
from klpm.kernels.seeded_inputs import random_blocks
from support.models import save_as_gguf, save_tiny_llama
from support.quantized import Format, save_quantized

PROMPT = list(range(10, 60, 5))
SHAPE = {"hidden_size": 64, "intermediate_size": 96, "num_hidden_layers": 1, "vocab_size": 300}
HEADS = {"num_attention_heads": 2, "num_key_value_heads": 1, "head_dim": 32}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return save_tiny_llama(tmp_path_factory.mktemp("qwen2"), family="qwen2", **SHAPE, **HEADS)


@pytest.fixture(scope="module")
def mixed(original, tmp_path_factory):
    tensors = {
        "token_embd.weight": random_blocks("Q8_0", 300, 64, seed=1),
        "blk.0.attn_q.weight": random_blocks("Q5_0", 64, 64, seed=2),
        "blk.0.attn_k.weight": random_blocks("Q5_0", 32, 64, seed=6),
        "blk.0.attn_v.weight": random_blocks("Q8_0", 32, 64, seed=7),
        "blk.0.ffn_gate.weight": random_blocks("Q5_0", 96, 64, seed=3),
        "blk.0.ffn_up.weight": random_blocks("Q8_0", 96, 64, seed=4),
        "blk.0.ffn_down.weight": random_blocks("Q5_0", 64, 96, seed=5),
    }
    return save_as_gguf(original, tmp_path_factory.mktemp("gguf") / "mixed.gguf", tensors=tensors)


@pytest.fixture(autouse=True)
def _float16(monkeypatch):
    """The interpreter cannot multiply bfloat16."""
    monkeypatch.setattr("klpm.engine.runner.devices.has_bfloat16", lambda device: False)


def run(path, backend, **options):
    """What start-up decided, and the logprobs of the prompt and of two more tokens."""
    options |= {"device": "cpu", "kv_cache_tokens": 64, "enforce_eager": True}
    with LLM(path, backend=backend, **options) as llm:
        params = SamplingParams(max_tokens=2, temperature=0, prompt_logprobs=0, logprobs=0)
        (output,) = llm.generate(PROMPT, params, progress=False)
        entries = [*output.prompt_logprobs[1:], *output.outputs[0].logprobs]
        return llm._engine.info, np.array([entry.logprob for entry in entries])


def assert_as_the_reference(logprobs, path, **options):
    _, expected = run(path, "reference", dtype="float32", **options)
    assert expected.std() > 0.5  # Or any model would pass.
    assert np.abs(logprobs - expected).max() < 0.05


def test_a_gguf_file_stays_quantized(mixed):
    info, logprobs = run(mixed, "triton")
    assert info.quantized_bits and info.integer_cache is None
    assert_as_the_reference(logprobs, mixed)


@pytest.mark.parametrize(
    "format", [Format("awq", 4, 32, symmetric=False), Format("float-quantized")], ids=["awq", "fp8"]
)
def test_safetensors_stay_quantized(original, tmp_path, format):
    quantized, expanded = save_quantized(original, tmp_path, format)
    info, logprobs = run(quantized, "triton")
    assert info.quantized_bits
    assert_as_the_reference(logprobs, expanded)


def test_int8_weights_and_an_int8_cache(original):
    flags = {"quantization": "int8", "kv_cache_dtype": "int8"}
    info, logprobs = run(original, "triton", dtype="float32", **flags)
    assert (info.quantized_bits, info.integer_cache) == (8.5, "int8")
    assert_as_the_reference(logprobs, original, **flags)


def test_an_explicit_dtype_expands_the_weights(mixed, monkeypatch):
    monkeypatch.setattr(QuantizedProducts, "join", None)
    info, _ = run(mixed, "triton", dtype="float16")
    assert info.quantized_bits is None


def test_a_failed_self_check_expands_the_weights(mixed, monkeypatch, caplog):
    monkeypatch.setattr(QuantizedProducts, "multiply", lambda _, x, weight, out: torch.zero_(out))
    info, logprobs = run(mixed, "triton")
    assert (info.backend, info.quantized_bits) == ("triton", None)
    assert "Q5_0 matmul of 3 rows: MISMATCH" in caplog.text
    assert_as_the_reference(logprobs, mixed)
