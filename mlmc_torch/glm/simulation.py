"""Posterior means to a tolerance, and draws, from one pilot."""

import functools
import math
from dataclasses import fields, replace

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.adaptation.tuning import Tuning
from mlmc_torch.bayes.expectation import PosteriorExpectation
from mlmc_torch.bayes.hmc.problem import HMCProblem
from mlmc_torch.bayes.hmc.tuning import HMCTuning
from mlmc_torch.bayes.model.quantity import Quantity
from mlmc_torch.bayes.posterior import Posterior
from mlmc_torch.multilevel.chains.problem import ChainProblem, Chains, Leg
from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.result import Result
from mlmc_torch.runtime.deadline import OutOfTimeError, time_limit
from mlmc_torch.runtime.errors import DivergenceError
from mlmc_torch.runtime.streams import Streams

# Level 0 is the Gaussian, and level 1 runs too briefly to forget it.
_FIRST_DRAW_LEVEL = 2
# What the draws may be off by, in posterior sds, beyond their own noise.
_DRAW_BIAS = 0.03
_THIN = 2


class _KeptChains(HMCProblem):
    """Chains that keep about ``room`` of their latest values, by the transition that made them."""

    room = 0

    @functools.cached_property
    def _kept(self) -> dict[tuple[int, float], Tensor]:
        return {}

    def advance(self, chains: Chains, elapsed: int, transitions: int, generator: Generator) -> Leg:
        leg = super().advance(chains, elapsed, transitions, generator)
        if transitions and self.room:
            # Threads finish in any order, so a group of chains goes by where it started.
            group = float(chains["z"].sum())
            for number, values in enumerate(tensor(leg.values).chunk(transitions), start=elapsed):
                self._kept[number, group] = values
            for key in list(self._kept):
                if key[0] < elapsed - self.room / self.size:
                    self._kept.pop(key, None)
        return leg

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


class KeptExpectation(PosteriorExpectation):
    """The mean of a linear quantity. It keeps its levels, for ``n`` draws after `estimate`."""

    levels: Problem

    def __init__(self, posterior: Posterior, quantity: Quantity, n: int) -> None:
        super().__init__(posterior, quantity)
        self.n = n

    def _problem(self, tuning: Tuning | HMCTuning) -> Problem:
        if isinstance(tuning, HMCTuning):
            self.levels = chains = _KeptChains.fitted(tuning, self.quantity, is_linear=True)
            chains.room = _THIN * self.n
        else:
            self.levels = super()._problem(tuning)
        return self.levels

    def draws(self, result: Result, streams: Streams) -> tuple[Tensor, bool]:
        """Return ``n`` independent draws from the cheapest level that agrees with ``result``.

        If none does, they are from the finest, whose bias the run has bounded. They are moved to
        the result's mean, so that predictions inherit most of its accuracy. HMC has no levels, and
        its draws are the run's own if there are enough.

        The flag is true if time ran out first. The draws are then from the last level that was
        finished, or else from the Gaussian.
        """
        n = self.n
        if isinstance(self.levels, _KeptChains):
            counted = int(result.levels["length"].iloc[0]) if len(result.levels) else 0
            kept = self.levels.latest(n, counted)
            chained, late = _chain_draws(self.levels, n, streams) if kept is None else (kept, False)
            return chained + (tensor(result.value) - chained.mean(0)), late
        # A run that failed earns no more work than its coarsest chains, unless those diverge.
        first = _FIRST_DRAW_LEVEL if result.converged else 1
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
        return draws + (tensor(result.value) - draws.mean(0)), late

    def _draw(self, level: int, n: int, streams: Streams) -> Tensor:
        levels = self.levels
        generator, chunk = streams.generator(levels.device, level), levels.chunk_size(level)
        sizes = [min(chunk, n - start) for start in range(0, n, chunk)]
        return torch.cat([tensor(levels.sample_single(level, k, generator).fine) for k in sizes])


def _chain_draws(problem: ChainProblem, n: int, streams: Streams) -> tuple[Tensor, bool]:
    """Return every other draw of the chains. If time runs out, those so far are repeated."""
    generator, late = streams.generator(problem.device), False
    leg = problem.advance(problem.first_chains(), 0, 0, generator)
    parts = [tensor(leg.values)]
    try:
        while len(parts) * problem.size < n:
            leg = problem.advance(leg.chains, _THIN * len(parts), _THIN, generator)
            parts.append(tensor(leg.values)[-problem.size :])
    except OutOfTimeError:
        late = True
    draws = torch.cat(parts)
    return draws[torch.arange(n, device=draws.device) % len(draws)], late


def _agree(draws: Tensor, result: Result) -> bool:
    """Return whether the draws' means and sds are those of ``result``, but for noise."""
    mean, sd, root = tensor(result.value), tensor(result.sd), math.sqrt(len(draws))
    centre = draws.mean(0)
    squares = (draws - centre).square()
    gaps = torch.stack([centre - mean, squares.mean(0).sqrt() - sd]).abs()
    mean_noise = torch.hypot(sd / root, tensor(result.error))
    sd_noise = torch.hypot(squares.std(0) / (2 * sd * root), tensor(result.sd_error))
    # The largest of the components' chance gaps stays within this many standard errors.
    deviations = 1.5 + math.sqrt(2 * math.log(2 * mean.numel()))
    return bool((gaps <= _DRAW_BIAS * sd + deviations * torch.stack([mean_noise, sd_noise])).all())


def tensor(value: object) -> Tensor:
    """Narrow the type of a quantity that is known to be one tensor."""
    assert isinstance(value, Tensor)
    return value


def on_cpu(result: Result) -> Result:
    """Return a result that unpickles on a machine with no accelerator."""
    values = {field.name: getattr(result, field.name) for field in fields(result)}
    moved = {name: value.cpu() for name, value in values.items() if isinstance(value, Tensor)}
    return replace(result, **(values | moved))
