"""Spreads a batch over two workers with Ray Data, and keeps each prefix on one of them.

Run it as `python examples/ray_batch.py [MODEL]`, after `pip install 'ray[data]'`. Set RAY_ADDRESS
to use a cluster, whose machines need klpm too.
"""

import os
import random
import sys
from typing import Any

import ray

from klpm import LLM, SamplingParams

WORKERS = 2
CITIES = ["Paris", "Tokyo", "Cairo", "Lima", "Oslo", "Delhi"]
QUESTIONS = ["Which country is it in?", "Is it large?", "What is it known for?", "Is it warm?"]


class Worker:
    """Ray makes one in each process, and calls it with all the rows of one group."""

    def __init__(self, model: str | None) -> None:
        self._llm = LLM(model, kv_cache_tokens=8192)

    def __call__(self, group: dict[str, Any]) -> dict[str, Any]:
        prompts = [a + b for a, b in zip(group["prefix"], group["question"], strict=True)]
        params = SamplingParams(temperature=0, max_tokens=8, stop="\n")
        results = self._llm.generate(prompts, params, progress=False)
        return {
            "question": group["question"],
            "answer": [result.outputs[0].text for result in results],
            "cached": [result.num_cached_tokens for result in results],
            "worker": [os.getpid()] * len(results),
        }


def main(model: str | None = None) -> None:
    rows = [
        {
            "prefix": f"{city} is the subject of these questions. " * 20,
            "question": f"{text} Answer:",
        }
        for city in CITIES
        for text in QUESTIONS
    ]
    random.shuffle(rows)
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    ray.init(include_dashboard=False)
    # Grouping by the prefix means that only one worker computes it.
    answers = (
        ray.data.from_items(rows)
        .groupby("prefix", num_partitions=2 * WORKERS)
        .map_groups(
            Worker,
            fn_constructor_args=[model],
            compute=ray.data.ActorPoolStrategy(size=WORKERS, max_tasks_in_flight_per_actor=1),
            batch_format="numpy",
            num_cpus=0.5,  # On a cluster, ask for a whole machine's cores, or for num_gpus=1.
        )
        .take_all()
    )
    cold = sum(row["cached"] < 100 for row in answers)
    workers = len({row["worker"] for row in answers})
    print(f"{workers} workers gave {len(answers)} answers, and computed {cold} prefixes")


if __name__ == "__main__":
    main(*sys.argv[1:])
