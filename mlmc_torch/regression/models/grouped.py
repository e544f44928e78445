"""A regression in any family, with any terms and priors, in coordinates that whiten it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from mlmc_torch.bayes.density.base import LogDensity
from mlmc_torch.bayes.model.rows.data import RowData
from mlmc_torch.bayes.model.rows.sparse_rows import is_scipy_sparse
from mlmc_torch.bayes.posterior import Posterior
from mlmc_torch.regression.design.grouped import GroupedDesign
from mlmc_torch.regression.factorise.fitting import whitened_density
from mlmc_torch.regression.factorise.scales import Scales
from mlmc_torch.regression.matrices import Array, Sparse, to_host
from mlmc_torch.regression.model import Regression
from mlmc_torch.regression.parameters import Link, Params
from mlmc_torch.runtime.modes import numerical_mode


class GroupedRegression(Posterior):
    """The parameters are a dict, as `Regression.parameters` names them.

    Args:
        regression: The model. The family adds the scales of its own priors.
        arrays: X, the family's `working` y, the weights, the offset, and each other term's arrays.
    """

    _predicts_from_sparse = True

    def __init__(self, regression: Regression, arrays: Sequence[Tensor]) -> None:
        init, scales = starting_point(regression, arrays)
        links = {own.name: own.link for own in regression.scales}
        # The scales are buffers, so that they follow the posterior to another device or type.
        self._bare, self._unit_names = replace(regression, prior_scales={}), list(scales)
        bounds = {name: link.transform for name, link in links.items() if link is not Link.IDENTITY}
        super().__init__(self._rows, self._log_prior, RowData(tuple(arrays)), init, bounds)
        for index, scale in enumerate(scales.values()):
            self.register_buffer(f"_unit{index}", scale)

    def _regression(self) -> Regression:
        scales = {name: getattr(self, f"_unit{i}") for i, name in enumerate(self._unit_names)}
        return replace(self._bare, prior_scales=scales)

    def _at(self, params: Params, eta: Tensor, arrays: Sequence[Tensor]) -> list[Tensor]:
        """Add the other terms to η. Return it and the family's parameters, as for one chain."""
        for term, own in self._bare.with_arrays(arrays) if arrays else ():
            eta = eta + term.predictor(params, *own)
        return [eta[..., None], *(params[x.name][..., None] for x in self._bare.family.parameters)]

    def _fixed(self, params: Params, X: Tensor) -> Tensor:
        """Return X β, for rows of the posterior's own first array."""
        return self._bare.coefficients.predictor(params, X)

    def _matrix(self, X: Tensor) -> Sparse | Array:
        """Return the whole of X on the CPU, given that array."""
        return to_host(X)

    def _rows(
        self, params: Params, X: Tensor, y: Tensor, weights: Tensor, offset: Tensor, *rest: Tensor
    ) -> Tensor:
        eta, *own = self._at(params, self._fixed(params, X) + offset[:, None], rest)
        family, y = self._bare.family, y[:, None, None]
        return weights * (family.kernel(eta, y, *own) + family.normaliser(y, *own)).flatten()

    def _log_prior(self, params: Params) -> Tensor:
        return self._regression().log_prior(params)

    def _check(self) -> tuple[bool, int]:
        return True, 1

    def _density(self) -> LogDensity:
        regression, init = self._regression(), self.init
        assert isinstance(init, dict)
        with numerical_mode():
            return whitened_density(
                self._model(), regression, self._design(), Scales(regression, init)
            )

    def _design(self) -> GroupedDesign:
        first, y, weights, offset, *rest = self._data.take(slice(None))
        X: Any = self._matrix(first)
        regression = self._bare
        if not regression.family.has_intercept:
            # The shift of all cutpoints together.
            ones: Any = np.ones((self.rows, 1))
            X = sparse.hstack([X, ones]) if is_scipy_sparse(X) else np.hstack([X, ones])
        matrices: dict[Any, Any] = {regression.coefficients: X}
        matrices |= {
            term: term.matrix(*map(to_host, own)) for term, own in regression.with_arrays(rest)
        }
        return GroupedDesign(matrices, *map(to_host, (y, weights, offset)))


def starting_point(regression: Regression, arrays: Sequence[Tensor]) -> tuple[Params, Params]:
    """Return the parameters to start from, and the scales of all priors that have one."""
    family, (_, y, weights, offset, *rest) = regression.family, arrays
    seen = y.double() - offset if family.noise else y.double()
    shares = weights.double() / weights.sum(dtype=torch.float64)
    scales = {name: x.to(y.dtype) for name, x in family.prior_scales(seen, shares).items()}
    scales |= regression.prior_scales
    init = {name: y.new_zeros(shape) for name, shape in regression.coefficients.shapes.items()}
    for own, value in zip(family.parameters, family.start(seen, shares), strict=True):
        init[own.name] = value.to(y.dtype)
    unit = init[family.noise.name] if family.noise else 1.0
    for term, columns in regression.with_arrays(rest):
        init |= term.start(scales[term.scales[0].name], unit, *columns)
    if not init:
        raise ValueError("the model has no parameters: X has no columns, and there are no groups")
    order = regression.parameters
    return {name: init[name] for name in order}, {x: scales[x] for x in order if x in scales}
