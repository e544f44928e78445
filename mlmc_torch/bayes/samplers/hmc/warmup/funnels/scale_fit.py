"""Find which log scale governs each effect, and fit `ScaleCoordinates` to the chains' draws.

A model shows the links if its likelihood multiplies them. Otherwise the draws suggest them: the
size of an effect's gradient grows with its precision. That gradient is P (m − x), which is linear
in the map's unknowns, so least squares gives them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.density.base import LogDensity
from mlmc_torch.bayes.density.multipliers import Multipliers, Products
from mlmc_torch.bayes.density.transformed import TransformedDensity
from mlmc_torch.bayes.transforms.scales import ScaleCoordinates

# A scale is tested where it adds this much more to a log precision than at any draw. There an
# effect's true precision must be at least this share of the map's.
_BEYOND, _LEAST_PRECISION = 4.0, 0.15
_MAX_HUBS, _HUB_WITNESSES = 8, 16
# A hub must explain this share of what is left of the effects' gradients.
_HUB_GAIN = 0.05
# With more parameters than this, only the first and last so many can be scales or hubs.
_CANDIDATES = 1024
# The most numbers in one batch of regressions.
_ROOM = 2**22
# A precision that varies by less than this, as an sd of its logarithm, is taken as constant.
LEAST_VARIATION = 0.04


class Links(NamedTuple):
    """Effects and their scales as in `ScaleCoordinates`, and the sign of each one's c."""

    effects: Tensor
    scales: Tensor
    signs: Tensor
    log_scales: Callable[[Tensor], Tensor] | None = None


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
    (n, d), candidates = x.shape, _candidates(x)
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


@dataclass(frozen=True)
class _Effects:
    """Standardised effects with their gradients and log odds of r, each ``(k, n)``."""

    index: Tensor
    scales: Tensor
    x: Tensor
    gradient: Tensor
    slope: Tensor
    odds: Tensor

    def take(self, which: Tensor) -> "_Effects":
        return _Effects(*(part[which] for part in vars(self).values()))


def fit_scales(x: Tensor, gradients: Tensor, links: Links) -> ScaleCoordinates | None:
    """Return coordinates for the points ``(n, d)``, or None if no width depends on its scale."""
    index, scales, signs, log_scales = links
    if not len(index):
        return None
    values = (log_scales(x) if log_scales else x).double()
    sd, mean = torch.std_mean(x.double(), 0)
    y, forces, slope, centre = (x - mean) / sd, gradients * sd, 2 * signs.to(sd), values.mean(0)
    odds = (slope * (values - centre)[:, scales]).T
    effects = _Effects(index, scales, y[:, index].T, forces[:, index].T, slope, odds)
    hubs = _find_hubs(effects, y)
    effects = effects.take(~torch.isin(index, hubs))
    if not len(effects.index):
        return None
    H = torch.column_stack([torch.ones_like(y[:, 0]), y[:, hubs]])
    stride = max(1, _ROOM // (3 * H.numel()))
    batches = torch.arange(len(effects.index), device=x.device).split(stride)
    parts = zip(*(_fit(effects.take(batch), H) for batch in batches), strict=True)
    slope, offset, log_precision, terms, variation = map(torch.cat, parts)
    if not (kept := variation > LEAST_VARIATION).any():
        return None
    index, scales = effects.index[kept], effects.scales[kept]
    terms = terms[kept].permute(2, 1, 0) * sd[index]
    loadings = terms[1:] / sd[hubs, None, None]
    intercepts = terms[0] - (loadings * mean[hubs, None, None]).sum(0)
    intercepts[0] += mean[index]
    return ScaleCoordinates(
        index,
        scales,
        hubs,
        slope[kept].to(x),
        (offset[kept] - slope[kept] * centre[scales]).to(x),
        (log_precision[kept] - 2 * sd[index].log()).to(x),
        intercepts.to(x),
        loadings.flatten(1).to(x),
        log_scales,
    )


def _candidates(x: Tensor) -> Tensor:
    """Return the positions of the parameters that may be scales or hubs."""
    every = torch.arange(x.shape[1], device=x.device)
    return every[(every < _CANDIDATES // 2) | (every >= len(every) - _CANDIDATES // 2)]


def _weights(odds: Tensor) -> tuple[Tensor, Tensor]:
    """Return √P / √a, and the three multipliers of the mean, ``(k, n, 3)``."""
    r, root = odds.sigmoid(), (-odds).sigmoid().clamp_min(1e-200).rsqrt()
    return root, torch.stack([torch.ones_like(r), r, r.sqrt() / root], -1)


def _design(effects: _Effects, H: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the gradients over √P, and their regressors for (a, b) and for the mean."""
    root, shapes = _weights(effects.odds)
    own = -(effects.x * root)[..., None] * torch.stack([1 - shapes[..., 1], shapes[..., 1]], -1)
    location = ((root[..., None] * shapes)[..., None] * H[:, None]).flatten(2)
    return effects.gradient / root, own, location


def _solve(design: Tensor, target: Tensor, ridge: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
    """Return the least-squares coefficients and the residuals, of a batch of regressions."""
    gram = design.mT @ design
    diagonal = gram.diagonal(dim1=1, dim2=2)
    diagonal.mul_(1 + 1e-12).add_(ridge + 1e-200)
    coefficients = torch.linalg.solve_ex(gram, design.mT @ target).result.nan_to_num(0, 0, 0)
    return coefficients, target - design @ coefficients


def _find_hubs(effects: _Effects, y: Tensor) -> Tensor:
    """Add, one at a time, the parameter that best explains where some of the effects lie."""
    count, candidates = len(effects.index), _candidates(y)
    effects = effects.take(torch.arange(0, count, 1 + count // _HUB_WITNESSES, device=y.device))
    hubs, (root, shapes) = candidates[:0], _weights(effects.odds)
    others, share = y[:, candidates], shapes[..., 1]
    for _ in range(_MAX_HUBS):
        H = torch.column_stack([torch.ones_like(y[:, 0]), y[:, hubs]])
        target, *regressors = _design(effects, H)
        basis = torch.linalg.qr(torch.cat(regressors, -1)).Q
        left = target - (basis @ (basis.mT @ target[..., None]))[..., 0]
        total = left.square().sum(1, keepdim=True) + 1e-4 * target.square().sum(1, keepdim=True)
        gains = torch.zeros_like(total)
        for weight in (root * share, root * (1 - share), root * shapes[..., 2]):
            size = weight.square() @ others.square()
            new = size - ((basis * weight[..., None]).mT @ others).square().sum(1)
            gains = gains.maximum(
                ((left * weight) @ others).square() / (new + 1e-10 * size) / total
            )
        is_own = effects.index[:, None] == candidates
        gains = (gains * ~is_own * ~torch.isin(effects.index, hubs)[:, None]).nan_to_num(0, 0, 0)
        gain, best = gains.mean(0).max(0)
        if not gain > _HUB_GAIN or int(torch.isin(effects.index, hubs).sum()) >= count // 2:
            break
        hubs = torch.cat([hubs, candidates[best, None]])
    return hubs


def _fit(effects: _Effects, H: Tensor) -> tuple[Tensor, ...]:
    """Return c, log(b / a), log a, the mean's terms ``(k, 3, 1 + h)``, and how much P varies.

    The scale may be a log sd or a log variance, so both are tried.
    """
    halved = replace(effects, slope=effects.slope / 2, odds=effects.odds / 2)
    (first, *ours), (second, *theirs) = _fit_with_slope(effects, H), _fit_with_slope(halved, H)
    better = first <= second
    return tuple(
        torch.where(better.view(-1, *[1] * (one.ndim - 1)), one, other)
        for one, other in zip(ours, theirs, strict=True)
    )


def _fit_with_slope(effects: _Effects, H: Tensor) -> tuple[Tensor, ...]:
    """Like `_fit`, with the misfit in front."""
    odds, offset = effects.odds, torch.zeros_like(effects.slope)
    # The weights depend on the fit, and so it is done twice.
    for _ in range(2):
        target, *regressors = _design(replace(effects, odds=odds + offset[:, None]), H)
        a, b = _solve(torch.cat(regressors, -1), target[..., None])[0][:, :2, 0].T
        # Either part may vanish in all the points seen, and then stays small well beyond them.
        b = b.clamp_min(0) * offset.exp()
        a = a.clamp_min(1e-30)
        offset = (b / a).log().clamp(-odds.amax(1) - 12, -odds.amin(1) + 12)
        a = torch.maximum(a, b * (-offset).exp())
    root, shapes = _weights(odds + offset[:, None])
    root = root * a.sqrt()[:, None]
    target = (effects.gradient / root + root * effects.x)[..., None]
    design = ((root[..., None] * shapes)[..., None] * H[:, None]).flatten(2)
    # A prior of one sd on each term keeps the mean calm where no point has been.
    noise = _solve(design, target)[1].square().mean(1)
    terms, left = _solve(design, target, noise)
    misfit = left.square().mean((1, 2)).nan_to_num(math.inf)
    variation = 2 * root.log().std(1)
    return misfit, effects.slope, offset, a.log(), terms.view(len(a), 3, -1), variation
