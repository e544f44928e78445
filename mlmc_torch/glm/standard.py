"""A regression on standardised data, its default priors, and the way back to raw units.

Parameters go by the names of `HierarchicalRegression`. The coefficients, and each grouping's
sds, correlations and effects, have an axis of outputs in front, which is 1 long except in the
categorical family.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from scipy import sparse, special
from torch import Tensor
from torch.distributions import Distribution

from mlmc_torch.bayes.hierarchical import priors
from mlmc_torch.bayes.model.rows.sparse_rows import SparseRows, is_scipy_sparse, is_worth_keeping
from mlmc_torch.glm.families import ADDITIVE, LOG_LINKED, canonical
from mlmc_torch.glm.scaling import Scaling, merge_rows
from mlmc_torch.glm.settings import Settings
from mlmc_torch.glm.spectrum import PRIOR_DEGREES, size_and_spread

# For a parameter's name, a prior in raw units for some places on its last axis. The intercept is
# place 0 of the coefficients.
Replaced: TypeAlias = Mapping[str, Mapping[int, Distribution]]
# The name of a torch distribution and its arguments, which broadcast to a parameter's last axis.
Law: TypeAlias = tuple[str, tuple[Any, ...]]

# Under standardisation the intercept is a base rate, which a tight prior_scale must not shrink.
_INTERCEPT_SCALES = {"estimator": 5.0, "formula": 2.5}


class Grouping(NamedTuple):
    """Each row's group, ``(rows,)``, and the ``(rows, width)`` columns whose coefficients vary."""

    codes: np.ndarray
    columns: np.ndarray
    correlated: bool


@dataclass(frozen=True)
class Standardised:
    """The data that the built-in models get. The raw η is ``location + unit ×`` theirs.

    Attributes:
        X: The kept columns, after one of ones if there is an ``intercept``.
        group_scales: For each grouping, what its columns were divided by.
    """

    settings: Settings
    X: np.ndarray | SparseRows
    y: np.ndarray
    weights: np.ndarray
    offset: np.ndarray | None
    groups: dict[str, Grouping]
    replaced: Replaced
    columns: Scaling
    group_scales: dict[str, np.ndarray]
    location: float
    unit: float

    @property
    def family(self) -> str:
        """One of `FAMILIES`."""
        return canonical(self.settings.family)

    @property
    def intercept(self) -> bool:
        """Whether the first column is of ones. Cutpoints take its place."""
        return self.settings.fit_intercept and self.family != "ordinal"

    @property
    def kept(self) -> np.ndarray:
        """``(1 + features,)``: which of the intercept and the raw columns the model has."""
        return np.r_[self.intercept, self.columns.kept].astype(bool)

    @property
    def scales(self) -> np.ndarray:
        """The sd of the default prior on the coefficient of each column of X."""
        scales = np.full(self.X.shape[1], float(self.settings.prior_scale))
        if self.settings.standardize and self.intercept:
            scales[0] = _INTERCEPT_SCALES[self.settings.style]
        return scales

    def tensors(self, dtype: torch.dtype, *arrays: Any) -> list[Any]:
        """Return arrays on the device of the fit."""
        return [
            (x if isinstance(x, SparseRows) else torch.from_numpy(x)).to(
                self.settings.device, dtype
            )
            for x in arrays
        ]

    def unscaled(self, params: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Return parameters for the raw columns, in float64, but still without `affine`."""
        found = {name: value.double() for name, value in params.items()}
        if "coefficients" in found:
            found["coefficients"] = raw = self.columns.raw(found["coefficients"], self.intercept)
            if "cutpoints" in found:
                centre = raw.new_tensor(self.columns.centre[self.columns.kept])
                found["cutpoints"] = found["cutpoints"] + raw[0] @ centre
        for group, scales in self.group_scales.items():
            for name in {f"sd_{group}", f"effects_{group}"} & found.keys():
                found[name] = found[name] / found[name].new_tensor(scales)
        return found

    def affine(self, name: str) -> tuple[Any, float]:
        """Return the shift and the factor that take an `unscaled` parameter to raw units."""
        if name == "coefficients":
            return np.r_[self.location, np.zeros(len(self.columns.kept))][self.kept], self.unit
        if name == "cutpoints":
            return -self.location, 1.0
        return 0.0, self.unit if name.startswith(("noise_", "sd_", "effects_")) else 1.0

    def default_priors(self) -> dict[str, Law]:
        """Return the priors in raw units.

        Those of the intercept and the cutpoints hold where the columns are at their centres. Those
        of categorical coefficients are for the difference between two classes.
        """
        settings, family = self.settings, self.family
        scales = np.ones(len(self.kept))
        with np.errstate(over="ignore"):
            scales[self.kept] = self.scales * self.unit / np.r_[1, self.columns.scale][self.kept]
        scales *= math.sqrt(2) if family == "categorical" else 1
        locations = np.r_[self.location, np.zeros(len(self.columns.kept))]
        laws: dict[str, Law] = {"coefficients": ("Normal", (locations, scales))}
        if family in ADDITIVE:
            spread = self.unit * size_and_spread(*map(torch.from_numpy, (self.y, self.weights)))[1]
            laws["noise_scale"] = "Exponential", (1 / spread,)
            if family == "gaussian" and settings.style == "estimator":
                laws["noise_scale"] = "StudentT", (PRIOR_DEGREES, 0, spread)
        if family == "student":
            laws["df"] = "Gamma", (priors.DF_CONCENTRATION, priors.DF_RATE)
        if family == "gamma":
            laws["shape"] = "LogNormal", (0, priors.LOG_SHAPE_SCALE)
        if family == "negative_binomial":
            mean = priors.COUNT_SHAPE_MULTIPLE * np.average(self.y, weights=self.weights)
            k = priors.COUNT_SHAPE_CONCENTRATION
            laws["shape"] = "Gamma", (k, k / max(priors.COUNT_SHAPE_FLOOR, mean))
        if family == "ordinal":
            laws["cutpoints"] = "Normal", (0 - self.location, priors.CUTPOINT_SCALE)
        for name, own in self.group_scales.items():
            laws[f"sd_{name}"] = "HalfNormal", (settings.prior_scale * self.unit / own,)
        return laws


def standardise(
    X: Any,
    y: np.ndarray,
    settings: Settings,
    weights: np.ndarray,
    offset: np.ndarray | None,
    groups: Mapping[str, Grouping],
    replaced: Replaced,
) -> Standardised:
    """Merge equal rows, and put the columns and the response on the scale of the priors."""
    family, centred = canonical(settings.family), settings.fit_intercept
    if offset is not None and family in ADDITIVE:
        y, offset = y - offset, None
    X, y, weights, offset, groups = _merged(_canonical(X), y, weights, offset, groups)
    columns, location, unit = Scaling.identity(X.shape[1]), 0.0, 1.0
    sizes = {name: np.ones(group.columns.shape[1]) for name, group in groups.items()}
    if settings.standardize:
        balance = family not in ADDITIVE
        columns = Scaling.standard(X, weights, centred, balance) if X.shape[1] else columns
        sizes = {
            name: Scaling.standard(group.columns, weights, True, balance).scale
            for name, group in groups.items()
        }
        if family in ADDITIVE:
            target = Scaling.standard(y[:, None], weights, centred)
            location, unit = float(target.centre[0]), float(target.scale[0])
            y = (y - location) / unit
        elif centred and (location := _base_rate(y, weights, offset, settings)):
            offset = np.full(len(y), location) + (0 if offset is None else offset)
    if 0 in replaced.get("coefficients", ()) or "cutpoints" in replaced:
        # Centring would turn the user's prior on the intercept into one on all coefficients.
        columns = replace(columns, centre=0 * columns.centre)
    X = columns.design(X, centred and family != "ordinal")
    groups = {name: g._replace(columns=g.columns / sizes[name]) for name, g in groups.items()}
    return Standardised(
        settings, X, y, weights, offset, groups, replaced, columns, sizes, location, unit
    )


def _base_rate(
    y: np.ndarray, weights: np.ndarray, offset: np.ndarray | None, settings: Settings
) -> float:
    """Return the centre of the intercept's prior, which does not depend on the offset's units."""
    family = canonical(settings.family)
    if family not in LOG_LINKED:
        return 0.0 if offset is None else -float(np.average(offset, weights=weights))
    if family == "poisson" and offset is None and settings.style == "estimator":
        return 0.0
    exposure = special.logsumexp(np.zeros(len(y)) if offset is None else offset, b=weights)
    return math.log(weights @ y or 0.5) - float(exposure)


def _merged(
    X: Any,
    y: np.ndarray,
    weights: np.ndarray,
    offset: np.ndarray | None,
    groups: Mapping[str, Grouping],
) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray | None, Mapping[str, Grouping]]:
    """Apply `merge_rows` to all that a row holds."""
    if offset is None and not groups:
        return *merge_rows(X, y, weights), None, groups
    parts = [X, np.zeros((len(y), 0)) if offset is None else offset[:, None]]
    parts += [part for group in groups.values() for part in (group.codes[:, None], group.columns)]
    joined, y, weights = merge_rows(np.hstack(parts), y, weights)
    X, added, *rest = np.split(joined, np.cumsum([part.shape[1] for part in parts])[:-1], axis=1)
    groups = {
        name: Grouping(codes[:, 0].astype(np.int64), columns, group.correlated)
        for (name, group), codes, columns in zip(groups.items(), rest[::2], rest[1::2], strict=True)
    }
    return X, y, weights, None if offset is None else added[:, 0].copy(), groups


def _canonical(X: Any) -> Any:
    """Return X in float64: dense, or if that gains, as a copy with sorted non-zeros alone."""
    if not is_scipy_sparse(X):
        return np.asarray(X, dtype=np.float64)
    X = sparse.csr_array(X.astype(np.float64))
    X.sum_duplicates()
    X.eliminate_zeros()
    return X if is_worth_keeping(X.nnz, X.shape) else X.toarray()
