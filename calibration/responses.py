"""Each family's distribution of y given its linear predictor, from SciPy."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

TRIALS = 6


@dataclass(frozen=True)
class Classes:
    """Classes 0, 1, 2, ... with their ``chances`` on the last axis."""

    chances: np.ndarray

    def rvs(self, random_state):
        u = random_state.random(self.chances.shape[:-1])
        return (u[..., None] > self.chances.cumsum(-1)).sum(-1)

    def logpmf(self, y):
        return np.log((self.chances * np.eye(self.chances.shape[-1])[y]).sum(-1))


def ordinal(eta, *cutpoints):
    below = special.expit(np.stack([cut - eta for cut in cutpoints], -1))
    return Classes(np.diff(below, prepend=0, append=1))


def categorical(*etas):
    return Classes(special.softmax(np.stack([0 * etas[0], *etas], -1), -1))


LAWS = {
    "gaussian": stats.norm,
    "student": lambda eta, sigma, df: stats.t(df, eta, sigma),
    "gamma": lambda eta, shape: stats.gamma(shape, scale=np.exp(eta) / shape),
    "bernoulli": lambda eta: stats.bernoulli(special.expit(eta)),
    "binomial": lambda eta: stats.binom(TRIALS, special.expit(eta)),
    "poisson": lambda eta: stats.poisson(np.exp(eta)),
    "negative_binomial": lambda eta, shape: stats.nbinom(shape, shape / (shape + np.exp(eta))),
    "ordinal": ordinal,
    "categorical": categorical,
    "lognormal": lambda eta, sigma: stats.lognorm(sigma, scale=np.exp(eta)),
}


def log_density(law, y):
    return law.logpdf(y) if hasattr(getattr(law, "dist", None), "pdf") else law.logpmf(y)
