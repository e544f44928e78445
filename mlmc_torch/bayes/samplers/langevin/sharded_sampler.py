"""Minibatches by influence, from rows that are split over ranks."""

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.density.base import LogDensity
from mlmc_torch.bayes.density.sharded import ShardedDensity, generator_on
from mlmc_torch.bayes.model.sharding import ShardedRows, in_order
from mlmc_torch.bayes.samplers.langevin.gradients import EXTRA_TICKETS, RowSampler
from mlmc_torch.bayes.transforms.affine import Reference
from mlmc_torch.runtime.parallel.shards import Session

# A word's size picks the rank, and its remainder the ticket.
_WORDS = 2**62


class ShardedRowSampler(RowSampler):
    """Draws a rank by its share of rows and of influence, and then one of its own tickets.

    Tickets never leave their rank. The same ``seed`` deals them again.
    """

    def __init__(self, density: ShardedDensity, reference: Reference, seed: int) -> None:
        super().__init__(density.rows, reference.mean)
        assert isinstance(density.model.data, ShardedRows)
        self.density, self.data = density, density.model.data
        self.reference, self.seed = reference, seed
        self._deal()

    def draw(self, shape: tuple[int, int], generator: Generator) -> Tensor:
        words = torch.randint(_WORDS, shape, device=self.device, generator=generator)
        return self.data.hold(self.fetch(words.flatten())).view(shape)

    def fetch(self, words: Tensor) -> tuple[Tensor, ...]:
        """Return the rows that random 62-bit ``words`` stand for, and last their weights."""
        session, ends = self.density.session, self._shares.cumsum(0)
        if session.kept["dealer"] is not self:
            self._deal()
        owners = torch.bucketize(words, (ends[:-1] * _WORDS).long(), right=True)
        *arrays, weights = in_order(session.ask(_redeem, owners.short(), words), owners)
        return *arrays, weights / self._shares[owners].to(weights)

    def weights(self, rows: Tensor) -> Tensor:
        return self.data.held(-1, rows) / rows.shape[1]

    def _deal(self) -> None:
        found = self.density.ask(_deal_tickets, self.reference, self.seed)
        sizes, masses = torch.tensor(found, dtype=torch.float64, device=self.device).T
        shares = sizes / sizes.sum() + EXTRA_TICKETS * (masses / masses.sum()).nan_to_num()
        self._shares, self.density.session.kept["dealer"] = shares / shares.sum(), self


def _deal_tickets(
    session: Session, density: LogDensity, reference: Reference, seed: int
) -> tuple[int, float]:
    session.kept["sampler"] = None
    influence = density.influence(reference, generator_on(session, density, seed))
    mass = float(influence.nansum(dtype=torch.float64))
    session.kept["sampler"] = RowSampler(density.rows, reference.mean, influence)
    return density.rows, mass


def _redeem(session: Session, owners: Tensor, words: Tensor) -> tuple[Tensor, ...]:
    """Return the rows of this rank's tickets, and their weights."""
    shard, sampler = session.shard, session.kept["sampler"]
    own = words[owners == sum(map(bool, shard.sizes[: shard.rank]))]
    if sampler.tickets is None:
        rows = own % sampler.rows
    else:
        rows = sampler.tickets[own % len(sampler.tickets)].long()
    return *shard.owner._data.take(rows), sampler.weights(rows[:, None])[:, 0]
