"""The speed of Euler steps, against torchsde, diffrax and a C loop.

The solvers take turns, so that all meet the same load on the machine. A first call includes any
compilation, and the other figures leave it out.
"""

import numpy as np
import torch
from _sde_solvers import by_c, by_diffrax, by_torchsde, timed

import mlmc_torch as mt

PATHS, STEPS, ROUNDS = 2**18, 256, 5
# The Brownian tree is so slow that it gets a share of the paths.
TREE_PATHS = PATHS // 16


def cubic(t, x):
    return -x * x * x - x


def affine(t, x):
    return 0.2 * x + 1


def solvers(dtype):
    x0, sde = torch.ones(PATHS, 1, dtype=dtype), mt.SDE(cubic, affine)

    def ours(compile):
        options = {"step_size": 1 / STEPS, "seed": 0, "compile": compile}
        return lambda: np.asarray(mt.solve(sde, x0, [0, 1], **options)[1])

    return {
        "solve, eager": ours(False),
        "solve, compiled": ours(True),
        "torchsde, documented": by_torchsde(cubic, affine, x0, STEPS, tuned=False),
        "diffrax, documented": by_diffrax(cubic, affine, x0[:TREE_PATHS], STEPS, tuned=False),
        "torchsde, tuned": by_torchsde(cubic, affine, x0, STEPS),
        "diffrax, tuned": by_diffrax(cubic, affine, x0, STEPS),
    } | ({"C": by_c(x0, STEPS)} if dtype == torch.float32 else {})


def euler_steps(dtype):
    calls = solvers(dtype)
    seconds, ends = {name: [] for name in calls}, {}
    for round_ in range(1 + ROUNDS):
        for name, call in calls.items():
            if round_ <= 1 or "documented" not in name:
                time, ends[name] = timed(call)
                seconds[name].append(time)
    each = {name: 1e9 * np.array(seconds[name][1:]) / ends[name].size / STEPS for name in calls}
    medians = {name: np.median(times) for name, times in each.items()}
    peers = [min(t for name, t in medians.items() if kind in name) for kind in ("docu", "tuned")]
    print(f"\n| {dtype} | ns a step | Least | First, s | Documented / it | Tuned / it | E[X²] |")
    for name, median in medians.items():
        squares = ends[name].astype(np.float64) ** 2
        print(
            f"| {name} | {median:.2f} | {each[name].min():.2f} | {seconds[name][0]:.2f} | "
            f"{peers[0] / median:.1f} | {peers[1] / median:.1f} | "
            f"{squares.mean():.4f} ± {squares.std() / squares.size**0.5:.4f} |"
        )


def defaults():
    """Time a call too short to repay a build, once an earlier call has left one on disk."""
    x0, sde = torch.ones(2**17, 2), mt.SDE(cubic, affine)
    calls = {
        "solve": lambda: mt.solve(sde, x0, [0, 1], step_size=1 / 64, seed=0),
        "torchsde, documented": by_torchsde(cubic, affine, x0, 64, tuned=False),
        "torchsde, tuned": by_torchsde(cubic, affine, x0, 64),
    }
    rounds = [[timed(call)[0] for call in calls.values()] for _ in range(1 + ROUNDS)]
    print("\n| 131,072 × 2 states, 64 steps | Seconds | Over solve at its defaults |")
    for name, seconds in zip(calls, medians := np.median(rounds[1:], 0), strict=True):
        print(f"| {name} | {seconds:.3f} | {seconds / medians[0]:.1f} |")


if __name__ == "__main__":
    defaults()
    euler_steps(torch.float32)
    euler_steps(torch.float64)
