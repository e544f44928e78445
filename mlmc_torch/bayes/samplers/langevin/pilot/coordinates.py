"""The coordinates stage: let the chains settle, and move the reference Gaussian to their mass."""

from dataclasses import replace

import torch
from torch import Tensor

from mlmc_torch.bayes.laplace.low_rank import deflate
from mlmc_torch.bayes.samplers.langevin.loops import advance_twins
from mlmc_torch.bayes.samplers.langevin.pilot.batching import choose_gradient
from mlmc_torch.bayes.samplers.langevin.pilot.ensemble import Ensemble
from mlmc_torch.bayes.transforms.affine import LowRankReference
from mlmc_torch.bayes.transforms.refit import refit
from mlmc_torch.runtime.streams import normal


def spread_over_modes(ensemble: Ensemble) -> Ensemble:
    """Place the chains on the Laplace approximations of all the modes, in turn."""
    modes = ensemble.modes
    state = (ensemble.widened() if len(modes) > 1 else ensemble).state.clone()
    for index, mode in enumerate(modes):
        z = state[0, index :: len(modes)]
        drawn = mode.reference(normal(z.shape, z, ensemble.generator))
        z.copy_(ensemble.tuning.reference.inverse(drawn))
    return replace(ensemble, state=state)


def glance(ensemble: Ensemble) -> Ensemble | None:
    """Return the settled chains, if they stay so near the Gaussian's that no refit would pay.

    Their distance is about the sd of the first correction. A refit repeats the stages on many
    chains, so it cannot pay while as many samples of that correction meet the tolerance.
    """
    tuning, options, start = ensemble.tuning, ensemble.options, ensemble.state
    near = min(options.noise_aim * options.many**0.5, options.coordinates.not_gaussian)
    if not near or len(ensemble.modes) > 1 or tuning.step_size < tuning.sampler.longest_step:
        return None
    chains = tuning.chain(), tuning.chain(gaussian=True)
    steps = tuning.steps(options.coordinates.settling_time)
    state, twin = advance_twins(chains, (start, start), steps, ensemble.generator)
    if not ensemble.whitened_gap(state, twin) < near:
        return None
    return replace(ensemble, state=state, twin=twin, elapsed=steps * tuning.step_size)


def settle(ensemble: Ensemble, time: float) -> tuple[Ensemble, Tensor, Tensor]:
    """Run beside the Gaussian's own chains. Return positions and gradients too, ``(k, n, d)``."""
    tuning, generator, state = ensemble.tuning, ensemble.generator, ensemble.state
    _, n, dimension = state.shape
    elapsed = ensemble.elapsed
    twin = tuning.start(n, generator) if elapsed or len(ensemble.modes) > 1 else state
    chains = tuning.chain(), tuning.chain(gaussian=True)
    count = min(max(4, 8 * dimension // n), 16)
    positions, gradients = [], []
    for leg in [time / 2] + [max(time / 2 / count, 1)] * (count - 1):
        steps = min(tuning.steps(leg), ensemble.options.coordinates.leg_steps)
        state, twin = advance_twins(chains, (state, twin), steps, generator)
        elapsed += steps * tuning.step_size
        positions.append(state[0])
        gradients.append(tuning.gradient(state[0], tuning.gradient.draw(n, generator)))
    settled = replace(ensemble, state=state, twin=twin, elapsed=elapsed).checked()
    return settled, torch.stack(positions), torch.stack(gradients)


def refit_reference(ensemble: Ensemble, z: Tensor, gradients: Tensor) -> Ensemble:
    """Return the ensemble in better coordinates, or the same one if there is little to gain."""
    tuning, generator = ensemble.tuning, ensemble.generator
    old, density = tuning.reference, tuning.gradient.density
    if (new := refit(old, z, gradients)) is old:
        return ensemble
    if isinstance(new, LowRankReference) and len(new.factors):
        # The stiff directions are held in the old diagonal's coordinates.
        new = deflate(density, new, generator)
    positions, size = new.inverse(old(ensemble.state[0])), tuning.sampler.batch_size
    gradient = choose_gradient(
        density, new, None, positions, size, generator, ensemble.options.batch
    )
    moved = ensemble.tuned(gradient=gradient, origin="refitted")
    state = moved.tuning.chain().start(positions, generator)
    return replace(moved, state=state, sd=new.sd, visits=())
