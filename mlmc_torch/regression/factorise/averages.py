"""A family's log likelihood, averaged over a normal η in each row, on the CPU in float64.

With few rows for each unknown, the mode is far from the mass. So the fits take Newton steps on this
average, with the spread of η that their own Gaussian implies, as in variational inference.
"""

import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from torch import Tensor

from mlmc_torch.regression.design.base import CutDesign
from mlmc_torch.regression.families.base import Family
from mlmc_torch.regression.matrices import Array, as_tensor

_MAX_HALVINGS = 40


class Nodes(NamedTuple):
    """Standard normal ``points``, ``(nodes, outputs)``, with ``shares`` that sum to 1."""

    points: Array
    shares: Array

    @classmethod
    def gaussian(cls) -> "Nodes":
        """Return a Gauss-Hermite rule for one output, which suits a spread of a few units."""
        points, weights = special.roots_hermitenorm(5)
        return cls(points[:, None], weights / weights.sum())

    @classmethod
    def shuffled(cls, outputs: int) -> "Nodes":
        """Return equally likely quantiles, in another order for each output."""
        quantiles = special.ndtri((np.arange(8) + 0.5) / 8)
        points = np.tile(quantiles / quantiles.std(), (outputs, 1))
        return cls(np.random.default_rng(0).permuted(points, axis=1).T, np.full(8, 1 / 8))


@dataclass(frozen=True)
class Average:
    """Each row's η has the ``mean`` and the ``spread``, both ``(rows, outputs)``.

    ``turn`` takes the outputs of η to those that the family sees, and is its own inverse.
    """

    family: Family
    params: list[Tensor]
    design: CutDesign
    mean: Array
    spread: Array
    nodes: Nodes
    turn: Array | None = None

    def kernel(self) -> float:
        """Return the sum of the weighted kernels."""
        return float(self._averaged(self._at_nodes(self.family.kernel)).sum())

    def slope(self) -> Array:
        """Return its derivative in ``mean``."""
        return self._turned(self._averaged(self._at_nodes(self.family.slope)))

    def bend(self, change: Array) -> Array:
        """Multiply a change in ``mean`` by each row's information."""
        (diagonal, coupling), change = self._information, self._turned(change)
        product = diagonal * change
        if coupling is not None:
            product -= np.einsum("nrk,nr->rk", coupling, np.einsum("nrk,rk->nr", coupling, change))
        return self._turned(product)

    def diagonal(self) -> Array:
        """Return the diagonal of each row's information."""
        diagonal, coupling = self._information
        diagonal = diagonal if self.turn is None else diagonal @ self.turn**2
        return (
            diagonal
            if coupling is None
            else (diagonal - np.square(self._turned(coupling)).sum(0)).clip(0)
        )

    def share_of(self, change: Array, cost: Callable[[float], float]) -> float:
        """Return the largest of 1, 1/2, 1/4, ... of ``change`` that gains more than it costs."""
        before = self.kernel()
        for share in 0.5 ** np.arange(_MAX_HALVINGS):
            if replace(self, mean=self.mean + share * change).kernel() - before > cost(share):
                return float(share)
        return 0.0

    @functools.cached_property
    def _information(self) -> tuple[Array, Array | None]:
        nodes = list(self._at_nodes(self.family.information))
        diagonal = self._averaged((share, own.diagonal) for share, own in nodes)
        if nodes[0][1].coupling is None:
            return diagonal, None
        parts = np.stack([share**0.5 * own.coupling.numpy()[..., 0] for share, own in nodes])
        return diagonal, parts * np.sqrt(self.design.weights[:, None])

    def _at_nodes(self, function: Callable[..., Any]) -> Iterator[tuple[float, Any]]:
        """Yield each node's share, and the family's ``function`` there."""
        y = as_tensor(self.design.y[:, None, None])
        for point, share in zip(*self.nodes, strict=True) if self.spread.any() else [(0.0, 1.0)]:
            eta = as_tensor(self._turned(self.mean + point * self.spread)[..., None])
            yield share, function(eta, y, *self.params)

    def _averaged(self, nodes: Iterable[tuple[float, Tensor]]) -> Array:
        return sum(share * x.numpy()[..., 0] for share, x in nodes) * self.design.weights[:, None]

    def _turned(self, values: Array) -> Array:
        return values if self.turn is None else values @ self.turn
