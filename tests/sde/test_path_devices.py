"""Running values, twins and smoothing stay on their device, and never read it."""

import pytest
import torch
from long_runs.test_devices import EQUATIONS, OneDevice

import mlmc_torch as mt
from mlmc_torch.multilevel.problem import Setup
from mlmc_torch.sde.model import flatten

EVERYTHING = {
    "mean": mt.TimeAverage(lambda t, x: t * x),
    "low": mt.Minimum(),
    "high": mt.Maximum(lambda t, x: x.sum(1)),
    "alive": mt.Survival(1, -1, 2),
}
OPTIONS = {
    "average": {"running": {"mean": mt.TimeAverage()}},
    "everything": {"running": EVERYTHING, "smoothing": mt.Splitting(2)},
    "twin": {"integrator": mt.AntitheticMilstein()},
    "formula": {"smoothing": mt.ConditionalExpectation(lambda mean, covariance: mean)},
    "measure": {"smoothing": mt.ChangeOfMeasure()},
}


@pytest.mark.parametrize("equation", ["diagonal", "scalar", "general"])
@pytest.mark.parametrize("name", OPTIONS)
def test_levels_on_the_meta_device(name, equation):
    x0 = torch.ones(2, device="meta")
    problem = mt.FiniteHorizon(EQUATIONS[equation], x0, 1, **OPTIONS[name])
    # The pilot reads values, so the levels are laid out without it.
    levels = problem._uniform_levels(problem._bind(1.0), 1, 0.0, Setup())
    with torch.no_grad(), OneDevice():
        single, pair = (levels.sample_level(level, 5, torch.Generator()) for level in (0, 2))
    assert all(flatten(side).is_meta for side in (single.fine, pair.fine, pair.coarse))
