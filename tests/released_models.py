"""The models, fits and runs whose pickles, files and answers are pinned for a release.

Only public names are used. Stored files name these functions and hold checksums of these data, so
cases may be added, and none may change.
"""

import warnings
import zlib
from functools import partial

import numpy as np
import pandas as pd
import released
import torch
from scipy import sparse
from torch import nn
from torch.distributions import Exponential, Gamma, HalfNormal, LKJCholesky, Normal, StudentT
from torch.utils.data import TensorDataset

import mlmc_torch as mt


def rounded(values):
    """Sixteenths, which are the same bits on every machine."""
    return np.round(16 * values) / 16


def table(rows=96, scale=1.0):
    """Return predictors, times ``scale``, and a response for each family."""
    rng = np.random.RandomState(0)
    x, z, noise = rounded(rng.normal(size=(3, rows)))
    g, h, n = np.arange(rows) % 8, rng.randint(3, size=rows), rng.randint(1, 5, rows)
    effects, exposure = rounded(0.6 * rng.normal(size=(2, 8))), rng.randint(1, 4, rows) / 2
    eta = rounded(0.5 + 0.7 * x - 0.4 * z + effects[0, g] + effects[1, g] * x / 2)
    chance, mean = 1 / (1 + np.exp(-eta)), exposure * np.exp(eta)
    responses = {
        "gaussian": eta + noise / 2,
        "student": eta + rounded(rng.standard_t(4, rows) / 2),
        "gamma": rounded(rng.gamma(3, mean / 3)) + 1 / 16,
        "bernoulli": rng.binomial(1, chance),
        "binomial": rng.binomial(n, chance),
        "poisson": rng.poisson(mean),
        "negative_binomial": rng.poisson(rng.gamma(2, mean / 2)),
        "ordinal": np.digitize(eta + rng.logistic(size=rows), [-0.5, 1.5]),
    }
    labels = {"site": np.array(list("abcdefgh"))[g], "soil": np.array(["clay", "peat", "sand"])[h]}
    labels["categorical"] = np.array(["low", "mid", "top"])[responses["ordinal"]]
    predictors = {"x": scale * x, "z": scale * z, "g": g, "h": h, "n": n, "exposure": exposure}
    return pd.DataFrame(predictors | {"w": 1 + n % 2} | labels | responses)


def dense(d):
    return np.column_stack([np.ones(len(d)), d.x, d.z])


def one_hot(d):
    return sparse.csr_array(np.column_stack([d.x, np.eye(8)[d.g]]))


# --- Posteriors, each built from a table ---


def hierarchical(d, family, design=dense, **options):
    X = design(d)[:, 1:] if family == "ordinal" else design(d)
    options = {"groups": {"g": d.g.to_numpy()}} | options
    if family == "binomial":
        options["trials"] = d.n.to_numpy()
    return mt.HierarchicalRegression(X, d[family].to_numpy(), family=family, **options)


def slopes(d, family, **options):
    return hierarchical(d, family, group_columns={"g": dense(d)[:, :2]}, **options)


def laplace_prior(value):
    return -value.abs().sum()


def own_priors(d):
    priors = {
        "coefficients": StudentT(4.0, 0.0, 1.0),
        "sd_g": Exponential(2.0),
        "correlation_g": LKJCholesky(2, 3.0),
        "noise_scale": laplace_prior,
    }
    return slopes(d, "gaussian", priors=priors)


def own(d):
    init = {"w": torch.zeros(3), "sigma": torch.tensor(1.0)}
    data, bounds = (dense(d), d.gaussian), {"sigma": mt.constraints.positive}
    return mt.Posterior(released.log_likelihood, released.log_prior, data, init, bounds)


def walk_likelihood(params, x):
    return Normal(params["slope"] * x[:-1], 1.0).log_prob(x[1:])


def above_lower(params):
    return mt.constraints.greater_than(params["lower"])


def bounded_density(params):
    others = {name: value for name, value in params.items() if name != "angle"}
    return params["angle"].cos() + released.log_prior(others)


def constrained(d):
    c = mt.constraints
    parts = {
        "angle": (0.5, c.circular),
        "cuts": ([-1.0, 1.0], c.ordered),
        "sizes": ([1.0, 2.0], c.positive_ordered),
        "shares": ([0.2, 0.3, 0.5], c.simplex),
        "chance": (0.5, c.unit_interval),
        "lower": (0.0, c.interval(-1.0, 2.0)),
        "upper": (1.0, above_lower),
        "debt": (-1.0, c.less_than(0.0)),
        "correlation": (np.eye(2), c.corr_cholesky),
        "factor": (np.eye(2), c.lower_cholesky),
        "covariance": (np.eye(2), c.positive_definite),
    }
    init = {name: torch.tensor(start).float() for name, (start, _) in parts.items()}
    bounds = {name: constraint for name, (_, constraint) in parts.items()}
    return mt.Posterior.from_density(bounded_density, init, bounds)


def banana_density(w):
    return -2 * (w[1] - w[0] ** 2 / 2) ** 2 - w[0] ** 2 / 2


def school_likelihood(params, group, y):
    return -0.5 * (y - params["effects"][group]).square()


def school_prior(params):
    scaled = (params["effects"] - params["mean"]) / params["sd"]
    shared = params["mean"].square() + params["sd"].square()
    return -0.5 * (scaled.square().sum() + shared) - len(scaled) * params["sd"].log()


def funnel(d):
    init = {"effects": torch.zeros(8), "mean": torch.tensor(0.0), "sd": torch.tensor(1.0)}
    data, bounds = (d.g[:8], d.x[:8]), {"sd": mt.constraints.positive}
    return mt.Posterior(school_likelihood, school_prior, data, init, bounds)


def shrunk_likelihood(params, X, y):
    return -2 * (y - X @ (params["raw"] * params["scale"])).square()


def multiplied(d):
    """Weights that are written as standard normals times their scale."""
    init = {"raw": torch.zeros(9), "scale": torch.tensor(1.0)}
    data, bounds = (one_hot(d).toarray(), d.gaussian), {"scale": mt.constraints.positive}
    return mt.Posterior(shrunk_likelihood, released.log_prior, data, init, bounds)


def horseshoe_likelihood(params, X, y):
    scale = params["overall"] * params["local"]
    return shrunk_likelihood(params | {"scale": scale * (1 + scale.square()).rsqrt()}, X, y)


def horseshoe(d):
    """The same, with scales that are computed from several parameters."""
    init = {"raw": torch.zeros(3), "local": torch.ones(3), "overall": torch.tensor(1.0)}
    bounds = dict.fromkeys(["local", "overall"], mt.constraints.positive)
    data = dense(d), d.gaussian
    return mt.Posterior(horseshoe_likelihood, released.log_prior, data, init, bounds)


def network(width=4, outputs=1):
    module = nn.Sequential(nn.Linear(3, width), nn.ReLU(), nn.Linear(width, outputs))
    rng = np.random.RandomState(0)
    for parameter in module.parameters():
        parameter.data.copy_(torch.tensor(rounded(rng.normal(size=parameter.shape) / 4)))
    return module


def of_network(d, module=network, **options):
    data = torch.tensor(dense(d)).float(), torch.tensor(d.gaussian.to_numpy()).float()
    data = TensorDataset(*data) if options.get("stream") else data
    return mt.Posterior.from_module(
        module(), released.output_likelihood, released.log_prior, data, **options
    )


def program(x, y):
    import pyro

    slope = pyro.sample("slope", pyro.distributions.Normal(0.0, 1.0))
    noise = pyro.sample("noise", pyro.distributions.HalfNormal(1.0))
    with pyro.plate("rows", len(x)):
        pyro.sample("y", pyro.distributions.Normal(slope * x, noise), obs=y)


def regressions(design, suffix=""):
    return {
        f"logistic{suffix}": lambda d: mt.LogisticRegression(design(d), d.bernoulli, weights=d.w),
        f"poisson{suffix}": lambda d: mt.PoissonRegression(design(d), d.poisson, 2.0),
        f"multinomial{suffix}": lambda d: mt.MultinomialRegression(design(d), d.ordinal),
        f"linear{suffix}": lambda d: mt.LinearRegression(design(d), d.gaussian, weights=d.w),
        f"known-noise{suffix}": lambda d: mt.LinearRegression(
            design(d), d.gaussian, noise_scale=0.75
        ),
    }


FAMILIES = (
    *("gaussian", "student", "gamma", "bernoulli", "binomial"),
    *("poisson", "negative_binomial", "ordinal"),
)
POSTERIORS = {
    **regressions(dense),
    **regressions(one_hot, "-sparse"),
    **{f"groups-{family}": partial(hierarchical, family=family) for family in FAMILIES},
    "groups-none": lambda d: hierarchical(d, "gamma", groups=None, prior_scale=[3.0, 1.0, 0.5]),
    "groups-correlated": partial(slopes, family="gaussian"),
    "groups-uncorrelated": lambda d: slopes(
        d, "bernoulli", correlated=False, group_scale={"g": [1.0, 0.5]}
    ),
    "groups-crossed-sparse": lambda d: hierarchical(
        d,
        "poisson",
        lambda d: sparse.csr_array(dense(d)),
        groups={"g": d.g.to_numpy(), "h": d.h.to_numpy()},
        offset=d.exposure.to_numpy() - 1,
        weights=d.w.to_numpy(),
    ),
    "groups-own-priors": own_priors,
    "own": own,
    "dependent-rows": lambda d: mt.Posterior(
        walk_likelihood, released.log_prior, d.x, {"slope": 0.0}, independent_rows=False
    ),
    "constrained": constrained,
    "banana": lambda d: mt.Posterior.from_density(banana_density, torch.zeros(2)),
    "funnel": funnel,
    "multiplied": multiplied,
    "horseshoe": horseshoe,
    "network": of_network,
    "last-layer": partial(of_network, parameters="2"),
    "streamed": partial(of_network, parameters="2", stream=True),
    "pyro": lambda d: mt.Posterior.from_pyro(
        program, *torch.tensor(d[["x", "gaussian"]].to_numpy()).T
    ),
}


def posterior(name, rows=96, scale=1.0):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return POSTERIORS[name](table(rows, scale))


# --- Formulas and estimators ---

FORMULAS = {
    "gaussian": ("gaussian ~ x + bs(z, df=4) + soil", {"weights": "w"}),
    "student": ("student ~ x * z", {"priors": {"df": Gamma(4.0, 0.5), "x": Normal(1.0, 0.5)}}),
    "gamma": ("gamma ~ x + z + offset(log(exposure))", {}),
    "bernoulli": ("bernoulli ~ x + scale(z) + soil", {"weights": "w", "prior_scale": 1.0}),
    "binomial": ("binomial ~ x + z", {"trials": "n"}),
    "poisson": ("poisson ~ x + z + offset(log(exposure))", {"dtype": "float32"}),
    "negative_binomial": ("negative_binomial ~ x + z", {}),
    "ordinal": ("ordinal ~ x + z", {}),
    "categorical": ("categorical ~ x + z", {}),
    "gaussian-slopes": ("gaussian ~ x + z + (1 + x | site)", {}),
    "gaussian-priors": (
        "gaussian ~ x + (1 + x | site)",
        {
            "priors": {
                "Intercept": StudentT(3.0, 0.0, 2.0),
                "sd(site)": HalfNormal(0.5),
                "cor(site)": LKJCholesky(2, 2.0),
                "sigma": Exponential(1.0),
            }
        },
    ),
    "gaussian-origin": ("gaussian ~ 0 + x + soil", {}),
    "student-groups": ("student ~ x + (1 | site)", {}),
    "gamma-groups": ("gamma ~ x + (1 | site)", {}),
    "bernoulli-groups": ("bernoulli ~ x + (1 + x || site)", {}),
    "binomial-groups": ("p(binomial, n) ~ x + (1 | site)", {}),
    "poisson-crossed": ("poisson ~ x + offset(log(exposure)) + (1 | site) + (1 | soil)", {}),
    "negative_binomial-groups": ("negative_binomial ~ x + (1 | site)", {"weights": "w"}),
    "ordinal-groups": ("ordinal ~ x + (1 | site)", {"priors": {"cutpoints": Normal(0.0, 3.0)}}),
    "categorical-groups": ("categorical ~ x + (1 | site)", {}),
}
PICKLED_FITS = (
    *(*FAMILIES, "categorical"),
    *("gaussian-priors", "poisson-crossed", "categorical-groups"),
)
COMMANDS = {
    "command-logistic": "--target bernoulli --features x,z,soil",
    "command-poisson": "--target poisson --family poisson --features x,z --exposure exposure",
    "command-raw": "--target gaussian --features x,soil --weights w --no-standardize",
    "command-formula": "--family binomial --trials n --formula binomial~x+(1|site)",
}


def fit(name):
    formula, options = FORMULAS[name]
    return mt.fit(formula, table(), name.split("-")[0], tol=0.05, draws=100, seed=0, **options)


ESTIMATORS = {
    "logistic": ("BayesianLogisticRegression", "bernoulli"),
    "multinomial": ("BayesianLogisticRegression", "categorical"),
    "linear": ("BayesianLinearRegression", "gaussian"),
    "poisson": ("BayesianPoissonRegression", "poisson"),
}
ESTIMATORS |= {f"{name}-sparse": case for name, case in ESTIMATORS.items()}


def features(name):
    return one_hot(table()) if name.endswith("sparse") else table()[["x", "z"]]


def estimator(name):
    kind, target = ESTIMATORS[name]
    unfitted = getattr(mt.sklearn, kind)(tol=0.05, n_draws=20, random_state=0)
    return unfitted.fit(features(name), table()[target], sample_weight=table().w)


# --- Runs ---


def wide_layer():
    """A last layer of 784 weights, too many for a dense matrix."""
    return of_network(table(), partial(network, 27, 28), parameters="2")


def first_output(params):
    return params["2.weight"][0, :4]


def tall(name):
    return partial(posterior, name, rows=6000)


def small(name):
    return partial(posterior, name)


# A checkpoint grows with the chains.
FEW = partial(mt.HMC, chains=16)
# Each has a posterior, and a sampler unless it is left to the library.
RUNS = {
    "hmc": (small("own"), mt.HMC),
    "hmc-funnel": (small("funnel"), FEW),
    "hmc-multiplied": (small("multiplied"), FEW),
    "hmc-horseshoe": (small("horseshoe"), partial(mt.HMC, chains=32)),
    "hmc-retuned": (small("banana"), partial(mt.HMC, chains=64)),
    "kinetic-minibatches": (tall("own"), partial(mt.KineticSGLD, batch_size=32)),
    "kinetic-exact": (small("own"), partial(mt.KineticSGLD, batch_size=96)),
    "sgld": (tall("logistic"), partial(mt.SGLD, batch_size=32, coupling="stratified")),
    "plain": (small("logistic"), partial(mt.SGLD.plain, 0.005, 32)),
    "network": (small("network"), None),
    "wide-layer": (wide_layer, FEW),
    "logistic": (small("logistic"), None),
    "logistic-tall": (tall("logistic"), None),
    "linear-tall": (tall("linear"), None),
    "poisson-tall": (tall("poisson"), None),
    "multinomial-tall": (tall("multinomial"), None),
    "groups": (small("groups-correlated"), FEW),
    "groups-ordinal": (small("groups-ordinal"), FEW),
    "groups-tall": (tall("groups-bernoulli"), partial(mt.KineticSGLD, batch_size=64)),
    "sparse": (small("logistic-sparse"), FEW),
    "sparse-linear": (small("linear-sparse"), FEW),
    "sparse-multinomial": (small("multinomial-sparse"), FEW),
    "sparse-tall": (tall("poisson-sparse"), None),
}


def expectation(name):
    build, sampler = RUNS[name]
    quantity = first_output if name == "wide-layer" else None
    return mt.PosteriorExpectation(build(), quantity, sampler=sampler and sampler())


def tolerance(name):
    if name.endswith("tall") or name.startswith(("kinetic", "sgld")):
        return 0.02
    return 0.05 if name in ("hmc-retuned", "plain") else 0.1


def sample(name, **options):
    build, sampler = RUNS[name]
    # Langevin chains make up to 64 draws in one round.
    draws = 130 if name in ("kinetic-minibatches", "sgld", "plain", "logistic-tall") else 24
    return mt.sample(build(), draws, 4, sampler=sampler and sampler(), seed=0, **options)


def price(x):
    return x[..., 0].relu()


def problems():
    sde, decay = mt.SDE(released.drift, 1.0), mt.ReactionNetwork({"A -> 0": 1.0})
    logistic = posterior("logistic")
    return {
        "hmc": mt.PosteriorExpectation(logistic, sampler=mt.HMC(0.5, 32)),
        "kinetic": mt.PosteriorExpectation(logistic, sampler=mt.KineticSGLD(0.5, 32, "union", 2.0)),
        "sgld": mt.PosteriorExpectation(logistic, sampler=mt.SGLD(0.25, 32, "independent")),
        "finite": mt.FiniteHorizon(sde, [1.0], 1.0, price),
        "implicit": mt.FiniteHorizon(sde, [1.0], 1.0, integrator=mt.ImplicitEuler()),
        "adaptive": mt.FiniteHorizon(sde, [1.0], 1.0, integrator=mt.MSEAdaptiveEuler()),
        "reactions": mt.ReactionExpectation(decay, [50], 1.0),
    }


OPTIMIZERS = ("SGLD", "PreconditionedSGLD", "SGNHT")


def training(name, seed):
    """Return the parts of a training loop that have a ``state_dict``."""
    module = released.layer()
    optimizer = getattr(mt.optim, name)(module.parameters(), 0.01, 40, prior_scale=1.0, seed=seed)
    return {
        "module": module,
        "optimizer": optimizer,
        "schedule": mt.optim.CyclicalSchedule(optimizer, 8),
        "collector": mt.optim.Collector(module, keep=4),
    }


def train(parts):
    for _ in range(5):
        released.train(parts["module"], parts["optimizer"], steps=1)
        parts["schedule"].step()
        parts["collector"].step()


# --- What users read from each kind of object, as plain data ---


def plain(value):
    """Return tables, arrays and their containers as JSON holds them."""
    if isinstance(value, pd.DataFrame):
        return {"index": list(map(str, value.index))} | plain(value.to_dict("list"))
    if isinstance(value, dict):
        return {str(name): plain(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return [plain(part) for part in value]
    return plain(value.tolist()) if hasattr(value, "tolist") else value


def fields(owner, names):
    return {name: getattr(owner, name) for name in names.split()}


def read_result(result):
    found = fields(result, "converged reasons notes settings counts cost seed levels sd_error")
    return plain(found | {"summary": result.summary(), "interval": result.interval()})


def named(values):
    return values if isinstance(values, dict) else {"": values}


def read_draws(draws):
    means = {name: value.double().mean((0, 1)) for name, value in named(draws.values).items()}
    return plain(fields(draws, "bias sd_bias warnings notes settings seed") | {"means": means})


def read_fit(fit):
    new = table()[:8]
    found = fields(fit, "formula family classes rows converged reasons notes priors seed")
    found |= {"summary": fit.summary(), "narrow": fit.summary(0.5), "predict": fit.predict(new)}
    if "|" in fit.formula:
        found |= {"groups": fit.group_effects(), "fixed": fit.predict(new, group_effects=False)}
    (pointwise,) = fit.to_arviz().log_likelihood.data_vars.values()
    return plain(found | {"log_likelihood": pointwise.to_numpy().mean((0, 1))})


def read_estimator(estimator, name):
    found = fields(estimator, "coef_ intercept_ converged_") | {"summary": estimator.summary()}
    predict = getattr(estimator, "predict_proba", estimator.predict)
    return plain(found | {"predict": predict(features(name)[:8])})


def read_posterior(posterior, name):
    """Return the start, and the density and predictions at a point that is nowhere zero."""
    point = posterior.init
    if name != "constrained":
        point = torch.utils._pytree.tree_map(
            lambda x: x + 0.1 + torch.arange(x.numel()).view(x.shape) / 16, point
        )
    found = {"init": posterior.init, "rows": posterior.rows, "density": posterior(point)}
    if type(posterior) is not mt.Posterior or name in ("network", "last-layer", "streamed"):
        d = table()[:8]
        is_one_hot = name in regressions(one_hot, "-sparse")
        X = one_hot(d).toarray() if is_one_hot else dense(d)[:, name == "groups-ordinal" :]
        dtype = next(iter(named(point).values())).dtype
        found["predict"] = posterior.predict(point, torch.tensor(X, dtype=dtype))
    return plain(found)


def read_training(parts):
    collector = parts["collector"]
    found = {"draws": collector.draws, "average": collector.average()}
    return plain(found | {"module": parts["module"].state_dict()})


def rounding():
    """Return a checksum of how this processor and its libraries round."""
    x = np.sin(np.arange(1.0, 1201.0) ** 2).reshape(40, 30)
    y = torch.from_numpy(x)
    parts = (
        np.linalg.eigh(x.T @ x)[1],
        np.exp(x),
        (y.T @ y).numpy(),
        y.sigmoid().log().sum(0).numpy(),
    )
    return f"{zlib.crc32(b''.join(part.tobytes() for part in parts)):08x}"
