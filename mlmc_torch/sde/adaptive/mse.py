"""Meshes that minimise the quantity's mean square error, each refined from the one before."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from mlmc_torch.multilevel.problem import LevelSample
from mlmc_torch.runtime.arguments import flag, integer, positive
from mlmc_torch.runtime.layout import as_tree, leaves
from mlmc_torch.sde.adaptive.mesh import Mesh
from mlmc_torch.sde.adaptive.poles import pole_along
from mlmc_torch.sde.adaptive.refinement import SWEEPS, Refiner
from mlmc_torch.sde.adaptive.rowwise import RowDynamics
from mlmc_torch.sde.derivatives import Map
from mlmc_torch.sde.dynamics import Dynamics, require_derivative
from mlmc_torch.sde.integrators.base import AdaptiveIntegrator
from mlmc_torch.sde.levels.uniform import Levels
from mlmc_torch.sde.model import PathModel, flatten

# The path, its dual and their graph are all kept, so memory and not the cache limits a chunk.
_CPU_CHUNK_VALUES, _DEVICE_CHUNK_VALUES = 2**21, 2**24
_FEWEST_PATHS, _MOST_CPU_PATHS = 16, 2**14
_TRIAL_PATHS, _TRIAL_LEVEL = 64, 2

_NO_DERIVATIVE = (
    "MSEAdaptiveEuler places its steps by the derivative of the quantity, but {fault}. Write it in "
    "torch operations and smooth any jump, as with torch.sigmoid, or use EulerMaruyama()"
)
_BIAS_CAUSE = (
    "the drift has a pole in time that the shortest step does not resolve; use float64 and "
    "the default min_step, or a larger tolerance"
)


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
        self.min_step = None if min_step is None else positive("min_step", min_step)
        self.semi_implicit = flag("semi_implicit", semi_implicit)
        self.updates = integer("updates", updates)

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


@dataclass(eq=False, kw_only=True)
class RefinedLevels(Levels):
    """Level l has twice the steps of a uniform mesh of ``step_size / 2^l``, and none longer.

    Attributes:
        refiner: Doubles a mesh.
        max_steps: The most steps in a path.
    """

    refiner: Refiner
    max_steps: int

    def __post_init__(self) -> None:
        super().__post_init__()
        most = min(self.max_steps, self.horizon(0) / self.refiner.min_step)
        self.first_refinement = 1
        self.max_level = math.floor(math.log2(most / self.steps(0)))
        if self.max_level < _TRIAL_LEVEL:
            raise ValueError(
                f"a path would need {self.steps(_TRIAL_LEVEL):,} steps for its bias to be known, "
                f"but max_steps={self.max_steps:,} and min_step={self.refiner.min_step:.3g} allow "
                f"{math.floor(most):,}; raise max_steps or lower min_step"
            )

    def steps(self, level: int) -> int:
        """Return the number of steps in a path of ``level``."""
        return 2 * super().steps(level)

    def mesh(self, level: int, x: Tensor, generator: Generator) -> tuple[Mesh, Tensor]:
        """Return the mesh of ``level``, and the final states on the mesh that it refines."""
        points = self.steps(0) // 2 + 1
        times = torch.linspace(0, self.horizon(0), points, dtype=torch.float64, device=x.device)
        mesh = Mesh.shared(times, x, self.model.dynamics.brownians, generator)
        mesh, coarse = self.refiner.double(x, mesh, math.inf, generator)
        for finer in range(1, level + 1):
            mesh, coarse = self.refiner.double(x, mesh, self.step_size / 2**finer, generator)
        return mesh, coarse

    def _sample(self, level: int, n: int, generator: Generator, coupled: bool) -> LevelSample:
        """Follow Algorithm 4. The fine values take all the coarser meshes, coupled or not."""
        x, observe = self.model.start(n, generator), self.model.observe
        mesh, coarse = self.mesh(level, x, generator)
        fine = observe(self.refiner.finish(x, mesh))
        return LevelSample(fine, observe(coarse) if coupled else None, self.cost(level))

    def trace(self, level: int, n: int, generator: Generator) -> tuple[Tensor, Tensor]:
        """Return the times and the states of ``n`` whole paths of ``level``."""
        x = self.model.start(n, generator)
        mesh, _ = self.mesh(level, x, generator)
        return mesh.times, torch.stack([x, *self.refiner.march(x, mesh)], dim=1)

    def cost(self, level: int) -> float:
        """Return the work for one sample."""
        doubled = self.steps(level) - self.steps(0) // 2
        return doubled * self.refiner.doubling_cost + self.steps(level) * self.refiner.step_cost

    def chunk_size(self, level: int) -> int:
        """Return the most paths to simulate at once."""
        width, on_cpu = self.model.dynamics.width, self.device.type == "cpu"
        budget = _CPU_CHUNK_VALUES if on_cpu else _DEVICE_CHUNK_VALUES
        paths = max(_FEWEST_PATHS, budget // (width * self.steps(level)))
        return min(paths, _MOST_CPU_PATHS) if on_cpu else paths

    def describe(self, level: int) -> Mapping[str, float]:
        """Return the longest step of ``level``, and the number of steps."""
        return {"step_size": self.step_size / 2**level, "steps": self.steps(level)}

    def sobol_path_steps(self, level: int) -> int:
        """Return 0, since each path has a mesh of its own."""
        return 0


def refine_levels(
    uniform: Levels, integrator: MSEAdaptiveEuler, generator: Generator
) -> RefinedLevels:
    """Turn stable uniform levels into adaptive ones, and try them on a few paths."""
    model, horizon = uniform.model, uniform.horizon(0)
    refiner = integrator.refiner(model.dynamics, lambda x: flatten(model.quantity(x)))
    levels = uniform.becoming(
        RefinedLevels, refiner=refiner, max_steps=integrator.max_steps, extra_bias_cause=_BIAS_CAUSE
    )
    x = model.start(_TRIAL_PATHS, generator)
    mesh, final = levels.mesh(_TRIAL_LEVEL, x, generator)
    require_sensitivity(model, final)
    pole = pole_along(refiner, x, mesh, horizon) if refiner.sde.is_timed else None
    levels = levels.charged(len(x) * levels.cost(_TRIAL_LEVEL))
    return levels if pole is None else pole.imposed_on(levels, (SWEEPS - 1) * pole.weak_order)


def require_sensitivity(model: PathModel, x: Tensor) -> None:
    """Refuse a quantity that autograd cannot follow, or that only ever jumps among rows of x."""
    with torch.inference_mode(False), torch.enable_grad():
        x = x[x.isfinite().all(1)].clone().requires_grad_()
        try:
            named = leaves(model.quantity(x), "the quantity")
            if not all(leaf.requires_grad for leaf in named.values()):
                raise ValueError(_NO_DERIVATIVE.format(fault="it has none"))
            values = flatten(as_tree(named))
            weights = torch.linspace(1, 2, values.shape[1]).to(values).expand_as(values)
            (slope,) = torch.autograd.grad(values, x, weights, materialize_grads=True)
        except RuntimeError as error:
            raise ValueError(_NO_DERIVATIVE.format(fault="autograd cannot follow it")) from error
    if len(x) >= _TRIAL_PATHS // 2 and (values != values[:1]).any() and not slope.any():
        raise ValueError(_NO_DERIVATIVE.format(fault="that is zero wherever it exists"))
