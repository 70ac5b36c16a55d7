"""The scheduler with tiers below its pool, on a stand-in model, host memory and disk."""

import math
import random

import pytest

from support.scheduling import Harness, undisturbed
from support.storage import Storage

KINDS = {
    "disk": {},
    "host": {"keeps_in_host": True, "cap": None},
    "both": {"keeps_in_host": True},
}
POLICIES = [
    {"k": "auto"},
    {"k": 2},
    {"k": 3, "ties": "random"},
    {"scheduling_policy": "fcfs"},
    {"scheduling_policy": "lpm"},
    {"scheduling_policy": "hrrn"},
]
PROMPT = list(range(41))


@pytest.mark.parametrize("seed", range(18))
@pytest.mark.parametrize("kind", KINDS)
def test_random_traffic_gets_right_tokens_and_leaves_nothing_pinned(kind, seed):
    random_traffic(kind, seed)


@pytest.mark.parametrize("kind", KINDS)
def test_random_traffic_loads_drops_and_preempts(kind):
    storage = Storage(
        **{"num_host_pages": 24, "cap": 60, "pace": 0.6, "failures": 0.1} | KINDS[kind]
    )
    harness = Harness(pages=12, budget=8, overlap=True, storage=storage)
    drive(harness, random.Random(0), steps=600, priorities=[-1, 0, 0, 3])
    stats = harness.scheduler.stats()
    assert stats.preemptions
    assert all(tier.hit_tokens for tier in stats.tiers.values())
    assert kind == "host" or stats.tiers["disk"].dropped_pages


def random_traffic(kind, seed):
    rng = random.Random(f"{kind} {seed}")
    settings = {
        "num_host_pages": rng.choice([4, 9, 40]),
        "cap": rng.choice([4, 20, 200]),
        "pages_per_file": rng.choice([1, 3]),
        "pace": rng.choice([0.3, 0.7, 1]),
        "failures": rng.choice([0, 0.2]),
    }
    storage = Storage(**settings | KINDS[kind], seed=seed)
    size = rng.choice([1, 2, 4])
    for _ in range(2):  # The second run finds the files of the first.
        policy = rng.choice([POLICIES[0], POLICIES[seed % len(POLICIES)]])
        harness = Harness(
            pages=rng.randint(40, 60) // size,
            budget=rng.choice([3, 16, 100]),
            block_size=size,
            overlap=rng.random() < 0.5,
            storage=storage,
            eviction=rng.choice(["lru", "queue"]),
            max_num_seqs=rng.choice([1, 3, 50]),
            **policy,
        )
        drive(harness, rng, steps=80, priorities=[-1, 0, 0, 3] if policy is POLICIES[0] else [0])


def drive(harness, rng, steps, priorities):
    jobs, aborted, tiers = {}, set(), harness.storage.tiers
    stems = [[rng.randrange(3) for _ in range(22)] for _ in range(4)]
    for _ in range(steps):
        if rng.random() < 0.3:
            prompt = rng.choice(stems)[: rng.randint(1, 22)] + [0] * rng.randrange(3)
            job = prompt, rng.randint(1, 14), rng.choice([(), (), (2,)])
            salt = rng.choice([b"", b"", b"salt"])
            jobs[harness.add(*job, priority=rng.choice(priorities), salt=salt)] = job
        if jobs and rng.random() < 0.08:
            victim = rng.choice(list(jobs)[-6:])
            aborted.add(victim)
            harness.scheduler.abort(victim)
        if rng.random() < 0.015:
            harness.scheduler.reset_prefix_cache()
        if rng.random() < 0.1:
            tiers.host_cost = rng.choice([0, 0, 0.1, 0.1, 2])
            tiers.disk_cost = rng.choice([0, 0.2, 0.2, 0.9, math.inf])
        harness.step()
        harness.scheduler.check()
    harness.drain()
    for request_id, job in jobs.items():
        reply, expected = harness.replies[request_id], undisturbed(*job)
        assert harness.cached.get(request_id, 0) < len(job[0])
        assert reply == (expected[: len(reply)] if request_id in aborted else expected)


def serve(harness, prompt, max_tokens=1, **fields):
    """Returns the request's cached tokens."""
    request_id = harness.add(prompt, max_tokens, **fields)
    harness.drain()
    assert harness.replies[request_id] == undisturbed(prompt, max_tokens)
    return harness.cached[request_id]


def empty_pool(harness):
    harness.cache.evict(harness.cache.evictable)


def with_stored_prompt(storage=None, **options):
    harness = Harness(storage=storage or Storage(), **options)
    serve(harness, PROMPT)
    empty_pool(harness)
    return harness


def run_steps(harness, count):
    for _ in range(count):
        harness.step()


@pytest.mark.parametrize("policy", [{"k": "auto"}, {"k": "inf"}, {"scheduling_policy": "hrrn"}])
@pytest.mark.parametrize("kind", KINDS)
def test_a_stored_match_goes_between_a_pooled_one_and_a_cold_request(kind, policy):
    harness = with_stored_prompt(Storage(**KINDS[kind]), max_num_seqs=1, **policy)
    serve(harness, [50] * 41)
    harness.storage.tiers.host_cost, harness.storage.tiers.disk_cost = 0.1, 0.3
    cold, stored, pooled = harness.add([60] * 41), harness.add(PROMPT), harness.add([50] * 41)
    harness.drain()
    assert list(harness.finished) == [0, 1, pooled, stored, cold]


@pytest.mark.parametrize("kind", KINDS)
def test_a_clear_takes_away_the_lead_and_the_hit_of_a_stored_match(kind):
    harness = with_stored_prompt(Storage(**KINDS[kind]), max_num_seqs=1, k="inf")
    cold, stored = harness.add([60] * 41), harness.add(PROMPT)
    harness.scheduler.reset_prefix_cache()
    harness.drain()
    assert list(harness.finished) == [0, cold, stored]
    assert harness.cached[stored] == 0


@pytest.mark.parametrize("policy", POLICIES)
def test_a_request_near_the_head_is_read_ahead(policy):
    harness = with_stored_prompt(max_num_seqs=1, **policy)
    running = harness.add([60], 20)
    harness.step()
    waiting = harness.add(PROMPT)
    while running not in harness.finished:
        harness.step()
    assert harness.storage.pages_read == 10
    harness.step()
    assert harness.cached[waiting] == 40


@pytest.mark.parametrize(
    ("kind", "cost"), [("disk", "disk_cost"), ("disk", "host_cost"), ("host", "host_cost")]
)
def test_nothing_is_loaded_that_costs_more_than_computing(kind, cost):
    harness = with_stored_prompt(Storage(**KINDS[kind]))
    setattr(harness.storage.tiers, cost, 1.5)
    assert serve(harness, PROMPT) == 0
    assert harness.storage.pages_read == 0


@pytest.mark.parametrize("policy", POLICIES)
def test_a_waiting_request_computes_once_the_disk_stalls(policy):
    harness = with_stored_prompt(**policy)
    harness.storage.pace = 0
    waiting = harness.add(PROMPT)
    run_steps(harness, 5)
    assert not harness.replies[waiting]
    harness.storage.tiers.disk_cost = math.inf
    harness.step()
    assert harness.replies[waiting] == undisturbed(PROMPT, 1)
    harness.storage.pace = 1
    harness.drain()


def test_writes_are_dropped_while_the_disk_is_behind_and_made_up_at_the_next_use():
    storage = Storage(num_host_pages=12, pace=0)
    harness = Harness(storage=storage)
    first = harness.add(PROMPT)
    run_steps(harness, 3)
    assert first in harness.finished and storage.tiers.disk_stats.dropped_pages
    storage.pace = 1
    harness.drain()
    assert sum(map(len, storage.files.values())) == 6
    serve(harness, PROMPT)
    assert serve(Harness(storage=storage), PROMPT) == 40


@pytest.mark.parametrize("keeps_in_host", [False, True])
def test_a_prefix_longer_than_host_memory_loads_whole(keeps_in_host):
    storage, prompt = Storage(keeps_in_host=keeps_in_host), list(range(121))
    serve(Harness(storage=storage), prompt)
    storage.num_host_pages, storage.pace = 4, 0.5
    assert serve(Harness(storage=storage), prompt) == 120
    assert storage.pages_read == 30


@pytest.mark.parametrize("kind", KINDS)
def test_a_load_gives_as_many_cached_tokens_as_a_hit_in_the_pool(kind):
    first = list(range(10, 20))
    whole = first + undisturbed(first, 5)
    for length in range(1, len(whole) + 1):
        for ending in ([], [99, 99]):
            pooled, stored = Harness(), Harness(storage=Storage(**KINDS[kind]))
            serve(pooled, first, 5)
            serve(stored, first, 5)
            empty_pool(stored)
            prompt = whole[:length] + ending
            assert serve(stored, prompt) == serve(pooled, prompt)


@pytest.mark.parametrize("kind", KINDS)
def test_another_salt_gets_no_hit(kind):
    harness = with_stored_prompt(Storage(**KINDS[kind]))
    assert serve(harness, PROMPT, salt=b"salt") == 0
    assert serve(harness, PROMPT) == 40


def test_what_a_preempted_prompt_loads_of_its_own_work_is_no_hit():
    harness = Harness(budget=8, storage=Storage())
    request = harness.add(PROMPT)
    run_steps(harness, 4)
    harness.scheduler._decoding._preempt_one()
    empty_pool(harness)
    harness.drain()
    assert harness.storage.pages_read
    assert harness.cached[request] == 0


def test_files_are_full_under_steady_traffic():
    storage = Storage(pages_per_file=16)
    harness = Harness(storage=storage)
    for own in range(60):
        harness.add([own] * 9, 4)
        run_steps(harness, 2)
    harness.drain()
    *full, last = map(len, storage.files.values())
    assert set(full) == {16} and sum(full) + last == 60 * 3
