"""Time and peak memory to 0.1 sd, as the rows and the groups grow together.

The model is logistic, with 20 rows for each group of one factor and 200 for each of a crossed one.
"""

import argparse
import resource
import time

import numpy as np
from scipy import special

import mlmc_torch as mt

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("rows", nargs="*", type=int, default=[100_000, 1_000_000])
for rows in sorted(parser.parse_args().rows):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(rows), rng.normal(size=(rows, 3))]).astype("float32")
    groups = {"a": rng.integers(0, rows // 20, rows), "b": rng.integers(0, rows // 200, rows)}
    eta = X @ [-0.3, 0.5, 0.2, 0] + sum(
        rng.normal(0, 0.6, rows)[codes] for codes in groups.values()
    )
    y, started = rng.random(rows) < special.expit(eta), time.process_time()
    problem = mt.PosteriorExpectation(mt.HierarchicalRegression(X, y, groups))
    result = mt.estimate(problem, sd_tol=0.1, seed=0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"{rows:,} rows, {rows // 20:,} + {rows // 200:,} groups: converged={result.converged}, "
        f"{time.process_time() - started:.1f} CPU s, {result.counts['passes']:,.0f} passes, "
        f"peak memory {peak:.2f} GB",
        flush=True,
    )
