"""Fit a regression to raw arrays, and report it in their units.

The estimators, formulas and the command all come through `fit_regression`.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mlmc_torch.bayes.drawing import estimate_and_draw
from mlmc_torch.bayes.hierarchical.regression import HierarchicalRegression
from mlmc_torch.glm.families import canonical
from mlmc_torch.glm.linear import integrate_linear
from mlmc_torch.glm.marginals import Marginals
from mlmc_torch.glm.models import posterior_of, raw_map
from mlmc_torch.glm.settings import Settings
from mlmc_torch.glm.spectrum import has_spectrum, noise_prior, size_and_spread
from mlmc_torch.glm.standard import Grouping, Law, Replaced, Standardised, standardise
from mlmc_torch.multilevel.result import Result
from mlmc_torch.runtime.errors import ConvergenceWarning
from mlmc_torch.runtime.layout import as_tree, flattened, leaves
from mlmc_torch.runtime.streams import Streams

# Apart from the streams that `estimate` takes from the same seed.
_DRAW_STREAMS = 2**20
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
        others: The remaining parameters, named and shaped as in `Standardised`.
        priors: The default priors, whether or not they were replaced.
        centre: ``(features,)``, the columns' values at which the intercept's prior holds.
    """

    settings: Settings
    coefficients: Marginals
    noise: Marginals | None
    result: Result | None
    reasons: tuple[str, ...]
    others: dict[str, Marginals] = field(default_factory=dict)
    priors: dict[str, Law] = field(default_factory=dict)
    centre: np.ndarray | None = None

    def table(
        self, features: Sequence[str], classes: Sequence[str], interval: float
    ) -> pd.DataFrame:
        """Return a row for each parameter, named 'feature', or 'feature[class]' if multinomial."""
        skipped = int(not self.settings.fit_intercept)
        names = ["intercept", *features][skipped:]
        if canonical(self.settings.family) == "categorical":
            names = [f"{name}[{label}]" for label in classes for name in names]
        shown = self.coefficients.map(lambda values: values[..., skipped:])
        noise = [self.noise.table(["sigma"], interval)] if self.noise else []
        return pd.concat([shown.table(names, interval), *noise])


# The name in the pickles of released estimators.
Fit = Estimates

_Outcome = tuple[dict[str, Marginals], Result | None, tuple[str, ...]]


def fit_regression(
    X: Any,
    y: np.ndarray,
    settings: Settings,
    weights: np.ndarray | None = None,
    *,
    offset: np.ndarray | None = None,
    groups: Mapping[str, Grouping] | None = None,
    priors: Replaced | None = None,
) -> Estimates:
    """Fit ``y (rows,)`` on finite ``X (rows, features)``.

    y holds numbers, class numbers, or shares of successes whose weights count the trials. Without
    an offset or groups, X may be a SciPy sparse matrix. With ``baseline="first"``, the first class
    has no output. A `ConvergenceWarning` says if the tolerance was not met.
    """
    weights = np.ones(len(y)) if weights is None else weights
    y, weights = (np.asarray(part, dtype=np.float64) for part in (y, weights))
    data = standardise(X, y, settings, weights, offset, groups or {}, priors or {})
    is_linear = (
        data.family == "gaussian" and not data.groups and "coefficients" not in data.replaced
    )
    with torch.inference_mode(False), torch.no_grad():
        if is_linear and has_spectrum(data.X):
            with np.errstate(over="ignore"):
                found, result, reasons = _integrate(data)
        else:
            found, result, reasons = _sample(data)
    found = {name: _in_raw_units(part, *data.affine(name)) for name, part in found.items()}

    def in_place(values: np.ndarray) -> np.ndarray:
        full = np.zeros((*values.shape[:-1], len(data.kept)))
        full[..., data.kept] = values
        return full

    if "coefficients" not in found:
        outputs = int(data.y.max()) if data.family == "categorical" else 1
        nothing, draws = np.zeros((outputs, 0)), np.zeros((settings.draws, outputs, 0))
        found["coefficients"] = Marginals(nothing, nothing, nothing, draws)
    coefficients, noise = found.pop("coefficients").map(in_place), found.pop("noise_scale", None)
    return Estimates(
        settings,
        coefficients,
        noise,
        result,
        reasons,
        found,
        data.default_priors(),
        data.columns.centre,
    )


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
    spread, replaced = size_and_spread(y, weights)[1], data.replaced.get("noise_scale")

    def prior(noise: Tensor) -> Tensor:
        if replaced:
            return replaced[0].log_prob(raw_map(data, "noise_scale")(noise))
        return -noise / spread if settings.style == "formula" else noise_prior(noise**2, spread)

    found, noise = integrate_linear(
        (X, y, weights),
        scales,
        prior,
        lambda coefficients: data.columns.raw(coefficients, data.intercept),
        variances,
        settings.draws,
        Streams(settings.seed).generator(y.device, _DRAW_STREAMS),
    )
    reasons: tuple[str, ...] = ()
    if not all((part.error <= settings.tol * part.sd).all() for part in (found, noise)):
        reasons = (f"the integral over the noise scale is not accurate to {settings.tol:g} sd",)
        warnings.warn(f"Not converged: {reasons[0]}", ConvergenceWarning, stacklevel=3)
    coefficients = found.map(lambda values: values[..., None, :])
    return {"coefficients": coefficients, "noise_scale": noise}, None, reasons


def _sample(data: Standardised) -> _Outcome:
    settings, (posterior, quantity) = data.settings, posterior_of(data)
    has_effects = isinstance(posterior, HierarchicalRegression)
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
        part, name = Marginals.of(*(x[key] for x in named)), key or "coefficients"
        found[name] = _centred(name, part if part.mean.ndim else part.map(lambda x: x[..., None]))
    return found, _on_cpu(result), reasons


def _on_cpu(result: Result) -> Result:
    """Return a result that unpickles on a machine with no accelerator."""
    moved: dict[str, Any] = {
        name: as_tree({key: x.cpu() for key, x in leaves(getattr(result, name), name).items()})
        for name in ("value", "error", "std_error", "bias", "sd", "sd_error")
    }
    return replace(result, **moved)


def _centred(name: str, found: Marginals) -> Marginals:
    """Move the draws to the estimated mean, so that predictions inherit most of its accuracy."""
    draws = found.draws
    if name.startswith("correlation_"):
        return replace(found, bounded=True)
    if name.startswith(("sd_", "noise_", "shape", "df")):
        factor = np.where(found.mean > 0, found.mean / draws.mean(0), 1)
        return replace(found, draws=draws * factor, bounded=True)
    draws = draws + (found.mean - draws.mean(0))
    return replace(found, draws=np.sort(draws) if name == "cutpoints" else draws)
