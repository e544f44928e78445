"""The pilot run, which chooses the reference Gaussian, batch size, step and horizon."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.batching import choose_gradient, plain_gradient
from mlmc_torch.bayes.density import LogDensity
from mlmc_torch.bayes.density_checks import gradient_blind_spots
from mlmc_torch.bayes.gradients import Gradient
from mlmc_torch.bayes.low_rank import deflate
from mlmc_torch.bayes.mode import Mode, find_mode
from mlmc_torch.bayes.other_modes import Landscape, survey
from mlmc_torch.bayes.reference import LowRankReference
from mlmc_torch.bayes.refit import refit
from mlmc_torch.bayes.samplers import SGLD, PlainSGLD
from mlmc_torch.bayes.tuning import DIVERGENCE_REMEDY, Tuning
from mlmc_torch.runtime.deadline import OutOfTimeError
from mlmc_torch.runtime.errors import DivergenceError
from mlmc_torch.runtime.streams import normal
from mlmc_torch.sde.contraction import MERGED, Contraction, measure_contraction
from mlmc_torch.sde.coupled import advance_coupled, advance_twins

_MAX_HALVINGS = 7
# In whitened time, where the reference Gaussian relaxes in about 1.
_STEP_TRIAL_TIME, _SETTLING_TIME, _PATIENCE_TIME = 3.0, 4.0, 50.0
# Steps are tried on chains this much too far out, since the tails are where they turn unstable.
_OVERDISPERSION = 1.4
# A mean distance from the Gaussian's own chain, in standard deviations, that is no longer small.
_NOT_GAUSSIAN = 0.25
# Pairs that all stay within this many standard deviations are not in separate modes.
_JITTER = 1.0
# Pairs that all stay this close have met, and only float32's rounding keeps them apart.
_ROUNDING = 0.05
_LOST = 1e8
# Plain chains are not whitened, so the steps that they need are many more.
_PLAIN_ALLOWANCE = 10
# With more parameters than this, a pilot for draws alone keeps to a quick look.
_LARGE_MODEL = 128


@dataclass(frozen=True)
class _Effort:
    """How much a pilot may do. It runs ``few`` chains while the posterior looks Gaussian."""

    few: int
    many: int
    quick: bool = False
    refits: int = 6
    leg_steps: int = 400
    contraction_steps: int = 2000

    @classmethod
    def of(cls, dimension: int, quick: bool) -> "_Effort":
        affordable = 2 ** (18 - math.ceil(math.log2(dimension)))
        if quick:
            chains = int(min(max(affordable // 8, 4), 64))
            return cls(chains, chains, True, refits=2, leg_steps=20, contraction_steps=50)
        return cls(int(min(max(affordable // 2, 16), 128)), int(min(max(affordable, 16), 512)))


def tune(
    density: LogDensity, sampler: SGLD, generator: Generator, for_draws: bool = False
) -> Tuning:
    """Run the pilot. If time runs out after the mode is found, say so among the concerns.

    Draws promise no accuracy, so ``for_draws`` tunes on where an estimate would give up.
    """
    quick = for_draws and density.dimension > _LARGE_MODEL and not density.concave
    mode = find_mode(density, density.model.start, generator)
    landscape = Landscape([mode]) if quick else survey(density, mode, generator)
    pilot = _Pilot(density, sampler, landscape, _Effort.of(density.dimension, quick), generator)
    try:
        if for_draws or not landscape.concerns:
            pilot.run(insist=not for_draws)
    except OutOfTimeError:
        pilot.doubt("max_seconds passed during the pilot")
    return pilot.tuning


class _Pilot:
    """An ensemble of chains, and the settings as they stand."""

    def __init__(
        self,
        density: LogDensity,
        sampler: SGLD,
        landscape: Landscape,
        effort: _Effort,
        generator: Generator,
    ) -> None:
        self.density, self.sampler, self.effort, self.generator = (
            density,
            sampler,
            effort,
            generator,
        )
        self.modes = landscape.modes[: 1 if landscape.concerns else None]
        mode = self.modes[0]
        self.sd, self.elapsed = mode.reference.sd, 0.0
        self.visits: deque[Tensor] = deque(maxlen=8)
        if isinstance(sampler, PlainSGLD):
            gradient, origin = plain_gradient(density, mode.point, sampler.batch_size), "mode"
        else:
            z = normal((effort.few, density.dimension), self.sd, generator)
            gradient, origin = self._gradient(mode, z), "laplace"
        step_size = sampler.step_size or sampler.longest_step
        self.tuning = Tuning(sampler, gradient, step_size, origin, concerns=landscape.concerns)
        self.state = self.tuning.start(effort.few, generator)
        if effort.quick:
            # Draws from a network's Laplace approximation fit the data far worse than its mode.
            self.state[0] = 0

    def run(self, insist: bool) -> None:
        """Tune the settings, then measure whether chains contract, and ``insist`` that they do."""
        twin = self._spread_plain_chains() if self.tuning.plain else self._fit_reference()
        contraction = self._contract(twin)
        # Chains that took longer to meet than they had to settle were not in equilibrium yet.
        if insist and contraction.contracts and contraction.time_to(0.02) > self.elapsed:
            self._widen()
            contraction = self._contract(self._settle(2 * _SETTLING_TIME)[0])
        self.tuning = replace(self.tuning, contraction=contraction, ensemble=self.state)
        visited = self.tuning.reference(torch.cat(list(self.visits)))
        self.doubt(*gradient_blind_spots(self.density, visited, self.generator))
        if insist and not contraction.contracts:
            self.doubt(
                f"coupled chains do not contract: after time {contraction.times[-1]:.3g} they are "
                f"still {contraction.distances[-1]:.2g} standard deviations apart. The posterior "
                "has several modes, very heavy tails or a funnel; reparametrise it, or use "
                "sample() for draws without a guarantee"
            )

    def doubt(self, *concerns: str) -> None:
        """Record reasons not to trust an error bar."""
        self.tuning = replace(self.tuning, concerns=self.tuning.concerns + concerns)

    def _gradient(self, mode: Mode, z: Tensor) -> Gradient:
        size = self.sampler.batch_size
        return choose_gradient(
            self.density, mode.reference, mode.expansion, z, size, self.generator
        )

    def _spread_over_modes(self) -> None:
        """Place the chains on the Laplace approximations of all the modes, in turn."""
        if len(self.modes) > 1:
            self._widen()
        for index, mode in enumerate(self.modes):
            z = self.state[0, index :: len(self.modes)]
            z.copy_(
                self.tuning.reference.whiten(mode.reference(normal(z.shape, z, self.generator)))
            )

    def _spread_plain_chains(self) -> Tensor:
        """Put the chains near equilibrium, and return their twins at the mode."""
        self._spread_over_modes()
        self.elapsed = math.inf
        return torch.zeros_like(self.state)

    def _widen(self) -> None:
        """Copy the chains, whose noise soon parts them, to see more of the tails."""
        copies = self.effort.many // self.state.shape[1]
        self.state = self.state.repeat_interleave(copies, dim=1)

    def _fit_reference(self) -> Tensor:
        """Refit the Gaussian until it stays put. Return the Gaussian chains that ran alongside."""
        if len(self.modes) > 1:
            self._spread_over_modes()
        for refits in range(self.effort.refits + 1):
            self._choose_step()
            twin, z, gradients = self._settle(_SETTLING_TIME * (1 + refits))
            if self.effort.quick or refits == self.effort.refits:
                continue
            old = self.tuning.reference
            if (new := refit(old, z, gradients)) is not old:
                if isinstance(new, LowRankReference):
                    # The stiff directions are held in the old diagonal's coordinates.
                    new = deflate(self.density, new, self.generator)
                positions = new.whiten(old(self.state[0]))
                gradient = self._gradient(Mode(new, math.nan), positions)
                self.tuning = replace(self.tuning, gradient=gradient, origin="refitted")
                self.state, self.sd = self.tuning.chain().start(positions, self.generator), new.sd
                self.visits.clear()
            elif z.shape[1] == self.effort.many or self._apart(self.state, twin) < _NOT_GAUSSIAN:
                break
            self._widen()
        return twin

    def _choose_step(self) -> None:
        """Take the longest step that agrees with its half well enough to earn a level."""
        if self.sampler.step_size:
            return
        longest = min(self.sampler.longest_step, 4 * self.tuning.step_size)
        gradient, z = self.tuning.gradient, self.state[0]
        remainder = gradient(z, gradient.draw(len(z), self.generator)) + z
        allowed = 0.004 + 0.03 * min(float(remainder.square().mean(0).max()), 1.0)
        hot = _OVERDISPERSION * self.state
        for halvings in range(_MAX_HALVINGS + 1):
            tuning = self.tuning = replace(self.tuning, step_size=longest / 2**halvings)
            fine, n = tuning.chain(1), self.state.shape[1]
            states = hot, fine.replicate(hot)
            steps = min(tuning.steps(_STEP_TRIAL_TIME), self.effort.leg_steps // 16 + 4)
            x, y = advance_coupled(fine, tuning.chain(), states, steps, self.generator)
            gap = x[0] - y[0].view(fine.members, n, -1).mean(0)
            if (gap.square().mean(0) / x[0].var(0).clamp_min(1)).max() <= allowed:
                return

    def _settle(self, time: float) -> tuple[Tensor, Tensor, Tensor]:
        """Run beside the Gaussian's own chains. Return those, and positions with gradients."""
        tuning, generator, n = self.tuning, self.generator, self.state.shape[1]
        twin = tuning.start(n, generator) if self.elapsed or len(self.modes) > 1 else self.state
        chains = tuning.chain(), tuning.chain(gaussian=True)
        count = min(max(4, 8 * self.density.dimension // n), 16)
        positions, gradients = [], []
        for leg in [time / 2] + [max(time / 2 / count, 1)] * (count - 1):
            steps = min(tuning.steps(leg), self.effort.leg_steps)
            self.state, twin = advance_twins(chains, (self.state, twin), steps, generator)
            self.elapsed += steps * tuning.step_size
            positions.append(self.state[0])
            gradients.append(tuning.gradient(self.state[0], tuning.gradient.draw(n, generator)))
        self._require_finite()
        return twin, torch.stack(positions), torch.stack(gradients)

    def _contract(self, twin: Tensor) -> Contraction:
        """Measure how fast chains from the levels' start meet the chains in equilibrium."""
        states = self.state, twin
        contraction, ends = self._race(states, halvings=0)
        # Across a kink in the density, all pairs jitter apart by a little that shrinks with the
        # step. That says nothing of their memory, unlike a few pairs that stay far apart.
        stalled = contraction.distances[-1] > MERGED and not self.effort.quick
        widest = self._apart(*ends, over=torch.amax) if stalled else math.inf
        if widest < _ROUNDING:
            return contraction.above_plateau()
        if widest < _JITTER:
            finer, ends = self._race(states, halvings=3)
            if finer.distances[-1] < contraction.distances[-1] / 2:
                return finer.above_plateau()
        elif stalled and not contraction.contracts and contraction.distances[-1] < _NOT_GAUSSIAN:
            # A long step can throw a few pairs far apart in a tail. Separate modes would hold
            # them apart at any step.
            finer, ends = self._race(states, halvings=2)
            if finer.contracts:
                return finer
        return contraction

    def _race(
        self, states: tuple[Tensor, Tensor], halvings: int
    ) -> tuple[Contraction, tuple[Tensor, Tensor]]:
        tuning, max_steps = self.tuning, self.effort.contraction_steps
        if tuning.plain:
            max_steps, stride, patience = _PLAIN_ALLOWANCE * max_steps, 1, max_steps
        else:
            stride = min(tuning.steps(1.0) << halvings, max_steps // 50)
            patience = tuning.steps(_PATIENCE_TIME) << halvings

        def distance(x: Tensor, y: Tensor) -> float:
            self.visits.append(x[0])
            return self._apart(x, y)

        contraction, ends = measure_contraction(
            tuning.chain(halvings),
            states,
            distance,
            self.generator,
            stride=stride,
            max_steps=max_steps,
            patience=patience,
        )
        self.state = ends[0]
        self._require_finite()
        return contraction, ends

    def _apart(self, x: Tensor, y: Tensor, over: Callable[..., Tensor] = torch.mean) -> float:
        """Return the mean gap of paired states in the worst coordinate, in standard deviations."""
        gaps = [self.tuning.reference.push(x - y) / self.sd] + (
            [] if self.tuning.plain else [x - y]
        )
        return max(float(over(gap.square().sum(0).sqrt(), 0).max()) for gap in gaps)

    def _require_finite(self) -> None:
        if not (self.tuning.reference.push(self.state[0]) / self.sd).abs().max() < _LOST:
            raise DivergenceError(
                f"Tuning the coarsest level (step size {self.tuning.step_size:g}), the chains "
                f"diverged. {DIVERGENCE_REMEDY}"
            )
