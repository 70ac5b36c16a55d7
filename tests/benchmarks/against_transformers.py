"""Times klpm and transformers' `generate` in turn on the demo model in bfloat16.

A script and not a test. It lives here because only tests import transformers' models.
"""

import random
import statistics
import time

import torch
from transformers import AutoModelForCausalLM

from klpm.engine import LLM, SamplingParams
from klpm.engine.loading.sources.source import resolve_model

WORKLOADS = {"prefill": (1024, 1), "decode": (16, 128)}
ROUNDS = 3


def main():
    path = resolve_model(None).path
    llm = LLM(path, dtype="bfloat16")
    peer = AutoModelForCausalLM.from_pretrained(path, dtype=torch.bfloat16)

    def ours(prompt, count):
        params = SamplingParams(temperature=0, max_tokens=count, ignore_eos=True)
        llm.generate(prompt, params, progress=False)

    def theirs(prompt, count):
        ids = torch.tensor([prompt])
        limits = {"min_new_tokens": count, "max_new_tokens": count}
        peer.generate(ids, attention_mask=torch.ones_like(ids), do_sample=False, **limits)

    for name, (inputs, outputs) in WORKLOADS.items():
        rates = {ours: [], theirs: []}
        for _ in range(1 + ROUNDS):
            for engine, measured in rates.items():
                prompt = random.choices(range(1000, 40000), k=inputs)
                start = time.perf_counter()
                engine(prompt, outputs)
                measured.append(max(inputs, outputs) / (time.perf_counter() - start))
        klpm, other = (statistics.median(measured[1:]) for measured in rates.values())
        print(f"{name}: klpm {klpm:.1f}, transformers {other:.1f} tokens/s, {klpm / other:.2f}x")


if __name__ == "__main__":
    main()
