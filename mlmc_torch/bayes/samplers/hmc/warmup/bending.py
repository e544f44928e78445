"""The stage that moves the chains to nonlinear coordinates, where those are nearer Gaussian.

In a funnel, a scale is far narrower given its effects than it is overall. The product of its
variance and that of its gradient measures this. It is 1 at best, and a good map brings it there.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import starmap
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.density.base import LogDensity
from mlmc_torch.bayes.density.multipliers import (
    FEWEST_EFFECTS,
    Multipliers,
    Products,
    find_products,
)
from mlmc_torch.bayes.density.transformed import TransformedDensity
from mlmc_torch.bayes.samplers.hmc.kernel import Kernel
from mlmc_torch.bayes.samplers.hmc.warmup.ensemble import Ensemble
from mlmc_torch.bayes.samplers.hmc.warmup.hierarchy import Hierarchy
from mlmc_torch.bayes.samplers.hmc.warmup.metric import fit_metric, unit_reference
from mlmc_torch.bayes.transforms.affine import MAX_DENSE
from mlmc_torch.bayes.transforms.conditional import ConditionalCoordinates
from mlmc_torch.bayes.transforms.nonlinear import Coordinates
from mlmc_torch.bayes.transforms.scale_fit import fit_scales
from mlmc_torch.bayes.transforms.scales import ScaleCoordinates

_MAX_POINTS = 1024
# A Gaussian's whitened gradient is −z. A remainder with less variance than this is no funnel.
_NEARLY_GAUSSIAN = 0.25
# New coordinates must take this share off the scales' products, and add no more to the effects'.
_WORTHWHILE = 0.3
# A smaller product leaves no such gain.
_FUNNEL = 1 / (1 - _WORTHWHILE)
# A scale is tested where it adds this much more to a log precision than at any draw. There an
# effect's true precision must be at least this share of the map's.
_BEYOND, _LEAST_PRECISION = 4.0, 0.15


class _Option(NamedTuple):
    """The draws and their gradients in new coordinates, and the parameters that act as scales."""

    density: TransformedDensity
    u: Tensor
    gradients: Tensor
    scales: Tensor
    effects: Tensor


def bend(ensemble: Ensemble, generator: Generator) -> Ensemble | None:
    """Return the ensemble in coordinates fitted to its draws, if that is a clear gain."""
    kernel, n = ensemble.kernel, len(ensemble.state.z)
    draws = ensemble.draws.take(slice(-max(_MAX_POINTS // n, 2) * n, None))
    if kernel.density.concave or not kernel.density.may_have_funnels:
        return None
    points, slopes = kernel.reference(draws.z), kernel.reference.unpull(draws.gradient)
    before, (base, x) = _products(points, slopes), unbent(kernel.density, points)
    if not (x.std(0) > 0).all():
        return None
    products = find_products(base, x[0], generator)
    hierarchy = None
    if FEWEST_EFFECTS < len(before) <= MAX_DENSE and before.max() > _FUNNEL:
        hierarchy = Hierarchy(base, products, x, generator)
        hierarchy = hierarchy if (before[hierarchy.scales] > _FUNNEL).any() else None
    is_bent = bool((draws.z + draws.gradient).var(0).max() >= _NEARLY_GAUSSIAN)
    if not (is_bent or hierarchy):
        return None
    if base is not kernel.density:
        slopes = torch.cat([base.value_and_gradient(part)[1] for part in x.split(n)])
    if not slopes.isfinite().all():
        return None
    fits = list(_one_by_one(base, products, x, slopes, n, generator)) if is_bent else []
    if hierarchy and (joint := hierarchy.fit(slopes, n)):
        every = torch.arange(len(before), device=x.device)
        fits.append((joint, joint.scales, every[~torch.isin(every, joint.scales)]))

    def option(coordinates: Coordinates, scales: Tensor, effects: Tensor) -> _Option:
        density, u = TransformedDensity(base, coordinates), coordinates.inverse(x)
        return _Option(density, u, density.pull(u, slopes), scales, effects)

    def gain(option: _Option) -> float:
        after, scales, effects = (
            _products(option.u, option.gradients),
            option.scales,
            option.effects,
        )
        spares_effects = after[effects].sum() < (1 + _WORTHWHILE) * before[effects].sum()
        fall = before[scales].sum() - after[scales].sum()
        # Where there are many scales, the few that are worst set the step.
        is_clear = fall > _WORTHWHILE * before[scales].topk(min(len(scales), 4)).values.sum()
        return float(fall) if spares_effects and is_clear else 0.0

    best = max(starmap(option, fits), key=gain, default=None)
    return _moved(ensemble, best) if best and gain(best) else None


def bent_by(density: LogDensity) -> ScaleCoordinates | ConditionalCoordinates | None:
    """Return the coordinates that `bend` gave the density, if any."""
    found = density.coordinates if isinstance(density, TransformedDensity) else None
    return found if isinstance(found, ScaleCoordinates | ConditionalCoordinates) else None


def unbent(density: LogDensity, u: Tensor) -> tuple[LogDensity, Tensor]:
    """Return the density and the points as they were before `bend`."""
    if isinstance(density, TransformedDensity) and (coordinates := bent_by(density)):
        return density.base, coordinates.forward(u)[0]
    return density, u


def _one_by_one(
    base: LogDensity,
    products: Products,
    x: Tensor,
    slopes: Tensor,
    batch: int,
    generator: Generator,
) -> Iterator[tuple[Coordinates, Tensor, Tensor]]:
    """Fit the scales that the draws show, and those by which the likelihood multiplies.

    Yield each map with its scales and its effects.
    """
    if (found := fit_scales(x, slopes)) and (found := _true_scales(base, found, x[-batch:])):
        yield found, found.scales.unique(), found.effects
    if not products:
        return
    if all(len(scales) == 1 for _, scales in products):
        effects = torch.cat([effects for effects, _ in products])
        scales = torch.cat([scale.expand_as(effects) for effects, scale in products])
        if found := fit_scales(x, slopes, (effects, scales, x)):
            yield found, found.scales.unique(), found.effects
    elif computed := Multipliers.of(base, products, x, generator):
        own = torch.arange(len(computed.effects), device=x.device)
        if found := fit_scales(x, slopes, (computed.effects, own, computed(x))):
            scales = computed.governs.nonzero()[:, 0]
            yield replace(found, log_scales=computed), scales, found.effects


def _true_scales(base: LogDensity, found: ScaleCoordinates, x: Tensor) -> ScaleCoordinates | None:
    """Keep the effects whose precision still grows exponentially, well beyond the draws ``x``.

    Along a curved ridge it can seem to, and the map would then stretch the ridge's end until no
    chain could cross it.
    """
    density, u = TransformedDensity(base, found), found.inverse(x)
    own, signs = u[:, found.effects], found.slope.sign()
    is_true = torch.zeros_like(signs, dtype=torch.bool)
    gentlest = torch.full_like(u[0], torch.inf)
    gentlest.scatter_reduce_(0, found.scales, found.slope.abs(), "amin")
    for sign in signs.unique():
        edges = sign * ((sign * u).amax(0) + _BEYOND / gentlest)
        far = torch.where(gentlest.isfinite(), edges, u)
        ahead, behind = (
            density.gradient(far.index_copy(1, found.effects, side))[:, found.effects]
            for side in (own, -own)
        )
        precision = (own * (behind - ahead)).sum(0) / (2 * own.square().sum(0))
        is_true |= (signs == sign) & ~(precision < _LEAST_PRECISION)
    # One effect speaks for all of its scale, since those with heavy tails often miss their peak.
    kept = torch.isin(found.scales, found.scales[is_true])
    return found.only(kept) if kept.any() else None


def _products(x: Tensor, gradients: Tensor) -> Tensor:
    return (x.double().var(0) * gradients.double().var(0)).nan_to_num(torch.inf)


def _moved(ensemble: Ensemble, option: _Option) -> Ensemble | None:
    old, reference = ensemble.kernel, unit_reference(option.u.mean(0))
    # One fit changes a width by a limited factor.
    for _ in range(3):
        reference = fit_metric(
            reference, reference.whiten(option.u), reference.pull(option.gradients)
        )
    step_size = max(old.step_size, min(old.density.dimension**-0.25, 0.8))
    kernel = Kernel(option.density, reference, step_size, old.steps)
    positions = option.density.coordinates.inverse(unbent(old.density, ensemble.positions)[1])
    state = kernel.at(reference.whiten(positions))
    if not state.value.isfinite().all():
        return None
    return replace(ensemble, kernel=kernel, state=state, draws=state)
