"""A credible interval and a posterior density, to a tolerance, beside their closed forms.

Poisson counts under a Gamma(2, 1) prior leave a skewed gamma posterior for their rate.
"""

import argparse

import matplotlib.pyplot as plt
import torch
from scipy import stats

import mlmc_torch as mt

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a run of a few seconds")
parser.add_argument("--output", default="credible_intervals.png", help="where to save the plot")
arguments = parser.parse_args()
sd_tol = 0.08 if arguments.quick else 0.02

counts = torch.tensor([2.0, 0, 3, 1, 4, 2, 1, 3])
posterior = mt.Posterior(
    lambda rate, counts: counts * rate.log() - rate,
    lambda rate: rate.log() - rate,
    data=counts,
    init=torch.tensor(1.0),
    constraints=torch.distributions.constraints.positive,
)
problem = mt.PosteriorExpectation(posterior)
exact = stats.gamma(2 + counts.sum().item(), scale=1 / (1 + len(counts)))

interval = mt.estimate_quantiles(problem, [0.025, 0.975], sd_tol=sd_tol, seed=0)
print(f"{interval}\nClosed form: {exact.ppf([0.025, 0.975])}")
rates = torch.linspace(0.6, 3.8, 17)
density = mt.estimate_density(problem, rates, sd_tol=sd_tol / 2, seed=0)

figure, axis = plt.subplots(figsize=(7, 4), layout="constrained")
dense = torch.linspace(0.5, 4, 200)
axis.axvspan(*interval.value.tolist(), alpha=0.15, label="95% credible interval")
axis.plot(dense, exact.pdf(dense), "k", linewidth=1, label="closed form")
axis.errorbar(rates, density.value, 2 * density.error, fmt=".", label="estimate ± 2 errors")
axis.set(xlabel="rate", ylabel="posterior density")
axis.legend(frameon=False)
figure.savefig(arguments.output, dpi=120)
print(f"Saved {arguments.output}")
