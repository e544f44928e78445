"""Posterior expectations as a multilevel problem."""

import math
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.batching import STEP_OVERHEAD
from mlmc_torch.bayes.glm_density import CanonicalDensity
from mlmc_torch.bayes.pilot import tune
from mlmc_torch.bayes.posterior import Posterior, log_density
from mlmc_torch.bayes.samplers import SGLD, resolve_sampler
from mlmc_torch.bayes.tuning import DIVERGENCE_REMEDY, Tuning
from mlmc_torch.bayes.vectorise import vectorised
from mlmc_torch.multilevel.problem import LevelSample, Problem, Setup
from mlmc_torch.runtime.arguments import function, positive
from mlmc_torch.runtime.layout import Tree, as_tree, leaves
from mlmc_torch.runtime.sobol import quasi_normal
from mlmc_torch.runtime.streams import Streams
from mlmc_torch.sde.contraction import MERGED
from mlmc_torch.sde.coupled import advance, advance_coupled, advance_twins

Horizon: TypeAlias = Callable[[int], float]
Quantity: TypeAlias = Callable[[Any], Tree]

_MAX_HALVINGS = 10
# The first horizon leaves this share of the distance between a chain's start and equilibrium.
_FIRST_FORGETTING = 0.15
# In minibatch rows × parameters: about the fixed cost of one step's calls.
_FREE_WORK = 2**15
# With more parameters the chains take nearly all the time, and level 0 gains nothing to speak of.
_MAX_QUASI_DIMENSION = 1024


class PosteriorExpectation(Problem):
    """The posterior mean of a function of the parameters, for `estimate`.

    By default level 0 takes Sobol points of a Gaussian and reads no data, level 1 corrects it with
    a Langevin chain, and each later level halves the step and lengthens the horizon. With
    `SGLD.plain`, level 0 is already a chain.

    Args:
        posterior: The model and its data.
        quantity: Maps one value of the parameters to a tensor or a dict of tensors. The default
            is the parameters themselves.
        sampler: The default is ``KineticSGLD()``, tuned by a pilot.
        horizon: Maps a level to the time for which its chains run, and must grow without bound.
            It is rounded up to whole steps of the coarsest chain. The default comes from how fast
            the pilot's chains contract.
    """

    def __init__(
        self,
        posterior: Posterior,
        quantity: Quantity | None = None,
        *,
        sampler: SGLD | None = None,
        horizon: Horizon | None = None,
    ) -> None:
        if not isinstance(posterior, Posterior):
            raise TypeError(f"posterior must be a Posterior, got {type(posterior).__name__}")
        if quantity is not None:
            function("quantity", quantity, "(params) -> tensor or dict of tensors")
        if horizon is not None:
            function("horizon", horizon, "(level) -> time, such as lambda level: 3 * (level + 1)")
        self.posterior, self.quantity, self.horizon = posterior, quantity, horizon
        self.sampler = resolve_sampler(sampler)

    def prepare(self, streams: Streams) -> Problem:
        density = log_density(self.posterior)
        if self.quantity is not None:
            leaves(self.quantity(self.posterior.init), "what quantity returns")
        tuning = tune(density, self.sampler, streams.generator(density.model.start.device))
        return PosteriorLevels(tuning, self.quantity, self.horizon)

    def sample_level(self, level: int, n: int, generator: Generator) -> LevelSample:
        """Draw from a level by hand. Every call repeats one fixed pilot, so prefer `prepare`."""
        with torch.no_grad():
            return self.prepare(Streams(0)).sample_level(level, n, generator)


class PosteriorLevels(Problem):
    """The levels of a `PosteriorExpectation`, once the pilot has run."""

    divergence_remedy = DIVERGENCE_REMEDY + " The quantity must be finite too."
    extra_bias_cause = "the horizon is too short for the chains to forget their start"

    def __init__(self, tuning: Tuning, quantity: Quantity | None, horizon: Horizon | None) -> None:
        self.tuning, self.quantity, self.density = tuning, quantity, tuning.gradient.density
        self.device = tuning.reference.mean.device
        self.first_chain = 0 if tuning.plain else 1
        self.first_refinement = self.first_chain + 1
        self.max_level = self.first_chain + _MAX_HALVINGS
        self.may_skip_levels = self.sharpens_sd = not tuning.plain
        self.quasi_levels = self.first_chain * (self.density.dimension <= _MAX_QUASI_DIMENSION)
        self.weak_order = tuning.weak_order
        # Hundreds of cheap chains take no longer than a few, and see more of the tails.
        affordable = (
            _FREE_WORK / (STEP_OVERHEAD + tuning.gradient.cost) / max(self.density.dimension, 8)
        )
        self.warmup_samples = round(min(max(affordable, 64), 512))
        self.horizon = horizon or _default_horizon(tuning, self.first_chain)
        self.setup = self._setup()

    def sample_level(self, level: int, n: int, generator: Generator) -> LevelSample:
        if not level:
            return self.sample_single(level, n, generator)
        tuning, halvings = self.tuning, level - self.first_chain
        fine = tuning.chain(halvings)
        shared = self._steps(level - 1)
        head_start = self._steps(level) - 2 * shared
        x = y = tuning.start(n, generator)
        if tuning.plain:
            x = advance(fine, x, head_start, generator)
        else:
            # The Gaussian's own chain keeps the law that the coarse member must start from, and
            # stays close to the fine one through its head start.
            gaussian = tuning.chain(halvings, gaussian=True)
            x, y = advance_twins((fine, gaussian), (x, y), head_start, generator)
        members = fine.members if shared else 1
        if shared:
            coarse = tuning.chain(halvings - 1)
            x, y = advance_coupled(fine, coarse, (x, fine.replicate(y)), shared, generator)
        below = tuple(self._evaluate(z) for z in y[0].chunk(members))
        return self._sample(x[0], below, self._steps(level) + members * shared)

    def sample_single(self, level: int, n: int, generator: Generator) -> LevelSample:
        if level < self.first_chain:
            mean = self.tuning.reference.mean
            z = quasi_normal(n, len(mean), generator, dtype=mean.dtype, device=mean.device)
            return self._sample(z, None, steps=0)
        chain, steps = self.tuning.chain(level - self.first_chain), self._steps(level)
        state = advance(chain, self.tuning.start(n, generator), steps, generator)
        return self._sample(state[0], None, steps)

    def chunk_size(self, level: int) -> int:
        values = 2**16 if self.device.type == "cpu" else 2**22
        return max(values // max(self.density.dimension, 32 if level >= self.first_chain else 4), 8)

    def runs_on_threads(self, level: int, n: int) -> bool:
        return isinstance(self.density, CanonicalDensity) and n * self.density.dimension >= 2**15

    def describe(self, level: int) -> Mapping[str, float]:
        if level < self.first_chain:
            return {"step_size": math.nan, "horizon": 0.0}
        step_size = self.tuning.step_size / 2 ** (level - self.first_chain)
        return {"step_size": step_size, "horizon": self._steps(level) * step_size}

    def extra_bias(self, level: int, sd: Tensor) -> Tensor:
        contraction = self.tuning.contraction
        return sd * (contraction.distance(self.describe(level)["horizon"]) if contraction else 0.0)

    def _steps(self, level: int) -> int:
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
        values = vectorised(self.quantity, "quantity", params)
        if z.is_meta or z.sum().isfinite():
            return values
        # A comparison would turn a lost chain into an innocent False.
        return as_tree({name: leaf * math.nan for name, leaf in leaves(values, "quantity").items()})

    def _sample(self, z: Tensor, coarse: tuple[Tree, ...] | None, steps: int) -> LevelSample:
        gradient = self.tuning.gradient
        cost = STEP_OVERHEAD + steps * (STEP_OVERHEAD + gradient.cost)
        passes = len(z) * steps * gradient.rows_read / self.density.rows
        return LevelSample(self._evaluate(z), coarse, cost, {"passes": passes})

    def _setup(self) -> Setup:
        tuning, density, first = self.tuning, self.density, self.first_chain
        horizon = self.describe(first)["horizon"]
        increment = self.describe(first + 1)["horizon"] - horizon
        settings = tuning.settings | {"horizon": horizon, "horizon_increment": increment}
        notes: tuple[str, ...] = ()
        if not density.model.divisible and density.rows > 100:
            notes = (
                "log_likelihood only works on all rows at once, so minibatches were not tried",
            )
        passes = density.meter.rows / density.rows
        return Setup(
            settings, notes, tuning.concerns, passes * density.sweep_cost, {"passes": passes}
        )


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
