"""Multilevel chains on hard and easy posteriors, against closed forms or quadrature."""

import numpy as np
import torch
from scipy import special, stats
from torch.distributions import (
    Bernoulli,
    Categorical,
    Gamma,
    Normal,
    Poisson,
    StudentT,
    constraints,
)

import mlmc_torch as mt
from calibration.case import Case
from calibration.quadrature import logistic_log_density, on_grid


def _case(posterior, mean, sd, quantity=None, sampler=None, **settings):
    sampler = sampler or mt.KineticSGLD()
    return Case(mt.PosteriorExpectation(posterior, quantity, sampler=sampler), mean, sd, **settings)


def _tensor(values):
    return torch.tensor(values, dtype=torch.float32)


def conjugate_regression(rows=5000, scales=(1e-3, 1.0, 1e3), seed=0):
    """Return a user-written Gaussian regression, with its exact mean and covariance."""
    rng = np.random.default_rng(seed)
    scales = np.array(scales)
    X = (rng.normal(size=(rows, len(scales))) + 0.5) / scales
    y = X @ scales + rng.normal(size=rows)
    covariance = np.linalg.inv(X.T @ X + np.diag(scales**-2.0))
    posterior = mt.Posterior(
        lambda w, X, y: -0.5 * (y - X @ w) ** 2,
        lambda w: -0.5 * (w / w.new_tensor(scales)).square().sum(),
        data=(X, y),
        init=torch.zeros(len(scales)),
    )
    return posterior, covariance @ X.T @ y, covariance


def badly_scaled():
    posterior, mean, covariance = conjugate_regression()
    return _case(posterior, mean, np.sqrt(np.diag(covariance)))


def skewed_rate():
    """A Poisson rate from three rows with one event: Gamma(2, 4)."""
    posterior = mt.Posterior(
        lambda rate, y: y * rate.log() - rate,
        lambda rate: -rate,
        data=_tensor([0, 1, 0]),
        init=torch.tensor(1.0),
        constraints=constraints.positive,
    )
    truth = stats.gamma(2, scale=1 / 4)
    return _case(posterior, truth.mean(), truth.std())


def one_row():
    """A probability from a single failure: Beta(1, 2)."""
    posterior = mt.Posterior(
        lambda p, y: Bernoulli(p).log_prob(y),
        lambda p: 0.0,
        data=_tensor([0]),
        init=torch.tensor(0.5),
        constraints=constraints.unit_interval,
    )
    return _case(posterior, stats.beta(1, 2).mean(), stats.beta(1, 2).std())


def simplex():
    counts = np.array([30, 8, 1, 0])
    posterior = mt.Posterior(
        lambda p, y: Categorical(p).log_prob(y),
        lambda p: p.log().sum(),
        data=np.repeat(np.arange(4), counts),
        init=torch.full((4,), 0.25),
        constraints=constraints.simplex,
    )
    truth = stats.dirichlet(counts + 2)
    return _case(posterior, truth.mean(), np.sqrt(truth.var()))


def heavy_tails():
    """One Student-t observation with a flat prior: a t with 6 degrees of freedom."""
    posterior = mt.Posterior(
        lambda x, y: -3.5 * torch.log1p((y - x) ** 2 / 6), lambda x: 0.0, _tensor([2]), _tensor(0)
    )
    return _case(posterior, 2.0, stats.t(6).std())


def outliers():
    rng = np.random.default_rng(1)
    x = rng.normal(size=40)
    y = 1 + 2 * x + rng.standard_t(3, 40)
    x[:3], y[:3] = [2.5, 3.0, -3.0], [-20.0, 30.0, 15.0]
    posterior = mt.Posterior(
        lambda w, x, y: StudentT(3.0, w[0] + w[1] * x).log_prob(y),
        lambda w: Normal(0.0, 10.0).log_prob(w).sum(),
        data=(x, y),
        init=torch.zeros(2),
    )
    mean, sd = on_grid(
        lambda w: stats.t(3).logpdf(y - w[:, :1] - w[:, 1:] * x).sum(1) - (w**2).sum(1) / 200,
        [np.linspace(-1, 3, 101), np.linspace(-0.5, 4, 101)],
    )
    return _case(posterior, mean, sd)


def median_regression():
    """A Laplace likelihood, which has kinks and no curvature."""
    rng = np.random.default_rng(2)
    x = rng.normal(size=30)
    y = 3 - x + rng.laplace(size=30)
    posterior = mt.Posterior(
        lambda w, x, y: -(y - w[0] - w[1] * x).abs(),
        lambda w: -(w**2).sum() / 200,
        data=(x, y),
        init=torch.zeros(2),
    )
    mean, sd = on_grid(
        lambda w: -np.abs(y - w[:, :1] - w[:, 1:] * x).sum(1) - (w**2).sum(1) / 200,
        [np.linspace(1, 5, 401), np.linspace(-3, 1, 401)],
    )
    return _case(posterior, mean, sd, seeds=50)


def unknown_scale():
    """The mean and sd of twelve normal rows, flat in the mean and in log σ: a mild funnel."""
    y = np.random.default_rng(3).normal(50, 4, size=12)
    n, squares = len(y), ((y - y.mean()) ** 2).sum()
    posterior = mt.Posterior(
        lambda p, y: Normal(p["mean"], p["sd"]).log_prob(y),
        lambda p: -p["sd"].log(),
        data=y,
        init={"mean": 0.0, "sd": 1.0},
        constraints={"sd": constraints.positive},
    )
    variance = squares / (n - 3)
    sigma = np.sqrt(squares / 2) * special.gamma(n / 2 - 1) / special.gamma((n - 1) / 2)
    return _case(posterior, [y.mean(), sigma], np.sqrt([variance / n, variance - sigma**2]))


def rare_category():
    """Six rows in 20,000 carry the second coefficient."""
    rng = np.random.default_rng(5)
    X = np.column_stack([np.ones(20_000), np.arange(20_000) < 6])
    y = (rng.random(20_000) < 0.2).astype(float)
    y[:6] = [1, 0, 0, 0, 0, 0]
    mean, sd = on_grid(
        logistic_log_density(X, y, 3.0), [np.linspace(-1.55, -1.25, 61), np.linspace(-12, 6, 181)]
    )
    return _case(mt.LogisticRegression(_tensor(X), y, prior_scale=3.0), mean, sd)


def separable():
    rng = np.random.default_rng(6)
    X = np.column_stack([np.ones(40), rng.normal(size=40)])
    y = (X[:, 1] > 0.2).astype(float)
    mean, sd = on_grid(
        logistic_log_density(X, y, 5.0), [np.linspace(-12, 6, 121), np.linspace(0, 32, 161)]
    )
    return _case(mt.LogisticRegression(_tensor(X), y, prior_scale=5.0), mean, sd)


def sparse_counts():
    rng = np.random.default_rng(7)
    X = np.column_stack([np.ones(3000), rng.normal(size=3000)])
    y = rng.poisson(np.exp(X @ [-6, 1]))
    mean, sd = on_grid(
        lambda w: w @ X.T @ y - np.exp(w @ X.T).sum(1) - (w**2).sum(1) / 50,
        [np.linspace(-9.5, -4, 61), np.linspace(-1.5, 3, 61)],
    )
    return _case(mt.PoissonRegression(_tensor(X), y, prior_scale=5.0), mean, sd)


def tail_probability():
    """An indicator: the chance that a Gamma(12, 6) rate is above 3."""
    posterior = mt.Posterior(
        lambda rate, y: Poisson(rate).log_prob(y),
        lambda rate: Gamma(2.0, 1.0).log_prob(rate),
        data=_tensor([3, 1, 2, 0, 4]),
        init=torch.tensor(1.0),
        constraints=constraints.positive,
    )
    p = stats.gamma(12, scale=1 / 6).sf(3)
    return _case(posterior, p, np.sqrt(p * (1 - p)), lambda rate: rate > 3)


def rare_tail():
    """An event of 1 in 300, in a tail that the Gaussian lacks: a Gamma(4, 2) rate under 0.3."""
    posterior = mt.Posterior(
        lambda rate, y: y * rate.log() - rate,
        lambda rate: -rate,
        data=_tensor([3]),
        init=torch.tensor(1.0),
        constraints=constraints.positive,
    )
    p = stats.gamma(4, scale=0.5).cdf(0.3)
    return _case(posterior, p, None, lambda rate: rate < 0.3, kind="atol", tolerances=(5e-3, 2e-3))


def banana():
    """x ~ N(0, 1) and y ~ N(x² / 2, 1/4)."""
    posterior = mt.Posterior(
        lambda w, y: -2 * (w[1] - w[0] ** 2 / 2 - y) ** 2,
        lambda w: -0.5 * w[0] ** 2,
        data=_tensor([0]),
        init=torch.zeros(2),
    )
    return _case(posterior, [0, 0.5], [1, np.sqrt(0.75)], tolerances=(0.1, 0.04), seeds=50)


def two_near_modes():
    """0.7 N(−1.5, 1) + 0.3 N(1.5, 1), whose valley is shallow."""
    posterior = mt.Posterior(
        lambda x, y: torch.logaddexp(
            -0.5 * (x + y) ** 2 + np.log(0.7), -0.5 * (x - y) ** 2 + np.log(0.3)
        ),
        lambda x: 0.0,
        data=_tensor([1.5]),
        init=torch.tensor(2.0),
    )
    return _case(posterior, -0.6, np.sqrt(1 + 2.25 - 0.36))


def paper_logistic(coupling="antithetic"):
    """Plain SGLD on the problem of the 2020 paper, with horizons from the pilot."""
    problem = mt.problems.logistic_regression(coupling, dtype=torch.float32)
    problem.horizon = None
    return Case(problem, float(problem.true_value), kind="atol", tolerances=(0.02, 0.006), seeds=50)


CASES = [
    badly_scaled,
    skewed_rate,
    one_row,
    simplex,
    heavy_tails,
    outliers,
    median_regression,
    unknown_scale,
    rare_category,
    separable,
    sparse_counts,
    tail_probability,
    rare_tail,
    two_near_modes,
    paper_logistic,
]
