"""With no sampler given, the library picks one, says why, and changes over if it was wrong."""

import numpy as np
import pytest
import torch
from torch.distributions import Normal

import mlmc_torch as mt
from calibration import posteriors, reference_models
from calibration.case import flat
from mlmc_torch.bayes.samplers import choice


def regression(rows, device, **options):
    posterior, mean, _ = posteriors.conjugate_regression(rows)
    return mt.PosteriorExpectation(posterior.to(device), **options), mean


def padded(log_density, init, constraints=None):
    """Return the posterior with so many rows of no information that minibatches are tried."""
    return mt.Posterior(lambda p, row: row, log_density, torch.zeros(5000), init, constraints)


def assert_ran(result, sampler, why, mean):
    assert (result.converged, result.settings["sampler"]) == (True, sampler)
    assert any(why in note for note in result.notes)
    assert (np.abs(flat(result.value) - mean) < 4.5 * flat(result.error)).all()


@pytest.mark.parametrize(
    ("rows", "sampler", "why"),
    [
        (300, "HMC", "minibatches gain nothing on 300 rows"),
        (20_000, "KineticSGLD", "nearly Gaussian"),
    ],
)
def test_the_size_of_the_data_decides_first(rows, sampler, why, device):
    problem, mean = regression(rows, device)
    assert_ran(mt.estimate(problem, sd_tol=0.03, seed=0), sampler, why, mean)
    assert mt.sample(problem.posterior, 3, 2, seed=0).settings["sampler"] == sampler


def test_released_calls_still_get_levels(device):
    problem, _ = regression(300, device)
    options = {"sd_tol": 0.1, "seed": 0}
    results = [
        mt.estimate(regression(300, device, sampler=mt.KineticSGLD())[0], **options),
        mt.estimate(regression(300, device, horizon=lambda level: 4 * level)[0], **options),
        *(mt.estimate(problem, method=method, **options) for method in ("single", "qmc")),
    ]
    assert {result.settings["sampler"] for result in results} == {"KineticSGLD"}
    assert len(mt.check_levels(problem, 2, 64, seed=0).levels) == 3


def test_tall_data_with_no_mode_changes_over(device):
    groups, rng = np.arange(6000) % 8, np.random.default_rng(0)
    schools = {name: np.array(x, float) for name, x in reference_models.SCHOOLS.items()}
    noise = rng.normal(size=6000)
    noise -= np.bincount(groups, noise)[groups] / 750
    sd = schools["sigma"][groups] * 750**0.5
    own = reference_models.eight_schools_centred()
    posterior = mt.Posterior(
        lambda p, g, y, sd: -0.5 * ((y - p["theta"][g]) / sd) ** 2,
        own.posterior.log_prior,
        (groups, schools["y"][groups] + sd * noise, sd),
        own.posterior.init,
        {"tau": mt.constraints.positive},
    )
    result = mt.estimate(mt.PosteriorExpectation(posterior.to(device)), sd_tol=0.1, seed=0)
    assert_ran(result, "HMC", "no mode", reference_models.schools_by_quadrature()[0])


def test_a_shape_far_from_gaussian_changes_over_in_the_pilot(device):
    ring = padded(lambda x: -0.5 * (x.norm() - 10) ** 2 + 1e-6 * x[0], torch.ones(2))
    result = mt.estimate(mt.PosteriorExpectation(ring.to(device)), sd_tol=0.1, seed=0)
    assert_ran(result, "HMC", "HMC was chosen", 0)


@pytest.mark.filterwarnings("error")
def test_expensive_corrections_change_over_in_the_run_and_resume(tmp_path, monkeypatch, device):
    monkeypatch.setattr(choice, "_FIXED_GRADIENTS", 0)
    monkeypatch.setattr(choice, "_GRADIENTS_PER_DRAW", 1e-3)
    skewed = padded(lambda x: Normal(0.0, 1.0).log_prob(x) + x - x.exp() / 4, 0.0)
    x = np.linspace(-8, 8, 4001)
    mean = np.average(x, weights=np.exp(x - x * x / 2 - np.exp(x) / 4))
    problem = mt.PosteriorExpectation(skewed.to(device))
    first, again = (
        mt.estimate(problem, sd_tol=0.03, seed=0, checkpoint=tmp_path / "run") for _ in range(2)
    )
    assert_ran(first, "HMC", "the multilevel corrections", mean)
    assert (again.value, again.cost, again.notes) == (first.value, first.cost, first.notes)
