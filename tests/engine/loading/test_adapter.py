"""LoRA adapters that peft saved, against what peft computes with them."""

import shutil

import pytest
import torch
from peft import LoraConfig, get_peft_model
from safetensors.torch import load_file, save_file

from klpm.engine import LLM, StartupError
from support.models import edit_json, save_tiny_llama
from support.oracle import assert_matches, greedy, load_oracle
from support.ranks import reusable_workers

PROMPT = list(range(10, 300, 7))
OPTIONS = {"dtype": "float32", "kv_cache_tokens": 512}
TIED = {"tie_word_embeddings": True}
CASES = {
    "plain": ({}, {"target_modules": "all-linear"}),
    "scales": (
        {},
        {
            "target_modules": ["q_proj", "v_proj", "down_proj"],
            "use_rslora": True,
            "rank_pattern": {"v_proj": 2},
            "alpha_pattern": {r"1\.mlp\.down_proj": 3},
        },
    ),
    "dora": ({}, {"target_modules": ["k_proj", "o_proj"], "use_dora": True}),
    "fused": ({"family": "phi3"}, {"target_modules": ["qkv_proj", "gate_up_proj"]}),
    "biases": ({"family": "qwen2"}, {"target_modules": ["q_proj"], "bias": "all"}),
    "both ends": ({}, {"target_modules": ["embed_tokens", "lm_head"]}),
    "a tied embedding": (TIED, {"target_modules": ["embed_tokens"]}),
    "a tied head's copy": (
        TIED,
        {"target_modules": ["q_proj"], "modules_to_save": ["lm_head", "input_layernorm"]},
    ),
}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:peft")


def save_adapter(base, folder, **settings):
    """Returns peft's model, in which all that training would change has been changed."""
    config = LoraConfig(r=4, lora_alpha=6, task_type="CAUSAL_LM", **settings)
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        torch.manual_seed(1)
        model = get_peft_model(load_oracle(base), config).eval()
        for weight in model.parameters():
            if weight.requires_grad:
                weight += 0.1 * torch.randn_like(weight)
    model.save_pretrained(folder)
    return model


@pytest.fixture
def adapted(tiny_model, tmp_path):
    folder = shutil.copytree(tiny_model, tmp_path / "adapted")
    save_adapter(tiny_model, folder, target_modules=["q_proj", "v_proj"])
    return folder


@pytest.mark.parametrize("case", CASES)
def test_an_adapter_beside_the_weights_is_merged(tmp_path, case):
    shape, settings = CASES[case]
    oracle = save_adapter(save_tiny_llama(tmp_path, **shape), tmp_path, **settings)
    with LLM(tmp_path, **OPTIONS) as llm:
        assert_matches(llm, oracle, [PROMPT], 2)


def test_an_adapter_alone_finds_its_base_model_on_two_ranks(tiny_model, tmp_path, monkeypatch):
    monkeypatch.setenv("KLPM_CACHE", str(tmp_path / "cache"))
    folder = tmp_path / "adapter"
    oracle = save_adapter(tiny_model, folder, target_modules="all-linear", use_dora=True)
    with reusable_workers(), LLM(folder, tensor_parallel_size=2, **OPTIONS) as llm:
        assert_matches(llm, oracle, [PROMPT], 2)
    edit_json(folder / "adapter_config.json", base_model_name_or_path=str(tmp_path / "gone"))
    with pytest.raises(StartupError, match=r"base_model_name_or_path: .*gone"):
        LLM(folder)
    edit_json(folder / "adapter_config.json", base_model_name_or_path=str(folder))
    with pytest.raises(StartupError, match=r"base_model_name_or_path: .*no config\.json"):
        LLM(folder)


def test_an_adapter_with_a_config_and_a_template_of_its_own(tiny_model, tmp_path, monkeypatch):
    monkeypatch.setenv("KLPM_CACHE", str(tmp_path / "cache"))
    base, folder = shutil.copytree(tiny_model, tmp_path / "base"), tmp_path / "adapter"
    (base / "chat_template.jinja").write_text("the base's")
    oracle = save_adapter(base, folder, target_modules=["q_proj"])
    for name in ("config.json", "tokenizer_config.json"):
        shutil.copy(base / name, folder)
    edit_json(folder / "tokenizer_config.json", chat_template="its own")
    with LLM(folder, **OPTIONS) as llm:
        assert_matches(llm, oracle, [PROMPT], 1)
        assert llm._frontend.tokenizer.chat_template == "its own"


def test_stored_pages_belong_to_their_adapter(adapted, tmp_path):
    def cached_tokens():
        with LLM(adapted, kv_disk_cache=str(tmp_path / "cache"), **OPTIONS) as llm:
            return llm.generate([PROMPT * 2], greedy(1), progress=False)[0].num_cached_tokens

    assert cached_tokens() == 0 and cached_tokens() > 0
    edit_json(adapted / "adapter_config.json", lora_alpha=7)
    assert cached_tokens() == 0
    (adapted / "adapter_config.json").unlink()
    assert cached_tokens() == 0


@pytest.mark.parametrize(
    "change",
    [
        {"peft_type": "IA3"},
        {"init_lora_weights": "pissa"},
        {"alora_invocation_tokens": [5]},
        {"layer_replication": [[0, 2]]},
        {"fan_in_fan_out": True},
        {"alpha_pattern": {"(": 1}},
        {"a_later_feature": True},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_key_that_is_not_merged_is_refused(adapted, change):
    edit_json(adapted / "adapter_config.json", **change)
    with pytest.raises(StartupError, match=rf"adapter_config\.json: .*{next(iter(change))}"):
        LLM(adapted)


@pytest.mark.parametrize(
    ("name", "tensor", "message"),
    [
        ("score.weight", torch.ones(1, 64), r"score\.weight is not supported"),
        ("model.layers.0.self_attn.q_proj.lora_B.bias", torch.ones(64), "bias is not supported"),
        ("model.layers.0.self_attn.q_proj.lora_B.weight", None, "lora_B is missing"),
        ("model.layers.0.self_attn.q_proj.lora_A.weight", torch.ones(4, 8), r"lora_A.*\(4, 8\)"),
    ],
)
def test_a_bad_tensor_is_named(adapted, name, tensor, message):
    file = adapted / "adapter_model.safetensors"
    tensors = load_file(file) | {f"base_model.model.{name}": tensor}
    save_file({key: value.clone() for key, value in tensors.items() if value is not None}, file)
    with pytest.raises(StartupError, match=message):
        LLM(adapted)
