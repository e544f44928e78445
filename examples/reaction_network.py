"""A gene that represses itself: the mean and the distribution function of its protein count.

The network has one species, so its master equation is small enough to solve as a check.
"""

import argparse

import matplotlib.pyplot as plt
import torch

import mlmc_torch as mt

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a run of a few seconds")
parser.add_argument("--output", default="reaction_network.png", help="where to save the plot")
arguments = parser.parse_args()
atol = 0.03 if arguments.quick else 0.005


def propensity(t, x):
    protein = x[:, 0]
    return torch.stack([10 / (1 + (protein / 20) ** 2), protein], dim=1)


# Proteins come in bursts of three, the more rarely the more of them there are.
network = mt.ReactionNetwork(["0 -> 3 P", "P -> 0"], propensity=propensity)
problem = mt.ReactionExpectation(network, {"P": 0}, horizon=2.0)
mean = mt.estimate(problem, atol=5 * atol, seed=0)
points = torch.arange(0, 33, 2)
cdf = mt.estimate_cdf(problem, points, atol=atol, seed=0)

states = torch.arange(100, dtype=torch.float64)
up, down = propensity(None, states[:, None]).T
flow = up[:-3].diag(3) + down[1:].diag(-1) - (up + down).diag()
law = torch.linalg.matrix_exp(problem.horizon * flow)[0]
print(f"{mean}\nMaster equation: {law @ states:.4f}")
print(f"{mean.counts['negative_steps']:,} of {mean.counts['steps']:,} steps ended below zero")

figure, axis = plt.subplots(figsize=(7, 4), layout="constrained")
axis.step(states[:34], law.cumsum(0)[:34], "k", where="post", linewidth=1, label="master equation")
axis.errorbar(points, cdf.value["P"], 2 * cdf.error["P"], fmt=".", label="estimate ± 2 errors")
axis.set(xlabel="proteins", ylabel="distribution function")
axis.legend(frameon=False)
figure.savefig(arguments.output, dpi=120)
print(f"Saved {arguments.output}")
