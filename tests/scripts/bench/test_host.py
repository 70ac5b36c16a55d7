import re
from types import SimpleNamespace

from klpm.engine.scheduling.scheduler import Scheduler
from klpm.scripts.bench import host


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
