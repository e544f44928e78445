"""How well a fit describes its own rows."""

from typing import NamedTuple

import numpy as np

from mlmc_torch.formula.design.model import Predictors
from mlmc_torch.formula.report.fitted import Fitted
from mlmc_torch.formula.report.prediction import laws, spread_draws
from mlmc_torch.regression.families.base import Canonical
from mlmc_torch.regression.matrices import as_tensor

_QUICK_DRAWS = 64
# Counts contradict their family beyond these ratios of variances, and this many standard errors.
_OVER, _UNDER, _CLEAR = 1.3, 0.5, 4
_BINS = 40


class Histograms(NamedTuple):
    """The ``(bins + 1,)`` edges, and the weight in each bin of the data and of each replicate."""

    edges: np.ndarray
    observed: np.ndarray
    replicated: np.ndarray


def dispersion(fitted: Fitted, predictors: Predictors) -> float | None:
    """Return the variance of counts over the model's, if it is clearly not 1.

    This is Pearson's statistic, less each row's leverage. A row with a variance under 1 counts
    for less, since one event in it would decide the sum.
    """
    if not (isinstance(family := fitted.model.response.family, Canonical) and family.remedy):
        return None
    y, trials, weights = fitted.model.observed(fitted.own_rows())
    squares = expected = noise = 0.0
    for rows, law in laws(fitted, predictors, trials, spread_draws(fitted, _QUICK_DRAWS)):
        size, mean = 1 if trials is None else trials[rows], law.mean().mean(1)
        variance = (size * family.variance(as_tensor(mean)).numpy()).clip(1e-300)
        own = weights[rows] * variance.clip(max=1)
        squares += own @ (np.square(y[rows] - size * mean) / variance)
        expected += own @ (1 - variance * law.eta[:, 0].var(1, ddof=1)).clip(0)
        noise += own @ (own * (2 + 1 / variance))
    if not expected > 0:
        return None
    ratio, margin = squares / expected, _CLEAR * np.sqrt(noise) / expected
    is_clear = ratio > max(_OVER, 1 + margin) or ratio < min(_UNDER, np.exp(-margin))
    return float(ratio) if is_clear else None


def mean_log_likelihood(fitted: Fitted, predictors: Predictors) -> float:
    """Return the posterior mean of the whole log likelihood, roughly."""
    y, trials, weights = fitted.model.observed(fitted.own_rows())
    blocks = laws(fitted, predictors, trials, spread_draws(fitted, _QUICK_DRAWS))
    return sum(float(weights[rows] @ law.log_density(y[rows]).mean(1)) for rows, law in blocks)


def histograms(fitted: Fitted, replicates: int, seed: int) -> Histograms:
    """Bin the response, and as many sets of new observations at the same rows."""
    model, table = fitted.model, fitted.own_rows()
    (y, trials, weights), random = model.observed(table), np.random.default_rng(seed)
    edges, counts = None, np.zeros(0)
    for rows, law in laws(
        fitted, model.predictors(table), trials, spread_draws(fitted, replicates)
    ):
        values = law.simulate(random)
        if edges is None:
            edges = _edges(
                y, values, model.response.family.support.is_discrete, len(model.response.classes)
            )
            counts = np.zeros((replicates, len(edges) - 1))
        counts += [np.histogram(own, edges, weights=weights[rows])[0] for own in values.T]
    assert edges is not None
    return Histograms(edges, np.histogram(y, edges, weights=weights)[0], counts)


def _edges(y: np.ndarray, simulated: np.ndarray, is_discrete: bool, classes: int) -> np.ndarray:
    if classes:
        return np.arange(classes + 1) - 0.5
    ends = np.r_[
        np.quantile(y, (0.001, 0.999), method="nearest"), np.quantile(simulated, (0.005, 0.995))
    ]
    low, high, bins = ends.min(), ends.max(), min(_BINS, max(round(1.5 * np.sqrt(len(y))), 8))
    if not is_discrete:
        return np.linspace(low, high, bins + 1)
    step = np.ceil((high - low + 1) / bins)
    return np.arange(np.floor(low), high + step + 1, step) - 0.5
