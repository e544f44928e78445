"""A Gaussian near a wide regression's mass, from products with X alone, on the CPU in float64.

With few rows for each coefficient the mode is far from the mass. So each row's slope and curvature
are averaged over the Gaussian itself, which makes it the variational fit with independent
coefficients. Lanczos's method then adds the directions in which independence is most wrong.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import ndtri
from torch import Tensor

from mlmc_torch.bayes.hierarchical.matrices import Array, from_host
from mlmc_torch.bayes.sparse.responses import Response
from mlmc_torch.bayes.transforms.affine import SpectralReference
from mlmc_torch.runtime.deadline import OutOfTimeError, check_deadline

_NODES = 8
_MAX_STEPS, _MAX_HALVINGS, _MAX_CG_STEPS = 60, 40, 100
# The fit ends when a step gains less log density than this, and changes no variance by this share.
_CLOSE, _SETTLED = 0.5, 0.1
_LANCZOS_STEPS, _MAX_RANK = 96, 48
# A direction is kept if its curvature is off by this factor.
_WORTHWHILE = 2.0


class CentredMatrix:
    """``M = S − S[:, :1] centre`` for a SciPy matrix S, applied to ``(size, outputs)`` arrays."""

    def __init__(self, matrix: Any, centre: Array | None) -> None:
        self.plain, self._squares = matrix, matrix.multiply(matrix).tocsr()
        self._first = matrix[:, [0]].toarray()
        self._centre = np.zeros((matrix.shape[1], 1)) if centre is None else centre[:, None]

    def times(self, w: Array) -> Array:
        """Return ``M w``."""
        return self.plain @ w - self._first * (self._centre.T @ w)

    def transposed_times(self, values: Array) -> Array:
        """Return ``Mᵀ values``."""
        return self.plain.T @ values - self._centre * (self._first.T @ values)

    def squares_times(self, w: Array) -> Array:
        """Like `times`, with every entry of M squared."""
        cross = self._first * (self._centre.T**2 @ w) - 2 * (self.plain @ (self._centre * w))
        return np.maximum(self._squares @ w + self._first * cross, 0)

    def squares_transposed_times(self, values: Array) -> Array:
        """Like `transposed_times`, with every entry of M squared."""
        weighted = self._first * values
        cross = self._centre * (self._first.T @ weighted) - 2 * (self.plain.T @ weighted)
        return np.maximum(self._squares.T @ values + self._centre * cross, 0)


class GaussianFit:
    """The ``mean`` and ``variance`` of the coefficients, both ``(features, outputs)``.

    ``factor`` multiplies the log likelihood. It is the precision of a noise that is being fitted.
    """

    def __init__(
        self, matrix: CentredMatrix, response: Response, y: Array, weights: Array, precision: Array
    ) -> None:
        self.matrix, self.response, self.precision = matrix, response, precision[:, None]
        self.y, self.weights = torch.from_numpy(y)[:, None, None], weights[:, None]
        self.factor, self._random = 1.0, np.random.default_rng(0)
        quantiles = ndtri((np.arange(_NODES) + 0.5) / _NODES)
        nodes = np.tile(quantiles / quantiles.std(), (response.outputs, 1))
        self._nodes = self._random.permuted(nodes, axis=1)
        self.mean = np.zeros((len(precision), response.outputs))
        self.variance = np.zeros_like(self.mean)

    def reference(
        self, like: Tensor, factor_of: Callable[[float], float] = lambda kernel: 1.0
    ) -> SpectralReference:
        """Fit for as long as time allows. ``factor_of`` maps the rows' mean kernel to `factor`."""
        directions, curvatures = np.zeros((self.mean.size, 0)), np.zeros(0)
        self.factor = factor_of(self._kernel(self._predictors()))
        self.variance = 1 / self._curvature(self._predictors())[0]
        with suppress(OutOfTimeError):
            for _ in range(_MAX_STEPS):
                eta = self._predictors()
                self.factor = factor_of(self._kernel(eta))
                diagonal, times = self._curvature(eta)
                gain, ratio = self._step(eta, diagonal, times), diagonal * self.variance
                self.variance /= np.clip(ratio, 1 / 16, 16) ** 0.7
                if gain < _CLOSE and np.abs(np.log(ratio)).max() < _SETTLED:
                    break
            sd, times = np.sqrt(self.variance).ravel(), self._curvature(self._predictors())[1]
            start = self._random.standard_normal(len(sd))
            directions, curvatures = _outliers(lambda z: sd * times(sd * z), start)
        parts = self.mean.ravel(), np.sqrt(self.variance).ravel(), directions, curvatures**-0.5
        return SpectralReference(*(from_host(part, like) for part in parts))

    def _predictors(self) -> Tensor:
        """Return equally likely values of each row's η, ``(rows, outputs, nodes)``."""
        sd = np.sqrt(self.matrix.squares_times(self.variance))
        return torch.from_numpy(
            self.matrix.times(self.mean)[..., None] + sd[..., None] * self._nodes
        )

    def _kernel(self, eta: Tensor) -> float:
        return float((self.weights * self.response.kernel(eta, self.y).mean(2).numpy()).sum())

    def _curvature(self, eta: Tensor) -> tuple[Array, Callable[[Array], Array]]:
        """Return the diagonal of minus the mean Hessian, and its product with a flat vector."""
        rows, weights = self.response.information(eta, self.y), self.factor * self.weights

        def times(flat: Array) -> Array:
            check_deadline()
            w = flat.reshape(self.mean.shape)
            change = rows.times(torch.from_numpy(self.matrix.times(w))[..., None])[..., 0].numpy()
            return (self.matrix.transposed_times(weights * change) + self.precision * w).ravel()

        own = self.matrix.squares_transposed_times(weights * rows.diagonal[..., 0].numpy())
        return own + self.precision, times

    def _step(self, eta: Tensor, diagonal: Array, times: Callable[[Array], Array]) -> float:
        """Move the mean by a damped Newton step. Return what the whole step promised."""
        slopes = self.factor * self.weights * self.response.slope(eta, self.y).mean(2).numpy()
        gradient = self.matrix.transposed_times(slopes) - self.precision * self.mean
        sd = diagonal.ravel() ** -0.5
        scaled = LinearOperator((len(sd), len(sd)), lambda z: sd * times(sd * z), dtype=float)
        step = sd * cg(scaled, sd * gradient.ravel(), rtol=0.03, maxiter=_MAX_CG_STEPS)[0]
        change = step.reshape(self.mean.shape)
        moved = torch.from_numpy(self.matrix.times(change))[..., None]

        def height(length: float) -> float:
            prior = (self.precision * (self.mean + length * change) ** 2).sum() / 2
            return self.factor * self._kernel(eta + length * moved) - prior

        start, promise = height(0), float(step @ gradient.ravel())
        for length in 0.5 ** np.arange(_MAX_HALVINGS):
            if height(length) >= start + 0.1 * length * promise:
                self.mean += length * change
                return promise / 2
        return 0.0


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
