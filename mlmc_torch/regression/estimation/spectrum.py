"""A linear regression's data along the singular vectors of X, where the prior is N(0, I)."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Generator, Tensor

from mlmc_torch.bayes.model.rows.sparse_rows import SparseRows
from mlmc_torch.regression.design.sparse import CentredMatrix
from mlmc_torch.regression.families.gaussian import FLOOR, size_and_spread
from mlmc_torch.regression.matrices import Array, from_host, to_host
from mlmc_torch.runtime.streams import normal

# A sparse X with more rows than this, and more columns, is left to chains.
_MAX_RANK = 5000


class Basis(ABC):
    """Singular vectors, as directions in the coefficients' own units.

    Attributes:
        is_complete: Whether they span every direction. Along the others the prior is all there is.
    """

    is_complete = True

    @abstractmethod
    def combine(self, amounts: Tensor) -> Tensor:
        """Sum the directions: ``(n, rank)`` -> ``(n, terms)``."""

    def draw(self, centre: Tensor, width: Tensor, generator: Generator) -> Tensor:
        """Draw coefficients that have these means and sds along the directions."""
        return self.combine(centre + width * normal(centre.shape, centre, generator))


@dataclass(frozen=True)
class _FullBasis(Basis):
    directions: Tensor

    def combine(self, amounts: Tensor) -> Tensor:
        return amounts @ self.directions


@dataclass(frozen=True)
class _RowBasis(Basis):
    """Directions ``mixtures @ X × prior_scale²``, which are never held all at once."""

    X: CentredMatrix
    mixtures: Tensor
    prior_scale: Tensor
    is_complete = False

    def combine(self, amounts: Tensor) -> Tensor:
        sums = self.X.transposed_times(to_host(amounts @ self.mixtures).T)
        return from_host(sums.T, amounts).mul_(self.prior_scale.square())

    def draw(self, centre: Tensor, width: Tensor, generator: Generator) -> Tensor:
        prior = normal((len(centre), len(self.prior_scale)), centre, generator)
        prior *= self.prior_scale
        along = from_host(self.X.times(to_host(prior).T).T, centre) @ self.mixtures.T
        return prior.add_(self.combine(centre + (width - 1) * along))


@dataclass(frozen=True)
class Spectrum:
    """The data, one direction at a time.

    Attributes:
        strength: ``(rank,)`` singular values.
        signal: ``(rank,)``, y along each of them.
        residual: The squared length of the rest of y.
        count: The sum of the weights.
        size: The root mean square of y.
        prior: The log density of σ's prior.
        rounding: What the squares of the singular values may be off by, if that can matter.
    """

    basis: Basis
    strength: Tensor
    signal: Tensor
    residual: Tensor
    count: float
    size: float
    prior: Callable[[Tensor], Tensor]
    rounding: float = 0.0

    @classmethod
    def of(
        cls,
        X: Tensor | SparseRows,
        y: Tensor,
        weights: Tensor,
        prior_scale: Tensor,
        prior: Callable[[Tensor], Tensor],
    ) -> "Spectrum":
        """Decompose X ``(rows, terms)``, in float64."""
        if isinstance(X, Tensor):
            joined = torch.column_stack([X, y]).mul_(weights.sqrt()[:, None])
            found = _by_columns(torch.linalg.qr(joined, mode="r").R, prior_scale)
        elif X.shape[1] <= len(X):
            found = _by_columns(_gram_root(X, y, weights), prior_scale)
        else:
            found = _by_rows(X, y, weights, prior_scale)
        basis, strength, signal, residual, rounding = found
        count, size = float(weights.sum()), size_and_spread(y, weights / weights.sum())[0]
        # This least σ keeps the posterior of an exact fit proper.
        residual = residual + count * (FLOOR * size) ** 2
        return cls(basis, strength, signal, residual, count, size, prior, rounding)

    def log_density(self, log_noise: Tensor) -> Tensor:
        """Return the unnormalised log posterior of log σ, ``(nodes,)``."""
        variance = (2 * log_noise).exp()
        ratio = self.strength.square() / variance[:, None]
        misfit = (self.signal.square() / (1 + ratio)).sum(1) + self.residual
        likelihood = -0.5 * (misfit / variance + ratio.log1p().sum(1)) - self.count * log_noise
        return likelihood + self.prior(log_noise.exp()) + log_noise

    def conditional(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and sd along each direction given σ, both ``(len(noise), rank)``."""
        total = self.strength.square() + noise[:, None].square()
        return self.strength * self.signal / total, noise[:, None] / total.sqrt()

    def rounding_error(self, noise: float) -> float:
        """Return the share by which `rounding` may change a direction's law, given σ.

        Directions lost in the rounding count too, unless y has no part along them.
        """
        is_fitted = self.residual < 2 * self.count * (FLOOR * self.size) ** 2 and len(self.strength)
        return self.rounding / (noise**2 + (float(self.strength.min()) ** 2 if is_fitted else 0))


def has_spectrum(X: Array | SparseRows) -> bool:
    """Whether the decomposition is affordable."""
    return not isinstance(X, SparseRows) or min(X.shape) <= _MAX_RANK


_Parts = tuple[Basis, Tensor, Tensor, Tensor, float]


def _by_columns(root: Tensor, prior_scale: Tensor) -> _Parts:
    """Decompose any matrix whose columns have the inner products of those of (X, y)."""
    terms = len(prior_scale)
    left, strength, right = torch.linalg.svd(root[:, :terms] * prior_scale)
    rank, along = len(strength), root[:, terms] @ left
    strength, signal = (
        torch.nn.functional.pad(values, (0, terms - rank)) for values in (strength, along[:rank])
    )
    return _FullBasis(right * prior_scale), strength, signal, along[rank:].square().sum(), 0.0


def _gram_root(X: SparseRows, y: Tensor, weights: Tensor) -> Tensor:
    """Return a square root of the Gram matrix of (X, y), as accurate in small columns as large."""
    matrix = CentredMatrix.of(X, to_host(weights.sqrt()))
    joined = sparse.hstack(
        [matrix.plain, sparse.csr_array(to_host(y * weights.sqrt())[:, None])], "csr"
    )
    gram = from_host((joined.T @ joined).toarray(), y)
    sizes = torch.where(gram.diagonal() > 0, gram.diagonal().sqrt(), 1)
    squares, axes = torch.linalg.eigh(gram / sizes / sizes[:, None])
    squares = torch.where(squares > _rounding(squares), squares, 0)
    root = squares.sqrt()[:, None] * axes.T * sizes
    return root - root[:, :1] * from_host(np.r_[matrix.centre[:, 0], 0], y)


def _by_rows(X: SparseRows, y: Tensor, weights: Tensor, prior_scale: Tensor) -> _Parts:
    """Decompose the rows × rows matrix of inner products."""
    matrix, variance = CentredMatrix.of(X, to_host(weights.sqrt())), to_host(prior_scale) ** 2
    plain, first, centre = matrix.plain, matrix.first, matrix.centre[:, 0]
    cross = (plain @ (variance * centre))[:, None] - first * (variance @ centre**2) / 2
    products = (plain.multiply(variance) @ plain.T).toarray() - cross * first.T - first * cross.T
    squares, left = torch.linalg.eigh(from_host(products, y))
    rounding, along = _rounding(squares), (y * weights.sqrt()) @ left
    seen = squares > rounding
    strength = squares[seen].sqrt()
    basis = _RowBasis(matrix, (left[:, seen] / strength).T, prior_scale)
    return basis, strength, along[seen], along[~seen].square().sum(), rounding


def _rounding(eigenvalues: Tensor) -> float:
    return 16 * torch.finfo(eigenvalues.dtype).eps * float(eigenvalues[-1])
