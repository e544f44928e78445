"""The noise of quasi-Monte Carlo means, read from how their independent scrambles differ."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mlmc_torch.multilevel.stats.moments import Array, Moments, ratio
from mlmc_torch.runtime.sobol import SCRAMBLES

# The variance of Student's t, which makes up for a variance that few scrambles estimate.
_STUDENT = (SCRAMBLES - 1) / (SCRAMBLES - 3)


@dataclass(frozen=True)
class ScrambleSums:
    """Sums over each scramble's samples, ``(SCRAMBLES, 1 + components)``; column 0 counts them."""

    table: Array

    def __add__(self, other: "ScrambleSums") -> "ScrambleSums":
        """Return the sums over both sets of samples together."""
        return ScrambleSums(self.table + other.table)

    @property
    def residuals(self) -> Array:
        """What each scramble adds to the error of the overall mean, ``(SCRAMBLES, components)``."""
        counts, sums = self.table[:, :1], self.table[:, 1:]
        return (sums - counts * sums.sum(0) / counts.sum()) / counts.sum()


def scramble_sums(
    fine: list[Tensor], coarse: list[Tensor], centre: Array, start: int
) -> dict[str, ScrambleSums]:
    """Sum a chunk's members, each ``(n, components)``, as `Record.scrambles` holds them.

    They are their level's samples from number ``start`` on.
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
    tables = (ScrambleSums(np.column_stack([counts, table])) for table in sums)
    return dict(zip(values, tables, strict=True))


def average(members: list[Tensor]) -> Tensor:
    """Return the mean of antithetic members."""
    return members[0] if len(members) == 1 else torch.stack(members).mean(0)


@dataclass(frozen=True)
class QuasiTerm(Moments):
    """Moments whose `variance` is that of as many independent samples with as noisy a mean."""

    noise: Array

    @classmethod
    def measured(cls, moments: Moments, sums: ScrambleSums) -> Moments:
        """Give ``moments`` the noise that its scrambles show."""
        if moments.count < SCRAMBLES:
            return moments
        # All scrambles can agree by missing the same small region, so one point is held in doubt.
        doubt = ratio(moments.m4, moments.m2) / moments.count**2
        noise = np.where(moments.m2 > 0, _squared_error(sums.residuals) + doubt, 0)
        return cls(**vars(moments), noise=noise)

    @property
    def variance(self) -> Array:
        return self.noise * self.count


@dataclass(frozen=True)
class QuasiMember(Moments):
    """Moments whose `variance_noise` is the one that the scrambles show."""

    noise: Array

    @classmethod
    def measured(cls, moments: Moments, sums: dict[str, ScrambleSums], centre: Array) -> Moments:
        """Give ``moments`` the noise of its second moment, less what its mean explains."""
        if moments.count < SCRAMBLES:
            return moments
        moved = sums["square"].residuals - 2 * (moments.mean - centre) * sums["fine"].residuals
        noise = _squared_error(moved) + moments.variance_noise / moments.count
        return cls(**vars(moments), noise=np.where(moments.m2 > 0, noise, 0))

    @property
    def variance_noise(self) -> Array:
        return self.noise


def _squared_error(residuals: Array) -> Array:
    return _STUDENT * SCRAMBLES / (SCRAMBLES - 1) * (residuals**2).sum(0)
