"""The Euler–Maruyama scheme."""

import torch
from torch import Tensor

from mlmc_torch.sde.dynamics import Dynamics
from mlmc_torch.sde.integrators.base import Integrator, Scheme


class EulerMaruyama(Integrator):
    """``x' = x + h f(t, x) + g(t, x) ΔW``, for any equation. Weak order 1, strong order ½."""

    follows_diffusion = True

    def bind(self, dynamics: Dynamics, step_size: float, radius: float) -> Scheme:
        """Return the scheme for one step size."""
        return EulerScheme(dynamics, step_size)


class EulerScheme(Scheme):
    """`EulerMaruyama` at one step size."""

    def step(self, time: float, state: Tensor, noise: Tensor) -> Tensor:
        """Return the state one step after ``time``."""
        sde = self.dynamics
        moved = torch.add(state, sde.drift(time, state), alpha=self.step_size)
        return sde.add_noise(moved, sde.diffusion(time, state), noise, self.root_step)
