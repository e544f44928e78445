"""Richardson–Romberg, nested and multi-index sums against plain multilevel, in counted cost.

    python benchmarks/weighted_sums.py [richardson] [hidden] [nested] [indices] [--seed 0]

Costs include pilots and warm-up samples.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import torch

import mlmc_torch as mt

sys.path.insert(0, str(Path(__file__).parent.parent))
from calibration.sums import Series, euler_call, gaussian_nest
from examples.multi_index_pde import HeatedCube


def compare(title, atol, runs, seed):
    """Print each run's cost beside that of the cheapest one whose name begins with "plain"."""
    results = {
        name: (mt.estimate(problem, atol=atol, seed=seed, **options), problem.true_value)
        for name, (problem, options) in runs.items()
    }
    plain = min(result.cost for name, (result, _) in results.items() if name.startswith("plain"))
    print(f"{title}, atol={atol:g}")
    for name, (result, truth) in results.items():
        print(
            f"  {name:<22} cost {result.cost:.3g}, gain {plain / result.cost:5.2f}, "
            f"{len(result.levels):3} terms, error bar {float(result.error) / atol:.2f} atol, "
            f"miss {float(result.value - truth) / atol:+.2f} atol, converged {result.converged}",
            flush=True,
        )


def richardson(seed):
    """The plain run chooses its own coarsest level."""
    five_years = {"maturity": 5.0, "rate": 0.1}
    for title, market, atol in [
        ("Five-year call", five_years, 0.04),
        ("Five-year call", five_years, 0.01),
        ("One-year call", {}, 0.002),
    ]:
        runs = {
            "plain": (euler_call(**market), {}),
            "extrapolate=True": (euler_call(**market, extrapolate=True), {}),
            "richardson": (euler_call(**market), {"method": "richardson"}),
        }
        compare(title, atol, runs, seed)


def hidden(seed, atol=0.004, seeds=30):
    """A weak order of 1 is declared, and a small term of order 1/2 lies under the first."""
    for size in (0.02, 0.035, 0.06, 0.12):
        problem = Series(lambda h, size=size: h + size * h**0.5)
        runs = (
            mt.estimate(problem, atol=atol, method="richardson", seed=seed + s)
            for s in range(seeds)
        )
        error = np.sqrt(np.mean([float(result.value) ** 2 for result in runs])) / atol
        print(f"Bias h + {size} √h: the error is {error:.2f} atol", flush=True)


def nested(seed):
    for name, function in {"sin": torch.sin, "exp": torch.exp, "max(·, 0)": torch.relu}.items():
        report = mt.check_levels(gaussian_nest(function, None), levels=8, samples=50_000, seed=seed)
        print(f"f = {name}: alpha {report.alpha:.2f}, beta {report.beta:.2f}", flush=True)


class Diagonal(mt.Problem):
    """All axes refined together, from the level ``first`` on, with as small a warm-up."""

    def __init__(self, problem, first):
        self.problem, self.first, self.true_value = problem, first, problem.true_value
        self.weak_order, self.warmup_samples = problem.weak_order, problem.warmup_samples

    def sample_level(self, level, n, generator):
        draw = self.problem.sample_level if level else self.problem.sample_single
        return draw(self.first + level, n, generator)

    def chunk_size(self, level):
        return self.problem.chunk_size(self.first + level)


def indices(seed):
    cube = HeatedCube()
    for atol in (0.003, 0.001, 0.0003):
        runs = {f"plain, from level {first}": (Diagonal(cube, first), {}) for first in range(3)}
        compare("Heated cube", atol, runs | {"multi-index": (cube, {})}, seed)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (richardson, hidden, nested, indices)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"among {', '.join(parts)}; by default, all")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    for name in options.parts or parts:
        parts[name](options.seed)
