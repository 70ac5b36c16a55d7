"""Whole runs of a tiny GGUF file whose tensors mix all the types."""

import logging
from contextlib import closing
from itertools import cycle
from unittest.mock import Mock

import gguf
import numpy as np
import pytest
import torch

from klpm.engine import LLM, SamplingParams, StartupError
from klpm.engine.engine import Engine
from klpm.engine.loading.gguf import preload as preloading
from klpm.engine.loading.gguf.header import read_gguf_header
from klpm.engine.loading.gguf.preload import start_preload
from klpm.engine.options import EngineOptions
from klpm.engine.startup import sizing
from klpm.engine.startup.warm_up import made_up_step
from klpm.kernels.cpu.backend import CpuBackend
from klpm.kernels.cpu.library import runnable_instruction_sets
from klpm.kernels.quant.blocks import GGUF_TYPES, Blocks, BlockType
from klpm.kernels.seeded_inputs import random_blocks
from support.models import save_as_gguf, save_tiny_llama
from support.ranks import reusable_workers

pytestmark = pytest.mark.skipif(not runnable_instruction_sets(), reason="needs the native kernels")

HIDDEN, KV, VOCAB = 256, 128, 301
MLP = 768  # Three blocks of 256, so that two ranks split the second.
MATRICES = {
    "attn_q": (HIDDEN, HIDDEN),
    "attn_k": (KV, HIDDEN),
    "attn_v": (KV, HIDDEN),
    "attn_output": (HIDDEN, HIDDEN),
    "ffn_gate": (MLP, HIDDEN),
    "ffn_up": (MLP, HIDDEN),
    "ffn_down": (HIDDEN, MLP),
}
CHOSEN_TYPES = {
    "blk.0.attn_k": "F16",  # Fused with quantized neighbours.
    "blk.1.attn_output": "F16",  # On its own.
    "blk.1.ffn_up": "Q2_K",
    "blk.0.attn_q": "MXFP4",  # In its turn it would fall on the embeddings, which are only read.
    "blk.0.ffn_down": "Q4_K",
    "blk.1.ffn_down": "Q6_K",
}
PROMPT = list(range(10, 300, 7))
ON_CPU = EngineOptions(device="cpu", kv_cache_tokens=512)


def blocks_of(kind, rows, columns, seed):
    if kind in GGUF_TYPES:
        return random_blocks(kind, rows, columns, seed)
    rng, type = np.random.default_rng(seed), BlockType.of_gguf(kind)
    if kind == "F16":
        data = rng.normal(0, columns**-0.5, (rows, columns)).astype(np.float16).view(np.uint8)
    else:  # A Q2_K block ends with its scale and its minimum.
        data = rng.integers(0, 256, (rows, columns // type.length, type.size), np.uint8)
        data[..., -4:] = (np.array([1, 1.5]) * columns**-0.5 / 12).astype(np.float16).view(np.uint8)
    return Blocks.whole(kind, type, data.reshape(rows, -1))


def save_mixed(folder, family, tied):
    save_tiny_llama(
        folder,
        family=family,
        vocab_size=VOCAB,
        hidden_size=HIDDEN,
        intermediate_size=MLP,
        num_attention_heads=4,
        head_dim=64,
        tie_word_embeddings=tied,
    )
    shapes = {f"blk.{i}.{name}": shape for i in range(2) for name, shape in MATRICES.items()}
    for name in ["token_embd"] if tied else ["token_embd", "output"]:
        shapes[name] = (VOCAB, HIDDEN)
    others = cycle(kind for kind in GGUF_TYPES if kind not in CHOSEN_TYPES.values())
    tensors = {
        f"{name}.weight": blocks_of(CHOSEN_TYPES.get(name) or next(others), *shape, seed)
        for seed, (name, shape) in enumerate(shapes.items())
    }
    assert {blocks.type.name for blocks in tensors.values()} >= set(GGUF_TYPES)
    return save_as_gguf(folder, folder / "mixed.gguf", tensors=tensors)


@pytest.fixture(scope="module")
def llama(tmp_path_factory):
    return save_mixed(tmp_path_factory.mktemp("llama"), "llama", tied=False)


@pytest.fixture(scope="module")
def qwen2(tmp_path_factory):
    return save_mixed(tmp_path_factory.mktemp("qwen2"), "qwen2", tied=True)


@pytest.fixture(params=["llama", "qwen2"])
def mixed(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="module")
def workers():
    threads = torch.get_num_threads()
    with reusable_workers():
        yield
    torch.set_num_threads(threads)


def run(file, **options):
    """What start-up decided, and the prompt's logprobs."""
    with LLM(file, device="cpu", **options) as llm:
        params = SamplingParams(max_tokens=2, temperature=0, prompt_logprobs=0)
        (output,) = llm.generate(PROMPT, params, progress=False)
        return llm._engine.info, np.array([entry.logprob for entry in output.prompt_logprobs[1:]])


def assert_close(logprobs, expected):
    assert expected.std() > 0.5  # Or any model would pass.
    errors = np.abs(logprobs - expected)
    assert errors.mean() < 0.03 and errors.max() < 0.1


def test_it_runs_quantized_and_close_to_float32(mixed, caplog):
    with caplog.at_level(logging.INFO, "klpm"):
        info, logprobs = run(mixed)
    assert f"weights quantized to {info.quantized_bits:.1f} bits" in caplog.text
    assert f"KV cache {info.kv_cache_tokens} tokens in int16" in caplog.text
    assert_close(logprobs, run(mixed, dtype="float32")[1])


def test_the_reference_backend_runs_it(mixed, monkeypatch):
    # bfloat16 is coarser than the comparison, and slow on many processors.
    monkeypatch.setattr("klpm.engine.runner.devices.has_bfloat16", lambda device: False)
    info, logprobs = run(mixed, backend="reference")
    assert (info.quantized_bits, info.integer_cache) == (None, None)
    assert_close(logprobs, run(mixed)[1])


def test_a_fallback_to_the_reference_drops_the_int16_cache(llama):
    with closing(Engine(str(llama), EngineOptions(device="cpu", block_size=5), None)) as engine:
        assert (engine.info.backend, engine.info.integer_cache) == ("reference", None)


def test_two_ranks_agree_with_one(mixed, workers):
    info, logprobs = run(mixed, tensor_parallel_size=2)
    assert info.quantized_bits
    assert_close(logprobs, run(mixed)[1])


def test_an_int8_cache_nearly_doubles_the_pool(llama, monkeypatch):
    monkeypatch.setattr(sizing, "available_memory", lambda: 2**26)
    wide, expected = run(llama)
    narrow, logprobs = run(llama, kv_cache_dtype="int8")
    assert narrow.integer_cache == "int8"
    assert 1.9 < narrow.kv_cache_tokens / wide.kv_cache_tokens < 2
    assert_close(logprobs, expected)


def test_an_explicit_dtype_expands_the_weights(llama, monkeypatch):
    monkeypatch.setattr("klpm.engine.loading.weights._Loader._blocks", None)
    info, logprobs = run(llama, dtype="float16")
    assert (info.dtype, info.quantized_bits, info.integer_cache) == ("float16", None, None)
    assert_close(logprobs, run(llama, dtype="float32")[1])


@pytest.mark.parametrize("preloads", [False, True])
def test_a_scale_that_is_not_finite_is_refused_by_file_and_tensor(llama, tmp_path, preloads):
    tensor = read_gguf_header(llama).tensors["blk.0.ffn_down.weight"]
    assert tensor.type == gguf.GGMLQuantizationType.Q4_K  # Its blocks begin with the scale.
    data = bytearray(llama.read_bytes())
    data[tensor.offset : tensor.offset + 2] = np.float16("inf").tobytes()
    file = tmp_path / "bad.gguf"
    file.write_bytes(data)
    preload = start_preload(str(file), ON_CPU) if preloads else None
    with pytest.raises(StartupError, match=r"bad\.gguf: tensor blk\.0\.ffn_down.* not finite"):
        Engine(str(file), ON_CPU, None, preload=preload)


@torch.inference_mode()
def logits_of(file, options, preload=None):
    with closing(Engine(str(file), options, None, preload=preload)) as engine:
        (logits,) = engine.runner.run(made_up_step(engine.runner, starts=[0], counts=[9]))
        return logits


def test_preloaded_weights_are_used_and_change_nothing(mixed, monkeypatch):
    expected = logits_of(mixed, ON_CPU)
    names, repack = [], CpuBackend.repack

    def recording_repack(backend, blocks):
        names.append(blocks.name)
        return repack(backend, blocks)

    monkeypatch.setattr(CpuBackend, "repack", recording_repack)
    assert torch.equal(logits_of(mixed, ON_CPU, start_preload(str(mixed), ON_CPU)), expected)
    assert [name for name in names if "weight" in name] == [
        "model.layers.0.self_attn.k_proj.weight"  # Stored as floats.
    ]


def test_a_preload_that_guessed_wrong_is_dropped(llama):
    options = EngineOptions(device="cpu", dtype="float32", kv_cache_tokens=512)
    preload = start_preload(str(llama), ON_CPU)
    assert torch.equal(logits_of(llama, options, preload), logits_of(llama, options))


def test_preloaded_weights_need_no_memory_a_second_time(llama, monkeypatch):
    options = EngineOptions(device="cpu")
    monkeypatch.setattr(sizing, "available_memory", lambda: llama.stat().st_size // 2)
    with pytest.raises(StartupError, match="not enough memory for the weights"):
        logits_of(llama, options)
    logits_of(llama, options, start_preload(str(llama), options))


@pytest.mark.parametrize(
    "options",
    [
        {"dtype": "float16"},
        {"device": "cuda"},
        {"backend": "reference"},
        {"tensor_parallel_size": 2},
        {"load_format": "dummy"},
    ],
)
def test_nothing_is_preloaded_that_would_not_be_used(llama, options):
    assert start_preload(str(llama), EngineOptions(**{"device": "cpu"} | options)) is None


def test_nothing_is_preloaded_from_a_bad_file_or_into_too_little_memory(llama, monkeypatch):
    assert start_preload(str(llama.with_name("config.json")), ON_CPU) is None
    monkeypatch.setattr(preloading, "available_memory", Mock(return_value=2**20))
    assert start_preload(str(llama), ON_CPU) is None
