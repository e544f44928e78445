"""The examples of Hoel, Häppölä and Tempone (2015). All run to time 1."""

import math
from typing import Any

import torch
from torch import Generator, Tensor

from mlmc_torch.problems.entry import take_start, with_truth
from mlmc_torch.runtime.arguments import flag, real
from mlmc_torch.sde.adaptive.mse import MSEAdaptiveEuler
from mlmc_torch.sde.adaptive.semi_implicit import SemiImplicitEuler
from mlmc_torch.sde.equations import SDE
from mlmc_torch.sde.finite_horizon import FiniteHorizon
from mlmc_torch.sde.integrators.base import Integrator
from mlmc_torch.sde.integrators.euler import EulerMaruyama

_RATE, _VOLATILITY = 0.2, 0.5


def cubic_martingale(adaptive: bool = True, **options: Any) -> FiniteHorizon:
    """E[X] = 0 for ``dX = 3 (W² − t) dW``, whose paths are ``W³ − 3 t W``: Example 2.4.

    The state is (X, W).
    """

    def diffusion(t: Tensor, x: Tensor) -> Tensor:
        w = x[:, 1:]
        return torch.cat([3 * (w * w - t), torch.ones_like(w)], dim=1)

    sde = SDE(lambda t, x: torch.zeros_like(x), diffusion, noise="scalar")
    x0 = take_start([0.0, 0.0], options)
    return with_truth(_problem(sde, x0, adaptive, EulerMaruyama(), options), 0.0)


def geometric_brownian(adaptive: bool = True, **options: Any) -> FiniteHorizon:
    """E[X] = e for ``dX = X dt + X dW`` from 1, where uniform steps are the best: Example 4.1."""
    sde, x0 = SDE(lambda t, x: x, lambda t, x: x), take_start([1.0], options)
    return with_truth(_problem(sde, x0, adaptive, EulerMaruyama(), options), math.e)


def drift_blowup(p: float = 0.5, adaptive: bool = True, **options: Any) -> FiniteHorizon:
    """E[X] for ``dX = 0.2 |t − ξ|^(−p) X dt + 0.5 X dW`` from 1: Example 4.2.

    Each path has its own pole ξ, uniform on (¼, ¾), and the state is (X, ξ). Without ``adaptive``
    the steps are uniform and semi-implicit, and have weak order ``1 − p``.
    """
    from scipy.integrate import quad

    p = real("p", p)
    if not 0 <= p < 1:
        raise ValueError(
            f"p must be at least 0 and under 1, so that the pole's integral is finite, got {p:g}"
        )
    mask = take_start([1.0, 0.0], options)
    volatility, rate = _VOLATILITY * mask, _RATE * mask

    def start(n: int, generator: Generator) -> Tensor:
        uniform = torch.rand(n, dtype=mask.dtype, device=mask.device, generator=generator)
        return torch.stack([torch.ones_like(uniform), 0.25 + uniform / 2], dim=1)

    def drift(t: Tensor, x: Tensor) -> Tensor:
        return (t - x[:, 1:].detach()).abs().log().mul(-p).exp() * x[:, :1] * rate

    def mean_given(pole: float) -> float:
        return math.exp(_RATE * (pole ** (1 - p) + (1 - pole) ** (1 - p)) / (1 - p))

    sde = SDE(drift, lambda t, x: volatility * x, noise="scalar")
    problem = _problem(sde, start, adaptive, SemiImplicitEuler(), options)
    return with_truth(problem, 2 * quad(mean_given, 0.25, 0.75, epsabs=0, epsrel=1e-12)[0])


def _problem(
    sde: SDE, x0: Any, adaptive: bool, uniform: Integrator, options: dict[str, Any]
) -> FiniteHorizon:
    integrator = MSEAdaptiveEuler() if flag("adaptive", adaptive) else uniform
    options = {"integrator": integrator, **options}
    return FiniteHorizon(sde, x0, 1.0, lambda x: x[:, 0], **options)
