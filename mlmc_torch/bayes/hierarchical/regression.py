"""`HierarchicalRegression`: its parameters, and its density as a user would write it."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from mlmc_torch.bayes.density.base import LogDensity
from mlmc_torch.bayes.families import FAMILIES, Gaussian, NegativeBinomial, Ordinal
from mlmc_torch.bayes.hierarchical.design import Design, Grouping
from mlmc_torch.bayes.hierarchical.fitting import fit_density
from mlmc_torch.bayes.hierarchical.inputs import check_inputs, prior_size, require_known
from mlmc_torch.bayes.hierarchical.matrices import from_host, to_host
from mlmc_torch.bayes.hierarchical.priors import (
    COUNT_SHAPE_FLOOR,
    COUNT_SHAPE_MULTIPLE,
    Factor,
    Params,
    Prior,
    Priors,
    check_priors,
    transform_of,
)
from mlmc_torch.bayes.hierarchical.whitening import Scales
from mlmc_torch.bayes.model.rows.data import RowData
from mlmc_torch.bayes.posterior import Posterior
from mlmc_torch.runtime.arguments import one_of
from mlmc_torch.runtime.modes import numerical_mode


class HierarchicalRegression(Posterior):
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
        family: ``"bernoulli"``, ``"binomial"``, ``"poisson"``, ``"negative_binomial"``,
            ``"gaussian"``, ``"student"``, ``"gamma"`` or ``"ordinal"``.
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

    _entry_rows: Tensor
    _entry_columns: Tensor
    _entry_values: Tensor
    _predicts_from_sparse = True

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
            given = check_inputs(
                X, y, FAMILIES[family], groups, group_columns, correlated, **optional
            )
            self._factors, self._is_sparse = given.factors, given.entries is not None
            self._features = given.features
            self._has_offset = offset is not None
            init, units = self._starting_point(given.arrays, prior_scale, group_scale)
            shared = {name: x for name, x in init.items() if not name.startswith("effects_")}
            self._replaced = check_priors({} if priors is None else priors, shared)
            bounds = {name: transform_of(name) for name in shared if name != "coefficients"}
            super().__init__(
                self._rows, self._log_prior, RowData(tuple(given.arrays)), init, bounds
            )
            self._unit_names = list(units)
            for index, unit in enumerate(units.values()):
                self.register_buffer(f"_unit{index}", unit)
            if (entries := given.entries) is not None:
                parts = (
                    entries.row.astype(np.int64),
                    entries.col.astype(np.int64),
                    entries.data * 1.0,
                )
                for name, part in zip(("rows", "columns", "values"), parts, strict=True):
                    self.register_buffer(f"_entry_{name}", from_host(part, self._start))

    def predict(self, params: Any, *inputs: Tensor) -> Tensor:
        """Return the mean of y at new rows, for one value of the parameters.

        For a binomial this is the probability of a success, and for an ordinal model the
        probability of each class.

        Args:
            params: The parameters.
            inputs: X; then each factor's codes, followed by its columns if it has any; then the
                offset if the model has one. With X alone, the effects and the offset are taken as
                zero.
        """
        X, *rest = inputs
        expected = sum(1 + factor.has_columns for factor in self._factors) + self._has_offset
        if len(rest) not in (0, expected):
            raise TypeError(
                f"predict takes X alone, or X and {expected} more inputs: each factor's codes and "
                f"columns, and then any offset. Got X and {len(rest)} more"
            )
        eta = X @ params["coefficients"] if self._features else X.new_zeros(len(X))
        if rest:
            eta = eta + (rest.pop() if self._has_offset else 0) + self._effects(params, rest)
        return FAMILIES[self.family].mean(eta[:, None], *self._of_family(params))[..., 0]

    def extra_repr(self) -> str:
        groups = {factor.name: factor.groups for factor in self._factors}
        return f"{super().extra_repr()}, family={self.family!r}, groups={groups}"

    def _starting_point(
        self, arrays: list[Tensor], prior_scale: Any, group_scale: Any
    ) -> tuple[Params, Params]:
        """Return the parameters to start from, and `Priors.units`."""
        family, (_, y, weights, offset, *rest) = FAMILIES[self.family], arrays
        init, units, shares = {}, {}, weights.double() / weights.sum(dtype=torch.float64)
        if self._features:
            init["coefficients"] = y.new_zeros(self._features)
            units["coefficients"] = prior_size("prior_scale", prior_scale, (self._features,), y)
        response = y.double() - offset if isinstance(family, Gaussian) else y.double()
        own = [x.to(y.dtype) for x in family.start(response, shares)]
        init |= dict(zip(family.parameters, own, strict=True))
        if isinstance(family, Gaussian):
            units["noise_scale"] = own[0]
        if isinstance(family, NegativeBinomial):
            mean = COUNT_SHAPE_MULTIPLE * shares @ response
            units["shape"] = mean.clamp_min(COUNT_SHAPE_FLOOR).to(y.dtype)
        if isinstance(group_scale, Mapping):
            require_known("group_scale", group_scale, [factor.name for factor in self._factors])
        effects = {}
        for factor, _, columns in self._groupings(rest):
            name = factor.name
            given = group_scale.get(name, 1.0) if isinstance(group_scale, Mapping) else group_scale
            unit = units[f"sd_{name}"] = prior_size("group_scale", given, factor.shape, y)
            size = 1.0 if columns is None else columns.square().mean(0).sqrt()
            init[f"sd_{name}"] = (
                torch.minimum(units.get("noise_scale", 1.0) / (size + 0 * unit), 4 * unit) / 2
            )
            if factor.correlated:
                init[f"correlation_{name}"] = y.new_zeros(factor.width * (factor.width - 1) // 2)
            effects[f"effects_{name}"] = y.new_zeros(factor.groups, *factor.shape)
        if not init:
            raise ValueError(
                "the model has no parameters: X has no columns, and there are no groups"
            )
        return init | effects, units

    def _groupings(self, arrays: Any) -> Iterator[tuple[Factor, Tensor, Tensor | None]]:
        """Yield each factor with its codes and its columns."""
        arrays = iter(arrays)
        for factor in self._factors:
            yield factor, next(arrays), next(arrays) if factor.has_columns else None

    def _effects(self, params: Params, arrays: Any) -> Tensor | float:
        total: Tensor | float = 0.0
        for factor, codes, columns in self._groupings(arrays):
            own = params[f"effects_{factor.name}"].index_select(0, codes.long())
            own = own if columns is None else own * columns
            total = total + (own.sum(1) if factor.shape else own)
        return total

    def _of_family(self, params: Params) -> list[Tensor]:
        return [params[name][..., None] for name in FAMILIES[self.family].parameters]

    def _rows(
        self, params: Params, X: Tensor, y: Tensor, weights: Tensor, offset: Tensor, *rest: Tensor
    ) -> Tensor:
        eta = offset + self._effects(params, rest)
        if self._is_sparse and self._features:
            terms = self._entry_values * params["coefficients"][self._entry_columns]
            eta = eta + y.new_zeros(self.rows).index_add(0, self._entry_rows, terms)[X]
        elif self._features:
            eta = eta + X @ params["coefficients"]
        family, own, y = FAMILIES[self.family], self._of_family(params), y[:, None]
        return weights * (family.kernel(eta[:, None], y, *own) + family.normaliser(y, *own))[:, 0]

    def _log_prior(self, params: Params) -> Tensor:
        return self._priors().add_log_prior(self._start.new_zeros(()), params, self._factors)

    def _priors(self) -> Priors:
        units = {name: getattr(self, f"_unit{i}") for i, name in enumerate(self._unit_names)}
        return Priors(units, self._replaced)

    def _check(self) -> tuple[bool, int]:
        return True, 1

    def _density(self) -> LogDensity:
        family, init = FAMILIES[self.family], self.init
        assert isinstance(init, dict)
        start = {
            n: x for n, x in init.items() if n != "coefficients" and not n.startswith("effects_")
        }
        with numerical_mode():
            return fit_density(self._model(), self._design(), Scales(start, family), self._priors())

    def _design(self) -> Design:
        family, ones = FAMILIES[self.family], np.ones((self.rows, 1))
        first, y, weights, offset, *rest = self._data.take(slice(None))
        X: Any
        if self._is_sparse:
            places = self._entry_rows.cpu().numpy(), self._entry_columns.cpu().numpy()
            X = sparse.csr_array((to_host(self._entry_values), places), (self.rows, self._features))
        else:
            X = to_host(first)
        if isinstance(family, Ordinal):
            X = (
                sparse.hstack([X, sparse.csr_array(ones)])
                if self._is_sparse
                else np.hstack([X, ones])
            )
        groupings = [
            Grouping(
                factor,
                codes.cpu().numpy(),
                ones if columns is None else to_host(columns).reshape(self.rows, -1),
            )
            for factor, codes, columns in self._groupings(rest)
        ]
        return Design(X, groupings, family, *map(to_host, (y, weights, offset)))
