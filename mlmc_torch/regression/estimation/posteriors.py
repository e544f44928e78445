"""The posterior of a standardised regression, and the quantity to estimate."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from mlmc_torch.bayes.model.quantity import Quantity
from mlmc_torch.bayes.model.rows.data import RowData
from mlmc_torch.bayes.model.sharding import Assembly
from mlmc_torch.bayes.posterior import Posterior
from mlmc_torch.regression.estimation.standard import Standardised
from mlmc_torch.regression.families.categorical import Categorical, Softmax
from mlmc_torch.regression.families.gaussian import FLOOR, size_and_spread
from mlmc_torch.regression.models.grouped import GroupedRegression
from mlmc_torch.regression.models.plain import PlainRegression
from mlmc_torch.regression.parameters import Link, Parameter
from mlmc_torch.regression.priors import Law
from mlmc_torch.regression.terms.coefficients import COEFFICIENTS


def posterior_of(data: Standardised) -> tuple[Posterior, Quantity]:
    """Return the quickest model that can state the regression, and its `unscaled` parameters.

    The quantity is a dict by name, or one tensor if the coefficients are all there is.
    """
    family, rows = data.family, (data.y, data.weights)
    plain = rows if data.offset is None else family.absorbed(*rows, data.offset)
    if plain and PlainRegression.suits(family) and not (data.terms or data.replaced):
        return _plain(data, *plain)
    dtype, regression = getattr(torch, data.settings.dtype), data.regression
    offset = np.zeros_like(data.y) if data.offset is None else data.offset
    others = (array for own in data.terms.values() for array in own)
    scales = regression.prior_scales
    # Correlations have no units, and one prior holds for all of a term's.
    own_priors = {
        own.name: given[0] if own.link is Link.CORRELATIONS else prior_of(data, own)
        for own, given in data.replaced.items()
    }
    regression = replace(
        regression,
        prior_scales=dict(zip(scales, data.tensors(dtype, *scales.values()), strict=True)),
        replaced={**regression.replaced, **own_priors},
    )
    arrays = data.tensors(dtype, data.X, *rows, offset, *others)
    return GroupedRegression(regression, arrays), data.unscaled


def prior_of(data: Standardised, parameter: Parameter) -> Callable[[Tensor], Tensor]:
    """Return a standardised parameter's prior, where the user may have replaced some raw places."""
    law, scale = data.regression.law_of(parameter.name), data.regression.scale_of(parameter.name)
    given, places = data.replaced.get(parameter, {}), dict[Distribution, list[int]]()
    for raw_place, prior in given.items():
        if (place := data.place_of(parameter, raw_place)) is not None:
            places.setdefault(prior, []).append(place)
    taken = [place for own in places.values() for place in own]

    def log_prior(value: Tensor) -> Tensor:
        assert isinstance(law, Law)
        value = torch.atleast_2d(value)
        terms = law.log_density(value, torch.as_tensor(scale).to(value))
        total = terms[:, np.delete(np.arange(value.shape[1]), taken).tolist()].sum()
        reported = data.raw(parameter, value)
        for prior, own in places.items():
            total = total + prior.log_prob(reported[:, own]).sum().to(total.dtype)
        return total

    return log_prior


def _plain(data: Standardised, y: np.ndarray, weights: np.ndarray) -> tuple[Posterior, Quantity]:
    # With every class's own coefficients, no class has a prior unlike the others'.
    family = Softmax() if isinstance(data.family, Categorical) else data.family
    dtype = torch.float64 if family.noise else getattr(torch, data.settings.dtype)
    scales, *arrays = data.tensors(
        dtype, data.scales, data.X, y, *[weights] * bool((weights != 1).any())
    )
    priors = {own.name: _floored(prior_of(data, own), y, weights) for own in family.parameters}
    posterior = PlainRegression(family, RowData(tuple(arrays)), scales, priors, Assembly(False))
    baseline = data.settings.baseline if isinstance(family, Softmax) else None

    def quantity(params: Any) -> Any:
        if priors:
            return data.unscaled(params | {COEFFICIENTS.name: params[COEFFICIENTS.name][None]})
        values = data.columns.raw(params.reshape(len(scales), -1).T.double(), data.intercept)
        if baseline == "first":
            return values[1:] - values[0]
        return values - values.mean(0) if baseline else values

    return posterior, quantity


def _floored(
    prior: Callable[[Tensor], Tensor], y: np.ndarray, weights: np.ndarray
) -> Callable[[Tensor], Tensor]:
    """Add to the noise's prior the least residuals, which keep an exact fit's posterior proper."""
    size = size_and_spread(*map(torch.from_numpy, (y, weights / weights.sum())))[0]
    floor = FLOOR * size * math.sqrt(weights.sum())
    return lambda scale: prior(scale) - (floor / scale).square() / 2
