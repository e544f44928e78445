"""Shorten the step during a run, if the chains reach a tail where it is unstable.

Chains are slow to enter such a tail, so an sd that depends on it comes out too low. The warm-up is
too brief to meet it. Each step size keeps the posterior exact, so the draws before a cut still
count. The cuts depend on the tallies alone, so all ranks agree and a checkpoint resumes exactly.
"""

from collections.abc import Mapping

from mlmc_torch.bayes.hmc.kernel import Facts
from mlmc_torch.multilevel.chains.problem import PRIVATE

# Each cut multiplies the step by this. Their number is limited, since none helps at a steep edge.
CUT, _MOST_CUTS = 0.8, 4
# An energy error this large shows an instability, even if the trajectory was too short to diverge.
_UNSTABLE_ERROR = 10.0
# A step may be unstable in this share of its transitions, and a few times more by chance.
_SHARE, _CHANCE = 1e-3, 2
# The transitions that chains take to fill such a tail, with an unstable step and with a stable one.
_UNSTABLE_ENTRY, STABLE_ENTRY = 100, 48
# These tallies are kept for each number of cuts.
_FAILED, _TRIED = f"{PRIVATE}unstable", f"{PRIVATE}tried"


def count_unstable(facts: Facts, cuts: int) -> dict[str, float]:
    """Return the tallies of transitions whose step had been cut so many times."""
    unstable = (facts.energy_error > _UNSTABLE_ERROR) & ~facts.walled
    return {f"{_FAILED} {cuts}": int(unstable.sum()), f"{_TRIED} {cuts}": len(unstable)}


def unreached_mass(counts: Mapping[str, float], elapsed: int) -> float:
    """Return the share of the mass that the chains may still lack after ``elapsed`` transitions.

    The share of unstable transitions measures it. A cut lowers that share at once, but the chains
    still need time to fill the tail that the first step kept them from.
    """
    failed = sum(count for name, count in counts.items() if name.startswith(_FAILED))
    at_first = (counts.get(f"{_FAILED} 0", 0) - _CHANCE) / counts.get(f"{_TRIED} 0", 1)
    return max(
        failed / counts["transitions"] * min(_UNSTABLE_ENTRY / elapsed, 1),
        at_first * min(STABLE_ENTRY / elapsed, 1),
    )


def cuts_needed(counts: Mapping[str, float]) -> int:
    """Return the fewest cuts that have not yet been found too few."""
    for cuts in range(_MOST_CUTS):
        failed, tried = (counts.get(f"{name} {cuts}", 0) for name in (_FAILED, _TRIED))
        if failed <= _CHANCE + _SHARE * tried:
            return cuts
    return _MOST_CUTS
