"""Posterior means to a tolerance, and draws, from one pilot."""

import functools
import itertools
import math
import threading
import zlib
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.expectation import PosteriorExpectation
from mlmc_torch.bayes.hierarchical.density import HierarchicalDensity
from mlmc_torch.bayes.model.quantity import Quantity
from mlmc_torch.bayes.posterior import Posterior
from mlmc_torch.bayes.samplers.hmc.problem import HMCProblem
from mlmc_torch.bayes.samplers.hmc.tuning import HMCTuning
from mlmc_torch.bayes.samplers.langevin.courses import Course, Pair
from mlmc_torch.bayes.samplers.langevin.levels import PosteriorLevels
from mlmc_torch.bayes.samplers.langevin.pilot.tuning import Tuning
from mlmc_torch.multilevel.chains.problem import Chains, Leg
from mlmc_torch.multilevel.problem import LevelSample
from mlmc_torch.multilevel.result import Result
from mlmc_torch.runtime.deadline import OutOfTimeError, time_limit
from mlmc_torch.runtime.errors import DivergenceError
from mlmc_torch.runtime.layout import Layout, as_tree, leaves
from mlmc_torch.runtime.streams import Streams

# Level 0 is the Gaussian, and level 1 runs too briefly to forget it. They give the draws only if
# all finer levels together move a sample by less than this many sds, in root mean square.
_FIRST_DRAW_LEVEL, _NEAR = 2, 0.15
# What the draws may be off by, in posterior sds, beyond their own noise.
_DRAW_BIAS = 0.03
_THIN = 2
# Sharpening the sds of more effects would be most of a run's work, so the draws give those sds.
_MANY_EFFECTS = 1024


class _KeptChains(HMCProblem):
    """Chains that keep about ``room`` of their latest values, by the transition that made them."""

    room = 0
    last_chains: Chains | None = None

    @functools.cached_property
    def _kept(self) -> dict[tuple[int, float], Tensor]:
        return {}

    def advance(self, chains: Chains, elapsed: int, transitions: int, generator: Generator) -> Leg:
        leg = super().advance(chains, elapsed, transitions, generator)
        if transitions and self.room:
            # Threads finish in any order, so a group of chains goes by where it started.
            group = float(chains["z"].sum())
            for number, values in enumerate(flat(leg.values, 1).chunk(transitions), start=elapsed):
                self._kept[number, group] = values
            for key in list(self._kept):
                if key[0] < elapsed - self.room / self.size:
                    self._kept.pop(key, None)
        return leg

    def retuned(self, chains: Chains, counts: Mapping[str, float]) -> Chains:
        self.last_chains = super().retuned(chains, counts)
        return self.last_chains

    def latest(self, n: int, transitions: int) -> Tensor | None:
        """Return ``n`` values spread over the last ``transitions``, if those made so many."""
        parts, self.room = [self._kept.pop(key) for key in sorted(self._kept)], 0
        times = min(sum(map(len, parts)) // self.size, transitions)
        needed = math.ceil(n / self.size)
        if times < needed:
            return None
        values = torch.cat(parts)[-times * self.size :].unflatten(0, (times, self.size))
        chosen = [times - 1 - step * min(times, _THIN * needed) // needed for step in range(needed)]
        return values[chosen].flatten(0, 1)[:n]


class _KeptLevels(PosteriorLevels):
    """Levels that keep about ``room`` of their finest samples, and how far each level moves one."""

    def __init__(self, tuning: Tuning, quantity: Quantity | None, room: int) -> None:
        super().__init__(tuning, quantity, None)
        self._moves: dict[int, dict[int, tuple[int, Tensor]]] = defaultdict(dict)
        self._kept: dict[tuple[int, int], Tensor] = {}
        self._room, self._lock = room, threading.Lock()
        has_effects = isinstance(self.density, HierarchicalDensity)
        self.sharpens_sd = not (has_effects and self.density.dimension > _MANY_EFFECTS)

    def _outcome(self, level: int, course: Course, ends: Pair) -> LevelSample:
        sample = super()._outcome(level, course, ends)
        if not isinstance(sample.coarse, tuple):
            return sample
        # Threads finish in any order, so a chunk goes by its stream.
        name = zlib.crc32(course.generator.get_state().numpy().tobytes())
        fine = flat(sample.fine, 1)
        squares = (fine - flat(sample.coarse[0], 1)).square().sum(0)
        if squares.isfinite().all():
            with self._lock:
                self._moves[level][name], self._kept[-level, name] = (len(fine), squares), fine
                keys = sorted(self._kept)
                before = itertools.accumulate((len(self._kept[key]) for key in keys), initial=0)
                self._kept = {
                    k: self._kept[k] for k, x in zip(keys, before, strict=False) if x < self._room
                }
        return sample

    def kept(self, coarsest: int) -> list[Tensor]:
        """Return the run's own samples from this level up, finest first."""
        return [values for (level, _), values in self._kept.items() if -level >= coarsest]

    def coarsest_to_draw(self, sd: Tensor) -> int:
        """Return the cheapest level whose samples may stand for the posterior's."""
        if not {1, _FIRST_DRAW_LEVEL} <= self._moves.keys():
            return _FIRST_DRAW_LEVEL
        distance = torch.zeros_like(sd)
        for level in sorted(self._moves, reverse=True):
            counts, squares = zip(*self._moves[level].values(), strict=True)
            distance += (sum(squares) / sum(counts)) ** 0.5
            if not (distance <= _NEAR * sd).all():
                return min(level, _FIRST_DRAW_LEVEL)
        return 0


class KeptExpectation(PosteriorExpectation):
    """The mean of a quantity. It keeps its levels, for ``n`` draws after `estimate`."""

    levels: _KeptChains | _KeptLevels

    def __init__(self, posterior: Posterior, quantity: Quantity, n: int) -> None:
        super().__init__(posterior, quantity)
        self.n = n

    def _problem(self, tuning: Tuning | HMCTuning) -> _KeptChains | _KeptLevels:
        if isinstance(tuning, HMCTuning):
            # The flag counts only for the plain regressions, whose quantities are linear.
            self.levels = chains = _KeptChains.fitted(tuning, self.quantity, is_linear=True)
            chains.room = _THIN * self.n
        else:
            self.levels = _KeptLevels(tuning, self.quantity, self.n)
        return self.levels

    def draws(self, result: Result, streams: Streams) -> tuple[Tensor, bool]:
        """Return ``n`` independent draws from the cheapest level that agrees with ``result``.

        If none does, they are from the finest, whose bias the run has bounded. The run's own
        samples from that level up come first. HMC has no levels, and its draws are the run's own
        if there are enough. Each draw is `flat`.

        The flag is true if time ran out first. The draws are then from the last level that was
        finished, or else from the Gaussian.
        """
        n = self.n
        if isinstance(self.levels, _KeptChains):
            counted = int(result.levels["length"].iloc[0]) if len(result.levels) else 0
            kept = self.levels.latest(n, counted)
            return _chain_draws(self.levels, n, streams) if kept is None else (kept, False)
        # A run that failed earns no more work than its coarsest chains, unless those diverge.
        first = self.levels.coarsest_to_draw(flat(result.sd)) if result.converged else 1
        draws, late = None, False
        try:
            for level in range(first, max(int(result.levels.index[-1]), first) + 1):
                found = self._draw(level, n, streams)
                draws = found if found.isfinite().all() else None
                if draws is not None and (not result.converged or _agree(draws, result)):
                    break
        except OutOfTimeError:
            with time_limit(None):
                draws, late = self._draw(0, n, streams) if draws is None else draws, True
        if draws is None:
            raise DivergenceError(
                f"On level {level}, some of {n} draws are not finite. Use a smaller prior_scale."
            )
        return draws, late

    def sd(self, result: Result, draws: Tensor) -> Tensor:
        """Return the `flat` sds: the run's, or the draws' where the run has left them noisier."""
        sd = flat(result.sd)
        if self.levels.sharpens_sd or not result.converged:
            return sd
        is_noisier = flat(result.sd_error) * math.sqrt(2 * len(draws)) > sd
        return torch.where(is_noisier, draws.std(0), sd)

    def _draw(self, level: int, n: int, streams: Streams) -> Tensor:
        levels = self.levels
        generator, chunk = streams.generator(levels.device, level), levels.chunk_size(level)
        parts = levels.kept(level) if isinstance(levels, _KeptLevels) else []
        sizes = [min(chunk, n - start) for start in range(sum(map(len, parts)), n, chunk)]
        parts += [flat(levels.sample_single(level, k, generator).fine, 1) for k in sizes]
        return torch.cat(parts)[:n]


def _chain_draws(problem: _KeptChains, n: int, streams: Streams) -> tuple[Tensor, bool]:
    """Run the chains on, and return every other draw. If time runs out, some are repeated."""
    generator, late = streams.generator(problem.device), False
    chains = problem.last_chains or problem.first_chains()
    leg = problem.advance({k: x.to(problem.device) for k, x in chains.items()}, 0, 0, generator)
    parts = [flat(leg.values, 1)]
    try:
        while len(parts) * problem.size < n:
            leg = problem.advance(leg.chains, _THIN * len(parts), _THIN, generator)
            parts.append(flat(leg.values, 1)[-problem.size :])
    except OutOfTimeError:
        late = True
    draws = torch.cat(parts)
    return draws[torch.arange(n, device=draws.device) % len(draws)], late


def _agree(draws: Tensor, result: Result) -> bool:
    """Return whether the draws' means and sds are those of ``result``, but for noise."""
    mean, sd, root = flat(result.value), flat(result.sd), math.sqrt(len(draws))
    centre = draws.mean(0)
    squares = (draws - centre).square()
    gaps = torch.stack([centre - mean, squares.mean(0).sqrt() - sd]).abs()
    mean_noise = torch.hypot(sd / root, flat(result.error))
    sd_noise = torch.hypot(squares.std(0) / (2 * sd * root), flat(result.sd_error))
    # The largest of the components' chance gaps stays within this many standard errors.
    deviations = 1.5 + math.sqrt(2 * math.log(2 * mean.numel()))
    return bool((gaps <= _DRAW_BIAS * sd + deviations * torch.stack([mean_noise, sd_noise])).all())


def flat(tree: object, axes: int = 0) -> Tensor:
    """Join a quantity's components on one axis, after the first ``axes``."""
    named = leaves(tree, "the quantity")
    return Layout.of(named, axes).flatten(named, next(iter(named.values())).shape[:axes])


def on_cpu(result: Result) -> Result:
    """Return a result that unpickles on a machine with no accelerator."""
    moved: dict[str, Any] = {
        name: as_tree({key: x.cpu() for key, x in leaves(getattr(result, name), name).items()})
        for name in ("value", "error", "std_error", "bias", "sd", "sd_error")
    }
    return replace(result, **moved)
