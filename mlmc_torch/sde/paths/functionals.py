"""The running values that a path can carry in place of its history, and their checks."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeAlias

import torch
from torch import Tensor

from mlmc_torch.runtime.arguments import real
from mlmc_torch.sde.dynamics import Probe, require_derivative

Observable: TypeAlias = int | Callable[[Tensor, Tensor], Tensor]
# Each one doubles the calls of the quantity.
_MOST_SURVIVALS = 6


@dataclass(frozen=True)
class Functional:
    """A summary, over all times up to the horizon, of one function of the state."""

    of: Observable = 0

    def __post_init__(self) -> None:
        if isinstance(self.of, bool) or not (callable(self.of) or isinstance(self.of, Integral)):
            raise TypeError(
                f"{type(self).__name__} takes the index of a component or a function "
                f"(t, x) -> (B,) as its first argument, got {self.of!r}"
            )

    def read(self, time: float, x: Tensor) -> Tensor:
        """Return the function that is summarised, at states ``(B, d)``."""
        if not callable(self.of):
            return x[:, self.of]
        return self.of(torch.scalar_tensor(time, dtype=x.dtype, device=x.device), x).to(x.dtype)


@dataclass(frozen=True)
class TimeAverage(Functional):
    """The mean over time, from 0 to the horizon.

    Args:
        of: The index of a component, or a function ``(t, x) -> (B, ...)``.
    """


@dataclass(frozen=True)
class Minimum(Functional):
    """The least value at any time, between the steps too.

    Args:
        of: The index of a component, or a function ``(t, x) -> (B,)`` that autograd can
            differentiate.
    """


@dataclass(frozen=True)
class Maximum(Functional):
    """The greatest value at any time, between the steps too.

    Args:
        of: The index of a component, or a function ``(t, x) -> (B,)`` that autograd can
            differentiate.
    """


@dataclass(frozen=True)
class Survival(Functional):
    """1 for a path that stays strictly between the barriers at all times, and otherwise 0.

    The quantity is called with both values, and the results are weighted by their probabilities
    given the path's steps, which removes the jump at the barrier.

    Args:
        of: The index of a component, or a function ``(t, x) -> (B,)`` that autograd can
            differentiate. For a barrier that moves, subtract it here.
        lower: The barrier below.
        upper: The barrier above.
    """

    lower: float = -math.inf
    upper: float = math.inf

    def __post_init__(self) -> None:
        super().__post_init__()
        lower, upper = real("lower", self.lower), real("upper", self.upper)
        if not lower < upper:
            raise ValueError(f"lower must be below upper, got {lower:g} and {upper:g}")
        if math.isinf(lower) and math.isinf(upper):
            raise ValueError("Survival needs a barrier: give lower=, upper= or both")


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
