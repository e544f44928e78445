"""A fine path and what runs beside it: the coarse path, and perhaps an antithetic twin."""

from typing import Any, TypeAlias

from torch import Generator, Tensor

from mlmc_torch.runtime.layout import Tree
from mlmc_torch.sde.paths.scheme import Halves, PathScheme, PathState
from mlmc_torch.stepping.coupled import advance_coupled

# The coarse path, then the twin if there is one.
Partners: TypeAlias = tuple[PathState, ...]


class Pair:
    """The schemes of two neighbouring levels. It is itself the `Stepper` of the fine's partners.

    The twin is a fine path that takes each two noises in the other order. That flips the sign of
    the Lévy area, so the mean of the two fine paths is close to the coarse one.

    Attributes:
        cost: The work of all members over one coarse step.
    """

    def __init__(self, fine: PathScheme, coarse: PathScheme, antithetic: bool) -> None:
        self.fine, self.coarse, self.antithetic = fine, coarse, antithetic
        self.step_size = coarse.step_size
        self.cost = coarse.cost + 2 * (1 + antithetic) * fine.cost

    def advance(self, x: Tensor, steps: int, generator: Generator) -> tuple[PathState, Partners]:
        """Start all members at ``x``, and take ``steps`` coarse steps."""
        start = self.fine.enter(x)
        partners = (self.coarse.enter(x), *([start] if self.antithetic else []))
        fine: Any = self.fine
        return advance_coupled(fine, self, (start, partners), steps, generator)

    def step(self, time: float, state: Partners, noise: Halves) -> Partners:
        """Return the partners one coarse step after ``time``."""
        fine, (coarse, *twins) = self.fine, state
        twins = [fine.step(time, twin, noise.second) for twin in twins]
        twins = [fine.step(time + fine.step_size, twin, noise.first) for twin in twins]
        return self.coarse.step(time, coarse, noise), *twins

    def noise(self, state: Partners, generator: Generator) -> Tensor:
        """Draw the noise of a coarse step."""
        return self.coarse.noise(state[0], generator)

    def coarsen(self, first: Tensor, second: Tensor, generator: Generator) -> Halves:
        """Merge the noises of two coarse steps."""
        return self.coarse.coarsen(first, second, generator)

    def observe(self, state: PathState, partners: Partners) -> tuple[tuple[Tree, ...], Tree]:
        """Return the quantity on the fine members, and on the coarse one."""
        coarse, *twins = partners
        return tuple(map(self.fine.observe, (state, *twins))), self.coarse.observe(coarse)
