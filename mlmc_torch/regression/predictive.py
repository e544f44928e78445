"""The law of new observations under a fit's draws, on NumPy arrays with the draws last."""

from dataclasses import dataclass

import numpy as np

from mlmc_torch.regression.families.base import Family
from mlmc_torch.regression.matrices import Array, as_tensor


@dataclass(frozen=True)
class Predictive:
    """Some rows' laws under each draw.

    Attributes:
        eta: ``(rows, outputs, draws)``.
        params: The family's own, each ``(places, draws)``.
        trials: ``(rows,)``, where they are known.
    """

    family: Family
    eta: Array
    params: list[Array]
    trials: Array | None = None

    def mean(self) -> Array:
        """``(rows, draws)``, or the chances of several classes, ``(rows, classes, draws)``."""
        return self.family.mean(*map(as_tensor, (self.eta, *self.params))).squeeze(1).numpy()

    def log_density(self, y: Array) -> Array:
        """``(rows,)`` -> ``(rows, draws)``, with every constant."""
        eta, seen, *params = map(as_tensor, (self.eta, y[:, None, None], *self.params))
        trials = list(map(as_tensor, self._trials))
        working = self.family.working(seen, *trials)
        each = self.family.kernel(eta, working, *params) + self.family.normaliser(working, *params)
        total = (each * trials[0] if trials else each) + self.family.constant(seen, *trials)
        return total[:, 0].numpy()

    def simulate(self, random: np.random.Generator, shared: bool = False) -> np.ndarray:
        """``(rows, draws)`` observations. If ``shared``, rows share what noise they can."""
        size = 1 if shared else len(self.eta), 1, self.eta.shape[-1]
        return self.family.simulate(random, size, self.eta, *self.params, *self._trials)[:, 0]

    @property
    def _trials(self) -> list[Array]:
        return [] if self.trials is None else [self.trials[:, None, None]]
