"""The noise of quasi-Monte Carlo means, read from how their independent scrambles differ."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from mlmc_torch.multilevel.stats.ledger import Ledger, Record, average
from mlmc_torch.multilevel.stats.moments import Array, Moments, ratio
from mlmc_torch.runtime.sobol import SCRAMBLES

# The variance of Student's t, which makes up for a variance that few scrambles estimate.
_STUDENT = (SCRAMBLES - 1) / (SCRAMBLES - 3)


def scramble_sums(
    fine: list[Tensor], coarse: list[Tensor], centre: Array, start: int
) -> dict[str, Array]:
    """Sum a chunk's members, each ``(n, components)``, their level's samples from ``start`` on.

    Each table is ``(SCRAMBLES, 1 + components)``, and its column 0 counts the samples.
    """
    origin = torch.as_tensor(centre, device=fine[0].device)
    averaged = average(fine)
    values = {"fine": averaged - origin}
    values["square"] = (values["fine"] if len(fine) == 1 else fine[0] - origin).square()
    if coarse:
        values["correction"] = averaged - average(coarse)
    rows = torch.stack([*values.values()])
    kinds, n, components = rows.shape
    if n % SCRAMBLES or start % SCRAMBLES:
        rows = torch.nn.functional.pad(rows, (0, 0, start % SCRAMBLES, -(start + n) % SCRAMBLES))
    sums = rows.view(kinds, -1, SCRAMBLES, components).sum(1).cpu().numpy()
    later = np.arange(SCRAMBLES)[::-1]
    counts = (start + n + later) // SCRAMBLES - (start + later) // SCRAMBLES
    return {name: np.column_stack([counts, x]) for name, x in zip(values, sums, strict=True)}


@dataclass(frozen=True)
class _Term(Moments):
    """Moments whose `variance` is that of as many independent samples with as noisy a mean."""

    noise: Array

    @property
    def variance(self) -> Array:
        return self.noise * self.count


@dataclass(frozen=True)
class _Member(Moments):
    """Moments whose `variance_noise` is the one that the scrambles show."""

    noise: Array

    @property
    def variance_noise(self) -> Array:
        return self.noise


def with_scramble_noise(ledger: Ledger) -> Ledger:
    """Return a view to judge errors by, in which Sobol points count as independent samples."""
    return replace(ledger, records=[_measured(r, ledger.quantity.centre) for r in ledger.records])


def _measured(record: Record, centre: Array) -> Record:
    sums, member = record.scrambles, record.member
    if not sums or member.count < SCRAMBLES:
        return record

    def term(moments: Moments, name: str) -> Moments:
        if name not in sums or moments.count < SCRAMBLES:
            return moments
        # All scrambles can agree by missing the same small region, so one point is held in doubt.
        doubt = ratio(moments.m4, moments.m2) / moments.count**2
        noise = _squared_error(_residuals(sums[name])) + doubt
        return _Term(**vars(moments), noise=np.where(moments.m2 > 0, noise, 0))

    # The noise of the variance is that of the second moment, less what the mean explains.
    moved = _residuals(sums["square"]) - 2 * (member.mean - centre) * _residuals(sums["fine"])
    noise = _squared_error(moved) + member.variance_noise / member.count
    return replace(
        record,
        fine=term(record.fine, "fine"),
        member=_Member(**vars(member), noise=np.where(member.m2 > 0, noise, 0)),
        correction=term(record.correction, "correction"),
    )


def _residuals(table: Array) -> Array:
    """Return what each scramble adds to the error of the mean, ``(SCRAMBLES, components)``."""
    counts, sums = table[:, :1], table[:, 1:]
    return (sums - counts * sums.sum(0) / counts.sum()) / counts.sum()


def _squared_error(residuals: Array) -> Array:
    return _STUDENT * SCRAMBLES / (SCRAMBLES - 1) * (residuals**2).sum(0)
