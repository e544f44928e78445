"""Posteriors that cannot be served must say so, and never return a wrong number as converged."""

import numpy as np
import pytest
import torch
from torch.distributions import Normal, constraints
from torch.nn.functional import logsigmoid

import mlmc_torch as mt

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 2))
Y = RNG.normal(4, 1, size=60)


@pytest.fixture
def fit(device):
    def fit(posterior, **options):
        problem = mt.PosteriorExpectation(posterior.to(device), **options)
        return mt.estimate(problem, sd_tol=0.05, seed=0)

    return fit


def from_density(log_density, init):
    return mt.Posterior(lambda x, row: row, log_density, torch.zeros(1), init)


def flat_logistic(X, signs, dtype):
    init = torch.zeros(X.shape[1], dtype=dtype)
    return mt.Posterior(lambda w, X, s: logsigmoid(s * (X @ w)), lambda w: 0.0, (X, signs), init)


def centred_hierarchy(dtype):
    return mt.Posterior(
        lambda p, group, y: Normal(p["theta"][group], 10.0).log_prob(y),
        lambda p: Normal(0.0, p["tau"]).log_prob(p["theta"]).sum() - p["tau"],
        (np.arange(8), Y[:8]),
        {"theta": torch.zeros(8, dtype=dtype), "tau": 1.0},
        {"tau": constraints.positive},
    )


NO_MODE = {
    "separable": lambda t: flat_logistic(X, np.sign(X @ [1, 2]), t),
    "one pure category": lambda t: flat_logistic(
        np.column_stack([X, np.arange(60) < 5]), np.where(np.arange(60) < 5, 1, np.sign(Y - 4)), t
    ),
    "collinear": lambda t: flat_logistic(X[:, [0, 1, 0]], np.sign(Y - 4), t),
    "linear": lambda t: from_density(lambda x: x.sum(), torch.zeros(2, dtype=t)),
    "convex": lambda t: from_density(lambda x: x @ x, torch.zeros(2, dtype=t)),
    "flat": lambda t: from_density(lambda x: 0.0, torch.zeros(2, dtype=t)),
    "unused parameter": lambda t: from_density(lambda x: -(x[0] ** 2), torch.ones(2, dtype=t)),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", NO_MODE)
def test_no_mode(name, dtype, fit):
    with pytest.raises(ValueError, match="no mode"):
        fit(NO_MODE[name](dtype))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_langevin_chains_need_a_mode_even_of_a_proper_posterior(dtype, fit):
    with pytest.raises(ValueError, match="no mode"):
        fit(centred_hierarchy(dtype), sampler=mt.KineticSGLD())


@pytest.mark.parametrize("sampler", [None, mt.SGLD.plain(1e-3, 20)], ids=["default", "plain"])
@pytest.mark.parametrize("start", [0.0, 0.1, 2.0])
def test_mirrored_modes(start, sampler, fit):
    posterior = mt.Posterior(lambda x, y: -0.5 * (y - x * x) ** 2, lambda x: -x * x / 8, Y, start)
    with pytest.warns(mt.ConvergenceWarning, match="several modes.*do not contract"):
        result = fit(posterior, sampler=sampler)
    assert not result.converged
    assert result.error.isinf()


@pytest.mark.parametrize(("gap", "start"), [(8.0, 0.0), (12.0, 1.0), (20.0, 10.0)])
def test_two_far_modes(gap, start, fit):
    def mixture(x):
        return torch.logaddexp(-0.5 * x.square().sum(), -0.5 * (x - gap).square().sum() - 1)

    with pytest.warns(mt.ConvergenceWarning, match="contract"):
        assert not fit(from_density(mixture, torch.full((2,), start))).converged


def test_a_negligible_mode_is_left_for_the_real_one(fit):
    def mixture(x):
        return torch.logaddexp(-0.5 * (x + 5) ** 2 - 30, -0.5 * (x - 7) ** 2)

    result = fit(from_density(mixture, -5.0))
    assert result.converged
    assert abs(result.value - 7) < 4 * result.error


def test_a_ring_does_not_contract(fit):
    ring = from_density(lambda x: -0.5 * (x.norm() - 30) ** 2 + 1e-3 * x[0], torch.ones(2))
    with pytest.warns(mt.ConvergenceWarning, match="contract"):
        assert not fit(ring, sampler=mt.KineticSGLD()).converged


def test_a_flat_topped_density_is_served(fit):
    result = fit(from_density(lambda x: -(x**4), 1.0), quantity=lambda x: x**4)
    assert abs(result.value - 0.25) < 4 * result.error < 0.1


@pytest.mark.parametrize(
    ("log_density", "cause"),
    [
        (lambda x: torch.where(x > -0.5, -0.5 * x * x, -torch.inf), "constraints"),
        (lambda x: -0.5 * x * x - 2.0 * (x < -0.7), "jumps"),
    ],
)
def test_what_gradients_cannot_see(log_density, cause, fit):
    with pytest.warns(mt.ConvergenceWarning, match=cause):
        assert not fit(from_density(log_density, 1.0), sampler=mt.KineticSGLD()).converged


def test_a_horizon_that_never_grows(fit):
    posterior = mt.LinearRegression(X, Y, noise_scale=1.0)
    with pytest.warns(mt.ConvergenceWarning, match="horizon is too short"):
        fit(posterior, sampler=mt.SGLD.plain(1e-3), horizon=lambda level: 0.004)
    with pytest.raises(ValueError, match="must not shrink"):
        fit(posterior, horizon=lambda level: 10 / level)


def test_an_unstable_step_is_reported_with_its_size(fit):
    with pytest.raises(mt.DivergenceError, match=r"step size 0\.5.*step_size"):
        fit(mt.LinearRegression(X, Y, noise_scale=1.0), sampler=mt.SGLD.plain(0.5, 10))


def test_a_posterior_too_narrow_for_float32(fit):
    with pytest.raises(ValueError, match="float64"):
        fit(from_density(lambda x: -0.5 * ((x - 1e6) / 1e-2) ** 2, 0.0))


def test_time_running_out_in_the_pilot(device):
    problem = mt.PosteriorExpectation(mt.LogisticRegression(X, Y > 4).to(device))
    with pytest.warns(mt.ConvergenceWarning, match="max_seconds"):
        result = mt.estimate(problem, max_seconds=1e-6, seed=0)
    assert result.value.isfinite().all()
    assert result.error.isinf().all()


def test_a_function_without_a_second_derivative(fit):
    def log_likelihood(x, y):
        return (
            -0.5 * torch.cdist(y, x[None], compute_mode="donot_use_mm_for_euclid_dist")[:, 0] ** 2
        )

    result = fit(
        mt.Posterior(log_likelihood, lambda x: 0.0, X, torch.ones(2)), sampler=mt.SGLD(batch_size=8)
    )
    assert (np.abs(result.value.cpu().numpy() - X.mean(0)) < 4 * result.error.cpu().numpy()).all()


def test_rounding_is_not_mistaken_for_chains_that_stay_apart(fit):
    rng = np.random.default_rng(1)
    years = np.column_stack([np.ones(20_000), rng.integers(1990, 2020, 20_000)])
    y = years @ [-100, 0.05] + rng.normal(size=20_000)
    result = fit(
        mt.Posterior(
            lambda w, X, y: -0.5 * (y - X @ w) ** 2, lambda w: 0.0, (years, y), torch.zeros(2)
        )
    )
    assert result.converged
    exact = np.linalg.lstsq(years, y, rcond=None)[0]
    assert (np.abs(result.value.cpu().numpy() - exact) < 4 * result.error.cpu().numpy()).all()


def test_a_forgotten_constraint(fit):
    prior = torch.distributions.Exponential(1.0).log_prob
    posterior = mt.Posterior(lambda a, y: -0.5 * (y - a) ** 2, prior, np.full(10, 0.3), 1.0)
    with pytest.warns(mt.ConvergenceWarning, match="support of the prior"):
        fit(posterior)


def test_data_that_float32_would_round_away():
    with pytest.raises(ValueError, match="float64"):
        mt.Posterior(lambda b, t: -((t - 1.7e9 - b) ** 2), lambda b: 0.0, 1.7e9 + 100 * Y, 0.0)
