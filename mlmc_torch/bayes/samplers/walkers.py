"""Tuned chains of each sampler, as `sample` moves them from draw to draw."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.draws import LONE_NAME
from mlmc_torch.bayes.samplers.hmc.kernel import State
from mlmc_torch.bayes.samplers.hmc.tuning import HMCTuning
from mlmc_torch.bayes.samplers.langevin.loops import advance, advance_coupled
from mlmc_torch.bayes.samplers.langevin.pilot.tuning import Tuning
from mlmc_torch.bayes.transforms.affine import Reference
from mlmc_torch.multilevel.reasons import Reason
from mlmc_torch.runtime.layout import Layout, Tree, leaves

# Steps between Langevin draws: at most so many, and fewer once the parameters fill this room.
MAX_THIN, _THIN_ROOM = 32, 2**17
_MAX_WARMUP_DRAWS = 50
# So many chains, or minibatch rows × parameters, take hardly longer than one. Lanes leave longer
# gaps between draws, since a diagnostic would not see a correlation among the draws of one lane.
_FREE_CHAINS, _FREE_WORK, _LANE_GAPS = 256, 2**17, 3
# The coupled pair's gap is measured on about this many draws, over all chains.
_BIAS_DRAWS = 2048
# Shares of the draws that may diverge unremarked. The rare short steps make up for a few.
_FEW_DIVERGENCES = 0.005
# Beyond these, in standard deviations and as R-hat, the user is warned.
_LARGE_BIAS, LARGE_R_HAT = 0.1, 1.1

# ``"state"`` is ``(k, chains, d)``, with the positions first. ``"diverged"``, if there is such a
# thing, says which chains did so in the last call of `Walker.advance`.
Walk = dict[str, Tensor]


@dataclass(frozen=True)
class Schedule:
    """``chains`` run ``warmup`` steps, and then keep every ``thin``-th until each has ``draws``.

    With several ``lanes``, so many chains run for each, and take turns to give its draws.
    """

    chains: int
    draws: int
    warmup: int
    thin: int
    lanes: int = 1


class Verdict(NamedTuple):
    """The settings that the chains ended with, and what is wrong with their draws."""

    settings: dict[str, Any]
    faults: list[str]


class Walker(ABC):
    """A sampler that is ready to run.

    Attributes:
        reference: The map from the chains' positions to the unconstrained parameters.
        settings: What was chosen before the first step.
        concerns: Reasons not to trust the draws.
        notes: Other remarks.
    """

    reference: Reference
    settings: dict[str, Any]
    concerns: tuple[Reason, ...]
    notes: tuple[str, ...]

    @abstractmethod
    def parameters(self, z: Tensor) -> Tree:
        """Return the model's own parameters at the positions ``z``."""

    @abstractmethod
    def schedule(self, chains: int, draws: int, warmup: int | None, thin: int | None) -> Schedule:
        """Fill in what the user left open."""

    def in_lanes(self, schedule: Schedule) -> Schedule:
        """Return a schedule with more chains and fewer steps, if that is quicker."""
        return schedule

    @abstractmethod
    def start(self, chains: int, generator: Generator) -> Walk:
        """Return the chains before their first step."""

    @abstractmethod
    def advance(self, walk: Walk, elapsed: int, steps: int, generator: Generator) -> Walk:
        """Return the chains ``steps`` on, of which they have taken ``elapsed``."""

    @abstractmethod
    def step_bias(self, schedule: Schedule, walk: Walk, generator: Generator) -> Tensor:
        """Return ``(4, parameters)``: the means' bias, its error, and the same for the sds."""

    @abstractmethod
    def probe(self, generator: Generator) -> Tensor:
        """Return a few positions that any change to the sampler would move."""

    def affordable(self, chains: int, draws: int) -> int:
        """Return how many of the default ``draws`` there is room for."""
        return draws

    def warnings(self, divergent: Tensor | None) -> list[str]:
        """Return what is known to be wrong with the draws."""
        return [concern.text for concern in self.concerns]

    def verdict(self, values: Tensor, walk: Walk, biases: Tensor) -> Verdict:
        """Judge the draws ``(chains, draws, parameters)``, given their `step_bias`."""
        layout = Layout.of(leaves(self.parameters(walk["state"][0, :1]), "params"), 1)
        return Verdict({}, _faults(values, biases.to(values.device), layout))

    def flat_parameters(self, z: Tensor) -> Tensor:
        """Return the model's parameters at ``z``, as ``(n, parameters)``."""
        named = leaves(self.parameters(z), "params")
        return Layout.of(named, 1).flatten(named, (len(z),))


class _TunedWalker(Walker):
    def __init__(self, tuning: Tuning | HMCTuning, reference: Reference) -> None:
        self.tuning, self.reference, self.settings = tuning, reference, tuning.settings
        self.concerns, self.notes = tuning.concerns, tuning.notes

    def parameters(self, z: Tensor) -> Tree:
        return self.tuning.parameters(z)


class HMCWalker(_TunedWalker):
    """The first chains of a warm-up. A step is a whole transition, and leaves no bias."""

    tuning: HMCTuning

    def __init__(self, tuning: HMCTuning) -> None:
        super().__init__(tuning, tuning.kernel.reference)

    def schedule(self, chains: int, draws: int, warmup: int | None, thin: int | None) -> Schedule:
        return Schedule(chains, draws, warmup or 0, thin or 1)

    def start(self, chains: int, generator: Generator) -> Walk:
        state = self.tuning.state.take(slice(chains))
        return _walk(state, torch.zeros_like(state.value, dtype=torch.bool))

    def advance(self, walk: Walk, elapsed: int, steps: int, generator: Generator) -> Walk:
        kernel, diverged = self.tuning.kernel, torch.zeros_like(walk["diverged"])
        state = State(walk["state"][0], walk["value"], walk["state"][1])
        for number in range(elapsed, elapsed + steps):
            state, facts = kernel.transition(state, kernel.length(number), generator)
            diverged |= facts.diverged
        return _walk(state, diverged)

    def step_bias(self, schedule: Schedule, walk: Walk, generator: Generator) -> Tensor:
        return torch.zeros_like(self.flat_parameters(walk["state"][0, :1])).expand(4, -1)

    def probe(self, generator: Generator) -> Tensor:
        # The stored warm-up vouches for the model, and an accept step could flip by rounding.
        return self.tuning.state.z[:2]

    def warnings(self, divergent: Tensor | None) -> list[str]:
        found = super().warnings(divergent)
        if (
            divergent is not None
            and (count := int(divergent.sum())) > 1 + _FEW_DIVERGENCES * divergent.numel()
        ):
            found.append(
                f"{count:,} of {divergent.numel():,} draws followed a divergence, so the chains "
                "may miss a narrow region: reparametrise the model, or lower HMC's step_size"
            )
        return found


def _walk(state: State, diverged: Tensor) -> Walk:
    return {
        "state": torch.stack([state.z, state.gradient]),
        "value": state.value,
        "diverged": diverged,
    }


class LangevinWalker(_TunedWalker):
    """Chains with no accept step, whose bias a chain of half the step measures."""

    tuning: Tuning

    def __init__(self, tuning: Tuning) -> None:
        # The pilot's step suits the coarsest of several levels, and here there is one.
        halved = replace(tuning, step_size=tuning.step_size / 2)
        super().__init__(tuning if tuning.sampler.step_size else halved, tuning.reference)
        self._chain = self.tuning.chain()

    def schedule(self, chains: int, draws: int, warmup: int | None, thin: int | None) -> Schedule:
        tuning, contraction = self.tuning, self.tuning.contraction
        if contraction is None:
            return Schedule(chains, draws, warmup or 0, thin or 1)
        longest = min(max(_THIN_ROOM // len(tuning.reference.mean), 2), MAX_THIN)
        memory = tuning.steps(contraction.time_to(contraction.distances[0] / 3))
        if warmup is None:
            warmup = _MAX_WARMUP_DRAWS * longest
            if contraction.contracts:
                warmup = tuning.steps(contraction.times[-1])
        return Schedule(chains, draws, warmup, thin or min(memory, longest))

    def in_lanes(self, schedule: Schedule) -> Schedule:
        contraction, gradient = self.tuning.contraction, self.tuning.gradient
        forgets = contraction and contraction.contracts and not self.tuning.concerns
        if not (forgets and gradient.batch_size and _LANE_GAPS * schedule.thin <= MAX_THIN):
            return schedule
        free = min(_FREE_WORK // (gradient.batch_size * len(self.reference.mean)), _FREE_CHAINS)
        if (lanes := free // schedule.chains) <= 2 * _LANE_GAPS:
            return schedule
        return replace(schedule, thin=_LANE_GAPS * schedule.thin, lanes=lanes)

    def start(self, chains: int, generator: Generator) -> Walk:
        """Start afresh if chains soon forget their start, and else where the pilot's ended."""
        tuning, ensemble = self.tuning, self.tuning.last_state
        if ensemble is None or (tuning.contraction and tuning.contraction.contracts):
            return {"state": tuning.start(chains, generator)}
        return {
            "state": ensemble[:, torch.arange(chains, device=ensemble.device) % ensemble.shape[1]]
        }

    def advance(self, walk: Walk, elapsed: int, steps: int, generator: Generator) -> Walk:
        return {"state": advance(self._chain, walk["state"], steps, generator)}

    def probe(self, generator: Generator) -> Tensor:
        return advance(self._chain, self.tuning.start(2, generator), 2, generator)

    def step_bias(self, schedule: Schedule, walk: Walk, generator: Generator) -> Tensor:
        """Continue the chains beside chains of half the step, and extrapolate their difference."""
        tuning, state = self.tuning, walk["state"]
        fine, coarse, n = tuning.chain(1), tuning.chain(), state.shape[1]
        gap = schedule.thin // (_LANE_GAPS if schedule.lanes > 1 else 1)
        count = max(min(schedule.draws // 4, _BIAS_DRAWS // n), 4)
        centre = self.flat_parameters(state[0]).double().mean(0)
        states, sums = (state, fine.replicate(state)), centre.new_zeros(6, len(centre))
        # The first legs let the half-step chain reach its own equilibrium.
        states = advance_coupled(fine, coarse, states, 3 * gap, generator)
        for _ in range(count):
            states = advance_coupled(fine, coarse, states, gap, generator)
            x, y = (self.flat_parameters(member[0]).double() - centre for member in states)
            y = y.view(fine.members, n, -1)
            terms = torch.stack([y.mean(0) - x, y.square().mean(0) - x.square(), x])
            sums += torch.cat([terms.mean(1), terms.square().mean(1)])
        means, squares = (sums / count).split(3)
        (shift, square_gap, mean), variances = means, (squares - means**2).clamp_min(0)
        sd = variances[2].sqrt()
        coarse_sd = (squares[2] + square_gap - (mean + shift) ** 2).clamp_min(0).sqrt()
        # Successive draws are correlated, which about doubles the variance of their mean.
        errors = (2 * variances[:2] / (n * count)).sqrt()
        parts = [shift, errors[0], coarse_sd - sd, errors[1] / (2 * sd)]
        return torch.stack(parts) / (1 - 2**-tuning.weak_order)


def walker_of(tuning: Tuning | HMCTuning) -> Walker:
    """Return the walker of either sampler's tuning."""
    return HMCWalker(tuning) if isinstance(tuning, HMCTuning) else LangevinWalker(tuning)


def _faults(values: Tensor, biases: Tensor, layout: Layout) -> list[str]:
    """Name the worst parameter of each kind of trouble."""
    draws, half = values.shape[1], values.shape[1] // 2
    if draws < 4:
        return []
    variances, means = zip(
        *(torch.var_mean(chain, 0) for part in values.split(half, 1)[:2] for chain in part),
        strict=True,
    )
    within, between = torch.stack(variances).mean(0), torch.stack(means).var(0)
    r_hat = ((half - 1) / half + between / within).sqrt()
    clear_bias = (biases[::2].abs() - 3 * biases[1::2]).amax(0) / (within + between).sqrt()
    # Short chains differ by chance alone.
    chance = 3 * math.sqrt(math.log(2 * layout.size) / len(means)) / half + 1 / half
    cases = [
        (
            (within == 0).double(),
            0,
            "the chains never moved in {name}: raise step_size, or use float64",
        ),
        (
            r_hat,
            LARGE_R_HAT + chance,
            "the chains have not mixed: split R-hat is {size:.2f} for {name}. Take more draws, or "
            "raise thin and warmup",
        ),
        (
            clear_bias,
            _LARGE_BIAS,
            "the step size biases {name} by over {size:.2f} sd: lower the sampler's step_size",
        ),
    ]
    faults = []
    for scores, limit, text in cases:
        size, worst = scores.nan_to_num(0, 0, 0).max(0)
        if size > limit:
            faults.append(text.format(name=layout.label(int(worst), LONE_NAME), size=float(size)))
    return faults
