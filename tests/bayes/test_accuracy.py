"""Posterior means against closed forms, quadrature and published references."""

import numpy as np
import pytest
import torch
from marks import slow
from scipy import stats

import mlmc_torch as mt
from calibration import posteriors
from calibration.case import flat
from calibration.real_data import logistic_posterior, real_logistic

COUPLINGS = ["independent", "union", "stratified", "antithetic"]


def assert_within_error(result, truth, truth_error=0.0):
    """Fails by chance once in 10,000 runs, if the error bar is true."""
    miss = np.abs(flat(result.value) - np.ravel(truth))
    width = stats.norm.isf(5e-5 / miss.size)
    assert result.converged
    assert (miss <= flat(result.bias) + width * np.hypot(flat(result.std_error), truth_error)).all()


@pytest.mark.parametrize("build", posteriors.CASES, ids=lambda build: build.__name__)
def test_hard_posteriors(build, device):
    case = build()
    case.problem.posterior.to(device)
    if build is posteriors.paper_logistic:
        # Its quantity holds the mode, which moving the posterior leaves behind.
        moved = mt.problems.logistic_regression(dtype=torch.float32, device=device)
        case.problem.quantity = moved.quantity
    tolerance = case.tolerances[1]
    result = case.run(tolerance, seed=0)
    assert_within_error(result, case.mean)
    if case.sd is None:
        return
    assert (flat(result.error) <= tolerance * flat(result.sd) * 1.001).all()
    assert (
        np.abs(flat(result.sd) - case.sd)
        < 4 * flat(result.sd_error) + tolerance * np.array(case.sd)
    ).all()


@pytest.mark.parametrize("built_in", [True, False], ids=["built-in", "user-written"])
@pytest.mark.parametrize("name", [slow("flights"), "wells", "breast_cancer"])
def test_real_logistic_regressions(name, built_in, device):
    X, y, reference = real_logistic(name)
    result = mt.estimate(
        mt.PosteriorExpectation(logistic_posterior(X, y, built_in).to(device)), seed=0
    )
    sd = np.array(reference["sd"])
    assert_within_error(result, reference["mean"], reference["max_se_in_sd"] * sd)
    np.testing.assert_allclose(flat(result.sd), sd, rtol=0.02)


@pytest.mark.parametrize("coupling", COUPLINGS)
@pytest.mark.parametrize("kind", [slow(mt.SGLD), mt.KineticSGLD])
def test_minibatches_with_every_coupling_on_a_skewed_posterior(kind, coupling, device):
    case = posteriors.sparse_counts()
    sampler = kind(batch_size=32, coupling=coupling)
    problem = mt.PosteriorExpectation(case.problem.posterior.to(device), sampler=sampler)
    result = mt.estimate(problem, seed=0)
    assert_within_error(result, case.mean)
    assert (result.settings["batch_size"], result.settings["coupling"]) == (32, coupling)


@pytest.mark.parametrize("scale", [1e-3, 1e3])
@pytest.mark.parametrize("rows", [100, 10_000])
@pytest.mark.parametrize("kind", [slow("plain"), "overdamped", "kinetic"])
def test_conjugate_mean_and_variance_through_every_sampler(kind, rows, scale, device):
    y = np.random.default_rng(0).normal(3 * scale, scale, rows)
    posterior = mt.Posterior(
        lambda x, y: -0.5 * ((y - x) / scale) ** 2, lambda x: -0.5 * (x / scale) ** 2, y, 0.0
    ).to(device)
    mean, sd = y.sum() / (rows + 1), scale / np.sqrt(rows + 1)
    sampler = {
        "plain": mt.SGLD.plain(0.2 * sd**2, rows // 2 if rows == 100 else 999, "antithetic"),
        "overdamped": mt.SGLD(batch_size=20),
        "kinetic": mt.KineticSGLD(batch_size=20),
    }[kind]
    problem = mt.PosteriorExpectation(
        posterior, lambda x: torch.stack([(x - mean) / sd, ((x - mean) / sd) ** 2]), sampler=sampler
    )
    tolerance = 0.01 if kind != "plain" else 0.025 if rows == 100 else 0.1
    assert_within_error(mt.estimate(problem, atol=tolerance, seed=0), [0, 1])


def test_linear_regression_with_unknown_noise(device):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(25), rng.normal(50, 10, 25)])
    y = X @ [100, 3] + rng.normal(0, 20, 25)
    beta, (squares,), *_ = np.linalg.lstsq(X, y, rcond=None)
    # Under a flat prior on β, σ² is inverse gamma.
    variance = stats.invgamma((25 - 2 + 1) / 2, scale=(squares + 1e-6 * y.var()) / 2)
    problem = mt.PosteriorExpectation(
        mt.LinearRegression(X, y, prior_scale=1e6).to(device),
        lambda p: torch.cat([p["coefficients"], p["noise_scale"][None] ** 2]),
    )
    assert_within_error(mt.estimate(problem, seed=0), [*beta, variance.mean()])


@pytest.mark.parametrize("size", [800, slow(2100)])
def test_low_rank_reference_for_many_parameters(size, device):
    rng = np.random.default_rng(0)
    scales = 10 ** rng.uniform(-1, 1, size)
    X = rng.normal(size=(6, size)) / scales
    y = rng.normal(size=6) * 50
    posterior = mt.Posterior(
        lambda w, X, y: -0.5 * (y - X @ w) ** 2,
        lambda w: -0.5 * (w / w.new_tensor(scales)).square().sum(),
        (X, y),
        torch.zeros(size),
    ).to(device)
    mean = scales**2 * (X.T @ np.linalg.solve((X * scales**2) @ X.T + np.eye(6), y))
    assert_within_error(mt.estimate(mt.PosteriorExpectation(posterior), sd_tol=0.1, seed=0), mean)
