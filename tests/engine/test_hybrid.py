"""Qwen3.5 with tiny random weights. test_families.py has it cold, cached and chunked."""

import json
import random
import re
import shutil
from urllib.request import urlopen

import numpy as np
import psutil
import pytest
import torch
from safetensors.torch import load_file, save_file

from klpm.engine import LLM, StartupError
from klpm.engine.loading.config import load_config
from support.backends import NATIVE, TRITON, as_long
from support.families import FAMILY_SHAPES
from support.models import edit_json, save_as_gguf, save_tiny_llama
from support.oracle import (
    always_draft,
    assert_matches,
    generate_with_logits,
    greedy,
    load_oracle,
    oracle_logits,
)
from support.ranks import reusable_workers
from support.server import running_server
from support.stored import always_load, ask_once

BACKENDS = ["reference", "cpu"] if NATIVE else ["reference"]
OPTIONS = {"dtype": "float32", "kv_cache_tokens": 512}
VARIANTS = ["qwen3.5", "qwen3.5-moe"]


def tokens(count, seed):
    return random.Random(seed).choices(range(4, 300), k=count)


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    return {
        name: save_tiny_llama(tmp_path_factory.mktemp(name), **FAMILY_SHAPES[name])
        for name in VARIANTS
    }


def check_preempted_and_drafted(folder, length, **options):
    """Two replies outgrow the pool. Their prompts are then sent again, with the replies known."""
    prompts, oracle = [tokens(31, seed) for seed in range(2)], load_oracle(folder)
    with LLM(folder, **OPTIONS | {"kv_cache_tokens": 80}, **options) as llm:
        always_draft(llm)
        assert_matches(llm, oracle, prompts, length)
        (again,) = assert_matches(llm, oracle, prompts[:1], length)
        stats = llm._engine.stats()
    assert stats.preemptions and sum(stats.drafts.accepted_by_position)
    assert again.num_cached_tokens < 31


@pytest.mark.parametrize("backend", [*BACKENDS, *map(as_long, TRITON)])
@pytest.mark.parametrize("name", VARIANTS)
def test_preempted_and_with_drafts(models, name, backend):
    check_preempted_and_drafted(models[name], 6 if backend in TRITON else 30, backend=backend)


def test_on_two_ranks_from_a_folder_a_gguf_file_and_the_disk(models, tmp_path):
    """In the file, each rank's value heads take both key heads in turn, and not from the first."""
    with reusable_workers():
        for name, folder in models.items():
            check_preempted_and_drafted(folder, 30, tensor_parallel_size=2)
            file, cache = save_as_gguf(folder, tmp_path / f"{name}.gguf"), tmp_path / name
            for cached in (0, 99):
                with LLM(file, tensor_parallel_size=2, kv_disk_cache=cache, **OPTIONS) as llm:
                    (output,) = assert_matches(llm, load_oracle(folder), [tokens(100, 0)], 3)
                assert output.num_cached_tokens == cached


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", VARIANTS)
def test_a_gguf_file_with_a_block_that_predicts_further_tokens(models, tmp_path, name, backend):
    metadata = {"llama.block_count": 4, "llama.nextn_predict_layers": 1}
    extra = {"blk.3.nextn.eh_proj.weight": np.ones((4, 4), np.float32)}
    file = save_as_gguf(models[name], tmp_path / "m.gguf", metadata=metadata, tensors=extra)
    with LLM(file, backend=backend, **OPTIONS) as llm:
        assert_matches(llm, load_oracle(models[name]), [tokens(40, 0)], 3)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_quantized_gguf_file(tmp_path, backend):
    shape = {"linear_value_head_dim": 32, "moe_intermediate_size": 32}
    shape |= {"shared_expert_intermediate_size": 64, "num_experts_per_tok": 7}
    folder = save_tiny_llama(tmp_path / "model", **FAMILY_SHAPES["qwen3.5-moe"] | shape)
    file = save_as_gguf(folder, tmp_path / "m.gguf", quantization="Q8_0")
    with LLM(file, backend=backend, kv_cache_tokens=512) as llm:
        (output,), (logits,) = generate_with_logits(llm, [tokens(40, 0)], 4)
    expected = oracle_logits(load_oracle(folder), output)
    assert (logits - expected).norm() < 0.15 * expected.norm()


@pytest.mark.parametrize("name", VARIANTS)
def test_the_text_model_of_a_multimodal_checkpoint(models, tmp_path, name):
    source = models[name]
    tensors = {
        re.sub(r"^model\.(language_model\.)?", "model.language_model.", key): value
        for key, value in load_file(source / "model.safetensors").items()
    }
    others = ("model.visual.pos_embed.weight", "mtp.fc.weight", "mtp.layers.0.mlp.up_proj.weight")
    save_file(tensors | {key: torch.ones(4, 4) for key in others}, tmp_path / "model.safetensors")
    text = json.loads((source / "config.json").read_text())
    text["rope_parameters"] |= {"mrope_interleaved": True, "mrope_section": [1, 1, 0]}
    outer = {
        "model_type": text["model_type"].removesuffix("_text"),
        "architectures": [
            text.pop("architectures")[0].replace("CausalLM", "ConditionalGeneration")
        ],
    }
    del text["tie_word_embeddings"]
    (tmp_path / "config.json").write_text(json.dumps(outer | {"text_config": text}))
    shutil.copy(source / "tokenizer.json", tmp_path)
    with LLM(tmp_path, **OPTIONS) as llm:
        assert_matches(llm, load_oracle(source), [tokens(20, 0)], 2)


def test_n_replies_compute_their_prompt_once(models):
    with LLM(models["qwen3.5"], speculation="off", **OPTIONS) as llm:
        (output,) = llm.generate([tokens(100, 0)], greedy(3, n=4), progress=False)
        assert llm._engine.stats().computed_tokens == 99 + 4 * 3
    assert len({tuple(reply.token_ids) for reply in output.outputs}) == 1


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_checkpoint_survives_a_restart(models, tmp_path, monkeypatch, backend):
    always_load(monkeypatch)
    system = [*tokens(99, 0), 2]  # EOS ends a message.
    first, second = ([*system, *tokens(20, seed), 2, 3] for seed in (1, 2))
    ask_once(models["qwen3.5"], tmp_path, first, backend=backend)
    reply, _ = ask_once(models["qwen3.5"], None, second, backend=backend)
    assert ask_once(models["qwen3.5"], tmp_path, second, backend=backend) == (reply, 100)


def test_a_budget_too_small_says_what_would_fit_and_that_serves_many_requests(models, tiny_model):
    with pytest.raises(StartupError, match=r"--state-cache-gib 1e-06 is too small.* 0\.001 would"):
        LLM(models["qwen3.5"], state_cache_gib=1e-6, **OPTIONS)
    with pytest.raises(StartupError, match=r"--state-cache-gib 1e\+06: .* would fit"):
        LLM(models["qwen3.5"], state_cache_gib=1e6, **OPTIONS | {"block_size": 256})
    with pytest.raises(StartupError, match="--state-cache-gib needs a hybrid model"):
        LLM(tiny_model, state_cache_gib=1)
    with LLM(models["qwen3.5"], state_cache_gib=1e-4, **OPTIONS) as llm:
        assert (llm._engine.info.states, llm._engine.info.kv_cache_tokens) == (1, 512)
        prompts = [tokens(40, 0) + tokens(9, seed) for seed in range(4)]
        assert_matches(llm, load_oracle(models["qwen3.5"]), prompts, 3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"layer_types": ["linear_attention"] * 3}, "without any full_attention"),
        ({"layer_types": ["mamba", "full_attention", "mamba"]}, "layer_types 'mamba'"),
        ({"linear_num_key_heads": 4}, "linear_num_key_heads must divide"),
        ({"linear_key_head_dim": 512}, "linear_key_head_dim"),
        ({"model_type": "qwen3_next"}, "'qwen3_next', a hybrid or state-space model, is not"),
    ],
)
def test_what_is_not_implemented_is_refused_by_name(models, tmp_path, changes, message):
    shutil.copy(models["qwen3.5"] / "config.json", tmp_path)
    edit_json(tmp_path / "config.json", **changes)
    with pytest.raises(StartupError, match=message):
        load_config(tmp_path)


def test_a_server_holds_its_states_on_each_rank_before_any_checkpoint(models):
    folder, prompt = models["qwen3.5"], tokens(40, 0)
    flags = ("--dtype", "float32", "--kv-cache-tokens", 512, "--tensor-parallel-size", 2)
    with running_server(folder, *flags, "--state-cache-gib", 1.5) as server:
        body = {"prompt": prompt, "max_tokens": 1, "temperature": 0, "return_token_ids": True}
        (choice,) = server.post("/v1/completions", body)["choices"]
        memories = [
            each.memory_info() for each in psutil.Process(server.process.pid).children(True)
        ]
    assert sum(memory.rss - memory.shared > 0.7 * 2**30 for memory in memories) == 2
    logits = load_oracle(folder)(torch.tensor([prompt])).logits
    assert choice["token_ids"] == [logits[0, -1].argmax().item()]


def test_each_dialect_resumes_at_marks_and_after_the_tools(models):
    template = "{{ tools | tojson }}{% for m in messages %}{{ m.content }}</s>{% endfor %}<|turn|>"
    flags = ("--dtype", "float32", "--kv-cache-tokens", 4096, "--chat-template", template)
    flags += ("--tool-call-parser", "hermes")
    marked = {"type": "text", "text": "x" * 40, "cache_control": {"type": "ephemeral"}}
    tools = [{"type": "function", "function": {"name": "look", "description": "Looks around."}}]
    with running_server(models["qwen3.5"], *flags) as server:

        def cached(path, content, **fields):
            messages = [{"role": "user", "content": content}]
            usage = server.post(path, {"messages": messages, "max_tokens": 1, **fields})["usage"]
            details = usage.get("prompt_tokens_details") or {}
            return details.get("cached_tokens", usage.get("cache_read_input_tokens"))

        for path in ("/v1/messages", "/v1/chat/completions"):
            contents = [[marked, {"type": "text", "text": own * 30}] for own in "yz"]
            found = [cached(path, each, cache_salt=path) for each in contents]
            assert found == [0, len("null") + 40]
        found = [cached("/v1/chat/completions", own * 30, tools=tools) for own in "yz"]
        assert found[0] == 0 and found[1] > 80
        function = tools[0]["function"] | {"input_schema": {}}
        for path, tool in (("/v1/chat/completions", tools[0]), ("/v1/messages", function)):
            tool = tool | {"cache_control": marked["cache_control"]}
            others = [json.loads(json.dumps(tool).replace("look", own * 30)) for own in "yz"]
            found = [cached(path, "x", tools=[tool, each], cache_salt=path) for each in others]
            assert found[1] > 120
        with urlopen(f"{server.url}/metrics") as response:
            metrics = response.read().decode()
    # After each mark, the line break before the next part matched too.
    assert re.search(r"klpm:prefix_cache_unresumable_total\S* 2\.0", metrics)
