"""Make the last layer of a trained network Bayesian, and put error bars on its predictions."""

import argparse

import torch
from matplotlib import pyplot
from sklearn.datasets import make_moons
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits

import mlmc_torch as mt

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a rough run of a few seconds")
parser.add_argument("--output", metavar="FILE", help="save a map of the predictions")
arguments = parser.parse_args()

X, y = (torch.tensor(part).float() for part in make_moons(200, noise=0.2, random_state=0))

torch.manual_seed(0)
network = nn.Sequential(nn.Linear(2, 32), nn.ReLU(), nn.Linear(32, 16), nn.ReLU(), nn.Linear(16, 1))
optimizer = torch.optim.Adam(network.parameters(), lr=0.02, weight_decay=1e-3)
for _ in range(300):
    optimizer.zero_grad()
    binary_cross_entropy_with_logits(network(X)[:, 0], y).backward()
    optimizer.step()

# The layers below the last are fixed, so their output is computed once.
posterior = mt.Posterior.from_module(
    network,
    lambda logits, y: -binary_cross_entropy_with_logits(logits[:, 0], y, reduction="none"),
    lambda params: -0.5 * sum(p.square().sum() for p in params.values()),
    data=(X, y),
    parameters=network[-1],
)

places = torch.tensor([[0.0, 1.0], [1.0, -0.5], [0.5, 0.25], [-1.5, -1.5], [2.0, 2.0]])
problem = mt.PosteriorExpectation(posterior, lambda p: posterior.predict(p, places).sigmoid())
result = mt.estimate(problem, atol=0.02 if arguments.quick else 0.002, seed=0)

table = result.summary()[["value", "sd", "error"]].rename(columns={"value": "posterior mean"})
table.insert(0, "trained network", network(places).sigmoid()[:, 0].tolist())
print("The probability of class 1:")
print(table.set_axis([str(place) for place in places.tolist()]).round(4))
print(f"Converged: {result.converged}")

if arguments.output:
    draws = mt.sample(posterior, draws=20, chains=32, seed=0)
    grid = torch.meshgrid(torch.linspace(-2, 3, 100), torch.linspace(-2, 2.5, 90), indexing="xy")
    chances = draws.predict(
        torch.stack(grid, -1).view(-1, 2), transform=torch.sigmoid, moments=True
    )
    figure, axes = pyplot.subplots(1, 2, figsize=(11, 4), layout="constrained")
    maps = {"mean": (chances.mean, "RdBu_r"), "sd": (chances.variance.sqrt(), "Greens")}
    for axis, (name, (values, colours)) in zip(axes, maps.items(), strict=True):
        surface = torch.stack([*grid, values.view_as(grid[0])]).numpy()
        figure.colorbar(axis.contourf(*surface, 10, cmap=colours))
        axis.scatter(
            *X.T.numpy(), c=y.numpy(), cmap="bwr", s=14, edgecolors="white", linewidths=0.5
        )
        axis.set_title(f"Posterior {name} of the probability of class 1")
    figure.savefig(arguments.output)
