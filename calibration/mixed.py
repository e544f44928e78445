"""An intercept and a group effect in several families, with the default priors, by quadrature."""

import itertools

import numpy as np
from scipy import special, stats

import mlmc_torch as mt
from calibration.case import Case
from calibration.responses import LAWS, log_density

GROUPS, ROWS_EACH = 20, 8
# Each group's linear predictor is integrated over these values.
ETAS = np.linspace(-9, 9, 721)


def _case(family, truth=(), grid=((),), log_prior=lambda y, *own: 0.0):
    """``grid`` lists values of the family's own parameters, evenly spaced in their logarithms."""
    random, codes = np.random.default_rng(0), np.arange(GROUPS * ROWS_EACH) // ROWS_EACH
    y = LAWS[family](random.normal(0.5, 1.2, GROUPS)[codes], *truth).rvs(random_state=random)
    intercept, sd = np.array(
        list(itertools.product(np.linspace(-2, 2.5, 46), np.linspace(0.025, 3.475, 70)))
    ).T
    effects = ETAS - intercept[:, None]
    shares = stats.norm.pdf(effects, scale=sd[:, None]) + 1e-100
    powers = np.stack([shares * effects**k for k in range(3)])
    prior = -(sd**2) / 2 - (intercept / 2.5) ** 2 / 2
    log_weights, means, squares = [], [], []
    for own in grid:
        rows = log_density(LAWS[family](ETAS[:, None], *own), y)
        groups = rows.reshape(len(ETAS), GROUPS, ROWS_EACH).sum(2)
        tops = groups.max(0)
        mass, first, second = powers @ (np.exp(groups - tops) + 1e-100)
        log_weights.append(
            np.log(mass).sum(1) + tops.sum() + prior + np.log(own).sum() + log_prior(y, *own)
        )
        fixed = np.column_stack([intercept, np.tile(own, (len(sd), 1)), sd])
        means.append(np.hstack([fixed, first / mass]))
        squares.append(np.hstack([fixed**2, second / mass]))
    weights = special.softmax(np.concatenate(log_weights))
    mean, square = weights @ np.vstack(means), weights @ np.vstack(squares)
    X = np.ones((len(y), 1), "float32")
    problem = mt.PosteriorExpectation(mt.HierarchicalRegression(X, y, {"g": codes}, family))
    return Case(problem, mean, np.sqrt(square - mean**2), tolerances=(0.05, 0.02), seeds=40)


def _logs(*limits):
    return list(itertools.product(*(np.exp(np.linspace(*own)) for own in limits)))


def bernoulli():
    return _case("bernoulli")


def poisson():
    return _case("poisson")


def negative_binomial():
    def log_prior(y, shape):
        return stats.gamma.logpdf(shape, 0.5, scale=2 * max(100, 10 * y.mean()))

    return _case("negative_binomial", (1.0,), _logs((-1.5, 3, 46)), log_prior)


def gamma():
    prior = stats.lognorm(3)
    return _case("gamma", (2.0,), _logs((0, 1.5, 26)), lambda y, shape: prior.logpdf(shape))


def student():
    def log_prior(y, scale, df):
        return -scale / y.std() + stats.gamma.logpdf(df, 2, scale=10)

    return _case("student", (0.7, 1.5), _logs((-1.2, 0.4, 19), (-0.6, 2.2, 21)), log_prior)


CASES = [bernoulli, poisson, negative_binomial, gamma, student]
