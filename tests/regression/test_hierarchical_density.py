"""The density in the chains' coordinates is the model's, and those coordinates whiten it."""

from unittest import mock

import numpy as np
import pytest
import torch
from scipy import sparse, stats
from torch import distributions as D

import mlmc_torch as mt
from calibration.responses import LAWS, TRIALS
from mlmc_torch.bayes.posterior import log_density
from mlmc_torch.regression.design import grouped as design
from mlmc_torch.regression.factorise import conditional, fitting
from mlmc_torch.regression.families import FAMILIES, family_named
from mlmc_torch.regression.parameters import CorrelationTransform, correlation_root
from mlmc_torch.runtime.deadline import time_limit

ROWS = 240


def response(family, eta, rng):
    own = family_named(family)
    etas = [eta, -eta][: 1 + bool(own.outputs(3))]
    params = ([1.0, 6.0] if own.noise else [3.0])[: len(own.parameters)]
    params = params if own.has_intercept else [-1, 0.3, 1]
    return LAWS[family](*etas, *params).rvs(random_state=rng)


def model(family, device, X=None, **options):
    """Three factors, crossed and nested, with slopes, weights and an offset."""
    rng = np.random.default_rng(1)
    columns = np.column_stack([np.ones(ROWS), rng.normal(size=ROWS)])
    a, b = rng.integers(0, 12, ROWS), rng.integers(0, 7, ROWS)
    eta = columns @ [0.3, 0.5] + rng.normal(0, 0.6, 12)[a] + rng.normal(0, 0.6, 7)[b]
    return mt.HierarchicalRegression(
        columns if X is None else X,
        response(family, eta, rng),
        {"a": a, "b": b, "outer": a // 4},
        family,
        group_columns={"a": columns},
        offset=rng.normal(0, 0.2, ROWS),
        weights=rng.uniform(0.5, 2, ROWS),
        trials=np.full(ROWS, TRIALS) if family == "binomial" else None,
        **options,
    ).to(device)


def hurried(posterior):
    """Return the density with its coordinates barely fitted, which must be valid all the same."""
    with mock.patch.object(fitting, "_MAX_ROUNDS", 0):
        return log_density(posterior)


def points(density, n):
    u = np.random.default_rng(2).normal(size=(n, density.dimension))
    return torch.tensor(u).to(density.model.start)


def check_change_of_variables(posterior, density):
    u, space = points(density, 3), posterior._space
    values, gradients = density.value_and_gradient(u)
    steps = 1e-5 * torch.eye(density.dimension).to(u)
    expected = []
    for point, gradient in zip(u, gradients, strict=True):
        near = torch.cat([point + steps, point - steps, point[None]])
        x, log_determinants = density.coordinates.forward(near)
        params, log_jacobian = space.constrain_with_jacobian(x[-1])
        volume = torch.linalg.slogdet(torch.sub(*x[:-1].chunk(2)) / 2e-5).logabsdet
        assert abs(log_determinants[-1] - volume) < 1e-5
        expected.append(posterior(params) + log_jacobian + volume)
        rise = torch.sub(*density.value(near[:-1]).chunk(2))
        assert torch.allclose(rise / 2e-5, gradient, atol=1e-5)
    assert (values - torch.stack(expected)).std() < 1e-5
    assert torch.allclose(density.gradient(u), gradients)


@pytest.fixture
def large_factors(monkeypatch):
    """Treat all but the smallest factor as a large table's would be."""
    monkeypatch.setattr(design, "_SMALL_EFFECTS", 4)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_density_is_the_models(family, device, large_factors):
    posterior = model(family, device)
    check_change_of_variables(posterior, hurried(posterior))


def test_it_is_with_small_factors_and_replaced_priors(device):
    priors = {
        "coefficients": D.Laplace(0.5, 1.0),
        "sd_a": D.Exponential(2.0),
        "correlation_a": D.LKJCholesky(2, 3.0),
        "noise_scale": lambda value: -value.square().log1p(),
    }
    posterior = model("gaussian", device, priors=priors)
    check_change_of_variables(posterior, hurried(posterior))


@pytest.mark.parametrize("limits", [{"_SMALL_EFFECTS": 99}, {"_DENSE_COEFFICIENTS": 2}], ids=str)
def test_it_is_for_several_outputs_however_they_are_eliminated(limits, device, monkeypatch):
    for name, limit in limits.items():
        monkeypatch.setattr(design, name, limit)
    monkeypatch.setattr(conditional, "_NARROW", 2)
    posterior = model("categorical", device)
    check_change_of_variables(posterior, hurried(posterior))


def test_it_is_when_time_runs_out(device):
    posterior = model("poisson", device)
    with time_limit(1e-9):
        density = log_density(posterior)
    check_change_of_variables(posterior, density)


@pytest.mark.parametrize("dense_coefficients", [4, 1024], ids=["wide", "narrow"])
def test_it_is_with_sparse_x(dense_coefficients, device, large_factors, monkeypatch):
    monkeypatch.setattr(design, "_DENSE_COEFFICIENTS", dense_coefficients)
    X = sparse.random(ROWS, 10, 0.1, random_state=0)
    posterior, same = model("poisson", device, X), model("poisson", device, X.toarray())
    density = hurried(posterior)
    check_change_of_variables(posterior, density)
    params = density.model.space.constrain(points(density, 1)[0])
    assert torch.allclose(posterior(params), same(params))


def test_the_log_density_is_that_of_the_documented_model():
    rng = np.random.default_rng(0)
    X, y, codes = rng.normal(size=(30, 3)), rng.normal(size=30), np.arange(30) % 5
    posterior = mt.HierarchicalRegression(
        X, y, {"g": codes}, "student", [1, 2, 3], {"g": 0.7}, group_columns={"g": X}
    )
    gaps = []
    for x in torch.tensor(rng.normal(0, 0.5, (3, len(posterior._start)))):
        params = posterior._space.constrain(x)
        p = {name: value.numpy() for name, value in params.items()}
        a, b, c = p["correlation_g"]
        covariance = np.array([[1, a, b], [a, 1, c], [b, c, 1]]) * np.outer(p["sd_g"], p["sd_g"])
        eta = X @ p["coefficients"] + (X * p["effects_g"][codes]).sum(1)
        terms = [
            stats.t.logpdf(y, p["df"], eta, p["noise_scale"]),
            stats.multivariate_normal.logpdf(p["effects_g"], cov=covariance),
            stats.norm.logpdf(p["coefficients"], 0, [1, 2, 3]),
            stats.halfnorm.logpdf(p["sd_g"], 0, 0.7),
            stats.expon.logpdf(p["noise_scale"], 0, y.std()),
            stats.gamma.logpdf(p["df"], 2, scale=10),
        ]
        gaps.append(float(posterior(params)) - sum(map(np.sum, terms)))
    assert np.ptp(gaps) < 1e-8


def test_correlations_have_the_lkj_density():
    free = torch.tensor(np.random.default_rng(0).normal(0, 0.7, (5, 6)))
    ours, torchs = CorrelationTransform(), D.CorrCholeskyTransform()
    pairs, root = ours(free), torchs(free)
    assert torch.allclose(correlation_root(pairs), root)
    assert torch.allclose(ours.inv(pairs), free)
    uniform = D.LKJCholesky(4, 1.0).log_prob(root) + torchs.log_abs_det_jacobian(free, root)
    assert (uniform - ours.log_abs_det_jacobian(free, pairs)).std() < 1e-6


@pytest.mark.parametrize("family", ["bernoulli", "negative_binomial", "ordinal", "categorical"])
def test_minibatches_are_unbiased_and_quiet(family, device, large_factors):
    density = hurried(model(family, device))
    u = points(density, 1).expand(ROWS, -1) / 2
    rows = torch.arange(ROWS, device=device)[:, None]
    estimates = density.batch_gradient(u, rows, u.new_full((ROWS, 1), ROWS))
    assert torch.allclose(estimates.mean(0), density.gradient(u[:1])[0], atol=1e-8)
    # With no control variate, one row's estimate has a variance of about the number of rows.
    assert estimates.var(0).median() < ROWS / 50


@pytest.mark.parametrize("nested", [True, False], ids=["nested", "crossed"])
def test_a_large_model_is_whitened(nested, device):
    """In a standard normal the gradient is −u, and any other leaves a remainder of order 1."""
    rng, rows = np.random.default_rng(0), 6000
    a = rng.integers(0, 600, rows)
    b, c = (a // 4, a // 60) if nested else (rng.integers(0, n, rows) for n in (150, 10))
    X = np.column_stack([np.ones(rows), 50 + rng.normal(size=rows), rng.normal(size=150)[b]])
    y = X[:, 2] + sum(rng.normal(size=600)[g] for g in (a, b, c)) + rng.normal(size=rows)
    groups = {"c": c, "a": a, "b": b}
    posterior = mt.HierarchicalRegression(X.astype("float32"), y, groups, "gaussian").to(device)
    density = log_density(posterior)
    u = points(density, 64)
    assert (density.gradient(u) + u).square().mean(0).max() < 0.1
    assert torch.equal(log_density(posterior).gradient(u), density.gradient(u))


def test_float64_takes_the_rounding_out_of_huge_counts(device):
    X, trials = np.ones((60, 1), "float32"), np.full(60, 10**7)
    y = np.random.default_rng(0).binomial(trials, np.linspace(0.2, 0.8, 60))
    posterior = mt.HierarchicalRegression(X, y, {"g": np.arange(60)}, "binomial", trials=trials)
    density = log_density(posterior.to(device))
    u = points(density, 32)
    values, gradients = density.in_float64().value_and_gradient(u)
    assert gradients.dtype == torch.float32
    # The posterior is all but normal, so what is left of its log density is mostly rounding.
    normal = -u.double().square().sum(1) / 2
    assert (values - normal).std() < (density.value(u) - normal).std() / 4
