"""Simulation-based calibration of `fit`, for each family with group effects (Talts et al., 2018).

    python -m calibration.ranks [FAMILY ...] [--tables 60]

Parameters are drawn from the prior, and a table from them. If the fit gives the posterior, the
rank of each true value among its draws is uniform. The log likelihood is ranked too, since draws
from the prior would pass the other tests (Modrák et al., 2023).
"""

import argparse
import functools
import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats
from torch.distributions import HalfNormal, LogNormal, Normal

import mlmc_torch as mt
from calibration.responses import LAWS, TRIALS, log_density
from calibration.study import MIN_CONVERGED, process_pool

GROUPS, ROWS, DRAWS = 8, 48, 200
# The chance that a correct sampler fails any of the study's tests.
FALSE_ALARM = 0.01
# The mean and sd of the log of each family's own parameters.
OWN = {
    "gaussian": {"sigma": (0.0, 0.5)},
    "lognormal": {"sigma": (0.0, 0.5)},
    "student": {"sigma": (0.0, 0.5), "df": (1.5, 0.5)},
    "gamma": {"shape": (1.0, 0.7)},
    "negative_binomial": {"shape": (1.0, 0.7)},
}
BLOCKS = {"sigma": "noise_scale"}


def law_of(family, truth, table):
    """Return the rows' distribution. Parameters may have an axis of draws in front."""
    x, group = table.x.to_numpy(), table.g.to_numpy()
    eta = truth["Intercept"][..., None] + truth["x"][..., None] * x + truth["effects"][..., group]
    own = [truth[name] for name in OWN.get(family, ())]
    if family == "ordinal":
        own = np.moveaxis(truth["cutpoints"][..., None], -2, 0)
    return LAWS[family](*np.moveaxis(eta, -2, 0), *own)


def simulate(family, random):
    """Return parameters from the prior, and their table.

    Tables that lack a class are drawn again. A rule on the data alone leaves the ranks uniform.
    """
    outputs, classes = 1 + (family == "categorical"), 2 + (family in ("ordinal", "categorical"))
    while True:
        table = pd.DataFrame({"x": random.normal(size=ROWS), "g": np.arange(ROWS) % GROUPS})
        truth = {name: random.normal(size=outputs) for name in ("Intercept", "x")}
        truth["sd"] = np.abs(random.normal(size=outputs))
        truth["effects"] = truth["sd"][:, None] * random.normal(size=(outputs, GROUPS))
        truth |= {name: random.lognormal(*logs, 1) for name, logs in OWN.get(family, {}).items()}
        if family == "ordinal":
            truth |= {"Intercept": np.zeros(1), "cutpoints": np.sort(random.normal(size=2))}
        table["y"] = law_of(family, truth, table).rvs(random_state=random)
        if table.y.nunique() >= classes:
            return truth, table.assign(n=TRIALS)


def fitted(family, table, seed):
    """Return whether the fit converged, and its draws in the form of the truth."""
    priors = {"x": Normal(0.0, 1.0), "sd(g)": HalfNormal(1.0)}
    priors["cutpoints" if family == "ordinal" else "Intercept"] = Normal(0.0, 1.0)
    priors |= {name: LogNormal(*logs) for name, logs in OWN.get(family, {}).items()}
    formula = f"{'p(y, n)' if family == 'binomial' else 'y'} ~ x + (1 | g)"
    with warnings.catch_warnings(action="ignore", category=mt.ConvergenceWarning):
        fit = mt.fit(formula, table, family, priors=priors, tol=0.1, draws=DRAWS, seed=seed)
    blocks = {name: block.draws for name, block in fit._fitted.blocks.items()}
    coefficients = blocks["coefficients"].reshape(DRAWS, -1, 2)
    (key,) = fit._fitted.model.groups
    draws = {"Intercept": coefficients[..., 0], "x": coefficients[..., 1]}
    draws["sd"] = blocks[f"sd_{key}"].reshape(DRAWS, -1)
    draws["effects"] = blocks[f"effects_{key}"].reshape(DRAWS, -1, GROUPS)
    for name in ["cutpoints"] if family == "ordinal" else OWN.get(family, ()):
        draws[name] = blocks[BLOCKS.get(name, name)].reshape(DRAWS, -1)
    return fit.converged, draws


def ranks(family, seed):
    """Return whether one table's fit converged, and each true value's rank within (0, 1)."""
    random = np.random.default_rng([seed, list(LAWS).index(family)])
    truth, table = simulate(family, random)
    converged, draws = fitted(family, table, seed)
    for values in (truth, draws):
        likelihood = log_density(law_of(family, values, table), table.y.to_numpy())
        values["log likelihood"] = likelihood.sum(-1, keepdims=True)
        values["first effect"] = values.pop("effects")[..., 0]
    if family == "ordinal":
        del truth["Intercept"]
    below = {name: (draws[name] < value).sum(0) for name, value in truth.items()}
    return converged, {name: (k + random.random(len(k))) / (DRAWS + 1) for name, k in below.items()}


def least_p_value(found):
    """Test each column of ranks for its shape and its spread, and allow for so many tests."""
    shapes = stats.kstest(found, "uniform").pvalue
    spreads = stats.chi2.cdf((stats.norm.ppf(found) ** 2).sum(0), len(found))
    p_values = np.r_[shapes, 2 * np.minimum(spreads, 1 - spreads)]
    return min(p_values.min() * len(p_values), 1.0)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("families", nargs="*", default=list(LAWS))
    parser.add_argument("--tables", type=int, default=60)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    print("| Family | Converged, % | Ranked values | Central 90% intervals that hold, % | p |")
    passes = True
    with process_pool(options.workers) as pool:
        for family in options.families:
            runs = pool.map(functools.partial(ranks, family), range(options.tables))
            rows = [(converged, np.concatenate([*own.values()])) for converged, own in runs]
            converged, found = map(np.array, zip(*rows, strict=True))
            p, held = least_p_value(found), (np.abs(found - 0.5) < 0.45).mean()
            passes &= p > FALSE_ALARM / len(options.families) and converged.mean() >= MIN_CONVERGED
            cells = f"{100 * converged.mean():.0f} | {found.shape[1]} | {100 * held:.0f} | {p:.2f}"
            print(f"| {family} | {cells} |", flush=True)
    return 0 if passes else 1


if __name__ == "__main__":
    sys.exit(main())
