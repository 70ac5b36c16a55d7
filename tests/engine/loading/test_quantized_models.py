"""Quantized safetensors and `--quantization int8` through the engine, against transformers."""

import gguf
import numpy as np
import pytest
import torch

from klpm.engine import LLM, StartupError
from klpm.engine.loading.checkpoint import RoundedCheckpoint
from klpm.engine.loading.safetensors.checkpoint import SafetensorsCheckpoint
from klpm.kernels.cpu.backend import CpuBackend
from support.models import save_tiny_llama
from support.oracle import assert_matches, generate_with_logits, load_oracle, oracle_logits
from support.quantized import Format, save_quantized

PROMPTS = [list(range(5, 45)), [7, 8, 9]]
OPTIONS = {"device": "cpu", "kv_cache_tokens": 512}
AWQ = Format("awq", 4, 64, symmetric=False)
FORMATS = {
    "awq": AWQ,
    "gptq": Format("gptq", 4, 32),
    "gptq-8-bits": Format("gptq_v2", 8),
    "gptq-act-order": Format("gptq", 4, 32, symmetric=False, act_order=True),
    "w4a16": Format("pack-quantized", 4, 64, symmetric=False),
    "w8a8": Format("int-quantized"),
    "float-quantized": Format("float-quantized"),
    "fp8-blocks": Format("fp8", group=128, group_rows=128),
}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """Qwen2, for its biases. Two ranks split the MLP in the middle of a block."""
    shape = {"hidden_size": 128, "intermediate_size": 192, "num_hidden_layers": 1}
    return save_tiny_llama(tmp_path_factory.mktemp("qwen2"), family="qwen2", **shape)


@pytest.fixture
def repacked(monkeypatch):
    """The names of the matrices that reach the integer kernels."""
    names, repack = [], CpuBackend.repack

    def record(backend, blocks):
        names.append(blocks.name)
        return repack(backend, blocks)

    monkeypatch.setattr(CpuBackend, "repack", record)
    return names


def assert_close(llm, oracle):
    """Within what rounding to 8 bits costs. A misread tensor is off by more than 1."""
    for output, logits in zip(*generate_with_logits(llm, PROMPTS, 3), strict=True):
        error = logits.float().log_softmax(-1) - oracle_logits(oracle, output).log_softmax(-1)
        assert error.abs().mean() < 0.1


@pytest.mark.parametrize("name", FORMATS)
def test_each_format_on_both_backends(original, tmp_path, repacked, name):
    quantized, expanded = save_quantized(original, tmp_path, FORMATS[name])
    oracle = load_oracle(expanded)
    with LLM(quantized, backend="reference", dtype="float32", **OPTIONS) as llm:
        assert_matches(llm, oracle, PROMPTS, 3)
    with LLM(quantized, backend="cpu", **OPTIONS) as llm:
        assert_close(llm, oracle)
    assert sum(name.endswith("_proj.weight") for name in repacked) == 7


def test_two_ranks_with_some_modules_unquantized(original, tmp_path):
    quantized, expanded = save_quantized(original, tmp_path, AWQ, skip=("k_proj", "o_proj"))
    with LLM(quantized, tensor_parallel_size=2, **OPTIONS) as llm:
        assert_close(llm, load_oracle(expanded))


def test_int8_is_within_a_step_of_q8_0(original):
    name, shape = "lm_head.weight", (320, 128)
    floats = SafetensorsCheckpoint(original)
    values = floats.read(name, shape).numpy()
    kind = gguf.GGMLQuantizationType.Q8_0
    expected = gguf.dequantize(gguf.quantize(values, kind), kind)
    rounded = RoundedCheckpoint(floats)
    ours = rounded.read_blocks(name, shape).expand()
    steps = np.abs(values).reshape(-1, 32).max(1, keepdims=True) / 127
    assert (np.abs(ours - expected).reshape(-1, 32) <= 1.001 * steps).all()
    assert (ours == expected).mean() > 0.95
    part = rounded.read(name, shape, slice(3, 9), slice(40, 70))
    assert torch.equal(part, torch.from_numpy(ours[3:9, 40:70]))


@pytest.mark.parametrize("backend", ["cpu", "reference"])
def test_int8_through_the_engine(original, repacked, backend):
    with LLM(original, quantization="int8", backend=backend, dtype="float32", **OPTIONS) as llm:
        assert_close(llm, load_oracle(original))
    assert ("lm_head.weight" in repacked) == (backend == "cpu")


def test_int8_is_refused_for_a_quantized_model(original, tmp_path):
    quantized, _ = save_quantized(original, tmp_path, AWQ)
    with pytest.raises(StartupError, match="quantized already"):
        LLM(quantized, quantization="int8", **OPTIONS)
