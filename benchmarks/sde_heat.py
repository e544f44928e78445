"""The stiff heat equation at Δx = 1/80: every solver's time to the error that `estimate` achieved.

The error is the root mean square over the 80 means and over seeds. A peer's setting has a bias and
a variance, both measured, and gets just the paths that bring its error to ours. Finding them is
free for the peers, while our pilot is timed.
"""

import math
import warnings
from functools import partial
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import torch
from _sde_solvers import CORES, by_torchsde, diffrax_path, timed

import mlmc_torch as mt

POINTS, TOLERANCES, SEEDS, EAGER_SEEDS = 80, (1e-2, 2e-3), 8, 2
PROBLEM = mt.problems.heat_equation(POINTS)
TRUTH, STRENGTH = PROBLEM.true_value.numpy(), 0.01 * POINTS**0.5
# Euler is stable from 2 POINTS² steps on.
EULER_STEPS, BATCH = round(2.02 * POINTS**2), 32
# diffrax warns that Sil3 converges to neither Itô's solution nor Stratonovich's, but this noise is
# weak. ImplicitEuler is left out, since it needs 20 times as many steps.
SOLVERS = {
    "Euler": (diffrax.Euler(), [EULER_STEPS]),
    "Sil3": (diffrax.Sil3(root_finder=diffrax.VeryChord(1e-3, 1e-3)), [8, 12, 20, 28]),
}


class Setting(NamedTuple):
    steps: int
    bias: float
    variance: float
    path_seconds: float
    compile_seconds: float

    def paths(self, error):
        room = error**2 - self.bias**2
        return math.ceil(self.variance / room) if room > 0 else math.inf


def drift(t, u):
    padded = jnp.concatenate([jnp.full_like(u[:1], 5), u, u[-1:]])
    return POINTS**2 * (padded[2:] + padded[:-2] - 2 * u)


def measure(solver, step_counts):
    """Yield a `Setting` for each number of steps. Mirrored noise shows a bias from few paths."""

    def path(key, strength, steps):
        return diffrax_path(drift, lambda t, u: strength * u, jnp.ones(POINTS), steps, key, solver)

    solve, first = jax.jit(jax.vmap(path, (0, None, None))), None

    def run(seed, sign, steps):
        keys = jax.random.split(jax.random.key(seed), BATCH)
        return np.asarray(solve(keys, sign * STRENGTH, steps))

    for steps in step_counts:
        first = first or timed(partial(run, 0, 1, 1))[0]
        cases = [(0, 1), (0, -1), (1, 1), (2, 1)]
        times, ends = zip(*(timed(partial(run, *case, steps)) for case in cases), strict=True)
        bias = np.sqrt(np.mean((np.mean(ends[:2], (0, 1)) - TRUTH) ** 2))
        variance = np.concatenate(ends[1:]).var(0, ddof=1).mean()
        # pmap cannot take the implicit solvers, so one device is credited with every core.
        yield Setting(steps, bias, variance, np.median(times) / CORES / BATCH, first)


def ours(tolerance, compile, seeds):
    results = [mt.estimate(PROBLEM, atol=tolerance, seed=s, compile=compile) for s in range(seeds)]
    assert all(result.converged for result in results)
    error = np.sqrt(np.mean([(result.value.numpy() - TRUTH) ** 2 for result in results]))
    return np.median([result.seconds for result in results]), error


def compare(tolerance, settings, build):
    (compiled, error), (eager, _) = (
        ours(tolerance, True, SEEDS),
        ours(tolerance, False, EAGER_SEEDS),
    )
    print(f"\natol {tolerance:g}: error {error:.4f}, {eager:.2f} s eager, {compiled:.2f} compiled")
    print("| Peer | Steps | Bias | Paths | Seconds | Cold | ÷ eager | ÷ compiled | Both cold |")

    def show(name, setting, seconds, cold):
        print(
            f"| {name} | {setting.steps} | {setting.bias:.4f} | {setting.paths(error)} | "
            f"{seconds:.3f} | {cold:.2f} | {seconds / eager:.2g} | {seconds / compiled:.2g} | "
            f"{cold / min(eager, compiled + build):.2g} |"
        )

    (euler,), sde = settings["Euler"], PROBLEM.sde
    x0 = torch.ones(euler.paths(error), POINTS, dtype=torch.float64)
    seconds = timed(by_torchsde(sde.drift, sde.diffusion, x0, EULER_STEPS))[0]
    show("torchsde Euler", euler, seconds, seconds)
    for name, tried in settings.items():
        seconds, best = min((s.paths(error) * s.path_seconds, s) for s in tried)
        show(f"diffrax {name}", best, seconds, seconds + best.compile_seconds)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "`.*` is not marked as converging")
    cold, warm = (ours(TOLERANCES[0], True, 1)[0] for _ in range(2))
    print(f"Compiling takes us {cold - warm:.1f} s.")
    settings = {name: list(measure(*arguments)) for name, arguments in SOLVERS.items()}
    for name, tried in settings.items():
        print(f"Bias of {name}:", ", ".join(f"{s.bias:.4f} at {s.steps} steps" for s in tried))
    for tolerance in TOLERANCES:
        compare(tolerance, settings, cold - warm)
