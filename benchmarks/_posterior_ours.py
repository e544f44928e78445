"""Our side of the posterior benchmarks."""

import time

import numpy as np
import torch

from calibration.real_data import logistic_posterior
from mlmc_torch import PosteriorExpectation, estimate
from mlmc_torch.bayes.laplace.mode import find_mode
from mlmc_torch.bayes.posterior import log_density


def timed_fit(X, y, built_in, tolerance, seed):
    """Return the result and the seconds, from the arrays to the answer."""
    started = time.perf_counter()
    problem = PosteriorExpectation(logistic_posterior(X, y, built_in))
    result = estimate(problem, sd_tol=tolerance, seed=seed, progress=False)
    return result, time.perf_counter() - started


def fits(path, built_in, seeds_by_tolerance):
    """Return a record of each fit, after a first call that shows what a fresh process adds."""
    problem = dict(np.load(path))
    X, y = torch.tensor(problem["X"]), torch.tensor(problem["y"])
    first_call = timed_fit(X, y, built_in, next(iter(seeds_by_tolerance)), 0)[1]
    records = []
    for tolerance, seeds in seeds_by_tolerance.items():
        for seed in range(seeds):
            result, seconds = timed_fit(X, y, built_in, tolerance, seed)
            records.append(
                {
                    "tolerance": tolerance,
                    "seconds": seconds,
                    "converged": result.converged,
                    "errors": ((result.value.numpy() - problem["mean"]) / problem["sd"]).tolist(),
                    "sd_errors": (result.sd.numpy() / problem["sd"] - 1).tolist(),
                }
            )
    records[0]["setup_seconds"] = max(first_call - records[0]["seconds"], 0)
    return records


def mode_seconds(path):
    """Return what the peers' Laplace coordinates cost, by our own search for the mode."""
    problem = dict(np.load(path))
    X, y = torch.tensor(problem["X"]), torch.tensor(problem["y"])
    density, times = log_density(logistic_posterior(X, y)), []
    for seed in range(9):
        started = time.perf_counter()
        find_mode(density, density.model.start, torch.Generator().manual_seed(seed))
        times.append(time.perf_counter() - started)
    return float(np.median(times))
