"""The stage that looks for mass which the chains have not found, or would never leave for."""

import functools
from contextlib import suppress

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.laplace.mode import Mode, find_mode
from mlmc_torch.bayes.laplace.other_modes import Landscape, search_modes, valleys
from mlmc_torch.bayes.samplers.hmc.warmup.climb import adapted_sizes, hopeless_depth
from mlmc_torch.bayes.samplers.hmc.warmup.ensemble import Ensemble, Progress
from mlmc_torch.bayes.samplers.hmc.warmup.first_order import FirstOrderDensity
from mlmc_torch.bayes.transforms.affine import MAX_DENSE, DenseReference

_OPEN = 2.0
_TRANSITIONS, _MAX_STEPS = 16, 32


def scout(ensemble: Ensemble, generator: Generator) -> tuple[Landscape, Mode]:
    """Search for other modes. Return what was found, and the mode that stands for the chains."""
    kernel, draws = ensemble.kernel, ensemble.draws
    reference, dimension = kernel.reference, kernel.density.dimension
    if ensemble.progress is Progress.FROZEN:
        # Chains that are spread over several modes stand for none of them.
        with suppress(ValueError):
            best = find_mode(kernel.density, reference(draws.z[draws.value.argmax()]), generator)
            if (landscape := search_modes(kernel.density, best, generator)).concerns:
                return landscape, best
    # The chains stand for a Gaussian of their spread, whose top is d / 2 above their mean height.
    height = float(draws.value.mean()) + dimension / 2
    if not isinstance(reference, DenseReference):
        own = Mode(reference, height)
        return Landscape.unsearched(own, f"HMC above {MAX_DENSE} parameters"), own
    sd, centre = torch.std_mean(draws.z, 0)
    own = Mode(reference.moved(centre, sd.clamp_min(1e-3).diag()), height)
    screen = functools.partial(_stay_apart, ensemble, generator)
    return search_modes(FirstOrderDensity(kernel.density), own, generator, screen), own


def _stay_apart(ensemble: Ensemble, generator: Generator, summits: Tensor) -> Tensor:
    """Return from which ``summits`` chains do not come back to the others.

    A valley on the straight line to a summit proves nothing, since the posterior may be curved.
    """
    kernel, draws = ensemble.kernel, ensemble.draws
    centre, z = draws.z.mean(0), kernel.reference.inverse(summits)
    directions = torch.nn.functional.normalize(z - centre, dim=1)
    reach, floor = ((draws.z - centre) @ directions.T).amax(0), draws.value.min()
    state, sizes = kernel.at(z), torch.full_like(z[:, :1], kernel.step_size / 2)
    margin = hopeless_depth(z.shape[1])
    apart, heights = torch.ones_like(reach, dtype=torch.bool), [state.value]
    for number in range(_TRANSITIONS):
        near = ((state.z - centre) * directions).sum(1) <= reach
        if (back := apart & near & (state.value >= floor)).any():
            # A narrow mode may lie in the midst of the chains, so the way to them must be open too.
            nearest = draws.z[torch.cdist(state.z[back], draws.z).argmin(1)]
            depths = valleys(
                kernel.density, kernel.reference(nearest)[:, None], kernel.reference(state.z[back])
            )
            apart[back] = depths > _OPEN
        if number >= 4:
            # Were it to go on rising at its present pace, a chain would still not matter.
            apart &= ~(state.value + 10 * (state.value - heights[-4]).abs() < floor - margin)
        if not apart.any():
            break
        steps = min(kernel.length(number), _MAX_STEPS)
        state, facts = kernel.transition(state, steps, generator, sizes)
        sizes = adapted_sizes(sizes, facts).clamp_max(kernel.step_size)
        heights.append(state.value)
    return apart
