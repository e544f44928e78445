"""The default sampler on small data, where it is HMC, and on shapes that only HMC serves."""

import functools
from dataclasses import replace

import numpy as np
import torch
from scipy import stats
from torch.nn.functional import softplus

import mlmc_torch as mt
from calibration import last_layer, posteriors, reference_models
from calibration.case import Case


def by_default(build):
    """Return the case of ``build`` with no sampler given."""

    @functools.wraps(build)
    def case():
        own = build()
        return replace(
            own, problem=mt.PosteriorExpectation(own.problem.posterior, own.problem.quantity)
        )

    return case


def eight_schools():
    return Case(reference_models.eight_schools(), *reference_models.schools_by_quadrature())


def eight_schools_centred():
    return Case(reference_models.eight_schools_centred(), *reference_models.schools_by_quadrature())


def funnel():
    """Its scale, and the chance of being deep in its neck."""
    p = stats.norm.cdf(-2)
    problem = reference_models.funnel(lambda x: torch.stack([x[0], 1.0 * (x[0] < -6)]))
    return Case(problem, [0, p], [3, np.sqrt(p * (1 - p))])


def wall():
    """A normal cut off at −0.5, with no constraint declared."""
    posterior = mt.Posterior.from_density(
        lambda x: torch.where(x > -0.5, -x * x / 2, -torch.inf), 1.0
    )
    truth = stats.truncnorm(-0.5, np.inf)
    return Case(mt.PosteriorExpectation(posterior), truth.mean(), truth.std())


def _ridge(curve, width):
    """a is standard normal, and b lies within about ``width`` of ``curve(a)``."""
    posterior = mt.Posterior.from_density(
        lambda x: -(x[0] ** 2 + ((x[1] - curve(x[0])) / width) ** 2) / 2, torch.zeros(2)
    )
    a = torch.linspace(-12, 12, 24_001, dtype=torch.float64)
    means = torch.column_stack([a, curve(a)]).numpy()
    problem, variances = mt.PosteriorExpectation(posterior), np.array([0, width**2])
    return Case.of_mixture(problem, -(a.numpy() ** 2) / 2, means, variances, seeds=20)


def thin_ridge():
    """It grows ever steeper, so that its far end is both narrow and long."""
    return _ridge(lambda a: (a / 2).exp(), 0.1)


def bent_ridge():
    """Nearly all of b's variance is in an arm that turns off at a = 1.5."""
    return _ridge(lambda a: softplus(3 * (a - 1.5)), 0.3)


CASES = [
    eight_schools,
    eight_schools_centred,
    funnel,
    wall,
    thin_ridge,
    bent_ridge,
    *last_layer.CASES,
    by_default(posteriors.banana),
    *(
        by_default(build)
        for build in posteriors.CASES
        if build.__name__ not in ("badly_scaled", "rare_category", "paper_logistic")
    ),
]
