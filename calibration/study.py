"""Run a case over many seeds, and score its error bars against the truth."""

import multiprocessing
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np
import torch

import mlmc_torch as mt
from calibration.case import flat

MAX_RATIO, MIN_COVERAGE, MIN_OVERALL_COVERAGE, MIN_CONVERGED = 1.15, 0.90, 0.93, 0.95
# A reported sd is right if it is within this share of the truth, or within so many of its errors.
SD_SHARE, SD_ERRORS = 0.05, 1.96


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
        sds: How often the reported sd was right, likewise; None if the true one is not known.
        seconds: The median processor time of a run.
    """

    kind: str
    tolerance: float
    runs: int
    converged: float
    ratio: float
    coverage: float
    sds: float | None
    seconds: float

    @property
    def passes(self):
        met = self.ratio <= MAX_RATIO and self.coverage >= MIN_COVERAGE
        met = met and (self.sds is None or self.sds >= MIN_COVERAGE)
        return met and self.converged >= MIN_CONVERGED


def process_pool(workers):
    """Return processes of one thread each."""
    spawn = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(workers, spawn, torch.set_num_threads, (1,))


def trial(case, tolerance, seed):
    """Return whether one run converged, its misses, which intervals and sds held, and its time."""
    started = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mt.ConvergenceWarning)
        try:
            result = case.run(tolerance, seed)
        except (mt.DivergenceError, ValueError) as error:
            # A refusal counts against convergence, and must not cost the rest of the study.
            print(f"seed {seed}: {error}", file=sys.stderr)
            nothing = np.full(np.size(case.mean), np.nan)
            return False, nothing, nothing > 0, nothing, time.process_time() - started
    low, high = map(flat, result.interval(0.95))
    truth = np.ravel(case.mean)
    held = (low <= truth) & (truth <= high)
    sds = np.full(len(truth), np.nan)
    if case.sd is not None and case.estimator is mt.estimate:
        allowed = np.maximum(SD_SHARE * np.ravel(case.sd), SD_ERRORS * flat(result.sd_error))
        sds = np.abs(flat(result.sd) - np.ravel(case.sd)) <= allowed
    return result.converged, case.miss(result), held, sds, time.process_time() - started


def score(case, tolerance, trials):
    converged, misses, held, sds, seconds = map(np.array, zip(*trials, strict=True))
    heading = case.kind, tolerance
    if not converged.any():
        return Score(*heading, len(trials), 0.0, np.nan, np.nan, None, float(np.median(seconds)))
    misses = np.abs(misses[converged]) / case.bound(tolerance)
    if confidence := case.options.get("confidence"):
        achieved = np.quantile(misses, confidence, axis=0)
    else:
        achieved = np.sqrt((misses**2).mean(0))
    figures = map(float, (converged.mean(), achieved.max(), held[converged].mean()))
    right = float(sds[converged].mean())
    return Score(
        *heading,
        len(trials),
        *figures,
        None if np.isnan(right) else right,
        float(np.median(seconds)),
    )
