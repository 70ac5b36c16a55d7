"""Compares a real model in float32 with transformers: its logits, greedy tokens and perplexity.

Run as `PYTHONPATH=tests python tests/e2e/real_weights.py MODEL`, with a folder or a hub id.
"""

import math
import sys
from pathlib import Path

import torch

from klpm.engine import LLM
from klpm.engine.loading.sources.source import resolve_model
from support.oracle import assert_matches, greedy, load_oracle

TEXT = (Path(__file__).parents[2] / "LICENSE").read_text()
PROMPTS = ["The capital of Japan is", TEXT[:1500], TEXT[:1200] + "\nIn short,"]


def main():
    path = Path(resolve_model(sys.argv[1]).path)
    oracle = load_oracle(path)
    with LLM(path, dtype="float32", kv_cache_tokens=4096) as llm:
        for _ in ("cold", "cached"):
            outputs = assert_matches(llm, oracle, PROMPTS, max_tokens=8)
        assert outputs[1].num_cached_tokens
        (scored,) = llm.generate(PROMPTS[1], greedy(1, prompt_logprobs=0), progress=False)
    tokens = torch.tensor([scored.prompt_token_ids])
    with torch.no_grad():
        expected = math.exp(oracle(tokens, labels=tokens).loss)
    logprobs = [each.logprob for each in scored.prompt_logprobs[1:]]
    perplexity = math.exp(-sum(logprobs) / len(logprobs))
    print(f"The logits match. Perplexity: klpm {perplexity:.4f}, transformers {expected:.4f}")
    assert math.isclose(perplexity, expected, rel_tol=1e-3)


if __name__ == "__main__":
    main()
