"""The tuning values of the pilot, stage by stage.

Times are whitened, so that the reference Gaussian relaxes in about 1. Distances are in standard
deviations.
"""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class CoordinateOptions:
    """How the reference Gaussian is refitted to the chains."""

    refits: int = 6
    settling_time: float = 4.0
    # The most steps between two looks at the chains.
    leg_steps: int = 400
    # A mean distance from the Gaussian's own chain that is no longer small.
    not_gaussian: float = 0.25


@dataclass(frozen=True)
class BatchOptions:
    """How the batch size is chosen, in rows."""

    smallest: int = 16
    trial: int = 64
    # The most variance that one gradient's noise may have in any whitened coordinate.
    max_noise: float = 0.05
    # A correction with less variance than this needs no more than its first samples.
    negligible_signal: float = 3e-3
    # Exact gradients converge faster over the levels, which is worth this factor in cost.
    exact_bonus: float = 3.0


@dataclass(frozen=True)
class StepOptions:
    """How the coarsest step is chosen."""

    max_halvings: int = 7
    trial_time: float = 3.0
    # Steps are tried on chains this much too far out, since the tails are where they turn unstable.
    overdispersion: float = 1.4
    # The squared gap allowed between a step and its half: a floor, and a share of the remainder.
    least_gap: float = 0.004
    gap_per_remainder: float = 0.03
    # The gap is averaged over this share of the coordinates, the worst ones. The single worst of
    # many thousands grows with their number by chance alone.
    worst_share: float = 1e-3


@dataclass(frozen=True)
class HorizonOptions:
    """How the contraction of chains on shared noise is measured."""

    max_steps: int = 2000
    # After this time, a race ends once it has stalled.
    patience: float = 50.0
    # Pairs that all stay this close are not in separate modes.
    jitter: float = 1.0
    # Pairs count as in equilibrium from this distance on.
    settled: float = 0.02
    # Plain chains are not whitened, so they may take this many times the steps.
    plain_allowance: int = 10


@dataclass(frozen=True)
class PilotOptions:
    """All the stages' values. A pilot runs ``few`` chains while the posterior looks Gaussian.

    A ``quick`` one takes a first look only: it keeps its reference, and reruns no race.
    ``noise_aim`` is the standard error that the run needs. With 0, the pilot prepares for any.
    """

    few: int
    many: int
    quick: bool = False
    noise_aim: float = 0.0
    coordinates: CoordinateOptions = CoordinateOptions()
    batch: BatchOptions = BatchOptions()
    step: StepOptions = StepOptions()
    horizon: HorizonOptions = HorizonOptions()

    @classmethod
    def of(cls, dimension: int, quick: bool, noise_aim: float) -> "PilotOptions":
        """Return the options for so many parameters."""
        affordable = 2 ** (18 - math.ceil(math.log2(dimension)))
        if not quick:
            few, many = min(max(affordable // 2, 16), 128), min(max(affordable, 16), 512)
            return cls(int(few), int(many), noise_aim=noise_aim)
        chains = int(min(max(affordable // 8, 4), 64))
        brief = CoordinateOptions(refits=2, leg_steps=20)
        return cls(chains, chains, True, coordinates=brief, horizon=HorizonOptions(max_steps=50))
