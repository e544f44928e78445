"""Langevin chains after their pilot. They have no accept step, so their bias is measured."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.laplace.mode import LARGE_SUBSET, SMALL_SUBSET
from mlmc_torch.bayes.samplers.langevin.levels import PosteriorLevels
from mlmc_torch.bayes.samplers.langevin.loops import advance, advance_coupled
from mlmc_torch.bayes.samplers.langevin.pilot.stages import tune
from mlmc_torch.bayes.samplers.langevin.pilot.stored import pack_tuning, tuning_facts, unpack_tuning
from mlmc_torch.bayes.samplers.langevin.pilot.tuning import Tuning
from mlmc_torch.bayes.samplers.langevin.samplers import SGLD, KineticSGLD, PlainSGLD
from mlmc_torch.bayes.samplers.protocol import Schedule, Supply, Task, TunedSampler
from mlmc_torch.multilevel.result import Result
from mlmc_torch.multilevel.stats.ledger import Ledger
from mlmc_torch.runtime.layout import Tree
from mlmc_torch.runtime.persistence.pilot_log import remembered

# Steps between draws: at most so many, and fewer once the parameters fill this room.
_MAX_THIN, _THIN_ROOM = 32, 2**17
_MAX_WARMUP_DRAWS = 50
# So many chains, or minibatch rows × parameters, take hardly longer than one. Lanes leave longer
# gaps between draws, since a diagnostic would not see a correlation among the draws of one lane.
_FREE_CHAINS, _FREE_WORK, _LANE_GAPS = 256, 2**17, 3
# The coupled pair's gap is measured on about this many draws, over all chains.
_BIAS_DRAWS = 2048
# Level 0 is the Gaussian, and level 1 runs too briefly to forget it. They give an estimate's draws
# only if all finer levels together move a sample by less than this many sds, in root mean square.
_FIRST_DRAW_LEVEL, _NEAR = 2, 0.15


class LangevinWalk(NamedTuple):
    """Positions, and velocities if the chains have them."""

    state: Tensor


class TunedLangevin(TunedSampler[LangevinWalk]):
    """The chains of a `Tuning`, and the levels that halve their step."""

    stage = "langevin"

    def __init__(self, task: Task, tuning: Tuning) -> None:
        self.task, self.tuning, self.reference = task, tuning, tuning.reference
        self.settings, self.concerns, self.notes = tuning.settings, tuning.concerns, tuning.notes
        self._chain = tuning.chain()

    @classmethod
    def serves(cls, task: Task) -> bool:
        return isinstance(task.sampler, SGLD | None)

    @classmethod
    def adapt(cls, task: Task, pilot: Callable[..., Tuning] | None = None) -> Self:
        """``pilot`` stands in for `tune`."""
        sampler = task.sampler if isinstance(task.sampler, SGLD) else KineticSGLD()
        most_rows = SMALL_SUBSET if task.as_written else LARGE_SUBSET
        if isinstance(sampler, PlainSGLD):
            task = replace(task, as_written=True)
        density, generator, for_draws = task.density, task.generator(), task.chains is not None
        tuning = remembered(
            cls.stage,
            generator,
            lambda: (pilot or tune)(density, sampler, generator, for_draws, most_rows),
            pack_tuning,
            lambda plain: unpack_tuning(plain, density, sampler),
            lambda found: tuning_facts(found, task.quantity),
        )
        if for_draws and not sampler.step_size:
            # The pilot's step suits the coarsest of several levels, and here there is one.
            tuning = replace(tuning, step_size=tuning.step_size / 2)
        return cls(task, tuning)

    def start(self, chains: int, generator: Generator) -> LangevinWalk:
        """Start afresh if chains soon forget their start, and else where the pilot's ended."""
        tuning, last = self.tuning, self.tuning.last_state
        if last is None or (tuning.contraction and tuning.contraction.contracts):
            return LangevinWalk(tuning.start(chains, generator))
        return LangevinWalk(last[:, torch.arange(chains, device=last.device) % last.shape[1]])

    def advance(
        self, walk: LangevinWalk, elapsed: int, steps: int, generator: Generator
    ) -> LangevinWalk:
        return LangevinWalk(advance(self._chain, walk.state, steps, generator))

    def parameters(self, z: Tensor) -> Tree:
        return self.tuning.parameters(z)

    def schedule(self, chains: int, draws: int, warmup: int | None, thin: int | None) -> Schedule:
        tuning, contraction = self.tuning, self.tuning.contraction
        if contraction is None:
            return Schedule(chains, draws, warmup or 0, thin or 1)
        longest = min(max(_THIN_ROOM // len(tuning.reference.mean), 2), _MAX_THIN)
        memory = tuning.steps(contraction.time_to(contraction.distances[0] / 3))
        if warmup is None:
            warmup = _MAX_WARMUP_DRAWS * longest
            if contraction.contracts:
                warmup = tuning.steps(contraction.times[-1])
        return Schedule(chains, draws, warmup, thin or min(memory, longest))

    def in_lanes(self, schedule: Schedule) -> Schedule:
        contraction, gradient = self.tuning.contraction, self.tuning.gradient
        forgets = contraction and contraction.contracts and not self.tuning.concerns
        if not (forgets and gradient.batch_size and _LANE_GAPS * schedule.thin <= _MAX_THIN):
            return schedule
        free = min(_FREE_WORK // (gradient.batch_size * len(self.reference.mean)), _FREE_CHAINS)
        if (lanes := free // schedule.chains) <= 2 * _LANE_GAPS:
            return schedule
        return replace(schedule, thin=_LANE_GAPS * schedule.thin, lanes=lanes)

    def probe(self, generator: Generator) -> Tensor:
        return advance(self._chain, self.tuning.start(2, generator), 2, generator)

    def step_bias(self, schedule: Schedule, walk: LangevinWalk, generator: Generator) -> Tensor:
        """Continue the chains beside chains of half the step, and extrapolate their difference."""
        tuning, state = self.tuning, walk.state
        fine, coarse, n = tuning.chain(1), tuning.chain(), state.shape[1]
        gap = schedule.thin // (_LANE_GAPS if schedule.lanes > 1 else 1)
        count = max(min(schedule.draws // 4, _BIAS_DRAWS // n), 4)
        centre = self.flat_parameters(state[0]).double().mean(0)
        states, sums = (state, fine.replicate(state)), centre.new_zeros(6, len(centre))
        # The first legs let the half-step chain reach its own equilibrium.
        states = advance_coupled(fine, coarse, states, 3 * gap, generator)
        for _ in range(count):
            states = advance_coupled(fine, coarse, states, gap, generator)
            x, y = (self.flat_parameters(member[0]).double() - centre for member in states)
            y = y.view(fine.members, n, -1)
            terms = torch.stack([y.mean(0) - x, y.square().mean(0) - x.square(), x])
            sums += torch.cat([terms.mean(1), terms.square().mean(1)])
        means, squares = (sums / count).split(3)
        (shift, square_gap, mean), variances = means, (squares - means**2).clamp_min(0)
        sd = variances[2].sqrt()
        coarse_sd = (squares[2] + square_gap - (mean + shift) ** 2).clamp_min(0).sqrt()
        # Successive draws are correlated, which about doubles the variance of their mean.
        errors = (2 * variances[:2] / (n * count)).sqrt()
        parts = [shift, errors[0], coarse_sd - sd, errors[1] / (2 * sd)]
        return torch.stack(parts) / (1 - 2**-tuning.weak_order)

    @cached_property
    def problem(self) -> PosteriorLevels:
        levels = PosteriorLevels(self.tuning, self.task.quantity, self.task.horizon)
        levels.sharpens_sd &= self.task.sharpens_sd
        levels.keeps = self.task.draws
        return levels

    def supplies(self, result: Result, ledger: Ledger) -> Iterator[Supply]:
        """For each level, the run's samples from there up, and then more chains of that level.

        Those take a whole horizon between draws, which on level 0 is no step at all.
        """
        levels, n = self.problem, self.task.draws
        # A run that failed earns no more work than its coarsest chains, unless those diverge.
        first = _coarsest_to_draw(ledger) if result.converged else 1
        for level in range(first, max(ledger.finest, first) + 1):
            tuning = replace(self.tuning, step_size=self.tuning.step_size / 2 ** max(level - 1, 0))
            finest_first = reversed(ledger.records[level:])
            kept = [torch.from_numpy(rows) for record in finest_first for rows in record.kept]
            missing = max(n - sum(map(len, kept)), 0)
            rounds = math.ceil(missing / levels.chunk_size(level))
            chains = math.ceil(missing / rounds) if rounds else 1
            schedule = Schedule(chains, rounds, 0, levels.steps(level))
            yield Supply(TunedLangevin(self.task, tuning), schedule, kept)


def _coarsest_to_draw(ledger: Ledger) -> int:
    """Return the cheapest level whose samples may stand for the posterior's."""
    moves = [np.sqrt(r.correction.variance + r.correction.mean**2) for r in ledger.records[1:]]
    sd = np.sqrt(ledger.records[ledger.base].member.variance)
    near = (level for level in range(_FIRST_DRAW_LEVEL) if (sum(moves[level:]) <= _NEAR * sd).all())
    return next(near, _FIRST_DRAW_LEVEL)
