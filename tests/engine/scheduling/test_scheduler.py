import itertools
import random
from array import array

import numpy as np
import pytest

from klpm.engine.options import SchedulerOptions
from klpm.engine.protocol import Sampling, Submission
from klpm.engine.scheduling import policies
from klpm.engine.scheduling.admission import Admission
from klpm.engine.scheduling.costs import StepCost
from klpm.engine.scheduling.decoding import Decoding
from klpm.engine.scheduling.pacing import Pacer
from klpm.engine.scheduling.request import TRANSITIONS, State
from klpm.engine.scheduling.roster import Roster
from klpm.engine.scheduling.scheduler import Scheduler
from klpm.engine.scheduling.step import Step
from support.scheduling import Harness, undisturbed


@pytest.mark.parametrize("seed", range(120))
def test_random_traffic_gets_right_tokens_and_loses_no_page(seed):
    random_traffic(seed)


@pytest.mark.parametrize("seed", range(40))
def test_random_traffic_of_several_tenants(seed):
    random_traffic(seed, weights=(1, 2, 5))


def test_random_traffic_pauses_copies_preempts_and_aborts_together(monkeypatch):
    harness, seen = Harness(pages=16, budget=5, overlap=True), []

    def watch(owner, name):
        method = getattr(owner, name)

        def note_and_call(*arguments):
            seen.append((name, len(harness.scheduler.roster.prefilling) > 1))
            return method(*arguments)

        monkeypatch.setattr(owner, name, note_and_call)

    watch(Decoding, "_preempt_one")
    watch(Admission, "_catch_up")
    watch(Scheduler, "_end")
    watch(Step, "copy_page")
    drive(harness, random.Random(0), steps=1500, priorities=[-1, 0, 0, 3])
    assert {"_preempt_one", "_catch_up", "copy_page"} <= {name for name, _ in seen}
    paused_during = {name for name, paused in seen if paused}
    assert {"_preempt_one", "_catch_up", "_end"} <= paused_during


def test_every_transition_happens_and_any_other_is_refused(monkeypatch):
    seen, move = set(), Roster.move

    def note_and_move(roster, request, state):
        seen.add((request.state, state))
        move(roster, request, state)

    monkeypatch.setattr(Roster, "move", note_and_move)
    for k in (2, "auto"):
        harness = Harness(pages=12, budget=5, overlap=True, k=k)
        drive(harness, random.Random(0), steps=800, priorities=[0])
    assert seen == {(old, new) for old, allowed in TRANSITIONS.items() for new in allowed}
    request_id, roster = harness.add([1]), harness.scheduler.roster
    with pytest.raises(RuntimeError, match="from WAITING to DECODING"):
        roster.move(roster.requests[request_id], State.DECODING)


def assert_the_states_decide_who_is_where(scheduler):
    roster = scheduler.roster
    requests = roster.requests.values()
    leased = [request for request in requests if request.lease]
    for members, states in [
        (roster.waiting, "WAITING PAUSABLE"),
        (roster.prefilling, "PAUSABLE PREFILLING"),
        (roster.replying, "DECODING FINISHING"),
        (roster.batch.requests, "DECODING"),
        (roster.preempted, "PREEMPTED"),
        (leased, "PAUSABLE PREFILLING DECODING FINISHING"),
    ]:
        expected = [request.id for request in requests if request.state.name in states.split()]
        assert sorted(request.id for request in members) == expected
    assert scheduler.cache.tree.root.waiters == sorted(roster.waiting._requests)
    parts, checked = roster.waiting._parts, 0
    for queue in [roster.waiting, *parts]:
        own = queue._requests.keys()
        expected = {node: [t for t in node.waiters if t in own] for node in scheduler.cache.tree}
        indexes = [] if queue is roster.waiting else [queue.tickets]
        for index, _ in queue._indexes:
            indexes.append({node: sorted(each.ticket for each in index[node]) for node in index})
        for tickets in indexes:
            assert tickets == {node: waiters for node, waiters in expected.items() if waiters}
        checked += len(indexes)
    assert checked == len(scheduler.cache.tree._indexes)


def random_traffic(seed, weights=()):
    rng = random.Random(seed)
    size, k = rng.choice([1, 2, 4]), rng.choice([1, 2, "inf", "auto", "auto", "auto"])
    harness = Harness(
        pages=rng.randint(40, 70) // size,
        budget=rng.choice([1, 5, 16, 100]),
        block_size=size,
        overlap=seed % 2 == 1,
        k=k,
        pacer=Pacer(StepCost(per_token=rng.choice([0, 0.02]))),
        eviction=rng.choice(["lru", "queue"]),
        max_num_seqs=rng.choice([1, 3, 50]),
        enable_prefix_caching=seed % 10 != 0,
        weights=weights,
    )
    harness.is_another_rank = seed % 3 == 0
    priorities = [-1, 0, 0, 3] if k == "auto" else [0]
    drive(harness, rng, steps=150, priorities=priorities, tenants=len(weights))


def drive(harness, rng, steps, priorities, tenants=0):
    jobs, aborted = {}, set()
    for _ in range(steps):
        if rng.random() < 0.35:
            prompt = [int(rng.random() < 0.15) for _ in range(rng.randint(1, 24))]
            job = prompt, rng.randint(1, 16), rng.choice([(), (), (2,)])
            tenant = rng.randrange(tenants) if tenants else 0
            jobs[harness.add(*job, priority=rng.choice(priorities), tenant=tenant)] = job
        if jobs and rng.random() < 0.15:
            victim = rng.choice(list(jobs)[-8:])
            aborted.add(victim)
            harness.scheduler.abort(victim)
        harness.step()
        harness.scheduler.check()
        assert_the_states_decide_who_is_where(harness.scheduler)
    harness.drain()
    for request_id, job in jobs.items():
        reply, expected = harness.replies[request_id], undisturbed(*job)
        assert harness.cached.get(request_id, 0) < len(job[0])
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


@pytest.mark.parametrize(("length", "cached"), [(1, 0), (7, 6), (8, 7), (9, 8)])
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
    assert harness.cached[1] == 15  # 15 of the 16 tokens have KV.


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


@pytest.mark.parametrize("seed", range(10))
def test_reuse_is_the_longest_common_prefix_with_any_earlier_prompt(seed):
    rng, harness, earlier = random.Random(seed), Harness(pages=500), []
    for _ in range(40):
        prompt = [int(rng.random() < 0.2) * 256 for _ in range(rng.randint(1, 20))]
        salt = rng.choice([b"", b"a" * 32, b"b" * 32])
        request_id = harness.add(prompt, salt=salt)
        harness.drain()
        others = [other for other, other_salt in earlier if other_salt == salt]
        shared = [n for n in range(len(prompt)) for other in others if prompt[:n] == other[:n]]
        assert harness.cached[request_id] == max(shared, default=0)
        earlier.append((prompt, salt))


def test_items_of_one_batch_all_copy_the_end_of_a_warm_context():
    harness = Harness()
    harness.add([7] * 10)
    harness.drain()
    items = [harness.add([7] * 10 + [own] * 4) for own in range(5)]
    harness.drain()
    assert [harness.cached[item] for item in items] == [10] * 5


@pytest.mark.parametrize(
    ("options", "overtakes"), [({}, True), ({"k": 2}, False), ({"k": "inf"}, False)]
)
def test_only_auto_pauses_a_long_prefill_and_it_loses_nothing(options, overtakes):
    harness = Harness(budget=16, **options)
    long = harness.add([1] * 200)
    harness.step()
    short = harness.add([2] * 3)
    harness.step()
    assert (short in harness.finished) == overtakes
    assert harness.last_counts == ([3] if overtakes else [16])
    harness.drain()
    assert harness.computed_tokens == 203
    assert harness.replies[long] == undisturbed([1] * 200, 1)


def test_a_paused_request_takes_over_what_its_sibling_computed():
    harness = Harness(budget=10)
    paused = harness.add([1] * 100 + [2] * 20)
    harness.step()
    sibling = harness.add([1] * 100 + [3], priority=-1)
    harness.drain()
    assert list(harness.finished) == [sibling, paused]
    assert harness.computed_tokens == 121 + 2  # The page in which it was paused is not shared.
    assert harness.cached == {sibling: 8, paused: 90}


def test_paused_requests_that_fill_the_pool_go_on_when_the_best_does_not_fit():
    harness = Harness(pages=30, budget=4)
    for priority in range(0, -6, -1):
        harness.add([10 - priority] * 40, priority=priority)
        harness.step()
    assert harness.scheduler.stats().running == harness.scheduler.stats().waiting == 3
    harness.drain()
    assert harness.computed_tokens == 6 * 40


def test_lower_priorities_run_first_and_are_preempted_last():
    harness = Harness(max_num_seqs=1)
    priorities = [5, -2, 0, 2**62, 1]
    for own, priority in enumerate(priorities):
        harness.add([own] * (30 - own), priority=priority)
    harness.drain()
    assert [priorities[request_id] for request_id in harness.finished] == sorted(priorities)

    harness = Harness(pages=20)
    relaxed = harness.add([1] * 10, 40, priority=1)
    harness.step()
    urgent = harness.add([2] * 10, 40)
    harness.drain()
    assert list(harness.finished) == [urgent, relaxed]


@pytest.mark.parametrize(
    "options", [{"k": 1}, {"k": 2}, {"k": "inf"}, {"scheduling_policy": "hrrn"}]
)
def test_a_choice_that_does_not_fit_keeps_its_turn(options):
    harness = Harness(pages=32, **options)
    harness.add([1] * 60, 40)
    harness.step()
    blocked = harness.add([2] * 80)
    harness.step()
    later = [harness.add([1] * 9), harness.add([3])]
    harness.drain()
    assert list(harness.finished)[:2] == [0, blocked] and set(later) < set(harness.finished)


def test_chunks_shrink_with_context_beside_a_stream_and_are_full_alone():
    cost = StepCost(per_token=1e-3, per_pair=2e-6)
    harness = Harness(pages=600, budget=300, pacer=Pacer(cost))
    stream = harness.add([2], 8)
    harness.step()
    harness.add([1] * 2000)
    start, chunks = 0, []
    while stream not in harness.finished:
        harness.step()
        _, count = harness.last_counts
        assert 0.24 < cost(np.array([start]), np.array([count])) <= 0.25
        start += count
        chunks.append(count)
    assert chunks == sorted(set(chunks), reverse=True)
    harness.step()
    assert harness.last_counts == [300]


def test_a_paced_chunk_still_gives_each_expert_its_rows():
    harness = Harness(
        pages=600, budget=300, pacer=Pacer(StepCost(per_token=1), expert_usage=1 / 16)
    )
    harness.add([2], 8)
    harness.step()
    harness.add([1] * 2000)
    harness.step()
    assert harness.last_counts == [1, 8 * 16]


def test_the_pacer_learns_the_cost_from_the_steps_it_sees():
    cost, pacer = StepCost(per_step=0.01, per_token=1e-3, per_pair=2e-6), Pacer()
    scheduler = Scheduler(SchedulerOptions(), 1000, 300, pacer)
    for request_id, length in enumerate([1500, 40, 700]):
        scheduler.add(Submission(request_id, array("i", [request_id] * length).tobytes(), 3))
    while scheduler.has_work:
        step = scheduler.schedule()
        plan = step.plan()
        pacer.observe(plan, cost(plan.starts, plan.counts))
        scheduler.commit(step, [0] * len(step.sampled))
    assert pacer.seconds(3000, 100) == pytest.approx(Pacer(cost).seconds(3000, 100), rel=0.01)


def test_locked_pages_that_others_wait_for_do_not_make_eviction_harmful():
    harness = Harness(pages=40, budget=100, max_num_seqs=1)
    harness.add([1] * 80)
    harness.drain()
    harness.add([2] * 78, 2)
    harness.step()
    harness.add([2] * 77)
    assert not harness.cache.would_evict_wanted(20)
    harness.add([1] * 9)
    assert harness.cache.would_evict_wanted(19) and not harness.cache.would_evict_wanted(18)


def test_a_prompt_in_many_chunks_is_one_node():
    harness = Harness(budget=5)
    harness.add([1] * 200)
    harness.drain()
    assert len(list(harness.cache.tree)) <= 3


def with_preempted_replies(priorities, **options):
    """All but the first, which is the most urgent and is still running."""
    harness = Harness(**{"pages": 30, "budget": 8, "enable_prefix_caching": False} | options)
    for own, priority in enumerate([-1, *priorities]):
        harness.add([own] * 24, 40, priority=priority)
        for _ in range(4):
            harness.step()
    for _ in priorities:
        harness.scheduler._decoding._preempt_one()
    return harness


def test_an_urgent_request_goes_before_less_urgent_preempted_replies():
    harness = Harness(pages=128, budget=512, block_size=16)
    for own in range(64):
        harness.add([own] * 8, 400, priority=10)
    while harness.scheduler.stats().preemptions < 20:
        harness.step()
    urgent = harness.add([99] * 16, priority=-10)
    for _ in range(2):
        harness.step()
    assert urgent in harness.finished


@pytest.mark.parametrize(("priority", "counts"), [(4, [1, 3]), (5, [1, 7])])
@pytest.mark.parametrize("steps", [0, 1], ids=["preempted", "resuming"])
def test_only_a_more_urgent_prompt_gets_a_step_ahead_of_a_reply(steps, priority, counts):
    harness = with_preempted_replies([5])
    for _ in range(steps):
        harness.step()
    harness.add([9] * 3, priority=priority)
    harness.step()
    assert harness.last_counts == counts
    harness.drain()
    assert harness.replies[1] == undisturbed([1] * 24, 40)


def test_the_most_urgent_preempted_reply_resumes_first():
    harness = with_preempted_replies([1], pages=100)
    roster = harness.scheduler.roster
    roster.move(roster.requests[0], State.PREEMPTED)
    roster.preempted.reverse()  # As if the less urgent one was preempted last.
    harness.step()
    assert [request.id for request in roster.prefilling] == [0]


def test_preempted_replies_end_among_endless_urgent_requests(monkeypatch):
    monkeypatch.setattr(policies, "LEAST_PATIENCE", 0)
    harness = with_preempted_replies([5, 6], pages=100)
    patience, resumed_after = policies.PATIENCE_PER_TOKEN * 24, {}
    lengths = {reply: len(harness.replies[reply]) for reply in (1, 2)}
    for _ in range(120):
        harness.add([9] * 8)
        harness.step()
        urgent_tokens = 8 * sum(request_id > 2 for request_id in harness.finished)
        for reply, length in lengths.items():
            if len(harness.replies[reply]) > length:
                resumed_after.setdefault(reply, urgent_tokens)
    assert sorted(resumed_after.values()) == pytest.approx([patience, 2 * patience], abs=16)
    assert {1, 2} <= harness.finished.keys()


UNCACHEABLE = {
    "scored": (SchedulerOptions(), Sampling(prompt_logprobs=0)),
    "caching off": (SchedulerOptions(enable_prefix_caching=False), Sampling()),
}


def chunks_of(arrivals, options, sampling):
    """Each step's starts and counts. `arrivals` has the new prompts of each step."""
    scheduler, ids, chunks = Scheduler(options, 10_000, 512), itertools.count(), []
    arrivals = list(arrivals)
    while arrivals or scheduler.has_work:
        for length, priority in arrivals.pop(0) if arrivals else []:
            own = next(ids)
            prompt = array("i", [own] * length).tobytes()
            scheduler.add(Submission(own, prompt, 1, sampling=sampling, priority=priority))
        step = scheduler.schedule()
        plan = step.plan()
        chunks.append(list(zip(plan.starts.tolist(), plan.counts.tolist(), strict=True)))
        scheduler.commit(step, [0] * len(step.sampled))
    return chunks


@pytest.mark.parametrize("kind", UNCACHEABLE)
def test_an_uncacheable_prompt_that_is_nearly_done_is_not_paused(kind):
    arrivals = [[(4100, 0)], *[[]] * 7, *[[(180, 0)] * 3] * 50]
    assert chunks_of(arrivals, *UNCACHEABLE[kind])[8][0] == (4096, 4)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", UNCACHEABLE)
def test_prompts_that_share_nothing_get_the_same_steps_whether_cacheable_or_not(kind, seed):
    rng = random.Random(seed)
    jobs = [(rng.choice([20, 180, 900, 2000]) + own, rng.choice([0, 0, 1])) for own in range(150)]
    arrivals = [[job] if rng.random() < 0.5 else [] for job in jobs]
    cacheable = chunks_of(arrivals, SchedulerOptions(), Sampling())
    assert chunks_of(arrivals, *UNCACHEABLE[kind]) == cacheable
