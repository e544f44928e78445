"""Rough estimates that average to the truth: Rhee and Glynn (2015).

Each run finds the equilibrium variance of an Ornstein–Uhlenbeck process, which is 1, to 0.05. The
mean of ordinary runs stalls at their common bias. That of unbiased runs goes on improving.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import torch

import mlmc_torch as mt

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a run of a few seconds")
parser.add_argument("--output", default="unbiased_average.png", help="where to save the plot")
arguments = parser.parse_args()

problem = mt.problems.ornstein_uhlenbeck(dtype=torch.float32)
counts = np.arange(1, 4 if arguments.quick else 101)
figure, axis = plt.subplots(figsize=(7, 4), layout="constrained")
for method in ("multilevel", "unbiased"):
    results = [mt.estimate(problem, atol=0.05, method=method, seed=int(seed)) for seed in counts]
    means = np.cumsum([float(result.value) for result in results]) / counts
    noise = np.sqrt(np.cumsum([float(result.std_error) ** 2 for result in results])) / counts
    print(f"{method}: {means[-1]:.4f} ± {noise[-1]:.4f} over {len(counts)} runs")
    axis.plot(counts, means, label=method)
    axis.fill_between(counts, means - 2 * noise, means + 2 * noise, alpha=0.2)
print(results[-1].levels[["step_size", "samples", "mean", "probability"]])

axis.axhline(1, color="black", linewidth=1, label="true value")
axis.set(xlabel="runs", ylabel="their mean ± 2 standard errors", ylim=(0.94, 1.06))
axis.legend(frameon=False)
figure.savefig(arguments.output, dpi=120)
print(f"Saved {arguments.output}")
