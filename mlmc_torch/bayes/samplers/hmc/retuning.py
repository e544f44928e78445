"""Adjust the kernel during a run, if the chains reach a tail that it does not suit.

The warm-up is too brief to meet a rare tail. Its step may be unstable there, and its trajectories
too short to cross it. Either keeps chains out for long. So the step is cut while proposals fail,
and trajectories are doubled while chains linger. HMC is valid with any settings. These depend on
the tallies alone, so all ranks agree and a checkpoint resumes exactly.

A jump in the density gives large energy errors too, but hides no tail, and no step avoids it. Only
a jump also fails the short transitions, so they show how many failures to disregard.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from mlmc_torch.bayes.samplers.hmc.kernel import Facts, Kernel
from mlmc_torch.multilevel.chains.problem import PRIVATE

# Each cut multiplies the step by this. A steep edge fails at any step, so after the first few cuts
# only chains that are blocked in a far tail bring more.
_CUT, _FIRST_CUTS, _MOST_CUTS = 0.8, 4, 16
# A trajectory takes at most this many times the warm-up's steps, and at most so many.
_MOST_GROWTH, _MOST_STEPS = 64, 1024
# An energy error this large is a failure, even if the trajectory was too short to diverge.
_FAILING_ERROR = 10.0
# A chain lingers once it has been far out for this many transitions.
_LINGERING = 10
# The share of transitions that may go wrong. So many more fail by chance, and one chain's visit to
# a tail can count so many times.
_SHARE, _CHANCE, _VISIT = 1e-3, 2, 24
# A short transition goes about a seventh as far as the others. This leaves a margin.
_REACH = 10.0
# The transitions that chains take to fill such a tail, with an unstable step and with a stable one.
_UNSTABLE_ENTRY, STABLE_ENTRY = 100, 48
# Where chains linger, they take this many times their stay so far to fill the tail.
_STAYS_TO_FILL = 10.0
# The warm-up would have met a tail with more mass than this. Further failures are at a steep edge.
_RARE = 0.015
_JUMPS = f"{PRIVATE}jumps"


class Adjustment(NamedTuple):
    """How often the warm-up's step has been cut, and its trajectories' time doubled."""

    cuts: int = 0
    doublings: int = 0

    def applied_to(self, tuned: Kernel) -> Kernel:
        """Return the adjusted kernel."""
        shrinkage = _CUT**self.cuts
        steps = round(tuned.steps * 2**self.doublings / shrinkage)
        steps = min(steps, _MOST_GROWTH * tuned.steps, _MOST_STEPS)
        return replace(tuned, step_size=tuned.step_size * shrinkage, steps=steps)


class _Tally(NamedTuple):
    """The transitions under one `Adjustment`.

    Attributes:
        blocked: Those of chains in a far tail that failed, or that were rejected while lingering.
        wandering: Those of lingering chains that were accepted, and still did not bring them back.
        stays: The sum, over the lingering ones, of how long the chain had been far out.
    """

    tried: float
    failed: float
    far: float
    blocked: float
    wandering: float
    lingering: float
    stays: float

    @classmethod
    def names(cls, adjustment: Adjustment) -> list[str]:
        return [f"{PRIVATE}{name} {adjustment.cuts} {adjustment.doublings}" for name in cls._fields]

    @classmethod
    def found_in(cls, counts: Mapping[str, float]) -> list[Adjustment]:
        keys = (name.split()[1:] for name in counts if name.startswith(f"{PRIVATE}wandering "))
        return [Adjustment(*map(int, key)) for key in keys]

    @classmethod
    def read(cls, counts: Mapping[str, float], adjustment: Adjustment) -> "_Tally":
        return cls(*(counts.get(name, 0) for name in cls.names(adjustment)))

    def needs_cut(self, cuts: int, jumps: float) -> bool:
        allowed = _SHARE * self.tried
        fails = self.failed > _CHANCE + allowed + jumps * self.tried
        is_blocked = self.blocked > _VISIT + allowed + jumps * self.far
        return (fails and cuts < _FIRST_CUTS) or (is_blocked and cuts < _MOST_CUTS)


def count_troubles(facts: Facts, stays: Tensor, adjustment: Adjustment) -> dict[str, float]:
    """Return the tallies of transitions, after which the chains had been far out for ``stays``."""
    failed = (facts.energy_error > _FAILING_ERROR) & ~facts.walled
    is_far, lingers = stays > 0, stays >= _LINGERING
    events = [
        failed,
        is_far,
        (failed & is_far) | (lingers & ~facts.accepted & ~facts.walled),
        lingers & facts.accepted & ~facts.short,
        lingers,
        lingers * stays,
        failed & facts.short & ~facts.diverged & ~is_far,
    ]
    totals = [len(failed), *torch.stack(events).sum(1).tolist()]
    return dict(zip([*_Tally.names(adjustment), _JUMPS], totals, strict=True))


@dataclass(frozen=True)
class Retuning:
    """What a run's tallies say of its kernel.

    Attributes:
        tallies: Those of each adjustment that was used.
        jumps: The share of transitions that may fail at a jump in the density.
        made: The latest adjustment.
        needed: That for the next transitions.
    """

    tallies: dict[Adjustment, _Tally]
    jumps: float
    made: Adjustment
    needed: Adjustment

    @classmethod
    def of(cls, counts: Mapping[str, float], tuned: Kernel, may_cut: bool = True) -> "Retuning":
        """Judge the ``counts`` of a run whose warm-up gave the kernel ``tuned``."""
        # One short failure may be chance.
        jumps = _REACH * max(counts.get(_JUMPS, 0) - 1, 0)
        jumps /= max(counts.get("short_transitions", 0), 1)
        tallies = {key: _Tally.read(counts, key) for key in _Tally.found_in(counts)}
        made = max(tallies, key=lambda key: (key.doublings, key.cuts), default=Adjustment())
        if not (made.doublings or _Tally.read(counts, Adjustment()).needs_cut(0, jumps)):
            # Any cuts were for a jump that had not shown yet.
            made = Adjustment()
        tally = _Tally.read(counts, made)
        cut = may_cut and tally.needs_cut(made.cuts, jumps)
        doubled = made._replace(doublings=made.doublings + 1)
        can_grow = doubled.applied_to(tuned).steps > made.applied_to(tuned).steps
        double = can_grow and tally.wandering > _VISIT + _SHARE * tally.tried
        needed = Adjustment(made.cuts + cut, made.doublings + double)
        return cls(tallies, jumps, made, needed)

    @property
    def too_short(self) -> float:
        """The transitions of all chains whose trajectories were found to leave a tail unfilled."""
        return sum(self._total(doublings).tried for doublings in range(self.needed.doublings))

    def unreached_mass(self, chains: int) -> float:
        """Return the share of the mass that the chains may still lack.

        The shares of failures and of lingering measure it. An adjustment lowers them at once, but
        the chains still need time to fill the tail that they were kept from.
        """
        if not self.tallies:
            return 0.0
        doublings = self.made.doublings
        now = self._total(doublings)
        if doublings:
            before = self._total(doublings - 1)
            kept_out = before.lingering / before.tried
        else:
            before = self.tallies[Adjustment()]
            kept_out = (before.failed - _CHANCE) / before.tried - self.jumps
        length = now.tried / chains
        unfilled = min(kept_out, _RARE) * min(STABLE_ENTRY / length, 1)
        unstable = min(now.failed / now.tried - self.jumps, _RARE)
        unstable *= min(_UNSTABLE_ENTRY / length, 1)
        return max(unfilled, unstable, 0) + self.lingering_mass(chains)

    def lingering_mass(self, chains: int) -> float:
        """Return the part of `unreached_mass` that stays as long as the chains' stays grow."""
        if not self.tallies:
            return 0.0
        now = self._total(self.made.doublings)
        return min(_STAYS_TO_FILL * now.stays * chains / now.tried, now.lingering) / now.tried

    def _total(self, doublings: int) -> _Tally:
        tallies = (tally for key, tally in self.tallies.items() if key.doublings == doublings)
        return _Tally(*map(sum, zip(*tallies, strict=True)))
