"""Block elimination of the precision Q = A + P of w, where A is the data's and P the prior's.

The largest factor's block is block diagonal, so it is eliminated exactly. The other large terms,
the middle ones, are eliminated by an incomplete Cholesky factorisation, whose worst directions a
low-rank correction mends. Conjugate gradients then give the exact precision of the few outer
unknowns: the small factors and the coefficients.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mlmc_torch.regression.design.grouped import GroupedDesign, Slot
from mlmc_torch.regression.matrices import Array, Sparse, compact, densified

_FIRST_RANK, _MOST_RANK = 32, 512
# The most numbers that the correction may hold.
_ROOM = 2**21
_SUBSPACE_STEPS = 4
# How far from 1 the whitened precision of a direction is.
_NEGLIGIBLE, _NEEDED = 0.03, 0.15
_SOLVE_TOLERANCE = 1e-6
_SOLVE_STEPS = 200


@dataclass(frozen=True)
class Stage:
    """A large term, given the terms after it.

    Attributes:
        pivots: The data's precision of each group, ``(groups, width, width)``.
        blocks: The pivots plus the prior's precision.
        precision: The same as a sparse matrix D.
        root: R, with R Rᵀ = D⁻¹.
        coupling: The term's rows of the precision, in the columns of the later large terms.
    """

    slot: Slot
    pivots: Array
    blocks: Array
    precision: Sparse
    root: Sparse
    coupling: Sparse


class Elimination:
    """The factorisation of Q.

    Args:
        design: The terms.
        gram: A.
        priors: For each term, the prior's precision of a group, ``(groups or 1, width, width)``.
        previous: An earlier factorisation, whose correction this one starts from.

    Attributes:
        regression: Minus the change in the middle terms' mean for a change in the outer unknowns.
        outer: The marginal precision of the outer unknowns.
        directions: With ``stretches``, the correction I + U diag(stretches − 1) Uᵀ.
    """

    def __init__(
        self,
        design: GroupedDesign,
        gram: Sparse,
        priors: list[Array],
        previous: "Elimination | None",
    ) -> None:
        self.design, self.gram, self.priors = design, gram, priors
        blocks = [_spread(prior, slot) for prior, slot in zip(priors, design.slots, strict=True)]
        self.prior = sparse.csr_array(sparse.block_diag(blocks))
        self.stages = _incomplete_cholesky(design, gram, priors)
        exact = bool(design.large and design.large[0] is not design.coefficients)
        self.middle = self.stages[exact:]
        self.begin = begin = design.large[0].stop if exact else 0
        self.end = end = design.large[-1].stop if design.large else 0
        self._root = self.stages[0].root if exact else sparse.csr_array((0, 0))
        self._inner = self._root.T @ gram[:begin, begin:end]
        self._across = compact(self._root.T @ gram[:begin, end:])
        rest = gram[begin:, begin:] + self.prior[begin:, begin:]
        self._own = rest[: end - begin, : end - begin]

        self._fit_correction(previous)
        edge = rest[: end - begin, end - begin :].toarray()
        edge = edge - densified(self._inner.T @ self._across)
        self.regression = V = self._solve_middle(edge)
        # In this form an error in V enters squared, and cannot make the result indefinite.
        outer: Array = rest[end - begin :, end - begin :].toarray() + V.T @ (
            self._schur(V) - 2 * edge
        )
        outer -= densified(self._across.T @ self._across)
        self.outer = (outer + outer.T) / 2

    def solve(self, gradient: Array) -> Array:
        """Return ``Q⁻¹ gradient``."""
        first, middle = gradient[: self.begin], gradient[self.begin : self.end]
        first = np.asarray(self._root.T @ first)
        middle = middle - self._inner.T @ first
        root, across = inverse_root(self.outer), self._across.T @ first
        outer = root @ (root.T @ (gradient[self.end :] - across - self.regression.T @ middle))
        middle = self._solve_middle(middle[:, None])[:, 0] - self.regression @ outer
        first = self._root @ (first - self._inner @ middle - self._across @ outer)
        return np.concatenate([first, middle, outer])

    def outer_coupling(self, stage: Stage) -> Sparse | Array:
        """Return the columns that extend a stage's ``coupling`` to the outer unknowns."""
        slot = stage.slot
        if slot.start < self.begin:
            return compact(self.gram[slot.span, self.end :])
        own, later = np.split(self.regression[slot.start - self.begin :], [slot.size])
        return stage.precision @ own + stage.coupling @ later

    def _schur(self, v: Array) -> Array:
        """Multiply by the middle terms' precision, with the largest factor integrated out."""
        return self._own @ v - self._inner.T @ (self._inner @ v)

    def _push(self, z: Array) -> Array:
        """Multiply by the incomplete factorisation's root of the middle terms' covariance."""
        later = z[:0]
        for stage in reversed(self.middle):
            own = z[stage.slot.start - self.begin : stage.slot.stop - self.begin]
            own = stage.root @ (own - stage.root.T @ (stage.coupling @ later))
            later = np.concatenate([own, later])
        return later

    def _pull(self, gradient: Array) -> Array:
        """Multiply by the transpose of `_push`."""
        parts = [gradient[:0]]
        for stage in self.middle:
            parts.append(stage.root.T @ gradient[: stage.slot.size])
            gradient = gradient[stage.slot.size :] - stage.coupling.T @ (stage.root @ parts[-1])
        return np.concatenate(parts)

    def _fit_correction(self, previous: "Elimination | None") -> None:
        """Find where the whitened precision is furthest from 1, by subspace iteration.

        The subspace doubles from one factorisation to the next while all of it is needed.
        """
        size = self.end - self.begin
        images: Array = previous._images if previous else np.zeros((size, 0))
        rank = 2 * images.shape[1] if previous and previous._is_short else images.shape[1]
        rank = min(max(min(rank, _MOST_RANK, _ROOM // max(size, 1)), _FIRST_RANK), size)
        fresh = np.random.default_rng(rank).standard_normal((size, rank - images.shape[1]))
        images = np.hstack([images, fresh])
        for _ in range(_SUBSPACE_STEPS if fresh.size else _SUBSPACE_STEPS // 2):
            basis = np.linalg.qr(images)[0]
            images = self._pull(self._schur(self._push(basis))) - basis
        excess, rotation = np.linalg.eigh(basis.T @ images)
        kept = np.abs(excess) > _NEGLIGIBLE
        self.directions = basis @ rotation[:, kept]
        self.stretches = np.maximum(1 + excess[kept], 1e-12) ** -0.5
        self._images: Array = images
        self._is_short: bool = bool((np.abs(excess) > _NEEDED).mean() > 0.75) if size else False

    def _solve_middle(self, right: Array) -> Array:
        """Solve with `_schur` for each column of ``right``, by conjugate gradients."""

        def precondition(residual: Array) -> Array:
            z, U = self._pull(residual), self.directions
            return self._push(z + U @ ((self.stretches**2 - 1)[:, None] * (U.T @ z)))

        solution, residual = np.zeros_like(right), right
        direction = precondition(residual)
        size = first = (residual * direction).sum(0)
        for _ in range(_SOLVE_STEPS):
            if (size <= _SOLVE_TOLERANCE**2 * first).all():
                break
            image = self._schur(direction)
            step = size / np.maximum((direction * image).sum(0), 1e-300)
            solution, residual = solution + step * direction, residual - step * image
            smoothed = precondition(residual)
            size, before = (residual * smoothed).sum(0), size
            direction = smoothed + size / np.maximum(before, 1e-300) * direction
        return solution


def inverse_root(precision: Array) -> Array:
    """Return R with R Rᵀ = precision⁻¹, for a matrix that rounding may have made singular."""
    units = np.abs(np.diag(precision)).clip(1e-300) ** -0.5
    values, vectors = np.linalg.eigh(units[:, None] * precision * units)
    return units[:, None] * vectors / np.sqrt(np.abs(values).clip(1e-14))


def _incomplete_cholesky(design: GroupedDesign, gram: Sparse, priors: list[Array]) -> list[Stage]:
    """Eliminate the large terms in turn, each as if its own block were block diagonal."""
    stages: list[Stage] = []
    end = design.large[-1].stop if design.large else 0
    eliminated = sparse.csc_array((0, end))
    for slot, prior in zip(design.large, priors, strict=False):
        own, eliminated = eliminated[:, : slot.size], eliminated[:, slot.size :]
        pivots = _pivots(gram[slot.span, slot.span], own, slot)
        coupling = _pruned(gram[slot.span, slot.stop : end] - own.T @ eliminated, design)
        root = _spread(_inverse_roots(blocks := pivots + prior), slot)
        stages.append(Stage(slot, pivots, blocks, _spread(blocks, slot), root, coupling))
        eliminated = sparse.csc_array(sparse.vstack([eliminated, root.T @ coupling]))
    return stages


def _pivots(block: Sparse, eliminated: Sparse, slot: Slot) -> Array:
    """Return the diagonal blocks of ``block − eliminatedᵀ eliminated``, less any negative part."""
    groups, width = slot.groups, slot.width
    columns = [eliminated[:, a * groups : (a + 1) * groups] for a in range(width)]
    pivots = np.empty((groups, width, width))
    for a, b in zip(*np.triu_indices(width), strict=True):
        entries = block.diagonal((b - a) * groups)[a * groups : (a + 1) * groups]
        pivots[:, a, b] = pivots[:, b, a] = entries - (columns[a] * columns[b]).sum(0)
    if width == 1 or not eliminated.nnz:
        return pivots.clip(0) if width == 1 else pivots
    values, vectors = np.linalg.eigh(pivots)
    return vectors * values.clip(0)[:, None] @ vectors.swapaxes(1, 2)


def _inverse_roots(blocks: Array) -> Array:
    """Return L⁻ᵀ for the Cholesky factor L of each block."""
    if blocks.shape[1] == 1:
        return blocks**-0.5
    steady = blocks * (1 + 1e-12 * np.eye(blocks.shape[1]))
    return np.linalg.inv(np.linalg.cholesky(steady)).swapaxes(1, 2)


def _pruned(coupling: Sparse, design: GroupedDesign) -> Sparse:
    """Keep the largest entries, and no more of them than the data's own could be."""
    coupling = sparse.csr_array(coupling)
    room = design.front.nnz * max(slot.width for slot in design.slots)
    if coupling.nnz > room:
        sizes = np.abs(coupling.data)
        coupling.data[sizes <= np.partition(sizes, -room)[-room]] = 0
        coupling.eliminate_zeros()
    return coupling


def _spread(blocks: Array, slot: Slot) -> Sparse:
    """Return the sparse matrix that has each group's block, in the order of w."""
    groups, width = slot.groups, slot.width
    blocks = np.broadcast_to(blocks, (groups, width, width)).transpose(1, 0, 2)
    columns = np.broadcast_to(np.arange(groups)[:, None] + groups * np.arange(width), blocks.shape)
    entries = blocks.flatten(), columns.flatten(), width * np.arange(slot.size + 1)
    return sparse.csr_array(entries, shape=(slot.size, slot.size))
