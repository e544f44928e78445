"""A concave regression on X alone, with normal priors. Rows may be on disk or on other ranks."""

import functools
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mlmc_torch.bayes.density.base import LogDensity
from mlmc_torch.bayes.model.rows.data import RowData
from mlmc_torch.bayes.model.sharding import Assembly
from mlmc_torch.bayes.posterior import Posterior
from mlmc_torch.bayes.transforms.affine import MAX_DENSE
from mlmc_torch.bayes.transforms.coordinates import MappedSpace
from mlmc_torch.regression.canonical import CUMULANTS, CanonicalDensity
from mlmc_torch.regression.coordinates import Plain
from mlmc_torch.regression.density import RegressionDensity
from mlmc_torch.regression.design.dense import DenseDesign
from mlmc_torch.regression.design.sparse import SparseDesign
from mlmc_torch.regression.factorise.diagonal import fit_diagonal
from mlmc_torch.regression.families.base import Family
from mlmc_torch.regression.likelihood import GramLikelihood, Likelihood
from mlmc_torch.regression.matrices import to_host
from mlmc_torch.regression.model import Regression
from mlmc_torch.regression.parameters import Params
from mlmc_torch.regression.predictive import Predictive
from mlmc_torch.regression.priors import Law, Prior
from mlmc_torch.regression.terms.coefficients import COEFFICIENTS, Coefficients

_SCAN_ROWS = 2**20


class PlainRegression(Posterior):
    """The parameters are β, ``(features, *outputs)``, or a dict if the family has a noise.

    Args:
        family: One that `suits`.
        data: (X, y) or (X, y, weights), with the family's `working` y.
        prior_scale: ``(features,)``, in the type that the posterior is to have.
        replaced: The noise's prior, if it has one.
        ranks: Those that share the rows.
    """

    prior_scale: Tensor
    _replaced: Mapping[str, Prior | Law] = {}
    _predicts_from_sparse = True

    def __init__(
        self,
        family: Family,
        data: RowData,
        prior_scale: Tensor,
        replaced: Mapping[str, Prior | Law],
        ranks: Assembly,
    ) -> None:
        self._family, self._replaced, classes = family, replaced, 2
        if family.support.classes > classes:
            classes = max(1 + max(ranks.from_all(max(int(y.max()) for _, y in scan(data, 1)))), 2)
        init: Any = prior_scale.new_zeros(len(prior_scale), *family.outputs(classes))
        bounds = {own.name: own.link.transform for own in family.parameters}
        if bounds:
            size = init.new_tensor(math.hypot(*mean_and_spread(data, ranks)) or 1.0)
            init = {COEFFICIENTS.name: init} | dict.fromkeys(bounds, size)
        super().__init__(self._weighted, self._log_prior, data, init, bounds)
        self.register_buffer("prior_scale", prior_scale)

    @staticmethod
    def suits(family: Family) -> bool:
        """Whether the family is concave, with no parameter but the sd of a normal noise."""
        return family.is_concave and (family.is_quadratic or not family.parameters)

    def predict(self, params: Any, *inputs: Tensor) -> Tensor:
        """Return the mean of y at the rows of X, for one value of the parameters."""
        (X,) = inputs
        return self._family.mean(*self._at(params, X))[..., 0].squeeze(1)

    def _named(self, params: Any) -> Params:
        return params if isinstance(params, dict) else {COEFFICIENTS.name: params}

    def _at(self, params: Any, X: Tensor) -> list[Tensor]:
        """Return η and the family's parameters, as it takes those of one chain."""
        named = self._named(params)
        eta = X @ named[COEFFICIENTS.name]
        return [
            eta.reshape(len(eta), -1, 1),
            *(named[x.name][None] for x in self._family.parameters),
        ]

    def _weighted(self, params: Any, X: Tensor, y: Tensor, *weights: Tensor) -> Tensor:
        (eta, *own), y = self._at(params, X), y[:, None, None]
        each = self._family.kernel(eta, y, *own)
        each = each + self._family.normaliser(y, *own) if own else each
        return functools.reduce(torch.mul, weights, each.flatten())

    def _log_prior(self, params: Any) -> Tensor:
        named = self._named(params)
        beta = named[COEFFICIENTS.name].movedim(0, -1)
        return self._regression().log_prior(named | {COEFFICIENTS.name: beta})

    def _pointwise(self, params: Any, *batch: Tensor) -> Tensor:
        _, y, *weights = batch
        constant = functools.reduce(torch.mul, weights, self._family.constant(y))
        return PlainRegression._weighted(self, params, *batch) + constant

    def _simulated(self, params: Any, *batch: Tensor) -> Tensor:
        eta, *own = map(to_host, self._at(params, batch[0]))
        random = np.random.default_rng(int(torch.randint(2**62, (), device="cpu")))
        values = torch.from_numpy(Predictive(self._family, eta, own).simulate(random))
        return values.flatten().to(
            batch[1].device, torch.int64 if eta.shape[1] > 1 else batch[1].dtype
        )

    def _check(self) -> tuple[bool, int]:
        return True, 1

    def _regression(self) -> Regression:
        shapes = self._space.layout.shapes
        features, *outputs = shapes.get(None) or shapes[COEFFICIENTS.name]
        term, scales = Coefficients(features, tuple(outputs)), {COEFFICIENTS.name: self.prior_scale}
        return Regression(self._family, term, (), scales, self._replaced)

    def _density(self) -> LogDensity:
        model, regression, family = self._model(), self._regression(), self._family
        outputs, is_dense = math.prod(regression.coefficients.outputs), self._data.sparse is None
        design = DenseDesign(self._data, outputs) if is_dense else SparseDesign(self._data, outputs)
        priors = (functools.partial(regression.log_prior_of, own.name) for own in family.parameters)
        precision = self.prior_scale**-2
        is_mirrored = outputs > 1 and not is_dense
        like = model.start
        coordinates = Plain(
            (len(precision), outputs),
            precision.repeat_interleave(outputs),
            next(priors, None),
            is_mirrored,
            family.is_quadratic,
        )
        if is_mirrored:
            model = replace(model, space=MappedSpace(model.space, coordinates))
        likelihood = Likelihood(family, design, like)
        if isinstance(design, SparseDesign) and len(like) > MAX_DENSE:
            # No whole Hessian can be had, for the search for a mode or as a Gram matrix.
            fit = functools.partial(fit_diagonal, family, design, to_host(precision), like)
            return RegressionDensity(model, likelihood, coordinates, fit)
        if not family.is_quadratic:
            kind = CanonicalDensity if is_dense and family in CUMULANTS else RegressionDensity
            return kind(model, likelihood, coordinates)
        likelihood = GramLikelihood.of_sums(family, design, design.sums(like))
        density = RegressionDensity(model, likelihood, coordinates)
        density.meter.rows += design.rows
        return density


def scan(data: RowData, index: int) -> Iterator[tuple[int, Tensor]]:
    """Yield one of the arrays in blocks, each with the number of its first row."""
    for start in range(0, data.size, _SCAN_ROWS):
        yield start, data.take_one(index, slice(start, start + _SCAN_ROWS))


def mean_and_spread(data: RowData, ranks: Assembly) -> tuple[float, float]:
    """Return the weighted mean and sd of y, over all ranks."""
    y, *given = (torch.cat([part for _, part in scan(data, i)]) for i in range(1, data.arrays))
    y, counts = y.double(), given[0].double() if given else torch.ones_like(y).double()
    total, first = map(
        sum, zip(*ranks.from_all((float(counts.sum()), float(counts @ y))), strict=True)
    )
    mean = first / total
    return mean, math.sqrt(sum(ranks.from_all(float(counts @ (y - mean).square()))) / total)
