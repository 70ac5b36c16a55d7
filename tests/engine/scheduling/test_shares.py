"""Tenants get their shares of the computed tokens, and keep their cache hits."""

import random
from collections import Counter

import pytest

from klpm.engine.scheduling import policies, shares
from support.scheduling import Harness, undisturbed

POLICIES = [{}, {"k": 2}, {"k": 3, "ties": "random"}]
POLICIES += [{"scheduling_policy": name} for name in ("fcfs", "lpm", "hrrn")]


def text(rng, tokens):
    return rng.choices(range(3, 1000), k=tokens)


def count_tokens(harness):
    """Counts what each step really computes, by tenant."""
    computed, schedule = Counter(), harness.scheduler.schedule

    def counted():
        step = schedule()
        for request, tokens in zip(step.requests, step.plan().counts if step else (), strict=True):
            computed[request.tenant] += int(tokens)
        return step

    harness.scheduler.schedule = counted
    return computed


@pytest.mark.parametrize("policy", POLICIES, ids=str)
@pytest.mark.parametrize("shared", [0, 180])
def test_a_flood_does_not_hold_up_another_key(policy, shared):
    rng, harness = random.Random(0), Harness(pages=4096, budget=128, weights=(1, 1), **policy)
    prefix = text(rng, shared)
    for _ in range(40):
        harness.add(prefix + text(rng, 200 - shared), priority=0 if policy else -9)
    harness.step(), harness.step()
    before, late = len(harness.finished), harness.add(text(rng, 400), tenant=1)
    while late not in harness.finished:
        harness.step()
    assert list(harness.finished).index(late) - before <= 1


@pytest.mark.parametrize("seed", range(12))
def test_the_bound_on_unfairness(seed, monkeypatch):
    """Two tenants that both wait throughout differ by no more than scheduling.md says."""
    monkeypatch.setattr(shares, "HEAD_START", 32)
    monkeypatch.setattr(shares, "MOST_LEAD", 128)
    rng, policy = random.Random(seed), POLICIES[seed % len(POLICIES)]
    weights = [rng.choice([1, 2, 5]) for _ in range(rng.randint(2, 4))]
    longest, reply, running = 60, rng.choice([1, 4]), 4
    harness = Harness(
        pages=rng.choice([48, 400]), budget=32, weights=weights, max_num_seqs=running, **policy
    )
    prefixes, computed, sent = [text(rng, 40) for _ in range(6)], count_tokens(harness), {}
    ahead = 2 * 32 + 128 + longest + running * reply
    for _ in range(600):
        queued = Counter(request.tenant for request in harness.scheduler.waiting)
        for tenant in range(len(weights)):
            for _ in range(12 - queued[tenant]):
                prompt = rng.choice(prefixes) + text(rng, rng.randint(4, longest - 40))
                priority = 0 if policy else rng.randint(-3, 3) - 100 * tenant
                sent[harness.add(prompt, reply, tenant=tenant, priority=priority)] = prompt
        harness.step()
        service = [computed[tenant] / weight for tenant, weight in enumerate(weights)]
        assert max(service) - min(service) <= ahead / min(weights)
    for tenant, weight in enumerate(weights):
        assert computed[tenant] / computed.total() == pytest.approx(weight / sum(weights), rel=0.1)
    harness.drain()
    assert all(harness.replies[id] == undisturbed(sent[id], reply) for id in sent)


@pytest.mark.parametrize("policy", [{}, {"k": 4}, {"scheduling_policy": "lpm"}], ids=str)
@pytest.mark.parametrize("pages", [40, 200])
def test_tenants_keep_the_hits_of_one(policy, pages):
    def cached_share(weights):
        rng, harness = random.Random(1), Harness(pages=pages, budget=64, weights=weights, **policy)
        users = [(user % 3, text(rng, 100)) for user in range(18)] * 8
        for tenant, prefix in rng.sample(users, len(users)):
            harness.add(prefix + text(rng, 20), tenant=tenant if weights else 0)
        harness.drain()
        return sum(harness.cached.values()) / (120 * len(users))

    assert cached_share((1, 2, 4)) >= cached_share(()) - 0.03


def test_a_priority_orders_its_own_tenants_queue():
    rng, harness = random.Random(0), Harness(pages=512, budget=16, weights=(1, 1))
    ids = [harness.add(text(rng, 16), tenant=1, priority=-rank) for rank in range(5)]
    harness.drain()
    assert list(harness.finished) == ids[::-1]


def test_being_idle_earns_only_the_head_start(monkeypatch):
    monkeypatch.setattr(shares, "HEAD_START", 64)
    rng, harness = random.Random(0), Harness(pages=512, budget=32, weights=(1, 1))
    for tenant in (0, 1):
        computed = count_tokens(harness)
        for _ in range(100):
            harness.add(text(rng, 32), tenant=tenant)
        for _ in range(40):
            harness.step()
    assert 0 < computed[1] - computed[0] <= 64 + 2 * 32


def with_a_full_pool(priority=0, **policy):
    """The first tenant has more long replies than fit, and twenty have been preempted."""
    harness = Harness(pages=128, budget=512, block_size=16, weights=(1, 1), **policy)
    for own in range(64):
        harness.add([own] * 8, 400, priority=priority)
    while harness.scheduler.stats().preemptions < 20:
        harness.step()
    return harness


@pytest.mark.parametrize("policy", POLICIES, ids=str)
def test_preempted_replies_do_not_hold_up_another_key(policy):
    harness = with_a_full_pool(priority=0 if policy else -9, **policy)
    late = harness.add([99] * 16, 100, tenant=1)
    for _ in range(100 + 2 * 16):  # It may wait for a page, but is not the one to be preempted.
        harness.step()
    assert harness.replies[late] == undisturbed([99] * 16, 100)
    harness.drain()


def test_an_urgent_request_goes_before_its_own_tenants_preempted_replies():
    harness = with_a_full_pool(priority=10)
    urgent = harness.add([99] * 16, priority=-10)
    for _ in range(2):
        harness.step()
    assert urgent in harness.finished


@pytest.mark.parametrize("tenant", [0, 1])
def test_preempted_replies_end_among_endless_urgent_requests(tenant, monkeypatch):
    monkeypatch.setattr(policies, "LEAST_PATIENCE", 0)
    harness = Harness(pages=24, budget=16, block_size=16, weights=(1, 1))
    replies = {harness.add([own] * 8, 100, priority=10) for own in range(8)}
    rng = random.Random(0)
    while not harness.scheduler.stats().preemptions:
        harness.step()
    for _ in range(3000):
        while len(harness.scheduler.roster.waiting) < 2:
            harness.add(text(rng, 16), tenant=tenant)
        harness.step()
    assert replies <= harness.finished.keys()
