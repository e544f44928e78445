"""The levels of an SDE problem, once a pilot has chosen them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self, TypeAlias, TypeVar

import torch
from torch import Generator, Tensor

from mlmc_torch.multilevel.problem import LevelSample, Problem, Setup, survey_points
from mlmc_torch.runtime.layout import Tree
from mlmc_torch.sde.compiled.dispatch import Fuser
from mlmc_torch.sde.integrators.base import Scheme
from mlmc_torch.sde.model import PathModel

# (step size of the finest level, its horizon, sd of the quantity) -> bias
BiasBound: TypeAlias = Callable[[float, float, Tensor], Tensor]
Kind = TypeVar("Kind", bound="Levels")

# A chunk's few live tensors fit a core's cache on the CPU, and fill the device elsewhere.
_CPU_CHUNK_VALUES, _DEVICE_CHUNK_VALUES = 2**16, 2**22
_MIN_CHUNK = 64
# Compiled steps leave the interpreter free, so a narrow chunk need only last a millisecond or so.
_NATIVE_THREAD_WORK = 2**19
_MAX_STEPS = 2**24
# After a divergence, a step that the pilot chose is cut by this factor.
RETREAT = 4


@dataclass(eq=False)
class Levels(Problem):
    """Level l steps by ``step_size / 2^l`` until ``horizon(l)``.

    Where the horizon grows, the fine path first runs alone for the difference, and the pair then
    shares its noise to the end.

    Attributes:
        model: What is simulated.
        step_size: The step of level 0.
        horizon: Gives each level's horizon, a whole number of steps of level 0.
        radius: A bound on the integrator's stiffness along the paths.
        extrapolate: Whether to apply Richardson extrapolation.
        bounds: The biases that corrections do not show.
        fixed_bias: A further one, ``(components,)``, that is the same on every level.
        retreats: How many more times a divergence may be answered with a smaller step.
        fuser: The compiled code, which copies of these levels share.
    """

    model: PathModel
    step_size: float
    horizon: Callable[[int], float]
    radius: float
    extrapolate: bool = False
    bounds: tuple[BiasBound, ...] = ()
    retreats: int = 0
    setup: Setup = field(default_factory=Setup)
    may_skip_levels: bool = True
    fuser: Fuser | None = None
    fixed_bias: Tensor | float = 0.0
    extra_bias_cause: str = Problem.extra_bias_cause

    def __post_init__(self) -> None:
        integrator = self.model.integrator
        self.device = self.model.dynamics.probe.x.device
        self.weak_order = integrator.weak_order
        self.extrapolated_order = integrator.extrapolated_order if self.extrapolate else None
        self.divergence_remedy = integrator.advice
        # The correction from one step to two says little about those that follow.
        self.first_refinement = 2 if self.steps(0) == 1 else 1
        self.max_level = min(20, max(4, int(math.log2(_MAX_STEPS / self.steps(0)))))
        self._schemes: dict[int, Scheme] = {}
        self.fuser = self._fuser = self.fuser or Fuser(self.model.dynamics)

    def becoming(self, kind: type[Kind], **changes: Any) -> Kind:
        """Return these levels as a ``kind`` of their own, with some fields added or changed."""
        shared = {field.name: getattr(self, field.name) for field in fields(Levels)}
        return kind(**shared | changes)

    def charged(self, cost: float, **changes: Any) -> Self:
        """Return these levels as changed by a stage of the pilot, which took this much work."""
        return replace(self, setup=replace(self.setup, cost=self.setup.cost + cost), **changes)

    def scheme(self, level: int) -> Scheme:
        """Return the one scheme that ``level`` uses as fine member and as coarse member."""
        if level not in self._schemes:
            step_size, model = self.step_size / 2**level, self.model
            self._schemes[level] = model.integrator.bind(model.dynamics, step_size, self.radius)
        return self._schemes[level]

    def steps(self, level: int) -> int:
        """Return the number of steps in a path of ``level``."""
        return round(self.horizon(level) / self.step_size) * 2**level

    def sample_single(self, level: int, n: int, generator: Generator) -> LevelSample:
        """Draw the fine values alone."""
        return self._sample(level, n, generator, coupled=False)

    def sample_level(self, level: int, n: int, generator: Generator) -> LevelSample:
        """Draw ``n`` coupled values of ``level``."""
        return self._sample(level, n, generator, coupled=level > 0)

    def _sample(self, level: int, n: int, generator: Generator, coupled: bool) -> LevelSample:
        fine = self.scheme(level)
        start = self.model.start(n, generator)
        observe = self.model.observe
        steps, shared = self.steps(level), self.steps(level - 1) if coupled else 0
        x = self._fuser.advance(fine, start, steps - 2 * shared, generator)
        if not coupled:
            return LevelSample(observe(fine.leave(x)), None, steps * fine.cost)
        coarse = self.scheme(level - 1)
        x, y = self._fuser.advance_coupled(fine, coarse, x, start, shared, generator)
        cost = steps * fine.cost + shared * coarse.cost
        return LevelSample(observe(fine.leave(x)), observe(coarse.leave(y)), cost)

    def chunk_size(self, level: int) -> int:
        """Return the most paths to simulate at once."""
        return paths_per_chunk(self.device, self.model.dynamics.width)

    def runs_on_threads(self, level: int, n: int) -> bool:
        """Whether a chunk is wide enough for its kernels to outlast the interpreter's share."""
        values = n * self.model.dynamics.dimension
        if self._fuser.is_native and values * self.steps(level) >= _NATIVE_THREAD_WORK:
            return True
        return values >= _CPU_CHUNK_VALUES // 4

    def roundings(self, level: int) -> int:
        """Each step rounds the state once."""
        return self.steps(level)

    def describe(self, level: int) -> Mapping[str, float]:
        """Return the step size and the horizon of ``level``, and what its scheme adds."""
        scheme = self.scheme(level)
        return {"step_size": scheme.step_size, "horizon": self.horizon(level), **scheme.facts}

    def sobol_path_steps(self, level: int) -> int:
        """Return the steps of ``level`` on its uniform grid."""
        return Levels.steps(self, level)

    def extra_bias(self, level: int, sd: Tensor) -> Tensor:
        """Sum the bounds. An extrapolated estimate inherits them from its last two levels."""

        def total(level: int) -> Tensor:
            step_size, horizon = self.step_size / 2**level, self.horizon(level)
            return sum((bound(step_size, horizon, sd) for bound in self.bounds), 0 * sd)

        if not (self.extrapolate and level):
            return total(level) + self.fixed_bias
        weight = 1 / (2**self.model.integrator.weak_order - 1)
        return (1 + weight) * total(level) + weight * total(level - 1) + self.fixed_bias

    def _relaxations_per_step(self, level: int) -> float:
        return self.radius * self.step_size / 2.0**level

    def _surveyed(self, generator: Generator) -> tuple[Tree, Tree, Tree] | None:
        x = self.model.dynamics.probe.x[0]
        points = (x + (1 + x.abs()) * z for z in survey_points(x, generator))
        typical, nudged, far = map(self.model.observe, points)
        return typical, nudged, far

    def after_divergence(self) -> "Levels | None":
        """Start again from a smaller step, if the pilot chose this one."""
        if not self.retreats:
            return None
        return replace(
            self,
            step_size=self.step_size / RETREAT,
            radius=2 * self.radius,
            retreats=self.retreats - 1,
            setup=retreated(self.setup),
        )


def paths_per_chunk(device: torch.device, width: int) -> int:
    """Return how many paths of ``width`` values each to simulate at once."""
    budget = _CPU_CHUNK_VALUES if device.type == "cpu" else _DEVICE_CHUNK_VALUES
    return max(_MIN_CHUNK, budget // width)


def retreated(setup: Setup) -> Setup:
    """Return the setup of a run that begins again with a smaller step, after a divergence."""
    step_size = setup.settings["step_size"]
    note = (
        f"a path diverged at step size {step_size:.3g}, so the run began again with a smaller step"
    )
    settings = {**setup.settings, "step_size": step_size / RETREAT}
    return replace(setup, settings=settings, notes=(*setup.notes, note))
