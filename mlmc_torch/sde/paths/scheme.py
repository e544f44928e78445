"""An integrator's scheme, with running values carried beside the state.

The telescoping sum needs a level's running values to have one joint law, whether it is the fine
member or the coarse one. As coarse member it learns the Brownian midpoint of each step from the
fine one. That leaves the law of any one running value as it was, but would tie two together. So in
each step only the extreme or barrier with most at stake sees the midpoint, and averages beside it
do without their bridges.
"""

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Generator, Tensor

from mlmc_torch.runtime.layout import Tree, as_tree, leaves
from mlmc_torch.sde.derivatives import pull_back
from mlmc_torch.sde.integrators.base import Scheme
from mlmc_torch.sde.model import PathModel
from mlmc_torch.sde.paths.bridges import Barrier, Bridge, Extreme, watches_of
from mlmc_torch.sde.paths.functionals import Functional, TimeAverage
from mlmc_torch.stepping.coupled import advance_coupled


class PathState(NamedTuple):
    """The inner scheme's state, the equation's ``(B, d)``, and the running values."""

    inner: Any
    x: Tensor
    averages: tuple[Tensor, ...]
    watched: tuple[Tensor, ...]


# The coarse path, then the twin if there is one.
Partners: TypeAlias = tuple[PathState, ...]


class Halves(NamedTuple):
    """The noise of a coarse step, with the two fine noises that it was made of."""

    whole: Tensor
    first: Tensor
    second: Tensor


class PathScheme(Scheme):
    """Steps with ``inner``, and updates the running values.

    The noise holds the inner scheme's columns, and then either a standard normal for each extreme
    or one for the integral of each Brownian bridge.
    """

    def __init__(
        self, inner: Scheme, model: PathModel, running: Mapping[str, Functional], horizon: float
    ) -> None:
        super().__init__(inner.dynamics, inner.step_size)
        self.inner, self.model, self.facts = inner, model, inner.facts
        self.share = inner.step_size / horizon
        self.averages = {name: f for name, f in running.items() if isinstance(f, TimeAverage)}
        self.watches = [watch for item in running.items() for watch in watches_of(*item)]
        self.bridges_averages = bool(self.averages) and not self.watches and model.is_plain
        columns = itertools.count(inner.width)
        self.columns = [next(columns) if isinstance(w, Extreme) else None for w in self.watches]
        self.width = 2 * inner.width if self.bridges_averages else next(columns)
        self.cost = inner.cost + bool(self.bridges_averages or self.watches)

    def enter(self, x: Tensor) -> PathState:
        """Start the running values at time 0."""
        averages = tuple(x.new_zeros(()) for _ in self.averages)
        watched = tuple(watch.start(watch.functional.read(0.0, x)) for watch in self.watches)
        return PathState(self.inner.enter(x), x, averages, watched)

    def leave(self, state: PathState) -> Tensor:
        """Return the equation's state."""
        return state.x

    def noise(self, state: PathState, generator: Generator) -> Tensor:
        """Draw all the randomness of one step."""
        return super().noise(state.x, generator)

    def coarsen(self, first: Tensor, second: Tensor, generator: Generator) -> Any:
        """Return the `Halves` of a step twice as long."""
        m = self.inner.width
        if self.bridges_averages:
            whole = (first + second).mul_(math.sqrt(0.5))
            # The long bridge's area is that of the two short ones and of the triangle under them.
            whole[:, m:].mul_(0.5).add_(first[:, :m] - second[:, :m], alpha=math.sqrt(3 / 8))
        else:
            whole = self.inner.coarsen(first[:, :m], second[:, :m], generator)
            whole = torch.cat([whole, first[:, m:]], dim=1) if self.width > m else whole
        return Halves(whole, first, second)

    def step(self, time: float, state: PathState, noise: Tensor | Halves) -> PathState:
        """Return the state one step after ``time``."""
        whole = noise.whole if isinstance(noise, Halves) else noise
        inner = self.inner.step(time, state.inner, whole[:, : self.inner.width])
        end = self.inner.leave(inner)
        averages = self._average(time, state, end, whole) if self.averages else ()
        watched = self._watch(time, state, end, noise) if self.watches else ()
        return PathState(inner, end, averages, watched)

    def observe(self, state: PathState) -> Tree:
        """Return the quantity, averaged over whether each `Survival` holds."""
        return self._mix(state.x, *self.running_values(state))

    def running_values(self, state: PathState) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """Return the averages and extremes by name, and the chance of each `Survival`."""
        values = dict(zip(self.averages, state.averages, strict=True))
        chances: dict[str, Tensor] = {}
        for watch, value in zip(self.watches, state.watched, strict=True):
            if isinstance(watch, Barrier):
                chances[watch.name] = value * chances.get(watch.name, 1)
            else:
                values[watch.name] = value
        return values, chances

    def _mix(self, x: Tensor, values: dict[str, Tensor], chances: dict[str, Tensor]) -> Tree:
        if not chances:
            return self.model.observe(x, values)
        (name, chance), *others = chances.items()
        out, alive = (
            leaves(self._mix(x, {**values, name: fill(chance)}, dict(others)), "the quantity")
            for fill in (torch.zeros_like, torch.ones_like)
        )
        return as_tree({key: _blend(out[key], alive[key], chance) for key in out})

    def _average(
        self, time: float, state: PathState, end: Tensor, noise: Tensor
    ) -> tuple[Tensor, ...]:
        sde, h, x = self.dynamics, self.step_size, state.x
        if self.bridges_averages:
            # The bridge's own mean over the step has variance h / 12.
            areas, line = noise[:, self.inner.width :], torch.lerp(x, end, 0.5)
            mean = sde.add_noise(line, sde.diffusion(time, x), areas, math.sqrt(h / 12))
            nodes = [(time + h / 2, mean)]
        else:
            nodes = [(time, x), (time + h, end)]
        totals = state.averages
        for node in nodes:
            totals = tuple(
                torch.add(total, average.read(*node), alpha=self.share / len(nodes))
                for total, average in zip(totals, self.averages.values(), strict=True)
            )
        return totals

    def _watch(
        self, time: float, state: PathState, end: Tensor, noise: Tensor | Halves
    ) -> tuple[Tensor, ...]:
        g = self.dynamics.diffusion(time, state.x)
        functionals = {watch.name: watch.functional for watch in self.watches}
        found = {name: self._bridge(f, time, state.x, end, g) for name, f in functionals.items()}
        bridges, loadings = zip(*(found[watch.name] for watch in self.watches), strict=True)
        if not isinstance(noise, Halves):
            return self._cross(state.watched, bridges, noise)
        # A splitting's noise is not the Brownian increments, so it has no midpoint to give.
        if not self.inner.takes_increments:
            return self._cross(state.watched, bridges, noise.whole)
        m = self.inner.width
        tilt = (noise.first[:, :m] - noise.second[:, :m]).mul_(self.root_step / math.sqrt(8))
        early, late = zip(
            *(b.halves((row * tilt).sum(1)) for b, row in zip(bridges, loadings, strict=True)),
            strict=True,
        )
        refined = self._cross(self._cross(state.watched, early, noise.first), late, noise.second)
        if len(refined) == 1:
            return refined
        stakes = zip(self.watches, state.watched, bridges, strict=True)
        chosen = torch.stack([w.indifference(*at) for w, *at in stakes], dim=1).argmin(1)
        plain = self._cross(state.watched, bridges, noise.whole)
        return tuple(torch.where(chosen == i, refined[i], plain[i]) for i in range(len(plain)))

    def _cross(
        self, watched: tuple[Tensor, ...], bridges: tuple[Bridge, ...], noise: Tensor
    ) -> tuple[Tensor, ...]:
        parts = zip(self.watches, watched, bridges, self.columns, strict=True)
        return tuple(
            watch.update(value, bridge, None if column is None else noise[:, column])
            for watch, value, bridge, column in parts
        )

    def _bridge(
        self, functional: Functional, time: float, x: Tensor, end: Tensor, g: Tensor
    ) -> tuple[Bridge, Tensor]:
        """Return a functional's bridge, and its derivatives by the Brownian motions, ``(B, m)``."""
        sde, h = self.dynamics, self.step_size
        if sde.brownians == 1 and not callable(functional.of):
            column = sde.add_noise(torch.zeros_like(x), g, x.new_ones(len(x), 1), 1.0)
            start, loadings = functional.read(time, x), functional.read(time, column)[:, None]
        else:
            start, loadings = pull_back(
                lambda push: functional.read(time, sde.add_noise(x, g, push, 1.0)),
                x.new_zeros(len(x), sde.brownians),
            )
            # A norm or a root has no slope at zero, where a path may well start.
            loadings = loadings.nan_to_num(0.0, 0.0, 0.0)
        variance = loadings.square().sum(1).mul_(h)
        return Bridge(start, functional.read(time + h, end), variance), loadings


def _blend(out: Tensor, alive: Tensor, chance: Tensor) -> Tensor:
    """Weight the two values. Beyond its barrier, ``alive`` need not be defined."""
    weight = chance.view(-1, *[1] * (out.ndim - 1))
    return out.addcmul(weight, (alive - out).masked_fill_(weight == 0, 0))


class Pair:
    """The schemes of two neighbouring levels. It steps the fine path's partners as one.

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
        steppers: tuple[Any, Any] = self.fine, self
        return advance_coupled(*steppers, (start, partners), steps, generator)

    def step(self, time: float, state: Partners, noise: Halves) -> Partners:
        """Return the partners one coarse step after ``time``."""
        fine, (coarse, *twins) = self.fine, state
        twins = [fine.step(time, twin, noise.second) for twin in twins]
        twins = [fine.step(time + fine.step_size, twin, noise.first) for twin in twins]
        return self.coarse.step(time, coarse, noise), *twins

    def observe(self, state: PathState, partners: Partners) -> tuple[tuple[Tree, ...], Tree]:
        """Return the quantity on the fine members, and on the coarse one."""
        coarse, *twins = partners
        return tuple(map(self.fine.observe, (state, *twins))), self.coarse.observe(coarse)
