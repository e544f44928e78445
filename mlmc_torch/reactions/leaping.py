"""Tau-leaping, and the search for a step at which it is stable.

Fine and coarse paths are joined by the split Poisson coupling of Anderson and Higham (2012).
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from mlmc_torch.reactions.network import ReactionNetwork
from mlmc_torch.runtime.deadline import check_deadline
from mlmc_torch.runtime.errors import DivergenceError

# More firings than this in one step mean that a path has exploded. CUDA draws 32-bit counts.
MAX_FIRINGS = 2.0**31
# More uniforms than CUDA's Poisson sampler takes for one count, and a multiple of 4.
_CUDA_UNIFORMS = 256

TRIAL_PATHS = 16
_MAX_STEPS = 2**16
_INSPECTIONS = 16
# Step × stiffness. Leaps are stable up to 2, but overshoot into negative counts from 1.
_LIMIT, _SLACK = 1.0, 1.001
# An unstable trial exaggerates the stiffness, so its advice is followed only this far.
_MAX_REFINEMENT = 8
# Explosions that a step this many times shorter does not cure belong to the network.
_EXPLOSION_PATIENCE = 512
_SQUARINGS = 5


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


def stable_steps(
    network: ReactionNetwork, start: Tensor, horizon: float, steps: int, generator: Generator
) -> tuple[int, float]:
    """Return a stable number of steps, no fewer than ``steps``, and the path-steps spent.

    ``start`` holds the trial paths' first counts, ``(paths, species)``.
    """
    cost, exploding_since = 0.0, math.inf
    # No instability has had a part in the stiffness at the start, so it is taken at its word.
    stiffness = _stiffness(network, 0.0, start)
    if horizon * stiffness / _LIMIT > _MAX_STEPS:
        raise _too_stiff(stiffness, horizon)
    steps = max(steps, math.ceil(horizon * stiffness / _LIMIT / _SLACK))
    while True:
        stiffness = _trial(Leap(network, horizon / steps, steps), start, generator)
        cost += len(start) * (steps + min(steps, _INSPECTIONS) * start.shape[1])
        needed = horizon * stiffness / _LIMIT
        if needed <= steps * _SLACK:
            return steps, cost
        exploding_since = min(exploding_since, steps) if math.isinf(needed) else math.inf
        if math.isinf(needed) and steps >= min(_EXPLOSION_PATIENCE * exploding_since, _MAX_STEPS):
            raise DivergenceError(
                "Trial paths explode, or their rates are not finite, even at step size "
                f"{horizon / steps:.3g}. Check the rates, shorten the horizon, or, if the network "
                "only becomes stiff later, give a smaller step_size."
            )
        if steps >= _MAX_STEPS:
            raise _too_stiff(stiffness, horizon)
        steps = math.ceil(min(max(needed, 1.25 * steps), _MAX_REFINEMENT * steps, _MAX_STEPS))


def _too_stiff(stiffness: float, horizon: float) -> ValueError:
    return ValueError(
        f"the network is too stiff for tau-leaping: its fastest time scale is {1 / stiffness:.3g}, "
        f"and the horizon {horizon:g} would take {horizon * stiffness / _LIMIT:,.0f} steps on the "
        "coarsest level; shorten the horizon, or eliminate the fast reactions"
    )


def _trial(leap: Leap, start: Tensor, generator: Generator) -> float:
    """Return the greatest stiffness along trial paths; infinity if they explode."""
    paths, done, worst = leap.enter(start, generator), 0, 0.0
    stride = math.ceil(leap.steps / _INSPECTIONS)
    while True:
        if not paths.highest.max() <= MAX_FIRINGS:
            return math.inf
        now = min(done + 0.5, leap.steps - 0.5) * leap.step_size
        worst = max(worst, _stiffness(leap.network, now, paths.counts))
        if done == leap.steps or math.isinf(worst):
            return worst
        stop = min(done + stride, leap.steps)
        paths, done = leap.advance(paths, range(done, stop), generator), stop


def _stiffness(network: ReactionNetwork, time: float, counts: Tensor) -> float:
    """Return the largest spectral radius of the mean change's Jacobian among ``counts``.

    Counts move in whole steps, so differences over one molecule serve any propensity, smooth or
    not. The radius is ``‖J^k‖^(1/k)`` for a large k.
    """
    n, width = counts.shape
    counts = counts.clamp(min=0)
    # A larger count needs a larger nudge to show above rounding.
    nudge = (counts * torch.finfo(counts.dtype).eps ** 0.5).ceil().clamp(min=1)
    nudged = torch.cat([counts[:, None], counts[:, None] + nudge.diag_embed()], 1).flatten(0, 1)
    rates = network(nudged.new_full((len(nudged),), time), nudged).view(n, width + 1, -1)
    # One molecule more may be a state that no path reaches, where the rates mean nothing.
    slopes = ((rates[:, 1:] - rates[:, :1]) / nudge[..., None]).nan_to_num(0.0, 0.0, 0.0)
    power = (slopes @ network.change).double()
    log_radius = power.new_zeros(n)
    for squaring in range(_SQUARINGS + 1):
        norm = torch.linalg.matrix_norm(power).clamp(min=1e-300)
        log_radius += norm.log() / 2**squaring
        power = power / norm[:, None, None]
        power = power @ power
    return float(log_radius.nan_to_num(math.inf).max().exp())
