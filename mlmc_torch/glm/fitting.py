"""Fit a regression to raw arrays, and report it in their units."""

import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

from mlmc_torch.bayes.model.sparse_rows import SparseRows, is_scipy_sparse, is_worth_keeping
from mlmc_torch.bayes.regression import (
    LogisticRegression,
    MultinomialRegression,
    PoissonRegression,
)
from mlmc_torch.glm.linear import SampledLinearRegression, integrate_linear
from mlmc_torch.glm.marginals import Marginals
from mlmc_torch.glm.scaling import Scaling, merge_rows
from mlmc_torch.glm.simulation import KeptExpectation, on_cpu, tensor
from mlmc_torch.glm.spectrum import has_spectrum
from mlmc_torch.multilevel.driver import estimate
from mlmc_torch.multilevel.result import Result
from mlmc_torch.runtime.deadline import time_limit
from mlmc_torch.runtime.errors import ConvergenceWarning
from mlmc_torch.runtime.streams import Streams

_SAMPLED = {
    "logistic": LogisticRegression,
    "multinomial": MultinomialRegression,
    "poisson": PoissonRegression,
    "linear": SampledLinearRegression,
}
# Under standardisation the intercept is a base rate, which a tight prior_scale must not shrink.
_INTERCEPT_SCALE = 5.0
# Apart from the streams that `estimate` takes from the same seed.
_DRAW_STREAMS = 2**20
# How long after max_seconds the draws may go on.
_DRAW_SECONDS = 1.0


@dataclass(frozen=True, kw_only=True)
class Settings:
    """A model and its accuracy. The estimators describe the fields that they share.

    Attributes:
        family: 'logistic', 'multinomial', 'linear' or 'poisson'.
        baseline: What multinomial coefficients are measured from: the first class, the mean over
            classes, or nothing, which leaves in them a common shift that only the prior limits.
        dtype: The type of the data and the chains. The linear family always uses float64.
    """

    family: str
    seed: int
    prior_scale: float = 1.0
    fit_intercept: bool = True
    standardize: bool = True
    baseline: Literal["first", "mean"] | None = None
    tol: float = 0.01
    draws: int = 1000
    max_seconds: float | None = None
    device: torch.device | str = "cpu"
    dtype: str = "float64"


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted regression. It holds no data.

    Attributes:
        coefficients: ``(outputs, 1 + features)``, the intercept first. There is an output for
            each multinomial class, and otherwise one. A term that was left out is 0, with sd 0.
        noise: The linear family's σ, ``(1,)``.
        result: The multilevel run, which the linear family seldom needs.
        reasons: Why the tolerance was not met; empty if it was.
    """

    settings: Settings
    coefficients: Marginals
    noise: Marginals | None
    result: Result | None
    reasons: tuple[str, ...]

    def table(
        self, features: Sequence[str], classes: Sequence[str], interval: float
    ) -> pd.DataFrame:
        """Return a row for each parameter, named 'feature', or 'feature[class]' if multinomial."""
        skipped = int(not self.settings.fit_intercept)
        baseline = int(self.settings.family == "multinomial" and self.settings.baseline == "first")
        names = ["intercept", *features][skipped:]
        if self.settings.family == "multinomial":
            names = [f"{name}[{label}]" for label in classes[baseline:] for name in names]
        shown = self.coefficients.map(lambda values: values[..., baseline:, skipped:])
        noise = [self.noise.table(["sigma"], interval)] if self.noise else []
        return pd.concat([shown.table(names, interval), *noise])


def fit_regression(
    X: Any, y: np.ndarray, settings: Settings, weights: np.ndarray | None = None
) -> Fit:
    """Fit ``y (rows,)``, which holds numbers or class numbers, on finite ``X (rows, features)``.

    X may be a SciPy sparse matrix. A `ConvergenceWarning` says if the tolerance was not met.
    """
    started = time.monotonic()
    weights = np.ones(len(y)) if weights is None else weights
    y, weights = (np.asarray(part, dtype=np.float64) for part in (y, weights))
    X, y, weights = merge_rows(_canonical(X), y, weights)
    intercept, linear = settings.fit_intercept, settings.family == "linear"
    columns, target = Scaling.identity(X.shape[1]), Scaling.identity(1)
    if settings.standardize:
        columns = Scaling.standard(X, weights, centred=intercept, balance=not linear)
        target = Scaling.standard(y[:, None], weights, centred=intercept) if linear else target
    X, y = columns.design(X, intercept), (y - target.centre) / target.scale
    scales = np.full(X.shape[1], float(settings.prior_scale))
    if settings.standardize and intercept:
        scales[0] = _INTERCEPT_SCALE

    def raw(coefficients: Tensor) -> Tensor:
        return columns.raw(coefficients.double(), intercept)

    with torch.inference_mode(False), torch.no_grad():
        dtype = torch.float64 if linear else getattr(torch, settings.dtype)
        tensors = [
            (v if isinstance(v, SparseRows) else torch.from_numpy(v)).to(settings.device, dtype)
            for v in (X, y, weights, scales)
        ]
        if linear and has_spectrum(tensors[0]):
            with np.errstate(over="ignore"):
                outcome = _integrate(
                    tensors, raw, columns.raw_variance(scales**2, intercept), settings
                )
        else:
            outcome = _sample(tensors, raw, settings, started)
    found, noise, result, reasons = outcome

    def in_place(values: np.ndarray) -> np.ndarray:
        full = np.zeros((*values.shape[:-1], 1 + len(columns.kept)))
        full[..., np.r_[intercept, columns.kept]] = values * target.scale
        return full

    coefficients = found.map(in_place)
    coefficients.mean[..., 0] += target.centre
    coefficients.draws[..., 0] += target.centre
    coefficients.error[..., 0] += np.finfo(float).eps * np.abs(target.centre)
    noise = noise.map(lambda values: values * target.scale) if noise else None
    return Fit(settings, coefficients, noise, result, reasons)


_Outcome = tuple[Marginals, Marginals | None, Result | None, tuple[str, ...]]


def _canonical(X: Any) -> Any:
    """Return X in float64: dense, or if that gains, as a copy with sorted non-zeros alone."""
    if not is_scipy_sparse(X):
        return np.asarray(X, dtype=np.float64)
    X = sparse.csr_array(X.astype(np.float64))
    X.sum_duplicates()
    X.eliminate_zeros()
    return X if is_worth_keeping(X.nnz, X.shape) else X.toarray()


def _integrate(
    tensors: list[Any], raw: Callable[[Tensor], Tensor], variance: np.ndarray, settings: Settings
) -> _Outcome:
    X, y, weights, scales = tensors
    generator = Streams(settings.seed).generator(y.device, _DRAW_STREAMS)
    data, prior = (X, y, weights), y.new_tensor(variance)
    found, noise = integrate_linear(data, scales, raw, prior, settings.draws, generator)
    reasons: tuple[str, ...] = ()
    if not all((part.error <= settings.tol * part.sd).all() for part in (found, noise)):
        reasons = (f"the integral over the noise scale is not accurate to {settings.tol:g} sd",)
        warnings.warn(f"Not converged: {reasons[0]}", ConvergenceWarning, stacklevel=3)
    return found.map(lambda values: values[..., None, :]), noise, None, reasons


def _sample(
    tensors: list[Any], raw: Callable[[Tensor], Tensor], settings: Settings, started: float
) -> _Outcome:
    X, y, weights, scales = tensors
    linear = settings.family == "linear"
    own: Any = None if (weights == 1).all() and not linear else weights
    posterior = _SAMPLED[settings.family](X, y, scales, weights=own)
    baseline = settings.baseline if settings.family == "multinomial" else None

    def quantity(params: Any) -> Tensor:
        if linear:
            return torch.cat(
                [raw(params["coefficients"][None]), params["noise_scale"].view(1, 1)], 1
            )
        values = raw(params.reshape(X.shape[1], -1).T)
        if baseline == "first":
            return values[1:] - values[0]
        return values - values.mean(0) if baseline else values

    problem = KeptExpectation(posterior, quantity, settings.draws)
    result = estimate(
        problem,
        sd_tol=settings.tol,
        seed=settings.seed,
        max_seconds=settings.max_seconds,
        distributed=False,
    )
    limit, reasons = settings.max_seconds, result.reasons
    with time_limit(limit and started + limit + _DRAW_SECONDS - time.monotonic()):
        streams = Streams(settings.seed).branch(_DRAW_STREAMS)
        draws, late = problem.draws(result, streams)
    if late and not reasons:
        reasons = (
            f"max_seconds={limit:g} passed during the draws. The means meet the tolerance, but "
            "intervals and predictions rest on a rough approximation",
        )
        warnings.warn(f"Not converged: {reasons[0]}", ConvergenceWarning, stacklevel=3)
    found = Marginals.of(*map(tensor, (result.value, result.sd, result.error)), draws)
    if linear:
        noise = found.map(lambda values: values[..., 0, -1:])
        return found.map(lambda values: values[..., :-1]), noise, on_cpu(result), reasons
    if baseline == "first":
        found = found.map(lambda values: np.insert(values, 0, 0.0, axis=-2))
    return found, None, on_cpu(result), reasons
