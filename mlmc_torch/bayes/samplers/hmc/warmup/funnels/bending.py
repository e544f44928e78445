"""The stage that moves the chains to nonlinear coordinates, where those are nearer Gaussian.

In a funnel, a scale is far narrower given its effects than it is overall. The product of its
variance and that of its gradient measures this, and is called its tension here. It is 1 at best.
Several maps are fitted to the same draws, and the one that takes most off the tension is kept.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.density.base import LogDensity
from mlmc_torch.bayes.density.multipliers import FEWEST_EFFECTS, Products, find_products
from mlmc_torch.bayes.density.transformed import TransformedDensity
from mlmc_torch.bayes.samplers.hmc.warmup.ensemble import Ensemble
from mlmc_torch.bayes.samplers.hmc.warmup.funnels.hierarchy import Hierarchy
from mlmc_torch.bayes.samplers.hmc.warmup.funnels.scale_fit import (
    fit_scales,
    links_in_draws,
    links_in_likelihood,
    true_links,
)
from mlmc_torch.bayes.samplers.hmc.warmup.metric import fit_metric, unit_reference
from mlmc_torch.bayes.transforms.affine import MAX_DENSE
from mlmc_torch.bayes.transforms.conditional import ConditionalCoordinates
from mlmc_torch.bayes.transforms.coordinates import Coordinates
from mlmc_torch.bayes.transforms.scales import ScaleCoordinates

_MAX_POINTS = 1024
# A Gaussian's whitened gradient is −z. A remainder with less variance than this is no funnel.
_NEARLY_GAUSSIAN = 0.25
# New coordinates must take this share off the scales' tension, and add no more to the others'.
_WORTHWHILE = 0.3
# A smaller tension leaves no such gain.
_FUNNEL = 1 / (1 - _WORTHWHILE)


def bend(ensemble: Ensemble, generator: Generator) -> Ensemble | None:
    """Return the ensemble in coordinates fitted to its draws, if that is a clear gain."""
    kernel, n = ensemble.kernel, len(ensemble.state.z)
    draws = ensemble.draws.take(slice(-max(_MAX_POINTS // n, 2) * n, None))
    if kernel.density.concave or not kernel.density.may_have_funnels:
        return None
    points, slopes = kernel.reference(draws.z), kernel.reference.unpull(draws.gradient)
    before, (base, x) = _tension(points, slopes), unbent(kernel.density, points)
    if not (x.std(0) > 0).all():
        return None
    products, hierarchy = find_products(base, x[0], generator), None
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
    maps = list(_one_by_one(base, products, x, slopes, n, generator)) if is_bent else []
    if hierarchy and (joint := hierarchy.fit(slopes, n)):
        maps.append((joint, joint.scales))
    most, best = 0.0, None
    for coordinates, scales in maps:
        density, u = TransformedDensity(base, coordinates), coordinates.inverse(x)
        gradients = density.pull(u, slopes)
        if (gain := _gain(before, _tension(u, gradients), scales)) > most:
            most, best = gain, (density, u, gradients)
    return best and _moved(ensemble, *best)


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
    base: LogDensity, products: Products, x: Tensor, slopes: Tensor, n: int, generator: Generator
) -> Iterator[tuple[Coordinates, Tensor]]:
    """Yield maps that move each effect by itself, with the parameters that act as their scales."""
    if found := fit_scales(x, slopes, links_in_draws(x, slopes)):
        found = found.only(true_links(base, found, x[-n:]))
        if len(found.effects):
            yield found, found.scales.unique()
    read = products and links_in_likelihood(base, products, x, generator)
    if read and (found := fit_scales(x, slopes, read)):
        yield found, torch.cat([scales for _, scales in products]).unique()


def _tension(x: Tensor, gradients: Tensor) -> Tensor:
    return (x.double().var(0) * gradients.double().var(0)).nan_to_num(torch.inf)


def _gain(before: Tensor, after: Tensor, scales: Tensor) -> float:
    """Return the fall in the tension of the ``scales``, or 0 unless it is worthwhile."""
    fall = before[scales].sum() - after[scales].sum()
    # Where there are many scales, the few that are worst set the step.
    is_clear = fall > _WORTHWHILE * before[scales].topk(min(len(scales), 4)).values.sum()
    old, new = (tension.index_fill(0, scales, 0).sum() for tension in (before, after))
    return float(fall) if is_clear and new < (1 + _WORTHWHILE) * old else 0.0


def _moved(
    ensemble: Ensemble, density: TransformedDensity, u: Tensor, gradients: Tensor
) -> Ensemble | None:
    """Return the same chains in the coordinates of ``density``, whitened by the draws there."""
    rough = unit_reference(u.mean(0), u.std(0))
    reference = fit_metric(rough, rough.inverse(u), rough.pull(gradients))
    kernel = replace(ensemble.kernel, density=density, reference=reference)
    x = unbent(ensemble.kernel.density, ensemble.positions)[1]
    state = kernel.at(reference.inverse(density.coordinates.inverse(x)))
    return (
        Ensemble(kernel, state, state, ensemble.is_smooth) if state.value.isfinite().all() else None
    )
