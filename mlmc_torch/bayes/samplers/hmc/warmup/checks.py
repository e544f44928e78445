"""What an accept step cannot mend: infinite mass, an undeclared support, and coarse rounding."""

from contextlib import suppress
from dataclasses import replace

import torch
from torch import Generator

from mlmc_torch.bayes.density.base import LogDensity
from mlmc_torch.bayes.density.branches import takes_branches
from mlmc_torch.bayes.density.checks import gradient_blind_spots, support_breach
from mlmc_torch.bayes.density.rounding import precise_enough
from mlmc_torch.bayes.laplace.mode import find_mode
from mlmc_torch.bayes.model.batching.vectorise import FAILURES
from mlmc_torch.bayes.samplers.hmc.warmup.ensemble import Ensemble
from mlmc_torch.bayes.samplers.hmc.warmup.funnels.bending import unbent
from mlmc_torch.multilevel.reasons import Kind, Reason

# A position's rounding may change the log density by this much, and be this share of its sd.
_RESOLUTION = 0.05
_VISITED, _ROWS = 256, 512
# Draws this much further out reach beyond all that a run will make.
_STRETCH = 2.0


def in_float64_if_needed(ensemble: Ensemble) -> Ensemble | None:
    """Return the ensemble computed in float64, if float32 makes false noise or walls."""
    kernel, z = ensemble.kernel, ensemble.state.z
    density = kernel.density
    if density.concave or density.epsilon < torch.finfo(torch.float32).eps:
        return None
    wide = precise_enough(density, ensemble.positions)
    if wide is density and not ensemble.is_smooth:
        # A factorisation that fails by rounding would cut the posterior off.
        outer = kernel.reference(
            torch.cat([z.mean(0).lerp(z, stretch) for stretch in (1.5, 2.0, 3.0)])
        )
        with suppress(*FAILURES):
            if (
                density.in_float64().value(outer).isfinite() > density.value(outer).isfinite()
            ).any():
                wide = density.in_float64()
    if wide is density:
        return None
    kernel = replace(kernel, density=wide)
    state = kernel.at(z)
    return replace(ensemble, kernel=kernel, state=state, draws=state)


def require_finite_mass(ensemble: Ensemble, density: LogDensity, generator: Generator) -> None:
    """Where the chains have run away, let the search for a mode say why.

    Raises:
        ValueError: The posterior is improper, or too narrow for its floating type.
    """
    x = ensemble.positions.double()
    force = (
        ensemble.kernel.reference.unpull(ensemble.state.gradient).double().abs().median(0).values
    )
    spacing = torch.finfo(ensemble.state.z.dtype).eps * x.abs().median(0).values
    is_coarse = (spacing * force > _RESOLUTION) | (_RESOLUTION * x.std(0) < spacing)
    if ensemble.has_run_away or is_coarse.any():
        find_mode(density, density.model.start, generator)


def check(ensemble: Ensemble, generator: Generator) -> Ensemble:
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
    probes = unbent(
        ensemble.kernel.density, reference(torch.cat([centre[None], centre.lerp(z, _STRETCH)]))
    )[1]
    has_pieces = takes_branches(density.subset(_ROWS, generator), probes[0], probes[1:])
    return replace(
        ensemble, is_smooth=not (has_pieces or gradient_blind_spots(density, x, generator))
    )
