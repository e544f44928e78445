"""Stabilised against Euler multilevel Monte Carlo, on stiff equations."""

from collections.abc import Callable
from functools import partial

import torch

import mlmc_torch as mt

EULER, SK_ROCK, S_ROCK = mt.EulerMaruyama(), mt.SROCK(), mt.SROCK(variant="s-rock")


def compare(name: str, entry: Callable[..., mt.Problem], atol: float, *integrators: object) -> None:
    print(f"{name}, ε = {atol:g}")
    results = []
    for integrator in (EULER, *integrators):
        problem = entry(integrator=integrator)
        result = mt.estimate(problem, atol=atol, seed=0, compile=False)
        assert result.converged
        results.append(result)
        miss = float((result.value - problem.true_value).square().mean().sqrt()) / atol
        print(
            f"  {integrator}: cost {result.cost:.3g}, {result.seconds:.2f} s, "
            f"error / ε {miss:.2f}; gain {results[0].cost / result.cost:.1f}× in cost, "
            f"{results[0].seconds / result.seconds:.1f}× in time"
        )


if __name__ == "__main__":
    heat = partial(mt.problems.heat_equation, 80, dtype=torch.float32)
    compare("Heat equation, Δx = 1/80", heat, 1e-2, SK_ROCK, S_ROCK)
    compare("Heat equation, Δx = 1/80", heat, 3e-3, SK_ROCK)
    compare("Heat equation, Δx = 1/80", heat, 1e-3, SK_ROCK)
    compare("Linear, λ = −10,000", partial(mt.problems.linear, -1e4), 1e-3, SK_ROCK, S_ROCK)
