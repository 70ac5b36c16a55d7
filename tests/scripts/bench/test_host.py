import re
from types import SimpleNamespace

import pytest
import torch

from klpm.engine.runner.runner import Runner
from klpm.engine.scheduling.scheduler import Scheduler
from klpm.scripts.bench import hollow_engine, host
from klpm.scripts.bench.host import Traffic


@pytest.fixture(autouse=True)
def one_layer(monkeypatch):
    monkeypatch.setattr(hollow_engine, "_LAYERS", 1)


def test_each_row_times_the_work_that_it_names(capsys, monkeypatch):
    """The clock here counts work: a millisecond for each token scheduled or request removed."""
    clock = SimpleNamespace(ticks=0)
    schedule, abort = Scheduler.schedule, Scheduler.abort

    def counting_schedule(scheduler):
        step = schedule(scheduler)
        clock.ticks += len(step.plan().token_ids) if step else 0
        return step

    def counting_abort(scheduler, request_id):
        waiting = len(scheduler.waiting)
        abort(scheduler, request_id)
        clock.ticks += waiting - len(scheduler.waiting)

    monkeypatch.setattr(Scheduler, "schedule", counting_schedule)
    monkeypatch.setattr(Scheduler, "abort", counting_abort)
    monkeypatch.setattr(host, "time", SimpleNamespace(perf_counter=lambda: clock.ticks / 1000))
    monkeypatch.setattr(host, "_REPEATS", 40)
    monkeypatch.setattr(host, "_time_whole_steps", lambda streams, context: None)
    host.main(["--waiting", "10", "--prompt-tokens", "1024", "--streams", "8", "--context", "128"])

    rows = re.findall(r"  (.+): mean (\S+) ms, P99 (\S+) ms", capsys.readouterr().out)
    queue = [
        ("schedule and commit a step of up to 512 tokens", 512),
        ("choose and remove a request", 1),
    ]
    decoding = [
        (f"{prompts}, stand-in {part}", 8)
        for prompts in ("unrelated", "in two levels of groups")
        for part in ("kernels", "kernels, planned anew as when the batch changes", "runner")
    ]
    expected = queue + queue + decoding
    assert [(name, float(p99)) for name, _, p99 in rows] == expected
    # The default policy leaves a step short if it ends a prompt. Every other row is constant.
    assert [name for name, mean, p99 in rows if mean != p99] == [expected[0][0]]


def test_only_the_grouped_streams_share_their_prompts():
    assert host._decoding(streams=8, context=128, shared=False).stats().hit_tokens == 0
    # Seven streams find the common eighth, and six of those also the part that four have.
    assert host._decoding(streams=8, context=128, shared=True).stats().hit_tokens == 7 * 16 + 6 * 96


def test_each_row_runs_the_steps_that_it_names(capsys, monkeypatch):
    plans, launches, timed = [], [], []
    hidden_states, milliseconds = Runner.hidden_states, Traffic.milliseconds

    def note_plan(runner, plan):
        plans.append(plan)
        return hidden_states(runner, plan)

    def note_row(traffic, engine, row):
        result = milliseconds(traffic, engine, row)
        timed.append((plans[-8:], launches.count("edit_logits")))
        return result

    monkeypatch.setattr(Runner, "hidden_states", note_plan)
    monkeypatch.setattr(Traffic, "milliseconds", note_row)
    monkeypatch.setattr(
        hollow_engine, "_drop_launch", lambda name, grid, **_: launches.append(name)
    )
    monkeypatch.setattr(host, "_REPEATS", 32)
    monkeypatch.setattr(host, "_WARM_UP_STEPS", 4)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    host._time_whole_steps(streams=16, context=512)

    assert len(re.findall(r"  .+: mean \d+\.\d+ ms", capsys.readouterr().out)) == 4
    (short, _), (changing, _), (plain, plain_edits), (penalized, edits) = timed
    assert all(plan.starts.tolist() == [512] and plan.counts.tolist() == [40] for plan in short)
    for plan in changing:
        assert plan.counts.tolist() == [1] * (len(plan.counts) - 1) + [40]
        assert len(plan.counts) >= 14 and set(plan.sharing.depths.tolist()) == {0, 4, 32}
    assert all(plan.counts.tolist() == [1] * 16 for plan in plain + penalized)
    assert plain_edits == 0 and edits >= 8


def test_prompts_may_share_part_of_a_page_although_the_pool_has_no_memory(capsys, monkeypatch):
    monkeypatch.setattr(host, "_REPEATS", 8)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    host.main(["--waiting", "1", "--prompt-tokens", "1024", "--streams", "8", "--context", "2000"])
    assert capsys.readouterr().out.count(": mean ") == 2 * 2 + 2 * 3 + 4
