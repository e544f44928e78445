"""Stochastic-gradient Langevin dynamics, plain and preconditioned."""

import math
from typing import Any

import torch
from torch import Generator, Tensor
from torch.optim.optimizer import ParamsT

from mlmc_torch.optim.base import SamplingOptimizer, gradient
from mlmc_torch.runtime.streams import normal

# The mean square gradient remembers about one part in so many of the steps so far.
_FORGETTING = 4


class SGLD(SamplingOptimizer):
    """SGD with the noise that makes its iterates draws from the posterior (Welling and Teh, 2011).

    The loss must be the *mean* negative log likelihood of a minibatch, as torch's losses are by
    default. With its gradient g and N = ``data_size``, a step is::

        v ← momentum v − lr (g + θ / (N prior_scale²)) + √(2 lr (1 − momentum) temperature / N) ξ
        θ ← θ + v

    Draws carry a bias that shrinks with ``lr``, and that nothing here measures;
    `mlmc_torch.sample` tunes the step and reports it. Each argument may differ between groups.

    Args:
        params: Parameters or groups of them. Those without a gradient stay as they are.
        lr: The learning rate, on the scale of ``torch.optim.SGD``'s.
        data_size: The number of rows in the whole training set, not in a batch.
        prior_scale: The sd of a normal prior on each parameter. With ``None`` the prior is flat,
            unless the loss includes ``−log_prior / data_size``.
        temperature: 1 samples the posterior, and 0 is SGD.
        momentum: Above 0, this is stochastic-gradient Hamiltonian Monte Carlo.
        seed: Fixes the noise, and is saved by ``state_dict``. ``None`` draws one from torch's
            global generator.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        data_size: int,
        *,
        prior_scale: float | None = None,
        temperature: float = 1.0,
        momentum: float = 0.0,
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
        slope, momentum = gradient(parameter, group), group["momentum"]
        rate = self._learning_rate(parameter, slope, group)
        change = slope * -rate
        if spread := math.sqrt(2 * (1 - momentum) * group["temperature"] / group["data_size"]):
            change.add_(normal(parameter.shape, parameter, generator).mul_(spread * rate**0.5))
        if momentum:
            state = self.state[parameter]
            if "velocity" in state:
                change.add_(state["velocity"], alpha=momentum)
            state["velocity"] = change
        parameter.add_(change)

    def _learning_rate(
        self, parameter: Tensor, slope: Tensor, group: dict[str, Any]
    ) -> Tensor | float:
        return float(group["lr"])


class PreconditionedSGLD(SGLD):
    """`SGLD` with RMSprop's learning rate for each element (Li, Chen, Carlson and Carin, 2016).

    With g the gradient of the loss and the prior, step t replaces ``lr`` by::

        m ← m + 4 (g² − m) / (t + 3)
        lr / (√m + 1 / (N prior_scale))

    A rate that follows the chain's position would bias the draws, so the memory of m grows with t.
    The second term, with a ``prior_scale`` of 1 if there is none, bounds the steps of a parameter
    that the data do not move.

    The arguments are those of `SGLD`, with ``lr`` on the scale of ``torch.optim.RMSprop``'s.
    """

    def _learning_rate(self, parameter: Tensor, slope: Tensor, group: dict[str, Any]) -> Tensor:
        state = self.state[parameter]
        if "mean_square" not in state:
            state.update(mean_square=torch.zeros_like(parameter), steps=0)
        state["mean_square"].lerp_(slope.square(), _FORGETTING / (state["steps"] + _FORGETTING))
        state["steps"] += 1
        floor = 1 / (group["data_size"] * (group["prior_scale"] or 1.0))
        return float(group["lr"]) / state["mean_square"].sqrt().add_(floor)
