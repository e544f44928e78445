"""Unbiased estimates of the gradient of the log density, in a reference's coordinates z."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.density.base import Expansion, LogDensity
from mlmc_torch.bayes.model.rows.data import take_rows
from mlmc_torch.bayes.transforms.affine import Reference
from mlmc_torch.runtime.streams import integers

# Tickets for each row on average, beyond the one that every row holds.
EXTRA_TICKETS = 4
_DEALT_ROWS = 2**16
# The most numbers gathered for one call, which bounds the memory of wide minibatches.
_GATHERED = {"cpu": 2**21}
_GATHERED_ON_ACCELERATOR = 2**26


class RowSampler:
    """Draws rows with replacement, uniformly or by influence, and weights them to be unbiased.

    Each row holds a whole number of lottery tickets, so that a draw is one lookup and its
    probability is known exactly.
    """

    def __init__(self, rows: int, like: Tensor, influence: Tensor | None = None) -> None:
        self.rows, self.device = rows, like.device
        self.row_weights = like.new_tensor(rows)
        self.tickets: Tensor | None = None
        if influence is None:
            return
        if not math.isfinite(ceiling := float(influence.max())):
            ceiling = float(influence.nan_to_num(0.0, 0.0).max())
            influence = influence.nan_to_num(ceiling, ceiling)
        if ceiling > 0:
            shares = influence / ceiling
            counts = shares.mul_(EXTRA_TICKETS / shares.mean()).round_().add_(1)
            self.tickets = _deal_tickets(counts)
            self.row_weights = counts.reciprocal_().mul_(len(self.tickets))

    def draw(self, shape: tuple[int, int], generator: Generator) -> Tensor:
        """Draw row numbers."""
        if self.tickets is None:
            return integers(self.rows, shape, self.device, generator)
        drawn = integers(len(self.tickets), shape, self.device, generator)
        return take_rows(self.tickets, drawn)

    def weights(self, rows: Tensor) -> Tensor:
        """Return ``1 / (batch size × probability)`` for each of ``rows``, ``(n, batch size)``."""
        if self.tickets is None:
            return self.row_weights.expand(rows.shape) / rows.shape[1]
        return take_rows(self.row_weights, rows) / rows.shape[1]


def _deal_tickets(counts: Tensor) -> Tensor:
    """Return each row's number, ``counts`` times over. Blocks keep the memory to the result's."""
    blocks = counts.split(_DEALT_ROWS)
    totals = [int(block.sum(dtype=torch.float64)) for block in blocks]
    tickets = counts.new_zeros(
        sum(totals), dtype=torch.int32 if len(counts) < 2**31 else torch.long
    )
    for index, (block, own) in enumerate(zip(blocks, tickets.split(totals), strict=True)):
        # Mark where each row's tickets begin, and count the marks.
        own.index_fill_(0, block[:-1].cumsum(0, dtype=torch.long), 1)
        own[0] = index * _DEALT_ROWS
        own.cumsum_(0)
    return tickets


class Gradient(ABC):
    """A gradient estimate for points ``(n, d)``, and the minibatches it needs.

    Attributes:
        batch_size: The rows drawn for each point; ``None`` when the gradient is exact.
    """

    batch_size: int | None = None

    def __init__(self, density: LogDensity, reference: Reference) -> None:
        self.density, self.reference = density, reference

    @property
    def cost(self) -> float:
        """The work of one estimate, in minibatch rows."""
        return self.batch_size or self.density.sweep_cost

    @property
    def rows_read(self) -> int:
        """The row evaluations in one estimate."""
        return self.batch_size or self.density.sweep_rows

    def draw(self, n: int, generator: Generator) -> Tensor | None:
        """Draw a minibatch for each of ``n`` points."""
        return None

    @abstractmethod
    def __call__(self, z: Tensor, rows: Tensor | None) -> Tensor:
        """Return the estimate at ``z`` from the minibatches ``rows``."""


class ExactGradient(Gradient):
    """The gradient over all rows."""

    def __call__(self, z: Tensor, rows: Tensor | None) -> Tensor:
        return self.reference.pull(self.density.gradient(self.reference(z)))


class MinibatchGradient(Gradient):
    """∇ log prior + Σ weight × ∇ log likelihood over a minibatch."""

    batch_size: int

    def __init__(
        self, density: LogDensity, reference: Reference, sampler: RowSampler, batch_size: int
    ) -> None:
        super().__init__(density, reference)
        self.sampler, self.batch_size = sampler, batch_size

    def draw(self, n: int, generator: Generator) -> Tensor:
        return self.sampler.draw((n, self.batch_size), generator)

    def __call__(self, z: Tensor, rows: Tensor | None) -> Tensor:
        assert rows is not None
        self.density.meter.rows += rows.numel()
        room = _GATHERED.get(z.device.type, _GATHERED_ON_ACCELERATOR)
        model = self.density.model
        stride = max(1, room // (rows.shape[1] * (model.data.width + model.row_width)))
        if len(z) <= stride:
            return self._estimate(z, rows)
        return torch.cat(list(map(self._estimate, z.split(stride), rows.split(stride))))

    def _estimate(self, z: Tensor, rows: Tensor) -> Tensor:
        x, weights = self.reference(z), self.sampler.weights(rows)
        return self.reference.pull(self.density.batch_gradient(x, rows, weights))


class AnchoredGradient(MinibatchGradient):
    """The full gradient at the reference's mean, plus a minibatch estimate of the change."""

    def __init__(
        self, density: LogDensity, reference: Reference, sampler: RowSampler, batch_size: int
    ) -> None:
        super().__init__(density, reference, sampler, batch_size)
        self.slope = reference.pull(density.gradient(reference.mean[None]))

    def _estimate(self, z: Tensor, rows: Tensor) -> Tensor:
        estimate = super()._estimate
        return estimate(z, rows) - estimate(torch.zeros_like(z), rows) + self.slope


class ControlledGradient(MinibatchGradient):
    """The full data's linearised gradient, plus a minibatch estimate of what that leaves out."""

    def __init__(
        self,
        density: LogDensity,
        reference: Reference,
        sampler: RowSampler,
        batch_size: int,
        expansion: Expansion,
    ) -> None:
        super().__init__(density, reference, sampler, batch_size)
        self.slope = expansion.gradient.to(reference.mean)
        self.hessian = expansion.hessian.to(reference.mean)
        self._remainder = density.remainder(reference)

    def _estimate(self, z: Tensor, rows: Tensor) -> Tensor:
        remainder = self._remainder(self.reference.push(z), rows, self.sampler.weights(rows))
        return self.reference.pull(remainder).addmm_(z, self.hessian).add_(self.slope)
