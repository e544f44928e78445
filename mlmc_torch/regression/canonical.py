"""Logistic and Poisson regressions, whose passes over a dense X are compiled where that pays."""

import ctypes
import functools

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.density.base import Expansion, Remainder
from mlmc_torch.bayes.model.rows.data import fill_rows
from mlmc_torch.bayes.model.spec import ModelSpec
from mlmc_torch.bayes.native import library
from mlmc_torch.bayes.native.passes import RegressionPasses
from mlmc_torch.bayes.transforms.affine import DenseReference, Reference
from mlmc_torch.regression.coordinates import Plain
from mlmc_torch.regression.density import RegressionDensity
from mlmc_torch.regression.design.base import Block
from mlmc_torch.regression.families.base import Family
from mlmc_torch.regression.families.bernoulli import Bernoulli
from mlmc_torch.regression.families.binomial import Binomial
from mlmc_torch.regression.families.poisson import Poisson
from mlmc_torch.regression.likelihood import Likelihood
from mlmc_torch.runtime.compilation import current_policy, warn_eager
from mlmc_torch.runtime.native.toolchain import NoCompilerError

CUMULANTS: dict[Family, library.Cumulant] = {
    Bernoulli(): library.Cumulant.SOFTPLUS,
    Binomial(): library.Cumulant.SOFTPLUS,
    Poisson(): library.Cumulant.EXP,
}


class CanonicalDensity(RegressionDensity):
    """Gives what `RegressionDensity` does, up to rounding, for one of `CUMULANTS`."""

    def __init__(self, model: ModelSpec, likelihood: Likelihood, coordinates: Plain) -> None:
        super().__init__(model, likelihood, coordinates)
        self._compiles = library.is_wanted(self.rows, model.start)

    @property
    def passes(self) -> RegressionPasses | None:
        if not (self._compiles and self._library):
            return None
        return RegressionPasses(self._library, self.model.data, CUMULANTS[self.likelihood.family])

    def gradient(self, x: Tensor) -> Tensor:
        if len(x) > 1 or not (passes := self.passes):
            return super().gradient(x)
        self.meter.rows += self.rows
        return (-self._precision * x).add_(passes.gradient(x[0]), alpha=self.scale)

    def expand(self, reference: DenseReference) -> Expansion:
        if not (passes := self.passes):
            return super().expand(reference)
        self.meter.rows += self.rows
        x, scale = reference.mean, reference.scale
        value, gradient, information = passes.expansion(x, scale)
        pulled = (self._precision[:, None] * scale).double()
        prior = self.coordinates.evaluate(x[None]).log_prior
        return Expansion(
            float(self.scale * (value + self._left_out()) + prior),
            self.scale * gradient - x.double() @ pulled,
            -self.scale * information - scale.double().T @ pulled,
        )

    def remainder(self, reference: Reference) -> Remainder:
        if not (passes := self.passes):
            return super().remainder(reference)
        take = self.model.data.take
        return lambda x, rows, weights: passes.remainder(reference.mean, x, take(rows), weights)

    def influence(self, reference: Reference, generator: Generator) -> Tensor:
        """Return curvature × whitened row norm³, the size of each row's first neglected term."""
        if not isinstance(reference, DenseReference):
            return super().influence(reference, generator)
        self.meter.rows += self.rows
        if passes := self.passes:
            return passes.influence(reference.mean, reference.scale)
        w = torch.column_stack([reference.mean, reference.scale])[:, None]
        return fill_rows(
            self.rows, (self._influences(block, w) for block in self.likelihood.design.blocks(w))
        )

    def _influences(self, block: Block, w: Tensor) -> Tensor:
        eta, moves = block.predictor(w).tensor_split([1], 2)
        norm = moves.square().sum(2, keepdim=True).sqrt()
        # A row far in a flat tail still matters if the posterior can move it out of there.
        bends = (
            self.likelihood.family.information(eta + x * norm, block.y)[0] for x in (-1.5, 1.5)
        )
        return block.weigh(torch.maximum(*bends) * norm**3).flatten()

    def _squares_times(self, values: Tensor) -> Tensor:
        return passes.squares(values) if (passes := self.passes) else super()._squares_times(values)

    def _left_out(self) -> Tensor | float:
        """Return the sum of the kernels, less that of y η − b(η), which the passes give."""
        family, data = self.likelihood.family, self.model.data
        if not isinstance(family, Poisson):
            return 0.0
        y, *weights = (data.take_one(index, slice(None)) for index in range(1, data.arrays))
        return functools.reduce(torch.mul, weights, family.peak(y)).sum(dtype=torch.float64).neg()

    @functools.cached_property
    def _library(self) -> ctypes.CDLL | None:
        try:
            return library.load(self.model.start.dtype)
        except NoCompilerError as error:
            if current_policy().mode is True:
                warn_eager(str(error))
            return None
