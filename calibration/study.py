"""Run a case over many seeds, and score its error bars against the truth."""

import sys
import time
import warnings
from dataclasses import dataclass

import numpy as np

import mlmc_torch as mt
from calibration.case import flat

MAX_RATIO, MIN_COVERAGE, MIN_OVERALL_COVERAGE, MIN_CONVERGED = 1.15, 0.90, 0.93, 0.95


@dataclass(frozen=True)
class Score:
    """One case at one tolerance. The ratio and the coverage are over the converged runs.

    Attributes:
        kind: The name of the tolerance.
        tolerance: Its size.
        runs: How many seeds were run.
        converged: The share of them that converged.
        ratio: The achieved error over the requested one. The error is the root mean square over
            seeds, or its quantile under ``confidence``, and the component is the worst.
        coverage: How often ``interval(0.95)`` held the truth, over seeds and components.
        seconds: The median processor time of a run.
    """

    kind: str
    tolerance: float
    runs: int
    converged: float
    ratio: float
    coverage: float
    seconds: float

    @property
    def passes(self):
        met = self.ratio <= MAX_RATIO and self.coverage >= MIN_COVERAGE
        return met and self.converged >= MIN_CONVERGED


def trial(case, tolerance, seed):
    """Return whether one run converged, its misses, which intervals held, and its time."""
    started = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mt.ConvergenceWarning)
        try:
            result = case.run(tolerance, seed)
        except (mt.DivergenceError, ValueError) as error:
            # A refusal counts against convergence, and must not cost the rest of the study.
            print(f"seed {seed}: {error}", file=sys.stderr)
            nothing = np.full(np.size(case.mean), np.nan)
            return False, nothing, nothing > 0, time.process_time() - started
    low, high = map(flat, result.interval(0.95))
    truth = np.ravel(case.mean)
    held = (low <= truth) & (truth <= high)
    return result.converged, case.miss(result), held, time.process_time() - started


def score(case, tolerance, trials):
    converged, misses, held, seconds = map(np.array, zip(*trials, strict=True))
    heading = case.kind, tolerance
    if not converged.any():
        return Score(*heading, len(trials), 0.0, np.nan, np.nan, float(np.median(seconds)))
    misses = np.abs(misses[converged]) / case.bound(tolerance)
    if confidence := case.options.get("confidence"):
        achieved = np.quantile(misses, confidence, axis=0)
    else:
        achieved = np.sqrt((misses**2).mean(0))
    figures = converged.mean(), achieved.max(), held[converged].mean(), np.median(seconds)
    return Score(*heading, len(trials), *map(float, figures))
