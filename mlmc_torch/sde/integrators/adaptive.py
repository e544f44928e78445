"""What the integrators that give each path its own times have in common."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Generator, Tensor

from mlmc_torch.runtime.arguments import integer
from mlmc_torch.sde.dynamics import Dynamics
from mlmc_torch.sde.integrators.base import Integrator, Scheme


class AdaptivePaths(NamedTuple):
    """Paths on their own meshes. One with fewer steps than the others repeats its last point.

    Attributes:
        times: ``(B, steps + 1)``, in float64.
        states: ``(B, steps + 1, d)``.
    """

    times: Tensor
    states: Tensor


class AdaptiveIntegrator(Integrator):
    """Euler's scheme on a mesh for each path, of at most ``max_steps`` steps."""

    extrapolated_order = None

    def __init__(self, max_steps: int) -> None:
        super().__init__()
        self.max_steps = integer("max_steps", max_steps)

    def bind(self, dynamics: Dynamics, step_size: float, radius: float) -> Scheme:
        """Refuse: there is no scheme for one step size."""
        raise ValueError(
            f"{type(self).__name__} gives each path its own steps, but this problem needs uniform "
            "ones; use EulerMaruyama() or Milstein()"
        )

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
