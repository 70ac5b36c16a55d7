from array import array

import numpy as np

from klpm.engine.options import SchedulerOptions
from klpm.engine.parallel.plan_coding import PlanDecoder, PlanEncoder, message_words
from klpm.engine.protocol import Submission
from klpm.engine.scheduling.scheduler import Scheduler
from klpm.engine.scheduling.step_plan import StepPlan


def plans(lengths, steps):
    scheduler = Scheduler(SchedulerOptions(block_size=4), num_pages=4000, token_budget=10_000)
    for request_id, length in enumerate(lengths):
        scheduler.add(Submission(request_id, array("i", [request_id] * length).tobytes(), 100))
    for _ in range(steps):
        step = scheduler.schedule()
        yield step.plan()
        scheduler.commit(step, [0] * len(step.sampled))


def send(plans):
    """Checks that each plan arrives whole, and returns the lengths of the messages."""
    encoder, decoder, lengths = PlanEncoder(), PlanDecoder(), []
    for plan in plans:
        words = encoder.encode(plan)
        assert message_words(words) == len(words)
        received = decoder.decode(np.append(words, np.zeros(9, np.int32)))
        for field in set(StepPlan._fields) - {"transfers", "sharing", "leases"}:
            assert getattr(received, field).tolist() == getattr(plan, field).tolist()
        lengths.append(len(words))
    return lengths


def test_a_decode_step_costs_the_same_at_any_context_length():
    short, long = send(plans([8, 9], steps=12)), send(plans([4000, 4001], steps=12))
    assert short[2:] == long[2:] and max(long[2:]) < 40


def test_a_new_scheduler_inherits_no_page_table():
    send([*plans([20, 30], steps=3), *plans([50, 8], steps=3)])


def test_every_array_arrives_in_its_own_field():
    names = [name for name in StepPlan._fields if name not in ("transfers", "sharing", "leases")]
    send([StepPlan(**{name: np.arange(i, 2 * i + 1) for i, name in enumerate(names)})])


def test_a_made_up_plan_may_come_between_two_steps():
    one_table_for_both = ([5, 6], [0, 0, 0], [0, 0], [9, 3], [1, 1], [1, 1])
    made_up = StepPlan(*(np.array(column, np.int32) for column in one_table_for_both))
    *before, after = plans([20, 30], steps=4)
    send([*before, made_up, after])
