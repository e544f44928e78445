"""A user's regression, whose coefficients wₖ reach the likelihood only through ηₖ = X wₖ.

Then their blocks of the Hessian are Xᵀ diag(∂²ℓ/∂ηⱼ∂ηₖ) X: one pass over the data, where autograd
takes one for each coefficient. The likelihood is read as a function of the ηₖ by handing it those
as the only columns of X, and unit vectors as their coefficients. Shapes merely suggest this
structure, so each Hessian is checked against autograd on all rows, and discarded if they differ.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.density.base import Expansion, LogDensity
from mlmc_torch.bayes.density.compiled import CompiledDensity
from mlmc_torch.bayes.density.influence import STENCIL, beyond_quadratic
from mlmc_torch.bayes.model.batching.index_guard import checked_indices
from mlmc_torch.bayes.model.batching.vectorise import Batching, batched, derivative, if_possible
from mlmc_torch.bayes.model.rows.data import fill_rows
from mlmc_torch.bayes.model.spec import ModelSpec
from mlmc_torch.bayes.transforms.affine import DenseReference, Reference
from mlmc_torch.runtime.layout import as_tree, leaves

# Parameters beside the wₖ, such as an intercept or a noise scale. Each costs a pass.
_MAX_OTHERS = 4
_MIN_COEFFICIENTS, _MAX_PREDICTORS = 8, 4
# Below this many rows × parameters, autograd's own Hessian is as quick.
_WORTHWHILE = 2**18
# How far the check may be off. A float64 model often has constants in float32.
_SLACK = 1000 * torch.finfo(torch.float32).eps


@dataclass(frozen=True)
class Predictor:
    """Where X is among the data's arrays, and w among the parameters and their coordinates."""

    array: int
    name: str | None
    coordinates: slice


def regression_density(model: ModelSpec) -> LogDensity:
    """Return the density of a user's model, as a regression if its shapes suggest one."""
    if not model.divisible:
        return LogDensity(model)
    layout, first, stop = model.space.layout, model.data.take(slice(1)), 0
    predictors: list[Predictor] = []
    for name, size in zip(layout.shapes, layout.sizes, strict=True):
        stop += size
        fits = [
            i for i, row in enumerate(first) if row.shape == (1, size) and row.is_floating_point()
        ]
        # Matrices of one width are paired with their coefficients in order.
        unused = [i for i in fits if all(i != earlier.array for earlier in predictors)]
        if fits and size > _MAX_OTHERS:
            predictors.append(Predictor((unused or fits)[0], name, slice(stop - size, stop)))
    count = sum(own.coordinates.stop - own.coordinates.start for own in predictors)
    is_likely = count >= max(_MIN_COEFFICIENTS, layout.size - _MAX_OTHERS)
    if is_likely and len(predictors) <= _MAX_PREDICTORS:
        return PredictorDensity(model, predictors)
    return CompiledDensity(model)


class PredictorDensity(CompiledDensity):
    """A `LogDensity` with cheaper Hessians and influences, for as long as its guess holds."""

    def __init__(self, model: ModelSpec, predictors: list[Predictor]) -> None:
        super().__init__(model)
        self.predictors, self._confirmed = predictors, False
        axes = torch.eye(self.dimension, dtype=model.start.dtype, device=model.start.device)
        ends = [end for own in predictors for end in (own.coordinates.start, own.coordinates.stop)]
        self._other_axes = torch.cat(axes.tensor_split(ends)[::2])

    def expand(self, reference: DenseReference) -> Expansion:
        expansion = None
        if self.rows * self.dimension >= _WORTHWHILE and self._accepts_predictors(reference.mean):
            with if_possible():
                expansion = self._checked_expansion(reference)
        self._confirmed = expansion is not None
        return expansion or super().expand(reference)

    def influence(self, reference: Reference, generator: Generator) -> Tensor:
        """Move each row's η by its own standard deviation, in place of random lines."""
        if self._confirmed and isinstance(reference, DenseReference):
            is_lone = len(self.predictors) == 1
            influences = self._influences_by_lines if is_lone else self._influences_by_bends
            return fill_rows(self.rows, influences(reference))
        return super().influence(reference, generator)

    def _accepts_predictors(self, x: Tensor) -> bool:
        """Try so few columns on a few rows, since they could broadcast to rows × rows."""
        few, zeros = self.model.data.take(slice(3)), x.new_zeros(len(self.predictors), 1, 3)
        # They could also be indexed by a class number.
        with checked_indices(x):
            try:
                return self._values(x[None], zeros, few).shape == (1, 3)
            except Exception:
                # The user's own code has been given shapes that it may refuse in any way it likes.
                return False

    def _checked_expansion(self, reference: DenseReference) -> Expansion | None:
        mean, scale, others = reference.mean, reference.scale.double(), self._other_axes
        hessian = self._coefficient_hessian(reference)
        probe = torch.arange(1, len(mean) + 1).to(mean).square().sin()
        directions = torch.cat([reference.push(probe[None]), others])
        value, gradient, products = self.curvature(mean, directions)
        # The other parameters' rows of the Hessian, which are its columns too.
        moves = others.double() @ scale
        crossed = moves.T @ products[1:] @ scale
        hessian += crossed + crossed.T - moves.T @ products[1:] @ others.double().T @ moves
        expected = products[0] @ scale
        allowed = _SLACK * expected.norm()
        if not (hessian @ probe.double() - expected).norm() < allowed:
            return None
        return Expansion(value, gradient @ scale, (hessian + hessian.T) / 2)

    def _coefficient_hessian(self, reference: DenseReference) -> Tensor:
        """Return what the wₖ contribute to the Hessian in z, the prior's part included."""
        mean, scale = reference.mean, reference.scale.double()
        # Each X is whitened by a square root of its own coefficients' covariance.
        factors = [torch.linalg.qr(scale[own.coordinates].T) for own in self.predictors]
        roots = [triangle.T.to(mean) for _, triangle in factors]
        pairs = list(itertools.combinations_with_replacement(range(len(roots)), 2))
        sums = {(j, k): scale.new_zeros(len(roots[j]), len(roots[k])) for j, k in pairs}
        passes = self.passes if len(roots) == 1 else None
        # A tape would leave out the check of indices, and a few long blocks do not repay one.
        is_taped = mean.is_cpu and not passes
        bends_of = self._taped(self._block_bends) if is_taped else self._block_bends
        for batch, _ in self._blocks(1, 1 if passes else max(map(len, roots))):
            with checked_indices(mean), torch.set_grad_enabled(not is_taped):
                bends = bends_of(mean, mean.new_zeros(()), *batch)
            matrices = [batch[own.array] for own in self.predictors]
            if passes:
                sums[0, 0] += passes.whitened_gram(matrices[0], roots[0], bends[0][0])
                continue
            white = [X @ root for X, root in zip(matrices, roots, strict=True)]
            for j, k in pairs:
                sums[j, k] += white[j].T @ (white[k] * bends[j][k, :, None].detach())
        blocks = {(j, k): factors[j].Q @ block @ factors[k].Q.T for (j, k), block in sums.items()}
        total = sum(block if j == k else block + block.T for (j, k), block in blocks.items())
        scale = scale - self._other_axes.T.double() @ (self._other_axes.double() @ scale)
        return self.scale * total + self.prior_alone().curvature(mean, scale.T.to(mean))[2] @ scale

    def _block_bends(self, x: Tensor, move: Tensor, *batch: Tensor) -> tuple[Tensor, ...]:
        """Return ∂²ℓ/∂ηⱼ∂ηₖ at η + ``move``, for each j as ``(k, rows)``."""
        eta = torch.stack([batch[own.array] @ x[own.coordinates] for own in self.predictors])
        eta = eta + move
        total = self._values(x[None], eta.requires_grad_()[:, None], batch).sum()
        return tuple(derivative(row.sum(), eta) for row in derivative(total, eta, None, True))

    def _influences_by_bends(self, reference: DenseReference) -> Iterator[Tensor]:
        """Move one η at a time, and measure the change in all bends. No line shows them all."""
        mean, count = reference.mean, len(self.predictors)
        scales = [reference.scale[own.coordinates] for own in self.predictors]
        steps = torch.eye(count + 1, count, dtype=mean.dtype, device=mean.device)[..., None]
        bends_of = self._taped(self._block_bends)
        self.meter.rows += count * self.rows
        for batch, _ in self._blocks(1, max(map(len, scales))):
            whitened = map(torch.matmul, (batch[own.array] for own in self.predictors), scales)
            spreads = torch.stack([torch.linalg.vector_norm(part, dim=1) for part in whitened])
            bends = torch.stack([torch.stack(bends_of(mean, x * spreads, *batch)) for x in steps])
            changes = (bends[:-1] - bends[-1]) * spreads * spreads[:, None]
            yield changes.square().sum((0, 1, 2)).sqrt()

    def _influences_by_lines(self, reference: DenseReference) -> Iterator[Tensor]:
        """Split a lone η's spread into what goes with the other parameters, and the rest."""
        mean, (own,) = reference.mean, self.predictors
        basis = torch.linalg.qr((self._other_axes @ reference.scale).T).Q
        shift, scale = reference.push(basis.sum(1)), reference.scale[own.coordinates]
        rest = scale - scale @ basis @ basis.T
        lines = [(step, side) for step in STENCIL for side in (1, -1)[: 1 + basis.shape[1]]]
        steps, sides = mean.new_tensor([(0, 0), *lines]).T[..., None]
        x = mean + steps * shift
        self.meter.rows += len(lines) * self.rows
        passes = self.passes
        root = torch.linalg.qr(rest.T).R.T if passes else rest
        for batch, _ in self._blocks(1, len(x) if passes else self.dimension):
            X = batch[own.array]
            spread = passes.whitened_norms(X, root) if passes else (X @ root).norm(dim=1)
            yield self._taped(self._block_spread_influence)(x, steps * sides, spread, *batch)[0]

    def _block_spread_influence(
        self, x: Tensor, steps: Tensor, spread: Tensor, *batch: Tensor
    ) -> tuple[Tensor]:
        (own,) = self.predictors
        eta = torch.addmm(steps * spread, x[:, own.coordinates], batch[own.array].T)
        return (beyond_quadratic(self._values(x, eta[None], batch)),)

    def _values(self, x: Tensor, eta: Tensor, batch: tuple[Tensor, ...]) -> Tensor:
        """Return the log likelihoods at ``eta``, ``(k, n, rows)``, and the other parameters."""

        def values(point: Tensor, columns: Tensor) -> Tensor:
            named, rows = leaves(self.model.space.constrain(point), "params"), list(batch)
            for array in {own.array for own in self.predictors}:
                sharing = [k for k, own in enumerate(self.predictors) if own.array == array]
                rows[array] = torch.stack([columns[k] for k in sharing], 1)
                units = torch.eye(len(sharing), dtype=x.dtype, device=x.device)
                for k, unit in zip(sharing, units, strict=True):
                    shape = named[name := self.predictors[k].name].shape
                    named[name] = unit.view([1 if size == 1 else -1 for size in shape])
            return self.model.log_likelihood(as_tree(named), *rows).flatten()

        return batched(Batching.VMAP, values, "log_likelihood", x, eta.transpose(0, 1))
