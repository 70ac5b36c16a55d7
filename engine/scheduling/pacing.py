"""Bounds a step in time, so that a long prompt stalls nobody for long."""

import math

import numpy as np
from numpy.typing import NDArray

from klpm.engine.scheduling.costs import StepCost, features, fit_step_cost
from klpm.engine.scheduling.step import Step
from klpm.engine.scheduling.step_plan import StepPlan

_PREFILL_SECONDS = 0.25
"""The time that prompts get in a step for which others wait."""
_FIXED_COSTS = 10
"""They get at least this many times a step's fixed cost, or short steps would waste the device."""
_LEAST_TOKENS = 32
_LEAST_ROWS_PER_EXPERT = 8
"""A chunk reads nearly all experts, however short it is. With fewer rows, it does little else."""
_OBSERVATIONS_PER_FIT = 16
_SECONDS_PER_FIT = 2.0
"""A fit takes milliseconds, which would show if short steps had one as often as long ones."""
_SHORT_STEPS_PER_OBSERVATION = 32
_SHORT_STEP_SECONDS = 0.02


class Pacer:
    """Sizes chunks by a cost that it is given, or that it fits to the steps it observes."""

    def __init__(self, cost: StepCost | None = None, expert_usage: float = 1.0) -> None:
        """`expert_usage` is the share of the tokens that one expert gets."""
        self._least_tokens = max(_LEAST_TOKENS, round(_LEAST_ROWS_PER_EXPERT / expert_usage))
        self._cost = cost or StepCost()
        self._samples: dict[tuple[int, int], tuple[NDArray[np.float64], float]] = {}
        self._observations = self._short_steps = 0
        self._seconds_since_fit = 0.0

    def has_room(self, step: Step) -> bool:
        return step.budget > 0 and step.prefill_seconds < self._allowance()

    def chunk(self, step: Step, start: int, *, is_alone: bool) -> int:
        """The most tokens that a prompt may add to the step, after the `start` that it has."""
        cost = self._cost
        seconds = self._allowance() - step.prefill_seconds
        if is_alone or self.seconds(start, step.budget) <= seconds:
            return step.budget
        # n tokens take linear * n + per_pair * n**2 / 2.
        linear = cost.per_token + cost.per_context_token + cost.per_pair * (start + 0.5)
        tokens = 2 * seconds / (linear + math.sqrt(linear**2 + 2 * cost.per_pair * seconds))
        return min(step.budget, max(self._least_tokens, int(tokens)))

    def seconds(self, start: int, count: int) -> float:
        """The part of a chunk's time that a smaller chunk would save."""
        cost = self._cost
        pairs = count * (start + (count + 1) / 2)
        return (cost.per_token + cost.per_context_token) * count + cost.per_pair * pairs

    def token_seconds(self) -> float:
        """What a token took in the largest kind of step so far. Infinity before the first step."""
        if not self._samples:
            return math.inf
        (_, tokens, *_), seconds = self._samples[max(self._samples)]
        return seconds / float(tokens)

    def observe(self, plan: StepPlan, seconds: float) -> None:
        if plan.transfers and plan.transfers.restored_pages:
            return  # Its time is not that of computing.
        self._seconds_since_fit += seconds
        tokens = len(plan.token_ids)
        # The latest step of each size is kept. A run of equal steps would say too little.
        size = tokens.bit_length(), len(plan.pages).bit_length()
        is_new = size not in self._samples
        is_decode = tokens == len(plan.counts)
        if is_decode or (seconds < _SHORT_STEP_SECONDS and not is_new):
            self._short_steps += 1
            if self._short_steps % _SHORT_STEPS_PER_OBSERVATION != 1:
                return  # They are many, and short enough for this work to show.
        self._samples[size] = features(plan.starts, plan.counts), seconds
        self._observations += 1
        is_due = self._observations % _OBSERVATIONS_PER_FIT == 0
        if is_new or (is_due and self._seconds_since_fit >= _SECONDS_PER_FIT):
            self._seconds_since_fit = 0
            self._cost = fit_step_cost(list(self._samples.values()))

    def _allowance(self) -> float:
        return max(_PREFILL_SECONDS, _FIXED_COSTS * self._cost.per_step)
