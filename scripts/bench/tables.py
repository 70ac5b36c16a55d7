"""Shows the results of a serving benchmark as tables and plots."""

from collections.abc import Sequence
from pathlib import Path
from statistics import median

from klpm.scripts.output import new_figure, print_table
from klpm.scripts.report import Run, grouped, middle, spread, values_of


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
