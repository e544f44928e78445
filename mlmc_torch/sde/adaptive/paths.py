"""Look at the meshes that an adaptive problem uses."""

from typing import NamedTuple

from torch import Tensor

from mlmc_torch.multilevel.drawing.chunks import Sampler
from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.runtime.arguments import integer
from mlmc_torch.runtime.modes import numerical_mode
from mlmc_torch.runtime.streams import resolve_seed
from mlmc_torch.sde.adaptive.mse import RefinedLevels
from mlmc_torch.sde.adaptive.rule import RuleLevels


class AdaptivePaths(NamedTuple):
    """Paths on their own meshes. One with fewer steps than the others repeats its last point.

    Attributes:
        times: ``(B, steps + 1)``, in float64.
        states: ``(B, steps + 1, d)``.
    """

    times: Tensor
    states: Tensor


def adaptive_paths(
    problem: Problem, level: int = 0, paths: int = 1, *, seed: int | None = None
) -> AdaptivePaths:
    """Draw whole paths of one level, each on its own mesh.

    Args:
        problem: One whose integrator is `MSEAdaptiveEuler` or `StateAdaptiveEuler`.
        level: The level. With `MSEAdaptiveEuler`, one seed gives nested meshes on all levels.
        paths: The number B of paths.
        seed: As in `estimate`.

    Returns:
        ``times``, ``(B, steps + 1)``, and ``states``, ``(B, steps + 1, d)``. A path with fewer
        steps than the others repeats its last point.
    """
    level, paths = integer("level", level, minimum=0), integer("paths", paths)
    with numerical_mode():
        sampler = Sampler.prepare(problem, resolve_seed(seed))
        levels = sampler.problem
        if not isinstance(levels, RefinedLevels | RuleLevels):
            raise ValueError(
                "adaptive_paths needs a problem whose integrator is MSEAdaptiveEuler or "
                "StateAdaptiveEuler; for paths on uniform steps, use solve"
            )
        if level > levels.max_level:
            raise ValueError(f"level must be at most {levels.max_level} here, got {level}")
        return AdaptivePaths(*levels.trace(level, paths, sampler.streams.generator(levels.device)))
