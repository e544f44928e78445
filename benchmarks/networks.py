"""Held-out log loss and calibration of whole networks, against other methods at equal time.

Each method starts from scratch, under the same N(0, 1) prior, and gets the same CPU time on one
thread, its training included. The search for SGHMC's settings is not counted against it.
"""

import argparse
import itertools
import time
import warnings
from functools import partial
from unittest import mock

import pandas as pd
import posteriors
import torch
from _network_tasks import concrete, digits, log_prior
from torch.func import functional_call

import mlmc_torch as mt

MEMBERS = 4


def trained_weights(task, data, new, seed, end):
    return outputs_of([task.trained(data, seed)], new)


def deep_ensemble(task, data, new, seed, end):
    members = []
    while time.process_time() < end:
        members.append(task.trained(data, seed + len(members)))
    return outputs_of(members, new)


def ours(task, data, new, seed, end, members=1):
    init = [task.trained(data, seed + index) for index in range(members)]
    posterior = mt.Posterior.from_module(init[0], task.log_likelihood, log_prior, data)
    # The library's own limit is in wall time, which other processes would eat into.
    with mock.patch("time.monotonic", time.process_time):
        limit = end - time.process_time()
        draws = mt.sample(posterior, init=init, seed=seed, max_seconds=limit)
    return draws.predict(new).flatten(0, 1)


def sghmc(task, data, new, seed, end, settings, network=None):
    """One chain from the trained weights. The first tenth of it is dropped."""
    network, (X, y) = network or task.trained(data, seed), data
    rate, friction, batch_size = settings

    def log_posterior(params, rows):
        values = task.log_likelihood(functional_call(network, params, X[rows]), y[rows])
        return len(y) * values.mean() + log_prior(params), torch.zeros(0)

    sampler = posteriors.sgmcmc.sghmc.build(log_posterior, rate, alpha=friction)
    state, kept = sampler.init({n: p.detach() for n, p in network.named_parameters()}), []
    while time.process_time() < end:
        for rows in torch.randperm(len(y)).tensor_split(-(-len(y) // batch_size)):
            state, _ = sampler.update(state, rows)
        kept.append(dict(state.params))
    kept = kept[len(kept) // 10 :: 1 + len(kept) // 500]
    return torch.stack([functional_call(network, params, new) for params in kept]).detach()


def tune_sghmc(task, seconds):
    """Try a grid, and then its best three for longer, on a split that is not scored."""
    data, (new, y) = task.split(99)
    network = task.trained(data, 99)

    def loss(settings, share):
        outputs = sghmc(
            task, data, new, 99, time.process_time() + share * seconds, settings, network
        )
        return task.score(outputs, y)[0] if outputs.isfinite().all() else torch.inf

    grid = itertools.product((1e-4, 3e-4, 1e-3, 2e-3), (0.5, 3.0, 15.0), (256, 1000))
    best = min(sorted(grid, key=lambda s: loss(s, 0.2))[:3], key=lambda s: loss(s, 0.9))
    print(f"{task.name}: SGHMC's rate, friction and batch size are {best}", flush=True)
    return best


def linearised_laplace(task, data, new, seed, end):
    """The network made linear in its weights, with the full Gauss-Newton matrix and 500 draws."""
    network, X = task.trained(data, seed), data[0]
    params = {name: value.detach() for name, value in network.named_parameters()}

    def jacobian(inputs):
        row = torch.func.jacrev(lambda p, x: functional_call(network, p, x[None])[0])
        parts = torch.vmap(row, (None, 0))(params, inputs).values()
        return torch.cat([part.flatten(2) for part in parts], 2).double()

    with torch.no_grad():
        J, information, outputs = jacobian(X), task.information(network(X)).double(), network(new)
        precision = J.flatten(0, 1).T @ (information @ J).flatten(0, 1) + torch.eye(J.shape[2])
        offsets = torch.distributions.MultivariateNormal(0 * J[0, 0], precision_matrix=precision)
        return outputs + (jacobian(new) @ offsets.sample((500,)).T).permute(2, 0, 1).float()


@torch.no_grad()
def outputs_of(networks, new):
    return torch.stack([network(new) for network in networks])


def compare(task, seconds, split, settings):
    """Yield each method's row for one split."""
    methods = {
        "ours": ours,
        f"ours, from {MEMBERS} members": partial(ours, members=MEMBERS),
        "trained weights": trained_weights,
        "deep ensemble": deep_ensemble,
        "SGHMC, tuned": partial(sghmc, settings=settings),
        "linearised Laplace": linearised_laplace,
    }
    data, (new, y) = task.split(split)
    for name, method in methods.items():
        started = time.process_time()
        outputs = method(task, data, new, 1000 * split, started + seconds)
        row = name, split, *task.score(outputs, y), time.process_time() - started
        print(task.name, row, flush=True)
        yield row


def report(rows):
    table = pd.DataFrame(rows, columns=["method", "split", "loss", "calibration", "seconds"])
    table["less ours"] = table["loss"] - table.groupby("split")["loss"].transform("first")
    found = table.drop(columns="split").groupby("method", sort=False).agg(["mean", "sem"])
    print(found.round(3).to_string())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=["digits", "concrete"])
    parser.add_argument("--seconds", type=float, default=8.0)
    parser.add_argument("--splits", type=int, default=5)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for name in arguments.tasks:
        task, seconds = {"digits": digits, "concrete": concrete}[name](), arguments.seconds
        settings, splits = tune_sghmc(task, seconds), range(arguments.splits)
        report([row for split in splits for row in compare(task, seconds, split, settings)])
