"""Fit a Gaussian with Kronecker structure to the mass of a posterior with heads.

With few rows for each weight, the mode is far from the mass. So slopes and curvatures are averaged
over draws from the Gaussian itself, as in variational inference. A curvature is the secant of the
slopes at a pair of opposite draws, which needs no second derivative and sees kinks too.

The axes of a head are the eigenvectors of two small matrices, one for its outputs and one for its
features. Each pair of axes then gets its own curvature. A softmax's common shift is one of the
outputs' axes, has no curvature but the prior's, and so gets exactly the prior's width.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import optimize
from torch import Generator, Tensor

from mlmc_torch.bayes.density.base import LogDensity
from mlmc_torch.bayes.last_layer.heads import Structure, blocks_of, read_heads
from mlmc_torch.bayes.last_layer.kronecker import Factors, KroneckerCoordinates
from mlmc_torch.runtime.deadline import OutOfTimeError, check_deadline, time_limit
from mlmc_torch.runtime.streams import normal

_PAIRS, _MAX_ROUNDS, _CLIMBING_STEPS = 3, 30, 6
# The fit ends when a round changes the widths by less than this share on average, and gains less
# than this log density for each parameter.
_SETTLED, _CLOSE = 0.01, 0.1
# The first draws move each η by about this much, and later ones this many times as far as the last.
_FIRST_REACH, _GROWTH = 0.1, 4.0
# Features are scaled by the prior's precision, or by this share of the data's if that is more.
_RIDGE = 1e-6
_LEAST_PRECISION = 1e-10


@dataclass(frozen=True)
class Gaussian:
    """``x = mean + coordinates.push(z)``, with z standard normal."""

    mean: Tensor
    coordinates: KroneckerCoordinates


def fit_gaussian(density: LogDensity, structure: Structure, generator: Generator) -> Gaussian:
    """Return the fit, or the best so far if time runs out."""
    start = density.model.start
    z = normal((_PAIRS, len(start)), start, generator)
    gaussian = Gaussian(start, _first_coordinates(density, structure))
    offsets, volume = gaussian.coordinates.push(z), math.inf
    with suppress(OutOfTimeError):
        # Without these first looks, there would be no widths even for a rough guess.
        with time_limit(None):
            sums = _measure(density, gaussian, offsets, first_block_only=True)
            sums = _measure(density, _turned(gaussian, sums), offsets, first_block_only=True)
            gaussian = replace(gaussian, coordinates=_fitted(density, gaussian, offsets, sums))
        for number in range(_MAX_ROUNDS):
            axes = _turned(gaussian, sums) if number else gaussian
            sums = _measure(density, axes, offsets)
            coordinates = _fitted(density, gaussian, offsets, sums)
            gaussian = replace(gaussian, coordinates=coordinates)
            drawn = coordinates.push(normal(z.shape, z, generator))
            share = min(1.0, *(head.growth_allowed() for head in sums))
            offsets = _finite_offsets(density, gaussian.mean, share * drawn)
            gaussian, gain = _climbed(density, gaussian, offsets)
            before, volume = volume, sum(head.volume() for head in sums) / len(start)
            if share == 1 and abs(volume - before) < _SETTLED and gain < _CLOSE * len(start):
                break
    return gaussian


class _Sums:
    """What the rows say of one head along ``factors``, beside the prior's ``precision``."""

    def __init__(self, factors: Factors, offsets: Tensor, precision: Tensor) -> None:
        self.factors, self.offsets, self.precision = factors, offsets, precision
        self.outputs, self.features, self.curvatures, self.squares = (
            torch.zeros_like(x, dtype=torch.float64) for x in (*factors, factors.widths[0])
        )
        self.reach = precision.new_zeros(())

    def add(self, features: Tensor, changes: Tensor) -> None:
        """Take in rows, with half the change of their slopes across each pair, ``(pairs, ...)``."""
        axes = self.factors.outputs
        moves = (axes.T @ self.offsets) @ features.T
        turned = axes.T @ changes.mT
        bends = (-(turned * moves).sum(0) / moves.square().sum(0)).nan_to_num(0, 0, 0)
        squares = (features @ self.factors.features).square_()
        self.curvatures += bends @ squares
        self.squares += squares.sum(0)
        self.features += (features.T * bends.sum(0).clamp_min(0)) @ features
        self.outputs += changes.flatten(0, 1).double().T @ changes.flatten(0, 1).double()
        self.reach += moves.square().mean(0).sum(dtype=torch.float64)

    def fitted(self) -> Factors:
        """Return the present axes, with the widths that were measured along them."""
        prior = self.precision @ self.factors.features.double().square()
        widths = (self.curvatures.abs() + prior).clamp_min(_LEAST_PRECISION).rsqrt()
        return self.factors._replace(widths=widths.to(self.factors.widths))

    def turned(self) -> Factors:
        """Return better axes. Their widths are still to be measured."""
        units = self.precision.maximum(_RIDGE * self.features.diagonal() + _LEAST_PRECISION).rsqrt()
        features = units[:, None] * torch.linalg.eigh(self.features * units * units[:, None])[1]
        outputs = torch.linalg.eigh(self.outputs.nan_to_num(0, 0, 0))[1]
        widths = self.factors.widths
        return Factors(outputs.to(widths), features.to(widths), widths)

    def growth_allowed(self) -> float:
        """Return the share of the fitted widths that keeps the next draws near the last ones."""
        reach = (self.fitted().widths.double().square() @ self.squares).sum()
        return _GROWTH * float((self.reach / reach).nan_to_num(1.0).sqrt())

    def volume(self) -> float:
        """Return the log determinant of the fitted map."""
        factors = self.fitted()
        axes = torch.linalg.slogdet(factors.features).logabsdet
        return float(factors.widths.log().sum() + len(factors.outputs) * axes)


def _turned(gaussian: Gaussian, sums: list[_Sums]) -> Gaussian:
    old, factors = gaussian.coordinates, [head.turned() for head in sums]
    return Gaussian(gaussian.mean, KroneckerCoordinates(old.structure, factors, old.widths))


def _first_coordinates(density: LogDensity, structure: Structure) -> KroneckerCoordinates:
    """Return the parameters' own axes, with widths that hardly move the first rows' η."""
    start, factors = density.model.start, []
    readings = read_heads(density.model, start, next(blocks_of(density.model, 1)))
    for head, (features, _) in zip(structure.heads, readings, strict=True):
        sizes = features.square().mean(0)
        widths = _FIRST_REACH * (len(sizes) * sizes.clamp_min(1e-3 * sizes.mean() + 1e-12)).rsqrt()
        outputs, inputs = (start.new_ones(size).diag() for size in head.shape)
        factors.append(Factors(outputs, inputs, widths.expand(head.shape)))
    return KroneckerCoordinates(structure, factors, start.new_full(structure.others.shape, 0.01))


def _measure(
    density: LogDensity, gaussian: Gaussian, offsets: Tensor, first_block_only: bool = False
) -> list[_Sums]:
    """Pass over the rows at pairs of points, between which only the heads differ."""
    model, mean, structure = density.model, gaussian.mean, gaussian.coordinates.structure
    offsets = offsets.index_fill(1, structure.others, 0)
    bends = (_changes(density.prior_alone(), mean, offsets) * offsets).sum(0).double()
    squares = offsets.square().sum(0).double()
    sums = [
        _Sums(
            own, offsets[:, head], (-bends[head].sum(0) / squares[head].sum(0)).abs().nan_to_num()
        )
        for head, own in zip(structure.heads, gaussian.coordinates.factors, strict=True)
    ]
    for batch in blocks_of(model, _PAIRS * sum(map(len, structure.heads))):
        density.meter.rows += 2 * _PAIRS * len(batch[0])
        readings = []
        for x in torch.cat([mean + offsets, mean - offsets]):
            check_deadline()
            readings.append(read_heads(model, x, batch))
        for head, own in zip(sums, zip(*readings, strict=True), strict=True):
            ahead, behind = torch.stack([reading.slopes for reading in own]).chunk(2)
            head.add(own[0].features, ((ahead - behind) / 2).nan_to_num(0, 0, 0))
        if first_block_only:
            break
    return sums


def _changes(density: LogDensity, centres: Tensor, offsets: Tensor) -> Tensor:
    ahead, behind = density.gradient(torch.cat([centres + offsets, centres - offsets])).chunk(2)
    return (ahead - behind) / 2


def _fitted(
    density: LogDensity, gaussian: Gaussian, offsets: Tensor, sums: list[_Sums]
) -> KroneckerCoordinates:
    """Return the heads' measured widths, and measure those of the other parameters one by one."""
    structure, widths = gaussian.coordinates.structure, gaussian.coordinates.widths
    if len(others := structure.others):
        steps = widths.new_zeros(len(others), density.dimension)
        steps[:, others] = widths.diag()
        bends = _changes(density, gaussian.mean + offsets[0], steps)[:, others].diagonal() * widths
        widths = widths * bends.abs().rsqrt().nan_to_num(1.0).clamp(_GROWTH**-3, _GROWTH)
    return KroneckerCoordinates(structure, [head.fitted() for head in sums], widths)


def _finite_offsets(density: LogDensity, mean: Tensor, offsets: Tensor) -> Tensor:
    """Shorten the offsets until no draw is far less likely than a Gaussian's would be."""
    for _ in range(_MAX_ROUNDS):
        values = density.value(torch.cat([mean[None], mean + offsets, mean - offsets]))
        if values[0] - values[1:].mean() < _GROWTH * len(mean):
            break
        offsets = offsets / 2
    return offsets


def _climbed(density: LogDensity, gaussian: Gaussian, offsets: Tensor) -> tuple[Gaussian, float]:
    """Move the mean to raise the draws' average log density. Return the gain too."""
    coordinates, points = gaussian.coordinates, gaussian.mean + torch.cat([offsets, -offsets])
    losses: list[float] = []
    # The search's first step has unit length, and should be Newton's.
    unit = float(coordinates.pull(density.gradient(points).mean(0)).norm().nan_to_num(0, 0)) or 1.0

    def shift(u: np.ndarray) -> Tensor:
        return coordinates.push(unit * torch.from_numpy(u).to(points))

    def loss(u: np.ndarray) -> tuple[float, np.ndarray]:
        check_deadline()
        values, slopes = density.value_and_gradient(points + shift(u))
        losses.append(-float(values.mean()))
        slope = -unit * coordinates.pull(slopes.mean(0)).double().cpu().numpy()
        if losses[-1] < losses[0] + unit**2 and np.isfinite(slope).all():
            return losses[-1], slope
        # A cliff would make the search give up. This parabola has it take a quarter of the step.
        return losses[0] + unit**2, 3 * unit**2 * u / max(u @ u, 1e-300)

    options: Any = {"maxiter": _CLIMBING_STEPS, "maxfun": 2 * _CLIMBING_STEPS, "ftol": 0.0}
    found = optimize.minimize(
        loss, np.zeros(points.shape[1]), jac=True, method="L-BFGS-B", options=options
    )
    return replace(gaussian, mean=gaussian.mean + shift(found.x)), losses[0] - found.fun
