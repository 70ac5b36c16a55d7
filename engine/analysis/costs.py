"""How long a step takes."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from itertools import combinations

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class StepCost:
    """A time for each of the things that `features` counts."""

    per_step: float = 0
    per_token: float = 0
    per_pair: float = 0
    """For each query and key that meet in attention."""
    per_sequence: float = 0
    per_context_token: float = 0
    """For reading a sequence's KV once."""

    def __post_init__(self) -> None:
        if not all(0 <= cost < np.inf for cost in astuple(self)):
            raise ValueError("costs must be finite and not negative")

    def __call__(self, starts: NDArray[np.integer], counts: NDArray[np.integer]) -> float:
        return self.of(features(starts, counts))

    def of(self, counted: NDArray[np.float64]) -> float:
        return float(counted @ list(vars(self).values()))


def features(starts: NDArray[np.integer], counts: NDArray[np.integer]) -> NDArray[np.float64]:
    pairs = (counts * (starts + (counts + 1) / 2)).sum()
    return np.array([1, counts.sum(), pairs, len(counts), (starts + counts).sum()], np.float64)


def fit_step_cost(measured: Sequence[tuple[NDArray[np.float64], float]]) -> StepCost:
    """Least squares on the relative error, with no negative cost. Takes (features, time) pairs."""
    rows = np.array([counted / seconds for counted, seconds in measured])
    rows /= (scale := rows.max(0))
    fits = []
    for size in range(1, rows.shape[1] + 1):
        for used in map(list, combinations(range(rows.shape[1]), size)):
            costs = np.zeros(rows.shape[1])
            costs[used] = np.linalg.lstsq(rows[:, used], np.ones(len(rows)))[0]
            if costs.min() >= 0:
                fits.append((float(np.square(rows @ costs - 1).sum()), (costs / scale).tolist()))
    return StepCost(*min(fits)[1])


def paper_cost(length: int, reused: int, c_attn: float) -> float:
    """Definition 2 of the paper."""
    return (1 + c_attn * length) * (length - reused)
