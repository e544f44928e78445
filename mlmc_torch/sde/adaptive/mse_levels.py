"""The levels of `MSEAdaptiveEuler`: nested meshes, each refined from the one before."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from mlmc_torch.multilevel.problem import LevelSample
from mlmc_torch.runtime.layout import as_tree, leaves
from mlmc_torch.sde.adaptive.mesh import Mesh
from mlmc_torch.sde.adaptive.mse import MSEAdaptiveEuler
from mlmc_torch.sde.adaptive.poles import Pole, pole_along
from mlmc_torch.sde.adaptive.refinement import SWEEPS, Refiner
from mlmc_torch.sde.integrators.adaptive import AdaptivePaths
from mlmc_torch.sde.levels import Levels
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


@dataclass(eq=False, kw_only=True)
class RefinedLevels(Levels):
    """Level l has twice the steps of a uniform mesh of ``step_size / 2^l``, and none longer.

    Attributes:
        refiner: Doubles a mesh.
        max_steps: The most steps in a path.
        pole: What the pilot found of a drift that is unbounded in time.
    """

    refiner: Refiner
    max_steps: int
    pole: Pole | None = None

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
        if self.pole is not None:
            self.weak_order = min(1.0, (SWEEPS - 1) * self.pole.weak_order)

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

    def sample_level(self, level: int, n: int, generator: Generator) -> LevelSample:
        """Draw ``n`` coupled values of ``level`` (Algorithm 4)."""
        x, observe = self.model.start(n, generator), self.model.observe
        mesh, coarse = self.mesh(level, x, generator)
        fine = observe(self.refiner.finish(x, mesh))
        return LevelSample(fine, observe(coarse) if level else None, self.cost(level))

    def sample_single(self, level: int, n: int, generator: Generator) -> LevelSample:
        """Draw the fine values alone, which takes all the coarser meshes too."""
        return replace(self.sample_level(level, n, generator), coarse=None)

    def trace(self, level: int, n: int, generator: Generator) -> AdaptivePaths:
        """Return ``n`` whole paths of ``level``."""
        x = self.model.start(n, generator)
        mesh, _ = self.mesh(level, x, generator)
        return AdaptivePaths(mesh.times, torch.stack([x, *self.refiner.march(x, mesh)], dim=1))

    def cost(self, level: int) -> float:
        """Return the work for one sample."""
        doubled = self.steps(level) - self.steps(0) // 2
        return doubled * self.refiner.doubling_cost + self.steps(level) * self.refiner.step_cost

    def chunk_size(self, level: int) -> int:
        """Return the most paths to simulate at once."""
        dynamics, on_cpu = self.model.dynamics, self.device.type == "cpu"
        width = dynamics.dimension * (dynamics.brownians if dynamics.noise == "general" else 1)
        budget = _CPU_CHUNK_VALUES if on_cpu else _DEVICE_CHUNK_VALUES
        paths = max(_FEWEST_PATHS, budget // (width * self.steps(level)))
        return min(paths, _MOST_CPU_PATHS) if on_cpu else paths

    def describe(self, level: int) -> Mapping[str, float]:
        """Return the longest step of ``level``, and the number of steps."""
        return {"step_size": self.step_size / 2**level, "steps": self.steps(level)}

    def sobol_path_steps(self, level: int) -> int:
        """Return 0, since each path has a mesh of its own."""
        return 0

    def extra_bias(self, level: int, sd: Tensor) -> Tensor:
        """Add what the shortest step misses at a pole."""
        return super().extra_bias(level, sd) + (0 if self.pole is None else self.pole.bias)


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
    setup = replace(levels.setup, cost=levels.setup.cost + len(x) * levels.cost(_TRIAL_LEVEL))
    if pole is not None:
        setup = pole.entered_in(setup)
    return replace(levels, setup=setup, pole=pole)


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
