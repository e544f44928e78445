"""Plan the extrapolated sum, whose tolerance goes nearly all to noise."""

import copy
import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mlmc_torch.multilevel.drawing.chunks import Request
from mlmc_torch.multilevel.planning.planner import Plan, Planner
from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.richardson.assessment import (
    FASTEST,
    NOISE_SHARE,
    choose_weights,
    extrapolated,
)
from mlmc_torch.multilevel.stats.assessment import assess
from mlmc_torch.multilevel.stats.ledger import Ledger
from mlmc_torch.multilevel.stats.moments import Array, ratio
from mlmc_torch.multilevel.tolerance import Tolerance, normal_width

# The noise of the sum and of its bias are together aimed at this share of the tolerance.
_AIM = 0.95
# Once the bias's noise is under this share of the tolerance, a bias that remains is taken as real.
_SHARP = 0.4
_GROWTH = 0.25
# Noise that a slow rate magnifies is planned for only up to this multiple of itself.
_MAX_MAGNIFICATION = 1.5


def plan_richardson(problem: Problem, ledger: Ledger, tolerance: Tolerance) -> Plan:
    """Return the next step, for the sum that `choose_weights` picks."""
    plain = assess(problem, ledger)
    if choose_weights(problem, ledger, plain, tolerance)[0] is None:
        return Planner(problem, ledger, tolerance, plain).plan()
    return _RichardsonPlanner(
        problem, ledger, tolerance, extrapolated(problem, ledger, plain)
    ).plan()


class _RichardsonPlanner(Planner):
    def plan(self) -> Plan:
        state = self.state
        if reasons := self._obstacles():
            return Plan(reasons=reasons)
        if self._is_clearly_biased() or self._is_short_of_its_rate():
            return self._refine()
        if plan := self._with_noise_of_bias()._reduce_noise(1 / _AIM):
            return plan
        if not (over := self._unmet).any():
            return Plan()
        if (state.tail.noise > _SHARP * self.bound)[:, over].any():
            return self._sharpen_steps(over)
        if (state.bias <= self.bias_budget).all() and (plan := self._reduce_noise(1.0)):
            return plan
        return self._refine()

    def _is_short_of_its_rate(self) -> bool:
        """Whether the corrections shrink so slowly that a finer level is the cheaper cure."""
        last = self.ledger.term(self.ledger.finest)
        is_clear = last.mean**2 > (2 * self.deviations) ** 2 * last.squared_error
        is_slow = self._magnification() > _MAX_MAGNIFICATION
        return self.ledger.finest < self.problem.max_level and bool((is_clear & is_slow).any())

    def _magnification(self) -> Array:
        """Return the noise of the bias, over what it would be at the declared order."""
        assert self.problem.weak_order is not None
        expected = 1 / (4 ** min(self.problem.weak_order, FASTEST) - 1)
        variance = self.state.variances[-1] / self.state.counts[-1]
        return np.sqrt(ratio(self._step_noise()[-1], variance)) / expected

    def _step_noise(self) -> Array:
        """Return each term's share of the variance of the bias, ``(terms, components)``."""
        shares = (self.state.tail.noise_by_level**2).max(0)
        return np.pad(shares, ((len(self.state.counts) - len(shares), 0), (0, 0)))

    def _with_noise_of_bias(self) -> Planner:
        """Return a planner that counts the noise of the bias as the estimate's own."""
        state, confidence = self.state, self.tolerance.confidence
        steps = self._step_noise() * state.counts[:, None]
        steps /= np.maximum(self._magnification() / _MAX_MAGNIFICATION, 1) ** 2
        joint = copy.copy(self)
        joint.state = replace(state, variances=state.variances + NOISE_SHARE**2 * steps)
        room = self.tolerance.room_for_noise(
            self.bound, np.minimum(state.extra_bias, self.bias_budget)
        )
        if confidence is not None:
            # Bias and noise then add up, and do not combine as squares.
            room = room / math.hypot(1, 1 / normal_width(confidence))
        joint.variance_budget = (_AIM * room) ** 2
        return joint

    def _sharpen_steps(self, over: NDArray[np.bool_]) -> Plan:
        """Add samples to the corrections that put most noise in the bias."""
        ledger, noise = self.ledger, self._step_noise()[:, over]
        shares = ratio(noise, noise.sum(0)).max(1)
        excess = float(ratio(noise.sum(0), (_SHARP * self.bound[over]) ** 2).max())
        growth = np.clip(excess / 8, _GROWTH, 1)
        requests = [
            Request(level, math.ceil(growth * ledger.term(level).count), coupled=True)
            for level, share in zip(ledger.levels, shares, strict=True)
            if share >= shares.max() / 4
        ]
        return Plan.drawing(requests, ledger)
