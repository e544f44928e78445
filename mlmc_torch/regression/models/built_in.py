"""The public constructors of `PlainRegression`, and the checks of their arguments."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from mlmc_torch.bayes.model.rows.data import RowData
from mlmc_torch.bayes.model.sharding import Assembly
from mlmc_torch.regression.families.base import Family
from mlmc_torch.regression.families.bernoulli import Bernoulli
from mlmc_torch.regression.families.categorical import Softmax
from mlmc_torch.regression.families.gaussian import SIGMA, Gaussian, KnownNoise
from mlmc_torch.regression.families.poisson import Poisson
from mlmc_torch.regression.models.inputs import prior_size, require
from mlmc_torch.regression.models.plain import PlainRegression, mean_and_spread, scan
from mlmc_torch.regression.priors import Law, OneResidual
from mlmc_torch.runtime.arguments import flag, positive

# In standard deviations of y. It keeps an exact fit from driving the noise to zero.
_NOISE_FLOOR = 1e-3


class _BuiltIn(PlainRegression):
    _family: Family

    def __init__(
        self, X: Any, y: Any, prior_scale: Any = 1.0, *, weights: Any = None, sharded: bool = False
    ) -> None:
        ranks = Assembly(flag("sharded", sharded))
        with torch.inference_mode(False), ranks.together():
            data, zeros = _read(X, y, weights, ranks)
            for start, values in scan(data, 1):
                support = self._family.support
                require(support.allows(values), f"y must {support.rule}", values, start)
            scales = prior_size("prior_scale", prior_scale, zeros.shape, zeros)
            super().__init__(self._family, data, scales, self._own_priors(data, ranks), ranks)
            if sharded:
                # The ranks compare their priors, which needs prior_scale.
                self._check_on(ranks)

    def _own_priors(self, data: RowData, ranks: Assembly) -> dict[str, Law]:
        return {}


class LogisticRegression(_BuiltIn):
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


class PoissonRegression(_BuiltIn):
    """``y ~ Poisson(exp(X β))``, for ``y ≥ 0``. Otherwise as `LogisticRegression`."""

    _family = Poisson()

    def _weighted(self, params: Any, X: Tensor, y: Tensor, *weights: Tensor) -> Tensor:
        """Return y η − exp η, which is what calling this posterior sums."""
        peaks = functools.reduce(torch.mul, weights, Poisson.peak(y))
        return super()._weighted(params, X, y, *weights) + peaks


class MultinomialRegression(_BuiltIn):
    """``y ~ Categorical(softmax(X β))``, for classes 0, 1, 2, ... and β ``(features, classes)``.

    Every class has its own coefficients, and the prior fixes their common shift. Otherwise as
    `LogisticRegression`.
    """

    _family = Softmax()


class LinearRegression(_BuiltIn):
    """``y ~ N(X β, σ²)``. Otherwise as `LogisticRegression`.

    Given ``noise_scale`` σ, the parameters are the tensor β. Without it they are the dict
    ``{"coefficients": β, "noise_scale": σ}``, and σ² has a weak inverse-gamma prior, worth one
    more row whose residual is a thousandth of the standard deviation of y.
    """

    _family = Gaussian()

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
        if self.noise_scale:
            self._family = KnownNoise(self.noise_scale)
        super().__init__(X, y, prior_scale, weights=weights, sharded=sharded)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles up to format 3 hold these two numbers, and no family or prior.
        if "_noise_floor" in state:
            known, floor = state["noise_scale"], state.pop("_noise_floor")
            state["_family"] = KnownNoise(known) if known else Gaussian()
            state["_replaced"] = {SIGMA.name: OneResidual(scale=floor)}
        super().__setstate__(state)

    def _own_priors(self, data: RowData, ranks: Assembly) -> dict[str, Law]:
        if self.noise_scale:
            return {}
        mean, spread = mean_and_spread(data, ranks)
        size = math.hypot(mean, spread) or 1.0
        return {
            SIGMA.name: OneResidual(
                scale=_NOISE_FLOOR * (spread if spread > 1e-12 * size else size)
            )
        }


def _read(X: Any, y: Any, weights: Any, ranks: Assembly) -> tuple[RowData, Tensor]:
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
        for start, values in scan(data, 2):
            require(values >= 0, "weights must not be negative", values, start)
        if not any(ranks.from_all(any(w.any() for _, w in scan(data, 2)))):
            raise ValueError("weights must not all be zero")
    return data, zeros
