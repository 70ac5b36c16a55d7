import random
from itertools import permutations
from os.path import commonprefix

import pytest

from klpm.engine.analysis import (
    Infeasible,
    SearchTooLargeError,
    find_percentile_schedule,
    find_schedule,
    solvers,
)


def waits(stream, order, c_attn=0):
    now, last, result = 0, "", []
    for arrival, prompt in (stream[index] for index in order):
        new = len(prompt) - len(commonprefix([last, prompt]))  # noqa: RUF071
        now, last = max(now, arrival) + (1 + c_attn * len(prompt)) * new, prompt
        result.append(now - arrival)
    return result


def least_limit(stream, c_attn=0):
    return min(max(waits(stream, order, c_attn)) for order in permutations(range(len(stream))))


def random_stream(rng, count, span, longest):
    prompts = ("".join(rng.choices("aab", k=rng.randint(1, longest))) for _ in range(count))
    return [(rng.randint(0, span), prompt) for prompt in prompts]


@pytest.mark.parametrize("seed", range(60))
def test_the_exact_solver_finds_the_limit_that_brute_force_finds(seed):
    rng, c_attn = random.Random(seed), seed % 2 / 4
    stream = random_stream(rng, rng.randint(1, 6), 14, 6)
    limit = least_limit(stream, c_attn)
    order = find_schedule(stream, limit, c_attn=c_attn)
    assert sorted(order) == list(range(len(stream))) and max(waits(stream, order, c_attn)) == limit
    certificate = find_schedule(stream, limit - 0.125, c_attn=c_attn)
    earliest = sorted(stream, key=lambda query: query[0])[: certificate.earliest]
    assert least_limit(earliest, c_attn) > limit - 0.125


def test_the_percentile_solver_against_brute_force():
    seen = set()
    for seed in range(120):
        rng = random.Random(seed)
        stream, limit, p = random_stream(rng, 6, 12, 2), rng.choice([1, 2]), rng.choice([0.5, 0.8])
        answer, feasible = find_percentile_schedule(stream, limit, p), least_limit(stream) <= limit
        if isinstance(answer, Infeasible):
            assert not feasible
        else:
            assert sorted(answer) == list(range(6))
            assert sum(wait > limit for wait in waits(stream, answer)) <= p * 6
        seen.add((isinstance(answer, Infeasible), feasible))
    assert seen == {(True, False), (False, False), (False, True)}


def test_a_long_stream_is_solved_and_a_dense_one_refused(monkeypatch):
    stream = [(3 * i, "ab"[i % 2] * 2) for i in range(5000)]
    assert sum(w > 4 for w in waits(stream, find_percentile_schedule(stream, 4, 0.1))) <= 500
    monkeypatch.setattr(solvers, "_MAX_STEPS", 10_000)
    with pytest.raises(SearchTooLargeError, match="too many queries"):
        find_schedule([(0, [i]) for i in range(40)], 39)
