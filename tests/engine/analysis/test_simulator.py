import pytest

from klpm.engine.analysis.simulator import simulate, simulate_paper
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
