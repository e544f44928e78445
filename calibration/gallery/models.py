"""The models in torch, with their loops, masks, raw units and careless starting values."""

import torch
from torch import distributions as D

import mlmc_torch as mt
from mlmc_torch.constraints import (
    corr_cholesky,
    interval,
    ordered,
    positive,
    simplex,
    unit_interval,
)


def normal(x, mean=0.0, sd=1.0):
    return D.Normal(mean, sd).log_prob(x).sum()


def item_response(person, item, y):
    def likelihood(p, person, item, y):
        return D.Bernoulli(logits=p["a"][item] * (p["theta"][person] - p["b"][item])).log_prob(y)

    def prior(p):
        return (
            normal(p["theta"])
            + D.LogNormal(0.0, p["sigma_a"]).log_prob(p["a"]).sum()
            + normal(p["b"], p["mu_b"], p["sigma_b"])
            + normal(p["mu_b"], 0.0, 5.0)
            + normal(p["sigma_a"])
            + D.HalfCauchy(2.0).log_prob(p["sigma_b"])
        )

    init = {"theta": torch.zeros(60), "a": torch.ones(12), "b": torch.zeros(12)}
    init |= {"mu_b": 0.0, "sigma_a": 1.0, "sigma_b": 1.0}
    bounds = dict.fromkeys(["a", "sigma_a", "sigma_b"], positive)
    return mt.Posterior(likelihood, prior, (person, item, y), init, bounds)


def zero_inflated(X, y):
    def likelihood(p, X, y):
        counts = torch.log1p(-p["psi"]) + D.Poisson(torch.exp(X @ p["beta"])).log_prob(y)
        return torch.where(y == 0, torch.logaddexp(torch.log(p["psi"]), counts), counts)

    init = {"beta": torch.zeros(4), "psi": 0.5}
    return mt.Posterior(
        likelihood, lambda p: normal(p["beta"], 0.0, 5.0), (X, y), init, {"psi": unit_interval}
    )


def tall_zero_inflated(X, y):
    return zero_inflated(X, y)


def weibull_survival(age, treated, t, censored):
    def density(p):
        scale = torch.exp(p["a"] + p["age"] * age + p["treated"] * treated)
        target = D.Weibull(scale[~censored], p["shape"]).log_prob(t[~censored]).sum()
        target -= ((t[censored] / scale[censored]) ** p["shape"]).sum()
        target += D.Gamma(2.0, 1.0).log_prob(p["shape"])
        return target + sum(normal(p[name], 0.0, 10.0) for name in ("a", "age", "treated"))

    init = {"a": 0.0, "age": 0.0, "treated": 0.0, "shape": 1.0}
    return mt.Posterior.from_density(density, init, {"shape": positive})


def predator_prey(y):
    def likelihood(p, y):
        alpha, beta, gamma, delta = p["theta"]

        def slope(z):
            return z * torch.stack([alpha - beta * z[1], delta * z[0] - gamma])

        path = [p["start"]]
        for _ in range(len(y) - 1):
            z = path[-1]
            for _ in range(2):
                z = z + 0.5 * slope(z + 0.25 * slope(z))
            path.append(z)
        return D.LogNormal(torch.stack(path).log(), p["sigma"]).log_prob(y)

    def prior(p):
        means = torch.tensor([1, 0.05, 1, 0.05])
        return (
            normal(p["theta"], means, torch.tensor([0.5, 0.05, 0.5, 0.05]))
            + D.LogNormal(-1.0, 1.0).log_prob(p["sigma"]).sum()
            + D.LogNormal(2.3, 1.0).log_prob(p["start"]).sum()
        )

    init = {"theta": torch.tensor([0.5, 0.03, 1, 0.03]), "start": y[0], "sigma": torch.ones(2)}
    bounds = dict.fromkeys(init, positive)
    return mt.Posterior(likelihood, prior, y, init, bounds, independent_rows=False)


def mixture(y):
    def likelihood(p, y):
        return D.MixtureSameFamily(D.Categorical(p["w"]), D.Normal(p["mu"], p["sigma"])).log_prob(y)

    def prior(p):
        return (
            D.Dirichlet(torch.full((3,), 5.0)).log_prob(p["w"])
            + normal(p["mu"], 0.0, 5.0)
            + D.LogNormal(0.0, 0.5).log_prob(p["sigma"]).sum()
        )

    init = {"w": torch.ones(3) / 3, "mu": torch.tensor([-1.0, 0, 1]), "sigma": torch.ones(3)}
    return mt.Posterior(
        likelihood, prior, y, init, {"w": simplex, "mu": ordered, "sigma": positive}
    )


def stochastic_volatility(y):
    def likelihood(p, y):
        h = torch.zeros(len(y))
        h[0] = p["z"][0] * p["sigma"] / torch.sqrt(1 - p["phi"] ** 2)
        for t in range(1, len(y)):
            h[t] = p["phi"] * h[t - 1] + p["sigma"] * p["z"][t]
        return D.Normal(0.0, torch.exp((p["mu"] + h) / 2)).log_prob(y)

    def prior(p):
        persistence = D.Beta(20.0, 1.5).log_prob((p["phi"] + 1) / 2)
        return normal(p["z"]) + normal(p["mu"], 0.0, 2.0) + normal(p["sigma"]) + persistence

    init = {"mu": 0.0, "phi": 0.0, "sigma": 1.0, "z": torch.zeros(len(y))}
    return mt.Posterior(likelihood, prior, y, init, {"phi": interval(-1, 1), "sigma": positive})


def varying_slopes(cafe, afternoon, wait):
    def likelihood(p, cafe, afternoon, wait):
        return D.Normal(p["ab"][cafe, 0] + p["ab"][cafe, 1] * afternoon, p["sigma"]).log_prob(wait)

    def prior(p):
        cafes = D.MultivariateNormal(p["mu"], scale_tril=torch.diag(p["tau"]) @ p["L"])
        return (
            cafes.log_prob(p["ab"]).sum()
            + D.LKJCholesky(2, 2.0).log_prob(p["L"])
            + normal(p["mu"], 0.0, 5.0)
            + D.Exponential(1.0).log_prob(p["tau"]).sum()
            + D.Exponential(1.0).log_prob(p["sigma"])
        )

    init = {"mu": torch.zeros(2), "tau": torch.ones(2), "L": torch.eye(2), "sigma": 1.0}
    init["ab"] = torch.zeros(20, 2)
    bounds = {"tau": positive, "L": corr_cholesky, "sigma": positive}
    return mt.Posterior(likelihood, prior, (cafe, afternoon, wait), init, bounds)


def measurement_error(seen, error, y):
    def likelihood(p, seen, error, y):
        response = D.Normal(p["a"] + p["b"] * p["x"], p["sigma"])
        return D.Normal(p["x"], error).log_prob(seen) + response.log_prob(y)

    def prior(p):
        wide = sum(normal(p[name], 0.0, 5.0) for name in ("a", "b", "mu", "tau"))
        return wide + normal(p["x"], p["mu"], p["tau"]) + D.Exponential(1.0).log_prob(p["sigma"])

    init = {"a": 0.0, "b": 0.0, "mu": 0.0, "tau": 1.0, "sigma": 1.0, "x": torch.zeros(len(y))}
    bounds = {"tau": positive, "sigma": positive}
    return mt.Posterior(likelihood, prior, (seen, error, y), init, bounds)


def disease_map(left, right, expected, y):
    def likelihood(p, expected, y):
        mixed = torch.sqrt(1 - p["rho"]) * p["theta"] + torch.sqrt(p["rho"] / 0.55) * p["phi"]
        return D.Poisson(expected * torch.exp(p["a"] + p["sigma"] * mixed)).log_prob(y)

    def prior(p):
        return (
            -0.5 * ((p["phi"][left] - p["phi"][right]) ** 2).sum()
            + normal(p["phi"].sum(), 0.0, 0.001 * len(y))
            + normal(p["theta"])
            + normal(p["a"])
            + normal(p["sigma"])
            + D.Beta(0.5, 0.5).log_prob(p["rho"])
        )

    init = {"a": 0.0, "sigma": 1.0, "rho": 0.5, "theta": torch.zeros(36), "phi": torch.zeros(36)}
    bounds = {"sigma": positive, "rho": unit_interval}
    return mt.Posterior(likelihood, prior, (expected, y), init, bounds)


def change_point(y):
    def likelihood(p, y):
        early, late = (D.Poisson(p[name]).log_prob(y) for name in ("early", "late"))
        return torch.logsumexp(late.sum() + torch.cumsum(early - late, 0), 0)

    init = {"early": 1.0, "late": 1.0}
    bounds = dict.fromkeys(init, positive)
    return mt.Posterior(
        likelihood, lambda p: -p["early"] - p["late"], y, init, bounds, independent_rows=False
    )


def beta_binomial(n, y):
    def prior(p):
        groups = D.Beta(p["phi"] * p["kappa"], (1 - p["phi"]) * p["kappa"])
        return groups.log_prob(p["theta"]).sum() + D.Pareto(1.0, 1.5).log_prob(p["kappa"])

    return mt.Posterior(
        lambda p, n, y: D.Binomial(n, p["theta"]).log_prob(y),
        prior,
        (n, y),
        {"phi": 0.5, "kappa": 2.0, "theta": torch.full((len(y),), 0.5)},
        {"phi": unit_interval, "kappa": mt.constraints.greater_than(1), "theta": unit_interval},
    )


def ordered_probit(X, y):
    def likelihood(p, X, y):
        below = D.Normal(0.0, 1.0).cdf(p["cuts"] - (X @ p["beta"])[:, None])
        below = torch.cat([torch.zeros(len(y), 1), below, torch.ones(len(y), 1)], 1)
        return D.Categorical(below.diff(dim=1)).log_prob(y)

    return mt.Posterior(
        likelihood,
        lambda p: normal(p["beta"], 0.0, 2.5) + normal(p["cuts"], 0.0, 5.0),
        (X, y),
        {"beta": torch.zeros(2), "cuts": torch.arange(4.0)},
        {"cuts": ordered},
    )


def gaussian_process(x, y):
    def likelihood(p, x, y):
        K = p["alpha"] ** 2 * torch.exp(-0.5 * ((x[:, None] - x) / p["rho"]) ** 2)
        K = K + p["sigma"] ** 2 * torch.eye(len(x))
        return D.MultivariateNormal(torch.zeros(len(x)), K).log_prob(y)

    def prior(p):
        return D.InverseGamma(5.0, 5.0).log_prob(p["rho"]) + normal(p["alpha"]) + normal(p["sigma"])

    init = {"rho": 1.0, "alpha": 1.0, "sigma": 1.0}
    bounds = dict.fromkeys(init, positive)
    return mt.Posterior(likelihood, prior, (x, y), init, bounds, independent_rows=False)


def dose_response(dose, y):
    def likelihood(p, dose, y):
        mean = p["base"] + p["top"] / (1 + (p["half"] / dose) ** p["hill"])
        return D.StudentT(p["nu"], mean, p["sigma"]).log_prob(y)

    def prior(p):
        wide = sum(normal(p[name], 0.0, 100.0) for name in ("base", "top", "half", "sigma"))
        hill = D.LogNormal(0.0, 1.0).log_prob(p["hill"])
        return wide + hill + D.Gamma(2.0, 0.1).log_prob(p["nu"])

    init = {"base": 0.0, "top": 1.0, "half": 1.0, "hill": 1.0, "sigma": 1.0, "nu": 10.0}
    bounds = dict.fromkeys(["half", "hill", "sigma", "nu"], positive)
    return mt.Posterior(likelihood, prior, (dose, y), init, bounds)


MODELS = {
    model.__name__: model
    for model in (
        item_response,
        zero_inflated,
        tall_zero_inflated,
        weibull_survival,
        predator_prey,
        mixture,
        stochastic_volatility,
        varying_slopes,
        measurement_error,
        disease_map,
        change_point,
        beta_binomial,
        ordered_probit,
        gaussian_process,
        dose_response,
    )
}
