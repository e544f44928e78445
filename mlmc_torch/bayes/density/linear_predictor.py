"""A user's regression, whose coefficients w reach the likelihood only through η = X w.

Then w's block of the Hessian is Xᵀ diag(∂²ℓ/∂η²) X: one pass over the data, where autograd takes
one for each coefficient. The likelihood is read as a function of η by handing it η as the only
column of X, and 1 as its coefficient. Shapes merely suggest this structure, so each Hessian is
checked against autograd on all rows, and discarded if they differ.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.coordinates.affine import DenseReference, Reference
from mlmc_torch.bayes.density.base import (
    STENCIL,
    Expansion,
    LogDensity,
    beyond_quadratic,
    derivative,
    weighted_gram,
)
from mlmc_torch.bayes.model.data import fill_rows
from mlmc_torch.bayes.model.index_guard import checked_indices
from mlmc_torch.bayes.model.spec import ModelSpec
from mlmc_torch.bayes.model.vectorise import Batching, batched
from mlmc_torch.runtime.deadline import OutOfTimeError
from mlmc_torch.runtime.layout import as_tree, leaves

# Parameters beside w, such as an intercept or a noise scale. Each costs a pass.
_MAX_OTHERS = 4
_MIN_COEFFICIENTS = 8
# Below this many rows × parameters, autograd's own Hessian is as quick.
_WORTHWHILE = 2**19
# How far the check may be off, in roundings.
_SLACK = 1000


@dataclass(frozen=True)
class Predictor:
    """Where X is among the data's arrays, and w among the parameters and their coordinates."""

    array: int
    name: str | None
    coordinates: slice


def regression_density(model: ModelSpec) -> LogDensity:
    """Return the density of a user's model, as a regression if its shapes suggest one."""
    layout, stop = model.space.layout, 0
    for name, size in zip(layout.shapes, layout.sizes, strict=True):
        stop += size
        if model.divisible and size >= max(_MIN_COEFFICIENTS, layout.size - _MAX_OTHERS):
            for index, row in enumerate(model.data.take(slice(1))):
                if row.shape == (1, size) and row.is_floating_point():
                    return PredictorDensity(model, Predictor(index, name, slice(stop - size, stop)))
    return LogDensity(model)


class PredictorDensity(LogDensity):
    """A `LogDensity` with cheaper Hessians and influences, for as long as its guess holds."""

    def __init__(self, model: ModelSpec, predictor: Predictor) -> None:
        super().__init__(model)
        self.predictor, self._confirmed = predictor, False
        every, own = torch.arange(self.dimension, device=model.start.device), predictor.coordinates
        others = torch.cat([every[: own.start], every[own.stop :]])
        self._other_axes = (others[:, None] == every).to(model.start.dtype)

    def expand(self, reference: DenseReference) -> Expansion:
        expansion = None
        if self.rows * self.dimension >= _WORTHWHILE:
            try:
                expansion = self._checked_expansion(reference)
            except OutOfTimeError:
                raise
            except Exception:
                # The likelihood may refuse a single column in any way it likes.
                expansion = None
        self._confirmed = expansion is not None
        return expansion or super().expand(reference)

    def influence(self, reference: Reference, generator: Generator) -> Tensor:
        """Move each row's η by its own standard deviation, in place of random lines."""
        if not (self._confirmed and isinstance(reference, DenseReference)):
            return super().influence(reference, generator)
        return fill_rows(self.rows, self._influences(reference))

    def _checked_expansion(self, reference: DenseReference) -> Expansion | None:
        mean, scale, others = reference.mean, reference.scale.double(), self._other_axes
        # A single column could broadcast to rows × rows, which is best found out on a few.
        few = self.model.data.take(slice(3))
        # It could also be indexed by a class number.
        with checked_indices(mean):
            if self._values(mean[None], mean.new_zeros(1, 3), few).shape != (1, 3):
                return None
        hessian = self._coefficient_hessian(reference)
        probe = torch.arange(1, len(mean) + 1).to(mean).square().sin()
        directions = torch.cat([reference.push(probe[None]), others])
        value, gradient, products = self.curvature(mean, directions)
        # The other parameters' rows of the Hessian, which are its columns too.
        moves = others.double() @ scale
        crossed = moves.T @ products[1:] @ scale
        hessian += crossed + crossed.T - moves.T @ products[1:] @ others.double().T @ moves
        expected = products[0] @ scale
        allowed = _SLACK * torch.finfo(mean.dtype).eps * expected.norm()
        if not (hessian @ probe.double() - expected).norm() < allowed:
            return None
        return Expansion(value, gradient @ scale, (hessian + hessian.T) / 2)

    def _coefficient_hessian(self, reference: DenseReference) -> Tensor:
        """Return what w's block contributes to the Hessian in z, the prior's part included."""
        mean, coordinates = reference.mean, self.predictor.coordinates
        scale = torch.zeros_like(reference.scale)
        scale[coordinates] = reference.scale[coordinates]
        total = torch.zeros_like(scale, dtype=torch.float64)
        # A tape would leave out the check of indices.
        bends_of = self._taped(self._block_bends) if mean.is_cpu else self._block_bends
        for batch, _ in self._blocks(1, self.dimension):
            with checked_indices(mean), torch.set_grad_enabled(not mean.is_cpu):
                bends = bends_of(mean, *batch)[0].detach()
            whitened = batch[self.predictor.array] @ scale[coordinates]
            total += weighted_gram(whitened, bends)
        bends = self.prior_alone().curvature(mean, scale.T)[2]
        return self.scale * total + bends @ scale.double()

    def _block_bends(self, x: Tensor, *batch: Tensor) -> tuple[Tensor]:
        """Return ∂²ℓ/∂η² for each row."""
        eta = (batch[self.predictor.array] @ x[self.predictor.coordinates]).requires_grad_()
        slopes = derivative(self._values(x[None], eta[None], batch).sum(), eta, create_graph=True)
        return (derivative(slopes.sum(), eta),)

    def _influences(self, reference: DenseReference) -> Iterator[Tensor]:
        """Split each η's spread into what goes with the other parameters, and the rest."""
        mean, coordinates = reference.mean, self.predictor.coordinates
        basis = torch.linalg.qr((self._other_axes @ reference.scale).T).Q
        shift, scale = reference.push(basis.sum(1)), reference.scale[coordinates]
        rest = scale - scale @ basis @ basis.T
        lines = [(step, side) for step in STENCIL for side in (1, -1)[: 1 + basis.shape[1]]]
        steps, sides = mean.new_tensor([(0, 0), *lines]).T[..., None]
        x = mean + steps * shift
        self.meter.rows += len(lines) * self.rows
        for batch, _ in self._blocks(1, self.dimension):
            yield self._taped(self._block_spread_influence)(x, steps * sides, rest, *batch)[0]

    def _block_spread_influence(
        self, x: Tensor, steps: Tensor, rest: Tensor, *batch: Tensor
    ) -> tuple[Tensor]:
        X = batch[self.predictor.array]
        spread = torch.linalg.vector_norm(X @ rest, dim=1)
        eta = torch.addmm(steps * spread, x[:, self.predictor.coordinates], X.T)
        return (beyond_quadratic(self._values(x, eta, batch)),)

    def _values(self, x: Tensor, eta: Tensor, batch: tuple[Tensor, ...]) -> Tensor:
        """Return the log likelihoods at ``eta``, ``(n, rows)``, and the other parameters of x."""
        index, name = self.predictor.array, self.predictor.name

        def values(point: Tensor, column: Tensor) -> Tensor:
            named = leaves(self.model.space.constrain(point), "params")
            named[name] = x.new_ones((1,) * named[name].ndim)
            rows = (*batch[:index], column[:, None], *batch[index + 1 :])
            return self.model.log_likelihood(as_tree(named), *rows).flatten()

        return batched(Batching.VMAP, values, "log_likelihood", x, eta)
