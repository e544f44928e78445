"""Watch how long chains stay far out in a tail.

HMC is reversible, so chains take as long to fill a tail as to leave it. The few that are there thus
speak for those that have not arrived, although they hardly show in the chains' means.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

# Far is this many sds out. Of very many coordinates one always is, so it is also this many times as
# far as a typical chain's farthest.
_FAR, _BEYOND_TYPICAL = 3.5, 1.5
_SD_PER_MEDIAN_DEVIATION = 1.4826


@dataclass(frozen=True)
class Tails:
    """The whitened positions, each ``(d,)``, below and above which a coordinate is far out."""

    low: Tensor
    high: Tensor

    @classmethod
    def of(cls, z: Tensor) -> "Tails":
        """Return the tails around warmed-up chains at ``z (n, d)``."""
        centre = z.median(0).values
        distances = (z - centre).abs()
        # The metric leaves no sd under 1, so a smaller one is chance.
        sd = (_SD_PER_MEDIAN_DEVIATION * distances.median(0).values).clamp_min(1)
        reach = sd * (_BEYOND_TYPICAL * (distances / sd).amax(1).median()).clamp_min(_FAR)
        return cls(centre - reach, centre + reach)

    def stays(self, path: Tensor, before: Tensor) -> Tensor:
        """Return for how many transitions each chain has been far out, after each of k, ``(k, n)``.

        ``path`` is ``(k + 1, n, d)``, and ``before`` is the count at its start.
        """
        below, above = path < self.low, path > self.high
        stayed = ((below[1:] & below[:-1]) | (above[1:] & above[:-1])).any(2)
        return torch.stack([before := now * (before + 1) for now in stayed])
