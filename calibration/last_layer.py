"""A softmax last layer of 810 weights, whose posterior is known by quadrature.

The frozen layer maps each of 270 tokens to a row of an orthogonal matrix. Under a normal prior the
tokens' logits are then independent, and each has a skewed posterior from its own six labels.
"""

import numpy as np
import torch
from scipy import linalg, special
from torch import nn

import mlmc_torch as mt
from calibration.case import Case

TOKENS, CLASSES, REPEATS, PRIOR_SD = 270, 3, 6, 2.0


def by_quadrature(counts):
    """Return the means and sds of the logits and the chances, ``(tokens, 2, classes)``."""
    grid = np.stack(np.meshgrid(*[np.linspace(-12, 12, 161)] * 2), -1).reshape(-1, 2)
    logits = grid @ linalg.helmert(CLASSES)
    log_chances = special.log_softmax(logits, 1)
    mass = special.softmax(counts @ log_chances.T - (grid**2).sum(1) / (2 * PRIOR_SD**2), 1)
    values = np.stack([logits, np.exp(log_chances)], 1)
    mean, squares = (np.tensordot(mass, values**power, 1) for power in (1, 2))
    # The logits' common shift keeps its prior.
    squares[:, 0] += PRIOR_SD**2 / CLASSES
    return mean, np.sqrt(squares - mean**2)


def model():
    rng = np.random.default_rng(0)
    counts = rng.multinomial(REPEATS, rng.dirichlet([0.7] * CLASSES, TOKENS))
    tokens, labels = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), CLASSES)
    rotation = torch.tensor(np.linalg.qr(rng.normal(size=(TOKENS, TOKENS)))[0]).float()
    network = nn.Sequential(
        nn.Embedding.from_pretrained(rotation), nn.Linear(TOKENS, CLASSES, False)
    )
    nn.init.zeros_(network[1].weight)
    posterior = mt.Posterior.from_module(
        network,
        lambda logits, y: -nn.functional.cross_entropy(logits, y, reduction="none"),
        lambda params: -0.5 * (params["1.weight"] / PRIOR_SD).square().sum(),
        data=(tokens, labels),
    )
    return posterior, rotation.double().numpy(), *by_quadrature(counts)


def last_layer():
    """The weights themselves."""
    posterior, rotation, mean, sd = model()
    truth = mean[:, 0].T @ rotation, np.sqrt(sd[:, 0].T ** 2 @ rotation**2)
    return Case(mt.PosteriorExpectation(posterior), *truth, tolerances=(0.1, 0.04), seeds=20)


def last_layer_predictions():
    """The chances of the classes, for twenty tokens."""
    posterior, _, mean, sd = model()
    new = torch.arange(20)
    problem = mt.PosteriorExpectation(posterior, lambda p: posterior.predict(p, new).softmax(1))
    return Case(problem, mean[:20, 1], sd[:20, 1], "atol", (0.02, 0.005), seeds=20)


CASES = [last_layer, last_layer_predictions]
