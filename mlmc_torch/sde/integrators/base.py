"""What every integrator provides."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Generator, Tensor, nn

from mlmc_torch.runtime.arguments import integer
from mlmc_torch.sde.derivatives import spectral_radii
from mlmc_torch.sde.dynamics import Dynamics


class Scheme(ABC):
    """An integrator bound to an equation and a step size: a `Stepper` for the time loop.

    Its noise has independent entries of mean 0 and variance 1, ``(B, width)``. Its state is the
    equation's, ``(B, d)``, unless `enter` and `leave` say otherwise.

    Attributes:
        cost: The evaluations of drift and diffusion in one step of one path.
        width: The random numbers in one step of one path.
        facts: What a table of levels should show besides the step size.
        takes_increments: Whether the noise is the step's Brownian increments, scaled.
    """

    cost: float = 2.0
    takes_increments: bool = True

    def __init__(self, dynamics: Dynamics, step_size: float) -> None:
        self.dynamics, self.step_size = dynamics, step_size
        self.root_step = math.sqrt(step_size)
        self.width = dynamics.brownians
        self.facts: dict[str, float] = {}

    @abstractmethod
    def step(self, time: float, state: Any, noise: Tensor) -> Any:
        """Return the state one step after ``time``."""

    def enter(self, x: Tensor) -> Any:
        """Return the scheme's state for paths at ``x``."""
        return x

    def leave(self, state: Any) -> Tensor:
        """Undo `enter`."""
        return state

    def noise(self, state: Any, generator: Generator) -> Tensor:
        """Draw the increments of one step."""
        return self.dynamics.draw((state.shape[0], self.width), state, generator)

    def coarsen(self, first: Tensor, second: Tensor, generator: Generator) -> Tensor:
        """Merge two successive increments into one for a step twice as long."""
        return (first + second).mul_(math.sqrt(0.5))


class Integrator(nn.Module):
    """A rule for stepping in time.

    Attributes:
        weak_order: Expectations are off by ``O(h^weak_order)``.
        strong_order: Paths are off by ``O(h^strong_order)``; at least 1 for additive noise.
        extrapolated_order: The weak order after Richardson extrapolation, where that applies.
        stability_limit: The largest stable product of the step size and `stiffness`.
        needs_radius: Whether `bind` reads its ``radius``.
        follows_diffusion: Whether a step's noise is close to ``g ΔW`` however long the step is.
        antithetic: Whether each fine path is averaged with a twin.
        remedy: The advice when paths stop being finite.
    """

    weak_order: float = 1.0
    strong_order: float = 0.5
    extrapolated_order: float | None = 2.0
    stability_limit: float = 2.0
    needs_radius: bool = False
    follows_diffusion: bool = False
    antithetic: bool = False
    remedy: str = (
        "An explicit step blows up where the drift is stiff or grows faster than linearly: use "
        "ImplicitEuler() or SROCK(), or a smaller step_size."
    )

    def bind(self, dynamics: Dynamics, step_size: float, radius: float) -> Scheme:
        """Return the scheme for one step size. ``radius`` bounds `stiffness` along the paths."""
        raise NotImplementedError

    def check(self, dynamics: Dynamics) -> None:
        """Refuse an equation that this integrator does not fit."""

    def stiffness(self, dynamics: Dynamics, time: float, x: Tensor) -> Tensor:
        """Return each path's fastest rate, ``(B,)``: the spectral radius of the drift there."""
        with torch.no_grad():
            return spectral_radii(partial(dynamics.drift, time), x)[0]

    @property
    def advice(self) -> str:
        """All that a `DivergenceError` suggests."""
        return (
            f"{self.remedy} If a coefficient or the quantity takes a square root or a logarithm, "
            "a step may have left its domain: clamp the argument, as in x.clamp(min=0).sqrt()."
        )


class AdaptiveIntegrator(Integrator):
    """Euler's scheme on a mesh for each path, of at most ``max_steps`` steps."""

    extrapolated_order = None

    def __init__(self, max_steps: int) -> None:
        super().__init__()
        self.max_steps = integer("max_steps", max_steps)

    def visit(
        self,
        dynamics: Dynamics,
        x: Tensor,
        times: Sequence[float],
        steps: Sequence[int],
        generator: Generator,
    ) -> Tensor:
        """Return the states at ``times``, ``(len(times), B, d)``.

        Each interval between them takes at least its entry of ``steps``.
        """
        raise NotImplementedError


def require_uniform_steps(option: str, integrator: Integrator) -> None:
    """Refuse an adaptive integrator, on behalf of an ``option`` that the user gave."""
    if isinstance(integrator, AdaptiveIntegrator):
        raise ValueError(
            f"{option} needs uniform steps, and {type(integrator).__name__} gives each path its "
            "own; leave the option out, or use another integrator"
        )
