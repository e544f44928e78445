"""Find out which parameters are effects, and which log scale governs each.

A model shows this if its likelihood multiplies them. Otherwise the draws suggest it: the size of
an effect's gradient grows with its precision.
"""

import math

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.density.base import LogDensity
from mlmc_torch.bayes.density.multipliers import Multipliers, Products
from mlmc_torch.bayes.density.transformed import TransformedDensity
from mlmc_torch.bayes.samplers.hmc.warmup.funnels.scale_fit import Links, candidates_among
from mlmc_torch.bayes.transforms.scales import ScaleCoordinates

# A scale is tested where it adds this much more to a log precision than at any draw. There an
# effect's true precision must be at least this share of the map's.
_BEYOND, _LEAST_PRECISION = 4.0, 0.15


def links_in_likelihood(
    density: LogDensity, products: Products, x: Tensor, generator: Generator
) -> Links | None:
    """Return the links of effects that are multiplied by a parameter, or by a function of some."""
    if all(len(scales) == 1 for _, scales in products):
        effects = torch.cat([effects for effects, _ in products])
        scales = torch.cat([scale.expand_as(effects) for effects, scale in products])
        return Links(effects, scales, torch.ones_like(effects))
    if not (computed := Multipliers.of(density, products, x, generator)):
        return None
    own = torch.arange(len(computed.effects), device=x.device)
    return Links(computed.effects, own, torch.ones_like(own), computed)


def links_in_draws(x: Tensor, gradients: Tensor) -> Links:
    """Link each parameter to the one with which the size of its gradient is most correlated."""
    (n, d), candidates = x.shape, candidates_among(x)
    sizes = gradients.double().abs()
    sizes = (sizes + 0.1 * sizes.quantile(0.2, dim=0) + 1e-300).log()
    # Successive draws are correlated, so these are larger than standard normal by chance.
    scores = _standardised(x[:, candidates].double()).T @ _standardised(sizes) / math.sqrt(1.5 * n)
    scores[torch.arange(len(candidates), device=x.device), candidates] = 0
    # A scale of many effects shows in their sum, even if in no single one.
    clear = math.sqrt(2 * math.log(scores.numel())) + 1.5
    shared = (scores.square().sum(1) - d) / math.sqrt(2 * d) > 2 * clear
    best, parent = torch.where((scores.abs() > clear) | shared[:, None], scores.square(), 0).max(0)
    # Of two that govern each other, the one that governs more is the scale.
    scales = candidates[parent]
    weight = torch.zeros_like(best).index_add_(0, scales, best)
    is_effect = (best > 0) & (weight[scales] > weight)
    is_effect &= ~torch.isin(torch.arange(d, device=x.device), scales[is_effect])
    effects = is_effect.nonzero()[:, 0]
    return Links(effects, scales[effects], scores[parent[effects], effects].sign())


def true_links(base: LogDensity, found: ScaleCoordinates, x: Tensor) -> Tensor:
    """Return the effects whose precision still grows exponentially, well beyond the draws ``x``.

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
    return torch.isin(found.scales, found.scales[is_true])


def _standardised(x: Tensor) -> Tensor:
    return (x - x.mean(0)) / x.std(0).clamp_min(1e-300)
