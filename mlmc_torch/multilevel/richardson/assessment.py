"""The extrapolated sum and its bias, or why the plain sum is kept.

Each further level gives a better extrapolated estimate. Were the expansion true, the steps between
these would shrink faster than any power, but that is never assumed. The bias is the change over the
last two levels, which is what a term of order 1/2 would leave, or more where a slower rate shows.
"""

from dataclasses import dataclass, replace

import numpy as np

from mlmc_torch.multilevel.planning.planner import error_bound, noise_deviations
from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.richardson.weights import correction_weights
from mlmc_torch.multilevel.stats.assessment import Assessment, declared_bias
from mlmc_torch.multilevel.stats.bias import WITNESSES, Bias, finest_weight
from mlmc_torch.multilevel.stats.ledger import Ledger
from mlmc_torch.multilevel.stats.moments import Array, ratio
from mlmc_torch.multilevel.stats.rates import SLOWEST, cautious_weak_rate, pooled
from mlmc_torch.multilevel.tolerance import Tolerance

_NOT_NEEDED = "the plain sum was kept, without extrapolation, since its bias was already small"
_NO_EXPANSION = (
    "the corrections do not follow an expansion in powers of the declared weak order {:g}, so the "
    "plain sum was kept"
)
# A change that is lost in its noise counts as this share of that noise.
NOISE_SHARE = 0.5
# From the estimate that uses so many corrections on, the changes of a true expansion fall steeply.
# One that is over this share of the one before shows that they do not.
_TELLING, _GRADUAL = 4, 0.45
# The rate of a barrier that is watched only at the steps. Nothing faster is taken on trust.
FASTEST = 0.5


@dataclass(frozen=True)
class StepBias(Bias):
    """A bias from changes that are expected to be lost in their noise."""

    @property
    def size(self) -> Array:
        """The changes net of the noise that they hold on average, and at least a share of it."""
        noise = self.noise
        return np.sqrt(np.maximum(self.estimates**2 - noise**2, (NOISE_SHARE * noise) ** 2)).max(0)


class _Corrections:
    """The terms that follow the expansion, from ``first`` on. Those before keep the weight 1."""

    def __init__(self, problem: Problem, ledger: Ledger, plain: Assessment) -> None:
        assert problem.weak_order is not None
        self.order, self.first = problem.weak_order, max(1, problem.first_refinement - ledger.base)
        terms = len(ledger.levels)
        # A problem that extrapolates by itself has weighted its finest term already.
        self.unweighted = np.append(np.ones(terms - 1), finest_weight(problem) ** -2)[:, None]
        self.all_means = np.array([ledger.term(level).mean for level in ledger.levels])
        self.means = self.all_means[self.first :]
        self.noise = np.sqrt(plain.variances * self.unweighted / plain.counts[:, None])[
            self.first :
        ]
        table = correction_weights(self.order, len(self.means))
        self.weights, self.steps = np.append(np.ones(self.first), table[-1]), np.diff(table, axis=0)
        self.scale = np.where(plain.sd > 0, plain.sd, np.abs(plain.value))


def choose_weights(
    problem: Problem, ledger: Ledger, plain: Assessment, tolerance: Tolerance
) -> tuple[Array | None, str]:
    """Return the weights of the terms, or None with a note on why the plain sum is kept."""
    found = _Corrections(problem, ledger, plain)
    if _contradicts(found):
        return None, _NO_EXPANSION.format(found.order)
    budget = tolerance.bias_share * error_bound(ledger, plain, tolerance)
    is_biased = plain.tail.at_least(noise_deviations(len(budget))) > budget
    if len(found.means) < WITNESSES or not is_biased.any():
        return None, _NOT_NEEDED
    return found.weights, ""


def extrapolated(problem: Problem, ledger: Ledger, plain: Assessment) -> Assessment:
    """Return the ``plain`` assessment with its corrections weighted."""
    found = _Corrections(problem, ledger, plain)
    weights, ceiling = found.weights, min(found.order, FASTEST)
    rates = cautious_weak_rate(found.means, found.noise, found.scale, plain.rates.beta, ceiling)
    # The estimate is also a weighted sum of the levels' own means, each with its declared bias.
    shares = np.abs(weights - np.append(weights[1:], 0))
    declared = (
        share * declared_bias(problem, level, plain.sd)
        for level, share in zip(ledger.levels, shares, strict=True)
        if share > 1e-12
    )
    squares = found.unweighted * weights[:, None] ** 2
    return replace(
        plain,
        value=weights @ found.all_means,
        variances=plain.variances * squares,
        missed=plain.missed * squares,
        tail=_step_bias(found, 2.0**-rates),
        extra_bias=sum(declared, 0 * plain.sd),
    )


def _step_bias(found: _Corrections, decay: Array) -> StepBias:
    """Extend the last steps as a geometric series, given the ratio of the corrections."""
    steps, noise, deviations = found.steps, found.noise, noise_deviations(len(decay))
    sizes, errors = np.abs(steps @ found.means), np.sqrt(steps**2 @ noise**2)
    least, most = sizes - deviations * errors, sizes + deviations * errors
    # A slow term under a fast one shows in the steps long before it does in the corrections.
    slowest = ratio(least[1:], most[:-1])[-1]
    decay = np.maximum(decay, np.minimum(slowest, 2**-SLOWEST))
    change, tail = steps[-1] + steps[-2], decay**2 / (1 - decay**2)
    # The last step speaks alone where it is clear, in case the two have cancelled.
    estimates = [
        tail * np.abs(change @ found.means),
        decay / (1 - decay) * np.maximum(least[-1], 0),
    ]
    by_level = tail * np.abs(change[:, None]) * noise
    return StepBias(np.stack(estimates), np.stack([by_level, 0 * by_level]))


def _contradicts(found: _Corrections) -> bool:
    """Whether the last two changes that stand out of their noise fall only gradually.

    All components are judged together, since one alone may be passing through zero.
    """
    changes = (found.steps[1:] + found.steps[:-1])[_TELLING - 2 :]
    floors = pooled(changes**2 @ found.noise**2, found.scale)
    squares = pooled((changes @ found.means) ** 2, found.scale)
    clear = np.flatnonzero(squares > 4 * floors)[-2:]
    if len(clear) < 2:
        return False
    first, second = np.sqrt((squares - floors)[clear])
    return bool(second > first * _GRADUAL ** (clear[1] - clear[0]))
