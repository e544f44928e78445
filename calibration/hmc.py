"""The default sampler on small data, where it is HMC, and on shapes that only HMC serves."""

import functools
from dataclasses import replace

import numpy as np
import torch
from scipy import stats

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


CASES = [
    eight_schools,
    eight_schools_centred,
    funnel,
    wall,
    *last_layer.CASES,
    by_default(posteriors.banana),
    *(
        by_default(build)
        for build in posteriors.CASES
        if build.__name__ not in ("badly_scaled", "rare_category", "paper_logistic")
    ),
]
