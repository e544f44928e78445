"""Group effects, written the natural way: does coaching raise test scores in eight schools?

The data are from Rubin (1981). When the spread between schools may be near zero, this posterior is
a funnel with no mode. The library notices that, and needs no rewriting as scale × standard normal.
"""

import argparse

import torch
from torch.distributions import HalfCauchy, Normal

import mlmc_torch as mt

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a rough run")
parser.add_argument("--output", metavar="FILE", help="save a plot of the effects")
arguments = parser.parse_args()

school = torch.arange(8)
gain = torch.tensor([28.0, 8, -3, 7, -1, 1, 18, 12])
standard_error = torch.tensor([15.0, 10, 16, 11, 9, 11, 10, 18])


def log_likelihood(params, school, gain, standard_error):
    return Normal(params["effect"][school], standard_error).log_prob(gain)


def log_prior(params):
    return (
        Normal(params["mean"], params["spread"]).log_prob(params["effect"]).sum()
        + Normal(0.0, 5.0).log_prob(params["mean"])
        + HalfCauchy(5.0).log_prob(params["spread"])
    )


posterior = mt.Posterior(
    log_likelihood,
    log_prior,
    data=(school, gain, standard_error),
    init={"effect": torch.zeros(8), "mean": 0.0, "spread": 1.0},
    constraints={"spread": mt.constraints.positive},
)
result = mt.estimate(
    mt.PosteriorExpectation(posterior), sd_tol=0.03 if arguments.quick else 0.01, seed=0
)
print(result)

if arguments.output:
    draws = mt.sample(posterior, draws=50, chains=64, seed=0)
    mt.plots.plot_coefficients(draws).savefig(arguments.output)
