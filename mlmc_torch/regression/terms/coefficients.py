"""The coefficients of the columns of X."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from mlmc_torch.regression.matrices import Array, Sparse
from mlmc_torch.regression.parameters import Link, Parameter, Params
from mlmc_torch.regression.priors import Normal
from mlmc_torch.regression.terms.base import Drawn, Shape, Term

COEFFICIENTS = Parameter("coefficients", Link.IDENTITY, Normal(), has_units=True)


@dataclass(frozen=True)
class Coefficients(Term):
    """X β, where each of the ``groups`` columns of X has one coefficient."""

    groups: int
    outputs: Shape = ()
    width, effects = 1, COEFFICIENTS

    @property
    def shapes(self) -> dict[str, Shape]:
        return {COEFFICIENTS.name: (*self.outputs, self.groups)} if self.groups else {}

    def matrix(self, *arrays: Any) -> Sparse | Array:
        return arrays[0]

    def arranged(self, values: Tensor) -> Tensor:
        return values.reshape(len(values), *self.outputs, self.groups)

    def predictor(self, params: Params, *arrays: Tensor) -> Tensor:
        (X,) = arrays
        if not self.groups:
            return X.new_zeros(len(X), math.prod(self.outputs))
        return (X @ params[COEFFICIENTS.name].movedim(-1, 0)).reshape(len(X), -1)

    def at_new_rows(self, drawn: Drawn, *arrays: Array) -> Callable[[slice], Array]:
        """In a fit the first coefficient is the intercept, which has no column in X."""
        (X,), values = arrays, drawn.values[COEFFICIENTS.name][drawn.chosen].T
        stacked = values.reshape(len(values), -1)
        return lambda rows: (X[rows] @ stacked[1:] + stacked[0]).reshape(-1, *values.shape[1:])
