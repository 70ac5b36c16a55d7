"""The whole engine on the stand-in: compiled kernels, graphs, mixed steps and overlap."""

import pytest
import torch

from klpm.engine import LLM
from standin import stand_in_gpu
from standin.forms import cases, needs_no_gpu
from support.models import save_tiny_llama
from support.oracle import generate_with_logits

pytestmark = needs_no_gpu

PREFIX = list(range(10, 50))
# Each last token is chosen so that the reply has no near tie, which rounding could decide.
PROMPTS = [[*PREFIX, 60, 61, 258], [7, 8, 207], [*PREFIX, *range(100, 130), 229], [*PREFIX, 206]]
OPTIONS = {"max_num_batched_tokens": 32, "max_num_seqs": 4, "kv_cache_tokens": 512}


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    # The heads are those of the kernels' tests, whose compiled attention is then used again.
    return save_tiny_llama(tmp_path_factory.mktemp("model"), head_dim=64)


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
    for ours, theirs in zip(outputs, expected, strict=True):
        assert ours.outputs[0].token_ids == theirs.outputs[0].token_ids
    assert any(step.counts.min() == 1 < step.counts.max() for step in steps), "no mixed step"
    assert any(step.token_ids.min() < 0 for step in steps), "no step overlapped the one before"
    assert gpu.replays == len(steps)
