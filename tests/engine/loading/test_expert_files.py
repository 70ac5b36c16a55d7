"""Experts in each layout that transformers and llama.cpp write, against transformers."""

import shutil

import gguf
import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file

from klpm.engine import LLM, StartupError
from klpm.kernels.cpu.backend import CpuBackend
from support.families import FAMILY_SHAPES
from support.models import edit_json, save_as_gguf, save_tiny_llama
from support.oracle import assert_matches, generate_with_logits, load_oracle, oracle_logits
from support.quantized import Format, save_quantized

PROMPT = list(range(10, 300, 11))
OPTIONS = {"device": "cpu", "kv_cache_tokens": 512}
EXPERT = "model.layers.0.mlp.experts.{}.{}_proj.weight"


@pytest.fixture(scope="module")
def qwen(tmp_path_factory):
    """Its widths are whole blocks, and every expert is chosen, so no rounding changes a choice."""
    shape = {"num_experts": 3, "num_experts_per_tok": 3, "moe_intermediate_size": 96}
    folder = tmp_path_factory.mktemp("qwen")
    return save_tiny_llama(folder, **FAMILY_SHAPES["qwen3-moe"] | shape, num_hidden_layers=1)


def check(path, original):
    with LLM(path, dtype="float32", **OPTIONS) as llm:
        assert_matches(llm, load_oracle(original), [PROMPT], 2)


def check_quantized(path, original, monkeypatch, **options):
    stacked, stack = [], CpuBackend.stack
    monkeypatch.setattr(
        CpuBackend, "stack", lambda *all: stacked.append(stack(*all)) or stacked[-1]
    )
    with LLM(path, backend="cpu", **OPTIONS | options) as llm:
        (output,), (logits,) = generate_with_logits(llm, [PROMPT], 2)
    expected = oracle_logits(load_oracle(original), output)
    assert (logits - expected).std() < 0.1 * expected.std()
    assert stacked and all(hasattr(matrix, "parts") for matrix in stacked[-1].matrices)


def edited_copy(source, folder, edit):
    shutil.copytree(source, folder)
    tensors = load_file(source / "model.safetensors")
    edit(tensors)
    save_file(tensors, folder / "model.safetensors", {"format": "pt"})
    return folder


@pytest.mark.parametrize("name", ["granitemoe", "mixtral", "qwen3-moe"])
def test_stacks_as_transformers_holds_them(tmp_path, name):
    original = save_tiny_llama(tmp_path / "original", **FAMILY_SHAPES[name])
    stacked = shutil.copytree(original, tmp_path / "stacked")
    load_oracle(original).save_pretrained(stacked, save_original_format=False)
    assert any(key.endswith("gate_up_proj") for key in load_file(stacked / "model.safetensors"))
    check(stacked, original)


@pytest.mark.parametrize("layout", ["stacks", "fused stacks", "apart"])
def test_each_gguf_layout(tmp_path, layout):
    folder = save_tiny_llama(tmp_path, **FAMILY_SHAPES["mixtral"], num_hidden_layers=1)
    stored = gguf.GGUFReader(save_as_gguf(folder, tmp_path / "stacks.gguf")).tensors
    stacks = {tensor.name: tensor.data for tensor in stored if "_exps" in tensor.name}
    changes = {}
    if layout == "fused stacks":
        both = ["blk.0.ffn_gate_exps.weight", "blk.0.ffn_up_exps.weight"]
        fused = np.concatenate([stacks[name] for name in both], axis=1)
        changes = dict.fromkeys(both) | {"blk.0.ffn_gate_up_exps.weight": fused}
    elif layout == "apart":
        changes = dict.fromkeys(stacks)
        for name, stack in stacks.items():
            changes |= {name.replace("_exps", f".{i}"): each for i, each in enumerate(stack)}
    check(save_as_gguf(folder, tmp_path / "a.gguf", tensors=changes), folder)


def test_a_quantized_gguf_stays_quantized(qwen, tmp_path, monkeypatch):
    check_quantized(save_as_gguf(qwen, tmp_path / "a.gguf", quantization="Q8_0"), qwen, monkeypatch)


def test_int8(qwen, monkeypatch):
    check_quantized(qwen, qwen, monkeypatch, quantization="int8")


@pytest.mark.parametrize("format", [Format("awq", 4, 32, symmetric=False), Format("fp8")], ids=str)
def test_quantized_safetensors(qwen, tmp_path, monkeypatch, format):
    check_quantized(*save_quantized(qwen, tmp_path, format), monkeypatch)


def test_stacks_of_fp8_with_their_scales(qwen, tmp_path):
    quantized, expanded = save_quantized(qwen, tmp_path, Format("fp8", group=32, group_rows=32))

    def stack(tensors):
        for suffix in ("", "_scale_inv"):
            gate, up, down = (
                torch.stack([tensors.pop(EXPERT.format(i, part) + suffix) for i in range(3)])
                for part in ("gate", "up", "down")
            )
            tensors[f"model.layers.0.mlp.experts.gate_up_proj{suffix}"] = torch.cat([gate, up], 1)
            tensors[f"model.layers.0.mlp.experts.down_proj{suffix}"] = down

    check(edited_copy(quantized, tmp_path / "stacked", stack), expanded)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda tensors: tensors.pop(EXPERT.format(1, "up")), r"experts\.1\.up_proj.* is missing"),
        (
            lambda tensors: tensors.update({EXPERT.format(2, "down"): torch.ones(64, 95)}),
            r"experts\.2\.down_proj.*\(64, 95\)",
        ),
        (
            lambda tensors: tensors.update({EXPERT.format(3, "up"): torch.ones(96, 64)}),
            r"experts\.3\.up_proj.* is not supported",
        ),
    ],
)
def test_a_bad_expert_is_named(qwen, tmp_path, edit, message):
    with pytest.raises(StartupError, match=message):
        LLM(edited_copy(qwen, tmp_path / "edited", edit), **OPTIONS)


@pytest.mark.parametrize(
    ("stack", "message"), [(None, "is missing"), (np.ones((2, 96, 64), np.float32), "shape")]
)
def test_a_bad_stack_in_a_gguf_is_named(qwen, tmp_path, stack, message):
    file = save_as_gguf(qwen, tmp_path / "a.gguf", tensors={"blk.0.ffn_up_exps.weight": stack})
    with pytest.raises(StartupError, match=rf"blk\.0\.ffn_up_exps\.weight.*{message}"):
        LLM(file, **OPTIONS)


def test_more_chosen_experts_than_there_are_is_refused(qwen, tmp_path):
    folder = shutil.copytree(qwen, tmp_path / "edited")
    edit_json(folder / "config.json", num_experts_per_tok=4)
    with pytest.raises(StartupError, match="num_experts_per_tok is over the 3 experts"):
        LLM(folder, **OPTIONS)
