"""The scheduler with drafts, on a stand-in model whose KV shows any wrong token or page."""

import random
from collections import Counter

import pytest

from support.scheduling import Harness, StandInDrafter, undisturbed
from support.storage import Storage

TIERS = {"none": None, "disk": {}, "host": {"keeps_in_host": True, "cap": None}}


def watch_steps(harness, budget):
    schedule = harness.scheduler.schedule

    def checked():
        step = schedule()
        if step.drafts:
            assert step.plan().counts.tolist() == [1 + len(draft.tokens) for draft in step.drafts]
            assert sum(step.plan().counts) <= budget
        return step

    harness.scheduler.schedule = checked


def random_traffic(seed, accuracy, tier):
    rng = random.Random(f"{seed} {accuracy} {tier}")
    size, budget = rng.choice([1, 2, 4]), rng.choice([4, 16, 100])
    drafter, storage = StandInDrafter(accuracy, seed), None
    if TIERS[tier] is not None:
        storage = Storage(**{"num_host_pages": 40, "cap": 200} | TIERS[tier], seed=seed)
    harness = Harness(
        pages=rng.randint(48, 70) // size,
        budget=budget,
        block_size=size,
        overlap=seed % 2 == 1,
        storage=storage,
        drafter=drafter,
    )
    harness.is_another_rank = rng.random() < 0.5
    watch_steps(harness, budget)
    scheduler, jobs, aborted, seen = harness.scheduler, {}, set(), Counter()
    stems = [[rng.randrange(3) for _ in range(20)] for _ in range(3)]
    for _ in range(120):
        if rng.random() < 0.25:
            prompt = rng.choice(stems)[: rng.randint(1, 20)]
            # Going on from a reply, rightly or as a wrong draft did, asks for the KV behind it.
            prompt += undisturbed(prompt, rng.randrange(8)) + rng.choices(range(3), k=2)
            job = prompt, rng.randint(1, 16), rng.choice([(), (), (2,)])
            jobs[harness.add(*job, priority=rng.choice([-1, 0, 0, 3]))] = job
        if jobs and rng.random() < 0.06:
            victim = rng.choice(list(jobs)[-4:])
            aborted.add(victim)
            scheduler.abort(victim)
        harness.step()
        if rng.random() < 0.5:
            harness.commit_in_flight()
        scheduler.check()
        seen["pauses"] += len(scheduler.roster.prefilling) > 1
    harness.drain()
    for request_id, job in jobs.items():
        reply, expected = harness.replies[request_id], undisturbed(*job)
        assert reply == (expected[: len(reply)] if request_id in aborted else expected)
    assert sorted(drafter.retired) == list(jobs)
    stats = scheduler.stats()
    accepted = sum(stats.drafts.accepted_by_position)
    return seen + Counter(
        accepted=accepted,
        rejected=stats.drafts.drafted_tokens - accepted,
        preemptions=stats.preemptions,
        tier_hits=sum(tier.hit_tokens for tier in stats.tiers.values()),
    )


@pytest.mark.parametrize("tier", TIERS)
@pytest.mark.parametrize("accuracy", [0, 0.7, 1])
def test_random_traffic_gets_undisturbed_replies(accuracy, tier):
    seen = sum((random_traffic(seed, accuracy, tier) for seed in range(8)), Counter())
    assert seen["preemptions"] and seen["pauses"]
    assert bool(seen["accepted"]) == (accuracy > 0)
    assert bool(seen["rejected"]) == (accuracy < 1)
    assert bool(seen["tier_hits"]) == (tier != "none")


@pytest.mark.parametrize("tier", TIERS)
def test_a_prompt_that_repeats_a_rejected_draft_finds_none_of_it(tier):
    storage = None if TIERS[tier] is None else Storage(**TIERS[tier])
    harness = Harness(storage=storage, drafter=StandInDrafter(0, lengths=[9]))
    prompt = [0, 1, 2, 0, 1, 2, 0]
    request_id = harness.add(prompt, 30)
    harness.step()
    harness.step()
    assert harness.last_counts == [10]
    pages = harness.scheduler.roster.requests[request_id].pages
    written = [harness.slots[pages[at // 4], at % 4][0] for at in range(17)]
    harness.scheduler.abort(request_id)
    harness.drain()
    if storage:
        harness.cache.evict(harness.cache.evictable)
    again = harness.add(written, 3)
    harness.drain()
    assert harness.cached[again] == len(prompt) + 1
    assert harness.replies[again] == undisturbed(written, 3)


def test_a_step_with_prefill_has_no_draft():
    harness = Harness(drafter=StandInDrafter(1, lengths=[3]))
    harness.add([1, 2], 40)
    harness.step()
    harness.step()
    assert harness.last_counts == [4]
    harness.add([0] * 6, 40)
    harness.step()
    assert harness.last_counts == [1, 6]
    harness.step()
    assert harness.last_counts == [4, 4]


def test_a_draft_leaves_the_last_page_to_the_request_that_needs_it_next():
    harness = Harness(pages=4, drafter=StandInDrafter(0, lengths=[9]), scheduling_policy="fcfs")
    jobs = [([0] * 5, 8), ([1] * 3, 3)]
    for job in jobs:
        harness.add(*job)
    before = harness.scheduler.stats()
    harness.drain()
    after = harness.scheduler.stats()
    assert after.preemptions == 0
    assert before.drafts.drafts == 0 < after.drafts.drafts
    assert list(harness.replies.values()) == [undisturbed(*job) for job in jobs]
