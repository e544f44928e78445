"""`HierarchicalRegression`, the public constructor of a `GroupedRegression`."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from mlmc_torch.regression.families import FAMILIES, family_named
from mlmc_torch.regression.matrices import Array, Sparse, from_host, to_host
from mlmc_torch.regression.model import Regression
from mlmc_torch.regression.models.grouped import GroupedRegression, starting_point
from mlmc_torch.regression.models.inputs import check_inputs, check_priors, check_scales
from mlmc_torch.regression.parameters import Params
from mlmc_torch.regression.priors import Prior
from mlmc_torch.regression.terms.coefficients import COEFFICIENTS, Coefficients
from mlmc_torch.runtime.arguments import one_of


class HierarchicalRegression(GroupedRegression):
    """A regression on η = offset + X β + the effects of each row's groups.

    The parameters are a dict. ``"coefficients"`` is β. A factor ``"school"`` adds
    ``"effects_school"`` ~ N(0, sd²) and their ``"sd_school"``. Correlated effects add
    ``"correlation_school"``, in the order (1, 0), (2, 0), (2, 1), ... The family may add
    ``"noise_scale"``, ``"df"``, ``"shape"`` or ``"cutpoints"``.

    Args:
        X: ``(rows, features)``, dense or sparse. No intercept is added: include a column of ones,
            except in an ordinal model. Its floating type and device become the posterior's.
        y: ``(rows,)``.
        groups: For each factor's name, every row's group as a code 0, 1, 2, ... Factors may be
            crossed or nested. Groups within different outer groups need different codes.
        family: A name, as in `fit`. In the categorical family, the coefficients and each factor's
            parameters have a first axis for the classes after the first.
        prior_scale: The sd of the normal prior on each coefficient: a number or ``(features,)``.
        group_scale: The scale of the half-normal prior on each factor's sd: a number, or a dict by
            factor. A dict's values are a number or one for each column, and default to 1.
        group_columns: For a factor's name, the columns whose coefficients vary by group. The
            default is a column of ones. With ``(rows, k)``, the effects are ``(groups, k)`` and
            the sd is ``(k,)``. Include the ones to keep the groups' intercepts.
        correlated: Whether the k effects of a group are correlated, under a uniform LKJ prior:
            ``True``, ``False``, or the names of the factors in which they are.
        offset: ``(rows,)``, added to η, such as the log of an exposure.
        weights: ``(rows,)``. A row of weight 2 counts as that row twice.
        trials: ``(rows,)``, for a binomial, whose y counts the successes.
        priors: Your own priors by parameter name, for any parameter except the effects: a torch
            distribution (``LKJCholesky`` for correlations), or a function from a value to its log
            density.
    """

    # A sparse X. The first array of the data then holds the numbers of the rows.
    _entry_rows: Tensor
    _entry_columns: Tensor
    _entry_values: Tensor

    def __init__(
        self,
        X: Any,
        y: Any,
        groups: Mapping[str, Any] | None = None,
        family: str = "bernoulli",
        prior_scale: Any = 2.5,
        group_scale: Any = 1.0,
        *,
        group_columns: Mapping[str, Any] | None = None,
        correlated: bool | Collection[str] = True,
        offset: Any = None,
        weights: Any = None,
        trials: Any = None,
        priors: Mapping[str, Prior] | None = None,
    ) -> None:
        self.family = one_of("family", family, FAMILIES)
        optional = {"offset": offset, "weights": weights, "trials": trials}
        with torch.inference_mode(False), torch.no_grad():
            bare, arrays, entries = check_inputs(
                X, y, family_named(family), groups, group_columns, correlated, **optional
            )
            self._is_sparse, self._has_offset = entries is not None, offset is not None
            scales = check_scales(bare, prior_scale, group_scale, arrays[1])
            regression = replace(bare, prior_scales=scales)
            replaced = check_priors(
                {} if priors is None else priors, regression, starting_point(regression, arrays)[0]
            )
            super().__init__(replace(regression, replaced=replaced), arrays)
            if entries is not None:
                parts = (
                    entries.row.astype(np.int64),
                    entries.col.astype(np.int64),
                    1.0 * entries.data,
                )
                for name, part in zip(("rows", "columns", "values"), parts, strict=True):
                    self.register_buffer(f"_entry_{name}", from_host(part, self._start))

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles up to format 3 hold the parts of the model one by one.
        if "_bare" not in state:
            terms = Coefficients(state.pop("_features")), state.pop("_factors")
            bare = Regression(family_named(state["family"]), *terms, {}, state.pop("_replaced"))
            state = {"_bare": bare} | state
        super().__setstate__(state)

    def predict(self, params: Any, *inputs: Tensor) -> Tensor:
        """Return the mean of y at new rows, for one value of the parameters.

        For a binomial this is the probability of a success, and for an ordinal or categorical
        model the probability of each class.

        Args:
            params: The parameters.
            inputs: X; then each factor's codes, followed by its columns if it has any; then the
                offset if the model has one. With X alone, the effects and the offset are taken as
                zero.
        """
        X, *rest = inputs
        expected = sum(term.arrays for term in self._bare.others) + self._has_offset
        if len(rest) not in (0, expected):
            raise TypeError(
                f"predict takes X alone, or X and {expected} more inputs: each factor's codes and "
                f"columns, and then any offset. Got X and {len(rest)} more"
            )
        eta = self._bare.coefficients.predictor(params, X)
        if rest and self._has_offset:
            eta = eta + rest.pop()[:, None]
        return self._bare.family.mean(*self._at(params, eta, rest))[..., 0].squeeze(1)

    def extra_repr(self) -> str:
        groups = {term.name: term.groups for term in self._bare.others}
        return f"{super().extra_repr()}, family={self.family!r}, groups={groups}"

    def _fixed(self, params: Params, X: Tensor) -> Tensor:
        if not (self._is_sparse and self._bare.coefficients.groups):
            return super()._fixed(params, X.to(self._start.dtype))
        beta = params[COEFFICIENTS.name].movedim(-1, 0)
        terms = self._entry_values[:, None] * beta.reshape(len(beta), -1)[self._entry_columns]
        return terms.new_zeros(self.rows, terms.shape[1]).index_add(0, self._entry_rows, terms)[X]

    def _matrix(self, X: Tensor) -> Sparse | Array:
        if not self._is_sparse:
            return super()._matrix(X)
        places = self._entry_rows.cpu().numpy(), self._entry_columns.cpu().numpy()
        shape = self.rows, self._bare.coefficients.groups
        return sparse.csr_array((to_host(self._entry_values), places), shape)
