"""A regression on standardised data, its default priors, and the way back to raw units.

The coefficients and the terms' parameters have an axis of outputs in front, which is 1 long except
in the categorical family.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import torch
from scipy import sparse, special
from torch import Tensor
from torch.distributions import Distribution

from mlmc_torch.bayes.model.rows.sparse_rows import SparseRows, is_scipy_sparse, is_worth_keeping
from mlmc_torch.regression.estimation.scaling import Scaling, merge_rows
from mlmc_torch.regression.estimation.settings import Settings
from mlmc_torch.regression.families.base import Family
from mlmc_torch.regression.families.poisson import Poisson
from mlmc_torch.regression.matrices import Array, as_tensor
from mlmc_torch.regression.model import Regression
from mlmc_torch.regression.parameters import Link, Parameter, Params
from mlmc_torch.regression.priors import HalfStudent, Law
from mlmc_torch.regression.terms.base import RandomEffects
from mlmc_torch.regression.terms.coefficients import COEFFICIENTS, Coefficients

# For a parameter, a prior in raw units for some places on its last axis. The intercept is place 0
# of the coefficients.
Replaced: TypeAlias = Mapping[Parameter, Mapping[int, Distribution]]
# Each term beside the coefficients, with its arrays.
Terms: TypeAlias = Mapping[RandomEffects, Sequence[np.ndarray]]

# Under standardisation the intercept is a base rate, which a tight prior_scale must not shrink.
_INTERCEPT_SCALES = {"estimator": 5.0, "formula": 2.5}
_ESTIMATORS_NOISE = HalfStudent(3)


@dataclass(frozen=True)
class Standardised:
    """The data that the models get. The raw η is ``location + unit ×`` theirs.

    Attributes:
        X: The kept columns, after one of ones if there is an ``intercept``.
        y: The family's `working` y.
        divisors: For each parameter of the ``terms`` that has units, what its columns were
            divided by.
    """

    family: Family
    settings: Settings
    X: np.ndarray | SparseRows
    y: Array
    weights: Array
    offset: Array | None
    terms: Terms
    replaced: Replaced
    columns: Scaling
    divisors: dict[str, Array]
    location: float
    unit: float

    @property
    def intercept(self) -> bool:
        """Whether the first column is of ones."""
        return self.settings.fit_intercept and self.family.has_intercept

    @property
    def kept(self) -> np.ndarray:
        """``(1 + features,)``: which of the intercept and the raw columns the model has."""
        return np.r_[self.intercept, self.columns.kept].astype(bool)

    @property
    def scales(self) -> Array:
        """The sd of the default prior on the coefficient of each column of X."""
        scales = np.full(self.X.shape[1], float(self.settings.prior_scale))
        if self.settings.standardize and self.intercept:
            scales[0] = _INTERCEPT_SCALES[self.settings.style]
        return scales

    @cached_property
    def regression(self) -> Regression:
        """The model with its default priors, on the CPU. Classes are measured from the first."""
        family, y, weights = self.family, as_tensor(self.y), as_tensor(self.weights)
        outputs = family.outputs(int(self.y.max()) + 1) if family.support.classes else ()
        scales = family.prior_scales(y, weights / weights.sum())
        # The difference of two classes' coefficients, if each has the prior of one.
        scales[COEFFICIENTS.name] = as_tensor(self.scales * (math.sqrt(2) if outputs else 1))
        for term in self.terms:
            scales[term.scales[0].name] = y.new_full((term.width,), self.settings.prior_scale)
        laws: dict[str, Law] = {}
        if family.is_quadratic and family.noise and self.settings.style == "estimator":
            laws[family.noise.name] = _ESTIMATORS_NOISE
        fixed = Coefficients(self.X.shape[1], outputs or (1,))
        return Regression(family, fixed, list(self.terms), scales, laws)

    def tensors(self, dtype: torch.dtype, *arrays: Any) -> list[Any]:
        """Return arrays on the device of the fit, and unless they hold integers, in this type."""
        given = (torch.from_numpy(x) if isinstance(x, np.ndarray) else x for x in arrays)
        device = self.settings.device
        return [
            x.to(device) if getattr(x, "dtype", None) is torch.int64 else x.to(device, dtype)
            for x in given
        ]

    def unscaled(self, params: Params) -> Params:
        """Return parameters for the raw columns, in float64, but still without `affine`."""
        found = {name: value.double() for name, value in params.items()}
        if (name := COEFFICIENTS.name) in found:
            found[name] = raw = self.columns.raw(found[name], self.intercept)
            for own in self.family.parameters:
                if own.link is Link.CUTPOINTS and own.name in found:
                    centre = raw.new_tensor(self.columns.centre[self.columns.kept])
                    found[own.name] = found[own.name] + raw[0] @ centre
        for name in self.divisors.keys() & found.keys():
            found[name] = found[name] / found[name].new_tensor(self.divisors[name])
        return found

    def affine(self, parameter: Parameter) -> tuple[Any, float]:
        """Return the shift and the factor that take an `unscaled` parameter to raw units."""
        if parameter == COEFFICIENTS:
            return np.r_[self.location, np.zeros(len(self.columns.kept))][self.kept], self.unit
        shift = -self.location if parameter.link is Link.CUTPOINTS else 0.0
        return shift, self.unit if parameter.has_units else 1.0

    def raw(self, parameter: Parameter, value: Tensor) -> Tensor:
        """Return one parameter, ``(outputs, places)``, in raw units."""
        shift, factor = self.affine(parameter)
        unscaled = self.unscaled({parameter.name: value})[parameter.name]
        return unscaled * factor + unscaled.new_tensor(shift)

    def place_of(self, parameter: Parameter, raw_place: int) -> int | None:
        """Return where a place of the raw parameter is in the model's, if it is kept."""
        if parameter != COEFFICIENTS:
            return raw_place
        return int(self.kept[:raw_place].sum()) if self.kept[raw_place] else None

    def prior_of(self, parameter: Parameter, raw_place: int) -> Distribution:
        """Return a prior in raw units.

        The defaults of the intercept and the cutpoints hold where the columns are at their centres.
        """
        if raw_place in (given := self.replaced.get(parameter, {})):
            return given[raw_place]
        if (place := self.place_of(parameter, raw_place)) is None:
            return torch.distributions.Normal(*as_tensor(np.array([0.0, 1.0])))
        name, (shift, factor) = parameter.name, self.affine(parameter)
        divisors = self.divisors | {COEFFICIENTS.name: np.r_[1, self.columns.scale]}
        factor /= float(divisors[name][raw_place]) if name in divisors else 1
        law, scale = self.regression.law_of(name), self.regression.scale_of(name)
        centre, scale = (float(np.ravel(x)[place if np.ndim(x) else 0]) for x in (shift, scale))
        assert isinstance(law, Law)
        return law.distribution(*as_tensor(np.array([centre + 0.0, scale * factor])))


def standardise(
    family: Family,
    X: Any,
    y: Array,
    settings: Settings,
    weights: Array,
    offset: Array | None = None,
    terms: Terms | None = None,
    replaced: Replaced | None = None,
) -> Standardised:
    """Merge equal rows, and put the columns and the response on the scale of the priors.

    Args:
        family: The law of y.
        X: ``(rows, features)``, finite. Without an offset or terms, it may be SciPy's sparse.
        y: The family's `working` y.
        settings: The priors and the accuracy.
        weights: ``(rows,)``, with any trials.
        offset: Added to η.
        terms: Those beside the coefficients, each with an axis of outputs.
        replaced: The user's priors.
    """
    y, weights = (np.asarray(part, dtype=np.float64) for part in (y, weights))
    centred, balance, replaced = settings.fit_intercept, not family.noise, replaced or {}
    if offset is not None and family.noise:
        y, offset = y - offset, None
    X, y, weights, offset, terms = _merged(_canonical(X), y, weights, offset, terms or {})
    columns, location, unit = Scaling.identity(X.shape[1]), 0.0, 1.0
    divisors: dict[str, Array] = {}
    if settings.standardize:
        columns = Scaling.standard(X, weights, centred, balance) if X.shape[1] else columns
        for term, arrays in terms.items():
            sizes, *terms[term] = term.standardised(
                lambda own: Scaling.standard(own, weights, True, balance).scale, *arrays
            )
            divisors |= {x.name: sizes for x in (term.effects, *term.scales) if x.has_units}
        if family.noise:
            target = Scaling.standard(y[:, None], weights, centred)
            location, unit = float(target.centre[0]), float(target.scale[0])
            y = (y - location) / unit
        elif centred and (location := _base_rate(family, y, weights, offset, settings)):
            offset = np.full(len(y), location) + (0 if offset is None else offset)
    if 0 in replaced.get(COEFFICIENTS, ()) or any(own.link is Link.CUTPOINTS for own in replaced):
        # Centring would turn the user's prior on the intercept into one on all coefficients.
        columns = replace(columns, centre=0 * columns.centre)
    X = columns.design(X, centred and family.has_intercept)
    return Standardised(
        family, settings, X, y, weights, offset, terms, replaced, columns, divisors, location, unit
    )


def _base_rate(
    family: Family, y: Array, weights: Array, offset: Array | None, settings: Settings
) -> float:
    """Return the centre of the intercept's prior, which does not depend on the offset's units."""
    if not family.takes_exposure:
        return 0.0 if offset is None else -float(np.average(offset, weights=weights))
    if isinstance(family, Poisson) and offset is None and settings.style == "estimator":
        return 0.0
    exposure = special.logsumexp(np.zeros(len(y)) if offset is None else offset, b=weights)
    return math.log(weights @ y or 0.5) - float(exposure)


def _merged(
    X: Any, y: Array, weights: Array, offset: Array | None, terms: Terms
) -> tuple[Any, Array, Array, Array | None, dict[RandomEffects, Sequence[np.ndarray]]]:
    """Apply `merge_rows` to all that a row holds."""
    if offset is None and not terms:
        return *merge_rows(X, y, weights), None, {}
    parts = [X, *([] if offset is None else [offset]), *(x for own in terms.values() for x in own)]
    joined, y, weights = merge_rows(np.column_stack(parts), y, weights)
    ends = np.cumsum([math.prod(part.shape[1:]) for part in parts])[:-1]
    found = (
        new if old.ndim == 2 else new[:, 0].astype(old.dtype)
        for new, old in zip(np.split(joined, ends, axis=1), parts, strict=True)
    )
    X, offset = next(found), None if offset is None else next(found)
    return X, y, weights, offset, {term: [next(found) for _ in own] for term, own in terms.items()}


def _canonical(X: Any) -> Any:
    """Return X in float64: dense, or if that gains, as a copy with sorted non-zeros alone."""
    if not is_scipy_sparse(X):
        return np.asarray(X, dtype=np.float64)
    X = sparse.csr_array(X.astype(np.float64))
    X.sum_duplicates()
    X.eliminate_zeros()
    return X if is_worth_keeping(X.nnz, X.shape) else X.toarray()
