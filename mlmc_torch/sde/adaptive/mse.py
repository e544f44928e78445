"""Meshes that minimise the mean square error of the quantity."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Generator, Tensor

from mlmc_torch.runtime.arguments import integer, positive
from mlmc_torch.sde.adaptive.mesh import Mesh
from mlmc_torch.sde.adaptive.refinement import Refiner
from mlmc_torch.sde.adaptive.rowwise import RowDynamics
from mlmc_torch.sde.derivatives import Map
from mlmc_torch.sde.dynamics import Dynamics, require_derivative
from mlmc_torch.sde.integrators.adaptive import AdaptiveIntegrator


class MSEAdaptiveEuler(AdaptiveIntegrator):
    """Euler steps, halved where they add most to the mean square error of the quantity.

    The method of Hoel, Häppölä and Tempone (2015), for `FiniteHorizon`. Autograd gives the
    sensitivity of the quantity to each step of each path. Level l has no step longer than
    ``step_size / 2^l``, and twice as many steps as that alone would take. It helps where the error
    is concentrated, as at a pole of the drift in time; elsewhere it costs more than uniform steps.

    Args:
        min_step: The shortest step allowed. By default, the shortest that the dtype resolves at the
            horizon: ``2^−51`` of it in float64. The bias it leaves at a pole counts as error.
        max_steps: The most steps in a path, which sets the finest level.
        semi_implicit: Where the drift falls by half or more in time over a step, take it at the
            step's end. This keeps steps beside a pole bounded.
        updates: How often on each level the path and its sensitivities are solved afresh.
    """

    remedy = (
        "An explicit step blows up where the drift is stiff or grows faster than linearly: use a "
        "smaller step_size, or StateAdaptiveEuler with a rule that shortens the steps there. At "
        "a pole of the drift in time, leave semi_implicit on."
    )

    def __init__(
        self,
        *,
        min_step: float | None = None,
        max_steps: int = 2**18,
        semi_implicit: bool = True,
        updates: int = 1,
    ) -> None:
        super().__init__(max_steps)
        if not isinstance(semi_implicit, bool):
            raise TypeError(f"semi_implicit must be True or False, got {semi_implicit!r}")
        self.min_step = None if min_step is None else positive("min_step", min_step)
        self.semi_implicit, self.updates = semi_implicit, integer("updates", updates)

    def check(self, dynamics: Dynamics) -> None:
        """Refuse coefficients that have no derivative, or cannot take a time for each path."""
        for name, field in (("drift", dynamics.drift), ("diffusion", dynamics.diffusion)):
            require_derivative(name, field, dynamics.probe, "MSEAdaptiveEuler")
        RowDynamics.of(dynamics)

    def refiner(self, dynamics: Dynamics, quantity: Map) -> Refiner:
        """Bind the settings to an equation, and to a quantity ``(B, components)``."""
        sde, probe = RowDynamics.of(dynamics), dynamics.probe
        resolution = 2 * torch.finfo(probe.x.dtype).eps * max(map(abs, probe.times))
        min_step = max(self.min_step or 0.0, resolution)
        return Refiner(sde, quantity, min_step, self.semi_implicit and sde.is_timed, self.updates)

    def visit(
        self,
        dynamics: Dynamics,
        x: Tensor,
        times: Sequence[float],
        steps: Sequence[int],
        generator: Generator,
    ) -> Tensor:
        """Double the uniform steps, to suit the final state, and return the states at ``times``."""
        if 2 * sum(steps) > self.max_steps:
            raise ValueError(
                f"a path would need {2 * sum(steps):,} steps, more than max_steps="
                f"{self.max_steps:,}; raise max_steps or step_size"
            )
        grid = [
            start + (end - start) * index / count
            for (start, end), count in zip(itertools.pairwise(times), steps, strict=True)
            for index in range(count)
        ]
        points = torch.tensor([*grid, times[-1]], dtype=torch.float64, device=x.device)
        refiner = self.refiner(dynamics, lambda state: state)
        with torch.no_grad():
            mesh = Mesh.shared(points, x, dynamics.brownians, generator)
            mesh, _ = refiner.double(x, mesh, math.inf, generator)
        wanted = points.new_tensor(times).repeat(len(x), 1)
        rows = torch.searchsorted(mesh.starts, wanted).T[..., None].expand(-1, -1, x.shape[1])
        return torch.stack([x, *refiner.march(x, mesh)]).gather(0, rows)
