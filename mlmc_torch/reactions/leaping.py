"""Tau-leaping steps, alone or in the split Poisson coupling of Anderson and Higham (2012)."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from mlmc_torch.reactions.network import ReactionNetwork

# More firings than this in one step mean that a path has exploded. CUDA draws 32-bit counts.
MAX_FIRINGS = 2.0**31
# More uniforms than CUDA's Poisson sampler takes for one count, and a multiple of 4.
_CUDA_UNIFORMS = 256


@dataclass(frozen=True)
class Paths:
    """A batch of paths at the start of a step, with what is to be checked at their end.

    Attributes:
        counts: ``(B, species)``.
        means: The expected firings of each reaction in the coming step, ``(B, reactions)``.
        lowest: The lowest of `means` so far, ``(B, reactions)``.
        highest: The highest, which is NaN once any was.
        peak: The largest count so far, ``(B, species)``.
        negative: How many steps have ended with a negative count, ``(B,)``.
    """

    counts: Tensor
    means: Tensor
    lowest: Tensor
    highest: Tensor
    peak: Tensor
    negative: Tensor


class Firings(NamedTuple):
    """A step's randomness.

    Attributes:
        number: How often each reaction fires, ``(B, reactions)``.
        phase: Where in the next step each path reads its rates, from 0 to 1, ``(B,)``.
    """

    number: Tensor
    phase: Tensor


@dataclass(frozen=True)
class Leap:
    """``x' = x + changeᵀ Poisson(step_size · propensity(t, x))``, for ``steps`` steps.

    Each path reads its rates at a random time within the step. On a fixed grid, a pulse or a
    switch could fall between the points of several levels alike, and leave a bias that no
    correction shows.
    """

    network: ReactionNetwork
    step_size: float
    steps: int

    def enter(self, counts: Tensor, generator: Generator) -> Paths:
        """Return paths that start from ``counts`` ``(B, species)`` at time 0."""
        means = self._means(0.0, counts, self.phase(counts, generator))
        negative = torch.zeros_like(counts[:, 0], dtype=torch.int32)
        return Paths(counts, _drawable(means), means, means, counts, negative)

    def phase(self, counts: Tensor, generator: Generator) -> Tensor:
        """Draw `Firings.phase`. Mass action does not depend on the time, and needs none."""
        if self.network.propensity is None:
            return counts.new_zeros(()).expand(len(counts))
        return torch.rand(
            len(counts), dtype=counts.dtype, device=counts.device, generator=generator
        )

    def noise(self, state: Paths, generator: Generator) -> Firings:
        """Draw the firings of one step."""
        return Firings(_poisson(state.means, generator), self.phase(state.counts, generator))

    def step(self, time: float, state: Paths, noise: Firings) -> Paths:
        """Return the paths one step after ``time``."""
        counts = torch.addmm(state.counts, noise.number, self.network.change)
        state = replace(
            state,
            counts=counts,
            peak=torch.maximum(state.peak, counts),
            negative=state.negative + (counts.amin(1) < 0),
        )
        if round(time / self.step_size) + 1 >= self.steps:
            return state
        means = self._means(time + self.step_size, counts, noise.phase)
        lowest, highest = torch.minimum(state.lowest, means), torch.maximum(state.highest, means)
        return replace(state, means=_drawable(means), lowest=lowest, highest=highest)

    def coarsen(self, first: Firings, second: Firings, generator: Generator) -> Firings:
        """Join the halves of a step: Poisson counts add."""
        return Firings(first.number + second.number, second.phase)

    def _means(self, time: float, counts: Tensor, phase: Tensor) -> Tensor:
        return self.step_size * self.network(time + self.step_size * phase, counts)


@dataclass(frozen=True)
class SplitLeap:
    """A fine and a coarse `Leap`, stepped as one: two fine steps and a coarse one.

    In each fine step, the paths share the firings at the lower of their two rates, and the faster
    one adds its own at the difference. Either path alone is an ordinary `Leap`.
    """

    fine: Leap
    coarse: Leap

    @property
    def step_size(self) -> float:
        """The coarse step."""
        return self.coarse.step_size

    def noise(self, state: tuple[Paths, Paths], generator: Generator) -> Generator:
        """Put off the draws: the rates of the second fine step depend on the first."""
        return generator

    def step(
        self, time: float, state: tuple[Paths, Paths], noise: Generator
    ) -> tuple[Paths, Paths]:
        """Return the (fine, coarse) paths one coarse step after ``time``."""
        x, y = state
        half, halves = y.means / 2, []
        for start in (time, time + self.fine.step_size):
            excess = x.means - half
            shared = _poisson(torch.minimum(x.means, half), noise)
            extra = _poisson(excess.abs(), noise)
            fine_extra, phase = extra * (excess > 0), self.fine.phase(x.counts, noise)
            x = self.fine.step(start, x, Firings(shared + fine_extra, phase))
            halves.append(Firings(shared + (extra - fine_extra), phase))
        return x, self.coarse.step(time, y, self.fine.coarsen(halves[0], halves[1], noise))


def _poisson(means: Tensor, generator: Generator) -> Tensor:
    """Draw counts that are independent of the generator's next draws."""
    counts = torch.poisson(means, generator)
    if generator.device.type == "cuda":
        # torch sets 20 uniforms aside for a count, but below a mean of 64 cuRAND takes one for
        # each firing. The next step would take the excess again.
        generator.set_offset(generator.get_offset() + _CUDA_UNIFORMS)
    return counts


def _drawable(means: Tensor) -> Tensor:
    """Keep the sampler running on a bad rate, which `Paths` remembers for the end."""
    return means.nan_to_num(0.0).clamp_(0, MAX_FIRINGS)
