"""Checks on a real model that neither the cache nor the batch changes any bit of an answer.

Run as `PYTHONPATH=tests python tests/e2e/same_answers.py [MODEL] [FLAGS OF klpm serve]`.
"""

import random
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from support.server import running_server

WORDS = (Path(__file__).parents[2] / "LICENSE").read_text().split()


def passage(seed, words):
    first = random.Random(seed).randrange(len(WORDS) - words)
    return " ".join(WORDS[first : first + words])


def differences(server):
    """Yields each check's name, and the pairs of results that must be equal."""

    def complete(prompt, salt="none", n=1):
        body = {"prompt": prompt, "temperature": 0, "max_tokens": 24, "logprobs": 2, "n": n}
        choices = server.post("/v1/completions", body | {"cache_salt": salt})["choices"]
        return [(choice["text"], choice["logprobs"]) for choice in choices]

    long_prompts = [passage(seed, 260) for seed in range(10)]
    yield "sent twice", [(complete(prompt), complete(prompt)) for prompt in long_prompts]

    prompts = [f"{long_prompts[seed % 2]}\n{passage(seed, 12)}" for seed in range(10, 50)]
    with ThreadPoolExecutor(len(prompts)) as pool:
        together = list(pool.map(lambda prompt: complete(prompt, salt="together"), prompts))
    yield "together and alone", list(zip(together, map(complete, prompts), strict=True))

    body = {"query": passage(0, 30), "documents": [passage(seed, 20) for seed in range(40)]}
    first, second = (server.post("/v1/rerank", body)["results"] for _ in range(2))
    yield "reranked twice", list(zip(first, second, strict=True))

    replies = [complete(passage(seed, 40), n=4) for seed in range(8)]
    yield "four greedy choices", [(choices, choices[:1] * 4) for choices in replies]


def main():
    failures = 0
    with running_server(*sys.argv[1:]) as server:
        for name, pairs in differences(server):
            different = sum(first != second for first, second in pairs)
            print(f"{name}: {different} of {len(pairs)} differ", flush=True)
            failures += different
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
