"""Where the time goes on tall data: against bare passes, for draws, and in passes and kernels."""

import statistics
import sys
import time

import torch
from _posterior_tools import ROOT, TOLERANCE, print_table
from torch.distributions import Normal

import mlmc_torch as mt
from mlmc_torch.runtime.dispatch import KernelWatcher

sys.path.insert(0, str(ROOT))
from _posterior_data import synthetic

from calibration.real_data import logistic_posterior, real_logistic

ROUNDS = 7


class Kernels(KernelWatcher):
    """Counts the operations that an accelerator would launch. Views are none."""

    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += not func.is_view
        return func(*args, **(kwargs or {}))


def fit(posterior, seed=0, **options):
    problem = mt.PosteriorExpectation(posterior)
    return mt.estimate(problem, sd_tol=TOLERANCE, seed=seed, **options)


def bare_passes(X, y):
    """Take three gradients and two Hessians, in blocks that suit the cache."""
    w, blocks = X.new_zeros(X.shape[1]), list(zip(X.split(2**14), y.split(2**14), strict=True))
    for _ in range(3):
        sum((labels - (rows @ w).sigmoid()) @ rows for rows, labels in blocks)
    for _ in range(2):
        chances = ((rows, (rows @ w).sigmoid()) for rows, _ in blocks)
        sum(rows.T @ (rows * (p * (1 - p))[:, None]) for rows, p in chances)


def times(X, y):
    calls = {
        "Three gradients and two Hessians": lambda seed: bare_passes(X, y),
        "estimate": lambda seed: fit(logistic_posterior(X, y), seed),
        "estimate, compile=False": lambda seed: fit(logistic_posterior(X, y), seed, compile=False),
        "sample, 4 × 1,000": lambda seed: mt.sample(logistic_posterior(X, y), 1000, 4, seed=seed),
    }
    seconds = {name: [] for name in calls}
    for seed in range(1 + ROUNDS):
        for name, call in calls.items():
            started = time.perf_counter()
            call(seed)
            seconds[name].append(time.perf_counter() - started)
    medians = {name: statistics.median(own[1:]) for name, own in seconds.items()}
    return [
        {
            "Flights": name,
            "Seconds": f"{own:.3f}",
            "Over estimate": f"{own / medians['estimate']:.2f}",
        }
        for name, own in medians.items()
    ]


def kernels(X, y):
    rows, threads = [], torch.get_num_threads()
    # The count would miss what other threads do.
    torch.set_num_threads(1)
    for built_in, mode in [(True, "auto"), (True, False), (False, "auto")]:
        with Kernels() as seen:
            fit(logistic_posterior(X, y, built_in), compile=mode)
        rows.append({"Built-in": built_in, "compile": mode, "Kernels": seen.count})
    torch.set_num_threads(threads)
    return rows


def two_predictors():
    (X, _), generator = synthetic(200_000), torch.Generator().manual_seed(1)
    mean, log_scale, noise = (torch.randn(n, generator=generator) for n in (20, 20, len(X)))
    posterior = mt.Posterior(
        lambda p, X, y: Normal(X @ p["mean"], (X @ p["log_scale"]).exp()).log_prob(y),
        lambda p: -sum(w @ w for w in p.values()) / 2,
        (X, X @ mean + (X @ log_scale / 10).exp() * noise),
        {"mean": torch.zeros(20), "log_scale": torch.zeros(20)},
    )
    passes = [fit(posterior, seed).counts["passes"] for seed in range(3)]
    return [{"Passes of a model of mean and log scale": f"{statistics.median(passes):.1f}"}]


if __name__ == "__main__":
    X, y, _ = real_logistic("flights")
    print_table(times(X, y))
    print_table(kernels(X, y))
    print_table(two_predictors())
