"""A posterior with wide heads, in coordinates in which it is near a standard normal."""

import functools
from typing import Any

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize

from mlmc_torch.bayes.density.base import LogDensity
from mlmc_torch.bayes.density.multipliers import has_scales
from mlmc_torch.bayes.density.transformed import TransformedDensity
from mlmc_torch.bayes.laplace import mode
from mlmc_torch.bayes.last_layer.fitting import Gaussian, fit_gaussian
from mlmc_torch.bayes.last_layer.heads import Structure, structure_of
from mlmc_torch.bayes.last_layer.hessian import Control, control_at
from mlmc_torch.bayes.last_layer.kronecker import Factors, KroneckerCoordinates
from mlmc_torch.bayes.transforms import affine
from mlmc_torch.bayes.transforms.affine import LowRankReference, Reference, SpectralReference
from mlmc_torch.runtime.deadline import time_limit
from mlmc_torch.runtime.modes import numerical_mode
from mlmc_torch.runtime.persistence.pilot_log import MismatchError, remembered
from mlmc_torch.runtime.recognition.identity import spread_points
from mlmc_torch.runtime.streams import Streams, normal

STAGE = "kronecker"
# With this many rows for each parameter the posterior is near a Gaussian, and levels may pay.
_ROWS_FOR_LEVELS = 20
# The eigenvectors of a larger matrix take minutes, and a larger Hessian too much memory.
_MAX_AXES, _MAX_HESSIAN = 4097, 8192
_PAIRS, _MOST_STRETCH = 2, 8.0


def whitened(density: LogDensity) -> LogDensity:
    """Return the density in Kronecker coordinates, if it has heads and no dense map would do."""
    model, size = density.model, density.dimension
    is_open = density.suits_kronecker and model.divisible and not model.start.is_meta
    if size <= affine.MAX_DENSE or not is_open:
        return density
    with numerical_mode():
        structure, generator = structure_of(model), Streams(0).generator(model.start.device)
        if not structure.is_shallow or max(max(head.shape) for head in structure.heads) > _MAX_AXES:
            return density
        # With one output, the search for the mode gets the whole Hessian in a pass or two.
        is_tall = density.rows >= _ROWS_FOR_LEVELS * size
        if is_tall and size <= mode.MAX_HESSIAN and sum(map(len, structure.heads)) == 1:
            return density
        # HMC has coordinates of its own for weights whose scale is a parameter.
        if len(structure.others) and has_scales(density, generator):
            return density
        gaussian = remembered(
            STAGE,
            generator,
            lambda: fit_gaussian(density, structure, generator),
            _pack,
            lambda plain: _unpack(plain, structure, model.start),
        )
        centre = gaussian.coordinates.inverse(gaussian.mean)
        return KroneckerDensity(density, gaussian.coordinates, centre)


class KroneckerDensity(TransformedDensity):
    """The density of ``base``, whose mass is about N(``centre``, I) in these coordinates."""

    coordinates: KroneckerCoordinates
    may_have_funnels = False

    def __init__(self, base: LogDensity, coordinates: KroneckerCoordinates, centre: Tensor) -> None:
        super().__init__(base, coordinates)
        self.centre, self.concave = centre, base.concave
        # Only a built-in model's batches go to threads of their own.
        self.least_batch = 16 if base.concave else 32
        self.suits_levels = self.rows >= _ROWS_FOR_LEVELS * self.dimension

    @property
    def has_linear_coordinates(self) -> bool:
        space = self.base.model.space
        return all(map(space.is_free, space.layout.shapes))

    @functools.cached_property
    def controls_batches(self) -> bool:  # type: ignore[override]
        return self._control is not None

    @property
    def step_cost(self) -> float:
        """Products with the features' axes, and with any Hessian, cost as much as so many rows."""
        rows = max(len(own.features) for own in self.coordinates.factors)
        rows += self.dimension // 2 if self._may_have_control else 0
        return super().step_cost + rows * self.sweep_cost / self.rows

    def own_reference(self, generator: Generator) -> Reference:
        """Add the direction that scales all weights at once, which is soft if classes separate.

        An error along it is small in each weight, and shared by all, so no single one shows it.
        """
        if self.suits_levels:
            return LowRankReference.unit(self.centre)
        centre, radial = self.centre, normalize(self.centre, dim=0)
        z = normal((_PAIRS, len(centre)), centre, generator)
        points = centre + torch.cat([z, -z])
        with time_limit(None):
            slopes = self.gradient(torch.cat([points - radial, points + radial])) @ radial
        curvature = torch.sub(*slopes.view(2, -1).mean(1)).nan_to_num(2.0)[None] / 2
        width = curvature.clamp(_MOST_STRETCH**-2, _MOST_STRETCH**2).rsqrt()
        return SpectralReference(centre, torch.ones_like(centre), radial[:, None], width)

    def in_float64(self) -> LogDensity:
        return KroneckerDensity(self.base.in_float64(), self.coordinates, self.centre)

    def pull(self, u: Tensor, slope: Tensor) -> Tensor:
        return self.coordinates.pull(slope)

    def batch_gradient(self, x: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
        estimate = self._control or self.base.batch_gradient
        return self.coordinates.pull(estimate(self.coordinates.push(x), rows, weights))

    @property
    def _may_have_control(self) -> bool:
        is_lone = len(self.coordinates.factors) == 1
        return is_lone and self.suits_levels and self.dimension <= _MAX_HESSIAN

    @functools.cached_property
    def _control(self) -> Control | None:
        if not self._may_have_control:
            return None
        centre, probe = self.coordinates.push(
            torch.stack([self.centre, spread_points(self.centre)[0]])
        )
        return control_at(self.base, self.coordinates.structure, centre, probe)


def _pack(gaussian: Gaussian) -> dict[str, Any]:
    coordinates = gaussian.coordinates
    return {"mean": gaussian.mean, "factors": coordinates.factors, "widths": coordinates.widths}


def _unpack(plain: dict[str, Any], structure: Structure, start: Tensor) -> Gaussian:
    mean, factors = plain["mean"], [Factors(*parts) for parts in plain["factors"]]
    has_heads = [own.widths.shape for own in factors] == [head.shape for head in structure.heads]
    if not has_heads or (mean.shape, mean.dtype) != (start.shape, start.dtype):
        raise MismatchError("problem")
    return Gaussian(mean, KroneckerCoordinates(structure, factors, plain["widths"]))
