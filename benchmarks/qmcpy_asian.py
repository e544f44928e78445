"""The Asian call against QMCPy's CubMLMC and CubMLQMC, at an achieved error of 0.002.

    python benchmarks/qmcpy_asian.py qmc      # 1 minute
    python benchmarks/qmcpy_asian.py plain    # 2 minutes, and gigabytes for QMCPy

QMCPy knows this model: it samples the price exactly and averages it by the trapezoidal rule. Ours
runs twice: as the gallery's SDE, by Milstein steps and pilot included, and as a level sampler that
does what QMCPy does. Times are processor seconds on one thread.
"""

import functools
import itertools
import math
import sys
import time

import numpy as np
import pandas as pd
import qmcpy
import torch
from threadpoolctl import threadpool_limits

import mlmc_torch as mt

SPOT, STRIKE, RATE, VOLATILITY, PRICE = 100.0, 100.0, 0.05, 0.2, 5.7630881
TARGET = 0.002
QMC_SEEDS, TUNING_SEEDS, FINALISTS = 30, 6, 5
# Plain MLMC takes too long to repeat at the target, so its error is measured at this multiple.
LOOSER, LOOSE_SEEDS = 5, 30


class ExactPaths(mt.Problem):
    """Exact prices at 4 × 2^level times, from the principal components of the Brownian path."""

    weak_order = 2

    def sample_level(self, level, n, generator):
        trend, loadings = log_price(4 * 2**level)
        prices = torch.addmm(trend, loadings, mt.quasi_normal(n, len(trend), generator).T).exp_()
        coarse = payoff(prices[1::2]) if level else None
        return mt.LevelSample(payoff(prices), coarse, cost=len(trend))


@functools.cache
def log_price(steps):
    times = torch.arange(1, steps + 1)[:, None] / steps
    variances, shapes = torch.linalg.eigh(torch.minimum(times, times.T))
    trend = math.log(SPOT) + (RATE - VOLATILITY**2 / 2) * times
    return trend, VOLATILITY * (shapes * variances.sqrt()).flip(1)


def payoff(prices):
    mean = (prices.sum(0) + (SPOT - prices[-1]) / 2) / len(prices)
    return math.exp(-RATE) * (mean - STRIKE).relu()


def ours(method):
    gallery = functools.partial(mt.problems.gbm_option, "asian", dtype=torch.float32)
    problems = {
        "ours, SDE": gallery(),
        "ours, SDE, extrapolated": gallery(extrapolate=True),
        "ours, exact paths": ExactPaths(),
    }

    def run(problem, tolerance, seed):
        return float(mt.estimate(problem, atol=tolerance, method=method, seed=seed).value)

    return {name: functools.partial(run, problem) for name, problem in problems.items()}


def option(points, decomposition):
    return qmcpy.FinancialOption(
        points,
        option="ASIAN",
        volatility=VOLATILITY,
        start_price=SPOT,
        strike_price=STRIKE,
        interest_rate=RATE,
        d_coarsest=points.d,
        decomp_type=decomposition,
    )


def peer_qmc(steps, replications, looser, tolerance, seed):
    points = qmcpy.DigitalNetB2(steps, seed=seed, replications=replications)
    return qmcpy.CubMLQMC(option(points, "PCA"), rmse_tol=looser * tolerance).integrate()[0]


def peer_plain(steps, decomposition, tolerance, seed):
    integrand = option(qmcpy.IIDStdUniform(steps, seed=seed), decomposition)
    return qmcpy.CubMLMC(integrand, rmse_tol=tolerance).integrate()[0]


def measure(run, tolerance, seeds):
    """Return the root mean square error and the mean seconds."""
    started = time.process_time()
    misses = [run(tolerance, seed) - PRICE for seed in range(seeds)]
    return math.sqrt(np.mean(np.square(misses))), (time.process_time() - started) / seeds


def compare_qmc():
    """The peer gets the fastest of 18 set-ups that achieves the target, whatever it is asked."""
    label = "QMCPy, {} steps, {} replications, asked {}x".format
    grid = itertools.product((2, 4, 8), (4, 8), (1, 1.5, 2))
    setups = {label(*setup): functools.partial(peer_qmc, *setup) for setup in grid}
    runs = ours("qmc")
    for run in [*runs.values(), *list(setups.values())[:1]]:
        run(20 * TARGET, 0)
    trials = {name: measure(run, TARGET, TUNING_SEEDS) for name, run in setups.items()}
    fit = [name for name in trials if trials[name][0] <= TARGET]
    runs |= {name: setups[name] for name in sorted(fit, key=lambda n: trials[n][1])[:FINALISTS]}
    runs["QMCPy as documented: 2 steps, 32 replications"] = functools.partial(peer_qmc, 2, 32, 1)
    rows = {name: measure(run, TARGET, QMC_SEEDS) for name, run in runs.items()}
    table = pd.DataFrame(rows, index=["error", "seconds"]).T
    best = table[table.index.str.startswith("QMCPy") & (table["error"] <= TARGET)]["seconds"].min()
    return table.assign(speed=best / table["seconds"])


def compare_plain():
    """The time of one run at the target, scaled by the square of achieved over requested error."""
    grid = itertools.product((1, 2, 4), ("PCA", "Cholesky"))
    setups = {"QMCPy, {} steps, {}".format(*s): functools.partial(peer_plain, *s) for s in grid}
    loose, rows = LOOSER * TARGET, {}
    fastest = min(setups, key=lambda name: measure(setups[name], loose, 2)[1])
    for name, run in (ours("multilevel") | {fastest: setups[fastest]}).items():
        share = measure(run, loose, LOOSE_SEEDS)[0] / loose
        seconds = measure(run, TARGET, 1)[1]
        rows[name] = share, seconds, seconds * share**2
    table = pd.DataFrame(rows, index=["error / tolerance", "seconds", "at the target"]).T
    return table.assign(speed=table["at the target"][fastest] / table["at the target"])


if __name__ == "__main__":
    comparisons = {"qmc": compare_qmc, "plain": compare_plain}
    torch.set_num_threads(1)
    with threadpool_limits(1):
        for name in sys.argv[1:] or comparisons:
            print(comparisons[name]().to_string(float_format="{:.3g}".format), flush=True)
