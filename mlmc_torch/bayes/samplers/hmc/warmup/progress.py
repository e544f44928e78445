"""What a round shows of the chains: they are still on their way, have settled, or never will."""

import math

import torch
from torch import Tensor

from mlmc_torch.bayes.samplers.hmc.kernel import State
from mlmc_torch.bayes.samplers.hmc.options import SETTLE
from mlmc_torch.bayes.samplers.hmc.warmup.ensemble import Ensemble


def compare(before: State, ensemble: Ensemble) -> tuple[float, bool]:
    """Return the greatest correlation with ``before``, less chance, and if the law is the same."""
    centre = ensemble.state.z.mean(0)

    def features(state: State) -> Tensor:
        # The whitened axes were fitted to ``before``, and so would show a change by chance.
        x = ensemble.kernel.reference.push(state.z - centre).double()
        return torch.column_stack([x, x.abs(), state.value])

    first, second = features(before), features(ensemble.state)
    n, count = first.shape
    chance = (math.sqrt(2 * math.log(count)) + 1) / math.sqrt(n)
    change, scale = second - first, (first.std(0) * second.std(0)).clamp_min(1e-300)
    correlation = ((first - first.mean(0)) * (second - second.mean(0))).mean(0) / scale
    memory = math.tanh(math.atanh(min(max(float(correlation.max()), 0.0), 0.9999)) - chance / 1.3)
    steady = (change.mean(0).abs() <= (chance + 0.05) * change.std(0)).all()
    return memory, bool(steady)


def extent(ensemble: Ensemble) -> Tensor:
    """Return the log of each parameter's width, and a tenth of the log density for each."""
    x = ensemble.positions
    widths = (x - x.median(0).values).abs().median(0).values.double()
    return torch.cat([widths.log(), ensemble.state.value.median()[None] / (10 * x.shape[1])])


def spreads(ensemble: Ensemble, growth: Tensor) -> bool:
    """Whether the chains' `extent` has run away, or is on its way and meets nothing to stop it.

    Walls that come ever closer beside the chains can slow them down long before they get there.
    """
    if (growth > math.log(SETTLE.runaway)).any():
        return True
    if not (widened := growth[:-1] > math.log(SETTLE.runaway) / 2).any():
        return False
    x = ensemble.positions
    far = ensemble.kernel.density.value(torch.where(widened, SETTLE.runaway * x, x))
    return bool((far - ensemble.state.value).median() > -1)
