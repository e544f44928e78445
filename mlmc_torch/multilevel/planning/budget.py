"""What a tolerance allows a run as things stand, and when no amount of work will meet it."""

import numpy as np
import torch
from numpy.typing import NDArray

from mlmc_torch.multilevel.reasons import Kind, Reason
from mlmc_torch.multilevel.stats.assessment import Assessment
from mlmc_torch.multilevel.stats.moments import Array, ratio
from mlmc_torch.multilevel.stats.tails import SAMPLES_PER_KURTOSIS
from mlmc_torch.multilevel.tolerance import Tolerance

# How many samples are spent looking for an event, a sign or a variance before giving up.
_PATIENCE = 2**20
_TAIL_PATIENCE, _HOPELESS = 2**17, 2**22


class Budget:
    """The base of every planner, each of which makes one decision from what has been ``found``.

    Attributes:
        bound: What each component's error must meet.
        bias_budget: The part of it that the bias may take.
        variance_budget: The square of the part that the noise is aimed at.
    """

    def __init__(self, found: Assessment, tolerance: Tolerance) -> None:
        self.found, self.tolerance = found, tolerance
        self.problem, self.ledger = found.problem, found.ledger
        self.bound = error_bound(found, tolerance)
        self.bias_budget = tolerance.bias_share * self.bound
        self.variance_budget = (tolerance.noise_share * self.bound) ** 2

    @property
    def _unmet(self) -> NDArray[np.bool_]:
        """Which components' errors are over their bounds."""
        return ~(self.tolerance.error(self.found.std_error, self.found.bias) <= self.bound)

    @property
    def _loosest_bias_budget(self) -> Array:
        """The budget of the bias with the sd at face value.

        An sd in doubt tightens the bound only until more samples are in, so no verdict rests on it.
        """
        sd, tolerance = self.found.sd, self.tolerance
        return np.maximum(self.bias_budget, tolerance.bias_share * tolerance.bound(0 * sd, sd))

    def _noise_obstacles(self) -> list[Reason]:
        """Return the reasons why more samples would not meet the bound."""
        found, ledger, tolerance, bound = self.found, self.ledger, self.tolerance, self.bound
        quantity, samples = ledger.quantity, found.counts[-1]
        size = np.abs(found.value)
        unmet = found.std_error > tolerance.noise_share * bound
        relative = bound > tolerance.bound(0 * size, found.sd)
        resolved = found.std_error < 1e-3 * found.sd
        resolved |= (found.unmet_mass > 0) & (samples >= _TAIL_PATIENCE)
        rounding = quantity.epsilon * self.problem.roundings(ledger.finest) ** 0.5 / 4
        more_digits = "give a larger atol" if quantity.dtype == torch.float64 else "use float64"
        cases = [
            (
                Kind.NO_SCALE,
                f"{{}} never varied in {samples:,.0f} samples, so it is constant or indicates an "
                "event too rare for this tolerance; give a larger atol",
                found.unseen
                & (tolerance.error(found.std_error, 0 * size) > bound)
                & (samples >= _PATIENCE),
            ),
            (
                Kind.NO_SCALE,
                "{} cannot be told from zero, so rtol cannot be met; give atol or sd_tol as well",
                relative & unmet & (size < 3 * found.std_error) & resolved,
            ),
            (
                Kind.PRECISION,
                f"{{}} needs more digits than {quantity.dtype} has; {more_digits}",
                (bound < rounding * size) & (found.sd > 0),
            ),
        ]
        for level in ledger.levels:
            term = ledger.term(level)
            dominant = term.squared_error > found.std_error**2 / 4
            wild = SAMPLES_PER_KURTOSIS * term.kurtosis > max(term.count, _TAIL_PATIENCE)
            # One outlier is no reason to stop while the samples it calls for are within reach,
            # unless the bound itself rests on that variance.
            hopeless = np.maximum(ratio(term.variance, bound**2), term.count) > _HOPELESS
            wild &= hopeless | (bound > tolerance.bound(size, 0 * size))
            text = (
                f"the kurtosis of {{}} on level {level} is too high for its variance to be known "
                f"after {term.count:,} samples; the quantity may have no finite variance"
            )
            cases.append((Kind.HEAVY_TAILS, text, wild & dominant & ~quantity.discrete))
        return [Reason(kind, text, int(has.argmax())) for kind, text, has in cases if has.any()]


def error_bound(found: Assessment, tolerance: Tolerance) -> Array:
    """Return the bound that each component's error must meet, as things stand."""
    # An sd that rests on a few outliers must not loosen the bound.
    sd = np.clip(1.2 * found.sd - 2.4 * found.sd_error, found.sd / 32, found.sd)
    sd = np.where(found.ledger.quantity.discrete, found.sd, sd)
    # An event whose probability is lost in the noise may have this sd.
    sd = np.maximum(sd, np.sqrt(found.jump * found.std_error))
    # While a value is lost in its noise, rtol of that noise is all there is to aim at.
    size = np.where(found.unseen, np.abs(found.value), np.hypot(found.value, found.std_error / 2))
    size = np.where(np.abs(found.value) > 3 * found.std_error, np.abs(found.value), size)
    bound = tolerance.bound(size, sd)
    # A quantity that is constant up to rounding is known as well as it can be.
    rounding = 4 * found.ledger.quantity.epsilon * np.abs(found.value)
    is_constant = (found.sd <= rounding / 4) & ~found.unseen & (tolerance.sd_tol > 0)
    return np.where(is_constant, np.maximum(bound, rounding), bound)
