"""Affine coordinates, x = mean + A z. With z standard normal, x is a Gaussian near the mass."""

from abc import abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from mlmc_torch.bayes.transforms.coordinates import Coordinates

# Above this many parameters, a map that is fitted to draws is diagonal plus low rank.
MAX_DENSE = 768


class Reference(Coordinates):
    """The affine kind, from whitened z to x. Its Jacobian is constant, and needs no autograd."""

    mean: Tensor

    @abstractmethod
    def push(self, z: Tensor) -> Tensor:
        """Return the offset ``A z``."""

    @abstractmethod
    def pull(self, gradient: Tensor) -> Tensor:
        """Return ``Aᵀ gradient``: a gradient in x as a gradient in z."""

    @abstractmethod
    def unpull(self, gradient: Tensor) -> Tensor:
        """Undo `pull`."""

    @property
    @abstractmethod
    def log_determinant(self) -> Tensor:
        """log |det A|."""

    @property
    @abstractmethod
    def sd(self) -> Tensor:
        """The marginal standard deviations of x."""

    def __call__(self, z: Tensor) -> Tensor:
        """Return the x of ``z``."""
        return self.mean + self.push(z)

    def forward(self, u: Tensor) -> tuple[Tensor, Tensor]:
        return self(u), self.log_determinant.expand(u.shape[:-1])


class DenseReference(Reference):
    """A reference with a full matrix ``A = scale``."""

    def __init__(self, mean: Tensor, scale: Tensor) -> None:
        self.mean, self.scale = mean, scale.to(mean.dtype)

    def push(self, z: Tensor) -> Tensor:
        return z @ self.scale.T

    def pull(self, gradient: Tensor) -> Tensor:
        return gradient @ self.scale

    def unpull(self, gradient: Tensor) -> Tensor:
        return (gradient.double() @ self.inverse_scale).to(gradient.dtype)

    def inverse(self, x: Tensor) -> Tensor:
        return ((x - self.mean).double() @ self.inverse_scale.T).to(x.dtype)

    @property
    def log_determinant(self) -> Tensor:
        return self.scale.slogdet().logabsdet

    @property
    def sd(self) -> Tensor:
        return self.scale.norm(dim=1)

    @cached_property
    def inverse_scale(self) -> Tensor:
        """``A⁻¹`` in float64."""
        return torch.linalg.inv_ex(self.scale.double()).inverse

    def moved(self, shift: Tensor | None = None, stretch: Tensor | None = None) -> "DenseReference":
        """Return the reference whose coordinates u satisfy ``z = shift + stretch u``."""
        scale = self.scale.double()
        mean = self.mean if shift is None else (self.mean + scale @ shift.double()).to(self.mean)
        return DenseReference(mean, scale if stretch is None else scale @ stretch.double())


class LowRankReference(Reference):
    """``A = diag(diagonal) (I + U diag(factors − 1) Uᵀ)``, for orthonormal ``U = directions``."""

    def __init__(self, mean: Tensor, diagonal: Tensor, directions: Tensor, factors: Tensor) -> None:
        self.mean, self.diagonal = mean, diagonal
        self.directions, self.factors = directions, factors

    @classmethod
    def unit(cls, mean: Tensor, diagonal: Tensor | None = None) -> "LowRankReference":
        """Return the reference of rank 0, by default a mere shift."""
        diagonal = torch.ones_like(mean) if diagonal is None else diagonal
        return cls(mean, diagonal, mean.new_zeros(len(mean), 0), mean.new_zeros(0))

    def push(self, z: Tensor) -> Tensor:
        return self.diagonal * self._stretch(z, self.factors)

    def pull(self, gradient: Tensor) -> Tensor:
        return self._stretch(self.diagonal * gradient, self.factors)

    def unpull(self, gradient: Tensor) -> Tensor:
        return self._stretch(gradient, 1 / self.factors) / self.diagonal

    def inverse(self, x: Tensor) -> Tensor:
        return self._stretch((x - self.mean) / self.diagonal, 1 / self.factors)

    @property
    def log_determinant(self) -> Tensor:
        return self.diagonal.log().sum() + self.factors.log().sum()

    @property
    def sd(self) -> Tensor:
        variance = 1 + self.directions.square() @ (self.factors.square() - 1)
        return self.diagonal * variance.clamp_min(torch.finfo(variance.dtype).eps).sqrt()

    def _stretch(self, z: Tensor, factors: Tensor) -> Tensor:
        if not len(factors):
            return z
        return z + (z @ self.directions * (factors - 1)) @ self.directions.T


class SpectralReference(LowRankReference):
    """One whose directions are a Hessian's eigenvectors, which a fit to a few draws would lose."""
