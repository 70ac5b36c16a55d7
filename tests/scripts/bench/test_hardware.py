import shutil

import gguf
import pytest
import torch
from safetensors.torch import load_file

from klpm.engine.loading.config import load_config
from klpm.scripts.bench import hardware, hardware_limit
from klpm.scripts.bench.hardware import Peaks
from klpm.scripts.bench.hardware_limit import quantized_bytes_by_usage
from klpm.scripts.bench.workloads import fixed_workloads
from support.models import edit_json, save_as_gguf, save_tiny_llama

LAYER_WEIGHTS, HEAD_WEIGHTS = 2 * 64 * (2 * 80 + 3 * 160), 320 * 64


@pytest.fixture(scope="module")
def quantized(tiny_model, tmp_path_factory):
    file = tmp_path_factory.mktemp("gguf") / "model.gguf"
    return save_as_gguf(tiny_model, file, quantization="Q4_0")


@pytest.fixture
def limit(monkeypatch):
    def compute(model, name, peaks, weights="auto"):
        monkeypatch.setattr(hardware_limit, "measure_peaks", lambda *_: peaks)
        (workload,) = fixed_workloads(name, seed=0, prompt_tokens=(), streams=(), cached_tokens=96)
        return hardware_limit.HardwareLimit(str(model), weights).of(workload)

    return compute


def test_decode_reads_the_stored_bytes_but_not_the_embedding(limit, quantized, tiny_model):
    peaks = Peaks(1e15, 1e6)
    tensors = gguf.GGUFReader(quantized).tensors
    stored = sum(tensor.n_bytes for tensor in tensors if tensor.name != "token_embd.weight")
    weights, kv_bytes = LAYER_WEIGHTS + HEAD_WEIGHTS, 96 * 2 * 2 * 16 * 2
    assert limit(quantized, "decode", peaks) == pytest.approx(1e6 / stored)
    assert limit(quantized, "long-decode", peaks) == pytest.approx(1e6 / (stored + kv_bytes))
    assert limit(quantized, "decode", peaks, "16-bit") == pytest.approx(1e6 / 2 / weights)
    assert limit(tiny_model, "decode", peaks, "int8") == pytest.approx(1e6 * 32 / 34 / weights)


def test_only_a_quantized_model_has_the_integer_peaks(limit, quantized, tiny_model):
    peaks = Peaks(1e6, 1e15, integer_ops={8: 4e6, 16: 2e6})
    matmuls = 2 * (512 * LAYER_WEIGHTS + HEAD_WEIGHTS)
    attention = 4 * 2 * 64 * sum(range(97, 97 + 512))
    seconds = matmuls / 4e6 + attention / 2e6
    assert limit(quantized, "long", peaks) == pytest.approx(512 / seconds, rel=0.01)
    seconds = (matmuls + attention) / 1e6
    assert limit(tiny_model, "long", peaks) == pytest.approx(512 / seconds, rel=0.01)


@pytest.mark.parametrize("key", ["quantization_config", "compression_config"])
def test_the_stored_bytes_of_safetensors(tiny_model, tmp_path, key):
    folder = shutil.copytree(tiny_model, tmp_path / "model")
    assert quantized_bytes_by_usage(folder, load_config(folder)) is None
    edit_json(folder / "config.json", **{key: {"quant_method": "fp8"}})
    tensors = load_file(folder / "model.safetensors")
    expected = sum(tensor.nbytes for name, tensor in tensors.items() if "embed" not in name)
    assert quantized_bytes_by_usage(folder, load_config(folder)) == {1: expected}


def test_a_decode_reads_only_its_experts(limit, tmp_path):
    save_tiny_llama(tmp_path, family="mixtral", num_local_experts=8, num_experts_per_tok=2)
    file = save_as_gguf(tmp_path, tmp_path / "a.gguf", quantization="Q4_0")
    sizes = {tensor.name: int(tensor.n_bytes) for tensor in gguf.GGUFReader(file).tensors}
    del sizes["token_embd.weight"]
    read = sum(size / 4 if "_exps" in name else size for name, size in sizes.items())
    assert limit(file, "decode", Peaks(1e15, 1e6)) == pytest.approx(1e6 / read, rel=0.02)


def test_a_slow_matmul_is_not_tried_at_a_larger_size():
    sizes = []

    def slow_timer(action):
        sizes.append(len(action.args[0]))
        return 1.0

    assert hardware._cpu_matmul_flops(torch.bfloat16, slow_timer) == 2 * 128**3
    assert sizes == [128]
