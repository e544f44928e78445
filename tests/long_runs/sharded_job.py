"""A script for torchrun: sharded_job.py FOLDER [die | more].

The rows are sorted by their response.
"""

import os
import pickle
import signal
import sys
from pathlib import Path

import torch
from torch.distributions import Bernoulli

import mlmc_torch as mt
from mlmc_torch.runtime.persistence import checkpoint

ROWS = 20_000
generator = torch.Generator().manual_seed(0)
X = torch.randn(ROWS, 2, generator=generator)
response = X @ torch.tensor([1.0, -0.5]) + 1.5 * torch.randn(ROWS, generator=generator)
X, response = X[response.argsort()], response.sort().values
labels, classes = (response > 2).float(), (response > -1).long() + (response > 2)
# A skewed coefficient, which only one rank knows anything of.
X[:-60, 1] = 0
CUTS = {2: [0, 7000, ROWS], 4: [0, 0, 6000, 6003, ROWS]}


def written(X, y, sharded=True, prior_scale=1.0):
    def likelihood(w, X, y):
        return Bernoulli(logits=X @ w).log_prob(y)

    def prior(w):
        return -(w @ w) / (2 * prior_scale**2)

    return mt.Posterior(likelihood, prior, (X, y), torch.zeros(2), sharded=sharded)


def fit(posterior, sampler=None, **options):
    problem = mt.PosteriorExpectation(posterior, sampler=sampler)
    return mt.estimate(problem, **{"sd_tol": 0.02, "seed": 0} | options)


def refusal(call):
    try:
        return call()
    except ValueError as error:
        return str(error)


def more(own):
    logistic = mt.LogisticRegression(X[own], labels[own], sharded=True)
    return {
        "written": fit(written(X[own], labels[own])),
        "compiled": fit(logistic, compile=True),
        "traced": fit(written(X[own], labels[own]), compile=True),
        "hmc": fit(logistic, mt.HMC(chains=32), sd_tol=0.05),
        "classes": fit(mt.MultinomialRegression(X[own], classes[own], sharded=True), sd_tol=0.1),
    }


def basics(own, rank):
    logistic = mt.LogisticRegression(X[own], labels[own], sharded=True)
    draws = mt.sample(logistic, 8, 16, seed=0)
    assert draws.posterior is logistic
    assert logistic.rows == ROWS

    def dependent(w, X):
        return -((X - X.mean(0)) @ w).square()

    return {
        "built-in": fit(logistic),
        "linear": fit(mt.LinearRegression(X[own], response[own], sharded=True)),
        "draws": draws.values,
        "nan": refusal(lambda: written(X[own] / (rank != 2), labels[own])),
        "columns": refusal(lambda: written(X[own].repeat(1, 1 + (rank == 3)), labels[own])),
        "priors": refusal(lambda: written(X[own], labels[own], prior_scale=1 + (rank == 1))),
        "dependent": refusal(lambda: mt.Posterior(dependent, sum, X[own], X[-1], sharded=True)),
        "arguments": refusal(lambda: fit(logistic, sd_tol=-1)),
        "alone": refusal(lambda: logistic(logistic.init)),
    }


def interrupted(own, folder, dies):
    """Rank 1 dies in the first chunk that is drawn after a checkpoint was written."""
    checkpoint.MIN_INTERVAL_SECONDS, checkpoint._WORK_PER_SAVE = 0, 0
    posterior = written(X[own], labels[own])
    take, calls = posterior._data.take, []

    def watched(rows):
        calls.extend([1] * (folder / "run").exists())
        if dies and len(calls) == 10:
            os.kill(os.getpid(), signal.SIGKILL)
        return take(rows)

    posterior._data.take = watched
    sampler = mt.KineticSGLD(batch_size=64)
    resumed = fit(posterior, sampler, checkpoint=folder / "run")
    edited = written(X[own], labels[own].flip(0))
    return {
        "resumed": resumed,
        "expected": fit(written(X[own], labels[own]), sampler),
        "edited": refusal(lambda: fit(edited, sampler, checkpoint=folder / "run")),
    }


if __name__ == "__main__":
    folder, rank = Path(sys.argv[1]), int(os.environ["RANK"])
    attempt = int(os.environ["TORCHELASTIC_RESTART_COUNT"])
    own = slice(*CUTS[int(os.environ["WORLD_SIZE"])][rank : rank + 2])
    if "die" in sys.argv:
        found = interrupted(own, folder, rank == 1 and not attempt)
    else:
        found = basics(own, rank) | (more(own) if "more" in sys.argv else {})
    (folder / f"{rank}.pickle").write_bytes(pickle.dumps(found))
    (folder / f"{rank}.txt").write_text(str(attempt))
