"""Times 64 items of 16 tokens on a cold 1,024-token context against one cold 2,048-token prompt.

Run as `PYTHONPATH=tests python tests/benchmarks/scoring.py`.
"""

import random
import statistics
import time

from support.server import running_server

ROUNDS = 5


def tokens(count):
    return random.choices(range(100, 40_000), k=count)


def seconds(server, path, body):
    start = time.perf_counter()
    server.post(path, body)
    return time.perf_counter() - start


if __name__ == "__main__":
    random.seed(0)
    ratios = []
    with running_server("--kv-cache-tokens", 8192) as server:
        for _ in range(1 + ROUNDS):
            items = {"items": [tokens(16) for _ in range(64)], "label_token_ids": [5, 6]}
            scoring = seconds(server, "/v1/score", {"query": tokens(1024), **items})
            prompt = seconds(server, "/v1/completions", {"prompt": tokens(2048), "max_tokens": 1})
            print(f"scoring {scoring:.2f} s, prompt {prompt:.2f} s")
            ratios.append(scoring / prompt)
    ratios = sorted(ratios[1:])  # The first round is a warm-up.
    print(f"ratio {statistics.median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})")
