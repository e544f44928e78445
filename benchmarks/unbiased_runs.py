"""The mean error of 200 runs, with and without random levels, against closed forms.

The OU variance is 1. The posterior is that of a Poisson rate with one event in three rows, which is
Gamma(2, 4) and has mean 1/2. It takes about 6 minutes; name `ou` or `posterior` to run one.
"""

import math
import sys
import time

import numpy as np
import pandas as pd
import torch

import mlmc_torch as mt

RUNS = 200


def poisson_rate():
    posterior = mt.Posterior(
        lambda rate, y: y * rate.log() - rate,
        lambda rate: -rate,
        data=torch.tensor([0.0, 1.0, 0.0]),
        init=torch.tensor(1.0),
        constraints=torch.distributions.constraints.positive,
    )
    return mt.PosteriorExpectation(posterior, sampler=mt.KineticSGLD())


def study(problem, truth, atol, method):
    started = time.process_time()
    results = [mt.estimate(problem, atol=atol, method=method, seed=seed) for seed in range(RUNS)]
    misses = np.array([float(result.value) - truth for result in results])
    intervals = [result.interval(0.95) for result in results]
    return {
        "mean error": misses.mean(),
        "its standard error": misses.std(ddof=1) / math.sqrt(RUNS),
        "rms / atol": math.sqrt(np.mean(misses**2)) / atol,
        "coverage": np.mean([bool(low <= truth <= high) for low, high in intervals]),
        "converged": np.mean([result.converged for result in results]),
        "drawn twice": np.mean(["set aside" in " ".join(result.notes) for result in results]),
        "seconds": (time.process_time() - started) / RUNS,
    }


if __name__ == "__main__":
    torch.set_num_threads(1)
    problems = {
        "ou": (mt.problems.ornstein_uhlenbeck(dtype=torch.float32), 1.0, 0.05),
        "posterior": (poisson_rate(), 0.5, 0.01),
    }
    for name in sys.argv[1:] or problems:
        rows = {method: study(*problems[name], method) for method in ("unbiased", "multilevel")}
        print(
            name, pd.DataFrame(rows).T.to_string(float_format="{:.3g}".format), sep="\n", flush=True
        )
