"""The scheduler of a model with checkpoints, on a stand-in that shows any wrong state or KV."""

import random
from collections import Counter

import pytest

from klpm.engine.protocol import Sampling
from klpm.engine.scheduling import checkpointing
from klpm.engine.scheduling.checkpointing import GRID_TOKENS
from klpm.engine.scheduling.windows import least_window_pages
from support.scheduling import Harness, StandInDrafter, undisturbed
from support.storage import Storage

TIERS = {"none": None, "disk": {}, "host": {"keeps_in_host": True, "cap": None}}


def random_traffic(seed, tier, has_window):
    rng = random.Random(f"{seed} {tier}")
    size, k, storage = rng.choice([1, 2, 4]), rng.choice([1, 2, "inf", "auto", "auto"]), None
    if TIERS[tier] is not None:
        faults = {"pace": rng.choice([0.4, 1]), "failures": rng.choice([0, 0.1])}
        storage = Storage(**{"num_host_pages": 60, "cap": 600} | TIERS[tier], **faults, seed=seed)
    pages, budget = rng.choice([80, 120, 600]) // size, rng.choice([3, 16, 100])
    model = {"states": rng.choice([1, 2, 3, 5, 12, 60])}
    if has_window:
        window = rng.choice([1, 4, 5, 11])
        spare = rng.choice([0, 20, 60, 120]) // size
        model = {"window": window, "window_pages": least_window_pages(window, budget, size) + spare}
    harness = Harness(
        pages=pages,
        budget=budget,
        block_size=size,
        **model,
        overlap=seed % 2 == 1,
        storage=storage,
        drafter=StandInDrafter(0.7, seed),
        k=k,
        eviction=rng.choice(["lru", "queue"]),
        enable_prefix_caching=seed % 10 != 0 or storage is not None,
    )
    harness.is_another_rank = seed % 3 == 0
    scheduler, jobs, aborted, seen = harness.scheduler, {}, set(), Counter()
    stems = [rng.choices(range(3), k=44) for _ in range(3)]
    for _ in range(150):
        for _ in range(rng.choice([0, 0, 0, 0, 0, 1, 3])):
            prompt = rng.choice(stems)[: rng.randint(1, 44)]
            prompt += undisturbed(prompt, rng.randrange(8)) + rng.choices(range(3), k=2)
            job = prompt, rng.randint(1, 20), rng.choice([(), (), (2,)])
            fields = {
                "priority": rng.choice([-1, 0, 0, 3]) if k == "auto" else 0,
                "salt": rng.choice([b"", b"", b"other"]),
                "message_ends": sorted(rng.sample(range(1, 50), 3)),
            }
            jobs[harness.add(*job, **fields)] = job
        if jobs and rng.random() < 0.06:
            victim = rng.choice(list(jobs)[-4:])
            aborted.add(victim)
            scheduler.abort(victim)
        if rng.random() < 0.01:
            scheduler.reset_prefix_cache()
        harness.step()
        if rng.random() < 0.5:
            harness.commit_in_flight()
        scheduler.check()
        seen["pauses"] += len(scheduler.roster.prefilling) > 1
    harness.drain()
    for request_id, job in jobs.items():
        reply, expected = harness.replies[request_id], undisturbed(*job)
        assert reply == (expected[: len(reply)] if request_id in aborted else expected)
    stats = scheduler.stats()
    return seen + Counter(
        hits=stats.hit_tokens,
        accepted=sum(stats.drafts.accepted_by_position),
        preemptions=stats.preemptions,
        unresumable=stats.states.unresumable_tokens,
        tier_hits=sum(tier.hit_tokens for tier in stats.tiers.values()),
    )


@pytest.mark.parametrize("tier", TIERS)
@pytest.mark.parametrize("seeds", [range(12), pytest.param(range(12, 100), marks=pytest.mark.long)])
@pytest.mark.parametrize("has_window", [False, True])
def test_random_traffic_gets_undisturbed_replies(monkeypatch, tier, seeds, has_window):
    monkeypatch.setattr(checkpointing, "GRID_TOKENS", 8)
    monkeypatch.setattr(checkpointing, "_TIP_TOKENS", 12)
    monkeypatch.setattr(checkpointing, "GRID", checkpointing.GRID._replace(least_gain=2))
    seen = sum((random_traffic(seed, tier, has_window) for seed in seeds), Counter())
    expected = {"pauses", "hits", "accepted", "preemptions", "unresumable"}
    assert set(seen) == expected | ({"tier_hits"} if TIERS[tier] is not None else set())


def hybrid(**options):
    return Harness(**{"pages": 2000, "block_size": 16, "budget": 512, "states": 64} | options)


def text(count, seed):
    return random.Random(seed).choices(range(10, 300), k=count)


def cached_by(harness, prompt, max_tokens=1, **fields):
    request_id = harness.add(prompt, max_tokens, **fields)
    harness.drain()
    assert harness.replies[request_id] == undisturbed(prompt, max_tokens)
    return harness.cached[request_id]


@pytest.mark.parametrize("k", [1, 2, "inf", "auto"])
@pytest.mark.parametrize("budget", [50, 1000])
@pytest.mark.parametrize("states", [2, 64])
def test_siblings_that_wait_compute_their_prefix_once(k, budget, states):
    harness = hybrid(k=k, budget=budget, states=states)
    for own in range(6):
        harness.add(text(333, 0) + [own] * 40)
    harness.drain()
    assert harness.computed_tokens == 333 + 6 * 40
    assert sorted(harness.cached.values()) == [0] + [333] * 5


def test_checkpoints_cost_no_step():
    harness = hybrid()
    harness.add(text(500, 0), message_ends=[100, 200, 490])
    harness.step()
    assert harness.last_counts == [500] and harness.scheduler.stats().states.checkpoints >= 6


def test_a_fork_that_was_missed_is_counted_and_serves_the_next_request():
    harness, shared = hybrid(), text(700, 0)
    cached = [cached_by(harness, shared + [own] * 600) for own in range(3)]
    assert cached == [0, 2 * GRID_TOKENS, 700]
    assert harness.scheduler.stats().states.unresumable_tokens == 700 - 2 * GRID_TOKENS


def test_messages_marks_and_replies_can_be_resumed_at_their_ends():
    harness, prompt = hybrid(), text(900, 0)
    cached_by(harness, prompt, 30, message_ends=[150, 401, 880], shared_ends=[77])
    for end in (77, 150, 401, 880):
        assert cached_by(harness, prompt[:end] + [5] * 9) == end
    assert cached_by(harness, prompt + undisturbed(prompt, 30) + [5]) == 929


def test_a_match_inside_a_long_reply_loses_less_than_the_grid():
    harness, prompt = hybrid(), text(40, 0)
    cached_by(harness, prompt, 700)
    assert cached_by(harness, prompt + undisturbed(prompt, 650) + [5]) > 690 - GRID_TOKENS


def test_a_shared_prefix_outlasts_many_one_off_prompts():
    harness, system = hybrid(states=8), text(1000, 0)
    for seed in range(1, 30):
        cached = cached_by(harness, system + text(300, seed), message_ends=[1000, 1295])
        assert cached == (1000 if seed > 1 else 0)


@pytest.mark.parametrize("count", [4, 8])
def test_chats_that_take_turns_need_about_two_states_each(count):
    harness, computed = hybrid(states=2 * count + 1), 0
    chats = [(text(1000, 0), [1000]) for _ in range(count)]
    for turn in range(4):
        for own, (tokens, ends) in enumerate(chats, start=1):
            tokens += text(300, 10 * own + turn)
            ends.append(len(tokens))
            computed += len(tokens) - cached_by(harness, tokens + [7] * 5, message_ends=list(ends))
            tokens += text(50, 100 * own + turn)  # The template shows the reply in its own way.
            ends.append(len(tokens))
    assert computed <= 1.05 * (1000 + count * (300 + 3 * 350))


@pytest.mark.parametrize(("eviction", "is_kept"), [("queue", True), ("lru", False)])
def test_what_the_queue_wants_is_spared(eviction, is_kept):
    harness, prompt = hybrid(states=3, k=1, eviction=eviction, max_num_seqs=1), text(40, 0)
    cached_by(harness, prompt)
    for seed in range(1, 5):
        harness.add(text(400, seed))
    last = harness.add([*prompt, 5])
    harness.drain()
    assert (harness.cached[last] == 40) == is_kept


def test_policies_rank_by_what_can_be_resumed():
    harness, long, short = hybrid(k="inf", max_num_seqs=1), text(2000, 0), text(100, 1)
    cached_by(harness, long)
    cached_by(harness, short)
    matches_more, resumes_more = harness.add([*long[:250], 5]), harness.add([*short, 5])
    harness.drain()
    assert list(harness.finished)[2:] == [resumes_more, matches_more]


def test_prompt_logprobs_skip_nothing_and_leave_checkpoints():
    harness, prompt = hybrid(), text(100, 0)
    harness.add(prompt, sampling=Sampling(prompt_logprobs=0))
    harness.scheduler.schedule()
    assert harness.scheduler.stats().hit_tokens == 0 < harness.scheduler.stats().states.checkpoints


def test_a_system_prompt_survives_a_restart_and_is_loaded_once():
    storage, system = Storage(num_host_pages=400), text(1003, 0)
    cached_by(hybrid(storage=storage), system + text(50, 1), message_ends=[1003, 1050])
    harness = hybrid(storage=storage)
    assert [cached_by(harness, system + text(50, seed)) for seed in (2, 3)] == [1003, 1003]
    assert harness.scheduler.stats().tiers["disk"].hit_tokens == 1003


def windowed(window_tokens, **options):
    return hybrid(states=0, window=128, window_pages=window_tokens // 16, **options)


def test_while_window_pages_are_free_any_prefix_hits_to_the_token():
    harness, prompt = windowed(4000), text(900, 0)
    cached_by(harness, prompt, 300)
    whole = prompt + undisturbed(prompt, 299)
    for end in (7, 130, 611, 899, 1050, 1199):
        assert cached_by(harness, [*whole[:end], 5]) == end


def test_conversations_stay_resumable_on_little_more_than_a_window_each():
    harness, prompts = windowed(512 + 8 * 200), [text(2000, seed) for seed in range(8)]
    for prompt in prompts:
        cached_by(harness, prompt, 20, message_ends=[1995])
    for prompt in prompts:
        assert cached_by(harness, prompt + undisturbed(prompt, 20) + [5]) >= 1984


@pytest.mark.parametrize("k", [1, "auto"])
def test_siblings_that_wait_keep_their_window_among_long_suffixes(k):
    harness = windowed(900, k=k)
    for own in range(4):
        harness.add(text(1008, 0) + [own] * 1500)
    harness.drain()
    assert harness.computed_tokens == 1008 + 4 * 1500


def test_a_tier_brings_back_a_window_that_is_gone():
    harness, prompt = windowed(700, storage=Storage(num_host_pages=400)), text(3000, 0)
    cached_by(harness, prompt)
    assert cached_by(harness, [*prompt[:1000], 5]) == 1000
