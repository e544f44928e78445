"""The warm-up: find the mass, tune the kernel, look for mass elsewhere, and check the model."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Generator

from mlmc_torch.bayes.density.base import LogDensity
from mlmc_torch.bayes.density.branches import takes_branches
from mlmc_torch.bayes.density.checks import gradient_blind_spots, support_breach
from mlmc_torch.bayes.density.rounding import precise_enough
from mlmc_torch.bayes.laplace.mode import Mode, find_mode
from mlmc_torch.bayes.laplace.newton import approach
from mlmc_torch.bayes.laplace.other_modes import LATE, OWN_GAUSSIAN, Landscape
from mlmc_torch.bayes.model.batching.vectorise import FAILURES
from mlmc_torch.bayes.samplers.hmc.kernel import Kernel
from mlmc_torch.bayes.samplers.hmc.sampler import HMC
from mlmc_torch.bayes.samplers.hmc.tuning import HMCTuning
from mlmc_torch.bayes.samplers.hmc.warmup.climb import climb
from mlmc_torch.bayes.samplers.hmc.warmup.ensemble import Ensemble, Progress, Stage
from mlmc_torch.bayes.samplers.hmc.warmup.first_order import FirstOrderDensity
from mlmc_torch.bayes.samplers.hmc.warmup.funnels.bending import unbent
from mlmc_torch.bayes.samplers.hmc.warmup.metric import unit_reference
from mlmc_torch.bayes.samplers.hmc.warmup.scouting import scout
from mlmc_torch.bayes.samplers.hmc.warmup.settle import settle
from mlmc_torch.bayes.samplers.hmc.warmup.workload import Workload
from mlmc_torch.bayes.transforms.affine import MAX_DENSE, Reference
from mlmc_torch.multilevel.reasons import Kind, Reason
from mlmc_torch.runtime.deadline import OutOfTimeError, time_limit
from mlmc_torch.runtime.streams import normal

# Newton's method goes first, while a step gains this much log density for each parameter. The neck
# of a funnel, which it must not follow, has less to offer.
_NEWTON_GAIN = 50.0
# A position's rounding may change the log density by this much, and be this share of its sd.
_RESOLUTION = 0.05
_VISITED, _ROWS = 256, 512
# Draws this much further out reach beyond all that a run will make.
_STRETCH = 2.0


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
        has_given_step=sampler.step_size is not None,
    )


def _stages(density: LogDensity, sampler: HMC, n: int, generator: Generator) -> Iterator[Ensemble]:
    reference = own = density.own_reference(generator)
    if own is None and density.concave and density.dimension <= MAX_DENSE:
        # Newton's method is quicker than climbing, and such a posterior is never far from its mode.
        reference = find_mode(density, density.model.start, generator).reference
    if reference is None:
        ensemble = yield from climb(_at_init(density, n, _approached(density)), generator)
        if wide := _in_float64_if_needed(ensemble):
            ensemble = yield from climb(wide, generator)
    else:
        # However late it is, these are a better guess than chains at ``init``.
        with time_limit(None):
            ensemble = _drawn(density, [reference], n, generator)
        yield ensemble
    if not ensemble.has_run_away:
        ensemble = yield from settle(ensemble, generator, sampler.step_size)
    is_fine = ensemble.progress is Progress.SETTLED and ensemble.is_smooth
    if not is_fine and (wide := _in_float64_if_needed(ensemble)):
        ensemble = yield from settle(wide, generator, sampler.step_size)
    _require_finite_mass(ensemble, density, generator)
    if own is not None:
        ensemble = replace(ensemble, notes=Landscape.unsearched(Mode(own, 0), OWN_GAUSSIAN).notes)
    elif not density.concave:
        ensemble = yield from _cover_other_modes(ensemble, sampler, generator)
    yield _check(ensemble, generator)


def _cover_other_modes(ensemble: Ensemble, sampler: HMC, generator: Generator) -> Stage:
    """Settle afresh from the modes that matter, if the chains' own is not the only one."""
    landscape, own = scout(ensemble, generator)
    if not landscape.concerns and any(mode is not own for mode in landscape.modes):
        references = [mode.reference for mode in landscape.modes]
        ensemble = _drawn(ensemble.kernel.density, references, len(ensemble.state.z), generator)
        ensemble = yield from settle(ensemble, generator, sampler.step_size)
    return replace(ensemble, concerns=landscape.concerns, notes=landscape.notes)


def _approached(density: LogDensity) -> Reference | None:
    """Return a Gaussian nearer the mass, if that is very far from ``init``."""
    if len(start := density.model.start) > MAX_DENSE:
        return None
    return approach(FirstOrderDensity(density), start, _NEWTON_GAIN * len(start))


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


def _in_float64_if_needed(ensemble: Ensemble) -> Ensemble | None:
    """Return the ensemble computed in float64, if float32 makes false noise or walls."""
    kernel, z = ensemble.kernel, ensemble.state.z
    density = kernel.density
    if density.concave or density.epsilon < torch.finfo(torch.float32).eps:
        return None
    wide = precise_enough(density, ensemble.positions)
    if wide is density and not ensemble.is_smooth:
        # A factorisation that fails by rounding would cut the posterior off.
        stretched = torch.cat([z.mean(0).lerp(z, stretch) for stretch in (1.5, 2.0, 3.0)])
        outer = kernel.reference(stretched)
        with suppress(*FAILURES):
            is_finite = density.in_float64().value(outer).isfinite()
            if (is_finite > density.value(outer).isfinite()).any():
                wide = density.in_float64()
    if wide is density:
        return None
    kernel = replace(kernel, density=wide)
    state = kernel.at(z)
    return replace(ensemble, kernel=kernel, state=state, draws=state)


def _require_finite_mass(ensemble: Ensemble, density: LogDensity, generator: Generator) -> None:
    """Where the chains have run away, let the search for a mode say why.

    Raises:
        ValueError: The posterior is improper, or too narrow for its floating type.
    """
    x, slopes = ensemble.positions.double(), ensemble.state.gradient
    force = ensemble.kernel.reference.unpull(slopes).double().abs().median(0).values
    spacing = torch.finfo(ensemble.state.z.dtype).eps * x.abs().median(0).values
    is_coarse = (spacing * force > _RESOLUTION) | (_RESOLUTION * x.std(0) < spacing)
    if ensemble.has_run_away or is_coarse.any():
        find_mode(density, density.model.start, generator)


def _check(ensemble: Ensemble, generator: Generator) -> Ensemble:
    """Return the ensemble with what is wrong with the model, and whether its score has mean 0."""
    z, reference = ensemble.draws.z[-_VISITED:], ensemble.kernel.reference
    density, x = unbent(ensemble.kernel.density, reference(z))
    if density.concave or ensemble.concerns:
        return ensemble
    if breach := support_breach(density, x):
        return replace(ensemble, concerns=(Reason(Kind.BLIND_GRADIENT, breach),), is_smooth=False)
    if not ensemble.is_smooth:
        return ensemble
    centre = z.mean(0)
    outer = reference(torch.cat([centre[None], centre.lerp(z, _STRETCH)]))
    probes = unbent(ensemble.kernel.density, outer)[1]
    has_pieces = takes_branches(density.subset(_ROWS, generator), probes[0], probes[1:])
    is_rough = has_pieces or gradient_blind_spots(density, x, generator)
    return replace(ensemble, is_smooth=not is_rough)
