"""What the sampling optimizers share: their settings, their prior and their noise."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Generator, Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from mlmc_torch.runtime.arguments import positive, real
from mlmc_torch.runtime.streams import Streams, resolve_seed


class SamplingOptimizer(Optimizer):
    """An optimizer whose iterates are draws. A subclass says how one parameter moves."""

    def __init__(self, params: ParamsT, seed: int | None, **settings: Any) -> None:
        super().__init__(params, settings | {"seed": resolve_seed(seed), "steps": 0})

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


def gradient(parameter: Tensor, group: dict[str, Any]) -> Tensor:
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
