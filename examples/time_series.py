"""A time series written as a plain loop: ARMA(1, 1), whose every error depends on the one before.

There are no independent rows, so the model is one log density. Each call of it runs the loop once
for hundreds of chains, and the whole fit takes a few hundred calls.
"""

import argparse
import itertools

import torch
from torch.distributions import Normal

import mlmc_torch as mt

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a shorter series")
parser.add_argument("--output", metavar="FILE", help="save a plot of the chains")
arguments = parser.parse_args()

truth = {"level": 2.0, "persistence": 0.5, "carry_over": 0.4, "noise": 0.5}
shocks = 0.5 * torch.randn(
    101 if arguments.quick else 201, generator=torch.Generator().manual_seed(0)
)
offsets = [torch.tensor(0.0)]
for last, shock in itertools.pairwise(shocks):
    offsets.append(truth["persistence"] * offsets[-1] + shock + truth["carry_over"] * last)
y = truth["level"] + torch.stack(offsets)


def log_density(p):
    # What needs no loop stays outside it.
    surprises = y[1:] - p["level"] - p["persistence"] * (y[:-1] - p["level"])
    errors = [surprises[0]]
    for surprise in surprises[1:]:
        errors.append(surprise - p["carry_over"] * errors[-1])
    prior = Normal(0.0, 3.0).log_prob(p["level"]) - p["noise"]
    return Normal(0.0, p["noise"]).log_prob(torch.stack(errors)).sum() + prior


stable = mt.constraints.interval(-1.0, 1.0)
posterior = mt.Posterior.from_density(
    log_density,
    init={"level": 0.0, "persistence": 0.0, "carry_over": 0.0, "noise": 1.0},
    constraints={"persistence": stable, "carry_over": stable, "noise": mt.constraints.positive},
)
result = mt.estimate(mt.PosteriorExpectation(posterior), sd_tol=0.03, seed=0)
print(result)
print("Simulated from", truth)

if arguments.output:
    mt.plots.plot_traces(mt.sample(posterior, draws=50, chains=4, seed=0)).savefig(arguments.output)
