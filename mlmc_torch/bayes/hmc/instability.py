"""Shorten the step during a run, if the chains reach a tail where it is unstable.

Chains are slow to enter such a tail, so an sd that depends on it comes out too low. The warm-up is
too brief to meet it. HMC is valid at any step, so the draws before a cut still count. The cuts
depend on the tallies alone, so all ranks agree and a checkpoint resumes exactly.

A jump in the density gives large energy errors too, but hides no tail, and no step avoids it. Only
a jump also fails the short transitions, so they show how many failures to disregard.
"""

from collections.abc import Mapping

from mlmc_torch.bayes.hmc.kernel import Facts
from mlmc_torch.multilevel.chains.problem import PRIVATE

# Each cut multiplies the step by this.
CUT, _MOST_CUTS = 0.8, 4
# An energy error this large is a failure, even if the trajectory was too short to diverge.
_FAILING_ERROR = 10.0
# A step may fail in this share of its transitions, and a few times more by chance.
_SHARE, _CHANCE = 1e-3, 2
# A short transition goes about a seventh as far as the others. This leaves a margin.
_REACH = 10.0
# The transitions that chains take to fill such a tail, with an unstable step and with a stable one.
_UNSTABLE_ENTRY, STABLE_ENTRY = 100, 48
# The warm-up would have met a tail with more mass than this. Further failures are at a steep edge.
_RARE = 0.015
# The first two tallies are kept for each number of cuts.
_FAILED, _TRIED, _JUMPS = f"{PRIVATE}unstable", f"{PRIVATE}tried", f"{PRIVATE}jumps"


def count_failures(facts: Facts, cuts: int) -> dict[str, float]:
    """Return the tallies of transitions whose step had been cut so many times."""
    failed = (facts.energy_error > _FAILING_ERROR) & ~facts.walled
    return {
        f"{_FAILED} {cuts}": int(failed.sum()),
        f"{_TRIED} {cuts}": len(failed),
        _JUMPS: int((failed & facts.short & ~facts.diverged).sum()),
    }


def cuts_needed(counts: Mapping[str, float]) -> int:
    """Return the fewest cuts that have not been found too few."""
    allowed = _SHARE + _jump_share(counts)
    for cuts in range(_MOST_CUTS):
        failed, tried = _tallies(counts, cuts)
        if failed <= _CHANCE + allowed * tried:
            return cuts
    return _MOST_CUTS


def cuts_made(counts: Mapping[str, float]) -> int:
    """Return the cuts that are needed, less any that no transition has used yet."""
    used = (cuts for cuts in range(cuts_needed(counts) + 1) if _tallies(counts, cuts)[1])
    return max(used, default=0)


def unreached_mass(counts: Mapping[str, float], elapsed: int) -> float:
    """Return the share of the mass that the chains may still lack after ``elapsed`` transitions.

    The share of unstable transitions measures it. A cut lowers that share at once, but the chains
    still need time to fill the tail that the first step kept them from.
    """
    jumps, (failed, tried) = _jump_share(counts), _tallies(counts, 0)
    at_first = min((failed - _CHANCE) / max(tried, 1) - jumps, _RARE)
    failed = sum(count for name, count in counts.items() if name.startswith(_FAILED))
    overall = failed / counts["transitions"] - jumps
    return max(
        overall * min(_UNSTABLE_ENTRY / elapsed, 1), at_first * min(STABLE_ENTRY / elapsed, 1), 0.0
    )


def _tallies(counts: Mapping[str, float], cuts: int) -> tuple[float, float]:
    return counts.get(f"{_FAILED} {cuts}", 0), counts.get(f"{_TRIED} {cuts}", 0)


def _jump_share(counts: Mapping[str, float]) -> float:
    """Return the share of transitions that may fail at a jump. One short failure may be chance."""
    return _REACH * max(counts.get(_JUMPS, 0) - 1, 0) / max(counts.get("short_transitions", 0), 1)
