import re

import torch

from klpm.engine.runner.runner import Runner
from klpm.scripts.bench import host, host_steps
from klpm.scripts.bench.host_steps import Traffic


def test_each_row_runs_the_steps_that_it_names(capsys, monkeypatch):
    plans, launches, timed = [], [], []
    hidden_states, milliseconds, engine = Runner.hidden_states, Traffic.milliseconds, Traffic.engine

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
        Traffic, "engine", lambda traffic, launch: engine(traffic, launch, layers=1)
    )
    monkeypatch.setattr(host, "drop_launch", lambda name, grid, **_: launches.append(name))
    monkeypatch.setattr(host, "_REPEATS", 32)
    monkeypatch.setattr(host_steps, "_WARM_UP_STEPS", 4)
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
