"""The log density of a regression with normal priors, by sparse products.

Passes over the data cost the non-zeros. A minibatch is made dense, and is left to autograd.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.density.base import STENCIL, LogDensity, beyond_quadratic, defined
from mlmc_torch.bayes.hierarchical.matrices import Array, Matrix, from_host, to_host
from mlmc_torch.bayes.model.batching.vectorise import derivative
from mlmc_torch.bayes.model.rows.data import fill_rows
from mlmc_torch.bayes.model.spec import ModelSpec
from mlmc_torch.bayes.sparse.gaussian import CentredMatrix, GaussianFit
from mlmc_torch.bayes.sparse.responses import Normal, Response
from mlmc_torch.bayes.transforms.affine import MAX_DENSE, Reference, SpectralReference
from mlmc_torch.runtime.deadline import check_deadline
from mlmc_torch.runtime.streams import normal

# The rows of a block, and the points × outputs that pass through it together.
_BLOCK = {"cpu": (2**12, 64)}
_BLOCK_ON_ACCELERATOR = 2**18, 256
# Against a number in a dense product, an entry costs this much, and a row as much as so many.
_ENTRY_COST, _ROW_ENTRIES = 4, 8
_INFLUENCE_PROBES = 6
# While η, y and the weights are below this, float32 rounds a row's slope by far less than its sd.
_MODERATE = 1e3


class _Block(NamedTuple):
    matrix: Matrix
    y: Tensor
    weights: Tensor | None

    def weigh(self, values: Tensor) -> Tensor:
        return values if self.weights is None else values * self.weights


class SparseDensity(LogDensity):
    """Points are coefficients ``(features, outputs)``, flattened. In products they come last."""

    concave = True
    least_batch = 16

    def __init__(self, model: ModelSpec, prior_scale: Tensor, response: Response) -> None:
        super().__init__(replace(model, space=response.space(model.space)))
        assert model.data.sparse is not None
        self.X, self.response = model.data.sparse, response
        self.precision = prior_scale.repeat_interleave(response.outputs) ** -2
        self._stride, lanes = _BLOCK.get(model.start.device.type, _BLOCK_ON_ACCELERATOR)
        self._points = max(lanes // response.outputs, 1)
        self.suits_levels = self.dimension <= MAX_DENSE
        self._cut: dict[torch.dtype, list[_Block]] = {}

    @property
    def sweep_cost(self) -> float:
        entries = _ENTRY_COST * (len(self.X.values) + _ROW_ENTRIES * self.rows)
        return max(super().sweep_cost * entries / math.prod(self.X.shape), 1.0)

    def subset(self, rows: int, generator: Generator) -> LogDensity:
        return self

    def own_reference(self, generator: Generator) -> Reference | None:
        """Few coefficients get their whole Hessian from the search for the mode instead."""
        return self._reference() if self.dimension > MAX_DENSE else None

    def value(self, x: Tensor) -> Tensor:
        return defined(self._evaluate(x, with_value=True, with_slope=False)[0])

    def gradient(self, x: Tensor) -> Tensor:
        narrow = x.float() if self._steers_in_float32 else x
        return self._evaluate(narrow, with_value=False, with_slope=True)[1].to(x.dtype)

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        value, slope = self._evaluate(x, with_value=True, with_slope=True)
        return defined(value), slope

    def curvature(self, point: Tensor, directions: Tensor) -> tuple[float, Tensor, Tensor]:
        value, slope = self.value_and_gradient(point[None])
        products = self._information_times(point, directions) + self.precision * directions.double()
        return float(value), slope[0].double(), -products

    def influence(self, reference: Reference, generator: Generator) -> Tensor:
        mean = reference.mean
        offsets = reference.push(normal((_INFLUENCE_PROBES, len(mean)), mean, generator))
        x = torch.cat([mean[None], *(mean + step * offsets for step in STENCIL)])
        scores = (beyond_quadratic(values.T).to(mean.dtype) for values in self._by_row(x))
        return fill_rows(self.rows, scores)

    @functools.cached_property
    def _steers_in_float32(self) -> bool:
        """Whether a lone gradient may use float32's far quicker products. Values never do."""
        if self.dimension <= MAX_DENSE or self.response.cancels:
            return False
        variance = 1 / to_host(self.precision[:: self.response.outputs, None])
        reach = np.sqrt(self._on_host().squares_times(variance).max())
        return bool(max(reach, *(x.max() for x in self._targets())) < _MODERATE)

    def _by_row(self, x: Tensor) -> Iterator[Tensor]:
        """Yield each block's log likelihoods, ``(rows, n)``."""
        for block, eta in self._predictors(x):
            yield block.weigh(self.response.kernel(eta, block.y))[:, 0]

    def _evaluate(self, x: Tensor, with_value: bool, with_slope: bool) -> tuple[Tensor, Tensor]:
        """Return the value and the gradient. One that is not asked for means nothing."""
        value, slope = self._likelihood(x, with_value, with_slope)
        if with_value:
            value -= 0.5 * (self.precision * x * x).sum(1, dtype=torch.float64)
        return value, slope.addcmul_(x, self.precision.to(x.dtype), value=-1).to(x.dtype)

    def _likelihood(self, x: Tensor, with_value: bool, with_slope: bool) -> tuple[Tensor, Tensor]:
        value, slopes = x.new_zeros(len(x), dtype=torch.float64), []
        for points, own in zip(x.split(self._points), value.split(self._points), strict=True):
            total = None
            for block, eta in self._predictors(points):
                if with_value:
                    kernel = block.weigh(self.response.kernel(eta, block.y))
                    own += kernel.sum((0, 1), dtype=torch.float64)
                if with_slope:
                    total = _project(block, self.response.slope(eta, block.y), total)
            slopes.append(torch.zeros_like(points) if total is None else self._by_point(total))
        return value, torch.cat(slopes) if len(slopes) > 1 else slopes[0]

    def _information_times(self, point: Tensor, directions: Tensor) -> Tensor:
        """Return minus the likelihood's Hessian times each direction, in float64."""
        rows = [self.response.information(eta, b.y) for b, eta in self._predictors(point[None])]
        parts = []
        for group in directions.split(self._points):
            total = None
            for own, (block, change) in zip(rows, self._predictors(group), strict=True):
                total = _project(block, own.times(change), total)
            assert total is not None
            parts.append(self._by_point(total).double())
        return torch.cat(parts)

    def _predictors(self, x: Tensor) -> Iterator[tuple[_Block, Tensor]]:
        """Yield each block with its η, ``(rows, outputs, n)``."""
        self.meter.rows += len(x) * self.rows
        is_wide = self.response.cancels or self.model.in_float64
        w = x.new_empty(x.shape[::-1], dtype=torch.float64 if is_wide else x.dtype)
        w = w.copy_(x.detach().T).view(self.X.shape[1], -1)
        if self.X.centre is not None:
            w[0] -= self.X.centre.to(w.dtype) @ w
        for index, block in enumerate(self._blocks_like(w)):
            if index and len(x) > 1:
                check_deadline()
            yield block, block.matrix.times(w).view(-1, self.response.outputs, len(x))

    def _by_point(self, total: Tensor) -> Tensor:
        """Turn Sᵀ values, ``(features, outputs × n)``, into Xᵀ values, ``(n, d)``."""
        if self.X.centre is not None:
            total.addcmul_(self.X.centre.to(total.dtype)[:, None], total[0].clone(), value=-1)
        return total.view(len(self.precision), -1).T.contiguous()

    def _blocks_like(self, like: Tensor) -> list[_Block]:
        if like.dtype not in self._cut:
            matrix, (y, weights) = self.X.to_scipy(), self._targets()
            # Each block adds to the whole gradient, so its rows must outnumber the features.
            stride, is_plain = max(self._stride, 2 * matrix.shape[1]), (weights == 1).all()
            self._cut[like.dtype] = [
                _Block(
                    Matrix(matrix[rows], np.zeros((len(y[rows]), 0)), like),
                    from_host(y[rows, None, None], like),
                    None if is_plain else from_host(weights[rows, None, None], like),
                )
                for rows in (slice(start, start + stride) for start in range(0, self.rows, stride))
            ]
        return self._cut[like.dtype]

    def _targets(self) -> tuple[Array, Array]:
        """Return y and the weights."""
        y, *weights = map(to_host, self.model.data.whole()[1:])
        return y, weights[0] if weights else np.ones_like(y)

    def _on_host(self) -> CentredMatrix:
        centre = None if self.X.centre is None else to_host(self.X.centre)
        return CentredMatrix(self.X.to_scipy(), centre)

    def _fit(self) -> GaussianFit:
        precision = to_host(self.precision[:: self.response.outputs])
        return GaussianFit(self._on_host(), self.response, *self._targets(), precision)

    def _reference(self) -> Reference:
        return self._fit().reference(self.model.start)


class SparseNoiseDensity(SparseDensity):
    """Normal noise of unknown scale σ, whose logarithm is the last coordinate."""

    concave = False

    def __init__(
        self, model: ModelSpec, prior_scale: Tensor, noise_prior: Callable[[Tensor], Tensor]
    ) -> None:
        super().__init__(model, prior_scale, Normal(1.0))
        self.noise_prior, self.count = noise_prior, float(self._targets()[1].sum())

    def curvature(self, point: Tensor, directions: Tensor) -> tuple[float, Tensor, Tensor]:
        value, slope = self.value_and_gradient(point[None])
        kernel, pull = self._likelihood(point[None, :-1], with_value=True, with_slope=True)
        factor, bend = (-2 * point[-1].double()).exp(), self._noise(kernel, point[-1:])[2]
        across, along = directions[:, :-1].double(), directions[:, -1:].double()
        first = factor * (self._information_times(point[:-1], across) + 2 * along * pull)
        last = bend * along - 2 * factor * across @ pull.T
        products = torch.cat([-first - self.precision * across, last], 1)
        return float(value), slope[0].double(), products

    def _by_row(self, x: Tensor) -> Iterator[Tensor]:
        return (values * (-2 * x[:, -1]).exp() for values in super()._by_row(x[:, :-1]))

    def _evaluate(self, x: Tensor, with_value: bool, with_slope: bool) -> tuple[Tensor, Tensor]:
        beta, log_scale = x[:, :-1].double(), x[:, -1].double()
        kernel, pull = self._likelihood(beta, with_value=True, with_slope=with_slope)
        value, last, _ = self._noise(kernel, log_scale)
        slope = pull * (-2 * log_scale).exp()[:, None] - self.precision * beta
        value -= 0.5 * (self.precision * beta * beta).sum(1)
        return value, torch.column_stack([slope, last]).to(x.dtype)

    def _noise(self, kernel: Tensor, log_scale: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the terms in log σ and two derivatives, given minus half the sum of squares."""
        with torch.enable_grad():
            s = log_scale.detach().double().requires_grad_()
            value = kernel * (-2 * s).exp() - (self.count - 1) * s + self.noise_prior(s.exp())
            slope = derivative(value.sum(), s, create_graph=True)
            return value.detach(), slope.detach(), derivative(slope.sum(), s)

    def _reference(self) -> Reference:
        start, fit = self.model.start, self._fit()
        # Where y is all zeros, the starting scale stands in for the residuals.
        least = 1e-12 * math.exp(2 * float(start[-1]))
        found = fit.reference(start, lambda kernel: 1 / max(-2 * kernel / self.count, least))
        mean, sd = -math.log(fit.factor) / 2, (2 * self.count + 1) ** -0.5
        return SpectralReference(
            torch.cat([found.mean, start.new_full((1,), mean)]),
            torch.cat([found.diagonal, start.new_full((1,), sd)]),
            torch.nn.functional.pad(found.directions, (0, 0, 0, 1)),
            found.factors,
        )


def _project(block: _Block, values: Tensor, total: Tensor | None) -> Tensor:
    """Add the block's Sᵀ (weights × values) to ``total``."""
    part = block.matrix.transposed_times(block.weigh(values).flatten(1))
    return part if total is None else total.add_(part)
