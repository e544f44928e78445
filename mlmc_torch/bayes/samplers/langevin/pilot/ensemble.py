"""What passes from one stage of the pilot to the next: the settings so far, and its chains.

Times are whitened, so that the reference Gaussian relaxes in about 1. Distances are in standard
deviations.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.laplace.mode import Mode
from mlmc_torch.bayes.samplers.langevin.pilot.tuning import DIVERGENCE_REMEDY, Tuning
from mlmc_torch.multilevel.reasons import Reason
from mlmc_torch.runtime.errors import DivergenceError

_LOST = 1e8


@dataclass(frozen=True)
class Ensemble:
    """A stage takes one of these and returns the next.

    Attributes:
        tuning: The settings so far.
        modes: The modes that the chains should cover, the heaviest first.
        state: The chains, ``(order, n, d)``.
        twin: Chains on the same noise, from where the levels' chains start.
        sd: The unit of distance of each unconstrained parameter.
        many: How many chains run once the posterior no longer looks Gaussian.
        quick: Whether the pilot takes a first look only: it keeps its reference and reruns no race.
        elapsed: The time for which the chains have run.
        visits: Their latest positions, each ``(n, d)``.
    """

    tuning: Tuning
    generator: Generator
    modes: list[Mode]
    state: Tensor
    twin: Tensor
    sd: Tensor
    many: int
    quick: bool
    elapsed: float = 0.0
    visits: tuple[Tensor, ...] = ()

    @property
    def leg_steps(self) -> int:
        """The most steps between two looks at the chains."""
        return 20 if self.quick else 400

    def tuned(self, **settings: Any) -> "Ensemble":
        """Return the ensemble with these fields of `Tuning` replaced."""
        return replace(self, tuning=replace(self.tuning, **settings))

    def doubted(self, *concerns: Reason) -> "Ensemble":
        """Return the ensemble with more reasons not to trust an error bar."""
        return self.tuned(concerns=self.tuning.concerns + concerns)

    def widened(self) -> "Ensemble":
        """Copy the chains, whose noise soon parts them, to see more of the tails."""
        copies = self.many // self.state.shape[1]
        return replace(self, state=self.state.repeat_interleave(copies, dim=1))

    def gap(self, x: Tensor, y: Tensor, over: Callable[..., Tensor] = torch.mean) -> float:
        """Return how far paired states are apart in the worst coordinate, ``over`` the pairs.

        The parameters count, and so do the chains' own coordinates if those are whitened.
        """
        gaps = self.tuning.reference.push(x - y) / self.sd
        if not self.tuning.is_plain:
            gaps = torch.cat([gaps, x - y], dim=-1)
        return float(over(gaps.square().sum(0).sqrt(), 0).max())

    def checked(self) -> "Ensemble":
        """Return the ensemble, unless a chain has diverged."""
        if not (self.tuning.reference.push(self.state[0]) / self.sd).abs().max() < _LOST:
            raise DivergenceError(
                f"While the coarsest level was being tuned (step size {self.tuning.step_size:g}), "
                f"the chains diverged. {DIVERGENCE_REMEDY}"
            )
        return self
