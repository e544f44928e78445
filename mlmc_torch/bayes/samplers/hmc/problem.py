"""A posterior expectation by warmed-up Hamiltonian chains, as a problem for the driver."""

import math
from collections.abc import Mapping
from typing import Self

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.model.quantity import Quantity, evaluate
from mlmc_torch.bayes.samplers.hmc.controls import ScoreControls
from mlmc_torch.bayes.samplers.hmc.edges import control_error, count_edges
from mlmc_torch.bayes.samplers.hmc.kernel import Facts, Kernel, State
from mlmc_torch.bayes.samplers.hmc.retuning import (
    STABLE_ENTRY,
    Adjustment,
    Retuning,
    count_troubles,
)
from mlmc_torch.bayes.samplers.hmc.tails import Tails
from mlmc_torch.bayes.samplers.hmc.tuning import HMCTuning
from mlmc_torch.bayes.samplers.hmc.warmup.ensemble import joined
from mlmc_torch.bayes.samplers.hmc.wide_controls import WideControls
from mlmc_torch.bayes.transforms.affine import LowRankReference
from mlmc_torch.multilevel.chains.assessment import FAR
from mlmc_torch.multilevel.chains.problem import ChainProblem, Chains, Leg, Review
from mlmc_torch.multilevel.problem import Setup, survey_points
from mlmc_torch.runtime.layout import Layout, Tree, leaves

_Controls = ScoreControls | WideControls | None

_MONITORED = 64
_ADJUSTMENT, _STAY = "adjustment", "stay"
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
        return self.tuning.state._asdict()

    def kernel_of(self, chains: Chains) -> Kernel:
        """Return the kernel with which these chains move next."""
        return _adjustment(chains).applied_to(self.kernel)

    def advance(self, chains: Chains, elapsed: int, transitions: int, generator: Generator) -> Leg:
        kernel, state, states, records = self.kernel_of(chains), State.among(chains), [], []
        lengths = [kernel.length(elapsed + number) for number in range(transitions)]
        for steps in lengths:
            state, facts = kernel.transition(state, steps, generator)
            states.append(state)
            records.append(facts)
        draws, n = joined(states or [state]), len(state.z)
        values = evaluate(self.quantity, self.tuning.parameters(draws.z))
        controls = None
        if self.controls is not None:
            controls = self.controls(draws.z, draws.gradient).unflatten(1, (-1, n))
        gradients, density = n * sum(lengths), kernel.density
        counts = {"passes": gradients * density.sweep_rows / density.rows}
        if transitions:
            path = torch.cat([chains["z"], draws.z]).unflatten(0, (-1, n))
            stays = self._tails.stays(path, chains.get(_STAY, 0))
            facts = Facts(*map(torch.cat, zip(*records, strict=True)))
            counts |= _tally(facts, kernel.step_size)
            counts |= count_troubles(facts, stays.flatten(), _adjustment(chains))
            chains = chains | state._asdict() | {_STAY: stays[-1]}
        monitors = self._monitors(draws).unflatten(0, (-1, n))
        cost = gradients * self.tuning.gradient_cost
        return Leg(chains, values, monitors, controls, cost, counts)

    def retuned(self, chains: Chains, counts: Mapping[str, float]) -> Chains:
        needed = self._retuning(counts).needed
        # A stay says nothing of trajectories that are longer than those that led to it.
        stay = chains[_STAY] * (needed.doublings == _adjustment(chains).doublings)
        return chains | {_ADJUSTMENT: stay.new_tensor([needed] * len(stay)), _STAY: stay}

    def monitor_label(self, monitor: int) -> str:
        count = math.ceil(self.kernel.density.dimension / self._stride)
        if monitor >= 2 * count:
            return "the log density"
        label = self.kernel.density.model.space.layout.label(
            monitor % count * self._stride, "params"
        )
        return label if monitor < count else f"the spread of {label}"

    def review(self, counts: Mapping[str, float], elapsed: int) -> Review:
        """Take the share of divergent transitions for the mass that the chains may be missing."""
        if not elapsed:
            return Review()
        divergences, total = counts["divergences"], counts["transitions"]
        short, tries = counts["short_divergences"], max(counts["short_transitions"], 1)
        retuning = self._retuning(counts)
        made, warming = retuning.made, int(retuning.too_short) // self.size
        kernel = made.applied_to(self.kernel)
        text = (
            f"{divergences:,.0f} of {total:,.0f} transitions diverged, {short:,.0f} of them at a "
            "quarter of the step or less, so the chains may miss a narrow region such as the neck "
            "of a funnel. Reparametrise the model, narrow the priors of its scales, use float64, "
            f"or give HMC a step_size below {kernel.step_size:.2g}"
        )
        notes = [_WALL.format(100 * counts["wall_hits"] / total)] if counts["wall_hits"] else []
        if made.cuts:
            notes.append(_SHORTENED.format(self.kernel.step_size, kernel.step_size))
        if made.doublings:
            notes.append(_LENGTHENED.format(self.kernel.steps, kernel.steps))
        return Review(
            bias=FAR * (short / tries + divergences / total * min(_SLOW_ENTRY / elapsed, 1)),
            lasting=FAR * max(short - 3 * math.sqrt(short), 0) / tries,
            cause=text,
            control_error=control_error(counts),
            note="; ".join(notes),
            unreached=retuning.unreached_mass(self.size),
            lingering=retuning.lingering_mass(self.size),
            least_transitions=STABLE_ENTRY * any(made),
            warming=warming,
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

    def _retuning(self, counts: Mapping[str, float]) -> Retuning:
        return Retuning.of(counts, self.kernel, may_cut=not self.tuning.has_given_step)

    def _monitors(self, draws: State) -> Tensor:
        offsets = self.kernel.reference.push(draws.z)[:, :: self._stride].double()
        return torch.column_stack(
            [offsets, offsets.abs(), draws.value - self.tuning.state.value[0]]
        )


def _adjustment(chains: Chains) -> Adjustment:
    return Adjustment(*chains[_ADJUSTMENT][0].tolist()) if _ADJUSTMENT in chains else Adjustment()


def _patience(kernel: Kernel) -> int:
    return max(_PATIENT_CALLS // (kernel.steps + 1), _LEAST_PATIENCE)


def _tally(facts: Facts, step_size: float) -> dict[str, float]:
    events = {
        "accepted": facts.accepted,
        "divergences": facts.diverged,
        "short_transitions": facts.short,
        "short_divergences": facts.diverged & facts.short,
        "wall_hits": facts.walled,
    }
    totals = torch.stack(list(events.values())).sum(1).tolist()
    counts = dict(zip(events, totals, strict=True)) | count_edges(facts.energy_error, step_size)
    return {"transitions": len(facts.short), **counts}
