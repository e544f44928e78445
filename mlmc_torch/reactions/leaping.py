"""Tau-leaping steps, alone or in the split Poisson coupling of Anderson and Higham (2012)."""

from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from mlmc_torch.reactions.network import ReactionNetwork
from mlmc_torch.runtime.deadline import check_deadline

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
        means = self._means(0, counts, self._phase(counts, generator))
        negative = torch.zeros_like(counts[:, 0], dtype=torch.int32)
        return Paths(counts, _drawable(means), means, means, counts, negative)

    def advance(self, paths: Paths, indices: range, generator: Generator) -> Paths:
        """Take the steps with these ``indices``."""
        for index in indices:
            check_deadline()
            firings = _poisson(paths.means, generator)
            paths = self._step(index, paths, firings, self._phase(paths.counts, generator))
        return paths

    def beside(self, coarse: "Leap", start: Tensor, generator: Generator) -> tuple[Paths, Paths]:
        """Return the ends of fine and coarse paths, either of which alone is an ordinary `Leap`.

        In each fine step, the paths share the firings at the lower of their two rates, and the
        faster one adds its own at the difference.
        """
        x, y = self.enter(start, generator), coarse.enter(start, generator)
        for index in range(coarse.steps):
            check_deadline()
            half, firings = y.means / 2, torch.zeros_like(y.means)
            for fine_index in (2 * index, 2 * index + 1):
                excess = x.means - half
                shared = _poisson(torch.minimum(x.means, half), generator)
                extra = _poisson(excess.abs(), generator)
                fine_extra, phase = extra * (excess > 0), self._phase(x.counts, generator)
                x = self._step(fine_index, x, shared + fine_extra, phase)
                firings += shared + (extra - fine_extra)
            y = coarse._step(index, y, firings, phase)
        return x, y

    def _step(self, index: int, paths: Paths, firings: Tensor, phase: Tensor) -> Paths:
        """Apply ``firings``, ``(B, reactions)``, and read the next step's rates at ``phase``."""
        counts = torch.addmm(paths.counts, firings, self.network.change)
        peak, negative = torch.maximum(paths.peak, counts), paths.negative + (counts.amin(1) < 0)
        if index + 1 == self.steps:
            return replace(paths, counts=counts, peak=peak, negative=negative)
        means = self._means(index + 1, counts, phase)
        lowest, highest = torch.minimum(paths.lowest, means), torch.maximum(paths.highest, means)
        return Paths(counts, _drawable(means), lowest, highest, peak, negative)

    def _phase(self, counts: Tensor, generator: Generator) -> Tensor:
        """Draw where in a step each path reads its rates, from 0 to 1. Mass action needs none."""
        if self.network.propensity is None:
            return counts.new_zeros(()).expand(len(counts))
        return torch.rand(
            len(counts), dtype=counts.dtype, device=counts.device, generator=generator
        )

    def _means(self, index: int, counts: Tensor, phase: Tensor) -> Tensor:
        return self.step_size * self.network(self.step_size * (index + phase), counts)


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
