"""What the Langevin splittings share: the exact Ornstein–Uhlenbeck step and its coupling."""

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
