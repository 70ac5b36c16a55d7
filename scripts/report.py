"""Summaries of runs, simulated or live: one run is one variant at one rate with one seed."""

from collections.abc import Callable, Sequence
from itertools import cycle
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from klpm.scripts.output import new_figure

Run = dict[str, Any]
"""Has at least `name`, `rate` and `ttft`."""

_PERCENTILES = (50, 90, 95, 99)
_MARKERS = "os^vDPX*"


def distribution(samples: ArrayLike) -> dict[str, float] | None:
    values = np.asarray(samples, float)
    if not values.size:
        return None
    percentiles = {f"p{p}": float(np.percentile(values, p)) for p in _PERCENTILES}
    return {"mean": float(values.mean()), **percentiles, "max": float(values.max())}


def grouped(runs: Sequence[Run], *keys: str) -> dict[tuple[Any, ...], list[Run]]:
    groups: dict[tuple[Any, ...], list[Run]] = {}
    for run in runs:
        groups.setdefault(tuple(run[key] for key in keys), []).append(run)
    return groups


def values_of(runs: Sequence[Run], figure: str) -> list[float]:
    """A figure's value in each run that has it. `figure` is a key, or a path like `ttft.p99`."""
    key, _, inner_key = figure.partition(".")
    values = [run[key] for run in runs if run.get(key) is not None]
    return [value[inner_key] for value in values] if inner_key else values


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def median_text(runs: Sequence[Run], figure: str, show: Callable[[float], str] = _rounded) -> str:
    values = values_of(runs, figure)
    return show(median(values)) if values else "-"


def spread_text(runs: Sequence[Run], figure: str) -> str:
    """The median, then the lowest and the highest."""
    values, text = values_of(runs, figure), median_text(runs, figure)
    if len(values) < 2:
        return text
    return f"{text} ({_rounded(min(values))} to {_rounded(max(values))})"


def plot_percentiles(runs: Sequence[Run], path: Path, title: str, x_label: str, unit: str) -> None:
    """Plots as the paper does: a panel per percentile, a line per variant, a band for the seeds."""
    with new_figure(path, title, columns=len(_PERCENTILES)) as panels:
        for panel, percentile in zip(panels, _PERCENTILES, strict=True):
            for ((name,), own), marker in zip(grouped(runs, "name").items(), cycle(_MARKERS)):
                by_rate = _values_by_rate(own, f"ttft.p{percentile}")
                rates = sorted(by_rate)
                medians = [median(by_rate[rate]) for rate in rates]
                lowest = [min(by_rate[rate]) for rate in rates]
                highest = [max(by_rate[rate]) for rate in rates]
                (line,) = panel.plot(rates, medians, marker=marker, markersize=4, label=name)
                panel.fill_between(rates, lowest, highest, color=line.get_color(), alpha=0.12)
            panel.set(title=f"P{percentile}", xlabel=x_label, ylim=(0, None))
        panels[0].set_ylabel(f"TTFT ({unit})")


def _values_by_rate(runs: Sequence[Run], figure: str) -> dict[float, list[float]]:
    by_rate = {}
    for (rate,), seeds in grouped(runs, "rate").items():
        if values := values_of(seeds, figure):
            by_rate[rate or 0] = values
    return by_rate
