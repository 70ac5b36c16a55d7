"""The whole engine against transformers."""

import copy
import random

import pytest
import torch

from klpm.engine import LLM
from support import interleaving
from support.backends import NATIVE, TRITON
from support.families import FAMILY_SHAPES
from support.models import save_as_gguf, save_tiny_llama
from support.oracle import assert_matches, generate_with_logits, load_oracle, oracle_logits

BACKENDS = ["reference", "cpu"] if NATIVE else ["reference"]
LLAMA3_ROPE = {
    "rope_type": "llama3",
    "rope_theta": 500000.0,
    "factor": 8.0,
    "low_freq_factor": 1.0,
    "high_freq_factor": 4.0,
    "original_max_position_embeddings": 64,
}
SHAPES = {
    "gqa": {},
    "mha": {"num_attention_heads": 4, "num_key_value_heads": 4, "num_hidden_layers": 1},
    "tied-llama3": {"tie_word_embeddings": True, "head_dim": 32, "rope_parameters": LLAMA3_ROPE},
    "odd": {
        "hidden_size": 75,
        "intermediate_size": 131,
        "num_attention_heads": 5,
        "num_key_value_heads": 1,
        "head_dim": 100,
        "vocab_size": 301,
        "num_hidden_layers": 3,
    },
}


def tokens(count, seed):
    return random.Random(seed).choices(range(4, 300), k=count)


def check_every_path(path, oracle, backend):
    options = {"dtype": "float32", "backend": backend}
    prompt = tokens(70, 0)
    with LLM(path, kv_cache_tokens=1024, **options) as llm:
        (cold,) = assert_matches(llm, oracle, [prompt], 4)
        (hit,) = assert_matches(llm, oracle, [prompt], 4)
        assert (cold.num_cached_tokens, hit.num_cached_tokens) == (0, 69)
        siblings = [prompt + tokens(own, own) for own in (1, 2, 11, 20)]
        assert_matches(llm, oracle, [*siblings, tokens(1, 5), prompt[:32]], 4)
    with LLM(path, kv_cache_tokens=96, max_num_batched_tokens=13, **options) as llm:
        assert_matches(llm, oracle, [prompt], 2)
        assert_matches(llm, oracle, [tokens(41, 1), tokens(42, 2)], 14)
        assert llm._engine.stats().preemptions


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("shape", SHAPES)
def test_small_models_in_float32(tmp_path, shape, backend):
    save_tiny_llama(tmp_path, **SHAPES[shape])
    check_every_path(tmp_path, load_oracle(tmp_path), backend)


@pytest.mark.parametrize(
    "shape",
    [
        {},
        SHAPES["tied-llama3"],
        *({"family": f, "head_dim": 8} for f in ("mistral", "qwen2", "qwen3")),
    ],
)
def test_gguf_gives_the_logits_of_its_safetensors(tmp_path, shape):
    folder = save_tiny_llama(tmp_path / "folder", **shape)
    llm = LLM(save_as_gguf(folder, tmp_path / "model.gguf"), dtype="float32")
    assert_matches(llm, load_oracle(folder), [tokens(200, 0)], 4)


@pytest.mark.parametrize(
    "options", [{"enforce_eager": True}, {"block_size": 5}, {"block_size": 32}]
)
def test_options_leave_the_result_alone(tiny_model, options):
    llm = LLM(tiny_model, dtype="float32", **options)
    assert_matches(llm, load_oracle(tiny_model), [tokens(80, 0), tokens(300, 0), tokens(90, 0)], 5)


@pytest.mark.parametrize("backend", [*BACKENDS, *TRITON])
@pytest.mark.parametrize("case", interleaving.CASES)
def test_requests_that_arrive_between_steps(tmp_path, case, backend):
    # Triton's interpreter is slow.
    save_tiny_llama(tmp_path, num_hidden_layers=1 if backend == "triton" else 2)
    with LLM(tmp_path, backend=backend, **interleaving.OPTIONS) as llm:
        case(interleaving.Arrivals(llm, load_oracle(tmp_path)))


@pytest.fixture(scope="module")
def demo_oracle(demo_gguf):
    return load_oracle(demo_gguf)


def test_demo_model_in_float32(demo_gguf, demo_oracle):
    check_every_path(demo_gguf, demo_oracle, BACKENDS[-1])


def check_half_precision(path, oracle, dtype, backend, prompts):
    outputs, logits = generate_with_logits(LLM(path, dtype=dtype, backend=backend), prompts, 8)
    narrowed = copy.deepcopy(oracle)
    for weight in narrowed.parameters():  # Not the rope table, which transformers keeps in float32.
        weight.data = weight.data.to(getattr(torch, dtype))
    exact, theirs = (torch.cat([oracle_logits(m, o) for o in outputs]) for m in (oracle, narrowed))
    assert (torch.cat(logits) - exact).norm() <= 1.5 * (theirs - exact).norm()


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
def test_small_model_in_half_precision(tiny_model, dtype, backend):
    prompts = [tokens(60, seed) for seed in range(4)]
    check_half_precision(tiny_model, load_oracle(tiny_model), dtype, backend, prompts)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", ["gemma3", "granite"])
def test_factors_folded_into_weights_in_bfloat16(tmp_path, name, backend):
    save_tiny_llama(tmp_path, **copy.deepcopy(FAMILY_SHAPES[name]))
    prompts = [tokens(60, seed) for seed in range(4)]
    check_half_precision(tmp_path, load_oracle(tmp_path), "bfloat16", backend, prompts)


@pytest.mark.parametrize("backend", BACKENDS)
def test_demo_model_in_bfloat16(demo_gguf, demo_oracle, backend):
    check_half_precision(demo_gguf, demo_oracle, "bfloat16", backend, [tokens(40, 0), tokens(9, 1)])
