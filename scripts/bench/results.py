"""Turns the timings of a serving benchmark into figures, and reads saved ones."""

from collections.abc import Sequence
from pathlib import Path

import msgspec

from klpm.engine.errors import StartupError
from klpm.engine.user_files import read_json_object
from klpm.scripts.bench.client import Timing
from klpm.scripts.bench.workloads import Headline, RequestClass
from klpm.scripts.report import Run, distribution


class _SavedRun(msgspec.Struct):
    name: str
    workload: str
    rate: float | None
    ttft: dict[str, float] | None
    tpot: dict[str, float] | None
    prompt_tokens_per_second: float
    output_tokens_per_second: float
    goodput: float
    cached_fraction: float
    failures: int
    timeouts: int
    headline: Headline
    hardware_limit: float | None
    ttft_limit: float
    tpot_limit: float
    # Older files lack these, and only a workload of two classes has the last two.
    token_gap: dict[str, float] | None = None
    ttft_short: dict[str, float] | None = None
    ttft_long: dict[str, float] | None = None


def summarize(
    timings: Sequence[Timing], ttft_limit: float, tpot_limit: float, uncounted_tokens: int = 0
) -> Run:
    done = [timing for timing in timings if timing.error is None]
    timed_out = [timing for timing in timings if timing.timed_out]
    good = [t for t in done if t.ttft <= ttft_limit and (t.tpot or 0) <= tpot_limit]
    seconds = max(t.due + t.end for t in timings) - min(t.due for t in timings)
    prompt_tokens = sum(t.prompt_tokens for t in done)
    return {
        "seconds": seconds,
        "ttft": _ttft(timings),
        "timeouts": len(timed_out),
        "tpot": distribution([t.tpot for t in done if t.tpot is not None]),
        "token_gap": distribution([gap for t in done for gap in t.token_gaps]),
        "requests_per_second": len(done) / seconds,
        "prompt_tokens_per_second": (prompt_tokens - uncounted_tokens * len(done)) / seconds,
        "output_tokens_per_second": sum(t.output_tokens for t in done) / seconds,
        "goodput": len(good) / seconds,
        "cached_fraction": sum(t.cached_tokens for t in done) / max(1, prompt_tokens),
        "failures": len(timings) - len(done),
        "errors": sorted({timing.error for timing in timings if timing.error})[:5],
    }


def ttft_by_class(timings: Sequence[Timing], classes: Sequence[RequestClass]) -> Run:
    """`classes` has an entry for each timing, or none at all."""
    members: dict[RequestClass, list[Timing]] = {}
    for name, timing in zip(classes, timings, strict=False):
        members.setdefault(name, []).append(timing)
    return {f"ttft_{name}": _ttft(own) for name, own in members.items()}


def _ttft(timings: Sequence[Timing]) -> dict[str, float] | None:
    done = [t.ttft for t in timings if t.error is None]
    # Leaving out those that timed out would flatter the tail. With them it is a lower bound.
    return distribution(done + [t.first_token or t.end for t in timings if t.timed_out])


def read_runs(path: Path) -> list[Run]:
    runs = read_json_object(path.expanduser()).get("runs")
    try:
        msgspec.convert(runs, list[_SavedRun])
    except msgspec.ValidationError as error:
        raise StartupError(f"{path}: not a file from `klpm bench serve` ({error})") from None
    if not runs:
        raise StartupError(f"{path}: it holds no runs")
    return list(runs)
