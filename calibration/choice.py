"""Thousands of rows and no sampler given, so that a pilot decides between levels and HMC."""

import numpy as np
import torch
from torch.distributions import StudentT

import mlmc_torch as mt
from calibration import posteriors
from calibration.case import Case
from calibration.hmc import by_default
from calibration.quadrature import on_grid


def saturating_curve():
    """Rows that show little of the curve's bend leave a long, curved ridge."""
    random = np.random.default_rng(0)
    x = np.tile(np.linspace(0.1, 1, 10), 600)
    y = 2 * (1 - np.exp(-0.5 * x)) + 2 * random.normal(size=len(x))
    posterior = mt.Posterior(
        lambda w, x, y: -((y - w[0].exp() * (1 - (-w[1].exp() * x).exp())) ** 2) / 8,
        lambda w: -w @ w / 2,
        (x, y),
        torch.zeros(2),
    )

    def log_density(w):
        curve = np.exp(w[:, :1]) * (1 - np.exp(-np.exp(w[:, 1:]) * x[:10]))
        return -75 * ((y.reshape(-1, 10).mean(0) - curve) ** 2).sum(1) - (w**2).sum(1) / 2

    truth = on_grid(log_density, [np.linspace(-1.5, 5, 651), np.linspace(-5.5, 3, 426)])
    return Case(mt.PosteriorExpectation(posterior), *truth, tolerances=(0.05, 0.02), seeds=20)


def compiled_model():
    """A robust regression of the user's own, with four rows behind its second coefficient."""
    random = np.random.default_rng(1)
    x = 1.0 * (np.arange(8000) < 4)
    y = np.round(1 + 2 * x + random.standard_t(4, len(x)), 1)
    posterior = mt.Posterior(
        lambda w, x, y: StudentT(4.0, w[0] + w[1] * x).log_prob(y),
        lambda w: -w @ w / 8,
        (x, y),
        torch.zeros(2),
    )
    (xs, ys), counts = np.unique([x, y], axis=1, return_counts=True)
    truth = on_grid(
        lambda w: (
            -2.5 * np.log1p((ys - w[:, :1] - w[:, 1:] * xs) ** 2 / 4) @ counts - (w**2).sum(1) / 8
        ),
        [np.linspace(0.9, 1.1, 41), np.linspace(-8, 10, 181)],
    )
    return Case(mt.PosteriorExpectation(posterior), *truth, options={"compile": True})


CASES = [
    by_default(posteriors.badly_scaled),
    by_default(posteriors.rare_category),
    saturating_curve,
    compiled_model,
]
