"""The levels of multilevel Langevin chains, once a pilot has tuned them."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

from torch import Generator, Tensor

from mlmc_torch.bayes.density.sharded import ShardedDensity
from mlmc_torch.bayes.model.quantity import Quantity, evaluate
from mlmc_torch.bayes.samplers.langevin.courses import Course, run_together
from mlmc_torch.bayes.samplers.langevin.loops import Pair
from mlmc_torch.bayes.samplers.langevin.pilot.tuning import DIVERGENCE_REMEDY, Tuning
from mlmc_torch.multilevel.drawing.chunks import KeptSample
from mlmc_torch.multilevel.problem import Batching, LevelSample, Setup, survey_points
from mlmc_torch.runtime.arguments import positive
from mlmc_torch.runtime.layout import Tree, as_tree, flattened, leaves
from mlmc_torch.runtime.sobol import MAX_DIMENSIONS, quasi_normal
from mlmc_torch.stepping.contraction import MERGED

Horizon: TypeAlias = Callable[[int], float]

_MAX_HALVINGS = 10
# The first horizon leaves this share of the distance between a chain's start and equilibrium.
_FIRST_FORGETTING = 0.15
# In minibatch rows × parameters: about the fixed cost of one step's calls.
_FREE_WORK = 2**15
# With more parameters the chains take nearly all the time, and level 0 gains nothing to speak of,
# unless the map to the parameters is itself expensive.
_MAX_QUASI_DIMENSION = 1024


class PosteriorLevels(Batching):
    """Level 0 is the reference Gaussian. The chains begin on level ``first_chain``.

    In the paper's plain levels, level 0 is already a chain, and every chain starts at the mode.
    The ledger ``keeps`` about so many values of each level's chains, to serve as draws.
    """

    keeps = 0
    divergence_remedy = DIVERGENCE_REMEDY + " The quantity must be finite too."
    extra_bias_cause = "the horizon is too short for the chains to forget their start"

    def __init__(self, tuning: Tuning, quantity: Quantity | None, horizon: Horizon | None) -> None:
        self.tuning, self.quantity, self.density = tuning, quantity, tuning.gradient.density
        self.device = tuning.reference.mean.device
        self.first_chain = 0 if tuning.is_plain else 1
        self.may_skip_levels = self.sharpens_sd = not tuning.is_plain
        self.first_refinement = self.first_chain + 1
        self.max_level = self.first_chain + _MAX_HALVINGS
        most = min(max(_MAX_QUASI_DIMENSION, self.density.step_cost), MAX_DIMENSIONS)
        self.quasi_levels = self.first_chain * (self.density.dimension <= most)
        self.weak_order = tuning.weak_order
        # Hundreds of cheap chains take no longer than a few, and see more of the tails.
        step_cost = self.density.step_cost + tuning.gradient.cost
        affordable = _FREE_WORK / step_cost / max(self.density.dimension, 8)
        self.warmup_samples = 2 ** round(math.log2(min(max(affordable, 64), 512)))
        self.horizon = horizon or _default_horizon(tuning, self.first_chain)
        self.setup = self._setup()

    def sample_level(self, level: int, n: int, generator: Generator) -> LevelSample:
        if not level:
            return self.sample_single(level, n, generator)
        course = self._course(level, n, True, generator)
        return self._outcome(level, course, course.run())

    def sample_single(self, level: int, n: int, generator: Generator) -> LevelSample:
        if level < self.first_chain:
            mean = self.tuning.reference.mean
            z = quasi_normal(n, len(mean), generator, dtype=mean.dtype, device=mean.device)
            # Scales come last in so large a model, and need the first, most even, Sobol axes.
            return self._sample(z.flip(1) if len(mean) > _MAX_QUASI_DIMENSION else z, None, steps=0)
        course = self._course(level, n, False, generator)
        return self._outcome(level, course, course.run())

    def chunk_size(self, level: int) -> int:
        values = 2**16 if self.device.type == "cpu" else 2**22
        size = max(self.density.dimension, 32 if level >= self.first_chain else 4)
        return max(values * (4 if self._is_cheap(level) else 1) // size, self.density.least_batch)

    def runs_on_threads(self, level: int, n: int) -> bool:
        is_large = n * self.density.dimension >= 2**15
        return self.density.runs_on_threads and is_large and not self._is_cheap(level)

    def describe(self, level: int) -> Mapping[str, float]:
        if level < self.first_chain:
            return {"step_size": math.nan, "horizon": 0.0}
        step_size = self.tuning.step_size / 2 ** (level - self.first_chain)
        return {"step_size": step_size, "horizon": self.steps(level) * step_size}

    def sobol_path_steps(self, level: int) -> int:
        return self.steps(level)

    def extra_bias(self, level: int, sd: Tensor) -> Tensor:
        contraction = self.tuning.contraction
        return sd * (contraction.distance(self.describe(level)["horizon"]) if contraction else 0.0)

    def _is_cheap(self, level: int) -> bool:
        """Whether the samples are mere Gaussian points, for which a chunk's fixed cost matters."""
        return level < self.first_chain and self.quantity is None

    def _rough_guess(self, generator: Generator) -> LevelSample:
        """Take the pilot's chains where they ended, or else where they started."""
        state = self.tuning.last_state
        state = self.tuning.start(self.warmup_samples, generator) if state is None else state
        return self._sample(state[0], None, steps=0)

    def _surveyed(self, generator: Generator) -> tuple[Tree, Tree, Tree]:
        points = survey_points(self.tuning.reference.mean, generator)
        typical, nudged, far = map(self._evaluate, points)
        return typical, nudged, far

    def _joins_batches(self, level: int) -> bool:
        # Rows fetched from other ranks are held for one level's step at a time.
        return level >= self.first_chain and not isinstance(self.density, ShardedDensity)

    def _sample_together(
        self, chunks: Sequence[tuple[int, int, bool]], generators: Sequence[Generator]
    ) -> list[LevelSample]:
        courses = [self._course(*chunk, g) for chunk, g in zip(chunks, generators, strict=True)]
        levels = (chunk[0] for chunk in chunks)
        return list(map(self._outcome, levels, courses, run_together(courses)))

    def _course(self, level: int, n: int, coupled: bool, generator: Generator) -> Course:
        tuning, halvings, steps = self.tuning, level - self.first_chain, self.steps(level)
        fine, start = tuning.chain(halvings), tuning.start(n, generator)
        if not coupled:
            return Course(fine, start, generator, steps)
        shared = self.steps(level - 1)
        coarse = tuning.chain(halvings - 1) if shared else None
        # The Gaussian's own chain keeps the coarse start's law, and stays near the fine chain.
        twin = None if tuning.is_plain else tuning.chain(halvings, gaussian=True)
        return Course(fine, start, generator, steps - 2 * shared, twin, coarse, shared)

    def _outcome(self, level: int, course: Course, ends: Pair) -> LevelSample:
        (x, y), members = ends, course.fine.members if course.coarse else 1
        is_coupled = course.coarse or course.twin
        below = tuple(self._evaluate(z) for z in y[0].chunk(members)) if is_coupled else None
        sample = self._sample(x[0], below, self.steps(level) + members * course.shared)
        if not self.keeps:
            return sample
        rows = flattened(sample.fine, 1)[: self.keeps].cpu().numpy()
        return KeptSample(**vars(sample), rows=rows, room=self.keeps)

    def steps(self, level: int) -> int:
        """Return the steps in the horizon of ``level``; the Gaussian level takes none."""
        if level < self.first_chain:
            return 0
        time = positive(f"horizon({level})", self.horizon(level))
        if level > self.first_chain and time < (before := self.horizon(level - 1)):
            raise ValueError(
                f"horizon must not shrink from level to level, got {before} on level {level - 1} "
                f"and {time} on level {level}"
            )
        return self.tuning.steps(time) * 2 ** (level - self.first_chain)

    def _evaluate(self, z: Tensor) -> Tree:
        params = self.tuning.parameters(z)
        if self.quantity is None:
            return params
        values = evaluate(self.quantity, params)
        if z.is_meta or z.sum().isfinite():
            return values
        # A comparison would turn a lost chain into an innocent False.
        return as_tree({name: leaf * math.nan for name, leaf in leaves(values, "quantity").items()})

    def _sample(self, z: Tensor, coarse: tuple[Tree, ...] | None, steps: int) -> LevelSample:
        gradient, overhead = self.tuning.gradient, self.density.step_cost
        cost = overhead + steps * (overhead + gradient.cost)
        passes = len(z) * steps * gradient.rows_read / self.density.rows
        return LevelSample(self._evaluate(z), coarse, cost, {"passes": passes})

    def _setup(self) -> Setup:
        tuning, density, first = self.tuning, self.density, self.first_chain
        horizon = self.describe(first)["horizon"]
        increment = self.describe(first + 1)["horizon"] - horizon
        settings = tuning.settings | {"horizon": horizon, "horizon_increment": increment}
        notes, concerns = tuning.notes, tuple(concern.text for concern in tuning.concerns)
        passes = density.meter.rows / density.rows
        return Setup(settings, notes, concerns, passes * density.sweep_cost, {"passes": passes})


def _default_horizon(tuning: Tuning, first_chain: int) -> Horizon:
    """Return horizons that grow linearly, and whose bias is negligible by the third chain level."""
    contraction, step = tuning.contraction, tuning.step_size
    if contraction is None or tuning.concerns:
        first, increment = 8 * step, 4 * step
    else:
        first = max(contraction.time_to(_FIRST_FORGETTING * contraction.distances[0]), 2 * step)
        third = min(math.log(3) / max(contraction.rate, 1e-12), first)
        increment = max((contraction.time_to(MERGED) - first) / 2, third)
    first, increment = step * tuning.steps(first), step * tuning.steps(increment)
    return lambda level: first + increment * (level - first_chain)
