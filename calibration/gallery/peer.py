"""The same models for NumPyro, in forms that suit NUTS, with any starting values that they need."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.scipy.special import logsumexp, ndtr
from numpyro import deterministic, factor, sample
from numpyro import distributions as D
from numpyro.infer import MCMC, NUTS, init_to_value

STARTS = {
    "predator_prey": {"theta": np.array([0.55, 0.028, 0.8, 0.024]), "start": np.array([33.0, 6])},
    "mixture": {"mu": np.array([-3, 0.5, 4])},
    "dose_response": {"base": 10.0, "top": 90.0, "half": 25.0, "hill": 1.5, "sigma": 8.0},
    "weibull_survival": {"a": 7.0, "age": -0.03},
}


def standard(name, *shape):
    return sample(name, D.Normal().expand(shape))


def increasing(name, size, sd):
    x = sample(name, D.ImproperUniform(D.constraints.ordered_vector, (), (size,)))
    factor(f"prior of {name}", -0.5 * ((x / sd) ** 2).sum())
    return x


def item_response(person, item, y):
    a = deterministic("a", jnp.exp(sample("sigma_a", D.HalfNormal(1)) * standard("_a", 12)))
    b = sample("mu_b", D.Normal(0, 5)) + sample("sigma_b", D.HalfCauchy(2)) * standard("_b", 12)
    logits = a[item] * (standard("theta", 60)[person] - deterministic("b", b)[item])
    sample("y", D.Bernoulli(logits=logits), obs=y)


def zero_inflated(X, y):
    rate = jnp.exp(X @ sample("beta", D.Normal(0, 5).expand([4])))
    sample("y", D.ZeroInflatedPoisson(sample("psi", D.Uniform()), rate), obs=y)


def tall_zero_inflated(X, y):
    zero_inflated(X, y)


def weibull_survival(age, treated, t, censored):
    a, b, c = (sample(name, D.Normal(0, 10)) for name in ("a", "age", "treated"))
    scale, shape = jnp.exp(a + b * age + c * treated), sample("shape", D.Gamma(2, 1))
    hazard = jnp.log(shape / scale) + (shape - 1) * jnp.log(t / scale)
    factor("t", (~censored * hazard - (t / scale) ** shape).sum())


def predator_prey(y):
    means, sds = np.array([[1, 0.05, 1, 0.05], [0.5, 0.05, 0.5, 0.05]])
    theta = sample("theta", D.TruncatedNormal(means, sds, low=0))
    start = sample("start", D.LogNormal(2.3, 1).expand([2]))

    def slope(z):
        return z * jnp.stack([theta[0] - theta[1] * z[1], theta[3] * z[0] - theta[2]])

    path = jax.lax.scan(lambda z, _: (z + slope(z + slope(z) / 4) / 2, z), start, length=2 * len(y))
    sigma = sample("sigma", D.LogNormal(-1, 1).expand([2]))
    sample("y", D.LogNormal(jnp.log(path[1][::2]), sigma), obs=y)


def mixture(y):
    w = sample("w", D.Dirichlet(jnp.full(3, 5.0)))
    parts = D.Normal(increasing("mu", 3, 5), sample("sigma", D.LogNormal(0, 0.5).expand([3])))
    factor("y", logsumexp(parts.log_prob(y[:, None]) + jnp.log(w), 1).sum())


def stochastic_volatility(y):
    phi = deterministic("phi", 2 * sample("_phi", D.Beta(20, 1.5)) - 1)
    shocks = sample("sigma", D.HalfNormal(1)) * standard("z", len(y))
    shocks = shocks.at[0].divide(jnp.sqrt(1 - phi**2))
    h = jax.lax.scan(lambda h, shock: (phi * h + shock,) * 2, 0.0, shocks)[1]
    sample("y", D.Normal(0, jnp.exp((sample("mu", D.Normal(0, 2)) + h) / 2)), obs=y)


def varying_slopes(cafe, afternoon, wait):
    root = sample("tau", D.Exponential().expand([2]))[:, None] * sample("L", D.LKJCholesky(2, 2.0))
    mu = sample("mu", D.Normal(0, 5).expand([2]))
    ab = deterministic("ab", mu + standard("_ab", 20, 2) @ root.T)
    sigma = sample("sigma", D.Exponential())
    sample("wait", D.Normal(ab[cafe, 0] + ab[cafe, 1] * afternoon, sigma), obs=wait)


def measurement_error(seen, error, y):
    a, b, mu = (sample(name, D.Normal(0, 5)) for name in ("a", "b", "mu"))
    x = sample("x", D.Normal(mu, sample("tau", D.HalfNormal(5))).expand([len(y)]))
    sample("seen", D.Normal(x, error), obs=seen)
    sample("y", D.Normal(a + b * x, sample("sigma", D.Exponential())), obs=y)


def disease_map(left, right, expected, y):
    edges = np.eye(36)[left] - np.eye(36)[right]
    root = np.linalg.cholesky(np.linalg.inv(edges.T @ edges + 1 / 0.036**2))
    phi, rho = deterministic("phi", root @ standard("_phi", 36)), sample("rho", D.Beta(0.5, 0.5))
    mixed = jnp.sqrt(1 - rho) * standard("theta", 36) + jnp.sqrt(rho / 0.55) * phi
    risk = standard("a") + sample("sigma", D.HalfNormal(1)) * mixed
    sample("y", D.Poisson(expected * jnp.exp(risk)), obs=y)


def change_point(y):
    early, late = sample("early", D.Exponential()), sample("late", D.Exponential())
    rates = jnp.where(np.tri(len(y), dtype=bool), early, late)
    factor("y", logsumexp(D.Poisson(rates).log_prob(y).sum(1)))


def beta_binomial(n, y):
    phi, kappa = sample("phi", D.Uniform()), sample("kappa", D.Pareto(1, 1.5))
    sample("y", D.BetaBinomial(phi * kappa, (1 - phi) * kappa, n), obs=y)
    sample("theta", D.Beta(phi * kappa + y, (1 - phi) * kappa + n - y))


def ordered_probit(X, y):
    eta = X @ sample("beta", D.Normal(0, 2.5).expand([2]))
    cuts = jnp.concatenate([jnp.array([-50.0]), increasing("cuts", 4, 5), jnp.array([50.0])])
    factor("y", jnp.log(ndtr(cuts[y + 1] - eta) - ndtr(cuts[y] - eta)).sum())


def gaussian_process(x, y):
    alpha, sigma = sample("alpha", D.HalfNormal(1)), sample("sigma", D.HalfNormal(1))
    K = alpha**2 * jnp.exp(-0.5 * ((x[:, None] - x) / sample("rho", D.InverseGamma(5, 5))) ** 2)
    sample("y", D.MultivariateNormal(0, K + sigma**2 * np.eye(len(x))), obs=y)


def dose_response(dose, y):
    base, top = (sample(name, D.Normal(0, 100)) for name in ("base", "top"))
    half, sigma = (sample(name, D.HalfNormal(100)) for name in ("half", "sigma"))
    mean = base + top / (1 + (half / dose) ** sample("hill", D.LogNormal(0, 1)))
    sample("y", D.StudentT(sample("nu", D.Gamma(2, 0.1)), mean, sigma), obs=y)


def run_nuts(name, data):
    """Return the means, sds and effective sample sizes of each parameter, as flat lists."""
    numpyro.enable_x64()
    is_tall = max(map(len, data.values())) > 10_000
    kernel = NUTS(
        globals()[name],
        target_accept_prob=0.8 if is_tall else 0.95,
        dense_mass=is_tall or name in STARTS,
        init_strategy=init_to_value(values=STARTS.get(name, {})),
    )
    draws = 3000 if is_tall else 12_000
    chain = MCMC(kernel, num_warmup=draws // 10, num_samples=draws, progress_bar=False)
    chain.run(jax.random.key(0), **data)
    print(f"NUTS: {int(chain.get_extra_fields()['diverging'].sum())} divergences", flush=True)
    found = {}
    for site, x in chain.get_samples().items():
        if not site.startswith("_"):
            x = np.asarray(x).reshape(draws, -1)
            with np.errstate(invalid="ignore"):
                ess = np.nan_to_num(numpyro.diagnostics.effective_sample_size(x[None]), nan=draws)
            rows = (x.mean(0), 6), (x.std(0), 4), (ess, 2)
            found[site] = [[float(f"{v:.{digits}g}") for v in row] for row, digits in rows]
    return found
