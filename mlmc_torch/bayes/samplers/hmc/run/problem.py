"""A posterior expectation by warmed-up Hamiltonian chains, as a problem for the driver."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, Self

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.model.quantity import Quantity, evaluate
from mlmc_torch.bayes.samplers.hmc.kernel import Kernel, State, joined
from mlmc_torch.bayes.samplers.hmc.run.controls import ScoreControls, WideControls, hidden_pull
from mlmc_torch.bayes.samplers.hmc.run.retuning import STABLE_ENTRY, Retuning, adjusted
from mlmc_torch.bayes.samplers.hmc.run.tallies import Adjustment, HMCTallies, Tails
from mlmc_torch.bayes.samplers.hmc.tuning import HMCTuning
from mlmc_torch.bayes.transforms.affine import LowRankReference
from mlmc_torch.multilevel.chains.assessment import FAR
from mlmc_torch.multilevel.chains.problem import ChainProblem, Chains, Leg, Review, Tallies
from mlmc_torch.multilevel.problem import Setup, survey_points
from mlmc_torch.runtime.deadline import OutOfTimeError
from mlmc_torch.runtime.layout import Layout, Tree, leaves

_Controls = ScoreControls | WideControls | None

_MONITORED = 64
# Chains that have not mixed are given up after this many gradient calls, or this many transitions.
_PATIENT_CALLS, _LEAST_PATIENCE = 2**15, 512
# Where the tuned step diverges, the short ones take about this many transitions to get in and out.
_SLOW_ENTRY = 30
_WALL = "{:.2g}% of the proposals ended where the log density is −∞ or NaN, and were rejected"
_SHORTENED = (
    "the step was shortened from {:.2g} to {:.2g} during the run, since too many proposals had a "
    "large energy error"
)
_LENGTHENED = (
    "trajectories were lengthened from {} to {} steps during the run, since chains were slow to "
    "return from a long tail"
)
# A rehearsal's transitions between two decisions, and those after which a kernel needs no change.
_LEG, _UNEVENTFUL = 4, 24


class _Chains(NamedTuple):
    """Each chain's `State`, its time in a far tail, and a copy of the kernel's `Adjustment`."""

    z: Tensor
    value: Tensor
    gradient: Tensor
    stay: Tensor
    adjustment: Tensor

    @property
    def state(self) -> State:
        return State(self.z, self.value, self.gradient)

    @property
    def made(self) -> Adjustment:
        return Adjustment(*self.adjustment[0].tolist())


class HMCProblem(ChainProblem):
    """The chains of a `HMCTuning`, with the score as a control variate where that is valid."""

    sharpens_sd = True
    divergence_remedy = "The quantity must be finite wherever the posterior has mass."

    def __init__(self, tuning: HMCTuning, quantity: Quantity | None, controls: _Controls) -> None:
        self.tuning, self.quantity, self.controls = tuning, quantity, controls
        self.kernel = kernel = tuning.kernel
        self.device, self.size = tuning.state.z.device, len(tuning.state.z)
        self.group = tuning.group
        self.patience = _patience(kernel)
        self._tails = Tails.of(tuning.state.z)
        self._stride = math.ceil(kernel.density.dimension / _MONITORED)
        cost = tuning.passes * kernel.density.sweep_cost
        concerns = tuple(concern.text for concern in tuning.concerns)
        self.setup = Setup(tuning.settings, tuning.notes, concerns, cost, {"passes": tuning.passes})

    @classmethod
    def fitted(cls, tuning: HMCTuning, quantity: Quantity | None, is_linear: bool = False) -> Self:
        """Return the problem with controls fitted to the warm-up's last draws."""
        if (draws := tuning.smooth_draws) is None:
            return cls(tuning, quantity, None)
        density, reference = tuning.kernel.density, tuning.kernel.reference

        def flat(x: Tensor) -> Tensor:
            named = leaves(evaluate(quantity, density.model.space.constrain(x)), "the quantity")
            doubles = {name: leaf.double() for name, leaf in named.items()}
            return Layout.of(named, 1).flatten(doubles, (len(x),))

        controls: _Controls = ScoreControls.fit(draws.z, draws.gradient, flat(reference(draws.z)))
        is_linear = density.has_linear_coordinates and (is_linear or quantity is None)
        if controls is None and is_linear and isinstance(reference, LowRankReference):
            controls = WideControls.fit(flat, reference, draws.z, draws.gradient)
        return cls(tuning, quantity, controls)

    def first_chains(self) -> Chains:
        stay = torch.zeros(self.size, dtype=torch.int64, device=self.device)
        return _Chains(*self.tuning.state, stay, stay.new_zeros(self.size, 2))._asdict()

    def tuning_at(self, chains: Chains) -> HMCTuning:
        """Return the tuning from which draws can go on where these chains are."""
        own = _Chains(**chains)
        return replace(self.tuning, kernel=adjusted(self.kernel, own.made), state=own.state)

    def advance(self, chains: Chains, elapsed: int, transitions: int, generator: Generator) -> Leg:
        own, numbers = _Chains(**chains), range(elapsed, elapsed + transitions)
        kernel, n, tallies = adjusted(self.kernel, own.made), len(own.z), HMCTallies()
        states, facts = kernel.run(own.state, numbers, generator)
        draws, gradients = joined(states or [own.state]), n * sum(map(kernel.length, numbers))
        if transitions:
            stays = self._tails.stays(torch.cat([own.z, draws.z]).unflatten(0, (-1, n)), own.stay)
            tallies = HMCTallies.of(joined(facts), stays.flatten(), own.made, kernel.step_size)
            own = _Chains(*states[-1], stays[-1], own.adjustment)
        controls = None
        if self.controls is not None:
            controls = self.controls(draws.z, draws.gradient).unflatten(1, (-1, n))
        passes = gradients * kernel.density.sweep_rows / kernel.density.rows
        return Leg(
            own._asdict(),
            evaluate(self.quantity, self.tuning.parameters(draws.z)),
            self._monitors(draws).unflatten(0, (-1, n)),
            controls,
            cost=gradients * self.tuning.gradient_cost,
            counts={"passes": passes, **tallies.events._asdict()},
            tallies=tallies,
        )

    def retuned(self, chains: Chains, tallies: Tallies) -> Chains:
        own, needed = _Chains(**chains), self._retuning(tallies).needed
        # A stay says nothing of trajectories that are longer than those that led to it.
        stay = own.stay * (needed.doublings == own.made.doublings)
        return _Chains(*own.state, stay, stay.new_tensor([needed] * len(stay)))._asdict()

    def monitor_label(self, monitor: int) -> str:
        count = math.ceil(self.kernel.density.dimension / self._stride)
        if monitor >= 2 * count:
            return "the log density"
        layout = self.kernel.density.model.space.layout
        label = layout.label(monitor % count * self._stride, "params")
        return label if monitor < count else f"the spread of {label}"

    def review(self, tallies: Tallies, elapsed: int) -> Review:
        """Take the share of divergent transitions for the mass that the chains may be missing."""
        if not elapsed:
            return Review()
        retuning = self._retuning(tallies)
        events, made = retuning.tallies.events, retuning.made
        divergences, total = events.divergences, events.transitions
        short, tries = events.short_divergences, max(events.short_transitions, 1)
        kernel = adjusted(self.kernel, made)
        text = (
            f"{divergences:,.0f} of {total:,.0f} transitions diverged, {short:,.0f} of them at a "
            "quarter of the step or less, so the chains may miss a narrow region such as the neck "
            "of a funnel. Reparametrise the model, narrow the priors of its scales, use float64, "
            f"or give HMC a step_size below {kernel.step_size:.2g}"
        )
        notes = [_WALL.format(100 * events.wall_hits / total)] if events.wall_hits else []
        if made.cuts:
            notes.append(_SHORTENED.format(self.kernel.step_size, kernel.step_size))
        if made.doublings:
            notes.append(_LENGTHENED.format(self.kernel.steps, kernel.steps))
        return Review(
            bias=FAR * (short / tries + divergences / total * min(_SLOW_ENTRY / elapsed, 1)),
            lasting=FAR * max(short - 3 * math.sqrt(short), 0) / tries,
            cause=text,
            # At a wall nothing bounds the pull of the controls.
            control_error=1.0 if events.wall_hits else hidden_pull(retuning.tallies.edges, total),
            note="; ".join(notes),
            unreached=retuning.unreached_mass,
            lingering=retuning.lingering_mass,
            least_transitions=STABLE_ENTRY * any(made),
            warming=retuning.warming,
            patience=_patience(kernel),
        )

    def runs_on_threads(self, level: int, n: int) -> bool:
        return self.group < self.size and self.kernel.density.concave

    def _surveyed(self, generator: Generator) -> tuple[Tree, Tree, Tree]:
        points = map(self.tuning.parameters, survey_points(self.kernel.reference.mean, generator))
        typical, nudged, far = (evaluate(self.quantity, params) for params in points)
        return typical, nudged, far

    def describe(self, level: int) -> Mapping[str, float]:
        return {"step_size": self.kernel.step_size}

    def _retuning(self, tallies: Tallies) -> Retuning:
        assert isinstance(tallies, HMCTallies)
        return Retuning(tallies, self.kernel, self.size, may_cut=not self.tuning.has_given_step)

    def _monitors(self, draws: State) -> Tensor:
        offsets = self.kernel.reference.push(draws.z)[:, :: self._stride].double()
        heights = draws.value - self.tuning.state.value[0]
        return torch.column_stack([offsets, offsets.abs(), heights])


def _patience(kernel: Kernel) -> int:
    return max(_PATIENT_CALLS // (kernel.steps + 1), _LEAST_PATIENCE)


def rehearsed(tuning: HMCTuning, generator: Generator) -> HMCTuning:
    """Run all the chains as an estimate would, until the kernel has long needed no adjustment.

    This goes before `sample` draws, whose own chains are too few to meet the tails.
    """
    if tuning.concerns or tuning.kernel.density.concave:
        return tuning
    problem, tallies = HMCProblem(tuning, None, None), HMCTallies()
    chains, elapsed, end = problem.first_chains(), 0, _UNEVENTFUL
    with suppress(OutOfTimeError):
        while elapsed < end:
            leg = problem.advance(chains, elapsed, _LEG, generator)
            tallies, elapsed = tallies + leg.tallies, elapsed + _LEG
            chains, before = problem.retuned(leg.chains, tallies), tuning.kernel
            tuning = problem.tuning_at(chains)
            if tuning.kernel != before:
                end = elapsed + STABLE_ENTRY
    return tuning
