import numpy as np
import pytest

from klpm.engine.scheduling.costs import StepCost, features, fit_step_cost


def test_the_fit_finds_the_costs_that_made_the_times():
    truth, rng = StepCost(0.01, 1e-3, 1e-7, 0, 2e-6), np.random.default_rng(0)
    steps = [rng.integers(1, 2 ** rng.integers(2, 11, (2, 1)), (2, n)) for n in range(1, 30)]
    fitted = fit_step_cost([(features(*step), truth(*step)) for step in steps])
    assert vars(fitted) == pytest.approx(vars(truth), abs=1e-9)
