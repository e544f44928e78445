"""Two single-threaded ranks against one, and peak memory as the samples grow a hundredfold.

Three kinds of run take turns in one job, since a machine's speed drifts: rank 0 alone, both ranks
sharing the work, and each doing all of it. The last shows what two cores give with no sharing.
"""

import argparse
import os
import resource
import statistics
import subprocess
import sys
import time

import torch.distributed as dist

import mlmc_torch as mt

SDE = mt.SDE(lambda t, x: -x * x * x - x, lambda t, x: 0.2 * x + 1)
PROBLEM = mt.FiniteHorizon(SDE, [1.0], 1.0, quantity=lambda x: x[:, 0] ** 2)


def run(atol: float, shared: bool) -> mt.Result:
    return mt.estimate(PROBLEM, atol=atol, seed=0, compile=False, distributed=shared)


def say(text: str) -> None:
    if dist.get_rank() == 0:
        print(text, flush=True)


def seconds(atol: float, shared: bool, ranks: int) -> float:
    """Return the mean time of the ranks that take part."""
    dist.barrier()
    started = time.perf_counter()
    if dist.get_rank() < ranks:
        result = run(atol, shared)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        samples = result.levels["samples"].sum()
        say(f"  {ranks} rank(s): {result.value:.9f} from {samples:,} samples, peak {peak:.0f} MB")
    times = [0.0, 0.0]
    dist.all_gather_object(times, time.perf_counter() - started)
    return statistics.mean(times[:ranks])


def work(atol: float, repeats: int) -> None:
    run(0.01, shared=True)
    seconds(10 * atol, shared=True, ranks=2)
    gains, ceilings = [], []
    for _ in range(repeats):
        one, two, apart = (seconds(atol, *kind) for kind in [(False, 1), (True, 2), (False, 2)])
        say(f"One rank {one:.2f} s, two sharing {two:.2f} s, two apart {apart:.2f} s")
        gains.append(one / two)
        ceilings.append(2 * one / apart)
    say(
        f"Two ranks are {statistics.median(gains):.2f} times as fast as one ({min(gains):.2f} to "
        f"{max(gains):.2f}); two apart do {statistics.median(ceilings):.2f} times the work."
    )


def launch() -> None:
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"}
    subprocess.run([*command, "--", *sys.argv], env=environment, check=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--atol", type=float, default=1e-4)
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    if "RANK" in os.environ:
        work(options.atol, options.repeats)
    else:
        launch()


if __name__ == "__main__":
    main()
