"""A Gaussian near a wide regression's mass, from products with X alone, on the CPU in float64.

It is the variational fit with independent coefficients. Lanczos's method then adds the directions
in which independence is most wrong.
"""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg
from torch import Tensor

from mlmc_torch.bayes.transforms.affine import SpectralReference
from mlmc_torch.regression.design.sparse import SparseDesign, mirrored
from mlmc_torch.regression.factorise.averages import Average, Nodes
from mlmc_torch.regression.families.base import Family
from mlmc_torch.regression.matrices import Array, as_tensor, from_host
from mlmc_torch.runtime.deadline import OutOfTimeError, check_deadline

_MAX_STEPS, _MAX_CG_STEPS = 60, 100
# The fit ends when a step gains less log density than this, and changes no variance by this share.
_CLOSE, _SETTLED = 0.5, 0.1
_LANCZOS_STEPS, _MAX_RANK = 96, 48
# A direction is kept if its curvature is off by this factor.
_WORTHWHILE = 2.0


def fit_diagonal(
    family: Family, design: SparseDesign, precision: Array, start: Tensor
) -> SpectralReference:
    """Fit for as long as time allows. ``precision`` is the prior's, for each feature.

    The family is concave, and has no parameter but perhaps the noise, whose log ends ``start``.
    """
    fit = _Fit(
        family, design, precision[:, None], math.exp(float(start[-1]) * len(family.parameters))
    )
    directions, curvatures = np.zeros((fit.mean.size, 0)), np.zeros(0)
    with suppress(OutOfTimeError):
        for _ in range(_MAX_STEPS):
            if fit.step():
                break
        sd, rows = np.sqrt(fit.variance).ravel(), fit.rows()
        first = np.random.default_rng(0).standard_normal(len(sd))
        directions, curvatures = _outliers(lambda z: sd * fit.times(rows, sd * z), first)
    noise = [math.log(float(scale)) for scale in fit.rows().params]
    widths = [(2 * design.weights.sum() + 1) ** -0.5] * len(noise)
    parts = (
        np.r_[fit.mean.ravel(), noise],
        np.r_[np.sqrt(fit.variance).ravel(), widths],
        np.pad(directions, ((0, len(noise)), (0, 0))),
        curvatures**-0.5,
    )
    return SpectralReference(*(from_host(part, start) for part in parts))


class _Fit:
    """The ``mean`` and ``variance`` of the coefficients, both ``(features, outputs)``."""

    def __init__(
        self, family: Family, design: SparseDesign, precision: Array, noise: float
    ) -> None:
        self.family, self.design, self.matrix = family, design, design.matrix
        self.precision, self.first_noise = precision, noise
        self.mean = np.zeros((len(precision), design.outputs))
        self.variance = np.zeros_like(self.mean)
        self.variance = 1 / self._curvatures(self.rows())

    def rows(self) -> Average:
        """Return the rows' likelihood under the present Gaussian, at the noise that suits it."""
        mean, variance = self.matrix.times(self.mean), self.matrix.squares_times(self.variance)
        outputs, params = self.design.outputs, []
        if self.family.parameters:
            squares = np.square(self.design.y - mean[:, 0]) + variance[:, 0]
            # Where y is all zeros, the starting scale stands in for the residuals.
            noise = max(
                np.average(squares, weights=self.design.weights) ** 0.5, 1e-6 * self.first_noise
            )
            params = [as_tensor(np.array([noise]))]
        turn = mirrored(as_tensor(np.eye(outputs)), 1).numpy() if outputs > 1 else None
        return Average(
            self.family, params, self.design, mean, np.sqrt(variance), Nodes.shuffled(outputs), turn
        )

    def times(self, rows: Average, flat: Array) -> Array:
        """Multiply by minus the mean Hessian."""
        check_deadline()
        w = flat.reshape(self.mean.shape)
        return (
            self.matrix.transposed_times(rows.bend(self.matrix.times(w))) + self.precision * w
        ).ravel()

    def step(self) -> bool:
        """Take a damped Newton step, and move the variance. Return whether both are still."""
        rows = self.rows()
        gradient = (self.matrix.transposed_times(rows.slope()) - self.precision * self.mean).ravel()
        sd = (curvatures := self._curvatures(rows)).ravel() ** -0.5
        scaled = LinearOperator(
            (len(sd), len(sd)), lambda z: sd * self.times(rows, sd * z), dtype=float
        )
        step = sd * cg(scaled, sd * gradient, rtol=0.03, maxiter=_MAX_CG_STEPS)[0]
        change, promise = step.reshape(self.mean.shape), float(step @ gradient)
        pull, bend = ((self.precision * change * x).sum() for x in (self.mean, change))
        share = rows.share_of(
            self.matrix.times(change), lambda s: s * (pull + s * bend / 2 + 0.1 * promise)
        )
        ratio = curvatures * self.variance
        self.mean += share * change
        self.variance /= np.clip(ratio, 1 / 16, 16) ** 0.7
        return (not share or promise / 2 < _CLOSE) and np.abs(np.log(ratio)).max() < _SETTLED

    def _curvatures(self, rows: Average) -> Array:
        return self.matrix.squares_transposed_times(rows.diagonal()) + self.precision


def _outliers(times: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """Return the Ritz vectors and values of a positive matrix that are farthest from 1."""
    steps = min(_LANCZOS_STEPS, len(start))
    basis, small, image = np.zeros((steps, len(start))), np.zeros((steps, steps)), start
    for index in range(steps):
        size = np.linalg.norm(image)
        for _ in range(2):
            image = image - basis[:index] @ image @ basis[:index]
        if np.linalg.norm(image) < 1e-8 * size:
            steps = index
            break
        basis[index] = image / np.linalg.norm(image)
        image = times(basis[index])
        small[index, : index + 1] = basis[: index + 1] @ image
    values, vectors = np.linalg.eigh(small[:steps, :steps])
    sizes = np.abs(np.log(values := np.maximum(values, 1e-12)))
    kept = np.argsort(-sizes)[: min(_MAX_RANK, (sizes > np.log(_WORTHWHILE)).sum())]
    return basis[:steps].T @ vectors[:, kept], values[kept]
