"""Where a network's chains start: at its trained weights, or at those of an ensemble's members."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from mlmc_torch.bayes.model.network import NetworkLikelihood

Member: TypeAlias = nn.Module | Mapping[str, Tensor]


def starts_of(likelihood: NetworkLikelihood, members: Sequence[Member], chains: int) -> Tensor:
    """Return each member's random parameters, ``(members, d)``."""
    if isinstance(members, nn.Sequential) or not isinstance(members, Sequence | nn.ModuleList):
        raise TypeError(
            f"init must be a list of modules or of state dicts, got {type(members).__name__}"
        )
    if not 0 < len(members) <= chains:
        raise ValueError(
            f"init must have between 1 and chains={chains} members, got {len(members)}; each "
            "member needs its own chain"
        )
    return torch.stack([_start(likelihood, one, f"init[{i}]") for i, one in enumerate(members)])


def _start(likelihood: NetworkLikelihood, member: Any, label: str) -> Tensor:
    own = likelihood.module.state_dict()
    state = member.state_dict() if isinstance(member, nn.Module) else member
    if not isinstance(state, Mapping):
        raise TypeError(f"{label} must be a module or a state dict, got {type(member).__name__}")
    for name in likelihood.names:
        if getattr(state.get(name), "shape", None) != own[name].shape:
            raise ValueError(f"{label} must have a {name!r} of shape {tuple(own[name].shape)}")
    tensors = (name for name in own if name in state and torch.is_tensor(own[name]))
    state = {name: torch.as_tensor(state[name]).detach().to(own[name]) for name in tensors}
    _adopt_statistics(likelihood, state)
    for name, value in (*likelihood.module.named_parameters(), *likelihood.module.named_buffers()):
        is_fixed = name not in likelihood.names and value.is_floating_point()
        if is_fixed and not torch.equal(state.get(name, value), value):
            raise ValueError(
                f"{label} differs from the posterior's module in {name!r}, which is not random. "
                "Make it random, or sample each member with a separate posterior"
            )
    start = torch.cat([state[name].flatten() for name in likelihood.names])
    if not start.isfinite().all():
        raise ValueError(f"{label} has weights that are NaN or infinite")
    return start


def _adopt_statistics(likelihood: NetworkLikelihood, state: dict[str, Tensor]) -> None:
    """Give a member the posterior's batch-norm statistics, and weights that keep its outputs."""
    for prefix, layer in likelihood.module.named_modules():
        weight, bias, mean, variance = names = [
            f"{prefix}.{part}" for part in ("weight", "bias", "running_mean", "running_var")
        ]
        is_free = {weight, bias} <= set(likelihood.names) and set(names) <= state.keys()
        if isinstance(layer, _BatchNorm) and is_free:
            slope = state[weight] / (state.pop(variance) + layer.eps).sqrt()
            state[bias] = state[bias] + slope * (layer.get_buffer("running_mean") - state.pop(mean))
            state[weight] = slope * (layer.get_buffer("running_var") + layer.eps).sqrt()
