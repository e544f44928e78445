"""Built-in regression models, whose derivatives are known in closed form."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, distributions
from torch.distributions import Distribution, constraints

from mlmc_torch.bayes.density.base import LogDensity
from mlmc_torch.bayes.density.glm import CanonicalDensity, LinearDensity, MultinomialDensity
from mlmc_torch.bayes.families import Bernoulli, Canonical, Poisson
from mlmc_torch.bayes.model.rows.data import RowData
from mlmc_torch.bayes.model.sharding import Assembly
from mlmc_torch.bayes.posterior import Posterior
from mlmc_torch.bayes.sparse.density import SparseDensity, SparseNoiseDensity
from mlmc_torch.bayes.sparse.responses import Normal, Scalar, Softmax
from mlmc_torch.runtime.arguments import flag, positive
from mlmc_torch.runtime.layout import Tree

_SCAN_ROWS = 2**20
# In standard deviations of y. It keeps an exact fit from driving the noise to zero.
_NOISE_FLOOR = 1e-3


class _Regression(Posterior):
    """A regression of ``y`` on ``X``, with independent N(0, prior_scale²) coefficients."""

    prior_scale: Tensor
    _predicts_from_sparse = True

    def __init__(
        self, X: Any, y: Any, prior_scale: Any = 1.0, *, weights: Any = None, sharded: bool = False
    ) -> None:
        ranks = Assembly(flag("sharded", sharded))
        with torch.inference_mode(False), ranks.together():
            data, zeros = _design(X, y, weights, ranks)
            init, bounds = self._starting_point(data, zeros, ranks)
            super().__init__(self._weighted, self._log_prior, data, init, bounds)
            self.register_buffer("prior_scale", _prior_scales(prior_scale, zeros))
            if sharded:
                # The ranks compare their priors, which needs prior_scale.
                self._check_on(ranks)

    def _starting_point(self, data: RowData, zeros: Tensor, ranks: Assembly) -> tuple[Tree, Any]:
        """Check y, and return the starting parameters and their constraints."""
        raise NotImplementedError

    def _row_likelihood(self, params: Any, X: Tensor, y: Tensor) -> Tensor:
        raise NotImplementedError

    def _weighted(self, params: Any, X: Tensor, y: Tensor, *weights: Tensor) -> Tensor:
        return functools.reduce(torch.mul, weights, self._row_likelihood(params, X, y))

    def _log_prior(self, params: Any) -> Tensor:
        return -0.5 * (params.movedim(0, -1) / self.prior_scale).square().sum()

    def _check(self) -> tuple[bool, int]:
        return True, 1

    def predict(self, params: Any, *inputs: Tensor) -> Tensor:
        """Return the mean of y at the rows of X, for one value of the parameters."""
        (X,) = inputs
        return self._mean(X @ (params["coefficients"] if isinstance(params, dict) else params))

    def _mean(self, eta: Tensor) -> Tensor:
        return eta

    def _law(self, params: Any, X: Tensor) -> Distribution:
        """Return the distribution of y."""
        raise NotImplementedError

    def _pointwise(self, params: Any, *batch: Tensor) -> Tensor:
        X, y, *weights = batch
        return functools.reduce(torch.mul, weights, self._law(params, X).log_prob(y))

    def _simulated(self, params: Any, *batch: Tensor) -> Tensor:
        return self._law(params, batch[0]).sample()


class _CanonicalRegression(_Regression):
    _family: Canonical

    def _starting_point(self, data: RowData, zeros: Tensor, ranks: Assembly) -> tuple[Tree, Any]:
        _require(data, 1, self._family.rule, self._family.allows)
        return zeros, None

    def _row_likelihood(self, params: Tensor, X: Tensor, y: Tensor) -> Tensor:
        eta = X @ params
        return y * eta - self._family.cumulant(eta)

    def _density(self) -> LogDensity:
        if self._data.sparse is not None:
            return SparseDensity(self._model(), self.prior_scale, Scalar(self._family))
        return CanonicalDensity(self._model(), self.prior_scale, self._family)

    def _mean(self, eta: Tensor) -> Tensor:
        return self._family.mean(eta)


class LogisticRegression(_CanonicalRegression):
    """``y ~ Bernoulli(sigmoid(X β))``. The parameters are the tensor β, ``(features,)``.

    Args:
        X: ``(rows, features)``, dense or sparse. No intercept is added: include a column of ones.
            Its floating type and device become the posterior's.
        y: ``(rows,)`` zeros and ones, or booleans.
        prior_scale: The sd of the normal prior on each coefficient: a number or ``(features,)``.
        weights: ``(rows,)``. A row of weight 2 counts as that row twice.
        sharded: As for `Posterior`.
    """

    _family = Bernoulli()

    def _law(self, params: Any, X: Tensor) -> Distribution:
        return distributions.Bernoulli(logits=X @ params)


class PoissonRegression(_CanonicalRegression):
    """``y ~ Poisson(exp(X β))``, for ``y ≥ 0``. Otherwise as `LogisticRegression`."""

    _family = Poisson()

    def _law(self, params: Any, X: Tensor) -> Distribution:
        return distributions.Poisson((X @ params).exp())


class MultinomialRegression(_Regression):
    """``y ~ Categorical(softmax(X β))``, for classes 0, 1, 2, ... and β ``(features, classes)``.

    Every class has its own coefficients, and the prior fixes their common shift. Otherwise as
    `LogisticRegression`.
    """

    def _starting_point(self, data: RowData, zeros: Tensor, ranks: Assembly) -> tuple[Tree, Any]:
        _require(
            data, 1, "y must be a class number 0, 1, 2, ...", lambda y: (y >= 0) & (y % 1 == 0)
        )
        classes = 1 + max(ranks.from_all(max(int(y.max()) for _, y in _scan(data, 1))))
        return zeros[:, None].expand(-1, max(classes, 2)), None

    def _row_likelihood(self, params: Tensor, X: Tensor, y: Tensor) -> Tensor:
        return (X @ params).log_softmax(-1).gather(-1, y.long()[:, None])[:, 0]

    def _density(self) -> LogDensity:
        if self._data.sparse is not None:
            classes = len(self._start) // len(self.prior_scale)
            return SparseDensity(self._model(), self.prior_scale, Softmax(classes))
        return MultinomialDensity(self._model(), self.prior_scale)

    def _mean(self, eta: Tensor) -> Tensor:
        return eta.softmax(-1)

    def _law(self, params: Any, X: Tensor) -> Distribution:
        return distributions.Categorical(logits=X @ params)


class LinearRegression(_Regression):
    """``y ~ N(X β, σ²)``. Otherwise as `LogisticRegression`.

    Given ``noise_scale`` σ, the parameters are the tensor β. Without it they are the dict
    ``{"coefficients": β, "noise_scale": σ}``, and σ² has a weak inverse-gamma prior, worth one
    more row whose residual is a thousandth of the standard deviation of y.
    """

    def __init__(
        self,
        X: Any,
        y: Any,
        prior_scale: Any = 1.0,
        *,
        weights: Any = None,
        noise_scale: float | None = None,
        sharded: bool = False,
    ) -> None:
        self.noise_scale = None if noise_scale is None else positive("noise_scale", noise_scale)
        self._noise_floor = 0.0
        super().__init__(X, y, prior_scale, weights=weights, sharded=sharded)

    def _starting_point(self, data: RowData, zeros: Tensor, ranks: Assembly) -> tuple[Tree, Any]:
        if self.noise_scale is not None:
            return zeros, None
        y, *given = (torch.cat([part for _, part in _scan(data, i)]) for i in range(1, data.arrays))
        y, counts = y.double(), given[0].double() if given else torch.ones_like(y).double()
        total, first = map(
            sum, zip(*ranks.from_all((float(counts.sum()), float(counts @ y))), strict=True)
        )
        mean = first / total
        spread = math.sqrt(sum(ranks.from_all(float(counts @ (y - mean).square()))) / total)
        size = math.hypot(mean, spread) or 1.0
        self._noise_floor = _NOISE_FLOOR * (spread if spread > 1e-12 * size else size)
        init = {"coefficients": zeros, "noise_scale": zeros.new_tensor(size)}
        return init, {"noise_scale": constraints.positive}

    def _row_likelihood(self, params: Any, X: Tensor, y: Tensor) -> Tensor:
        if self.noise_scale is not None:
            return -0.5 * ((y - X @ params) / self.noise_scale).square()
        scale = params["noise_scale"]
        return -0.5 * ((y - X @ params["coefficients"]) / scale).square() - scale.log()

    def _log_prior(self, params: Any) -> Tensor:
        if self.noise_scale is not None:
            return super()._log_prior(params)
        return super()._log_prior(params["coefficients"]) + self._noise_prior(params["noise_scale"])

    def _law(self, params: Any, X: Tensor) -> Distribution:
        return distributions.Normal(
            self.predict(params, X), self.noise_scale or params["noise_scale"]
        )

    def _noise_prior(self, scale: Tensor) -> Tensor:
        return -2 * scale.log() - 0.5 * (self._noise_floor / scale).square()

    def _density(self) -> LogDensity:
        model, scales = self._model(), self.prior_scale
        if self._data.sparse is None:
            return LinearDensity(model, scales, self.noise_scale, self._noise_floor)
        if self.noise_scale is None:
            return SparseNoiseDensity(model, scales, self._noise_prior)
        return SparseDensity(model, scales, Normal(self.noise_scale))


def _design(X: Any, y: Any, weights: Any, ranks: Assembly) -> tuple[RowData, Tensor]:
    """Return the checked data, and zero coefficients of the right type."""
    arrays = (X, y) if weights is None else (X, y, weights)
    names = ("X", "y", "weights")[: len(arrays)]
    data = ranks.read(arrays, lambda own: RowData(own, names, keep_sparse=True))
    first = data.stored(slice(1))
    for name, array, rank in zip(names, first, (2, 1, 1), strict=False):
        if array.ndim != rank or not array.numel():
            expected = "(rows, features)" if rank == 2 else "(rows,)"
            raise ValueError(
                f"{name} must have shape {expected}, got {(data.size, *array.shape[1:])}"
            )
    dtype = first[0].dtype if first[0].dtype in (torch.float32, torch.float64) else None
    zeros = torch.zeros(first[0].shape[1], dtype=dtype, device=first[0].device)
    data.to(zeros.device, zeros.dtype).cast([zeros.dtype] * len(arrays))
    if weights is not None:
        _require(data, 2, "weights must not be negative", lambda w: w >= 0)
        if not any(ranks.from_all(any(w.any() for _, w in _scan(data, 2)))):
            raise ValueError("weights must not all be zero")
    return data, zeros


def _scan(data: RowData, index: int) -> Iterator[tuple[int, Tensor]]:
    for start in range(0, data.size, _SCAN_ROWS):
        yield start, data.take_one(index, slice(start, start + _SCAN_ROWS))


def _require(data: RowData, index: int, rule: str, holds: Callable[[Tensor], Tensor]) -> None:
    for start, values in _scan(data, index):
        if len(bad := (~holds(values)).nonzero()):
            row = int(bad[0])
            raise ValueError(f"{rule}, got {float(values[row]):g} in row {start + row}")


def _prior_scales(given: Any, zeros: Tensor) -> Tensor:
    scales = torch.as_tensor(given, dtype=zeros.dtype, device=zeros.device).detach()
    if scales.shape not in ((), zeros.shape) or not ((scales > 0) & scales.isfinite()).all():
        raise ValueError(
            f"prior_scale must be a positive, finite number or {len(zeros)} of them, got {given}"
        )
    return scales + zeros
