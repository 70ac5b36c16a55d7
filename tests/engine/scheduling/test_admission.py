"""The indexed queue against Algorithm 1 written out by brute force."""

import itertools
import math
import random
from array import array

import pytest

from support.scheduling import Harness, nodes


def cached_prefixes(harness):
    """Every cached run of whole pages, as a set of token tuples."""
    found = set()
    for node in nodes(harness.cache.tree):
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

    def pick(self, cached):
        def match(request_id):
            prompt = self.waiting[request_id]
            return max(n for n in range(len(prompt)) if n == 0 or tuple(prompt[:n]) in cached)

        return min(self.waiting) if next(self.turns) == "oldest" else max(self.waiting, key=match)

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
    advance = scheduler.policy.advance

    def check_admission():
        chosen = scheduler.policy.choose().id
        assert chosen == oracle.pick(cached_prefixes(harness))
        oracle.remove(chosen)
        admitted.append(chosen)
        assert len(admitted) <= deadlines[chosen]
        advance()

    scheduler.policy.advance = check_admission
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
@pytest.mark.parametrize("eviction", ["lru", "queue"])
def test_auto_bounds_the_work_that_overtakes_a_request(seed, eviction):
    """A hit or a tiny prompt arrives for each one served, in a cache too tight for a cold one."""
    rng, longest = random.Random(seed), 18
    harness = Harness(12, 100, 2, max_num_seqs=1, eviction=eviction)
    allowance, arrivals, overtaken, longest_wait = {}, {}, 0, 0
    for tick in range(9, 600):
        prompts = [[5] * 16 + [tick] if seed % 2 else [tick]]
        if tick % 50 == 0:
            prompts[:0] = [[tick + own] * rng.randint(14, longest) for own in (1000, 2000)]
        for prompt in prompts:
            allowed = longest_wait + 6 * longest * (len(allowance) + 1)
            request_id = harness.add(prompt)
            allowance[request_id], arrivals[request_id] = allowed, harness.computed_tokens
        before = harness.computed_tokens
        harness.step()
        longest_wait = max(longest_wait, harness.computed_tokens - arrivals[min(allowance)])
        served = list(harness.finished)[-1]
        del allowance[served]
        for older in [request_id for request_id in allowance if request_id < served]:
            allowance[older] -= harness.computed_tokens - before
            overtaken += 1
            assert allowance[older] > 0
    assert overtaken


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
