"""Compares the engine's logits with transformers'."""

from collections import defaultdict

import torch
from transformers import AutoModelForCausalLM

from klpm.engine import SamplingParams


def load_oracle(path, dtype=torch.float32):
    if path.is_file():
        return AutoModelForCausalLM.from_pretrained(path.parent, gguf_file=path.name, dtype=dtype)
    # The default for experts refuses odd widths.
    return AutoModelForCausalLM.from_pretrained(path, dtype=dtype, experts_implementation="eager")


def greedy(max_tokens, **settings):
    return SamplingParams(temperature=0, max_tokens=max_tokens, ignore_eos=True, **settings)


def always_draft(llm):
    """Rows are free, however fast the machine is."""
    llm._engine.payoff.row_cost = 0
    llm._engine.payoff.observe = lambda **step: None


def generate_with_logits(llm, prompts, max_tokens):
    """Each prompt's output, and the logits from which its tokens were picked."""
    sampler, rows = llm._engine.sampler, defaultdict(dict)
    sample = sampler.sample

    def record(step, logits, *rest):
        places = zip(step.sampled, step.sampled_positions, logits, strict=True)
        for request, position, row in places:  # A rejected draft's rows come again.
            rows[request.id][position] = row.cpu().clone()
        return sample(step, logits, *rest)

    sampler.sample = record
    try:
        outputs = llm.generate(prompts, greedy(max_tokens), progress=False)
    finally:
        del sampler.sample
    return outputs, [torch.stack([*rows[request_id].values()]) for request_id in sorted(rows)]


@torch.no_grad()
def oracle_logits(oracle, output):
    reply = output.outputs[0].token_ids
    tokens = torch.tensor([output.prompt_token_ids + reply[:-1]])
    return oracle(tokens, logits_to_keep=len(reply)).logits[0].float()


def assert_matches(llm, oracle, prompts, max_tokens):
    outputs, logits = generate_with_logits(llm, prompts, max_tokens)
    for output, ours in zip(outputs, logits, strict=True):
        expected = oracle_logits(oracle, output)
        torch.testing.assert_close(ours, expected, atol=1e-3, rtol=0)
        assert output.outputs[0].token_ids == expected.argmax(-1).tolist()
    return outputs
