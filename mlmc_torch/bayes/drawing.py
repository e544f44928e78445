"""Posterior means to a tolerance, and draws, from one pilot."""

import math
import time
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.expectation import PosteriorExpectation
from mlmc_torch.bayes.model.quantity import Quantity, evaluate
from mlmc_torch.bayes.posterior import Posterior
from mlmc_torch.bayes.samplers.protocol import Supply, Task, TunedSampler, Walk
from mlmc_torch.multilevel.driver import drive, warn_unconverged
from mlmc_torch.multilevel.methods.choice import Multilevel
from mlmc_torch.multilevel.problem import Setback
from mlmc_torch.multilevel.result import Result
from mlmc_torch.multilevel.stats.ledger import Ledger
from mlmc_torch.multilevel.tolerance import Tolerance
from mlmc_torch.runtime.call import Call
from mlmc_torch.runtime.compilation import compilation
from mlmc_torch.runtime.deadline import OutOfTimeError, time_limit
from mlmc_torch.runtime.errors import DivergenceError
from mlmc_torch.runtime.layout import Named, flattened
from mlmc_torch.runtime.modes import numerical_mode
from mlmc_torch.runtime.streams import Streams

# Apart from the streams that the estimate takes from the same seed.
DRAW_STREAMS = 2**20
# How long after max_seconds the draws may go on.
_DRAW_SECONDS = 1.0
# What the draws may be off by, in posterior sds, beyond their own noise.
_DRAW_BIAS = 0.03


class Drawn(NamedTuple):
    """An estimate, and by the quantity's names its sds and its draws ``(n, ...)``.

    ``reasons`` are the result's, or else say that time ran out during the draws.
    """

    result: Result
    sd: Named
    draws: Named
    reasons: tuple[str, ...]


def estimate_and_draw(
    posterior: Posterior,
    quantity: Quantity | None,
    draws: int,
    *,
    sd_tol: float,
    seed: int,
    max_seconds: float | None = None,
    progress: bool | None = None,
    is_linear: bool = False,
    sharpens_sd: bool = True,
) -> Drawn:
    """Estimate the quantity's mean on this rank alone, and then draw it with the same sampler.

    ``is_linear`` and ``sharpens_sd`` are as in `Task`. An sd that the run has left noisier than
    the draws' is replaced by theirs. A `ConvergenceWarning` gives any reasons.
    """
    started, tolerance = time.monotonic(), Tolerance.parse(None, None, sd_tol, None)
    problem = _Expectation(posterior, quantity)
    problem.extras = {"draws": draws, "is_linear": is_linear, "sharpens_sd": sharpens_sd}
    with compilation("auto"), time_limit(max_seconds):
        result, _, ledger = drive(problem, Multilevel(tolerance), Call(seed, max_seconds, progress))
    left = max_seconds and started + max_seconds + _DRAW_SECONDS - time.monotonic()
    with numerical_mode(), time_limit(left):
        values, is_late = _agreeing_draws(problem, draws, result, ledger)
    reasons = result.reasons
    if is_late and not reasons:
        reasons = (
            f"max_seconds={max_seconds:g} passed during the draws. The means meet the tolerance, "
            "but intervals and predictions are based on a rough approximation",
        )
    warn_unconverged(reasons, stacklevel=3)
    sd, layout = flattened(result.sd), ledger.quantity.layout
    if result.converged and not problem.tuned.problem.sharpens_sd:
        is_noisier = flattened(result.sd_error) * math.sqrt(2 * draws) > sd
        sd = torch.where(is_noisier, values.std(0), sd)
    return Drawn(result, layout.split(sd), layout.split(values), reasons)


class _Expectation(PosteriorExpectation):
    """One whose task has ``extras``, and which keeps the last sampler that it has ``tuned``."""

    extras: dict[str, Any]
    tuned: TunedSampler[Any]

    def _adapted(self, task: Task, setback: Setback | None = None) -> TunedSampler[Any]:
        self.tuned = super()._adapted(replace(task, **self.extras), setback)
        return self.tuned


def _agreeing_draws(
    problem: _Expectation, n: int, result: Result, ledger: Ledger
) -> tuple[Tensor, bool]:
    """Return the first supply's draws that agree with ``result``, and whether time ran out.

    If none agree, they are the last supply's, whose bias the run has bounded.
    """
    tuned, best = problem.tuned, None
    generator = Streams(result.seed).generator(tuned.reference.mean.device, DRAW_STREAMS)
    for supply in tuned.supplies(result, ledger):
        values, is_late = _draw(supply, problem.quantity, n, generator)
        if is_late and best is not None:
            return best, True
        best = values if values.isfinite().all() else None
        if best is not None and (is_late or not result.converged or _agree(best, result)):
            break
    if best is None:
        raise DivergenceError(f"Some of {n} draws are not finite. Use a narrower prior.")
    return best, is_late


def _draw(
    supply: Supply, quantity: Quantity | None, n: int, generator: Generator
) -> tuple[Tensor, bool]:
    """Return ``(n, components)``, and whether time ran out. Chains' starts fill what is missing."""
    sampler, schedule, kept = supply
    parts, is_late = [part.to(generator.device) for part in kept], True

    def enter(walk: Walk) -> None:
        parts.append(flattened(evaluate(quantity, sampler.parameters(walk.state[0])), 1))

    with suppress(OutOfTimeError):
        for _, walk in sampler.run(sampler.start(schedule.chains, generator), schedule, generator):
            enter(walk)
        is_late = False
    with time_limit(None):
        for _ in range(sum(map(len, parts)), n, schedule.chains):
            enter(sampler.start(schedule.chains, generator))
    return torch.cat(parts)[:n], is_late


def _agree(draws: Tensor, result: Result) -> bool:
    """Return whether the draws' means and sds are those of ``result``, but for noise."""
    mean, sd, root = flattened(result.value), flattened(result.sd), math.sqrt(len(draws))
    centre = draws.mean(0)
    squares = (draws - centre).square()
    gaps = torch.stack([centre - mean, squares.mean(0).sqrt() - sd]).abs()
    mean_noise = torch.hypot(sd / root, flattened(result.error))
    sd_noise = torch.hypot(squares.std(0) / (2 * sd * root), flattened(result.sd_error))
    # The largest of the components' chance gaps stays within this many standard errors.
    deviations = 1.5 + math.sqrt(2 * math.log(2 * mean.numel()))
    return bool((gaps <= _DRAW_BIAS * sd + deviations * torch.stack([mean_noise, sd_noise])).all())
