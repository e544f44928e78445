"""Adjust the kernel during a run, if the chains reach a tail that it does not suit.

The warm-up is too brief to meet a rare tail. Its step may be unstable there, and its trajectories
too short to cross it. Either keeps chains out for long. So the step is cut while proposals fail,
and trajectories are doubled while chains linger. HMC is valid with any settings. These depend on
the tallies alone, so all ranks agree and a checkpoint resumes exactly.

A jump in the density gives large energy errors too, but hides no tail, and no step avoids it. Only
a jump also fails the short transitions, so they show how many failures to disregard.
"""

from dataclasses import dataclass, replace

from mlmc_torch.bayes.samplers.hmc.kernel import Kernel
from mlmc_torch.bayes.samplers.hmc.run.tallies import Adjustment, HMCTallies, Troubles, total

# Each cut multiplies the step by this. A steep edge fails at any step, so after the first few cuts
# only chains that are blocked in a far tail bring more.
_CUT, _FIRST_CUTS, _MOST_CUTS = 0.8, 4, 16
# A trajectory takes at most this many times the warm-up's steps, and at most so many.
_MOST_GROWTH, _MOST_STEPS = 64, 1024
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


def adjusted(tuned: Kernel, adjustment: Adjustment) -> Kernel:
    """Return the warm-up's kernel after these cuts and doublings."""
    shrinkage = _CUT**adjustment.cuts
    steps = round(tuned.steps * 2**adjustment.doublings / shrinkage)
    steps = min(steps, _MOST_GROWTH * tuned.steps, _MOST_STEPS)
    return replace(tuned, step_size=tuned.step_size * shrinkage, steps=steps)


@dataclass(frozen=True)
class Retuning:
    """What the ``tallies`` of one transition or more say of the warm-up's kernel, ``tuned``."""

    tallies: HMCTallies
    tuned: Kernel
    chains: int
    may_cut: bool = True

    @property
    def jump_share(self) -> float:
        """The share of transitions that may fail at a jump. One short failure may be chance."""
        jumps, short = self.tallies.jumps, self.tallies.events.short_transitions
        return _REACH * max(jumps - 1, 0) / max(short, 1)

    @property
    def made(self) -> Adjustment:
        """The latest adjustment, unless it was only for a jump that had not shown yet."""
        latest = max(self.tallies.troubles, key=lambda key: (key.doublings, key.cuts))
        return latest if latest.doublings or self._needs_cut(Adjustment()) else Adjustment()

    @property
    def needed(self) -> Adjustment:
        """The adjustment for the next transitions."""
        cuts, doublings = made = self.made
        troubles, doubled = self.tallies.under(made), Adjustment(cuts, doublings + 1)
        can_grow = adjusted(self.tuned, doubled).steps > adjusted(self.tuned, made).steps
        double = can_grow and troubles.wandering > _VISIT + _SHARE * troubles.tried
        return Adjustment(cuts + (self.may_cut and self._needs_cut(made)), doublings + double)

    @property
    def warming(self) -> int:
        """The first transitions of a chain, whose trajectories left a tail unfilled."""
        return sum(self._after(k).tried for k in range(self.needed.doublings)) // self.chains

    @property
    def unreached_mass(self) -> float:
        """The share of the mass that the chains may still lack.

        The shares of failures and of lingering measure it. An adjustment lowers them at once, but
        the chains still need time to fill the tail that they were kept from.
        """
        doublings = self.made.doublings
        if doublings:
            before = self._after(doublings - 1)
            kept_out = before.lingering / before.tried
        else:
            before = self.tallies.under(Adjustment())
            kept_out = (before.failed - _CHANCE) / before.tried - self.jump_share
        now = self._after(doublings)
        length, failing = now.tried / self.chains, now.failed / now.tried - self.jump_share
        unfilled = min(kept_out, _RARE) * min(STABLE_ENTRY / length, 1)
        unstable = min(failing, _RARE) * min(_UNSTABLE_ENTRY / length, 1)
        return max(unfilled, unstable, 0) + self.lingering_mass

    @property
    def lingering_mass(self) -> float:
        """The part of `unreached_mass` that stays as long as the chains' stays grow."""
        now = self._after(self.made.doublings)
        return min(_STAYS_TO_FILL * now.stays * self.chains / now.tried, now.lingering) / now.tried

    def _needs_cut(self, adjustment: Adjustment) -> bool:
        troubles, cuts = self.tallies.under(adjustment), adjustment.cuts
        allowed = _SHARE * troubles.tried
        fails = troubles.failed > _CHANCE + allowed + self.jump_share * troubles.tried
        is_blocked = troubles.blocked > _VISIT + allowed + self.jump_share * troubles.far
        return (fails and cuts < _FIRST_CUTS) or (is_blocked and cuts < _MOST_CUTS)

    def _after(self, doublings: int) -> Troubles:
        used = self.tallies.troubles
        return total(*(used[key] for key in used if key.doublings == doublings))
