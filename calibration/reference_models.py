"""Models of posteriordb and inference_gym, each as a function from its data to a problem.

The quantity is what the published reference reports, in its order. The data is not shipped, but
for the eight schools of Rubin (1981).
"""

import numpy as np
import torch
from torch.distributions import HalfCauchy, InverseGamma, Normal

import mlmc_torch as mt

POSITIVE = mt.constraints.positive
SCHOOLS = {"y": [28, 8, -3, 7, -1, 1, 18, 12], "sigma": [15, 10, 16, 11, 9, 11, 10, 18]}


def _floats(data, *names, dtype=torch.float32):
    return [torch.tensor(data[name], dtype=dtype) for name in names]


def _joined(*parts):
    return torch.cat([part.flatten() for part in parts])


def eight_schools(data=SCHOOLS, centred=False):
    def effects(p):
        return p["theta"] if centred else p["mu"] + p["tau"] * p["theta"]

    def log_prior(p):
        population = Normal(p["mu"], p["tau"]) if centred else Normal(0.0, 1.0)
        scale = HalfCauchy(5.0).log_prob(p["tau"])
        return population.log_prob(p["theta"]).sum() - p["mu"] ** 2 / 50 + scale

    posterior = mt.Posterior(
        lambda p, school, y, sigma: Normal(effects(p)[school], sigma).log_prob(y),
        log_prior,
        (torch.arange(len(data["y"])), *_floats(data, "y", "sigma")),
        {"theta": torch.zeros(len(data["y"])), "mu": 0.0, "tau": 1.0},
        {"tau": POSITIVE},
    )
    return mt.PosteriorExpectation(posterior, lambda p: _joined(effects(p), p["mu"], p["tau"]))


def eight_schools_centred(data=SCHOOLS):
    return eight_schools(data, centred=True)


def schools_by_quadrature(data=SCHOOLS):
    """Return the means and sds. Given τ the rest is Gaussian, which leaves one integral."""
    y, noise = (np.array(data[name], float)[:, None] for name in ("y", "sigma"))
    tau = np.exp(np.linspace(-14, 8, 4001))
    total = noise**2 + tau**2
    precision = (1 / total).sum(0) + 1 / 25
    mu, shrinkage = (y / total).sum(0) / precision, noise**2 / total
    misfit = (np.log(total) + y**2 / total).sum(0) + np.log(precision) - precision * mu**2
    weights = np.exp(-(misfit - misfit.min()) / 2) * tau / (25 + tau**2)
    means = np.vstack([shrinkage * mu + (1 - shrinkage) * y, mu, tau])
    variances = np.vstack([shrinkage * tau**2 + shrinkage**2 / precision, 1 / precision, 0 * tau])
    mean, square = (np.average(x, 1, weights) for x in (means, variances + means**2))
    return mean, np.sqrt(square - mean**2)


def _linear(X, y, log_prior):
    posterior = mt.Posterior(
        lambda p, X, y: Normal(X @ p["beta"], p["sigma"]).log_prob(y),
        log_prior,
        (np.column_stack([np.ones(len(y)), *X]), np.array(y, float)),
        {"beta": torch.zeros(1 + len(X)), "sigma": 1.0},
        {"sigma": POSITIVE},
    )
    return mt.PosteriorExpectation(posterior)


def kidiq(data):
    return _linear(
        [data["mom_iq"]], data["kid_score"], lambda p: HalfCauchy(2.5).log_prob(p["sigma"])
    )


def mesquite(data):
    sizes = ("diam1", "diam2", "canopy_height", "total_height", "density")
    X = [*(np.log(data[name]) for name in sizes), data["group"]]
    return _linear(X, np.log(data["weight"]), lambda p: 0.0)


def german_credit(data):
    return mt.PosteriorExpectation(mt.LogisticRegression(*_floats(data, "X", "y")))


def garch11(data, loop=False):
    """v[t] = push[t] + β v[t − 1], as a loop over t or by doubling the span that is summed."""
    (y,) = _floats(data, "y")

    def log_density(p):
        push = p["alpha0"] + p["alpha1"] * (y[:-1] - p["mu"]) ** 2
        v, decay, span = _joined(y.new_tensor(data["sigma1"] ** 2), push), p["beta1"], 1
        if loop:
            terms = [v[0]]
            for value in push:
                terms.append(value + decay * terms[-1])
            v = torch.stack(terms)
        while not loop and span < len(y):
            v, decay = torch.cat([v[:span], v[span:] + decay * v[:-span]]), decay**2
            span *= 2
        return -0.5 * ((y - p["mu"]) ** 2 / v + v.log()).sum()

    bounds = {
        "alpha0": POSITIVE,
        "alpha1": mt.constraints.unit_interval,
        "beta1": lambda p: mt.constraints.interval(0, 1 - p["alpha1"]),
    }
    init = {"mu": 0.0, "alpha0": 1.0, "alpha1": 0.5, "beta1": 0.25}
    return mt.PosteriorExpectation(mt.Posterior.from_density(log_density, init, bounds))


def gp_pois_regr(data):
    x, counts = _floats(data, "x", "k", dtype=torch.float64)
    squares, jitter = (x[:, None] - x) ** 2, 1e-10 * torch.eye(len(x), dtype=x.dtype)

    def latent(p):
        kernel = p["alpha"] ** 2 * torch.exp(squares * (-0.5 / p["rho"] ** 2))
        return torch.linalg.cholesky(kernel + jitter) @ p["z"]

    def log_density(p):
        f, prior = latent(p), 24 * p["rho"].log() - 4 * p["rho"] - p["alpha"] ** 2 / 8
        return (counts * f - f.exp() - p["z"] ** 2 / 2).sum() + prior

    init = {"rho": 1.0, "alpha": 1.0, "z": torch.zeros_like(x)}
    posterior = mt.Posterior.from_density(log_density, init, {"rho": POSITIVE, "alpha": POSITIVE})
    return mt.PosteriorExpectation(posterior, lambda p: _joined(p["rho"], p["alpha"], latent(p)))


def hmm_drive_0(data, loop=False):
    """The forward recursion as a loop over time, or as products of neighbouring matrices."""
    u, v, alpha = _floats(data, "u", "v", "alpha")
    centre = torch.tensor([0.0, 3.0])

    def log_density(p):
        phi, rate, theta = p["phi"][:, None], p["lambda"][:, None], p["theta"]
        emissions = (phi * rate).log() - phi * u - rate * v
        prior = ((alpha - 1) * theta.log()).sum()
        prior = prior - ((p["phi"] - centre) ** 2 + (p["lambda"] - centre) ** 2).sum() / 2
        return (_forward_loop if loop else _forward_tree)(theta, emissions) + prior

    rising = torch.tensor([1.0, 2.0])
    init = {"theta": torch.full((2, 2), 0.5), "phi": rising, "lambda": rising}
    ordered = mt.constraints.positive_ordered
    bounds = {"theta": mt.constraints.simplex, "phi": ordered, "lambda": ordered}
    return mt.PosteriorExpectation(mt.Posterior.from_density(log_density, init, bounds))


def _forward_loop(theta, emissions):
    forward, log_theta = emissions[:, 0], theta.log()
    for column in emissions[:, 1:].T:
        forward = (forward[:, None] + log_theta).logsumexp(0) + column
    return forward.logsumexp(0)


def _forward_tree(theta, emissions):
    """Time is the last axis. Each matrix is scaled to sum 1, and the scales are added up."""
    top = emissions.amax(0).detach()
    chances, total = (emissions - top).exp(), top.sum()
    first, matrices, rest = chances[:, 0], theta[:, :, None] * chances[:, 1:], []
    while (count := matrices.shape[2]) > 1:
        if count % 2:
            rest.append(matrices[..., -1])
        left, right = matrices[..., : count - count % 2].unflatten(2, (-1, 2)).unbind(3)
        matrices = (left[:, :, None] * right).sum(1)
        scales = matrices.sum((0, 1)).detach()
        matrices, total = matrices / scales, total + scales.log().sum()
    for matrix in [matrices[..., 0], *reversed(rest)]:
        first = (first[:, None] * matrix).sum(0)
    return total + first.sum().log()


def funnel(quantity=None):
    """Neal's funnel: v ~ N(0, 9), and nine x ~ N(0, exp v)."""

    def log_density(x):
        return -(x[0] ** 2) / 18 + Normal(0.0, (x[0] / 2).exp()).log_prob(x[1:]).sum()

    return mt.PosteriorExpectation(
        mt.Posterior.from_density(log_density, torch.zeros(10)), quantity
    )


def horseshoe(X, y, expected=5):
    """A linear regression under the regularised horseshoe prior of Piironen and Vehtari (2017)."""
    rows, columns = X.shape
    global_scale = expected / (columns - expected) / rows**0.5

    def coefficients(p):
        scale = p["tau"] * p["lambda"]
        return p["z"] * scale * (1 + scale**2 / p["slab"]).rsqrt()

    def log_prior(p):
        return (
            (HalfCauchy(1.0).log_prob(p["lambda"]) - p["z"] ** 2 / 2).sum()
            + HalfCauchy(global_scale).log_prob(p["tau"])
            + InverseGamma(2.0, 8.0).log_prob(p["slab"])
            - p["sigma"] ** 2 / 2
        )

    scales = {"lambda": torch.ones(columns), "tau": 0.1, "slab": 1.0, "sigma": 1.0}
    posterior = mt.Posterior(
        lambda p, X, y: -0.5 * ((y - X @ coefficients(p)) / p["sigma"]) ** 2 - p["sigma"].log(),
        log_prior,
        (X, y),
        {"z": torch.zeros(columns), **scales},
        dict.fromkeys(scales, POSITIVE),
    )
    return mt.PosteriorExpectation(posterior, coefficients)


# By the name of the folder that holds the model's data.json and reference.json.
MODELS = {
    "eight_schools": ("eight_schools", eight_schools),
    "eight_schools_centred": ("eight_schools", eight_schools_centred),
    "kidiq": ("kidiq", kidiq),
    "mesquite": ("mesquite", mesquite),
    "german_credit": ("german_credit", german_credit),
    "garch11": ("garch11", garch11),
    "gp_pois_regr": ("gp_pois_regr", gp_pois_regr),
    "hmm_drive_0": ("hmm_drive_0", hmm_drive_0),
    "garch11_loop": ("garch11", lambda data: garch11(data, loop=True)),
    "hmm_drive_0_loop": ("hmm_drive_0", lambda data: hmm_drive_0(data, loop=True)),
}
