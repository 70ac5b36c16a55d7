import random

import pytest

from support.scheduling import Harness, undisturbed


@pytest.mark.parametrize("seed", range(80))
def test_random_traffic_gets_right_tokens_and_loses_no_page(seed):
    rng = random.Random(seed)
    size = rng.choice([1, 2, 4])
    harness = Harness(
        pages=rng.randint(40, 70) // size,
        budget=rng.choice([1, 5, 16, 100]),
        block_size=size,
        overlap=seed % 2 == 1,
        k=rng.choice([1, 2, "inf", "auto", "auto"]),
        eviction=rng.choice(["lru", "queue"]),
        max_num_seqs=rng.choice([1, 3, 50]),
        enable_prefix_caching=seed % 10 != 0,
    )
    jobs, aborted = {}, set()
    for _ in range(150):
        if rng.random() < 0.35:
            prompt = [int(rng.random() < 0.15) for _ in range(rng.randint(1, 24))]
            job = prompt, rng.randint(1, 16), rng.choice([(), (), (2,)])
            jobs[harness.add(*job)] = job
        if jobs and rng.random() < 0.15:
            victim = rng.choice(list(jobs)[-8:])
            aborted.add(victim)
            harness.scheduler.abort(victim)
        harness.step()
        harness.assert_no_page_lost()
    harness.drain()
    for request_id, job in jobs.items():
        reply, expected = harness.replies[request_id], undisturbed(*job)
        assert reply == (expected[: len(reply)] if request_id in aborted else expected)


@pytest.mark.parametrize("budget", [16, 50, 1000])
def test_four_siblings_that_arrive_together_compute_their_prefix_once(budget):
    harness = Harness(budget=budget)
    for own in range(4):
        harness.add([7] * 100 + [own] * 5)
    harness.drain()
    assert harness.computed_tokens == 100 + 4 * 5
    assert list(harness.cached.values()) == [0, 100, 100, 100]


@pytest.mark.parametrize("steps", [0, 1, 2, 3])
def test_siblings_are_right_when_the_first_is_aborted(steps):
    harness = Harness(budget=16, overlap=True)
    prompts = [[7] * 40 + [own] for own in range(3)]
    first, *others = [harness.add(prompt, 4) for prompt in prompts]
    for _ in range(steps):
        harness.step()
    harness.scheduler.abort(first)
    harness.drain()
    assert [harness.replies[i] for i in others] == [undisturbed(p, 4) for p in prompts[1:]]


@pytest.mark.parametrize(("length", "cached"), [(7, 4), (8, 4), (9, 8)])
def test_a_repeated_prompt_still_computes_its_last_token(length, cached):
    harness = Harness()
    for _ in range(2):
        harness.add(range(length), 3)
        harness.drain()
    assert harness.cached == {0: 0, 1: cached}
    assert harness.replies[0] == harness.replies[1]


def test_the_next_turn_hits_the_reply_but_not_its_last_token():
    harness = Harness()
    harness.add(range(6), 10)
    harness.drain()
    harness.add([*range(6), *harness.replies[0], 9, 9])
    harness.drain()
    assert harness.cached[1] == 12  # 15 of the 16 tokens have KV.


@pytest.mark.parametrize("overlap", [False, True])
def test_abort_twice_at_every_stage(overlap):
    for steps in range(45):
        harness = Harness(pages=12, budget=8, overlap=overlap)
        kept, victim = harness.add([1] * 10, 22), harness.add([2] * 14, 22)
        for _ in range(steps):
            harness.step()
        harness.scheduler.abort(victim)
        harness.scheduler.abort(victim)
        harness.drain()
        assert harness.replies[kept] == undisturbed([1] * 10, 22)
    assert harness.scheduler.stats().preemptions and victim in harness.finished


@pytest.mark.parametrize("caching", [True, False])
def test_a_preempted_request_resumes_in_chunks(caching):
    harness = Harness(pages=20, budget=8, enable_prefix_caching=caching)
    for token in (1, 2):
        harness.add([token] * 10, 40)
    harness.drain()
    assert harness.scheduler.stats().preemptions == 1
    assert list(harness.replies.values()) == [undisturbed([token] * 10, 40) for token in (1, 2)]
    assert harness.cached == {0: 0, 1: 0}
    assert (harness.computed_tokens - 2 * 49 < 20) == caching


def test_a_prompt_is_admitted_only_when_all_of_it_fits():
    harness = Harness(pages=32, budget=16)
    for token in (1, 2):
        harness.add([token] * 90, 5)
    harness.drain()
    assert harness.scheduler.stats().preemptions == 0
    assert harness.computed_tokens == 2 * 94


def test_an_oldest_request_that_does_not_fit_is_not_overtaken():
    harness = Harness(pages=16, k=1)
    harness.add([1] * 30, 10)
    large, small = harness.add([2] * 40), harness.add([3])
    harness.drain()
    assert list(harness.finished) == [0, large, small]


def test_only_what_gets_tokens_is_admitted():
    harness = Harness(budget=10)
    for token in range(3):
        harness.add([token] * 10, 5)
    harness.step()
    assert harness.scheduler.stats().waiting == 2


@pytest.mark.parametrize(
    ("options", "starves"), [({"k": 2}, False), ({}, False), ({"k": "inf"}, True)]
)
def test_a_cold_request_is_served_among_endless_hits(options, starves):
    harness = Harness(budget=1, **options)
    harness.add([1] * 9)
    harness.drain()
    cold = harness.add([2])
    for _ in range(30):
        harness.add([1] * 9)
        harness.step()
    assert (cold not in harness.finished) == starves
