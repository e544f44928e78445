"""The stochastic-gradient Nosé–Hoover thermostat."""

import math
from typing import Any

import torch
from torch import Generator, Tensor
from torch.optim.optimizer import ParamsT

from mlmc_torch.optim.base import SamplingOptimizer, gradient
from mlmc_torch.runtime.streams import normal

# The fall from a distant start would otherwise wind the friction up for thousands of steps.
# In equilibrium the first limit is a velocity of five standard deviations.
_MAX_HEAT, _MAX_FRICTION = 25.0, 3.0


class SGNHT(SamplingOptimizer):
    """`SGLD` with a friction that adapts to absorb the noise of minibatches (Ding et al., 2014).

    Each element has its own friction a, which rises while its velocity's variance is too high. With
    g the gradient of the loss and the prior, and s² = ``lr × temperature / data_size``, a step is::

        u ← v − lr g
        v ← exp(−a) u + s √(1 − momentum²) ξ
        θ ← θ + (u + v) / 2
        a ← a + ((1 − momentum) / 2)² ((u² + v²) / (2 s²) − 1)

    The arguments are those of `SGLD`. ``momentum`` sets the first friction, ``−log(momentum)``.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        data_size: int,
        *,
        prior_scale: float | None = None,
        temperature: float = 1.0,
        momentum: float = 0.9,
        seed: int | None = None,
    ) -> None:
        super().__init__(
            params,
            seed,
            lr=lr,
            data_size=data_size,
            prior_scale=prior_scale,
            temperature=temperature,
            momentum=momentum,
        )

    def _move(self, parameter: Tensor, group: dict[str, Any], generator: Generator) -> None:
        lr, momentum, state = float(group["lr"]), group["momentum"], self.state[parameter]
        if not state:
            friction = -math.log(max(momentum, math.exp(-_MAX_FRICTION)))
            state["velocity"] = torch.zeros_like(parameter)
            state["friction"] = torch.full_like(parameter, friction)
        kicked = state["velocity"].add(gradient(parameter, group), alpha=-lr)
        variance = lr * group["temperature"] / group["data_size"]
        if variance:
            noise = normal(parameter.shape, parameter, generator)
            velocity = noise.mul_(math.sqrt(variance * (1 - momentum**2)))
            velocity.addcmul_(kicked, state["friction"].neg().exp_())
            heat = kicked.square().addcmul_(velocity, velocity).div_(2 * variance)
            state["friction"].add_(heat.clamp_(max=_MAX_HEAT) - 1, alpha=(1 - momentum) ** 2 / 4)
            state["friction"].clamp_(max=_MAX_FRICTION)
        else:
            velocity = momentum * kicked
        state["velocity"] = velocity
        parameter.add_(kicked.add_(velocity), alpha=0.5)
