"""Choose the built-in posterior for a standardised regression, and the quantity to estimate."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from mlmc_torch.bayes.families import Binomial
from mlmc_torch.bayes.hierarchical.priors import Params, Prior
from mlmc_torch.bayes.hierarchical.regression import HierarchicalRegression
from mlmc_torch.bayes.model.quantity import Quantity
from mlmc_torch.bayes.posterior import Posterior
from mlmc_torch.bayes.regression import (
    LogisticRegression,
    MultinomialRegression,
    PoissonRegression,
)
from mlmc_torch.glm.categorical import GroupedCategorical
from mlmc_torch.glm.linear import SampledLinearRegression
from mlmc_torch.glm.standard import Standardised


class _BinomialRegression(LogisticRegression):
    """y is the share of successes, and the weights count the trials."""

    _family = Binomial()


_PLAIN = {
    "bernoulli": LogisticRegression,
    "binomial": _BinomialRegression,
    "categorical": MultinomialRegression,
    "poisson": PoissonRegression,
    "gaussian": SampledLinearRegression,
}


def posterior_of(data: Standardised) -> tuple[Posterior, Quantity]:
    """Return the quickest model that can state the regression, and its `unscaled` parameters.

    The quantity is a dict by name, or one tensor if the coefficients are all there is.
    """
    has_offset = data.offset is not None and data.family != "poisson"
    if data.family in _PLAIN and not (data.groups or data.replaced or has_offset):
        return _plain(data)
    return _categorical(data) if data.family == "categorical" else _hierarchical(data)


def _plain(data: Standardised) -> tuple[Posterior, Quantity]:
    linear, y, weights = data.family == "gaussian", data.y, data.weights
    if data.offset is not None:
        # A count with an exposure has the likelihood of its rate, weighted by the exposure.
        y, weights = y * np.exp(-data.offset), weights * np.exp(data.offset)
    dtype = torch.float64 if linear else getattr(torch, data.settings.dtype)
    *arrays, own = data.tensors(dtype, data.X, y, data.scales, weights)
    posterior = _PLAIN[data.family](*arrays, weights=own if linear or (own != 1).any() else None)
    baseline = data.settings.baseline if data.family == "categorical" else None

    def quantity(params: Any) -> Any:
        if linear:
            return data.unscaled(params | {"coefficients": params["coefficients"][None]})
        values = data.columns.raw(params.reshape(data.X.shape[1], -1).T.double(), data.intercept)
        if baseline == "first":
            return values[1:] - values[0]
        return values - values.mean(0) if baseline else values

    return posterior, quantity


def _hierarchical(data: Standardised) -> tuple[Posterior, Quantity]:
    settings, groups, dtype = data.settings, data.groups, getattr(torch, data.settings.dtype)
    X, y, weights, scales = data.tensors(dtype, data.X, data.y, data.weights, data.scales)
    posterior = HierarchicalRegression(
        X,
        y,
        {name: group.codes for name, group in groups.items()},
        data.family,
        scales,
        settings.prior_scale,
        group_columns={name: g.columns for name, g in groups.items() if (g.columns != 1).any()},
        correlated=[name for name, group in groups.items() if group.correlated],
        offset=data.offset,
        weights=weights,
        trials=torch.ones_like(y) if data.family == "binomial" else None,
        priors=_replacements(data, scales),
    )
    return posterior, lambda params: data.unscaled(_with_outputs(params))


def _categorical(data: Standardised) -> tuple[Posterior, Quantity]:
    dtype = getattr(torch, data.settings.dtype)
    # The difference of two classes' coefficients has this prior in `MultinomialRegression`.
    (scales,) = data.tensors(dtype, 2**0.5 * data.scales)
    model = GroupedCategorical(data, scales, _replacements(data, scales))
    return model, lambda params: data.unscaled(model.actual(params)[0])


def _with_outputs(params: Params) -> Params:
    """Give the parameters of one output their axis of outputs, and a lone effect its own."""
    found = dict(params)
    for name, value in params.items():
        if name.startswith("effects_"):
            found[name] = value.reshape(1, len(value), -1)
        elif name.startswith(("coefficients", "sd_", "correlation_")):
            found[name] = value.reshape(1, -1)
    return found


def _replacements(data: Standardised, scales: Tensor) -> dict[str, Prior]:
    """Return the priors of standardised parameters, where the user has replaced some raw ones."""
    priors: dict[str, Prior] = {}
    for name, given in data.replaced.items():
        if name.startswith("correlation_"):
            priors[name] = given[0]
            continue
        places: dict[Distribution, list[int]] = {}
        for place, prior in given.items():
            if name != "coefficients" or data.kept[place]:
                own = int(data.kept[:place].sum()) if name == "coefficients" else place
                places.setdefault(prior, []).append(own)
        # Only coefficients and sds can be replaced in part, and both have normal priors.
        widths = scales.new_zeros(len(given))
        if name == "coefficients":
            widths = scales
        elif name.startswith("sd_"):
            count = len(data.group_scales[name.removeprefix("sd_")])
            widths = scales.new_full((count,), data.settings.prior_scale)
        precision = widths**-2
        precision[[place for own in places.values() for place in own]] = 0
        priors[name] = partial(_log_prior, raw_map(data, name), places, precision)
    return priors


def raw_map(data: Standardised, name: str) -> Callable[[Tensor], Tensor]:
    """Return the map from a parameter ``(outputs, places)`` to its raw units."""
    shift, factor = data.affine(name)

    def raw(value: Tensor) -> Tensor:
        unscaled = data.unscaled({name: value})[name]
        return unscaled * factor + unscaled.new_tensor(shift)

    return raw


def _log_prior(
    raw: Callable[[Tensor], Tensor],
    places: dict[Distribution, list[int]],
    precision: Tensor,
    value: Tensor,
) -> Tensor:
    value = value.reshape(-1, len(precision))
    total, reported = -(precision * value.square()).sum() / 2, raw(value)
    for prior, own in places.items():
        total = total + prior.log_prob(reported[:, own]).sum().to(total.dtype)
    return total
