"""Closed-form derivatives of regression posteriors with independent normal priors.

The data is (X, y) or (X, y, weights), and the linear predictor is η = X β.
"""

import ctypes
import functools
import math
from collections.abc import Iterator

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.density.base import Expansion, LogDensity, Remainder, defined, weighted_gram
from mlmc_torch.bayes.families import Canonical
from mlmc_torch.bayes.model.rows.data import fill_rows
from mlmc_torch.bayes.model.spec import ModelSpec
from mlmc_torch.bayes.native import library
from mlmc_torch.bayes.native.passes import RegressionPasses
from mlmc_torch.bayes.transforms.affine import DenseReference, Reference
from mlmc_torch.runtime.compilation import current_policy, warn_eager
from mlmc_torch.runtime.deadline import time_limit
from mlmc_torch.runtime.native.toolchain import NoCompilerError

# A uniform subset will do if every feature is spread over at least this many of its rows.
_WELL_SEEN = 50
# From this many parameters on, products take most of a gradient's time. While the prior keeps η
# below the second number, float32 rounds a row's slope by far less than its sd.
_WIDE, _MODERATE = 256, 1e3


class CanonicalDensity(LogDensity):
    """A model whose rows have log likelihood ``y η − b(η)``, so that the score is ``y − b′(η)``."""

    concave = True

    def __init__(self, model: ModelSpec, prior_scale: Tensor, family: Canonical) -> None:
        super().__init__(model)
        self.precision, self.family = prior_scale**-2, family
        self._compiles = library.is_wanted(self.rows, model.start)

    @property
    def passes(self) -> RegressionPasses | None:
        if not (self._compiles and self._library):
            return None
        return RegressionPasses(self._library, self.model.data, self.family)

    @functools.cached_property
    def _library(self) -> ctypes.CDLL | None:
        try:
            return library.load(self.model.start.dtype)
        except NoCompilerError as error:
            if current_policy().mode is True:
                warn_eager(str(error))
            return None

    def gradient(self, x: Tensor) -> Tensor:
        total = -self.precision * x
        if len(x) == 1 and (passes := self.passes):
            self.meter.rows += self.rows
            return total.add_(passes.gradient(x[0]), alpha=self.scale)
        for X, y, weights in self._sweep(len(x)):
            eta = (X @ x[0])[None] if len(x) == 1 else x @ X.T
            excess = self.family.mean_(eta).sub_(y)
            total.addmm_(_weigh(excess, weights), X, alpha=-self.scale)
        return total

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        dtype, x = x.dtype, self._working(x)
        value, total = self._log_prior(x), -self.precision * x
        for X, y, weights in self._sweep(len(x), dtype=x.dtype):
            eta = x @ X.T
            losses = _weigh(self.family.cumulant(eta).addcmul_(eta, y, value=-1), weights)
            value -= self.scale * losses.sum(1, dtype=torch.float64)
            total.addmm_(_weigh(self.family.mean_(eta).sub_(y), weights), X, alpha=-self.scale)
        return defined(value), total.to(dtype)

    def batch_gradient(self, x: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
        X, y, *own = self.model.data.take(rows)
        excess = self.family.mean_(_predict(X, x)).sub_(y).mul_(weights)
        return -_project(X, _weigh(excess, own)) - self.precision * x

    def expand(self, reference: DenseReference) -> Expansion:
        x, scale = reference.mean, reference.scale
        value, gradient, information = self._likelihood_expansion(x, scale)
        pulled = (self.precision[:, None] * scale).double()
        return Expansion(
            float(self.scale * value + self._log_prior(x)),
            self.scale * gradient - x.double() @ pulled,
            -self.scale * information - scale.double().T @ pulled,
        )

    def _likelihood_expansion(self, x: Tensor, scale: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if passes := self.passes:
            self.meter.rows += self.rows
            return passes.expansion(x, scale)
        value = x.new_zeros((), dtype=torch.float64)
        gradient, information = torch.zeros_like(x).double(), torch.zeros_like(scale).double()
        for X, y, weights in self._sweep(1, width=len(x)):
            eta, whitened = X @ x, X @ scale
            value += _weigh(y * eta - self.family.cumulant(eta), weights).sum(dtype=torch.float64)
            mean = self.family.mean_(eta)
            gradient += _weigh(y - mean, weights) @ whitened
            information += weighted_gram(whitened, _weigh(self.family.variance(mean), weights))
        return value, gradient, information

    def remainder(self, reference: Reference) -> Remainder:
        data, passes = self.model.data, self.passes

        def evaluate(offset: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
            if passes:
                return passes.remainder(reference.mean, offset, data.take(rows), weights)
            X, *own = (data.take_one(index, rows) for index in (0, 2)[: data.arrays - 1])
            eta, change = X @ reference.mean, _predict(X, offset)
            moved = self.family.mean_(eta + change)
            mean = self.family.mean_(eta)
            shortfall = torch.addcmul(mean, self.family.variance(mean), change).sub_(moved)
            return _project(X, _weigh(shortfall.mul_(weights), own))

        return evaluate

    def influence(self, reference: Reference, generator: Generator) -> Tensor:
        """Return curvature × whitened row norm³, the size of each row's first neglected term."""
        if isinstance(reference, DenseReference) and (passes := self.passes):
            self.meter.rows += self.rows
            return passes.influence(reference.mean, reference.scale)
        return fill_rows(self.rows, self._influences(reference))

    def _influences(self, reference: Reference) -> Iterator[Tensor]:
        for X, _, weights in self._sweep(1, width=self.dimension):
            norm, eta = torch.linalg.vector_norm(reference.pull(X), dim=1), X @ reference.mean
            # A row far in a flat tail still matters if the posterior can move it out of there.
            reach = (
                self.family.variance(self.family.mean_(eta + step * norm)) for step in (-1.5, 1.5)
            )
            yield _weigh(torch.maximum(*reach) * norm**3, weights)

    def _draw_subset(self, rows: int, generator: Generator) -> tuple[Tensor, ...]:
        """Favour outlying rows, and weight them down, so that rare categories are all there."""
        uniform = super()._draw_subset(rows, generator)
        self.meter.rows += rows
        squares = uniform[0].square()
        if (_WELL_SEEN * squares.amax(0) < squares.sum(0)).all():
            return uniform
        # Every row with a feature that those rows never showed is kept.
        units = (squares.mean(0) * self.rows * self.dimension).reciprocal().nan_to_num()
        if passes := self.passes:
            self.meter.rows += self.rows
            sizes = passes.squares(units)
        else:
            blocks = self._sweep(1, width=self.dimension)
            sizes = fill_rows(self.rows, (X.square() @ units for X, _, _ in blocks))
        chances = sizes.add_(1 / self.rows).mul_(rows / 2).clamp_max_(1)
        kept = (torch.empty_like(chances).uniform_(generator=generator) < chances).nonzero()[:, 0]
        X, y, *weights = self.model.data.take(kept)
        return X, y, _weigh(rows / self.rows / chances[kept], weights)

    def _total(self, x: Tensor) -> Tensor:
        total = self._log_prior(x := self._working(x))
        for X, y, weights in self._sweep(len(x), dtype=x.dtype):
            eta = x @ X.T
            values = _weigh(y * eta - self.family.cumulant(eta), weights)
            total += self.scale * values.sum(1, dtype=torch.float64)
        return total

    def _log_prior(self, x: Tensor) -> Tensor:
        return -0.5 * (self.precision * x * x).sum(-1, dtype=torch.float64)

    def _working(self, x: Tensor) -> Tensor:
        """Return points in the type that values are computed in. Gradients round far less."""
        return x.double() if self.model.in_float64 else x

    def _sweep(
        self, points: int, width: int = 1, dtype: torch.dtype | None = None
    ) -> Iterator[tuple[Tensor, Tensor, list[Tensor]]]:
        for batch, _ in self._blocks(points, width):
            X, y, *weights = (array.to(dtype) for array in batch) if dtype else batch
            yield X, y, weights


class MultinomialDensity(LogDensity):
    """Softmax regression, with coefficients ``(features, classes)``."""

    concave = True

    def __init__(self, model: ModelSpec, prior_scale: Tensor) -> None:
        super().__init__(model)
        self.precision = prior_scale[:, None] ** -2
        self.classes = self.dimension // len(prior_scale)

    def gradient(self, x: Tensor) -> Tensor:
        narrow = x.float() if len(x) >= self.least_batch and self._steers_in_float32 else x
        return self._sweep(narrow, value=None).to(x.dtype)

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        squares = self.precision * x.view(len(x), -1, self.classes).square()
        value = -0.5 * squares.sum((1, 2), dtype=torch.float64)
        slope = self._sweep(x, value)
        return defined(value), slope

    @functools.cached_property
    def _steers_in_float32(self) -> bool:
        """Whether a lone gradient may use float32's quicker products. Values never do."""
        if self.dimension < _WIDE or self.model.start.dtype == torch.float32:
            return False
        with time_limit(None):
            reaches = [(X * X @ (1 / self.precision)).max() for (X, *_), _ in self._blocks(1)]
        return bool(max(reaches).sqrt() < _MODERATE)

    def _sweep(self, x: Tensor, value: Tensor | None) -> Tensor:
        """Return the gradient, and add the log likelihood to ``value`` if there is one."""
        coefficients = x.view(len(x), -1, self.classes)
        # With rows on the last axis, one product serves every chain and class.
        stacked = coefficients.mT.flatten(0, 1)
        total = torch.zeros_like(stacked)
        labels = torch.arange(self.classes, device=x.device)[:, None]
        for (X, y, *weights), _ in self._blocks(len(x), self.classes):
            X = X.to(x.dtype)
            logits = (stacked @ X.T).view(len(x), self.classes, -1)
            # torch's softmax is several times slower along a short middle axis.
            logits -= logits.amax(1, keepdim=True)
            own = None if value is None else logits.gather(1, y.long().expand(len(x), 1, -1))
            sums = logits.exp_().sum(1, keepdim=True)
            if value is not None and own is not None:
                chosen = _weigh((own - sums.log())[:, 0], weights)
                value += self.scale * chosen.sum(1, dtype=torch.float64)
            excess = logits.mul_(sums.reciprocal_())
            excess -= (y == labels).to(x.dtype)
            total.addmm_(_weigh(excess, weights).flatten(0, 1), X, alpha=-self.scale)
        return (total.view(len(x), self.classes, -1).mT - self.precision * coefficients).flatten(1)


class LinearDensity(LogDensity):
    """Normal errors. After one pass, the data enters only through the Gram matrix of (X, y).

    Without ``noise_scale``, the last coordinate is log σ, and σ² has an inverse-gamma prior of
    shape 1/2 and scale ``noise_floor² / 2``.
    """

    concave = True

    def __init__(
        self, model: ModelSpec, prior_scale: Tensor, noise_scale: float | None, noise_floor: float
    ) -> None:
        super().__init__(model)
        self.precision = prior_scale.double() ** -2
        self.noise_scale, self.noise_floor = noise_scale, noise_floor
        self.concave = noise_scale is not None
        size = len(prior_scale) + 1
        self.gram, self.count = self.precision.new_zeros(size, size), 0.0
        # Without this one pass there is nothing to go on.
        with time_limit(None):
            for (X, y, *weights), _ in self._blocks(1, size):
                joined = torch.column_stack([X, y]).double()
                self.gram += weighted_gram(joined, weights[0] if weights else None)
                self.count += float(weights[0].sum()) if weights else len(y)

    @property
    def sweep_cost(self) -> float:
        return 1.0

    @property
    def sweep_rows(self) -> int:
        return 0

    def gradient(self, x: Tensor) -> Tensor:
        beta, log_scale, pull, squares = self._residuals(x)
        inverse_variance = torch.exp(-2 * log_scale)
        slope = pull * inverse_variance[:, None] - self.precision * beta
        if self.noise_scale is None:
            slope = torch.column_stack([slope, squares * inverse_variance - self.count - 1])
        return slope.to(x.dtype)

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.value(x), self.gradient(x)

    def curvature(self, point: Tensor, directions: Tensor) -> tuple[float, Tensor, Tensor]:
        x, features = point[None].double(), len(self.precision)
        _, log_scale, pull, squares = self._residuals(x)
        hessian = -self.gram.clone()
        hessian[-1, :-1] = hessian[:-1, -1] = -2 * pull[0]
        hessian[-1, -1] = -2 * squares[0]
        hessian = (hessian * torch.exp(-2 * log_scale))[: len(point), : len(point)]
        hessian.diagonal()[:features] -= self.precision
        return float(self._total(x)), self.gradient(x)[0], directions.double() @ hessian

    def _total(self, x: Tensor) -> Tensor:
        beta, log_scale, _, squares = self._residuals(x)
        misfit = squares * torch.exp(-2 * log_scale) + beta.square() @ self.precision
        return -0.5 * misfit - (self.count + 1) * log_scale

    def _residuals(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return β, log σ, Xᵀ(y − Xβ), and ‖y − Xβ‖² plus the squared noise floor."""
        x = x.double()
        beta = x[:, : len(self.precision)]
        if self.noise_scale is None:
            log_scale = x[:, -1]
        else:
            log_scale = x.new_full((len(x),), math.log(self.noise_scale))
        moments = self.gram[-1] - beta @ self.gram[:-1]
        pull = moments[:, :-1]
        squares = (moments[:, -1] - (pull * beta).sum(1)).clamp_min(0) + self.noise_floor**2
        return beta, log_scale, pull, squares


def _weigh(values: Tensor, weights: list[Tensor]) -> Tensor:
    """Multiply ``values`` in place by the rows' weights, if the data has any."""
    return values.mul_(weights[0]) if weights else values


def _predict(X: Tensor, x: Tensor) -> Tensor:
    """(n, s, d), (n, d) -> (n, s)."""
    return torch.bmm(x[:, None], X.mT)[:, 0]


def _project(X: Tensor, values: Tensor) -> Tensor:
    """(n, s, d), (n, s) -> (n, d)."""
    return torch.bmm(values[:, None], X)[:, 0]
