"""A convergence study with a fixed number of samples on each level."""

from dataclasses import dataclass
from itertools import chain
from typing import TYPE_CHECKING

import pandas as pd

from mlmc_torch.multilevel.chains.problem import NO_LEVELS, ChainProblem
from mlmc_torch.multilevel.display.plots import plot_levels
from mlmc_torch.multilevel.display.tables import format_levels
from mlmc_torch.multilevel.drawing.chunks import Request, Sampler
from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.stats.assessment import LevelAssessment
from mlmc_torch.multilevel.stats.tails import SAMPLES_PER_KURTOSIS
from mlmc_torch.multilevel.summary import level_table
from mlmc_torch.runtime.arguments import integer
from mlmc_torch.runtime.call import Call
from mlmc_torch.runtime.parallel.shards import over_shards
from mlmc_torch.runtime.streams import resolve_seed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIRST_CHUNK = 512


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class LevelReport:
    """How a problem's levels behave.

    Attributes:
        levels: A row for each level, as in `Result.levels`.
        alpha: Corrections shrink like ``2^(−alpha level)``; NaN if they are lost in noise.
        beta: Their variances shrink like ``2^(−beta level)``.
        gamma: Their costs grow like ``2^(gamma level)``.
        warnings: Failed telescoping and kurtosis checks, and the pilot's concerns.
        seed: The seed that repeats the study.
    """

    levels: pd.DataFrame
    alpha: float
    beta: float
    gamma: float
    warnings: tuple[str, ...]
    seed: int

    def plot(self) -> "Figure":
        """Draw the mean, variance, cost, kurtosis and samples of each level."""
        return plot_levels(self.levels)

    def __repr__(self) -> str:
        rates = f"alpha {self.alpha:.2f}, beta {self.beta:.2f}, gamma {self.gamma:.2f}"
        warnings = (f"Warning: {text}" for text in self.warnings)
        return "\n".join([f"LevelReport: {rates}", format_levels(self.levels), *warnings])


@over_shards
def check_levels(
    problem: Problem,
    levels: int = 4,
    samples: int = 2000,
    *,
    seed: int | None = None,
    progress: bool | None = None,
) -> LevelReport:
    """Draw ``samples`` on each of the levels 0 to ``levels``, fit the rates and check them.

    ``seed`` and ``progress`` are as in `estimate`.
    """
    levels, samples = integer("levels", levels), integer("samples", samples, minimum=2)
    call = Call(seed := resolve_seed(seed), None, progress)
    with call.running() as bar:
        sampler = Sampler.prepare(problem, seed)
        problem = sampler.problem
        if isinstance(problem, ChainProblem):
            raise ValueError(NO_LEVELS)
        if levels > problem.max_level:
            raise ValueError(f"levels must be at most {problem.max_level} here, got {levels}")
        ledger = sampler.open_ledger(min(samples, _FIRST_CHUNK))
        bar.plan(3 * samples * ledger.unit_cost(0) * 2**levels, f"levels 0 to {levels}")
        rest = Request(0, samples - ledger.term(0).count, coupled=False)
        pairs = [Request(level, samples, coupled=True) for level in range(1, levels + 1)]
        for level, record in chain.from_iterable(sampler.draw(ledger, [rest, *pairs], call.team)):
            ledger.add(level, record)
            bar.advance(record.cost)
    found, table = LevelAssessment(problem, ledger), level_table(problem, ledger)
    heavy = table["kurtosis"][SAMPLES_PER_KURTOSIS * table["kurtosis"] > samples]
    warnings = [
        *problem.setup.concerns,
        *(fault.named(ledger.quantity.layout.label).text for fault in found.telescoping_faults()),
        *(
            f"level {level} has kurtosis {kurtosis:.0f}, so its variance needs more samples"
            for level, kurtosis in heavy.items()
        ),
    ]
    return LevelReport(levels=table, **found.rates._asdict(), warnings=tuple(warnings), seed=seed)
