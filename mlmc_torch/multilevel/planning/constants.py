"""Components that are constant but for rounding, such as the diagonal of a correlation matrix.

To the planner they would look like rare events, or like noise that no level reduces.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.stats.ledger import Ledger, QuantityInfo, Record
from mlmc_torch.multilevel.stats.moments import Moments
from mlmc_torch.multilevel.stats.tails import UNSEEN_EVENTS
from mlmc_torch.multilevel.tolerance import Tolerance

# In units of the value's last place.
_OWN_ROUNDINGS = 2
# Any number that is not an indicator's.
_STAND_IN = 2.0


def constants(problem: Problem, ledger: Ledger, tolerance: Tolerance) -> NDArray[np.bool_]:
    """Return the components that ask for no work. If all would, the planner judges them as ever."""
    quantity, records = ledger.quantity, ledger.records
    value = records[-1].fine.mean
    rounding = np.fmax(_OWN_ROUNDINGS * quantity.epsilon * np.abs(value), 4 * quantity.rounding)
    moves = np.max([[r.member.variance**0.5, np.abs(r.correction.mean)] for r in records], (0, 1))
    # An indicator that has not fired yet is constant too, unless the survey rules that out.
    jump = quantity.unseen_jump(value)
    is_indicator = (moves == 0) & (jump > 0)
    constant = (moves <= rounding) & (quantity.surveyed_constant | ~is_indicator)
    if problem.smoothed_jumps is not None:
        constant &= problem.smoothed_jumps.numpy() == 0
    if not tolerance.sd_tol:
        # A constant has no sd to be relative to, but it is held to a bound in its own units.
        doubt = np.where(is_indicator, UNSEEN_EVENTS * jump / ledger.samples, rounding)
        is_met = tolerance.error(doubt, 0 * doubt) <= tolerance.bound(value, 0 * value)
        constant &= is_met | ((np.abs(value) <= moves) & (not tolerance.atol))
    return constant & ~constant.all()


def without_constants(problem: Problem, ledger: Ledger, tolerance: Tolerance) -> Ledger:
    """Return a ledger to plan by, in which the `constants` are exact."""
    if not (constant := constants(problem, ledger, tolerance)).any():
        return ledger
    records = [_flattened(record, constant) for record in ledger.records]
    return Ledger(_exact(ledger.quantity, constant), records, ledger.base)


def _exact(quantity: QuantityInfo, constant: NDArray[np.bool_]) -> QuantityInfo:
    centre = np.where(constant, _STAND_IN, quantity.centre)
    discrete, rare_jump = quantity.discrete & ~constant, np.where(constant, 0, quantity.rare_jump)
    return replace(quantity, centre=centre, discrete=discrete, rare_jump=rare_jump)


def _flattened(record: Record, constant: NDArray[np.bool_]) -> Record:
    def at(moments: Moments, mean: float) -> Moments:
        powers = (np.where(constant, 0.0, m) for m in (moments.m2, moments.m3, moments.m4))
        return Moments(moments.count, np.where(constant, mean, moments.mean), *powers)

    kept = np.append(True, ~constant)
    return replace(
        record,
        fine=at(record.fine, _STAND_IN),
        member=at(record.member, _STAND_IN),
        coarse=at(record.coarse, _STAND_IN),
        correction=at(record.correction, 0.0),
        spread=at(record.spread, 0.0),
        scrambles={name: table * kept for name, table in record.scrambles.items()},
    )
