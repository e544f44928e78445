"""The peak memory of sampling a network of a million parameters, and of predicting with it."""

import resource
import time
import warnings

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy

import mlmc_torch as mt

warnings.simplefilter("ignore", mt.ConvergenceWarning)
torch.manual_seed(0)
pixels, labels = load_digits(return_X_y=True)
order = torch.randperm(len(labels))
X, y = torch.tensor(pixels / 16).float()[order], torch.tensor(labels)[order]
layers = nn.Linear(64, 1000), nn.ReLU(), nn.Linear(1000, 1000), nn.ReLU(), nn.Linear(1000, 10)
network = nn.Sequential(*layers)
adam = torch.optim.Adam(network.parameters())
for step in range(80):
    adam.zero_grad()
    cross_entropy(network(X[step % 4 : 1000 : 4]), y[step % 4 : 1000 : 4]).backward()
    adam.step()

posterior = mt.Posterior.from_module(
    network,
    lambda logits, y: -cross_entropy(logits, y, reduction="none"),
    lambda params: -0.5 * sum((value / 0.1).square().sum() for value in params.values()),
    data=(X[:1000], y[:1000]),
)
# The default number of draws fills the room that they have. Few steps between them save time.
draws, started = mt.sample(posterior, warmup=32, thin=1, seed=0), time.perf_counter()
chances = draws.predict(X[1000:], transform=lambda logits: logits.softmax(1), moments=True).mean
print(draws, f"Predicting took {time.perf_counter() - started:.1f} s", sep="\n")
print(
    f"Held-out log loss {cross_entropy(chances.log(), y[1000:]):.3f}, "
    f"against {cross_entropy(network(X[1000:]), y[1000:]):.3f} for the trained weights; "
    f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB"
)
