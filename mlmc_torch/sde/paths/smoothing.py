"""Three ways to average a quantity that jumps over the noise of the last step.

A fine and a coarse path that end on opposite sides of a jump differ by all of it. Averaged over
the last step, their values differ about as little as the paths do.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from mlmc_torch.multilevel.problem import LevelSample
from mlmc_torch.runtime.arguments import function, integer
from mlmc_torch.runtime.deadline import check_deadline
from mlmc_torch.runtime.layout import Layout, Tree, leaves
from mlmc_torch.runtime.streams import Streams, normal
from mlmc_torch.sde.dynamics import Dynamics
from mlmc_torch.sde.model import PathModel, flatten
from mlmc_torch.sde.paths.scheme import Pair, Partners, PathScheme, PathState

# A component with less of its own variance than this many roundings is a mix of the others.
_ROUNDINGS = 1024
# A formula is compared with this many draws at each of a few states, to this many standard errors.
_CHECK_DRAWS, _CHECK_DEVIATIONS = 2**12, 6.0
# With fewer, the noise of the weights outweighs the gain on all but very fine levels.
_MIRRORED_DRAWS = 4


class Gaussian(NamedTuple):
    """The law of ``mean + factor ξ``, with ``mean`` ``(B, d)`` and ``factor`` ``(B, d, m)``."""

    mean: Tensor
    factor: Tensor

    @property
    def covariance(self) -> Tensor:
        """``(B, d, d)``."""
        factor = self.factor
        return factor * factor.mT if factor.shape[2] == 1 else factor @ factor.mT

    def at(self, noise: Tensor) -> Tensor:
        """Return the points ``(..., B, d)`` that standard normals ``(..., B, m)`` stand for."""
        return self.mean + (self.factor * noise[..., None, :]).sum(-1)

    def log_density(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return it, less a constant, at points ``(k, B, d)``, and where it exists, ``(B,)``."""
        covariance, offsets = self.covariance, (points - self.mean).permute(1, 2, 0)
        variances = covariance.diagonal(dim1=1, dim2=2)
        if covariance.shape[1] == 1:
            root, failed = covariance.sqrt(), torch.zeros_like(variances[:, 0])
            whitened = offsets / root
        else:
            root, failed = torch.linalg.cholesky_ex(covariance)
            whitened = torch.linalg.solve_triangular(root, offsets, upper=False)
        pivots = root.diagonal(dim1=1, dim2=2)
        floor = _ROUNDINGS * torch.finfo(root.dtype).eps * variances
        exists = (failed == 0) & (pivots.square() > floor).all(1)
        return -0.5 * whitened.square().sum(1).mT - pivots.log().sum(1), exists


def euler_law(
    sde: Dynamics, time: float, x: Tensor, step_size: float, first_half: Tensor | None = None
) -> Gaussian:
    """Return the law of Euler's step from ``x``, perhaps given its first half's noise."""
    g, mean = sde.diffusion(time, x), torch.add(x, sde.drift(time, x), alpha=step_size)
    scale = math.sqrt(step_size if first_half is None else step_size / 2)
    if first_half is not None:
        mean = sde.add_noise(mean, g, first_half, scale)
    units, zero = torch.eye(sde.brownians, dtype=x.dtype, device=x.device), torch.zeros_like(x)
    columns = [sde.add_noise(zero, g, unit.expand(len(x), -1), scale) for unit in units]
    return Gaussian(mean, torch.stack(columns, dim=2))


class LastStep(NamedTuple):
    """A pair with one fine step left, or the second half of a coarse one.

    Attributes:
        pair: The schemes.
        steps: The number of fine steps in the whole path.
        fine: The fine path, one fine step before the horizon.
        partners: The others, one coarse step before it.
        first: The noise of the first half of that coarse step, which the fine path has taken.
    """

    pair: Pair
    steps: int
    fine: PathState
    partners: Partners
    first: Tensor

    @property
    def times(self) -> tuple[float, float]:
        """The times of the fine path and of its partners."""
        h = self.pair.fine.step_size
        return (self.steps - 1) * h, (self.steps - 2) * h

    def laws(self) -> tuple[Gaussian, Gaussian]:
        """Return the laws of the fine and the coarse end, if both take an Euler step."""
        sde, h, (late, early) = self.pair.fine.dynamics, self.pair.fine.step_size, self.times
        coarse = euler_law(sde, early, self.partners[0].x, 2 * h, first_half=self.first)
        return euler_law(sde, late, self.fine.x, h), coarse


class Smoothing(ABC):
    """A way to finish paths. The costs that it returns are those of the last step alone."""

    @abstractmethod
    def single(
        self, scheme: PathScheme, state: PathState, steps: int, generator: Generator
    ) -> LevelSample:
        """Finish paths that have taken all but one of their ``steps``."""

    @abstractmethod
    def coupled(self, last: LastStep, generator: Generator) -> LevelSample:
        """Finish pairs."""

    @abstractmethod
    def breadth(self, dimension: int, steps: int) -> int:
        """Return how many times the memory of a step the last one takes."""

    def check(self, model: PathModel, horizon: float, has_running: bool) -> None:  # noqa: B027
        """Refuse a problem that this way cannot serve."""


@dataclass(frozen=True)
class Splitting(Smoothing):
    """Take the last step several times, each with fresh noise. It works for any problem.

    Args:
        copies: How many times. By default the number of steps to the power ¾, which balances the
            noise of the last step against that of the rest.
    """

    copies: int | None = None

    def __post_init__(self) -> None:
        if self.copies is not None:
            integer("copies", self.copies)

    def breadth(self, dimension: int, steps: int) -> int:
        """Each copy keeps its values, which are far fewer than a step's temporaries."""
        return math.ceil(self._copies(steps) / 8)

    def single(
        self, scheme: PathScheme, state: PathState, steps: int, generator: Generator
    ) -> LevelSample:
        """Return the copies as members, which the driver averages."""
        time, copies = (steps - 1) * scheme.step_size, self._copies(steps)
        ends = (scheme.step(time, state, scheme.noise(state, generator)) for _ in range(copies))
        return LevelSample(tuple(map(scheme.observe, ends)), None, copies * scheme.cost)

    def coupled(self, last: LastStep, generator: Generator) -> LevelSample:
        """Give each copy of the fine path a copy of the coarse one, on the same noise."""
        pair, scheme, (late, early) = last.pair, last.pair.fine, last.times
        fine: list[Tree] = []
        coarse: list[Tree] = []
        for _ in range(self._copies(last.steps)):
            check_deadline()
            second = scheme.noise(last.fine, generator)
            partners = pair.step(
                early, last.partners, scheme.coarsen(last.first, second, generator)
            )
            members, below = pair.observe(scheme.step(late, last.fine, second), partners)
            fine.extend(members)
            coarse.append(below)
        return LevelSample(tuple(fine), tuple(coarse), len(coarse) * (pair.cost - scheme.cost))

    def _copies(self, steps: int) -> int:
        return self.copies or math.ceil(steps**0.75)


class _GaussianSmoothing(Smoothing):
    """Makes the last step Euler's, so that the end is Gaussian given the rest of the path."""

    def breadth(self, dimension: int, steps: int) -> int:
        return dimension

    def check(self, model: PathModel, horizon: float, has_running: bool) -> None:
        name = type(self).__name__
        if has_running:
            raise ValueError(
                f"{name} needs a quantity of the final state alone, since running values are not "
                "Gaussian over the last step; use smoothing=Splitting()"
            )
        if not model.is_plain:
            raise ValueError(
                f"{name} ends with an Euler step, so it supports EulerMaruyama() and Milstein() "
                f"but not {type(model.integrator).__name__}; use smoothing=Splitting()"
            )


@dataclass(frozen=True)
class ConditionalExpectation(_GaussianSmoothing):
    """Replace the last step by a formula for the quantity's mean under a Gaussian.

    Args:
        formula: Maps a mean ``(B, d)`` and a covariance ``(B, d, d)`` to the expectation of the
            quantity, in the quantity's own form. It is checked against draws of the quantity.
    """

    formula: Callable[[Tensor, Tensor], Tree]

    def __post_init__(self) -> None:
        function("formula", self.formula, "(mean, covariance) -> (B, ...)")

    def single(
        self, scheme: PathScheme, state: PathState, steps: int, generator: Generator
    ) -> LevelSample:
        """Apply the formula to the distribution of the final state."""
        if steps == 1:
            # A level that draws nothing would be taken for one that cannot use Sobol points.
            scheme.noise(state, generator)
        h = scheme.step_size
        law = euler_law(scheme.dynamics, (steps - 1) * h, state.x, h)
        return LevelSample(self._expect(scheme.model, law), None, 2.0)

    def coupled(self, last: LastStep, generator: Generator) -> LevelSample:
        """Apply the formula to the distributions of the fine and the coarse final state."""
        fine, coarse = (self._expect(last.pair.fine.model, law) for law in last.laws())
        return LevelSample(fine, coarse, 4.0)

    def check(self, model: PathModel, horizon: float, has_running: bool) -> None:
        """Also refuse a formula that is not the quantity's mean, over one long step or a short."""
        super().check(model, horizon, has_running)
        probe = model.dynamics.probe
        for step_size in (horizon, horizon / 16):
            law = euler_law(model.dynamics, 0.0, probe.nearby, step_size)
            given = leaves(self._expect(model, law), "the formula's value")
            wanted = Layout.of(leaves(model.observe(law.mean), "the quantity"), 1)
            if (found := Layout.of(given, 1)) != wanted:
                raise ValueError(
                    f"the formula must return the same shapes as the quantity, {wanted.shapes} "
                    f"for each path, got {found.shapes}"
                )
            if not probe.x.is_meta:
                _compare(flatten(given), model, law, wanted)

    def _expect(self, model: PathModel, law: Gaussian) -> Tree:
        covariance = law.covariance
        return replace(model, quantity=lambda mean: self.formula(mean, covariance)).observe(
            law.mean
        )


@dataclass(frozen=True)
class ChangeOfMeasure(_GaussianSmoothing):
    """Give the fine and the coarse path the same final states, weighted by their densities.

    It needs no formula, but the noise must reach every component of the state directly. Eight final
    states are drawn from each path's distribution and weighted against the mixture of both, so no
    weight exceeds 1.
    """

    def breadth(self, dimension: int, steps: int) -> int:
        """The ends, and a covariance."""
        return dimension + 2 * _MIRRORED_DRAWS

    def check(self, model: PathModel, horizon: float, has_running: bool) -> None:
        """Also refuse an equation whose steps have no density."""
        super().check(model, horizon, has_running)
        sde, probe = model.dynamics, model.dynamics.probe
        law = euler_law(sde, probe.times[2], probe.nearby, horizon)
        if not (probe.x.is_meta or law.log_density(law.mean[None])[1].any()):
            raise ValueError(
                f"ChangeOfMeasure needs a last step with a density, but the {sde.brownians} "
                f"Brownian motions do not span the {sde.dimension} components; use "
                "smoothing=Splitting() or ConditionalExpectation(formula)"
            )

    def single(
        self, scheme: PathScheme, state: PathState, steps: int, generator: Generator
    ) -> LevelSample:
        """Draw the final state from the path's own distribution."""
        h = scheme.step_size
        law = euler_law(scheme.dynamics, (steps - 1) * h, state.x, h)
        return LevelSample(scheme.model.observe(law.at(scheme.noise(state, generator))), None, 2.0)

    def coupled(self, last: LastStep, generator: Generator) -> LevelSample:
        """Split the quantity at each final state between the fine and the coarse path."""
        scheme, model, laws = last.pair.fine, last.pair.fine.model, last.laws()
        noise = torch.stack([scheme.noise(last.fine, generator) for _ in range(_MIRRORED_DRAWS)])
        noise = torch.cat([noise, -noise])
        ends = torch.cat([law.at(noise) for law in laws])
        (fine, fine_exists), (coarse, coarse_exists) = (law.log_density(ends) for law in laws)
        # Where a law has no density, each member keeps its own ends.
        own = (torch.arange(len(ends), device=ends.device) < len(noise)).to(ends.dtype)[:, None]
        share = torch.where(fine_exists & coarse_exists, (fine - coarse).sigmoid(), own)[..., None]
        # The weights sum to 1 only on average, so they multiply the distance from a baseline.
        named = leaves(model.observe(torch.lerp(laws[0].mean, laws[1].mean, 0.5)), "the quantity")
        baseline, layout = flatten(named), Layout.of(named, 1)
        excess = torch.stack([model.observe_flat(end) for end in ends]).sub_(baseline)
        values = (baseline + (weight * excess).sum(0) / len(noise) for weight in (share, 1 - share))
        return LevelSample(layout.unflatten(next(values)), layout.unflatten(next(values)), 4.0)


def _compare(claimed: Tensor, model: PathModel, law: Gaussian, layout: Layout) -> None:
    """Refuse values ``(B, components)`` that are clearly not the quantity's means under ``law``."""
    shape = (_CHECK_DRAWS, len(claimed), model.dynamics.brownians)
    ends = law.at(normal(shape, law.mean, Streams(0).generator(claimed.device)))
    draws = model.observe_flat(ends.flatten(0, 1)).view(_CHECK_DRAWS, *claimed.shape).double()
    mean, span = draws.mean(0), draws.amax((0, 1)) - draws.amin((0, 1))
    # The second term allows for a jump that few draws reach. With none, there is nothing to judge.
    slack = _CHECK_DEVIATIONS * (draws.std(0) / math.sqrt(_CHECK_DRAWS) + 2 * span / _CHECK_DRAWS)
    wrong = ((claimed - mean).abs() > slack + 1e-5 * mean.abs()) & (span > 0)
    if wrong.any():
        row, column = wrong.nonzero()[0].tolist()
        raise ValueError(
            f"the formula must give the quantity's mean under a Gaussian, but for "
            f"{layout.label(column)} it gave {claimed[row, column]:.4g} where draws average "
            f"{mean[row, column]:.4g}; its second argument is the covariance, not the sd"
        )
