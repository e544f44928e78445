"""Posteriors that need one particular guard of the mode's search or of the Langevin pilot."""

import numpy as np
import torch
from scipy import special

import mlmc_torch as mt
from calibration import posteriors
from mlmc_torch.bayes.laplace import mode
from mlmc_torch.bayes.posterior import log_density
from mlmc_torch.runtime.streams import Streams


def from_density(density, init):
    return mt.Posterior(lambda x, row: row, density, torch.zeros(1), init)


def mode_of(posterior):
    density = log_density(posterior)
    with torch.no_grad():
        return mode.find_mode(density, density.model.start, Streams(0).generator("cpu"))


def by_levels(posterior, **options):
    problem = mt.PosteriorExpectation(posterior, sampler=mt.KineticSGLD())
    return mt.estimate(problem, seed=0, **options)


def test_a_search_may_start_where_a_norm_has_no_gradient():
    found = mode_of(
        from_density(lambda x: -((x - 3) ** 2).sum() / 2 - (x @ x).sqrt(), torch.zeros(4))
    )
    torch.testing.assert_close(found.point, torch.full((4,), 2.5), atol=0.01, rtol=0)


def test_a_nearly_flat_top_gets_the_width_of_its_hill():
    found = mode_of(from_density(lambda x: -(x**4) - 1e-3 * x * x, 1.0))
    # The curvature at the top alone would give 22.
    sd = (special.gamma(0.75) / special.gamma(0.25)) ** 0.5
    assert sd / 3 < float(found.reference.sd) < 3 * sd


def test_many_badly_scaled_parameters_reach_their_mode(monkeypatch):
    monkeypatch.setattr(mode, "MAX_HESSIAN", 100)
    sd = torch.logspace(-2, 2, 300)
    found = mode_of(from_density(lambda x: -(x / sd - 5).square().sum() / 2, 0 * sd))
    assert (found.point / sd - 5).abs().max() < 0.1


def test_chains_are_followed_from_a_light_mode_behind_a_shallow_valley():
    mixture = from_density(lambda x: torch.logaddexp(-x * x / 2, -((x - 5.5) ** 2) / 2 - 2.5), 0.0)
    result = by_levels(mixture, sd_tol=0.08)
    assert result.converged
    assert abs(result.value - 5.5 * special.expit(-2.5)) < 4 * result.error


def test_chains_that_jitter_across_kinks_still_count_as_having_met():
    case = posteriors.median_regression()
    result = case.run(0.1, 0)
    assert result.converged
    assert (np.abs(case.miss(result)) < 4 * result.error.numpy()).all()


def test_an_exactly_gaussian_posterior_takes_minibatches():
    # Its minibatches' noise and its corrections are both mere rounding, whose ratio says nothing.
    posterior, _, _ = posteriors.conjugate_regression(20_000)
    assert by_levels(posterior, sd_tol=0.1).settings["batch_size"] == 16
