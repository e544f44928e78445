"""Sobol points against pseudo-random numbers on an Asian call: Giles and Waterhouse (2009).

Left: how much the points cut each level's variance. Right: the cost of each tolerance.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import torch

import mlmc_torch as mt

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a run of a few seconds")
parser.add_argument("--output", default="quasi_monte_carlo.png", help="where to save the plot")
arguments = parser.parse_args()

problem = mt.problems.gbm_option("asian", dtype=torch.float32)
tolerances = np.array([0.04, 0.02] if arguments.quick else [0.04, 0.02, 0.01, 0.005, 0.002])
runs = {
    method: [mt.estimate(problem, atol=atol, method=method, seed=0) for atol in tolerances]
    for method in ("multilevel", "qmc")
}
result = runs["qmc"][-1]
print(f"{result}\nThe true price is {float(problem.true_value):.5f}")

figure, (gains, costs) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for atol, run in zip(tolerances, runs["qmc"], strict=True):
    gains.semilogy(run.levels["gain"], "o-", label=f"ε = {atol:g}")
gains.set(xlabel="level", ylabel="variance of random points / of Sobol points")
for method, results in runs.items():
    costs.loglog(tolerances, tolerances**2 * [run.cost for run in results], "o-", label=method)
costs.set(xlabel="ε", ylabel="ε² × cost")
costs.set_xticks(tolerances, [f"{atol:g}" for atol in tolerances])
costs.set_xticks([], minor=True)
for axis in (gains, costs):
    axis.legend(frameon=False)
figure.savefig(arguments.output, dpi=120)
print(f"Saved {arguments.output}")
