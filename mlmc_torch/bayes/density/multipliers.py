"""Read from a likelihood the scales of effects that are written as scale × z.

Where z = 0 the scales have no influence, so the likelihood's slope in z is proportional to them.
That holds for any function of other parameters, such as a horseshoe's or a spectral density.
"""

from dataclasses import dataclass
from typing import TypeAlias

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.density.base import LogDensity
from mlmc_torch.bayes.model.batching.vectorise import derivative
from mlmc_torch.runtime.streams import integers, normal

_ROWS = 16
FEWEST_EFFECTS = 4

# Pairs of the positions of effects, and of the parameters that they are multiplied by.
Products: TypeAlias = list[tuple[Tensor, Tensor]]


def find_products(density: LogDensity, point: Tensor, generator: Generator) -> Products:
    """Look among the model's tensors for those at whose zero others cease to matter."""
    every, sizes = torch.arange(len(point), device=point.device), density.model.space.layout.sizes
    if len(sizes) < 2:
        return []
    blocks = [torch.isin(every, part) for part in every.split(sizes)]
    points = torch.stack([point, *(point * ~block for block in blocks)])
    slopes, products = _slopes(density, _few_rows(density, generator), points), []
    is_effect = governs = torch.zeros_like(every, dtype=torch.bool)
    for block, slope in zip(blocks, slopes[1:], strict=True):
        silenced = (slope == 0) & (slopes[0] != 0) & ~block
        if silenced.any() and not (block & governs).any() and not (silenced & is_effect).any():
            is_effect, governs = is_effect | block, governs | silenced
            products.append((every[block], every[silenced]))
    return products


def multiplier_rates(
    density: LogDensity, products: Products, point: Tensor, sd: Tensor, generator: Generator
) -> tuple[Tensor, Tensor]:
    """Return the scales s that alone multiply some effects by exp(c s), and each c, ``(k, d)``."""
    every = torch.arange(len(point), device=point.device)
    scales, rates = [every[:0]], [point.new_zeros(0, len(point))]
    for effects, scale in products:
        if len(scale) > 1 or len(effects) < FEWEST_EFFECTS:
            continue
        is_effect, step = torch.isin(every, effects), sd * (every == scale)
        points = torch.stack([point + step, point - step]) * ~is_effect
        ahead, behind = _slopes(density, _few_rows(density, generator), points)[:, effects]
        if (rate := (ahead / behind).log().nanmedian() / (2 * sd[scale])).isfinite():
            scales.append(scale)
            rates.append(rate * is_effect[None])
    return torch.cat(scales), torch.cat(rates)


def has_scales(density: LogDensity, generator: Generator) -> bool:
    """Whether some tensor of parameters is scaled by another, in the likelihood or in the prior."""
    start, sizes = density.model.start, density.model.space.layout.sizes
    if len(sizes) < 2:
        return False
    point = start + 0.1 * normal(start.shape, start, generator)
    every = torch.arange(len(start), device=start.device)
    blocks = torch.stack([torch.isin(every, part) for part in every.split(sizes)])
    x = torch.cat([point[None], point + 0.1 * blocks])
    slopes = density.prior_alone().gradient(x)
    is_coupled = (((slopes[1:] != slopes[0]) & ~blocks).sum(1) >= FEWEST_EFFECTS).any()
    return bool(is_coupled or find_products(density, point, generator))


@dataclass(frozen=True)
class Multipliers:
    """Maps points ``(..., d)`` to the log scale of each of ``effects``, up to a constant.

    Attributes:
        rows: The few rows whose likelihood is read.
        anchor: A point at which the effects are 0, ``(d,)``.
        governs: Which parameters the scales depend on, ``(d,)``. The others stay at the anchor.
    """

    density: LogDensity
    rows: Tensor
    anchor: Tensor
    governs: Tensor
    effects: Tensor

    @classmethod
    def of(
        cls, density: LogDensity, products: Products, x: Tensor, generator: Generator
    ) -> "Multipliers | None":
        """Return the scales of the effects that a few rows show, at every point of ``x``."""
        rows = _few_rows(density, generator)
        every = torch.arange(density.dimension, device=x.device)
        is_effect, governs = (
            torch.isin(every, torch.cat(part)) for part in zip(*products, strict=True)
        )
        anchor = x.mean(0) * ~is_effect
        slopes = _slopes(density, rows, torch.where(governs, x, anchor))
        keeps_sign = (slopes > 0).all(0) | (slopes < 0).all(0)
        effects = every[is_effect & keeps_sign]
        return cls(density, rows, anchor, governs, effects) if len(effects) else None

    def __call__(self, x: Tensor) -> Tensor:
        points = torch.where(self.governs, x, self.anchor).reshape(-1, x.shape[-1])
        slopes = _slopes(self.density, self.rows, points).index_select(-1, self.effects)
        return (slopes.abs() + torch.finfo(x.dtype).tiny).log().view(*x.shape[:-1], -1)


def _few_rows(density: LogDensity, generator: Generator) -> Tensor:
    device = density.model.start.device
    if density.model.divisible and density.rows > _ROWS:
        return integers(density.rows, (_ROWS,), device, generator)
    return torch.arange(density.rows, device=device)


def _slopes(density: LogDensity, rows: Tensor, x: Tensor) -> Tensor:
    """Return the gradient of these rows' likelihood, itself differentiable if ``x`` is."""
    is_tracked = x.requires_grad
    with torch.enable_grad():
        x = x if is_tracked else x.detach().requires_grad_()
        return derivative(density.row_values(x, rows).sum(), x, create_graph=is_tracked)
