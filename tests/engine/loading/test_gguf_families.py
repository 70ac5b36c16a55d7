"""Each family as llama.cpp's converter writes it, against transformers."""

import math

import gguf
import numpy as np
import pytest

from klpm.engine import LLM, StartupError
from klpm.engine.loading.config import load_config
from support.models import save_as_gguf, save_tiny_llama
from support.oracle import assert_matches, generate_with_logits, load_oracle, oracle_logits

PROMPT = list(range(10, 300, 7))  # Longer than the windows and the original contexts.
SHORT, LONG = [1.0, 1.25, 1.5], [1.5, 3.0, 7.0]
YARN = {
    "rope_type": "yarn",
    "rope_theta": 100.0,
    "factor": 8.0,
    "original_max_position_embeddings": 64,
}
# For each case: the config, and the metadata that a Llama's file lacks.
CASES = {
    "gemma3": (
        {
            "family": "gemma3_text",
            "num_hidden_layers": 6,
            "head_dim": 16,
            "query_pre_attn_scalar": 16,
            "sliding_window": 8,
            "rope_parameters": {
                "full_attention": {"rope_type": "linear", "factor": 8.0, "rope_theta": 1e6},
                "sliding_attention": {"rope_type": "default", "rope_theta": 500.0},
            },
        },
        {"gemma3.attention.sliding_window": 8, "gemma3.rope.freq_base_swa": 500.0},
    ),
    "phi3 with a window": (
        {"family": "phi3", "sliding_window": 8},
        {"phi3.attention.sliding_window": 8},
    ),
    "phi3 with longrope": (
        {
            "family": "phi3",
            "original_max_position_embeddings": 32,
            "rope_parameters": {
                "rope_type": "longrope",
                "rope_theta": 100.0,
                "partial_rotary_factor": 0.75,
                "short_factor": SHORT,
                "long_factor": LONG,
            },
        },
        {
            "phi3.attention.sliding_window": 0,
            "phi3.rope.scaling.original_context_length": 32,
            "phi3.rope.scaling.attn_factor": math.sqrt(1 + math.log(512 / 32) / math.log(32)),
        },
    ),
    "granite": (
        {
            "family": "granite",
            "attention_multiplier": 0.2,
            "embedding_multiplier": 12.0,
            "residual_multiplier": 0.4,
            "logits_scaling": 2.0,
        },
        {
            "granite.attention.scale": 0.2,
            "granite.embedding_scale": 12.0,
            "granite.residual_scale": 0.4,
            "granite.logit_scale": 2.0,
            "granite.attention.head_count_kv": [2, 2],
            "granite.expert_count": 0,
            "granite.ssm.conv_kernel": 4,
        },
    ),
    "smollm3": ({"family": "smollm3", "num_hidden_layers": 4}, {}),
    "qwen2 with yarn": (
        {"family": "qwen2", "rope_parameters": YARN | {"beta_fast": 4.0}},
        {
            "qwen2.rope.scaling.original_context_length": 64,
            "qwen2.rope.scaling.yarn_beta_fast": 4.0,
        },
    ),
    "ministral3": (
        {
            "family": "ministral3",
            "head_dim": 16,
            "rope_parameters": YARN
            | {"mscale": 1.0, "mscale_all_dim": 1.0, "llama_4_scaling_beta": 0.1},
        },
        {
            "mistral3.rope.scaling.original_context_length": 64,
            "mistral3.rope.scaling.yarn_log_multiplier": 1.0,
            "mistral3.attention.temperature_scale": 0.1,
        },
    ),
}


def save(folder, case, **changes):
    config, metadata = CASES[case]
    save_tiny_llama(folder, **config)
    tensors = {}
    if "longrope" in case:
        tensors["rope_factors_short.weight"] = np.float32(SHORT)
        tensors["rope_factors_long.weight"] = np.float32(LONG)
    return save_as_gguf(folder, folder / "a.gguf", metadata=metadata | changes, tensors=tensors)


@pytest.mark.parametrize("case", CASES)
def test_it_matches_transformers(tmp_path, case):
    file = save(tmp_path, case)
    with LLM(file, device="cpu", dtype="float32", kv_cache_tokens=512) as llm:
        assert_matches(llm, load_oracle(tmp_path), [PROMPT], 3)


def test_longrope_keeps_the_short_factors_too(tmp_path):
    config = load_config(save(tmp_path, "phi3 with longrope"))
    ours = config.layers[0].mixer.rotation.inverse_frequencies
    assert ours == pytest.approx(load_oracle(tmp_path).model.rotary_emb.inv_freq.tolist())


def test_ministral3_stops_where_its_queries_would_be_scaled(tmp_path):
    with pytest.raises(StartupError, match="64"):
        LLM(save(tmp_path, "ministral3"), device="cpu", max_model_len=65)


@pytest.mark.parametrize(
    ("case", "end"), [("gemma3", "<end_of_turn>"), ("phi3 with a window", "<|end|>")]
)
def test_the_end_of_a_turn_ends_a_reply(tmp_path, case, end):
    file = save(tmp_path, case, **{"tokenizer.ggml.tokens": [*"abcd", end]})
    assert 4 in load_config(file).eos_token_ids


@pytest.mark.parametrize(
    ("metadata", "message"),
    [
        ({"llama.expert_count": 8}, "llama.expert_used_count is missing"),
        ({"general.architecture": "qwen3", "qwen3.expert_count": 8}, "qwen3.expert_count is not"),
        ({"llama.final_logit_softcapping": 30.0}, "llama.final_logit_softcapping"),
        ({"llama.attention.scale": 0.5}, "llama.attention.scale"),
        ({"llama.attention.causal": False}, "llama.attention.causal"),
        ({"llama.rope.scaling.attn_factor": 2.0}, "llama.rope.scaling.attn_factor"),
        ({"llama.attention.head_count_kv": [2, 0]}, "llama.attention.head_count_kv"),
        ({"llama.block_count": 1}, "tensor 'blk.1."),
    ],
)
def test_what_would_change_the_result_is_refused_by_name(tiny_model, tmp_path, metadata, message):
    with pytest.raises(StartupError, match=message):
        load_config(save_as_gguf(tiny_model, tmp_path / "a.gguf", metadata=metadata))


def test_fused_projections_run_quantized(tmp_path):
    save_tiny_llama(tmp_path, family="phi3", partial_rotary_factor=0.75)
    file = save_as_gguf(tmp_path, tmp_path / "a.gguf", quantization="Q8_0")
    with LLM(file, device="cpu", kv_cache_tokens=512) as llm:
        (output,), (logits,) = generate_with_logits(llm, [PROMPT], 1)
    expected = oracle_logits(load_oracle(tmp_path), output)
    assert (logits - expected).std() < 0.1 * expected.std()


@pytest.mark.parametrize("family", ["llama", "qwen2"])  # Interleaved heads, and biases.
def test_a_file_with_fused_projections_gives_the_same_logits(tmp_path, family):
    folder = save_tiny_llama(tmp_path, family=family)
    stored = gguf.GGUFReader(save_as_gguf(folder, tmp_path / "floats.gguf")).tensors
    arrays, changes = {tensor.name: tensor.data for tensor in stored}, {}
    for name in [name for name in arrays if ".attn_q." in name]:
        apart = [name.replace("attn_q", f"attn_{kind}") for kind in "qkv"]
        changes[name.replace("attn_q", "attn_qkv")] = np.concatenate([arrays[n] for n in apart])
        changes |= dict.fromkeys(apart)
    for kind in ("F32", "Q8_0"):
        logits = []
        for tensors in ({}, changes):
            file = tmp_path / f"{kind}-{len(tensors)}.gguf"
            save_as_gguf(folder, file, quantization=kind, tensors=tensors)
            with LLM(file, kv_cache_tokens=512) as llm:
                logits += generate_with_logits(llm, [PROMPT], 2)[1]
        assert logits[0].equal(logits[1])
