"""Two single-threaded ranks that each hold half of 10 million rows, against one that holds all.

Times run from the arrays to the answer. Memory is each process's peak, with and without what it
held before it made its rows. "Apart" is the least time that the machine allows: each rank fits its
own rows alone, while the other does the same.
"""

import argparse
import os
import statistics
import subprocess
import sys
import time

import torch
import torch.distributed as dist
from _posterior_tools import TOLERANCE, peak_megabytes

import mlmc_torch as mt

PIECE, FEATURES, SEEDS = 10_000, 20, 5


def simulated(pieces):
    truth = 0.5 * torch.randn(FEATURES, generator=torch.Generator().manual_seed(0))
    X, y = torch.empty(len(pieces) * PIECE, FEATURES), torch.empty(len(pieces) * PIECE)
    for piece, inputs, labels in zip(pieces, X.split(PIECE), y.split(PIECE), strict=True):
        generator = torch.Generator().manual_seed(1 + piece)
        labels.bernoulli_(
            (inputs.normal_(generator=generator) @ truth).sigmoid(), generator=generator
        )
    return X, y


def written(X, y, sharded):
    return mt.Posterior(
        lambda w, X, y: torch.distributions.Bernoulli(logits=X @ w).log_prob(y),
        lambda w: -w @ w / 2,
        (X, y),
        torch.zeros(FEATURES),
        sharded=sharded,
    )


def fit(model, data, seed, sharded=True):
    started = time.perf_counter()
    problem = mt.PosteriorExpectation(model(*data, sharded=sharded))
    result = mt.estimate(
        problem, sd_tol=TOLERANCE, seed=seed, distributed=None if sharded else False
    )
    assert result.converged
    return time.perf_counter() - started


def work(rows):
    rank, size = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    models = {"built-in": mt.LogisticRegression, "user-written": written}
    for model in models.values():
        fit(model, simulated(range(6 * rank, 6 * rank + 6)), 0)
    before, pieces = peak_megabytes(), rows // PIECE // size
    data = simulated(range(rank * pieces, (rank + 1) * pieces))
    for name, model in models.items():
        dist.barrier()
        seconds, peaks = statistics.median(fit(model, data, s) for s in range(SEEDS)), [0] * size
        dist.all_gather_object(peaks, (peak_megabytes(), peak_megabytes() - before))
        apart = statistics.median(fit(model, data, s, sharded=False) for s in range(3))
        if rank == 0:
            peak, added = max(peaks)
            cells = f"{seconds:.2f} | {apart:.2f} | {peak:.0f} | {added:.0f}"
            print(f"| {size} | {name} | {cells} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10**7)
    options = parser.parse_args()
    if "RANK" in os.environ:
        return work(options.rows)
    print("| Ranks | Model | Seconds | Apart | Peak, MB | Beyond the libraries, MB |", flush=True)
    environment = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"}
    for ranks in (1, 2):
        command = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={ranks}"]
        command += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
        subprocess.run([*command, "--", *sys.argv], env=environment, check=True)
    return None


if __name__ == "__main__":
    main()
