"""Each family against transformers, on tiny random weights."""

import copy
import json
import random
import shutil

import pytest
import torch
from safetensors.torch import load_file, save_file
from transformers import AutoConfig, AutoModelForCausalLM

from klpm.engine import LLM, StartupError
from klpm.engine.loading.config import load_config
from klpm.engine.model.families import FAMILIES
from klpm.engine.runner import devices
from klpm.engine.startup import sizing
from support.backends import NATIVE, TRITON, TRITON_HAS_BFLOAT16, as_long
from support.families import FAMILY_SHAPES, WINDOW
from support.models import edit_json, save_tiny_llama
from support.oracle import assert_matches, generate_with_logits, load_oracle, oracle_logits
from support.quantized import store_experts_in_mxfp4
from support.ranks import reusable_workers

BACKENDS = ["reference", "cpu"] if NATIVE else ["reference"]
ON_SLOW_PATHS = ["gemma4-shared", "gpt-oss", "qwen3.5"]
"""In CI, only these run on interpreted Triton and on two ranks."""
OTHERS = [name for name in FAMILY_SHAPES if name not in ON_SLOW_PATHS]
OPTIONS = {"dtype": "float32", "kv_cache_tokens": 512}


def tokens(count, seed):
    return random.Random(seed).choices(range(4, 300), k=count)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folders = {}

    def save(name):
        if name not in folders:
            shape = copy.deepcopy(FAMILY_SHAPES[name])
            folders[name] = save_tiny_llama(tmp_path_factory.mktemp(name), **shape)
        return folders[name]

    return save


def check_cold_hit_and_chunked(folder, **options):
    """The first prompt fills one step exactly, and the last takes several."""
    oracle, prompt = load_oracle(folder), tokens(4 * WINDOW, 0)
    with LLM(folder, max_num_batched_tokens=len(prompt), **OPTIONS | options) as llm:
        (cold,) = assert_matches(llm, oracle, [prompt], 2)
        (hit,) = assert_matches(llm, oracle, [prompt], 2)
        assert (cold.num_cached_tokens, hit.num_cached_tokens) == (0, len(prompt) - 1)
        siblings = [prompt + tokens(own, own) for own in (1, WINDOW + 3)]
        assert_matches(llm, oracle, [*siblings, tokens(7 * WINDOW, 5)], 3)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", FAMILY_SHAPES)
def test_each_family_matches(saved, name, backend):
    check_cold_hit_and_chunked(saved(name), backend=backend)


@pytest.mark.parametrize("backend", TRITON)
@pytest.mark.parametrize("name", [*ON_SLOW_PATHS, *map(as_long, OTHERS)])
def test_on_triton(saved, name, backend):
    """The interpreter is slow, so this is one prompt in two chunks, and then a hit on it."""
    folder, prompt = saved(name), tokens(3 * WINDOW, 0)
    with LLM(folder, backend=backend, max_num_batched_tokens=2 * WINDOW, **OPTIONS) as llm:
        for cached in (0, len(prompt) - 1):
            (output,) = assert_matches(llm, load_oracle(folder), [prompt], 1)
            assert output.num_cached_tokens == cached


@pytest.mark.parametrize("names", [[*ON_SLOW_PATHS, "phi4-mini"], as_long(OTHERS)])
def test_on_two_ranks(saved, names):
    with reusable_workers():
        for name in sorted(set(names) - {"qwen3.5-odd"}):  # Its heads cannot be split.
            check_cold_hit_and_chunked(saved(name), tensor_parallel_size=2)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in ("gemma4-shared", "gpt-oss", "mistral")),
        pytest.param("gemma4-moe", {"tensor_parallel_size": 2}, marks=pytest.mark.long),
        pytest.param("gemma3", {"backend": "triton"}, marks=pytest.mark.long),
        ("gemma3", {"backend": "reference"}),
    ],
)
def test_with_fewer_window_pages_than_pages(saved, name, options):
    options = options | {"state_cache_gib": gib_of_windows(saved(name), 7 * 16)}
    check_cold_hit_and_chunked(saved(name), **options)


def gib_of_windows(folder, tokens):
    """In float32, where the CPU kernels pad a head to 32 values."""
    mixers = [layer.mixer for layer in load_config(folder).layers]
    heads = sum(each.heads.kv for each in mixers if each.window and each.reads_layer is None)
    return tokens * heads * 2 * 32 * 4 / 2**30


def test_windows_get_a_share_of_the_memory(saved, monkeypatch):
    monkeypatch.setattr(sizing, "available_memory", lambda: 2**24)
    with LLM(saved("gemma3"), max_num_batched_tokens=64) as llm:
        info = llm._engine.info
    assert info.window_tokens == pytest.approx(info.kv_cache_tokens / 4, rel=0.01)
    with pytest.raises(StartupError, match=r"--state-cache-gib 1e-06 is too small for one request"):
        LLM(saved("gemma3"), state_cache_gib=1e-6)


@pytest.mark.parametrize("backend", [*BACKENDS, *TRITON])
def test_mxfp4_experts(saved, tmp_path, monkeypatch, backend):
    if backend == "triton":  # Its interpreter then gets float32.
        monkeypatch.setattr(devices, "has_bfloat16", lambda _: TRITON_HAS_BFLOAT16)
    folder, oracle = (
        shutil.copytree(saved("gpt-oss"), tmp_path / "model"),
        load_oracle(saved("gpt-oss")),
    )
    oracle.load_state_dict(store_experts_in_mxfp4(folder), strict=False)
    if backend == "reference":
        with LLM(folder, backend=backend, **OPTIONS) as llm:
            assert_matches(llm, oracle, [tokens(40, 0)], 2)
        return
    with LLM(folder, backend=backend, kv_cache_tokens=512) as llm:
        assert llm._engine.info.quantized_bits < 12
        (output,), (logits,) = generate_with_logits(llm, [tokens(20, 0)], 2)
    expected = oracle_logits(oracle, output)
    assert (logits - expected).norm() < 0.05 * expected.norm()


@pytest.mark.parametrize(
    ("name", "changes", "named"),
    [
        ("gemma4-moe", {"use_bidirectional_attention": "all"}, "use_bidirectional_attention"),
        ("gemma4-moe", {"per_layer_config": {"1": {"intermediate_size": 8}}}, "intermediate_size"),
        ("gemma4-moe", {"top_k_experts": None}, "top_k_experts"),
        ("gemma4-moe", {"model_type": "gemma4_assistant"}, "gemma4_assistant"),
        ("gemma4-shared", {"num_kv_shared_layers": 4}, "num_kv_shared_layers"),
        ("gemma4-shared", {"vocab_size_per_layer_input": 9}, "vocab_size_per_layer_input"),
        ("gemma3", {"final_logit_softcapping": 9.0}, "final_logit_softcapping"),
        ("gpt-oss", {"swiglu_limit": 9.0}, "swiglu_limit"),
    ],
)
def test_a_variant_that_is_not_implemented_is_named(saved, tmp_path, name, changes, named):
    edit_json(shutil.copy(saved(name) / "config.json", tmp_path), **changes)
    with pytest.raises(StartupError, match=named):
        load_config(tmp_path)


def test_gemma_4_as_it_is_published(saved, tmp_path):
    """It has other parts, older keys, and unread tensors in the layers that share KV."""

    def nest(tensors):
        tensors["model.layers.4.self_attn.k_proj.weight"] = torch.ones(64, 64)
        return {
            name.replace("model.", "model.language_model.", 1): x for name, x in tensors.items()
        }

    source = saved("gemma4-shared")
    copy_with_tensors(source, tmp_path, nest)
    text = json.loads((source / "config.json").read_text()) | {"global_head_dim": 32}
    del text["per_layer_config"]
    outer = {"model_type": "gemma4", "architectures": ["Gemma4ForConditionalGeneration"]}
    (tmp_path / "config.json").write_text(json.dumps(outer | {"text_config": text}))
    with LLM(tmp_path, **OPTIONS) as llm:
        assert_matches(llm, load_oracle(source), [tokens(40, 0)], 2)


def test_a_windowed_model_loads_its_kv_from_disk(saved, tmp_path):
    folder, prompt = saved("gemma3"), tokens(7 * WINDOW, 0)
    few_windows = {"state_cache_gib": gib_of_windows(folder, 64), "max_num_batched_tokens": 16}
    for is_stored, options in ((False, few_windows), (True, {}), (True, few_windows)):
        with LLM(folder, kv_disk_cache=str(tmp_path), **OPTIONS | options) as llm:
            (output,) = assert_matches(llm, load_oracle(folder), [prompt], 3)
        assert (output.num_cached_tokens > 4 * WINDOW) == is_stored


def test_longrope_follows_the_served_context_and_keeps_its_stored_kv_apart(tmp_path):
    shape = copy.deepcopy(FAMILY_SHAPES["phi4-mini"]) | {"original_max_position_embeddings": 64}
    folder = save_tiny_llama(tmp_path / "model", **shape)
    oracle, options = load_oracle(folder), OPTIONS | {"kv_disk_cache": str(tmp_path / "cache")}
    # The prompts begin alike. transformers takes the long factors for the second alone.
    for context, length, is_stored in [(64, 50, False), (128, 80, False), (64, 50, True)]:
        with LLM(folder, max_model_len=context, **options) as llm:
            (output,) = assert_matches(llm, oracle, [tokens(length, 0)], 2)
        assert bool(output.num_cached_tokens) == is_stored


@pytest.mark.parametrize("backend", BACKENDS)
def test_fused_and_partly_rotating_heads_in_quantized_blocks(saved, backend):
    folder = saved("phi4-mini")
    with LLM(folder, quantization="int8", backend=backend, kv_cache_tokens=512) as llm:
        (output,), (logits,) = generate_with_logits(llm, [tokens(40, 0)], 4)
    expected = oracle_logits(load_oracle(folder), output)
    assert (logits - expected).norm() < 0.1 * expected.norm()


def copy_with_tensors(source, folder, edit):
    shutil.copytree(source, folder, dirs_exist_ok=True)
    save_file(edit(load_file(source / "model.safetensors")), folder / "model.safetensors")


@pytest.mark.parametrize("prefix", ["language_model.model.", "model.language_model."])
def test_the_text_model_of_a_multimodal_gemma(saved, tmp_path, prefix):
    def nest(tensors):
        text = {prefix + name.removeprefix("model."): value for name, value in tensors.items()}
        return text | {"vision_tower.vision_model.post_layernorm.bias": torch.ones(4)}

    source = saved("gemma3")
    copy_with_tensors(source, tmp_path, nest)
    # As the published files have it: the keys of transformers 4, and no key that has its default.
    text = json.loads((source / "config.json").read_text())
    for key in ("rope_parameters", "layer_types", "architectures", "tie_word_embeddings"):
        del text[key]
    text |= {
        "rope_scaling": {"rope_type": "linear", "factor": 8.0},
        "rope_local_base_freq": 100.0,
        "sliding_window_pattern": 2,
    }
    outer = {"model_type": "gemma3", "architectures": ["Gemma3ForConditionalGeneration"]}
    (tmp_path / "config.json").write_text(json.dumps(outer | {"text_config": text}))
    with LLM(tmp_path, **OPTIONS) as llm:
        assert_matches(llm, load_oracle(source), [tokens(40, 0)], 2)


def test_ministral_3_is_served_up_to_where_its_queries_would_be_scaled(saved, tmp_path):
    source = saved("ministral3")
    copy_with_tensors(
        source, tmp_path, lambda tensors: {f"language_model.{k}": v for k, v in tensors.items()}
    )
    text = json.loads((source / "config.json").read_text())
    outer = {"model_type": "mistral3", "architectures": ["Mistral3ForConditionalGeneration"]}
    (tmp_path / "config.json").write_text(json.dumps(outer | {"text_config": text}))
    with LLM(tmp_path, **OPTIONS) as llm:
        assert llm._engine.info.max_model_len == 128
        assert_matches(llm, load_oracle(source), [tokens(126, 0)], 2)
    with pytest.raises(StartupError, match=r"llama_4_scaling_beta.* --max-model-len 128"):
        LLM(tmp_path, max_model_len=129)


def test_gemma_never_computes_in_float16(saved, tmp_path):
    shutil.copytree(saved("gemma3"), tmp_path, dirs_exist_ok=True)
    edit_json(tmp_path / "config.json", dtype="float16")
    with LLM(tmp_path, backend="reference", kv_cache_tokens=512) as llm:
        assert llm._engine.info.dtype in ("bfloat16", "float32")
    with pytest.raises(StartupError, match=r"--dtype float16: .* overflow"):
        LLM(tmp_path, backend="reference", dtype="float16")


@pytest.mark.parametrize(
    "name",
    [
        "model.layers.0.self_attn.q_norm.weight",
        "model.layers.1.self_attn.o_proj.bias",
        "model.layers.1.mlp.experts.0.up_proj.weight",
        "model.layers.0.self_attn.q_proj.lora_A.weight",
        "model.layers.0.mlp.down_proj.scale",
        "model.layers.0.mlp.down_proj.norm.weight",
        "lm_head.bias",
    ],
)
def test_a_tensor_that_nothing_reads_is_refused(tiny_model, tmp_path, name):
    copy_with_tensors(tiny_model, tmp_path, lambda tensors: tensors | {name: torch.ones(8)})
    with pytest.raises(StartupError, match=f"tensor {name} is not supported"):
        LLM(tmp_path)


def test_harmless_tensors_are_accepted(tiny_model, tmp_path):
    extra = {
        "model.layers.0.self_attn.rotary_emb.inv_freq": torch.ones(4),
        "model.layers.0.self_attn.k_scale": torch.ones(1),
        "model.layers.0.mlp.down_proj.bias": torch.zeros(64),
        "model.layers.2.eh_proj.weight": torch.ones(4, 4),
        "v_head.summary.weight": torch.ones(1, 64),
    }
    copy_with_tensors(tiny_model, tmp_path, lambda tensors: tensors | extra)
    with LLM(tmp_path, **OPTIONS) as llm:
        assert_matches(llm, load_oracle(tiny_model), [tokens(9, 0)], 1)


@pytest.mark.parametrize("key", ["attention_bias", "mlp_bias"])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_key_for_biases_is_refused_only_where_transformers_reads_it(tmp_path, family, key):
    shape = {"vocab_size": 64, "hidden_size": 64, "intermediate_size": 64, "num_hidden_layers": 1}
    shape |= {"num_attention_heads": 2, "num_key_value_heads": 2, "head_dim": 32}
    if FAMILIES[family].recurrent or "gemma4" in family:
        shape |= {"layer_types": ["full_attention"], "vocab_size_per_layer_input": 64}

    def parameters(is_set):
        config = AutoConfig.for_model(family, pad_token_id=None, **shape, **{key: is_set})
        config.save_pretrained(tmp_path)
        with torch.device("meta"):
            return AutoModelForCausalLM.from_config(config).state_dict().keys()

    if parameters(False) == parameters(True) or family == "gpt_oss":  # Which has its biases.
        load_config(tmp_path)
    else:
        with pytest.raises(StartupError, match=key):
            load_config(tmp_path)
