import json
import shutil

import numpy as np
import pytest
from transformers import AutoConfig
from transformers.models.llama.modeling_llama import LlamaRotaryEmbedding

from klpm.engine.errors import StartupError
from klpm.engine.loading.config import load_config
from support.models import edit_json, save_as_gguf, save_tiny_llama

LLAMA3 = {
    "rope_type": "llama3",
    "factor": 8.0,
    "low_freq_factor": 1.0,
    "high_freq_factor": 4.0,
    "original_max_position_embeddings": 8192,
}
GEMMA = {"model_type": "gemma3_text", "architectures": [], "rope_parameters": ...}
ROPES = [{"rope_type": "default"}, {"rope_type": "linear", "factor": 3.0}, LLAMA3]


@pytest.fixture
def folder(tiny_model, tmp_path):
    shutil.copy(tiny_model / "config.json", tmp_path)
    return tmp_path


def assert_rope_matches(path, folder):
    expected = LlamaRotaryEmbedding(AutoConfig.from_pretrained(folder)).inv_freq.numpy()
    found = np.array(load_config(path).layers[0].mixer.rotation.inverse_frequencies, np.float32)
    # torch's own power function differs in the last bit between instruction sets.
    np.testing.assert_array_max_ulp(found, expected, maxulp=2)


@pytest.mark.parametrize("head_dim", [64, 128])
@pytest.mark.parametrize("rope", [*ROPES, LLAMA3 | {"factor": 32.0}])
def test_both_rope_layouts_match_transformers(folder, rope, head_dim):
    file = folder / "config.json"
    edit_json(file, head_dim=head_dim, max_position_embeddings=131072)
    edit_json(file, rope_parameters=rope | {"rope_theta": 500000})
    assert_rope_matches(folder, folder)
    new = load_config(folder)
    scaling = None if rope["rope_type"] == "default" else rope
    edit_json(file, rope_parameters=..., rope_theta=500000.0, rope_scaling=scaling)
    assert load_config(folder) == new


@pytest.mark.parametrize(
    "extra",
    [
        {},
        {"factor": None},
        {"attention_factor": 0.9, "beta_fast": 16, "beta_slow": 2},
        {"mscale": 1.0, "mscale_all_dim": 0.7, "truncate": False},
    ],
)
def test_yarn_matches_transformers(folder, extra):
    rope = {"rope_type": "yarn", "factor": 4.0, "original_max_position_embeddings": 32768} | extra
    edit_json(
        folder / "config.json",
        head_dim=128,
        max_position_embeddings=262144,
        rope_parameters=rope | {"rope_theta": 1e6},
    )
    assert_rope_matches(folder, folder)
    expected = LlamaRotaryEmbedding(AutoConfig.from_pretrained(folder)).attention_scaling
    assert load_config(folder).layers[0].mixer.rotation.scale == pytest.approx(expected)


def test_keys_that_transformers_ignores_change_nothing(folder):
    expected = load_config(folder)
    foreign = {"logits_scaling": 8, "sliding_window": 4, "no_rope_layers": [0, 0]}
    edit_json(folder / "config.json", unsloth_fixed=True, pretraining_tp=2, **foreign)
    assert load_config(folder) == expected


def test_a_llama_2_config_gets_the_defaults_of_transformers(folder):
    absent = ("rope_parameters", "head_dim", "num_key_value_heads", "dtype", "tie_word_embeddings")
    scaling = {"type": "linear", "factor": 2.0}
    changes = dict.fromkeys(absent, ...) | {"torch_dtype": "float16", "rope_scaling": scaling}
    edit_json(folder / "config.json", **changes)
    config = load_config(folder)
    assert (config.heads.kv, config.heads.size, config.dtype) == (8, 8, "float16")
    assert not config.tie_word_embeddings
    assert_rope_matches(folder, folder)


@pytest.mark.parametrize("rope", ROPES)
@pytest.mark.parametrize("tied", [False, True])
def test_gguf_gives_the_config_of_its_folder(tmp_path, rope, tied):
    save_tiny_llama(
        tmp_path,
        head_dim=32,
        max_position_embeddings=32768,
        tie_word_embeddings=tied,
        rope_parameters=rope | {"rope_theta": 500000.0},
    )
    file = save_as_gguf(tmp_path, tmp_path / "model.gguf")
    assert_rope_matches(file, tmp_path)
    for name, value in vars(load_config(tmp_path)).items():
        assert getattr(load_config(file), name) == pytest.approx(value), name


def test_every_eos_id_is_collected(folder, tiny_model):
    (folder / "generation_config.json").write_text(json.dumps({"eos_token_id": [7, 2, 9, -1]}))
    assert load_config(folder).eos_token_ids == (2, 7, 9)
    metadata = {
        "tokenizer.ggml.eot_token_id": 7,
        "tokenizer.ggml.eom_token_id": 9,
        "tokenizer.ggml.tokens": [*"abcd", "<|eot_id|>"],
    }
    file = save_as_gguf(tiny_model, folder / "model.gguf", metadata=metadata)
    assert load_config(file).eos_token_ids == (2, 7, 9, 4)


def assert_refused(path, *words):
    with pytest.raises(StartupError) as caught:
        load_config(path)
    message = str(caught.value)
    assert "\n" not in message and all(word in message for word in words), message


@pytest.mark.parametrize(
    ("changes", "word"),
    [
        ({"model_type": "gemma"}, "gemma"),
        ({"architectures": ["LlamaForSequenceClassification"]}, "SequenceClassification"),
        ({"model_type": "qwen2_moe", "num_experts": 128}, "'qwen2_moe', a mixture of experts"),
        ({"model_type": "llama4", "text_config": {"num_local_experts": 16}}, "experts"),
        ({"model_type": "falcon_h1", "mamba_d_state": 256}, "'falcon_h1', a hybrid"),
        ({"model_type": "mistral", "architectures": [], "layer_types": ["mamba"] * 2}, "mamba"),
        (GEMMA | {"final_logit_softcapping": 30.0}, "final_logit_softcapping"),
        (GEMMA | {"use_bidirectional_attention": True}, "use_bidirectional_attention"),
        (GEMMA | {"hidden_activation": "gelu"}, "hidden_activation"),
        (GEMMA | {"layer_types": ["full_attention"]}, "layer_types"),
        (GEMMA | {"sliding_window": None}, "sliding_window"),
        ({"rope_scaling": {"type": "yarn", "long_mscale": 1.2}}, "long_mscale"),
        ({"is_causal": False}, "is_causal"),
        ({"attention_bias": True}, "attention_bias"),
        ({"mlp_bias": True}, "mlp_bias"),
        ({"hidden_act": "gelu"}, "gelu"),
        ({"quantization_config": {"quant_method": "bitsandbytes"}}, "bitsandbytes"),
        ({"partial_rotary_factor": 0.5}, "partial_rotary_factor"),
        ({"rope_parameters": {"partial_rotary_factor": 0.5}}, "partial_rotary_factor"),
        ({"rope_parameters": {"rope_type": "longrope"}}, "short_factor"),
        ({"rope_scaling": {"type": "dynamic", "factor": 2}}, "dynamic"),
        ({"rope_scaling": LLAMA3 | {"low_freq_factor": None}}, "low_freq_factor"),
        ({"rope_parameters": {"rope_theta": float("nan")}}, "rope_theta"),
        ({"hidden_size": ...}, "hidden_size"),
        ({"num_hidden_layers": "2"}, "num_hidden_layers"),
        ({"num_attention_heads": 0}, "num_attention_heads"),
        ({"num_key_value_heads": 3}, "num_key_value_heads"),
        ({"head_dim": 7}, "head_dim"),
        ({"eos_token_id": "</s>"}, "eos_token_id"),
    ],
)
def test_an_unsupported_config_is_refused_by_name(folder, changes, word):
    edit_json(folder / "config.json", **changes)
    assert_refused(folder, "config.json", word)


@pytest.mark.parametrize(
    ("changes", "word"),
    [
        ({"metadata": {"general.architecture": "gemma"}}, "gemma"),
        ({"metadata": {"llama.rope.scaling.type": "dynamic"}}, "dynamic"),
        ({"metadata": {"llama.rope.dimension_count": 4}}, "llama.rope.dimension_count"),
        ({"metadata": {"llama.block_count": None}}, "llama.block_count"),
        ({"metadata": {"split.count": 2}}, "split"),
        ({"tensors": {"blk.0.attn_q.bias": np.ones(64, np.float32)}}, "blk.0.attn_q.bias"),
        ({"tensors": {"rope_freqs.weight": np.ones(3, np.float32)}}, "rope_freqs"),
        ({"tensors": {"rope_freqs.weight": np.zeros(4, np.float32)}}, "rope_freqs"),
        ({"tensors": {"token_embd.weight": None}}, "token_embd"),
    ],
)
def test_an_unsupported_gguf_is_refused_by_name(tiny_model, tmp_path, changes, word):
    assert_refused(save_as_gguf(tiny_model, tmp_path / "a.gguf", **changes), "a.gguf", word)


def test_a_gguf_cut_anywhere_is_refused(tiny_model, tmp_path):
    file = save_as_gguf(tiny_model, tmp_path / "a.gguf")
    data = file.read_bytes()
    for length in (*range(40), *range(40, 9000, 97), len(data) - 1):
        file.write_bytes(data[:length])
        assert_refused(file, "a.gguf", "truncated" if length >= 4 else "not a GGUF")


@pytest.mark.parametrize("content", [None, b"", b'{"a": ', b"[]", b'{"\xff": 1}'])
def test_an_unreadable_config_is_named(tmp_path, content):
    if content is not None:
        (tmp_path / "config.json").write_bytes(content)
    assert_refused(tmp_path, "config.json")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_config_saved_on_windows_loads(folder, encoding):
    expected, file = load_config(folder), folder / "config.json"
    file.write_text(file.read_text(), encoding=encoding, newline="\r\n")
    assert load_config(folder) == expected
