"""The fixed workloads on which engines are compared."""

from dataclasses import dataclass
from typing import Literal

from klpm.engine.analysis.workloads import Query, shuffled_queue, stretched

Name = Literal["prefill", "decode", "shared", "paper", "streams"]


@dataclass(frozen=True)
class Trial:
    workload: str
    warmup: list[Query]
    queries: list[Query]
    rate: float | None = None
    headline: str = "ttft.p99"
    """The figure by which servers are compared."""


def fixed_trials(
    name: Name, seed: int, prompt_tokens: tuple[int, ...], streams: tuple[int, ...]
) -> list[Trial]:
    warmup, output_rate = [Query(0, ((10**6, 16),), 4)], "output_tokens_per_second"
    match name:
        case "prefill":
            return [
                Trial(
                    f"prefill {n}", warmup, [Query(0, ((0, n),))], None, "prompt_tokens_per_second"
                )
                for n in prompt_tokens
            ]
        case "decode":
            return [Trial(name, warmup, [Query(0, ((0, 16),), 128)], None, output_rate)]
        case "shared":
            first, *queries = (Query(0, ((0, 2048), (own, 8)), 32) for own in range(1, 34))
            return [Trial(name, [Query(0, first.segments)], queries, None, output_rate)]
        case "streams":
            batches = {n: [Query(0, ((own, 16),), 64) for own in range(n)] for n in streams}
            return [Trial(f"streams {n}", warmup, b, None, output_rate) for n, b in batches.items()]
        case "paper":
            queries = stretched(shuffled_queue(96, 4, 896, 128, seed=seed % 2**64), 1 / 2.5)
            return [Trial(name, warmup, queries, 2.5)]
