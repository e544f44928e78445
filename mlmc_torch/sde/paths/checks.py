"""Check running values and smoothing against the rest of a problem, at the door."""

import inspect
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from mlmc_torch.sde.dynamics import Probe, require_derivative
from mlmc_torch.sde.integrators.adaptive import AdaptiveIntegrator
from mlmc_torch.sde.integrators.base import Integrator
from mlmc_torch.sde.paths.functionals import Functional, Survival, TimeAverage
from mlmc_torch.sde.paths.smoothing import Smoothing

# Each one doubles the calls of the quantity.
_MOST_SURVIVALS = 6


def as_running(running: Any, quantity: Any) -> dict[str, Functional]:
    """Return the running values by name, if the quantity takes them."""
    if running is None:
        return {}
    if not isinstance(running, Mapping) or not all(
        isinstance(name, str) and isinstance(value, Functional) for name, value in running.items()
    ):
        raise TypeError(
            "running must be a dict from names to TimeAverage, Minimum, Maximum or Survival "
            f"instances, such as {{'low': Minimum()}}, got {running!r}"
        )
    if (count := sum(isinstance(value, Survival) for value in running.values())) > _MOST_SURVIVALS:
        raise ValueError(
            f"running may hold at most {_MOST_SURVIVALS} Survival values, got {count}; combine "
            "them into one, as in Survival(lambda t, x: (x - barriers).amin(1), lower=0)"
        )
    if running and quantity is not None:
        call = quantity.forward if isinstance(quantity, torch.nn.Module) else quantity
        if not _accepts(call, None, **running):
            raise TypeError(
                "the quantity must take the final state and then each running value by name, as "
                f"in lambda x, {', '.join(running)}: ..., got {inspect.signature(call)}"
            )
    return dict(running)


def as_smoothing(smoothing: Any) -> Smoothing | None:
    """Return ``smoothing``, if it is one."""
    if not (smoothing is None or isinstance(smoothing, Smoothing)):
        raise TypeError(
            "smoothing must be Splitting(), ChangeOfMeasure() or ConditionalExpectation(formula), "
            f"got {smoothing!r}"
        )
    return smoothing


def require_gaussian_steps(feature: str, integrator: Integrator, increments: str) -> None:
    """Refuse steps that are not uniform, or not Gaussian."""
    if isinstance(integrator, AdaptiveIntegrator):
        raise ValueError(
            f"{feature} needs uniform steps, and {type(integrator).__name__} gives each path its "
            "own; use another integrator"
        )
    if increments != "gaussian":
        raise ValueError(f"{feature} needs increments='gaussian', got {increments!r}")


def try_functional(name: str, functional: Functional, probe: Probe) -> Tensor:
    """Return the functional's function at the probe's states, if it fits them."""
    x, of, label = probe.x, functional.of, f"running value {name!r}"
    if not callable(of):
        if not -x.shape[1] <= of < x.shape[1]:
            raise ValueError(
                f"the {label} follows component {of}, but the state has {x.shape[1]}, numbered "
                "from 0; a barrier's level goes in lower= or upper="
            )
        return x[:, of]
    call = of.forward if isinstance(of, torch.nn.Module) else of
    if not _accepts(call, None, None):
        raise TypeError(
            f"the function of the {label} must take (t, x), got {inspect.signature(call)}"
        )
    value = of(x.new_zeros(()), x)
    if not isinstance(value, Tensor) or value.is_complex():
        kind = value.dtype if isinstance(value, Tensor) else type(value).__name__
        raise TypeError(f"the function of the {label} must return a real tensor, got {kind}")
    is_average = isinstance(functional, TimeAverage)
    if value.shape[: 1 if is_average else None] != (len(x),):
        raise ValueError(
            f"the function of the {label} must return shape {'(B, ...)' if is_average else '(B,)'}"
            f" for states (B, d) = {tuple(x.shape)}, got {tuple(value.shape)}"
        )
    if not is_average:
        require_derivative(label, functional.read, probe, "The Brownian bridge")
    return value.to(x.dtype)


def _accepts(call: Any, /, *arguments: Any, **keywords: Any) -> bool:
    try:
        signature = inspect.signature(call)
    except (TypeError, ValueError):
        return True  # A built-in function may not tell.
    try:
        signature.bind(*arguments, **keywords)
    except TypeError:
        return False
    return True
