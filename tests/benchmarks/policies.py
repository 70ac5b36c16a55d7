"""The simulated comparison in docs/simulator.md: the defaults against five other policies."""

import argparse
import json
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from klpm.engine.analysis.simulator import simulate
from klpm.engine.analysis.traces import read_trace
from klpm.engine.analysis.workloads import Segment, at_load, shuffled_queue
from klpm.engine.options import SchedulerOptions
from klpm.engine.scheduling.costs import StepCost
from klpm.kernels.arithmetic import ceil_div

OTHERS = {
    "fcfs": {"k": 1},
    "lpm": {"k": "inf"},
    "k=2": {"k": 2},
    "k=4": {"k": 4},
    "hrrn": {"scheduling_policy": "hrrn"},
}


def cases(arguments):
    """Each is a name, queries, a load and the cache's size."""
    mooncake, agents = read_trace(arguments.mooncake, 4000), read_trace(arguments.agents)
    for load in (0.3, 0.5, 0.8, 1.0, 1.25):
        yield "Mooncake", mooncake, load, 1_000_000
    for load in (2, 4, 8):
        yield "agents", agents, load, 1_000_000
    for shared in (1000, 3000, 5000):
        for cache in (600_000, 2_000_000):
            yield f"u={shared}", shuffled_queue(2000, 4, shared, 6000 - shared), 1.3, cache


def shrunk(query, factor):
    segments = tuple(Segment(name, ceil_div(tokens, factor)) for name, tokens in query.segments)
    return replace(query, segments=segments, output_tokens=ceil_div(query.output_tokens, factor))


def compare(case, cost, shrink):
    name, queries, load, cache = case
    queries = [shrunk(query, shrink) for query in queries]
    work = [cost(np.array([0]), np.array([q.length])) if cost else q.length for q in queries]
    queries = at_load(queries, load, sum(work))

    def run(**options):
        options = SchedulerOptions(kv_cache_tokens=cache // shrink, **options)
        return simulate(queries, options, cost).ttft

    own = run()
    others = {other: run(eviction="lru", **options) for other, options in OTHERS.items()}
    tail = np.percentile(own, 99)
    tails = {other: np.percentile(ttft, 99) for other, ttft in others.items()}
    means = {other: ttft.mean() for other, ttft in others.items()}
    return (
        f"{name}, load {load}, cache {cache}: P99 / best {tail / min(tails.values()):.2f}, "
        f"P99 / fcfs {tail / tails['fcfs']:.3f}, "
        f"mean / best {own.mean() / min(means.values()):.2f}, "
        f"mean / k=2 {own.mean() / means['k=2']:.2f}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mooncake", type=Path)
    parser.add_argument("agents", type=Path)
    parser.add_argument("--step-costs", type=Path, help="run batches, with these fitted costs")
    parser.add_argument("--shrink", type=int, default=1, help="divide all lengths by this")
    arguments = parser.parse_args()
    cost = None
    if arguments.step_costs:
        cost = StepCost(**json.loads(arguments.step_costs.read_text()))
    with ProcessPoolExecutor() as pool:
        for line in pool.map(
            partial(compare, cost=cost, shrink=arguments.shrink), cases(arguments)
        ):
            print(line, flush=True)


if __name__ == "__main__":
    main()
