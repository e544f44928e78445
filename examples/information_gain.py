"""Nested simulation: how much will an experiment teach us?

A line with a standard normal intercept and slope θ is measured at ±d, with noise of sd 2. The
expected information gain is −E log(p(y) / p(y | θ)), and the evidence p(y) is itself a mean over
fresh draws of θ. For this linear model it is log det(I + XᵀX / σ²) / 2, where X is the design.
"""

import argparse

import torch

import mlmc_torch as mt

NOISE = 2.0


def information_gain(spacings: torch.Tensor) -> mt.NestedExpectation:
    """Return the gain of the experiment at each spacing d, as one problem."""
    points = torch.stack([-spacings, spacings], 1)
    designs = torch.stack([torch.ones_like(points), points], 2)
    like = {"dtype": spacings.dtype, "device": spacings.device}

    def outer(n, generator):
        theta, noise = torch.randn(2, n, 1, 2, generator=generator, **like)
        return theta, noise[:, :, None]

    def inner(y, m, generator):
        theta, noise = y
        others = torch.randn(len(theta), m, 2, generator=generator, **like)
        residuals = noise + torch.einsum("dij,nmj->nmdi", designs, theta - others) / NOISE
        return ((noise**2 - residuals**2).sum(-1) / 2).exp()

    problem = mt.NestedExpectation(outer, inner, lambda ratio: -ratio.log(), device=spacings.device)
    problem.true_value = (torch.eye(2, **like) + designs.mT @ designs / NOISE**2).logdet() / 2
    return problem


if __name__ == "__main__":
    import matplotlib.pyplot as plt

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a run of a few seconds")
    parser.add_argument("--output", default="information_gain.png", help="where to save the plot")
    arguments = parser.parse_args()

    spacings = torch.linspace(0, 2, 5, dtype=torch.float64)
    problem = information_gain(spacings)
    result = mt.estimate(problem, atol=0.02 if arguments.quick else 0.003, seed=0)
    print(f"{result}\nThe closed form is {problem.true_value.numpy().round(4)}.")
    print(f"The variance of the corrections falls at the rate beta = {result.beta:.2f}.")
    plt.plot(spacings, problem.true_value, label="closed form")
    plt.errorbar(spacings, result.value, 2 * result.error, fmt="o", label="nested simulation")
    plt.xlabel("spacing d")
    plt.ylabel("expected information gain, nats")
    plt.legend()
    plt.savefig(arguments.output, dpi=120)
    print(f"Saved {arguments.output}")
