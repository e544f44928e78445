"""Choose the sampler: the one asked for, or else multilevel Langevin chains or HMC, by cost.

Multilevel chains pay where a minibatch is far cheaper than all rows, and the posterior is near its
reference Gaussian. HMC reads every row in each step, but needs fewer steps, and no such shape.
"""

from dataclasses import replace
from typing import Any

from torch import Generator

from mlmc_torch.bayes.density.base import LogDensity
from mlmc_torch.bayes.density.multipliers import has_scales
from mlmc_torch.bayes.laplace.mode_checks import NoModeError
from mlmc_torch.bayes.samplers.hmc.sampler import HMC
from mlmc_torch.bayes.samplers.hmc.tuned import TunedHMC
from mlmc_torch.bayes.samplers.langevin.levels import PosteriorLevels
from mlmc_torch.bayes.samplers.langevin.pilot.stages import tune
from mlmc_torch.bayes.samplers.langevin.pilot.tuning import Tuning
from mlmc_torch.bayes.samplers.langevin.samplers import SGLD, KineticSGLD
from mlmc_torch.bayes.samplers.langevin.tuned import TunedLangevin
from mlmc_torch.bayes.samplers.network.tuned import TunedNetwork
from mlmc_torch.bayes.samplers.protocol import Task, TunedSampler
from mlmc_torch.multilevel.problem import Outlook, Problem, Setback
from mlmc_torch.multilevel.reasons import Kind
from mlmc_torch.runtime.errors import DivergenceError
from mlmc_torch.runtime.persistence.pilot_log import is_logged

# In order of preference.
SAMPLERS: tuple[type[TunedSampler[Any]], ...] = (TunedNetwork, TunedLangevin, TunedHMC)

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
# Levels give way once they would take this many times HMC's work.
_MARGIN = 3.0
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


def adapted(task: Task, setback: Setback | None = None) -> TunedSampler[Any]:
    """Adapt the sampler that suits the task. After a ``setback`` of the levels, that is HMC."""
    kinds = [kind for kind in SAMPLERS if kind.serves(task)]
    # A stored run goes on with the sampler that it began with.
    kinds = [kind for kind in kinds if is_logged(kind.stage)] or kinds
    if task.init is not None and kinds[0] is not TunedNetwork:
        raise ValueError(
            "init is only supported for a whole network, with the default sampler or "
            "KineticSGLD. For any other posterior, including a last layer, the draws do not "
            "depend on the start: leave init out"
        )
    is_open = kinds == [TunedLangevin, TunedHMC]
    return _cheapest(task, setback) if is_open else kinds[0].adapt(task)


def _cheapest(task: Task, setback: Setback | None) -> TunedSampler[Any]:
    """Try the multilevel pilot unless there is cause not to, and note why HMC takes over."""
    density = task.density
    cause = setback.cause if setback else _cause_at_sight(density, task.generator())
    if cause is None:
        try:
            return TunedLangevin.adapt(task, _tune_while_favoured)
        except _GiveWayError as error:
            (cause,) = error.args
    if setback:
        density.meter.rows += setback.cost / density.sweep_cost * density.rows
    return TunedHMC.adapt(task, (f"HMC was chosen, since {cause}",))


def setback_of(levels: Problem, outlook: Outlook) -> Setback | None:
    """Say why levels under way should give way to HMC, if they were chosen and they should."""
    if not (isinstance(levels, PosteriorLevels) and levels.tuning.was_chosen):
        return None
    tuning, density = levels.tuning, levels.density
    # To keep its acceptance, HMC's step must shrink like the fourth root of the dimension.
    step = tuning.step_size / max(density.dimension / _FULL_STEP_DIMENSION, 1) ** 0.25
    gradients = _FIXED_GRADIENTS + outlook.draws * _GRADIENTS_PER_DRAW / step
    rival = gradients * (density.step_cost + density.sweep_cost)
    if any(
        reason.kind in (Kind.HEAVY_TAILS, Kind.BIAS, Kind.TELESCOPING) for reason in outlook.reasons
    ):
        return Setback("the multilevel corrections did not converge", outlook.spent)
    remaining = min(outlook.remaining, _FORESIGHT * outlook.spent)
    if max(remaining, outlook.spent / 2) > rival * _MARGIN:
        return Setback("the multilevel corrections are large, and would cost more", outlook.spent)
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


def _tune_while_favoured(
    density: LogDensity, sampler: SGLD, generator: Generator, for_draws: bool, most_rows: int
) -> Tuning:
    """Run the multilevel pilot, for as long as its findings favour it."""
    try:
        tuning = tune(density, sampler, generator, for_draws, most_rows, _watch)
    except NoModeError as error:
        raise _GiveWayError("no mode was found for Langevin chains to start from") from error
    except DivergenceError as error:
        raise _GiveWayError("Langevin chains diverged") from error
    _watch(tuning)
    has_batches = tuning.gradient.batch_size
    saving = "minibatches make its steps cheap" if has_batches else "it needs only a few steps"
    note = f"multilevel SGLD was chosen, since the posterior is nearly Gaussian, and {saving}"
    return replace(tuning, notes=(*tuning.notes, note), was_chosen=True)


def _watch(tuning: Tuning) -> None:
    rows = tuning.gradient.density.rows
    for concern in tuning.concerns:
        if concern.kind in _CAUSES:
            raise _GiveWayError(_CAUSES[concern.kind])
        if concern.kind is Kind.MASS_ELSEWHERE and rows <= _SECOND_OPINION_ROWS:
            raise _GiveWayError("the posterior seemed to have several modes or a flat tail")
    if tuning.step_size <= (_SHORT_MINIBATCH_STEP if tuning.gradient.batch_size else _SHORT_STEP):
        raise _GiveWayError("the posterior is far from Gaussian")
