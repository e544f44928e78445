"""Smoothing turns a rare event into tiny, smooth values, which must not pass for well known."""

import pytest
import torch
from scipy import stats

import mlmc_torch as mt


def crossing(level):
    sde, running = mt.SDE(lambda t, x: 0 * x, 1.0), {"alive": mt.Survival(upper=level)}
    return mt.FiniteHorizon(sde, [0.0], 1, lambda x, alive: 1 - alive, running=running)


def far_digital():
    return mt.problems.gbm_option("digital", strike=200, dtype=torch.float32)


@pytest.mark.parametrize("seed", range(3))
def test_rare_events_are_found(seed):
    digital = far_digital()
    for problem, truth in ((crossing(4), 2 * stats.norm.sf(4)), (digital, digital.true_value)):
        result = mt.estimate(problem, atol=truth / 5, seed=seed)
        assert result.converged
        assert abs(result.value - truth) < 3 * result.error


def test_an_event_that_never_happens():
    assert mt.estimate(crossing(40), atol=1e-3, seed=0).converged
    with pytest.warns(mt.ConvergenceWarning, match="cannot be told from zero"):
        mt.estimate(crossing(40), rtol=0.1, seed=0)
