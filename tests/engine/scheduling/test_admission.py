"""The indexed queue against Algorithm 1 written out by brute force."""

import itertools
import math
import random
from array import array

import pytest

from klpm.engine.scheduling import policies
from support.scheduling import Harness


def cached_prefixes(harness):
    """Every cached run of whole pages, as a set of token tuples."""
    found = set()
    for node in harness.cache.tree:
        tokens = array("i", b"".join(n.tokens for n in reversed(list(node.path()))))
        found |= {
            tuple(tokens[: (d + 1) * harness.size]) for d in range(node.start, node.cached_end)
        }
    return found


class BruteForce:
    def __init__(self, k):
        self.k, self.waiting = k, {}
        self.restart()

    def restart(self):
        if self.k == math.inf:
            self.turns = itertools.repeat("greedy")
        else:
            self.turns = itertools.cycle(["oldest"] + ["greedy"] * (self.k - 1))
        self.advance()

    def advance(self):
        self.turn = next(self.turns)

    def pick(self, cached):
        def match(request_id):
            prompt = self.waiting[request_id]
            return max(n for n in range(len(prompt)) if n == 0 or tuple(prompt[:n]) in cached)

        return min(self.waiting) if self.turn == "oldest" else max(self.waiting, key=match)

    def remove(self, request_id):
        self.waiting.pop(request_id, None)
        if not self.waiting:
            self.restart()


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("k", [1, 2, 3, 5, math.inf])
def test_admission_order_and_bound(seed, k):
    rng = random.Random(seed)
    names = {1: {"scheduling_policy": "fcfs"}, math.inf: {"scheduling_policy": "lpm"}}
    harness = Harness(24, rng.choice([4, 30]), 2, max_num_seqs=3, **names.get(k, {"k": k}))
    scheduler, oracle = harness.scheduler, BruteForce(k)
    admitted, deadlines = [], {}
    choose, advance, choices = scheduler.policy.choose, scheduler.policy.advance, []

    def check_choice():
        chosen = choose()
        assert chosen.id == oracle.pick(cached_prefixes(harness))
        choices.append(chosen.id)
        return chosen

    def check_admission():
        oracle.advance()
        oracle.remove(choices[-1])
        admitted.append(choices[-1])
        assert len(admitted) <= deadlines[choices[-1]]
        advance()

    scheduler.policy.choose, scheduler.policy.advance = check_choice, check_admission
    for tick in range(150):
        for _ in range(rng.randint(0, 3) if tick % 50 < 20 else 0):
            prompt = [rng.randrange(3)] + [
                int(rng.random() < 0.1) for _ in range(rng.randint(0, 17))
            ]
            request_id = harness.add(prompt, rng.randint(1, 3))
            deadlines[request_id] = len(admitted) + (len(oracle.waiting) + 1) * k
            oracle.waiting[request_id] = prompt
        if oracle.waiting and rng.random() < 0.2:
            victim = rng.choice(list(oracle.waiting))
            scheduler.abort(victim)
            oracle.remove(victim)
        if rng.random() < 0.2:
            harness.cache.evict(rng.randint(0, harness.cache.evictable))
        harness.step()
    harness.drain()
    assert len(admitted) > 30 and not oracle.waiting
    assert (admitted == sorted(admitted)) == (k == 1)


def test_a_match_of_less_than_a_page_does_not_break_a_tie():
    harness = Harness(max_num_seqs=1, scheduling_policy="lpm")
    harness.add([1] * 9)
    harness.drain()
    older, newer = harness.add([2] * 9), harness.add([1, 1, 1] + [3] * 6)
    harness.drain()
    assert list(harness.finished) == [0, older, newer]


def random_prompt(rng):
    return [rng.randrange(3)] + [int(rng.random() < 0.1) for _ in range(rng.randint(0, 17))]


def uncached(harness, prompt):
    cached = cached_prefixes(harness)
    return len(prompt) - max(n for n in range(len(prompt)) if n == 0 or tuple(prompt[:n]) in cached)


@pytest.mark.parametrize("seed", range(10))
def test_hrrn_picks_the_highest_ratio(seed):
    rng, harness = (
        random.Random(seed),
        Harness(24, 100, 2, max_num_seqs=1, scheduling_policy="hrrn"),
    )
    waiting = {}
    for _ in range(80):
        for _ in range(rng.randint(0 if waiting else 1, 3)):
            prompt = random_prompt(rng)
            waiting[harness.add(prompt)] = prompt, harness.computed_tokens
        ratios = {
            request_id: (harness.computed_tokens + 1 - arrival) / uncached(harness, prompt)
            for request_id, (prompt, arrival) in waiting.items()
        }
        harness.step()
        assert list(harness.finished)[-1] == max(ratios, key=ratios.get)
        del waiting[list(harness.finished)[-1]]


@pytest.mark.parametrize("seed", range(10))
def test_auto_picks_what_its_rule_says(seed):
    rng, harness = random.Random(seed), Harness(5000, 200, 2, max_num_seqs=1)
    waiting = {}
    for _ in range(40):
        for _ in range(rng.randint(0 if waiting else 1, 3)):
            prompt, priority = random_prompt(rng) * rng.choice([1, 6]), rng.choice([0, 0, 1])
            request_id = harness.add(prompt, priority=priority)
            waiting[request_id] = prompt, priority, harness.computed_tokens
        urgent = min(priority for _, priority, _ in waiting.values())
        costs, deadlines = {}, {}
        for request_id, (prompt, priority, arrival) in waiting.items():
            if priority == urgent:
                costs[request_id] = uncached(harness, prompt)
                deadlines[request_id] = arrival + 3 * costs[request_id]
        due, cheapest = min(deadlines, key=deadlines.get), min(costs, key=costs.get)
        harness.step()
        served = list(harness.finished)[-1]
        assert served == (cheapest if 20 * costs[cheapest] <= costs[due] else due)
        del waiting[served]


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("eviction", ["lru", "queue"])
def test_auto_bounds_the_work_that_overtakes_a_request(seed, eviction, monkeypatch):
    """Hits, tiny prompts or urgent ones never stop coming, and the cache is tight."""
    monkeypatch.setattr(policies, "LEAST_PATIENCE", 0)
    rng, longest, budget, pool = random.Random(seed), 40, 4, 64
    harness = Harness(pool // 2, budget, 2, eviction=eviction)
    per_older = policies.PATIENCE_PER_TOKEN * longest + budget + pool + longest
    limits, longest_wait = {}, 0
    for tick in range(9, 900):
        if tick % 150 == 10:
            for own in (1000, 2000):
                older = len(harness.scheduler.waiting)
                cold = harness.add([tick + own] * rng.randint(30, longest), priority=seed % 2)
                limits[cold] = harness.computed_tokens, (older + 1) * per_older
        while len(harness.scheduler.waiting) < 4:
            harness.add([[5] * 16 + [tick], [tick], [tick] * 9][seed % 3], max_tokens=1)
        harness.step()
        for cold, (arrival, limit) in limits.items():
            if cold not in harness.finished:
                longest_wait = max(longest_wait, harness.computed_tokens - arrival)
                assert harness.computed_tokens - arrival <= limit
    assert longest_wait > 2 * longest and len(limits.keys() & harness.finished.keys()) >= 8


def test_auto_serves_hits_before_the_oldest_evicts_them():
    harness = Harness(pages=12, max_num_seqs=1)
    for doc in range(3):
        for user in range(4):
            harness.add([user] * 32 + [doc] * 4)
    harness.drain()
    assert harness.computed_tokens == 4 * 32 + 12 * 4


@pytest.mark.parametrize(("eviction", "cached"), [("lru", 0), ("queue", 16)])
def test_queue_eviction_keeps_what_a_waiting_request_needs(eviction, cached):
    harness = Harness(pages=10, max_num_seqs=1, k=1, eviction=eviction)
    for token in (1, 2, 3, 4):
        harness.add([token] * 17)
    sibling = harness.add([1] * 17)
    harness.drain()
    assert harness.cached[sibling] == cached
