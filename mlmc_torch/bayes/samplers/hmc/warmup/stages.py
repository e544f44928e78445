"""The warm-up: find the mass, tune the kernel, look for mass elsewhere, and check the model."""

from collections.abc import Iterator
from dataclasses import replace

from torch import Generator

from mlmc_torch.bayes.density.base import LogDensity
from mlmc_torch.bayes.laplace.mode import Mode, find_mode
from mlmc_torch.bayes.laplace.newton import approach
from mlmc_torch.bayes.laplace.other_modes import LATE, OWN_GAUSSIAN, Landscape
from mlmc_torch.bayes.samplers.hmc.kernel import Kernel
from mlmc_torch.bayes.samplers.hmc.options import CLIMB
from mlmc_torch.bayes.samplers.hmc.sampler import HMC
from mlmc_torch.bayes.samplers.hmc.tuning import HMCTuning
from mlmc_torch.bayes.samplers.hmc.warmup.checks import (
    check,
    in_float64_if_needed,
    require_finite_mass,
)
from mlmc_torch.bayes.samplers.hmc.warmup.climb import climb
from mlmc_torch.bayes.samplers.hmc.warmup.ensemble import Ensemble, Progress, Stage
from mlmc_torch.bayes.samplers.hmc.warmup.first_order import FirstOrderDensity
from mlmc_torch.bayes.samplers.hmc.warmup.metric import unit_reference
from mlmc_torch.bayes.samplers.hmc.warmup.scouting import scout
from mlmc_torch.bayes.samplers.hmc.warmup.settle import settle
from mlmc_torch.bayes.samplers.hmc.warmup.workload import Workload
from mlmc_torch.bayes.transforms.affine import MAX_DENSE, Reference
from mlmc_torch.runtime.deadline import OutOfTimeError, time_limit
from mlmc_torch.runtime.streams import normal


def warm_up(density: LogDensity, sampler: HMC, generator: Generator, fewest: int = 1) -> HMCTuning:
    """Tune ``fewest`` chains or more. If time runs out, say so among the concerns.

    Raises:
        ValueError: The posterior is improper.
    """
    workload = Workload.of(density)
    chains = max(sampler.chains or workload.chains, fewest)
    density = workload.suited(density, chains)
    ensemble = None
    try:
        for latest in _stages(density, sampler, chains, generator):
            ensemble = latest
    except OutOfTimeError:
        with time_limit(None):
            ensemble = ensemble or _at_init(density, chains)
        ensemble = replace(ensemble, concerns=(LATE,), is_smooth=False)
    assert ensemble is not None
    return HMCTuning(
        ensemble.kernel,
        ensemble.state,
        workload.group(chains),
        density.meter.rows / density.rows,
        ensemble.draws if ensemble.is_smooth else None,
        ensemble.concerns,
        ensemble.notes + ensemble.kernel.density.notes,
    )


def _stages(density: LogDensity, sampler: HMC, n: int, generator: Generator) -> Iterator[Ensemble]:
    reference = own = density.own_reference(generator)
    if own is None and density.concave and density.dimension <= MAX_DENSE:
        # Newton's method is quicker than climbing, and such a posterior is never far from its mode.
        reference = find_mode(density, density.model.start, generator).reference
    if reference is None:
        ensemble = yield from climb(_approached(density, n), generator)
        if wide := in_float64_if_needed(ensemble):
            ensemble = yield from climb(wide, generator)
    else:
        # However late it is, these are a better guess than chains at ``init``.
        with time_limit(None):
            ensemble = _drawn(density, [reference], n, generator)
        yield ensemble
    if not ensemble.has_run_away:
        ensemble = yield from settle(ensemble, generator, sampler.step_size)
    is_fine = ensemble.progress is Progress.SETTLED and ensemble.is_smooth
    if not is_fine and (wide := in_float64_if_needed(ensemble)):
        ensemble = yield from settle(wide, generator, sampler.step_size)
    require_finite_mass(ensemble, density, generator)
    if own is not None:
        ensemble = replace(ensemble, notes=Landscape.unsearched(Mode(own, 0), OWN_GAUSSIAN).notes)
    elif not density.concave:
        ensemble = yield from _cover_other_modes(ensemble, sampler, generator)
    yield check(ensemble, generator)


def _cover_other_modes(ensemble: Ensemble, sampler: HMC, generator: Generator) -> Stage:
    """Settle afresh from the modes that matter, if the chains' own is not the only one."""
    landscape, own = scout(ensemble, generator)
    if not landscape.concerns and any(mode is not own for mode in landscape.modes):
        references = [mode.reference for mode in landscape.modes]
        ensemble = _drawn(ensemble.kernel.density, references, len(ensemble.state.z), generator)
        ensemble = yield from settle(ensemble, generator, sampler.step_size)
    return replace(ensemble, concerns=landscape.concerns, notes=landscape.notes)


def _approached(density: LogDensity, n: int) -> Ensemble:
    """Return chains at ``init``, or nearer the mass if that is very far from there."""
    start, reference = density.model.start, None
    if len(start) <= MAX_DENSE:
        reference = approach(FirstOrderDensity(density), start, CLIMB.newton_gain * len(start))
    return _at_init(density, n, reference)


def _at_init(density: LogDensity, n: int, reference: Reference | None = None) -> Ensemble:
    start = density.model.start
    kernel = Kernel(density, reference or unit_reference(start))
    state = kernel.at(start.new_zeros(n, len(start)))
    return Ensemble(kernel, state, state)


def _drawn(
    density: LogDensity, references: list[Reference], n: int, generator: Generator
) -> Ensemble:
    """Draw chains from the Gaussians in turn. One that lands on a wall goes to the first's mean."""
    kernel, mean = Kernel(density, references[0]), references[0].mean
    z = normal((n, len(mean)), mean, generator)
    for index, reference in enumerate(references[1:], start=1):
        z[index :: len(references)] = kernel.reference.inverse(
            reference(z[index :: len(references)])
        )
    state = kernel.at(z)
    if not (inside := state.value.isfinite()).all():
        state = kernel.at(z * inside[:, None])
    return Ensemble(kernel, state, state)
