"""Posterior moments by brute force, in NumPy, independent of the library."""

import numpy as np
from scipy import special, stats


def on_grid(log_density, axes, quantity=lambda x: x):
    """Return the mean and sd of ``quantity`` on the product of evenly spaced ``axes``.

    Both functions take points ``(n, dimensions)``.
    """
    points = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
    blocks = np.array_split(points, 1 + len(points) // 2000)
    weights = special.softmax(np.concatenate([log_density(block) for block in blocks]))
    cube = weights.reshape([len(axis) for axis in axes])
    edge = max(np.take(cube, [0, -1], axis).sum() for axis in range(len(axes)))
    assert edge < 1e-5, f"the grid cuts off the posterior: its edge holds {edge:.1e}"
    values = quantity(points)
    mean = weights @ values
    return mean, np.sqrt(weights @ (values - mean) ** 2)


def logistic_log_density(X, y, prior_scale=1.0):
    """Return the log posterior of a logistic regression, with equal rows counted once."""
    rows, counts = np.unique(X * (2 * y - 1)[:, None], axis=0, return_counts=True)
    return lambda w: -np.logaddexp(0, -w @ rows.T) @ counts - 0.5 * ((w / prior_scale) ** 2).sum(1)


def by_importance(X, y, guess, draws=2**20, freedom=12):
    """Return the means of a logistic regression under N(0, 1) priors, and their standard errors.

    A Student-t proposal adapts from the Gaussian at ``guess``. The gradient of the log density,
    whose mean is zero, serves as a control variate.
    """
    rng, sign = np.random.default_rng(0), 2 * y - 1

    def weighted(mean, covariance, n=2**15):
        proposal = stats.multivariate_t(mean, covariance, freedom, seed=rng)
        w = proposal.rvs(n)
        margins = sign * (w @ X.T)
        missed = special.expit(-margins)
        logs = np.log1p(-missed.clip(max=1 - 1e-16)).sum(1) - (w**2).sum(1) / 2 - proposal.logpdf(w)
        return w, (sign * missed) @ X - w, logs

    p = special.expit(X @ guess)
    mean, covariance = guess, np.linalg.inv((X.T * p * (1 - p)) @ X + np.eye(len(guess)))
    for _ in range(3):
        w, _, logs = weighted(mean, covariance)
        weights = special.softmax(logs)
        mean, covariance = weights @ w, np.cov(w.T, aweights=weights)
    sums, totals = [], []
    for _ in range(draws // 2**15):
        w, gradients, batch = weighted(mean, covariance)
        weights = np.exp(batch - logs.max())
        sums.append(weights @ (w + gradients @ covariance))
        totals.append(weights.sum())
    sums, totals = np.array(sums), np.array(totals)
    mean = sums.sum(0) / totals.sum()
    return mean, np.sqrt(((sums - totals[:, None] * mean) ** 2).sum(0)) / totals.sum()
