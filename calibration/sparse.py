"""Built-in regressions on a sparse X, against closed forms and quadrature."""

import numpy as np
from scipy import sparse, special

import mlmc_torch as mt
from calibration.case import Case


def wide_linear():
    """More columns than rows."""
    random = np.random.default_rng(0)
    X = (random.random((150, 400)) < 0.02) * random.normal(size=(150, 400))
    y = X @ random.normal(size=400) + 0.5 * random.normal(size=150)
    covariance = np.linalg.inv(4 * X.T @ X + np.eye(400))
    model = mt.LinearRegression(sparse.csr_array(X.astype("float32")), y, 1.0, noise_scale=0.5)
    truth = covariance @ X.T @ y * 4, np.sqrt(np.diag(covariance))
    return Case(mt.PosteriorExpectation(model), *truth, tolerances=(0.1, 0.04), seeds=40)


def rare_categories():
    """An intercept and 300 indicators, most with only a few binary rows."""
    random, count = np.random.default_rng(1), 300
    codes = (count * random.random(1500) ** 2).astype(int)
    y = random.random(1500) < special.expit(random.normal(-1, 1, count))[codes]
    X = np.column_stack([np.ones(1500), np.eye(count)[codes]]).astype("float32")
    model = mt.LogisticRegression(sparse.csr_array(X), y)
    intercept, own = np.linspace(-1.6, -0.4, 41), np.linspace(-6, 6, 241)
    eta = (intercept[:, None] + own)[:, None]
    rows, ones = (np.bincount(codes, weights, count)[:, None] for weights in (None, y))
    logs = ones * eta - rows * np.logaddexp(0, eta) - own**2 / 2
    first, second = (special.softmax(logs, 2) @ own**power for power in (1, 2))
    return Case.of_mixture(
        mt.PosteriorExpectation(model),
        special.logsumexp(logs, 2).sum(1) - intercept**2 / 2,
        np.column_stack([intercept, first]),
        np.column_stack([0 * intercept, second - first**2]),
        tolerances=(0.1, 0.04),
        seeds=40,
    )


CASES = [wide_linear, rare_categories]
