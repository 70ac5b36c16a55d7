"""The whole engine on the stand-in: compiled kernels, graphs, mixed steps and overlap."""

import pytest
import torch

from klpm.engine import LLM
from klpm.engine.runner.graphs import GraphRecorder
from klpm.engine.startup.recording import check_graph_replay, record_graphs
from standin import stand_in_gpu
from standin.forms import cases, full_form_only, needs_no_gpu
from support.families import FAMILY_SHAPES
from support.models import save_tiny_llama
from support.oracle import generate_with_logits, greedy, load_oracle, oracle_logits

pytestmark = needs_no_gpu

PREFIX = list(range(10, 50))
# Each last token is chosen so that the reply has no near tie, which rounding could decide.
PROMPTS = [[*PREFIX, 60, 61, 258], [7, 8, 207], [*PREFIX, *range(100, 130), 229], [*PREFIX, 206]]
OPTIONS = {"max_num_batched_tokens": 32, "max_num_seqs": 4, "kv_cache_tokens": 512}
OPTIONS["speculation"] = "off"  # Drafts follow the clock, and these tests count steps.


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    # The heads are those of the kernels' tests, whose compiled attention is then used again.
    return save_tiny_llama(tmp_path_factory.mktemp("model"), head_dim=64)


def tokens(outputs):
    return [output.outputs[0].token_ids for output in outputs]


def record_steps(llm):
    runner, steps = llm._engine.runner, []
    hidden_states = runner.hidden_states

    def record(step):
        steps.append(step)
        return hidden_states(step)

    runner.hidden_states = record
    return steps


@pytest.mark.parametrize("arch", cases([90], full=[80]))
def test_a_model_generates_the_tokens_of_the_reference(model, arch):
    with LLM(model, backend="reference", dtype="bfloat16", **OPTIONS) as llm:
        expected, expected_logits = generate_with_logits(llm, PROMPTS, max_tokens=5)
    with (
        stand_in_gpu(arch, processors=2) as gpu,
        LLM(model, backend="triton", dtype="bfloat16", **OPTIONS) as llm,
    ):
        steps = record_steps(llm)
        outputs, logits = generate_with_logits(llm, PROMPTS, max_tokens=5)

    for ours, theirs in zip(logits, expected_logits, strict=True):
        torch.testing.assert_close(ours, theirs, atol=0.3, rtol=0)  # The largest are about 12.
    assert tokens(outputs) == tokens(expected)
    assert any(step.counts.min() == 1 < step.counts.max() for step in steps), "no mixed step"
    assert any(step.token_ids.min() < 0 for step in steps), "no step overlapped the one before"
    assert gpu.replays == len(steps)


@full_form_only
@pytest.mark.parametrize(
    ("arch", "options"),
    [
        (80, {"enforce_eager": True}),
        (80, {"quantization": "int8"}),
        (90, {"kv_cache_dtype": "int8"}),
    ],
    ids=str,
)
def test_other_options_stay_close_to_the_reference(model, arch, options):
    with LLM(model, backend="reference", dtype="bfloat16", **OPTIONS) as llm:
        _, expected = generate_with_logits(llm, PROMPTS, max_tokens=3)
    with (
        stand_in_gpu(arch, processors=2),
        LLM(model, backend="triton", dtype="bfloat16", **OPTIONS, **options) as llm,
    ):
        _, logits = generate_with_logits(llm, PROMPTS, max_tokens=3)
    torch.testing.assert_close(logits, expected, atol=0.6, rtol=0)


@full_form_only
def test_the_graphs_that_start_up_records_pass_its_check_and_serve_penalties(model):
    prompts, params = PROMPTS[:2], greedy(5, frequency_penalty=-2.0, repetition_penalty=0.25)
    with LLM(model, backend="reference", dtype="bfloat16", **OPTIONS) as llm:
        expected = llm.generate(prompts, params, progress=False)
        plain = llm.generate(prompts, greedy(5), progress=False)
    with (
        stand_in_gpu(90, processors=2) as gpu,
        LLM(model, backend="triton", dtype="bfloat16", **OPTIONS) as llm,
    ):
        engine = llm._engine
        with torch.inference_mode():
            record_graphs(engine.runner, engine.ranks, GraphRecorder())
        assert engine.runner.graphs is not None
        outputs = llm.generate(prompts, params, progress=False)
    assert tokens(outputs) == tokens(expected) != tokens(plain)
    assert gpu.executed["edit_logits"]


@full_form_only
@pytest.mark.parametrize("arch", [80, 90])
def test_gemma_with_its_window_and_wide_heads_matches_transformers_in_graphs(tmp_path, arch):
    heads = {"num_attention_heads": 2, "num_key_value_heads": 1, "head_dim": 256}
    save_tiny_llama(tmp_path, **FAMILY_SHAPES["gemma3"] | heads | {"query_pre_attn_scalar": 4096})
    with (
        stand_in_gpu(arch, processors=2) as gpu,
        LLM(tmp_path, backend="triton", dtype="bfloat16", **OPTIONS) as llm,
    ):
        steps = record_steps(llm)
        outputs, logits = generate_with_logits(llm, PROMPTS, max_tokens=3)
    assert gpu.replays == len(steps)
    oracle = load_oracle(tmp_path)
    for output, ours in zip(outputs, logits, strict=True):
        expected = oracle_logits(oracle, output)
        torch.testing.assert_close(ours, expected, atol=0.3, rtol=0)  # The largest are about 9.


@full_form_only
@pytest.mark.parametrize(("arch", "name"), [(80, "qwen3.5"), (90, "qwen3.5-moe")])
def test_a_hybrid_model_matches_transformers_in_graphs(tmp_path, arch, name):
    heads = {"linear_num_value_heads": 2, "linear_key_head_dim": 128, "linear_value_head_dim": 128}
    save_tiny_llama(tmp_path, **FAMILY_SHAPES[name] | heads | {"head_dim": 64})
    with (
        stand_in_gpu(arch, processors=2) as gpu,
        LLM(tmp_path, backend="triton", dtype="float16", **OPTIONS) as llm,
    ):
        steps = record_steps(llm)
        outputs, logits = generate_with_logits(llm, PROMPTS, max_tokens=3)
        with torch.inference_mode():
            assert check_graph_replay(llm._engine.runner).passed
    assert gpu.replays > len(steps) / 2 and any(len(step.state_sources) for step in steps)
    oracle = load_oracle(tmp_path)
    for output, ours in zip(outputs, logits, strict=True):
        torch.testing.assert_close(ours, oracle_logits(oracle, output), atol=0.3, rtol=0)
