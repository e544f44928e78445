"""A level sampler of your own: a whole curve g(λ) = E[f(X, λ)], by Heinrich's method.

Level l evaluates f at 2^l + 1 values of λ and interpolates between them. Most samples go to the
coarse levels, which see few values. Here f = exp(−λ ‖X‖² / 2), and g = (1 + λ)^(−d/2).
"""

import argparse

import torch

import mlmc_torch as mt


class ParametricIntegral(mt.Problem):
    """E[f(X, λ)] at ``points`` in [0, 1], for standard normal X. f maps (n, d), (m,) to (n, m)."""

    # The worst error falls fourfold a level, but only twofold at a point beside a coarse node.
    weak_order = 1.0

    def __init__(self, f, dimension: int, points: torch.Tensor):
        self.f, self.dimension, self.points, self.device = f, dimension, points, points.device

    def sample_level(self, level, n, generator):
        like = {"dtype": self.points.dtype, "device": self.device}
        x = torch.randn(n, self.dimension, generator=generator, **like)
        values = self.f(x, torch.linspace(0, 1, 2**level + 1, **like))
        coarse = self.interpolate(values[:, ::2]) if level else None
        return mt.LevelSample(self.interpolate(values), coarse, cost=2**level + 1)

    def interpolate(self, values):
        cells = values.shape[1] - 1
        left = (self.points * cells).long().clamp(max=cells - 1)
        return torch.lerp(values[:, left], values[:, left + 1], self.points * cells - left)


def gaussian_integral(points: torch.Tensor, dimension: int = 6) -> ParametricIntegral:
    def f(x, rates):
        return torch.exp(-x.square().sum(1, keepdim=True) * rates / 2)

    problem = ParametricIntegral(f, dimension, points)
    problem.true_value = (1 + points) ** (-dimension / 2)
    return problem


if __name__ == "__main__":
    import matplotlib.pyplot as plt

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a run of a few seconds")
    parser.add_argument("--output", default="parametric_integration.png", help="where to save it")
    arguments = parser.parse_args()

    points = torch.linspace(0, 1, 41, dtype=torch.float64)
    problem = gaussian_integral(points)
    result = mt.estimate(problem, atol=0.003 if arguments.quick else 0.0003, seed=0)
    miss = result.value - problem.true_value
    print(result.levels[["samples", "mean", "variance", "cost"]])
    print(f"Largest miss {miss.abs().max():.2g}, largest error {result.error.max():.2g}")

    figure, (curve, errors) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    curve.plot(points, problem.true_value, "k", linewidth=1, label="closed form")
    curve.plot(points, result.value, ".", label="estimate")
    curve.set(xlabel="λ", ylabel="g(λ)")
    errors.fill_between(points, -2 * result.error, 2 * result.error, alpha=0.3, label="± 2 errors")
    errors.plot(points, miss, ".", label="estimate − closed form")
    errors.set(xlabel="λ")
    for axis in (curve, errors):
        axis.legend(frameon=False)
    figure.savefig(arguments.output, dpi=120)
    print(f"Saved {arguments.output}")
