"""The Langevin splittings, which share an exact Ornstein–Uhlenbeck step and its coupling."""

import math

import torch
from torch import Generator, Tensor

from mlmc_torch.sde.derivatives import spectral_radii
from mlmc_torch.sde.dynamics import Dynamics, Mechanics
from mlmc_torch.sde.integrators.base import Integrator, Scheme


class Splitting(Integrator):
    """A symplectic step for the Hamiltonian part, and an exact one for friction and noise."""

    strong_order = 1.0
    remedy = (
        "The step must stay under 2 / ω, where ω² is the potential's largest curvature: use a "
        "smaller step_size, or ImplicitEuler(), and check that the potential is bounded below."
    )

    def check(self, dynamics: Dynamics) -> None:
        """Refuse anything but a Langevin equation."""
        if dynamics.mechanics is None:
            raise TypeError(
                f"{type(self).__name__} needs a Langevin equation, got a general SDE; write it as "
                "Langevin(potential, friction, sigma), or use EulerMaruyama()"
            )

    def stiffness(self, dynamics: Dynamics, time: float, x: Tensor) -> Tensor:
        """Return each path's highest frequency. Friction, being exact, sets no limit."""
        with torch.no_grad():
            return spectral_radii(_mechanics(dynamics).force, x[:, : dynamics.brownians])[0].sqrt()


class SplittingScheme(Scheme):
    """A scheme whose state starts with ``q`` and ``p``, and whose OU steps last ``duration``."""

    takes_increments = False

    def __init__(self, dynamics: Dynamics, step_size: float, duration: float) -> None:
        super().__init__(dynamics, step_size)
        mechanics = _mechanics(dynamics)
        self.force, friction = mechanics.force, mechanics.friction
        self.decay = math.exp(-friction * duration)
        variance = -math.expm1(-2 * friction * duration) / (2 * friction) if friction else duration
        self.spread = mechanics.sigma * math.sqrt(variance)

    def enter(self, x: Tensor) -> tuple[Tensor, ...]:
        """Split the state into positions and momenta."""
        return tuple(half.contiguous() for half in x.chunk(2, dim=1))

    def leave(self, state: tuple[Tensor, ...]) -> Tensor:
        """Join positions and momenta."""
        return torch.cat(state[:2], dim=1)

    def noise(self, state: tuple[Tensor, ...], generator: Generator) -> Tensor:
        """Draw the increments of one step."""
        return super().noise(state[0], generator)

    def relax(self, p: Tensor, noise: Tensor) -> Tensor:
        """Solve ``dP = −friction P dt + sigma dW`` exactly."""
        return (p * self.decay).add_(noise, alpha=self.spread)

    def merge(self, first: Tensor, second: Tensor) -> Tensor:
        """Return the noise with which one `relax` of twice the duration equals two."""
        return torch.add(second, first, alpha=self.decay).mul_(1 / math.hypot(1, self.decay))


def _mechanics(dynamics: Dynamics) -> Mechanics:
    assert dynamics.mechanics is not None, "Splitting.check refuses other equations"
    return dynamics.mechanics


class SymplecticEulerOU(Splitting):
    """An exact OU step, then ``p' = p − h ∇V(q)`` and ``q' = q + h p'``, for `Langevin`.

    Weak and strong order 1. Equation (22) of Müller, Scheichl and Shardlow (2015).
    """

    def bind(self, dynamics: Dynamics, step_size: float, radius: float) -> Scheme:
        """Return the scheme for one step size."""
        return _SymplecticEulerScheme(dynamics, step_size, duration=step_size)


class _SymplecticEulerScheme(SplittingScheme):
    def step(self, time: float, state: tuple[Tensor, ...], noise: Tensor) -> tuple[Tensor, ...]:
        q, p = state
        p = self.relax(p, noise).add_(self.force(q), alpha=self.step_size)
        return torch.add(q, p, alpha=self.step_size), p

    def coarsen(self, first: Tensor, second: Tensor, generator: Generator) -> Tensor:
        return self.merge(first, second)


class StormerVerletOU(Splitting):
    """A Störmer–Verlet step between two exact OU half steps, for `Langevin`.

    Weak order 2, strong order 1, and one force a step. Equation (23) of Müller, Scheichl and
    Shardlow (2015).
    """

    weak_order = 2.0
    extrapolated_order = 4.0

    def bind(self, dynamics: Dynamics, step_size: float, radius: float) -> Scheme:
        """Return the scheme for one step size."""
        return _VerletScheme(dynamics, step_size)


class _VerletScheme(SplittingScheme):
    """The state is (q, p, force at q). The noise holds both half steps' side by side."""

    cost = 3.0

    def __init__(self, dynamics: Dynamics, step_size: float) -> None:
        super().__init__(dynamics, step_size, duration=step_size / 2)
        self.width = 2 * dynamics.brownians

    def enter(self, x: Tensor) -> tuple[Tensor, ...]:
        q, p = super().enter(x)
        return q, p, self.force(q)

    def step(self, time: float, state: tuple[Tensor, ...], noise: Tensor) -> tuple[Tensor, ...]:
        (q, p, force), (early, late), h = state, noise.chunk(2, dim=1), self.step_size
        p = self.relax(p, early).add_(force, alpha=h / 2)
        q = torch.add(q, p, alpha=h)
        force = self.force(q)
        return q, self.relax(torch.add(p, force, alpha=h / 2), late), force

    def coarsen(self, first: Tensor, second: Tensor, generator: Generator) -> Tensor:
        # Each half of the coarse step spans both halves of one fine step.
        return torch.cat([self.merge(*noise.chunk(2, dim=1)) for noise in (first, second)], dim=1)
