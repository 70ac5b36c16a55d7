"""Scheduling without a model. The names in `__all__` are public; every submodule is private."""

from klpm.engine.analysis.solvers import (
    Infeasible,
    SearchTooLargeError,
    find_percentile_schedule,
    find_schedule,
)

__all__ = ["Infeasible", "SearchTooLargeError", "find_percentile_schedule", "find_schedule"]
