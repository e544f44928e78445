"""What a release promises: its names with their arguments, and the objects that users pickle.

`released_models` has more of those objects, and the runs that users store.
``tests/release/pin.py`` writes all of it down.
"""

import argparse
import dataclasses
import inspect
import re

import numpy as np
import torch
from torch import nn
from torch.distributions import Normal, constraints

import mlmc_torch as mt

X = np.sin(np.arange(1.0, 81.0) ** 2).reshape(40, 2)
SIGNAL = X @ [1.0, -0.5] + 0.5 * np.cos(np.arange(40.0) ** 2)
CLASSES = np.digitize(SIGNAL, [-0.4, 0.4])


def log_likelihood(params, X, y):
    return Normal(X @ params["w"], params["sigma"]).log_prob(y)


def log_prior(params):
    return -0.5 * sum(value.square().sum() for value in params.values())


def output_likelihood(output, y):
    return Normal(output[:, 0], 0.5).log_prob(y)


def drift(t, x):
    return -x


def arguments(function):
    found = inspect.signature(function).parameters.values()
    return [
        [
            p.name,
            p.kind.name,
            None if p.default is p.empty else re.sub(" at 0x.*", "", repr(p.default)),
        ]
        for p in found
    ]


def members(kind):
    """Yield the public members that the package, and not a base class of torch's, defines."""
    for base in kind.__mro__:
        if base.__module__.startswith("mlmc_torch"):
            fields = dataclasses.fields(base) if dataclasses.is_dataclass(base) else ()
            names = [*vars(base), *(field.name for field in fields)]
            yield from (name for name in names if not name.startswith("_"))


def interface():
    """Map each public name to its arguments, or to None if it is not called."""
    found = {}
    for module in (mt, mt.constraints, mt.datasets, mt.optim, mt.plots, mt.problems, mt.sklearn):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            is_error = isinstance(value, type) and issubclass(value, BaseException)
            found[path] = arguments(value) if callable(value) and not is_error else None
            for member in members(value) if isinstance(value, type) else ():
                method = getattr(value, member, None)
                found[f"{path}.{member}"] = arguments(method) if inspect.isroutine(method) else None
    return found


def command_options():
    from mlmc_torch.cli import main

    parsers, original = [], argparse.ArgumentParser.__init__

    def remember(self, *args, **kwargs):
        original(self, *args, **kwargs)
        parsers.append(self)

    argparse.ArgumentParser.__init__ = remember
    try:
        main(["--help"])
    except SystemExit:
        pass
    finally:
        argparse.ArgumentParser.__init__ = original
    return sorted(f"{p.prog} {flag}" for p in parsers for flag in p._option_string_actions)


def estimators():
    options = {"tol": 0.1, "n_draws": 10, "random_state": 0}
    return {
        "logistic": mt.sklearn.BayesianLogisticRegression(**options).fit(X, SIGNAL > 0),
        "multinomial": mt.sklearn.BayesianLogisticRegression(**options).fit(X, CLASSES),
        "linear": mt.sklearn.BayesianLinearRegression(**options).fit(X, SIGNAL),
        "poisson": mt.sklearn.BayesianPoissonRegression(**options).fit(X, CLASSES),
    }


def posteriors():
    init = {"w": torch.zeros(2), "sigma": torch.tensor(1.0)}
    positive = {"sigma": constraints.positive}
    return {
        "own": mt.Posterior(log_likelihood, log_prior, (X, SIGNAL), init, positive),
        "module": mt.Posterior.from_module(layer(), output_likelihood, log_prior, (X, SIGNAL)),
        "logistic": mt.LogisticRegression(X, SIGNAL > 0),
        "multinomial": mt.MultinomialRegression(X, CLASSES),
        "linear": mt.LinearRegression(X, SIGNAL),
        "poisson": mt.PoissonRegression(X, CLASSES),
    }


def problems():
    posterior, sde = posteriors()["logistic"], mt.SDE(drift, 1.0)
    return {
        "kinetic": mt.PosteriorExpectation(posterior),
        "plain": mt.PosteriorExpectation(posterior, sampler=mt.SGLD.plain(0.02, 10)),
        "finite": mt.FiniteHorizon(sde, [1.0], 1.0, integrator=mt.Milstein()),
        "invariant": mt.InvariantMeasure(sde, [1.0]),
    }


def layer():
    module = nn.Linear(2, 1)
    for parameter in module.parameters():
        nn.init.constant_(parameter, 0.1)
    return module


def optimizer_of(module, seed):
    return mt.optim.SGLD(
        module.parameters(), 0.01, len(X), prior_scale=1.0, momentum=0.9, seed=seed
    )


def train(module, optimizer, steps=3):
    for _ in range(steps):
        optimizer.zero_grad()
        (module(torch.tensor(X).float())[:, 0] - torch.tensor(SIGNAL)).square().mean().backward()
        optimizer.step()
