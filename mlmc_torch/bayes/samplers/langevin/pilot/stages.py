"""The pilot: the mode, and then the stages that choose coordinates, batch, step and horizon."""

import math
from collections import abc
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Generator

from mlmc_torch.bayes.density.base import LogDensity
from mlmc_torch.bayes.density.checks import gradient_blind_spots
from mlmc_torch.bayes.laplace.mode import LARGE_SUBSET, Mode, find_mode
from mlmc_torch.bayes.laplace.other_modes import LATE, OWN_GAUSSIAN, Landscape, search_modes
from mlmc_torch.bayes.samplers.langevin.gradients import ExactGradient, Gradient
from mlmc_torch.bayes.samplers.langevin.pilot.batching import choose_gradient, plain_gradient
from mlmc_torch.bayes.samplers.langevin.pilot.coordinates import (
    SETTLING_TIME,
    glance,
    refit_reference,
    settle,
    spread_over_modes,
)
from mlmc_torch.bayes.samplers.langevin.pilot.ensemble import Ensemble
from mlmc_torch.bayes.samplers.langevin.pilot.timing import choose_step, measure_memory
from mlmc_torch.bayes.samplers.langevin.pilot.tuning import Tuning
from mlmc_torch.bayes.samplers.langevin.samplers import SGLD, PlainSGLD
from mlmc_torch.multilevel.reasons import Kind, Reason
from mlmc_torch.multilevel.tolerance import noise_aim
from mlmc_torch.runtime.deadline import OutOfTimeError, check_deadline
from mlmc_torch.runtime.streams import normal

# With more parameters than this, a pilot for draws alone keeps to a quick look.
_LARGE_MODEL = 128
_REFITS, _QUICK_REFITS = 6, 2
# Pairs count as in equilibrium from this distance on.
_SETTLED = 0.02


def tune(
    density: LogDensity,
    sampler: SGLD,
    generator: Generator,
    for_draws: bool = False,
    most_rows: int = LARGE_SUBSET,
    watch: Callable[[Tuning], None] = lambda tuning: None,
) -> Tuning:
    """Run the pilot. If time runs out, return the best so far, and say so among the concerns.

    Draws promise no accuracy, so ``for_draws`` tunes on where an estimate would give up.
    ``watch`` sees the settings after each stage, and may end the pilot by raising.
    ``most_rows`` is as in `find_mode`.
    """
    quick = for_draws and density.dimension > _LARGE_MODEL and not density.concave
    few, many = _chain_counts(density.dimension, quick)
    landscape = _survey(density, generator, quick, most_rows)
    modes = landscape.modes[: 1 if landscape.concerns else None]
    if modes[0].in_float64:
        density = density.in_float64()
    gradient = _first_gradient(density, sampler, modes[0], few, generator)
    origin = "mode" if isinstance(sampler, PlainSGLD) else "laplace"
    tuning = Tuning(sampler, gradient, sampler.step_size or sampler.longest_step, origin)
    tuning = replace(tuning, concerns=landscape.concerns, notes=landscape.notes + density.notes)
    state = tuning.start(few, generator)
    if quick:
        # Draws from a network's Laplace approximation fit the data far worse than its mode.
        state[0] = 0
    ensemble = Ensemble(tuning, generator, modes, state, state, modes[0].reference.sd, many, quick)
    if landscape.late or (landscape.concerns and not for_draws):
        return tuning
    try:
        for latest in _stages(ensemble, not for_draws):
            watch((ensemble := latest).tuning)
        return _judge(ensemble, insist=not for_draws).tuning
    except OutOfTimeError:
        return ensemble.doubted(LATE).tuning


def _chain_counts(dimension: int, quick: bool) -> tuple[int, int]:
    """Return how many chains run while the posterior looks Gaussian, and how many after that."""
    affordable = 2 ** max(18 - math.ceil(math.log2(dimension)), 0)
    if quick:
        chains = min(max(affordable // 8, 4), 64)
        return chains, chains
    return min(max(affordable // 2, 16), 128), min(max(affordable, 16), 512)


def _survey(density: LogDensity, generator: Generator, quick: bool, most_rows: int) -> Landscape:
    """Return the Gaussians that the chains start from."""
    if (own := density.own_reference(generator)) is not None:
        centre = Mode(own, float(density.value(own.mean[None])))
        return Landscape.unsearched(centre, OWN_GAUSSIAN)
    mode = find_mode(density, density.model.start, generator, most_rows)
    if quick:
        return Landscape.unsearched(mode, f"draws of more than {_LARGE_MODEL} parameters")
    return search_modes(density, mode, generator)


def _first_gradient(
    density: LogDensity, sampler: SGLD, mode: Mode, chains: int, generator: Generator
) -> Gradient:
    reference, size = mode.reference, sampler.batch_size
    if isinstance(sampler, PlainSGLD):
        return plain_gradient(density, mode.point, size)
    z = normal((chains, density.dimension), reference.mean, generator)
    try:
        check_deadline()
        return choose_gradient(density, reference, mode.expansion, z, size, generator)
    except OutOfTimeError:
        # The first stage finds that it is late, and says so.
        return ExactGradient(density, reference)


def _stages(ensemble: Ensemble, insist: bool) -> Iterator[Ensemble]:
    """Choose the step, refit the Gaussian if that may pay, and measure the chains' memory."""
    if ensemble.tuning.is_plain:
        # Nothing is tuned: chains near equilibrium race against twins at the mode.
        ensemble = spread_over_modes(ensemble)
        yield measure_memory(replace(ensemble, twin=torch.zeros_like(ensemble.state)))
        return
    if len(ensemble.modes) > 1:
        ensemble = spread_over_modes(ensemble)
    yield (ensemble := choose_step(ensemble))
    ensemble = (insist and glance(ensemble, noise_aim())) or (yield from _refits(ensemble))
    yield (ensemble := measure_memory(ensemble))
    found = ensemble.tuning.contraction
    assert found is not None
    # Chains that took longer to meet than they had to settle were not in equilibrium yet.
    if insist and found.contracts and found.time_to(_SETTLED) > ensemble.elapsed:
        yield measure_memory(settle(ensemble.widened(), 2 * SETTLING_TIME)[0])


def _refits(ensemble: Ensemble) -> abc.Generator[Ensemble, None, Ensemble]:
    """Refit the Gaussian until it stays put."""
    refits = _QUICK_REFITS if ensemble.quick else _REFITS
    for attempt in range(refits + 1):
        if attempt:
            yield (ensemble := choose_step(ensemble))
        settled, z, gradients = settle(ensemble, SETTLING_TIME * (1 + attempt))
        ensemble = settled
        if ensemble.quick or attempt == refits:
            continue
        yield (ensemble := refit_reference(settled, z, gradients))
        if ensemble is settled:
            break
        ensemble = ensemble.widened()
    return ensemble


def _judge(ensemble: Ensemble, insist: bool) -> Ensemble:
    """Look for what the gradient hides, and ``insist`` that the chains contract."""
    tuning, contraction = ensemble.tuning, ensemble.tuning.contraction
    assert contraction is not None
    visited = tuning.reference(torch.cat(ensemble.visits))
    spots = gradient_blind_spots(tuning.gradient.density, visited, ensemble.generator)
    concerns = [Reason(Kind.BLIND_GRADIENT, text) for text in spots]
    if insist and not contraction.contracts:
        text = (
            f"coupled chains do not contract: after time {contraction.times[-1]:.3g} two chains "
            f"with the same noise are still {contraction.distances[-1]:.2g} standard deviations "
            "apart. The posterior has several modes, very heavy tails or a funnel; reparametrise "
            "it, or use sample() for draws without a guarantee"
        )
        concerns.append(Reason(Kind.NO_CONTRACTION, text))
    return ensemble.doubted(*concerns)
