"""Turns the timings of a serving benchmark into figures, and reads saved ones."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import msgspec

from klpm.engine.errors import StartupError
from klpm.engine.user_files import read_json_object
from klpm.scripts.bench.client import Timing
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
    headline: Literal["ttft.p99", "prompt_tokens_per_second", "output_tokens_per_second"]
    hardware_limit: float | None


def summarize(timings: Sequence[Timing], ttft_limit: float, tpot_limit: float) -> Run:
    done = [(timing, timing.first_token or 0) for timing in timings if timing.error is None]
    tpots = [
        (t.end - ttft) / (t.output_tokens - 1) if t.output_tokens > 1 else None for t, ttft in done
    ]
    seconds = max(t.due + t.end for t in timings) - min(t.due for t in timings)
    late = [timing.first_token or timing.end for timing in timings if timing.timed_out]
    prompt_tokens = sum(t.prompt_tokens for t, _ in done)
    good = sum(
        ttft <= ttft_limit and (tpot or 0) <= tpot_limit
        for (_, ttft), tpot in zip(done, tpots, strict=True)
    )
    return {
        "seconds": seconds,
        # Leaving out those that timed out would flatter the tail. With them it is a lower bound.
        "ttft": distribution([ttft for _, ttft in done] + late),
        "timeouts": len(late),
        "tpot": distribution([tpot for tpot in tpots if tpot is not None]),
        "requests_per_second": len(done) / seconds,
        "prompt_tokens_per_second": prompt_tokens / seconds,
        "output_tokens_per_second": sum(t.output_tokens for t, _ in done) / seconds,
        "goodput": good / seconds,
        "cached_fraction": sum(t.cached_tokens for t, _ in done) / max(1, prompt_tokens),
        "failures": len(timings) - len(done),
        "errors": sorted({timing.error for timing in timings if timing.error})[:5],
    }


def read_runs(path: Path) -> list[Run]:
    runs = read_json_object(path.expanduser()).get("runs")
    try:
        msgspec.convert(runs, list[_SavedRun])
    except msgspec.ValidationError as error:
        raise StartupError(f"{path}: not a file from `klpm bench serve` ({error})") from None
    return list(runs or ())
