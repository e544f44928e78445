"""The tuning values of Hamiltonian Monte Carlo. Steps and times are in whitened units."""

from dataclasses import dataclass


@dataclass(frozen=True)
class KernelOptions:
    """How transitions vary, and what counts as a divergence."""

    # This share of transitions takes a step of down to 2^−deepest, which enters narrow regions.
    shortened: float = 0.125
    deepest: float = 4.0
    # A step this much shorter than the tuned one should be stable everywhere.
    short: float = 0.25
    divergent_energy: float = 1000.0
    max_steps: int = 256


@dataclass(frozen=True)
class ClimbOptions:
    """How the chains get from ``init`` to the posterior's mass."""

    max_steps: int = 300
    # The chains' first step, or less where the density is steep.
    first_step: float = 0.3
    longest_step: float = 1.4
    # Newton's method goes first, while a step gains this much log density for each parameter. The
    # neck of a funnel, which it must not follow, has less to offer.
    newton_gain: float = 50.0
    # A chain this many robust standard deviations of log density below the others is replaced.
    straggling: float = 6.0
    # No volume makes up for a log density that is lower by this much, and by this per parameter.
    hopeless: float = 30.0
    hopeless_per_parameter: float = 3.0


@dataclass(frozen=True)
class SettleOptions:
    """How the kernel is tuned, in rounds that grow until one changes nothing."""

    max_rounds: int = 24
    # From this round on, chains that are hopelessly far below the best few join them.
    following_round: int = 3
    # No round begins after this many gradient calls.
    max_calls: int = 2**14
    # The median energy error aimed at, which accepts about 85% of the proposals.
    energy_error: float = 0.25
    # The share of transitions that may have an energy error above ``large_error``.
    large_error: float = 4.0
    large_share: float = 0.02
    # A Gaussian gives no energy error, so nothing else would stop its step from growing.
    longest_step: float = 1.1
    # Rare large errors shorten the step by at most this factor.
    most_caution: float = 8.0
    # Chains have forgotten a round's start once no coordinate is more correlated with it.
    memory: float = 0.35
    # With this much memory of a longest round, they never will.
    frozen: float = 0.9
    # Chains that widen by this factor after their first rounds will never stop.
    runaway: float = 1e3
    # A refit gives the present metric the weight of this many draws for each parameter.
    inertia: float = 1.0
    # A round's transitions: enough for so many draws in the last one, and at most so many.
    draws_per_parameter: float = 3.0
    max_length: float = 64.0
    # Draws kept from one round, to fit coordinates and control variates.
    draws: int = 4096


KERNEL, CLIMB, SETTLE = KernelOptions(), ClimbOptions(), SettleOptions()
