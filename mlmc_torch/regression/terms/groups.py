"""Effects that vary by group."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse, special
from torch import Tensor

from mlmc_torch.regression.matrices import Array, Sparse
from mlmc_torch.regression.parameters import Link, Parameter, Params, correlation_root
from mlmc_torch.regression.priors import HalfNormal, UniformCorrelations
from mlmc_torch.regression.terms.base import Drawn, RandomEffects, Shape


@dataclass(frozen=True)
class GroupEffects(RandomEffects):
    """Normal effects for each of a factor's ``groups``, with sds and correlations that all share.

    Its arrays are each row's group, and if it ``has_columns``, the columns that the effects
    multiply in place of 1. ``shape`` is that of one group's effects, and of their sds.
    """

    name: str
    groups: int
    shape: Shape
    has_columns: bool
    correlated: bool
    outputs: Shape = ()

    @property
    def width(self) -> int:
        return math.prod(self.shape)

    @property
    def arrays(self) -> int:
        return 1 + self.has_columns

    @property
    def effects(self) -> Parameter:
        return Parameter(f"effects_{self.name}", Link.IDENTITY, has_units=True)

    @property
    def sd(self) -> Parameter:
        """The effects' standard deviations."""
        return Parameter(f"sd_{self.name}", Link.LOG, HalfNormal(), has_units=True)

    @property
    def correlation(self) -> Parameter:
        """The correlations within a group, in the order (1, 0), (2, 0), (2, 1), ..."""
        return Parameter(f"correlation_{self.name}", Link.CORRELATIONS, UniformCorrelations())

    @property
    def scales(self) -> tuple[Parameter, ...]:
        return (self.sd, self.correlation)[: 1 + self.correlated]

    @property
    def shapes(self) -> dict[str, Shape]:
        own = {self.sd: self.shape, self.correlation: (math.comb(self.width, 2),)}
        own = {x: own[x] for x in self.scales} | {self.effects: (self.groups, *self.shape)}
        return {parameter.name: (*self.outputs, *shape) for parameter, shape in own.items()}

    def start(self, prior_scale: Tensor, unit: Tensor | float, *arrays: Tensor) -> Params:
        """The sds move η by half of its unit, unless their prior is narrower."""
        size = arrays[1].square().mean(0).sqrt() if self.has_columns else 1.0
        start = {name: prior_scale.new_zeros(shape) for name, shape in self.shapes.items()}
        start[self.sd.name] += (4 * prior_scale).clamp_max(unit / size) / 2
        return start

    def standardised(self, size_of: Callable[[Array], Array], *arrays: Array) -> list[Array]:
        codes, columns = arrays
        return [sizes := size_of(columns), codes, columns / sizes]

    def matrix(self, *arrays: Any) -> Sparse:
        rows = len(codes := arrays[0].astype(np.int64))
        values = arrays[1].ravel() if self.has_columns else np.ones(rows)
        places = codes[:, None] + self.groups * np.arange(self.width)
        entries = values, places.ravel(), self.width * np.arange(rows + 1)
        return sparse.csr_array(entries, shape=(rows, self.groups * self.width))

    def arranged(self, values: Tensor) -> Tensor:
        blocks = values.unflatten(-1, (self.width, self.groups)).mT
        return blocks.reshape(len(values), *self.shapes[self.effects.name])

    def predictor(self, params: Params, *arrays: Tensor) -> Tensor:
        effects = params[self.effects.name].reshape(-1, self.groups, self.width)
        own = effects.index_select(1, arrays[0].long())
        return (own * arrays[1].reshape(own.shape[1:]) if self.has_columns else own).sum(-1).T

    def whitener(self, scales: Params) -> Tensor:
        sd = scales[self.sd.name]
        U = torch.diag_embed(1 / (sd if self.shape else sd[..., None]))
        if self.correlated:
            root = correlation_root(scales[self.correlation.name])
            U = torch.linalg.solve_triangular(root, U, upper=False)
        if self.outputs:
            # The outputs are independent, so each has a block on the diagonal.
            U = torch.diag_embed(U.movedim(-3, -1), dim1=-4, dim2=-2).flatten(-4, -3).flatten(-2)
        return U

    def log_prior(self, params: Params) -> Tensor:
        U, effects = self.whitener(params), params[self.effects.name]
        blocks = effects.reshape(-1, self.groups, self.width).transpose(0, 1).flatten(1)
        return self.groups * U.diagonal().log().sum() - (blocks @ U.T).square().sum() / 2

    def at_new_rows(self, drawn: Drawn, *arrays: Array) -> Callable[[slice], Array]:
        """Codes from ``groups`` on are unseen groups, whose effects come from the population."""
        codes, columns = arrays
        seen = np.unique(codes[codes < self.groups]).astype(np.int64)
        values = np.ascontiguousarray(
            drawn.values[self.effects.name][:, :, seen].T[..., drawn.chosen]
        )
        root = self._population_root(drawn)

        def predictor(rows: slice) -> Array:
            # Rows that are each read on their own can all be of one unseen group.
            own = codes[rows] if drawn.is_joint else codes[rows].clip(max=self.groups)
            present, places = np.unique(own, return_inverse=True)
            effects = values[:, seen.searchsorted(present[present < self.groups])]
            fresh = [_fresh(root, int(code), drawn) for code in present[present >= self.groups]]
            effects = np.concatenate([effects, *fresh], 1) if fresh else effects
            parts = zip(columns[rows].T, effects, strict=True)
            return functools.reduce(
                np.add, (column[:, None, None] * x[places] for column, x in parts)
            )

        return predictor

    def _population_root(self, drawn: Drawn) -> Array:
        """Return a root of the effects' covariance, ``(draws, outputs, width, width)``."""
        sd = drawn.values[self.sd.name][drawn.chosen]
        matrix = np.tile(np.eye(self.width), (*sd.shape[:2], 1, 1))
        if self.correlated:
            row, column = np.tril_indices(self.width, -1)
            pairs = drawn.values[self.correlation.name][drawn.chosen]
            matrix[..., row, column] = matrix[..., column, row] = pairs
        # Rounding can leave a correlation matrix just short of positive definite.
        sizes, axes = np.linalg.eigh(matrix)
        return sd[..., None] * (axes * np.sqrt(sizes.clip(0))[..., None, :] @ axes.swapaxes(-1, -2))


def _fresh(root: Array, code: int, drawn: Drawn) -> Array:
    """Return an unseen group's effects, ``(width, 1, outputs, draws)``.

    For rows that are read on their own they are spread evenly, which leaves less noise.
    """
    random, shape = np.random.default_rng([*drawn.seed, code * drawn.is_joint + 1]), root.shape[:-1]
    if drawn.is_joint:
        return np.einsum("dokj,doj->kod", root, random.standard_normal(shape))[:, None]
    quantiles = special.ndtri((np.arange(shape[0]) + 0.5) / shape[0])
    z = random.permuted(np.broadcast_to(quantiles[:, None, None], shape), axis=0)
    effects = np.einsum("dokj,doj->kod", root, z)[:, None]
    return effects - effects.mean(-1, keepdims=True)
