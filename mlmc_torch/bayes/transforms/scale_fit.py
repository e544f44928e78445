"""Fit `ScaleCoordinates` to chains' positions and gradients, knowing nothing of the model.

The size of an effect's gradient grows with its precision, which shows its scale. The gradient
itself is P (m − x), which is linear in the unknowns, and so least squares gives the rest.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mlmc_torch.bayes.transforms.scales import ScaleCoordinates

_MAX_HUBS, _HUB_WITNESSES = 8, 16
# A hub must explain this share of what is left of the effects' gradients.
_HUB_GAIN = 0.05
# With more parameters than this, only the first and last so many can be scales or hubs.
_CANDIDATES = 1024
# The most numbers in one batch of regressions.
_ROOM = 2**22
# A precision that varies by less than this, as an sd of its logarithm, is taken as constant.
_LEAST_VARIATION = 0.04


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


def fit_scales(
    x: Tensor, gradients: Tensor, known: tuple[Tensor, Tensor, Tensor] | None = None
) -> ScaleCoordinates | None:
    """Return coordinates for the points ``(n, d)``, or None if no width depends on a parameter.

    If the model has shown them, ``known`` holds effects ``(k,)``, which log scale each has
    ``(k,)``, and the values of those scales ``(n, m)``.
    """
    like, x, gradients = x, x.double(), gradients.double()
    sd, mean = torch.std_mean(x, 0)
    if x.shape[1] < 2 or not (sd > 0).all():
        return None
    y, forces = (x - mean) / sd, gradients * sd
    if known is None:
        index, scales, sign = _find_scales(y, forces)
        values = x
    else:
        index, scales, values = *known[:2], known[2].double()
        sign = torch.ones_like(index, dtype=x.dtype)
    if not len(index):
        return None
    centre = values.mean(0)
    odds = (2 * sign * (values - centre)[:, scales]).T
    effects = _Effects(index, scales, y[:, index].T, forces[:, index].T, 2 * sign, odds)
    hubs = _find_hubs(effects, y)
    effects = effects.take(~torch.isin(index, hubs))
    if not len(effects.index):
        return None
    H = torch.column_stack([torch.ones_like(y[:, 0]), y[:, hubs]])
    stride = max(1, _ROOM // (3 * H.numel()))
    batches = torch.arange(len(effects.index), device=x.device).split(stride)
    parts = zip(*(_fit(effects.take(batch), H) for batch in batches), strict=True)
    slope, offset, log_precision, terms, variation = map(torch.cat, parts)
    if not (kept := variation > _LEAST_VARIATION).any():
        return None
    index, scales = effects.index[kept], effects.scales[kept]
    terms = terms[kept].permute(2, 1, 0) * sd[index]
    loadings = terms[1:] / sd[hubs, None, None]
    intercepts = terms[0] - (loadings * mean[hubs, None, None]).sum(0)
    intercepts[0] += mean[index]
    numbers = (
        slope[kept],
        offset[kept] - slope[kept] * centre[scales],
        log_precision[kept] - 2 * sd[index].log(),
        intercepts,
        loadings.flatten(1),
    )
    slope, offset, log_precision, intercepts, loadings = (part.to(like) for part in numbers)
    return ScaleCoordinates(index, scales, hubs, slope, offset, log_precision, intercepts, loadings)


def _candidates(y: Tensor) -> Tensor:
    every = torch.arange(y.shape[1], device=y.device)
    return every[(every < _CANDIDATES // 2) | (every >= len(every) - _CANDIDATES // 2)]


def _find_scales(y: Tensor, forces: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the effects, the scale of each, and whether its precision rises or falls with that."""
    (n, d), candidates = y.shape, _candidates(y)
    sizes = forces.abs()
    sizes = (sizes + 0.1 * sizes.quantile(0.2, dim=0) + 1e-300).log()
    sizes = (sizes - sizes.mean(0)) / sizes.std(0).clamp_min(1e-300)
    # Successive draws are correlated, so these are larger than standard normal by chance.
    scores = y[:, candidates].T @ sizes / math.sqrt(1.5 * n)
    scores[torch.arange(len(candidates), device=y.device), candidates] = 0
    # A scale of many effects shows in their sum, even if in no single one.
    clear = math.sqrt(2 * math.log(scores.numel())) + 1.5
    shared = (scores.square().sum(1) - d) / math.sqrt(2 * d) > 2 * clear
    strength = torch.where((scores.abs() > clear) | shared[:, None], scores.square(), 0)
    best, parent = strength.max(0)
    # Of two that govern each other, the one that governs more is the scale.
    weight = torch.zeros_like(best).index_add_(0, candidates[parent], best)
    scales = candidates[parent]
    is_effect = (best > 0) & (weight[scales] > weight)
    is_effect &= ~torch.isin(torch.arange(d, device=y.device), scales[is_effect])
    index = is_effect.nonzero()[:, 0]
    return index, scales[index], scores[parent[index], index].sign()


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
    variation = torch.where(misfit < 1e3, 2 * root.log().std(1), 0)
    return misfit, effects.slope, offset, a.log(), terms.view(len(a), 3, -1), variation
