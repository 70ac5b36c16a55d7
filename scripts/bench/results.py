"""Turns the timings of a serving benchmark into figures and tables."""

from collections.abc import Sequence
from pathlib import Path
from statistics import median
from typing import Literal

import msgspec

from klpm.engine.errors import StartupError
from klpm.engine.text_files import read_json_object
from klpm.scripts.bench.client import Timing
from klpm.scripts.output import new_figure, print_table
from klpm.scripts.report import Run, distribution, grouped, middle, spread, values_of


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


def print_runs(runs: Sequence[Run], title: str) -> None:
    rows = [
        (
            *(workload, "-" if rate is None else f"{rate:g}", name),
            *(middle(own, "ttft.p50"), middle(own, "ttft.p90"), middle(own, "ttft.p95")),
            *(spread(own, "ttft.p99"), middle(own, "tpot.mean")),
            *(spread(own, f"{kind}_tokens_per_second") for kind in ("prompt", "output")),
            *(middle(own, "goodput"), middle(own, "cached_fraction", "{:.1%}".format)),
            sum(run["failures"] for run in own),
        )
        for (workload, rate, name), own in grouped(runs, "workload", "rate", "name").items()
    ]
    header = "workload,rate,server,TTFT P50,P90,P95,P99,TPOT,prompt tok/s,output tok/s,goodput"
    print_table(title, [*header.split(","), "cached", "failed"], rows)


def print_headlines(runs: Sequence[Run]) -> None:
    """Each workload's own figure, and how far the first server leads the best of the others."""
    names, rows = [name for (name,) in grouped(runs, "name")], []
    for (workload, rate, headline), own in grouped(runs, "workload", "rate", "headline").items():
        by_name = {name: [r for r in own if r["name"] == name and _counts(r)] for name in names}
        first, *others = (_speed(served, headline, headline) for served in by_name.values())
        limit = _speed(own, "hardware_limit", headline)
        cells = [spread(served, headline) for served in by_name.values()]
        is_bound = [any(run["timeouts"] for run in served) for served in by_name.values()]
        cells = ["over " * bound + cell for bound, cell in zip(is_bound, cells, strict=True)]
        if limit:
            shares = (f", {speed / limit:.0%}" if speed else "" for speed in (first, *others))
            cells = [cell + share for cell, share in zip(cells, shares, strict=True)]
        lead = "-"
        if first and any(others) and not is_bound[0]:
            lead = "over " * is_bound[1 + others.index(max(others))] + f"{first / max(others):.2f}"
        label = workload if rate is None else f"{workload} at {rate:g}/s"
        rows.append((label, _unit(headline), *cells, middle(own, "hardware_limit"), lead))
    title = "Median (lowest to highest) of the runs without failures, and share of the limit"
    print_table(title, ["workload", "figure", *names, "limit", f"lead of {names[0]}"], rows)


def plot_headlines(runs: Sequence[Run], path: Path) -> None:
    workloads, names = grouped(runs, "workload", "headline"), list(grouped(runs, "name"))
    title = "Measured through HTTP: median, lowest and highest"
    with new_figure(path, title, columns=len(workloads), width=2.2) as panels:
        for panel, ((workload, headline), own) in zip(panels, workloads.items(), strict=True):
            for index, (name,) in enumerate(names):
                values = values_of(
                    served := [r for r in own if r["name"] == name and _counts(r)], headline
                ) or [0]
                mid = median(values)
                error = [[mid - min(values)], [max(values) - mid]]
                panel.bar(index, mid, yerr=error, label=name, color=f"C{index}")
                if any(run["timeouts"] for run in served):
                    panel.text(index, mid / 2, "at least", rotation=90, ha="center", color="white")
            panel.set(title=workload, ylabel=_unit(headline), xticks=[])


def _counts(run: Run) -> bool:
    """Timeouts still give a bound on TTFT. Any other failure spoils the figure."""
    return bool(run["failures"] == (run["timeouts"] if run["headline"].startswith("ttft") else 0))


def _speed(runs: Sequence[Run], path: str, headline: str) -> float:
    """Higher is better, and 0 is unknown."""
    if not (values := values_of(runs, path)):
        return 0
    return 1 / median(values) if headline.startswith("ttft") else median(values)


def _unit(headline: str) -> str:
    return "P99 TTFT, s" if headline.startswith("ttft") else f"{headline.split('_')[0]} tokens/s"
