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
    """What a step pays for, in the order of `StepCost`'s fields.

    Sequence i computes `counts[i]` tokens after the `starts[i]` that it already has.
    """
    steps, tokens, sequences = 1, counts.sum(), len(counts)
    mean_keys_per_query = starts + (counts + 1) / 2
    pairs = (counts * mean_keys_per_query).sum()
    context_tokens = (starts + counts).sum()
    return np.array([steps, tokens, pairs, sequences, context_tokens], np.float64)


def fit_step_cost(measured: Sequence[tuple[NDArray[np.float64], float]]) -> StepCost:
    """Least squares on the relative error, with no negative cost. Takes (features, time) pairs."""
    # With each row divided by its time, a perfect fit gives 1 for every row.
    rows = np.array([counted / seconds for counted, seconds in measured])
    scale = rows.max(axis=0)
    rows /= scale
    num_steps, num_costs = rows.shape
    # There are few costs, so try every choice of which ones are above zero.
    fits = []
    for size in range(1, num_costs + 1):
        for chosen in combinations(range(num_costs), size):
            used, costs = list(chosen), np.zeros(num_costs)
            costs[used], *_ = np.linalg.lstsq(rows[:, used], np.ones(num_steps))
            if costs.min() >= 0:
                error = float(np.square(rows @ costs - 1).sum())
                fits.append((error, (costs / scale).tolist()))
    _, best = min(fits)
    return StepCost(*best)


def paper_cost(length: int, reused: int, c_attn: float) -> float:
    """Definition 2 of the paper: each uncached token costs 1, plus `c_attn` per prompt token."""
    return (1 + c_attn * length) * (length - reused)
