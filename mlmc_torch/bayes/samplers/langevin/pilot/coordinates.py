"""The coordinates stage: let the chains settle, and move the reference Gaussian to their mass."""

from dataclasses import replace

import torch
from torch import Tensor

from mlmc_torch.bayes.laplace.low_rank import deflate
from mlmc_torch.bayes.samplers.langevin.loops import advance_twins
from mlmc_torch.bayes.samplers.langevin.pilot.batching import choose_gradient
from mlmc_torch.bayes.samplers.langevin.pilot.ensemble import Ensemble
from mlmc_torch.bayes.transforms.affine import DenseReference, LowRankReference, Reference
from mlmc_torch.runtime.streams import normal

SETTLING_TIME = 4.0
# A mean distance from the Gaussian's own chain that is no longer small.
_NOT_GAUSSIAN = 0.25
# One refit changes a precision by at most this factor, since the chains may not have spread yet.
_MAX_CHANGE = 9.0
# A refit must remove this share of the squared remainder, and this much of it outright.
_WORTHWHILE_SHARE, _WORTHWHILE_SIZE = 0.15, 0.03


def spread_over_modes(ensemble: Ensemble) -> Ensemble:
    """Place the chains on the Laplace approximations of all the modes, in turn."""
    modes = ensemble.modes
    state = (ensemble.widened() if len(modes) > 1 else ensemble).state.clone()
    for index, mode in enumerate(modes):
        z = state[0, index :: len(modes)]
        drawn = mode.reference(normal(z.shape, z, ensemble.generator))
        z.copy_(ensemble.tuning.reference.inverse(drawn))
    return replace(ensemble, state=state)


def glance(ensemble: Ensemble, noise_aim: float) -> Ensemble | None:
    """Return the settled chains, if they stay so near the Gaussian's that no refit would pay.

    Their distance is about the sd of the first correction. A refit repeats the stages on many
    chains, so it cannot pay while as many samples of that correction meet the ``noise_aim``.
    """
    tuning, start = ensemble.tuning, ensemble.state
    near = min(noise_aim * ensemble.many**0.5, _NOT_GAUSSIAN)
    if not near or len(ensemble.modes) > 1 or tuning.step_size < tuning.sampler.longest_step:
        return None
    chains = tuning.chain(), tuning.chain(gaussian=True)
    steps = tuning.steps(SETTLING_TIME)
    state, twin = advance_twins(chains, (start, start), steps, ensemble.generator)
    if not ensemble.gap(state, twin) < near:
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
        steps = min(tuning.steps(leg), ensemble.leg_steps)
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
    if (new := _refit(old, z, gradients)) is old:
        return ensemble
    if isinstance(new, LowRankReference) and len(new.factors):
        # The stiff directions are held in the old diagonal's coordinates.
        new = deflate(density, new, generator)
    positions, size = new.inverse(old(ensemble.state[0])), tuning.sampler.batch_size
    gradient = choose_gradient(density, new, None, positions, size, generator)
    moved = ensemble.tuned(gradient=gradient, origin="refitted")
    state = moved.tuning.chain().start(positions, generator)
    return replace(moved, state=state, sd=new.sd, visits=())


def _refit(reference: Reference, z: Tensor, gradients: Tensor) -> Reference:
    """Return a better reference, or the same one if there is little to gain.

    ``z`` and ``gradients`` are ``(visits, chains, d)``, in the reference's coordinates. In
    equilibrium, regressing one on the other gives the posterior's own mean and inverse covariance
    (Stein's identity), with far less noise than sample moments when it is nearly Gaussian.
    """
    remainders = (gradients + z).double()
    dense = isinstance(reference, DenseReference)
    # Fits to two independent halves of the chains agree on the signal and not on the noise.
    halves = zip(z.double().chunk(2, dim=1), remainders.chunk(2, dim=1), strict=True)
    (shift_a, slope_a), (shift_b, slope_b) = (_regress(*half, dense) for half in halves)
    slope = (slope_a + slope_b) / 2
    slope_signal = max(float((slope_a * slope_b).sum()), 0.0)
    signal = float(shift_a @ shift_b) + slope_signal
    total = float(remainders.square().sum(-1).mean())
    if not signal > max(_WORTHWHILE_SHARE * total, _WORTHWHILE_SIZE):
        return reference
    slope = slope * slope_signal / max(float(slope.square().sum()), 1e-300)
    centre, force = z.double().mean((0, 1)), gradients.double().mean((0, 1))
    if isinstance(reference, DenseReference):
        changes, axes = torch.linalg.eigh(slope)
        stretch = (axes * _widths(changes)) @ axes.T
        return reference.moved(centre + (stretch @ stretch @ force).clamp(-3, 3), stretch)
    assert isinstance(reference, LowRankReference)
    widths = _widths(slope).to(z)
    mean = reference((centre + (widths**2 * force).clamp(-3, 3)).to(z)[None])[0]
    diagonal = reference.diagonal * widths
    return LowRankReference(mean, diagonal, reference.directions, reference.factors)


def _widths(changes: Tensor) -> Tensor:
    return (1 - changes).clamp(1 / _MAX_CHANGE, _MAX_CHANGE).rsqrt()


def _regress(z: Tensor, remainders: Tensor, dense: bool) -> tuple[Tensor, Tensor]:
    """Return the mean remainder, and its symmetric or diagonal slope in z."""
    z, remainders = z.flatten(0, 1), remainders.flatten(0, 1)
    shift, z = remainders.mean(0), z - z.mean(0)
    if not dense:
        return shift, (z * remainders).sum(0) / z.square().sum(0)
    gram = z.T @ z
    # The ridge keeps the fit calm when there are hardly more points than dimensions.
    gram.diagonal().add_(0.1 * len(gram) * gram.diagonal() / len(z))
    slope = torch.linalg.solve_ex(gram, z.T @ remainders).result
    return shift, (slope + slope.T) / 2
