"""Read a ledger of mixed differences, as `assess` reads one of levels."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mlmc_torch.multilevel.indices.differences import Differences
from mlmc_torch.multilevel.indices.truncation import Edge, edges, truncation_bias
from mlmc_torch.multilevel.planning.planner import noise_deviations
from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.stats.assessment import Assessment, declared_bias, quantity_spread
from mlmc_torch.multilevel.stats.rates import Rates


@dataclass(frozen=True)
class IndexAssessment(Assessment):
    """The state of a run, with the ``edge`` of its set. The rates are the worst of any axis."""

    edge: list[Edge]


def assess_indices(problem: Problem, found: Differences) -> IndexAssessment:
    """Assess the samples drawn so far."""
    ledger, value = found.ledger, found.means.sum(0)
    sd, sd_error = quantity_spread(ledger, value)
    scale = np.where(sd > 0, sd, np.abs(value))
    deviations = noise_deviations(len(value) * len(found.indices))
    edge = edges(problem, found, scale, deviations)
    rates = [found.rates(axis, scale) for axis in found.axes]
    hidden_jump = ledger.quantity.unseen_jump(value) * ledger.never_moved
    return IndexAssessment(
        value,
        found.variances,
        found.missed,
        found.counts,
        truncation_bias(edge, found, deviations),
        declared_bias(problem, ledger.finest, sd),
        sd,
        sd_error,
        np.maximum(found.jump, hidden_jump),
        unseen=hidden_jump > 0,
        rates=Rates(
            alpha=float(np.fmin.reduce([axis.alpha for axis in rates])),
            beta=float(np.fmin.reduce([axis.beta for axis in rates])),
            gamma=float(np.fmax.reduce([axis.gamma for axis in rates])),
        ),
        unmet_mass=0 * value,
        watched=0 * value + found.counts[-1],
        edge=edge,
    )


def index_table(levels: pd.DataFrame, found: Differences, state: Assessment) -> pd.DataFrame:
    """Return the table of ``levels``, with the columns that differ for indices."""
    records, gaps = found.ledger.records, found.telescoping_gaps(state.extra_bias).max(1)
    means = [record.member.mean for record in records]
    return levels.assign(
        fine_mean=[mean[np.abs(mean).argmax()] for mean in means],
        fine_variance=[record.member.variance.max() for record in records],
        telescoping=[math.nan, *gaps[1:]],
    )
