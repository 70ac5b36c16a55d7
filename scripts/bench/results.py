"""The results of `klpm bench serve`: computes a run's figures, reads saved runs, and shows them."""

from collections.abc import Sequence
from pathlib import Path
from statistics import median

import msgspec

from klpm.engine.errors import StartupError
from klpm.engine.user_files import read_json_object
from klpm.scripts.bench.client import Timing
from klpm.scripts.bench.workloads import Headline, RequestClass
from klpm.scripts.output import new_figure, print_records, print_table
from klpm.scripts.report import Run, distribution, grouped, median_text, spread_text, values_of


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
    """TTFT for each class of request. `classes` has an entry for each timing, or is empty."""
    members: dict[RequestClass, list[Timing]] = {}
    for name, timing in zip(classes, timings, strict=False):
        members.setdefault(name, []).append(timing)
    return {f"ttft_{name}": _ttft(own) for name, own in members.items()}


def _ttft(timings: Sequence[Timing]) -> dict[str, float] | None:
    done = [t.ttft for t in timings if t.error is None]
    # Timeouts count, or the tail would look too good. They make the result a lower bound.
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


def print_runs(runs: Sequence[Run]) -> None:
    rows = [
        {
            "workload": workload,
            "rate": "-" if rate is None else f"{rate:g}",
            "server": name,
            "TTFT mean": median_text(own, "ttft.mean"),
            "P50": median_text(own, "ttft.p50"),
            "P90": median_text(own, "ttft.p90"),
            "P95": median_text(own, "ttft.p95"),
            "P99": spread_text(own, "ttft.p99"),
            "TPOT": median_text(own, "tpot.mean"),
            "prompt tok/s": spread_text(own, "prompt_tokens_per_second"),
            "output tok/s": spread_text(own, "output_tokens_per_second"),
            "goodput": median_text(own, "goodput"),
            "cached": median_text(own, "cached_fraction", "{:.1%}".format),
            "failed": sum(run["failures"] for run in own),
        }
        for (workload, rate, name), own in grouped(runs, "workload", "rate", "name").items()
    ]
    # Saved runs may have been measured against other limits.
    limits = ", or ".join(
        f"TTFT within {ttft:g} s and TPOT within {tpot:g} s"
        for ttft, tpot in grouped(runs, "ttft_limit", "tpot_limit")
    )
    print_records(f"Times in seconds. Goodput is requests/s with {limits}.", rows)
    if with_classes := [run for run in runs if "ttft_short" in run]:
        _print_classes(with_classes)


def _print_classes(runs: Sequence[Run]) -> None:
    rows = [
        {
            "workload": workload,
            "server": name,
            "short TTFT mean": median_text(own, "ttft_short.mean"),
            "short P99": spread_text(own, "ttft_short.p99"),
            "long TTFT mean": median_text(own, "ttft_long.mean"),
            "long P99": spread_text(own, "ttft_long.p99"),
            "token gap P99": spread_text(own, "token_gap.p99"),
        }
        for (workload, name), own in grouped(runs, "workload", "name").items()
    ]
    print_records("By class of request, and between the tokens of a stream, in seconds", rows)


def print_headlines(runs: Sequence[Run]) -> None:
    """Prints each workload's headline figure, and the first server's lead over the best other."""
    names, rows = _server_names(runs), []
    for (workload, rate, headline), own in grouped(runs, "workload", "rate", "headline").items():
        by_server = [_usable_runs(own, name) for name in names]
        limit = _speed(values_of(own, "hardware_limit"), headline)
        case = workload if rate is None else f"{workload} at {rate:g}/s"
        cells = [_headline_cell(served, headline, limit) for served in by_server]
        lead = _lead(by_server, headline)
        rows.append([case, _unit(headline), *cells, median_text(own, "hardware_limit"), lead])
    title = "Median (lowest to highest) of the runs without failures, and share of the limit"
    print_table(title, ["workload", "figure", *names, "limit", f"lead of {names[0]}"], rows)


def _headline_cell(runs: Sequence[Run], headline: Headline, limit: float) -> str:
    cell = spread_text(runs, headline)
    if _is_lower_bound(runs):
        cell = f"over {cell}"
    speed = _speed(values_of(runs, headline), headline)
    if speed and limit:
        cell += f", {speed / limit:.0%}"
    return cell


def _lead(by_server: Sequence[Sequence[Run]], headline: Headline) -> str:
    def speed(runs: Sequence[Run]) -> float:
        return _speed(values_of(runs, headline), headline)

    first, *others = by_server
    best_other: Sequence[Run] = max(others, key=speed, default=[])
    if not speed(first) or not speed(best_other) or _is_lower_bound(first):
        return "-"
    lead = f"{speed(first) / speed(best_other):.2f}"
    return f"over {lead}" if _is_lower_bound(best_other) else lead


def plot_headlines(runs: Sequence[Run], path: Path) -> None:
    workloads = grouped(runs, "workload", "headline")
    title = "Measured through HTTP: median, lowest and highest"
    with new_figure(path, title, columns=len(workloads), width=2.2) as panels:
        for panel, ((workload, headline), own) in zip(panels, workloads.items(), strict=True):
            for index, name in enumerate(_server_names(runs)):
                served = _usable_runs(own, name)
                values = values_of(served, headline) or [0]
                mid = median(values)
                error = [[mid - min(values)], [max(values) - mid]]
                panel.bar(index, mid, yerr=error, label=name, color=f"C{index}")
                if _is_lower_bound(served):
                    panel.text(index, mid / 2, "at least", rotation=90, ha="center", color="white")
            panel.set(title=workload, ylabel=_unit(headline), xticks=[])


def _server_names(runs: Sequence[Run]) -> list[str]:
    return list(dict.fromkeys(run["name"] for run in runs))


def _usable_runs(runs: Sequence[Run], server: str) -> list[Run]:
    """The server's runs without failures. Timeouts are allowed for TTFT, as they give a bound."""
    usable = []
    for run in runs:
        harmless_failures = run["timeouts"] if _is_ttft(run["headline"]) else 0
        if run["name"] == server and run["failures"] == harmless_failures:
            usable.append(run)
    return usable


def _is_ttft(headline: Headline) -> bool:
    return headline in ("ttft.p99", "ttft_short.p99")


def _is_lower_bound(runs: Sequence[Run]) -> bool:
    return any(run["timeouts"] for run in runs)


def _speed(values: Sequence[float], headline: Headline) -> float:
    """The median as a number for which higher is better, or 0 if there are no values."""
    if not values:
        return 0
    return 1 / median(values) if _is_ttft(headline) else median(values)


def _unit(headline: Headline) -> str:
    match headline:
        case "ttft.p99":
            return "P99 TTFT, s"
        case "ttft_short.p99":
            return "P99 TTFT of the short, s"
        case "prompt_tokens_per_second":
            return "prompt tokens/s"
        case "output_tokens_per_second":
            return "output tokens/s"
