"""The paper's claims, on the real queue, and the counterexamples to those that fail as written."""

import random

import numpy as np
import pytest

from klpm.engine.analysis import Infeasible, find_percentile_schedule, find_schedule
from klpm.engine.analysis.simulator import simulate_paper
from klpm.engine.analysis.workloads import from_sequences, shuffled_queue, stretched
from klpm.engine.options import SchedulerOptions


def worst(queries, k, start=0, **options):
    return simulate_paper(queries, SchedulerOptions(k=k, **options), start=start).ttft.max()


def regular_queue(n, k, u, d, s, seed=0):
    return stretched(shuffled_queue(n, k, u, d, poisson=False, seed=seed), s)


@pytest.mark.parametrize(
    ("gap", "k", "ttft"),
    [(0, 1, [10, 20, 30, 40]), (0, "inf", [10, 25, 15, 30]), (10, 1, [10, 10, 10, 10])],
)
def test_the_four_query_example(gap, k, ttft):
    prompts = ["aaaaa11111", "bbbbb22222", "aaaaa33333", "bbbbb44444"]
    queries = from_sequences([(gap * index, prompt) for index, prompt in enumerate(prompts)])
    assert simulate_paper(queries, SchedulerOptions(k=k)).ttft.tolist() == ttft


def test_the_cost_model_to_the_token():
    queries = from_sequences([(0, "abcd"), (1, "abcd"), (2, "abx"), (3, "z"), (50, "abx")])
    outcome = simulate_paper(queries, SchedulerOptions(k=1), c_attn=0.5, start=5)
    assert outcome.ttft.tolist() == [5 + 12, 17 - 1, 19.5 - 2, 21 - 3, 7.5]
    assert outcome.cached_fraction == 6 / 15


@pytest.mark.parametrize("seed", range(40))
def test_the_deterministic_bound(seed):
    rng = random.Random(seed)
    k, u, d = rng.randint(1, 5), rng.randint(1, 20), rng.randint(1, 20)
    n, s = k * rng.randint(1, 15), rng.randint(0, u + k * d)
    start = s * n + rng.randint(0, 9)
    bound = start + n * (u + k * d - s) / k
    assert worst(regular_queue(n, k, u, d, s, seed), k, start) <= bound


def test_the_bound_fails_when_arrivals_are_further_apart_than_a_group_takes():
    n, k, u, d, s = 4, 2, 1, 1, 10
    assert (
        worst(regular_queue(n, k, u, d, s), k, s * n) == 32 > s * n + n * (u / k + d - s / k) == 26
    )


@pytest.mark.parametrize("seed", range(3))
def test_k_lpm_beats_fcfs_and_lpm_with_random_ties_but_equals_lpm_with_ties_to_the_oldest(seed):
    queries, start = regular_queue(1200, 4, 30, 10, 15, seed), 15 * 1200
    ours = worst(queries, 4, start)
    assert ours < worst(queries, 1, start)
    assert ours < worst(queries, "inf", start, ties="random", seed=seed)
    assert ours == worst(queries, "inf", start)


@pytest.mark.parametrize(
    ("numbers", "feasible"), [([4, 5, 4, 4, 4, 5], True), ([4, 4, 6, 4, 4, 4], False)]
)
def test_the_reduction_from_three_partition(numbers, feasible):
    m, h = 2, 13
    limit = (m + m * m) * h
    stream = [(limit, [f"x{i}"] * size) for i, size in enumerate(numbers)]
    for i in range(1, m + 1):
        stream += [(late + i * (h + m * h), [f"y{i}"] * m * h) for late in (0, limit)]
    stream += [(0, ["w1"] * limit), (2 * limit, ["w2"] * limit)]
    order = find_schedule(stream, limit)
    assert isinstance(order, list) == feasible
    if feasible:
        assert h in np.cumsum([numbers[index] for index in order if index < len(numbers)])


def test_the_appendix_would_certify_a_feasible_stream_as_infeasible():
    """Each prompt needs the one before it in the cache, and the algorithm puts some aside."""
    stream = [(10 * i, "a" * i + "b") for i in range(1, 10)]
    assert find_schedule(stream, 2) == list(range(9))
    kept = stream[:4] + stream[8:]  # Blocks of 2T/p = 8, without their last 2T = 4.
    assert find_schedule(kept, 2) == Infeasible(5)
    assert find_percentile_schedule(stream, 2, 0.5) == list(range(9))
