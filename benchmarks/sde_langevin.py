"""Table 1 of Müller, Scheichl and Shardlow (2015), and their gain from discrete increments."""

from collections.abc import Callable
from functools import partial

import torch

import mlmc_torch as mt

EULER_EVALUATIONS = 2


def run(label: str, problem: mt.Problem, atol: float) -> mt.Result:
    result = mt.estimate(problem, atol=atol, seed=0, compile=False)
    assert result.converged
    miss = abs(float(result.value - problem.true_value)) / atol
    print(f"  {label}: cost {result.cost:.3g}, {result.seconds:.2f} s, error / ε {miss:.2f}")
    return result


def gain(label: str, slow: mt.Result, fast: mt.Result, paper: str, scale: float = 1.0) -> None:
    cost, seconds = scale * slow.cost / fast.cost, scale * slow.seconds / fast.seconds
    print(f"  => {label}: {cost:.1f}× in cost, {seconds:.1f}× in time (paper: {paper})")


def table_row(name: str, entry: Callable[..., mt.Problem], atol: float, paper: float) -> None:
    print(f"{name}, ε = {atol:g}")
    entry = partial(entry, dtype=torch.float32)
    # Eight steps on level 0, always, is the better of the paper's two Euler set-ups.
    fixed = entry(integrator=mt.EulerMaruyama(), step_size=1 / 8)
    fixed.may_skip_levels = False
    as_published = run("Euler, from 8 steps", fixed, atol)
    tuned = run("Euler, from its best level", entry(integrator=mt.EulerMaruyama()), atol)
    splitting = entry(integrator=mt.SymplecticEulerOU(), step_size=1 / 4, extrapolate=True)
    extrapolated = run("symplectic Euler/OU, extrapolated", splitting, atol)
    default = run("Störmer–Verlet/OU, the default", entry(), atol)
    gain("extrapolated over Euler from 8 steps", as_published, extrapolated, f"{paper}×")
    gain("extrapolated over the best Euler", tuned, extrapolated, "none")
    gain("the default over the best Euler", tuned, default, "none")
    # One level would need the same finest step, and half of ε² for its variance.
    steps = 1 / tuned.levels["step_size"].iloc[-1]
    single = EULER_EVALUATIONS * steps * 2 * float(tuned.sd) ** 2 / atol**2
    print(f"  => one Euler level would cost {single / tuned.cost:.0f}× the best multilevel Euler\n")


def discrete_increments() -> None:
    print("Small noise, ε = 1e-05; Gaussian increments run at 5e-05 and are scaled by 25")
    entry = partial(
        mt.problems.harmonic_oscillator, 1, 0.4, integrator=mt.SymplecticEulerOU(), step_size=1 / 8
    )
    gaussian = run("Gaussian", entry(), 5e-5)
    discrete = run("four-point", entry(increments="four-point"), 1e-5)
    gain("four-point over Gaussian", gaussian, discrete, "over 50×", scale=25)


if __name__ == "__main__":
    table_row("Oscillator", partial(mt.problems.harmonic_oscillator, 9, 3), 2.4e-4, paper=15)
    table_row("Double well", mt.problems.double_well, 2.44e-3, paper=4.3)
    discrete_increments()
