"""Choose between multilevel Langevin chains and HMC, by counted cost.

Multilevel chains pay where a minibatch is far cheaper than all rows, and the posterior is near its
reference Gaussian. HMC reads every row in each step, but needs fewer steps, and no such shape.
"""

from collections.abc import Callable
from dataclasses import replace

from torch import Generator

from mlmc_torch.bayes.density.base import LogDensity
from mlmc_torch.bayes.density.multipliers import has_scales
from mlmc_torch.bayes.laplace.mode_checks import NoModeError
from mlmc_torch.bayes.model.quantity import Quantity
from mlmc_torch.bayes.samplers.hmc.sampler import HMC
from mlmc_torch.bayes.samplers.hmc.stored import STAGE as HMC_STAGE
from mlmc_torch.bayes.samplers.hmc.stored import warmed_up
from mlmc_torch.bayes.samplers.hmc.tuning import HMCTuning
from mlmc_torch.bayes.samplers.langevin.pilot.stages import tune
from mlmc_torch.bayes.samplers.langevin.pilot.stored import STAGE as LANGEVIN_STAGE
from mlmc_torch.bayes.samplers.langevin.pilot.stored import remembered_tuning
from mlmc_torch.bayes.samplers.langevin.pilot.tuning import Tuning
from mlmc_torch.bayes.samplers.langevin.samplers import SGLD, KineticSGLD
from mlmc_torch.multilevel.choice import Outlook, Setback
from mlmc_torch.multilevel.reasons import Kind
from mlmc_torch.runtime.errors import DivergenceError
from mlmc_torch.runtime.persistence.pilot_log import is_logged, resumes_legacy_file

# An exact gradient of this many rows costs 8 steps on the smallest minibatch, which is about the
# factor by which HMC needs fewer steps.
_FEW_ROWS = 4096
# A curved posterior can look like several modes. On up to this many rows, HMC's chains settle that.
_SECOND_OPINION_ROWS = 2**16
# With fewer rows than this for each, group effects follow their scale, and form a funnel.
_ROWS_PER_EFFECT = 200
# A coarsest step this short shows a posterior far from Gaussian, without minibatches and with them.
_SHORT_STEP, _SHORT_MINIBATCH_STEP = 0.25, 0.0625
# HMC's gradients: for its warm-up and first draws, and for each effective draw at a step of 1.
_FIXED_GRADIENTS, _GRADIENTS_PER_DRAW = 15_000, 6.0
# Levels give way once they would take this many times HMC's work. Heavy tails understate theirs.
_MARGIN, _HEAVY_KURTOSIS = 3.0, 30.0
_FULL_STEP_DIMENSION = 32
# A forecast counts as at most this many times the work behind it. One from a level's first samples
# rests on the worst outlier among all components, and is often several times too high.
_FORESIGHT = 32
_CAUSES = {
    Kind.NO_CONTRACTION: (
        "coupled Langevin chains do not contract (come together) on this posterior"
    ),
    Kind.BLIND_GRADIENT: "Langevin chains cannot detect this log density's hard bounds or jumps",
}


class _GiveWayError(Exception):
    """The multilevel pilot has found that HMC will do better. Its argument says why."""


def resolve_sampler(sampler: SGLD | HMC | None) -> SGLD | HMC:
    """Return the sampler given, or the default multilevel one."""
    if sampler is None:
        return KineticSGLD()
    if not isinstance(sampler, SGLD | HMC):
        raise TypeError(
            "sampler must be HMC(...), SGLD(...), KineticSGLD(...) or SGLD.plain(...), "
            f"got {sampler!r}"
        )
    return sampler


def cheapest(
    density: LogDensity,
    langevin: SGLD,
    generator: Callable[[], Generator],
    *,
    quantity: Quantity | None = None,
    setback: Setback | None = None,
    draws_from: int | None = None,
) -> Tuning | HMCTuning:
    """Tune whichever sampler suits the posterior, and note why.

    ``draws_from`` is a number of chains, if those are for draws and not for an estimate.
    """
    cause = setback.cause if setback else _cause_at_sight(density, generator())
    # A stored run goes on with the sampler that it began with.
    if resumes_legacy_file() or is_logged(LANGEVIN_STAGE):
        cause = None
    if cause is None and not is_logged(HMC_STAGE):
        try:
            return _multilevel(density, langevin, generator(), quantity, draws_from is not None)
        except _GiveWayError as error:
            (cause,) = error.args
    if setback:
        density.meter.rows += setback.cost / density.sweep_cost * density.rows
    notes = (f"HMC was chosen, since {cause}",)
    return warmed_up(
        density, HMC(), generator(), quantity=quantity, notes=notes, draws_from=draws_from
    )


def setback_of(tuning: Tuning, outlook: Outlook) -> Setback | None:
    """Say why levels under way should give way to HMC, if they should."""
    density = tuning.gradient.density
    # To keep its acceptance, HMC's step must shrink like the fourth root of the dimension.
    step = tuning.step_size / max(density.dimension / _FULL_STEP_DIMENSION, 1) ** 0.25
    gradients = _FIXED_GRADIENTS + outlook.draws * _GRADIENTS_PER_DRAW / step
    rival = gradients * (density.step_cost + density.sweep_cost)
    is_heavy = outlook.kurtosis > _HEAVY_KURTOSIS
    if any(
        reason.kind in (Kind.HEAVY_TAILS, Kind.BIAS, Kind.TELESCOPING) for reason in outlook.reasons
    ):
        return Setback("the multilevel corrections did not converge", outlook.spent)
    remaining = min(outlook.remaining, _FORESIGHT * outlook.spent)
    if max(remaining, outlook.spent / 2) > rival * (1 if is_heavy else _MARGIN):
        finding = f"have heavy tails (kurtosis {outlook.kurtosis:.0f})" if is_heavy else "are large"
        return Setback(f"the multilevel corrections {finding}, and would cost more", outlook.spent)
    return None


def _cause_at_sight(density: LogDensity, generator: Generator) -> str | None:
    """Return why HMC is the better choice, if that is plain without a pilot."""
    if not density.suits_levels:
        return (
            "minibatches gain nothing when each row informs only a few of the "
            f"{density.dimension:,} parameters"
        )
    if not density.model.divisible:
        return "this model cannot be evaluated on minibatches"
    if density.rows <= _FEW_ROWS:
        return f"minibatches gain nothing on {density.rows:,} rows"
    is_thin = density.rows < _ROWS_PER_EFFECT * density.dimension and not density.concave
    if is_thin and density.own_reference(generator) is None and has_scales(density, generator):
        return "the model has group effects with few rows each, and their scale is a parameter"
    return None


def _multilevel(
    density: LogDensity,
    sampler: SGLD,
    generator: Generator,
    quantity: Quantity | None,
    for_draws: bool,
) -> Tuning:
    """Run the multilevel pilot, for as long as its findings favour it."""
    is_free = not resumes_legacy_file()

    def watch(tuning: Tuning) -> None:
        for concern in tuning.concerns:
            if concern.kind in _CAUSES:
                raise _GiveWayError(_CAUSES[concern.kind])
            if concern.kind is Kind.MASS_ELSEWHERE and density.rows <= _SECOND_OPINION_ROWS:
                raise _GiveWayError("the posterior seemed to have several modes or a flat tail")
        if tuning.step_size <= (
            _SHORT_MINIBATCH_STEP if tuning.gradient.batch_size else _SHORT_STEP
        ):
            raise _GiveWayError("the posterior is far from Gaussian")

    def find() -> Tuning:
        if not is_free:
            return tune(density, sampler, generator, for_draws)
        try:
            tuning = tune(density, sampler, generator, for_draws, watch)
        except NoModeError as error:
            raise _GiveWayError("no mode was found for Langevin chains to start from") from error
        except DivergenceError as error:
            raise _GiveWayError("Langevin chains diverged") from error
        watch(tuning)
        saving = (
            "minibatches make its steps cheap"
            if tuning.gradient.batch_size
            else "it needs only a few steps"
        )
        note = f"multilevel SGLD was chosen, since the posterior is nearly Gaussian, and {saving}"
        return replace(tuning, notes=(*tuning.notes, note), was_chosen=True)

    return remembered_tuning(density, sampler, generator, find, quantity)
