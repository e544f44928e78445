"""Measure whether corrections shrink faster than their costs grow, as random levels require."""

import math

import numpy as np

from mlmc_torch.multilevel.drawing.chunks import Request
from mlmc_torch.multilevel.stats.assessment import Assessment
from mlmc_torch.multilevel.stats.bias import decay, pooled
from mlmc_torch.multilevel.stats.moments import Array, ratio

# β must exceed γ by this much, and by so many standard errors. That tells Euler's 1 from the 1.5
# of a smoothed payoff.
_MARGIN, _DEVIATIONS = 0.2, 2.75
# A lead under this is confirmed on finer levels.
_SAFE_MARGIN = 0.4
# The samples of each level go through these stages while the answer is open.
_STAGES = (2**8, 2**10, 2**12, 2**14, 2**16, 2**18)
# Beyond the first number, a level's samples times its depth stay within the second.
_MANY_SAMPLES, _MOST_WORK = 2**12, 2**25
# With fewer samples for each unit of kurtosis, a variance is too low more often than it seems.
_SAMPLES_PER_KURTOSIS = 25
_WINDOW = 3
# In time steps, or else in costs of level 0. Coarser levels need not show the final rates, so the
# check goes as far as the first, and to the second before it refuses.
_USUAL_DEPTH, _LAST_DEPTH = 100, 1000
# Corrections this far below the quantity's sd may be nothing but rounding, which has no rate.
_NEGLIGIBLE = 1e-3

_REFUSAL = (
    "method='unbiased' needs the variance of the corrections to fall faster than their cost "
    "grows, or its own variance or expected cost is infinite. Levels {first} to {last} show beta "
    "= {beta:.2f} ± {error:.2f}, not clearly above gamma = {gamma:.2f}. To raise beta, use "
    "integrator=Milstein() where the noise depends on the state, AntitheticMilstein() where it "
    "does not commute, coupling='antithetic' for minibatches, and smoothing= for a quantity that "
    "jumps. Or use method='multilevel', which works for any beta"
)


class Decay:
    """The rates over the last levels of a ledger.

    Attributes:
        beta: That of the corrections' variance or mean square, whichever is slower; infinite if
            there is nothing left to shrink.
        error: The standard error of ``beta``.
        gamma: That of their cost.
        levels: The levels that were fitted.
        trusted: Whether they have seen enough of their tails for ``error`` to hold.
        kurtosis: The highest among them.
    """

    def __init__(self, found: Assessment, bound: Array) -> None:
        """Fit the rates. ``bound`` is each component's tolerance."""
        self.problem, self.ledger = problem, ledger = found.problem, found.ledger
        self.levels = range(problem.first_refinement, ledger.finest + 1)[-_WINDOW:]
        self.beta, self.error, self.gamma = math.inf, 0.0, 1.0
        self.trusted, self.kurtosis = True, 0.0
        records = [ledger.records[level] for level in self.levels]
        if len(records) < 2:
            return
        variances = np.array([record.correction.variance for record in records])
        squares = variances + np.array([record.correction.mean for record in records]) ** 2
        rounding = 4 * ledger.quantity.epsilon * problem.roundings(ledger.finest) ** 0.5
        # Corrections that are not random still vary by their rounding.
        variances = np.where(variances > (rounding * found.value) ** 2, variances, 0)
        floor = np.maximum(np.minimum(_NEGLIGIBLE * found.sd, bound), rounding * abs(found.value))
        matters = (squares > floor**2).any(0)
        scale = np.where(matters, np.where(found.sd > 0, found.sd, bound), 0)
        rates = [decay(pooled(values, scale)) for values in (variances, squares)]
        # The noise of each level's log variance, by the kurtosis of the components that make it.
        kurtosis = np.array([record.correction.kurtosis for record in records])
        shares = ratio(variances, scale**2)
        excess = ratio((shares * (kurtosis - 1)).sum(1), shares.sum(1))
        counts = np.array([record.correction.count for record in records])
        # An indicator whose members have not differed yet says nothing of its rate.
        blind = (ledger.quantity.discrete & (found.sd > 0)).any() & ~squares.any(1)
        # A level that looks lighter in the tail than its neighbours has probably missed it.
        noise = np.where(blind, 1, max(excess.max(), 0) / counts)
        self.beta = min((rate for rate in rates if not math.isnan(rate)), default=math.inf)
        self.error = math.sqrt(noise[0] + noise[-1]) / math.log(2) / (len(records) - 1)
        self.gamma = -decay(np.array([record.unit_cost(is_base=False) for record in records]))
        self.trusted = bool(_SAMPLES_PER_KURTOSIS * noise.max() <= 1)
        self.kurtosis = 1 + float(excess.max())

    @property
    def suffices(self) -> bool:
        """Whether β clearly exceeds γ. An error that is not trusted counts double."""
        if self.beta == math.inf:
            return self.trusted
        doubt = _DEVIATIONS * self.error * (1 if self.trusted else 2)
        return self.beta - self.gamma > max(_MARGIN, doubt)

    @property
    def falls_short(self) -> bool:
        """Whether β is too low, and more samples of these levels would hardly change that."""
        lead = self.beta - self.gamma
        return lead <= _MARGIN and lead + 2 * self.error < 2 * _MARGIN

    def cautious(self, weak_order: float) -> float:
        """Return the rate at which squared means and variances are both taken to fall."""
        rate = min(self.beta - self.error, 2 * weak_order, self.gamma + 2)
        return float(max(rate, self.gamma + _MARGIN, _MARGIN))

    def requests(self) -> list[Request]:
        """Return the samples that the rates still need, or none once β clearly exceeds γ.

        Raises:
            ValueError: It does not.
        """
        problem, records, finest = self.problem, self.ledger.records, self.ledger.finest
        effort = self.ledger.unit_cost(finest) / records[0].unit_cost(is_base=True)
        has_more = finest < problem.max_level
        deeper = [Request(finest + 1, problem.warmup_samples, coupled=True)]
        # Cost that barely grows would never reach any depth.
        levels = finest - problem.first_refinement + 1
        depth = max(problem.sobol_path_steps(finest) or effort, 2**levels)
        if has_more and (levels < _WINDOW or depth < _USUAL_DEPTH):
            return deeper
        counts = {level: records[level].correction.count for level in self.levels}
        for aim in _STAGES:
            if aim > _MANY_SAMPLES and aim * depth > _MOST_WORK:
                break
            if short := [Request(level, aim - n, True) for level, n in counts.items() if n < aim]:
                return short
            if self.suffices:
                # Euler's β sinks from 2 towards 1 as the drift's error gives way to the noise's.
                is_slim = self.beta - self.gamma < _SAFE_MARGIN
                return deeper if is_slim and has_more and depth < _LAST_DEPTH else []
            if self.falls_short:
                break
        if self.beta == math.inf:
            return []
        # With no more samples to come, rare large corrections are no reason to refuse a wide lead.
        if self.beta - self.gamma > max(_SAFE_MARGIN, _DEVIATIONS * self.error):
            return []
        # Finer levels have heavier tails still, so only light ones are worth a second look.
        is_light = _SAMPLES_PER_KURTOSIS * self.kurtosis <= _STAGES[1]
        if self.falls_short and is_light and has_more and depth < _LAST_DEPTH:
            return deeper
        raise ValueError(_REFUSAL.format(first=self.levels[0], last=self.levels[-1], **vars(self)))
