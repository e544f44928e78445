"""Fit a standardised regression, and report it in raw units.

The estimators, formulas and the command all come through `fit_regression`.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from mlmc_torch.bayes.drawing import DRAW_STREAMS, estimate_and_draw
from mlmc_torch.multilevel.result import Result
from mlmc_torch.regression.estimation.marginals import Marginals
from mlmc_torch.regression.estimation.posteriors import posterior_of, prior_of
from mlmc_torch.regression.estimation.quadrature import integrate_linear
from mlmc_torch.regression.estimation.settings import Settings
from mlmc_torch.regression.estimation.spectrum import has_spectrum
from mlmc_torch.regression.estimation.standard import Standardised
from mlmc_torch.regression.families.gaussian import SIGMA
from mlmc_torch.regression.models.grouped import GroupedRegression
from mlmc_torch.regression.parameters import Link
from mlmc_torch.regression.terms.coefficients import COEFFICIENTS
from mlmc_torch.runtime.errors import ConvergenceWarning
from mlmc_torch.runtime.layout import as_tree, flattened, leaves
from mlmc_torch.runtime.streams import Streams

# Sharpening the sds of more effects would be most of a run's work, so the draws give those sds.
_MANY_EFFECTS = 1024


@dataclass(frozen=True, eq=False)
class Estimates:
    """A fitted regression. It holds no data.

    Attributes:
        coefficients: ``(outputs, 1 + features)``, the intercept first. There is an output for
            each multinomial class, and otherwise one. A term that was left out is 0, with sd 0.
        noise: σ, ``(1,)``, in the families that have it.
        result: The multilevel run, which the linear family seldom needs.
        reasons: Why the tolerance was not met; empty if it was.
        others: The remaining parameters by name, shaped as in `Standardised`.
    """

    settings: Settings
    coefficients: Marginals
    noise: Marginals | None
    result: Result | None
    reasons: tuple[str, ...]
    others: dict[str, Marginals] = field(default_factory=dict)

    def table(
        self, features: Sequence[str], classes: Sequence[str], interval: float
    ) -> pd.DataFrame:
        """Return a row for each parameter, named 'feature', or 'feature[class]' if multinomial."""
        skipped = int(not self.settings.fit_intercept)
        names = ["intercept", *features][skipped:]
        if len(self.coefficients.mean) > 1:
            names = [f"{name}[{label}]" for label in classes for name in names]
        shown = self.coefficients.map(lambda values: values[..., skipped:])
        noise = [self.noise.table([SIGMA.label], interval)] if self.noise else []
        return pd.concat([shown.table(names, interval), *noise])


_Outcome = tuple[dict[str, Marginals], Result | None, tuple[str, ...]]


def fit_regression(data: Standardised) -> Estimates:
    """Return the estimates. A `ConvergenceWarning` says if the tolerance was not met.

    With ``baseline="first"``, the first class of a categorical model has no output.
    """
    settings, regression = data.settings, data.regression
    is_linear = data.family.is_quadratic and not data.terms and COEFFICIENTS not in data.replaced
    with torch.inference_mode(False), torch.no_grad():
        if is_linear and has_spectrum(data.X):
            with np.errstate(over="ignore"):
                found, result, reasons = _integrate(data)
        else:
            found, result, reasons = _sample(data)
    for name in found.keys() & regression.parameters.keys():
        found[name] = _in_raw_units(found[name], *data.affine(regression.parameters[name]))

    def in_place(values: np.ndarray) -> np.ndarray:
        full = np.zeros((*values.shape[:-1], len(data.kept)))
        full[..., data.kept] = values
        return full

    nothing = np.zeros((*regression.coefficients.outputs, 0))
    empty = Marginals(nothing, nothing, nothing, np.zeros((settings.draws, *nothing.shape)))
    coefficients = found.pop(COEFFICIENTS.name, empty).map(in_place)
    return Estimates(settings, coefficients, found.pop(SIGMA.name, None), result, reasons, found)


def _in_raw_units(found: Marginals, shift: Any, factor: float) -> Marginals:
    found = found if factor == 1 else found.map(lambda values: values * factor)
    if not np.any(shift):
        return found
    error = found.error + np.finfo(float).eps * np.abs(shift)
    return replace(found, mean=found.mean + shift, draws=found.draws + shift, error=error)


def _integrate(data: Standardised) -> _Outcome:
    settings, variance = data.settings, data.columns.raw_variance(data.scales**2, data.intercept)
    X, y, weights, scales, variances = data.tensors(
        torch.float64, data.X, data.y, data.weights, data.scales, variance
    )
    found, noise = integrate_linear(
        (X, y, weights),
        scales,
        torch.vmap(prior_of(data, SIGMA)),
        lambda coefficients: data.columns.raw(coefficients, data.intercept),
        variances,
        settings.draws,
        Streams(settings.seed).generator(y.device, DRAW_STREAMS),
    )
    reasons: tuple[str, ...] = ()
    if not all((part.error <= settings.tol * part.sd).all() for part in (found, noise)):
        reasons = (f"the integral over the noise scale is not accurate to {settings.tol:g} sd",)
        warnings.warn(f"Not converged: {reasons[0]}", ConvergenceWarning, stacklevel=3)
    coefficients = found.map(lambda values: values[..., None, :])
    return {COEFFICIENTS.name: coefficients, SIGMA.name: noise}, None, reasons


def _sample(data: Standardised) -> _Outcome:
    settings, (posterior, quantity) = data.settings, posterior_of(data)
    has_effects = isinstance(posterior, GroupedRegression)
    result, sd, draws, reasons = estimate_and_draw(
        posterior,
        quantity,
        settings.draws,
        sd_tol=settings.tol,
        seed=settings.seed,
        max_seconds=settings.max_seconds,
        progress=settings.progress,
        # The flag counts only for the plain regressions, whose quantities are linear.
        is_linear=True,
        sharpens_sd=not (has_effects and len(flattened(posterior.init)) > _MANY_EFFECTS),
    )
    named, found = (leaves(result.value, "value"), sd, leaves(result.error, "error"), draws), {}
    for key in draws:
        part, name = Marginals.of(*(x[key] for x in named)), key or COEFFICIENTS.name
        part = part if part.mean.ndim else part.map(lambda x: x[..., None])
        found[name] = _centred(part, data.regression.parameters[name].link)
    return found, _on_cpu(result), reasons


def _on_cpu(result: Result) -> Result:
    """Return a result that unpickles on a machine with no accelerator."""
    moved: dict[str, Any] = {
        name: as_tree({key: x.cpu() for key, x in leaves(getattr(result, name), name).items()})
        for name in ("value", "error", "std_error", "bias", "sd", "sd_error")
    }
    return replace(result, **moved)


def _centred(found: Marginals, link: Link) -> Marginals:
    """Move the draws to the estimated mean, so that predictions inherit most of its accuracy."""
    draws = found.draws
    if link.most < math.inf:
        return replace(found, bounded=True)
    if link.least == 0:
        factor = np.where(found.mean > 0, found.mean / draws.mean(0), 1)
        return replace(found, draws=draws * factor, bounded=True)
    draws = draws + (found.mean - draws.mean(0))
    return replace(found, draws=np.sort(draws) if link is Link.CUTPOINTS else draws)
