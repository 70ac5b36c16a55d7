"""Summaries of runs, simulated or live: one run is one variant at one rate with one seed."""

from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from klpm.scripts.output import new_figure

Run = dict[str, Any]
"""Has at least `name`, `rate` and `ttft`."""

_PERCENTILES = (50, 90, 95, 99)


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


def values_of(runs: Sequence[Run], path: str) -> list[float]:
    """`path` is a key, or two joined by a dot. Runs without the value are left out."""
    outer, _, inner = path.partition(".")
    return [run[outer][inner] if inner else run[outer] for run in runs if run[outer] is not None]


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def spread(runs: Sequence[Run], path: str, show: Callable[[float], str] = number) -> str:
    """The median, then the lowest and the highest."""
    values = values_of(runs, path)
    if len(values) < 2:
        return show(values[0]) if values else "-"
    return f"{show(median(values))} ({show(min(values))} to {show(max(values))})"


def middle(runs: Sequence[Run], path: str, show: Callable[[float], str] = number) -> str:
    return show(median(values)) if (values := values_of(runs, path)) else "-"


def plot_percentiles(runs: Sequence[Run], path: Path, title: str, x_label: str, unit: str) -> None:
    """The paper's figures: a panel per percentile, a line per variant, a band over the seeds."""
    with new_figure(path, title, columns=len(_PERCENTILES)) as panels:
        for panel, percentile in zip(panels, _PERCENTILES, strict=True):
            for index, ((name,), own) in enumerate(grouped(runs, "name").items()):
                points = sorted(
                    (rate or 0, min(values), median(values), max(values))
                    for (rate,), seeds in grouped(own, "rate").items()
                    if (values := values_of(seeds, f"ttft.p{percentile}"))
                )
                rates, low, mid, high = np.array(points).reshape(-1, 4).T
                marker = "os^vDPX*"[index % 8]
                (line,) = panel.plot(rates, mid, marker=marker, markersize=4, label=name)
                panel.fill_between(rates, low, high, color=line.get_color(), alpha=0.12)
            panel.set(title=f"P{percentile}", xlabel=x_label, ylim=(0, None))
        panels[0].set_ylabel(f"TTFT ({unit})")
