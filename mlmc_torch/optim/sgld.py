"""Optimizers whose iterates are draws: Langevin dynamics, and a Nosé–Hoover thermostat."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Generator, Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from mlmc_torch.runtime.arguments import positive, real
from mlmc_torch.runtime.streams import Streams, normal, resolve_seed

# The mean square gradient remembers about one part in so many of the steps so far.
_FORGETTING = 4
# The fall from a distant start would otherwise wind the friction up for thousands of steps.
# In equilibrium the first limit is a velocity of five standard deviations.
_MAX_HEAT, _MAX_FRICTION = 25.0, 3.0


class SamplingOptimizer(Optimizer):
    """An optimizer whose iterates are draws. A subclass says how one parameter moves."""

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
        model = {"data_size": data_size, "prior_scale": prior_scale, "temperature": temperature}
        stream = {"seed": resolve_seed(seed), "steps": 0}
        super().__init__(params, {"lr": lr, **model, "momentum": momentum, **stream})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, having checked its settings."""
        if isinstance(param_group, dict):
            param_group.update(_checked(self.defaults | param_group))
        super().add_param_group(param_group)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, and return the loss if a ``closure`` computes it."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        moving = [[p for p in group["params"] if p.grad is not None] for group in self.param_groups]
        for parameters in moving:
            _require_precision(parameters)
        for number, (group, parameters) in enumerate(zip(self.param_groups, moving, strict=True)):
            # The noise depends only on what state_dict holds, so a resumed run repeats exactly.
            streams = Streams(group["seed"], (number, group["steps"]))
            generators: dict[torch.device, Generator] = {}
            for parameter in parameters:
                if (device := parameter.device) not in generators:
                    generators[device] = streams.generator(device, len(generators))
                self._move(parameter, group, generators[device])
            group["steps"] += 1
        return loss

    def _move(self, parameter: Tensor, group: dict[str, Any], generator: Generator) -> None:
        raise NotImplementedError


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

    def _move(self, parameter: Tensor, group: dict[str, Any], generator: Generator) -> None:
        slope, momentum = _gradient(parameter, group), group["momentum"]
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
        options: dict[str, Any] = {"prior_scale": prior_scale, "temperature": temperature}
        super().__init__(params, lr, data_size, **options, momentum=momentum, seed=seed)

    def _move(self, parameter: Tensor, group: dict[str, Any], generator: Generator) -> None:
        lr, momentum, state = float(group["lr"]), group["momentum"], self.state[parameter]
        if not state:
            friction = -math.log(max(momentum, math.exp(-_MAX_FRICTION)))
            state["velocity"] = torch.zeros_like(parameter)
            state["friction"] = torch.full_like(parameter, friction)
        kicked = state["velocity"].add(_gradient(parameter, group), alpha=-lr)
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


def _gradient(parameter: Tensor, group: dict[str, Any]) -> Tensor:
    """Return the dense gradient of the mean loss and the prior together. Do not write to it."""
    assert parameter.grad is not None
    if group["prior_scale"] is None:
        return parameter.grad.to_dense()
    return (parameter / (group["data_size"] * group["prior_scale"] ** 2)).add_(parameter.grad)


def _checked(group: dict[str, Any]) -> dict[str, Any]:
    """Return a group's settings as plain numbers, which ``torch.load`` accepts by default."""
    if "weight_decay" in group:
        raise ValueError(
            "give prior_scale in place of weight_decay: "
            "prior_scale = (data_size * weight_decay) ** -0.5"
        )
    found: dict[str, Any] = {}
    for name, limit in {"lr": math.inf, "temperature": math.inf, "momentum": 1}.items():
        found[name] = real(name, group[name])
        if not 0 <= found[name] < limit:
            raise ValueError(f"{name} must be at least 0 and below {limit}, got {group[name]!r}")
    if group["prior_scale"] is not None:
        found["prior_scale"] = positive("prior_scale", group["prior_scale"])
    size = positive("data_size", group["data_size"])
    return found | {"data_size": size, "seed": resolve_seed(group["seed"])}


def _require_precision(parameters: list[Tensor]) -> None:
    for parameter in parameters:
        if parameter.dtype not in (torch.float32, torch.float64):
            raise TypeError(
                f"parameters must be float32 or float64, got {parameter.dtype}. Half precision "
                "rounds the noise away: keep the parameters in float32 and use torch.autocast"
            )
