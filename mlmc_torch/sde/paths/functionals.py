"""The running values that a path can carry, in place of its history."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import TypeAlias

import torch
from torch import Tensor

from mlmc_torch.runtime.arguments import real

Observable: TypeAlias = int | Callable[[Tensor, Tensor], Tensor]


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
