import pytest

from klpm.engine.analysis.simulator import Tier, simulate, simulate_paper
from klpm.engine.analysis.workloads import Query, Segment
from klpm.engine.options import SchedulerOptions
from klpm.engine.scheduling.costs import StepCost


@pytest.mark.parametrize(("k", "expected"), [("auto", [5010, 434]), (1, [5000, 4410])])
def test_a_short_request_waits_for_one_chunk_or_for_the_whole_prefill(k, expected):
    queries = [Query(0, (Segment(0, 5000),)), Query(600, (Segment(1, 10),))]
    assert simulate(queries, SchedulerOptions(k=k)).ttft.tolist() == expected


@pytest.mark.parametrize("run", [simulate, simulate_paper])
def test_a_turn_arrives_after_the_reply_before_it_and_its_think_time(run):
    first = Query(0, (Segment(0, 100),))
    second = Query(1, (Segment(0, 100), Segment(1, 10)), follows=0, think_time=50)
    # It finds the second turn, which came at 150, still running.
    other = Query(155, (Segment(2, 20),))
    assert run([first, second, other], SchedulerOptions(k=1)).ttft.tolist() == [100, 10, 25]


def test_a_turn_waits_for_the_whole_reply():
    first = Query(0, (Segment(0, 32),), output_tokens=9)
    second = Query(0, (Segment(0, 32), Segment(1, 10)), follows=0)
    outcome = simulate([first, second], SchedulerOptions(), StepCost(per_token=1))
    assert outcome.ttft.tolist() == [32, 10]


def evicted_and_asked_again(arrival):
    """In a pool of 2,048 tokens, the second prompt leaves nothing of the first."""
    return [
        Query(0, (Segment(0, 1024),)),
        Query(10_000, (Segment(1, 2047),)),
        Query(arrival, (Segment(0, 1024), Segment(2, 10))),
    ]


@pytest.mark.parametrize("k", [1, "auto"])
@pytest.mark.parametrize(("cost", "token_time"), [(None, 1), (StepCost(per_token=2), 2)])
@pytest.mark.parametrize(
    ("tier", "tokens"),
    [
        (Tier(tokens=10_000, cost=0.25), 256 + 10),
        (Tier(tokens=10_000, cost=0), 10),
        (Tier(tokens=10_000, cost=1.5), 1034),
        (Tier(tokens=1024, cost=0.25), 1034),
    ],
    ids=["loaded", "free", "slower than computing", "too small"],
)
def test_a_tier_brings_back_an_evicted_prefix_at_its_cost(k, cost, token_time, tier, tokens):
    options = SchedulerOptions(k=k, kv_cache_tokens=2048)
    outcome = simulate(evicted_and_asked_again(20_000), options, cost, tier=tier)
    assert outcome.ttft.tolist() == [count * token_time for count in (1024, 2047, tokens)]


def test_a_tier_reads_ahead_while_another_request_is_computed():
    queries = [Query(20_000, (Segment(3, 500),)), *evicted_and_asked_again(20_000)]
    options = SchedulerOptions(k=1, kv_cache_tokens=2048)
    outcome = simulate(queries, options, tier=Tier(tokens=10_000, cost=0.25))
    assert outcome.ttft[-1] == 500 + 10
