"""NumPyro's NUTS and nutpie on the models of calibration/reference_models.py."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.flatten_util import ravel_pytree
from numpyro import deterministic, factor, sample
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_value
from numpyro.infer.util import initialize_model

numpyro.set_host_device_count(2)
_WARMUP, _DRAWS = 500, 2000


def _flat(name, support=dist.constraints.real, shape=()):
    return sample(name, dist.ImproperUniform(support, (), shape))


def _report(*parts):
    deterministic("quantity", jnp.concatenate([jnp.ravel(part) for part in parts]))


def eight_schools(data, centred=False):
    mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5))
    population = dist.Normal(mu, tau) if centred else dist.Normal(0, 1)
    theta = sample("theta", population.expand(data["y"].shape))
    theta = theta if centred else mu + tau * theta
    sample("y", dist.Normal(theta, data["sigma"]), obs=data["y"])
    _report(theta, mu, tau)


def _linear(columns, y, sigma):
    beta = _flat("beta", shape=(1 + len(columns),))
    sample("y", dist.Normal(beta[0] + beta[1:] @ jnp.stack(columns), sigma), obs=y)
    _report(beta, sigma)


def kidiq(data):
    _linear([data["mom_iq"]], data["kid_score"], sample("sigma", dist.HalfCauchy(2.5)))


def mesquite(data):
    sizes = ("diam1", "diam2", "canopy_height", "total_height", "density")
    columns = [*(np.log(data[name]) for name in sizes), data["group"]]
    _linear(columns, np.log(data["weight"]), _flat("sigma", dist.constraints.positive))


def german_credit(data):
    w = sample("w", dist.Normal(0, 1).expand(data["X"].shape[1:]))
    sample("y", dist.Bernoulli(logits=data["X"] @ w), obs=data["y"])
    _report(w)


def garch11(data):
    y, mu, alpha0 = data["y"], _flat("mu"), _flat("alpha0", dist.constraints.positive)
    alpha1 = sample("alpha1", dist.Uniform())
    beta1 = (1 - alpha1) * sample("share", dist.Uniform())
    factor("jacobian", jnp.log1p(-alpha1))
    first, push = jnp.asarray(data["sigma1"] ** 2), alpha0 + alpha1 * (y[:-1] - mu) ** 2
    later = jax.lax.scan(lambda v, added: (added + beta1 * v,) * 2, first, push)[1]
    sample("y", dist.Normal(mu, jnp.sqrt(jnp.append(first, later))), obs=y)
    _report(mu, alpha0, alpha1, beta1)


def gp_pois_regr(data):
    x, rho, alpha = data["x"], sample("rho", dist.Gamma(25, 4)), sample("alpha", dist.HalfNormal(2))
    kernel = alpha**2 * jnp.exp(-((x[:, None] - x) ** 2) / (2 * rho**2)) + 1e-10 * jnp.eye(len(x))
    f = jnp.linalg.cholesky(kernel) @ sample("z", dist.Normal(0, 1).expand(x.shape))
    factor("k", (data["k"] * f - jnp.exp(f)).sum())
    _report(rho, alpha, f)


def hmm_drive_0(data):
    theta = sample("theta", dist.Dirichlet(data["alpha"]))
    phi, rate = (_flat(n, dist.constraints.positive_ordered_vector, (2,)) for n in ("phi", "rate"))
    factor("prior", -((jnp.stack([phi, rate]) - jnp.array([0, 3])) ** 2).sum() / 2)
    emissions = jnp.log(phi * rate) - phi * data["u"][:, None] - rate * data["v"][:, None]

    def step(forward, row):
        return jax.nn.logsumexp(forward[:, None] + jnp.log(theta), 0) + row, None

    factor("y", jax.nn.logsumexp(jax.lax.scan(step, emissions[0], emissions[1:])[0]))
    _report(theta, phi, rate)


def _prepared(name, data):
    """Return the model without arguments, and its start. A random one can miss the HMM's mode."""
    numpyro.enable_x64(name == "gp_pois_regr")
    arrays = {key: np.array(value, float) for key, value in data.items()}
    rising = np.array([1.0, 2.0])
    start = {"theta": np.full((2, 2), 0.5), "phi": rising, "rate": rising} if "hmm" in name else {}
    model, options = globals()[name.removesuffix("_centred")], [True] * name.endswith("_centred")
    return lambda: model(arrays, *options), init_to_value(values=start)


def _record(setup, sampling, values, divergences):
    least = float(effective_sample_size(np.asarray(values, float)).min())
    return {"setup": setup, "per_effective_draw": sampling / least, "divergences": int(divergences)}


def nuts(name, data):
    """Time one compilation of the usual call, on two devices, and tell its parts apart.

    JAX reports its compilation, and the rest is shared out by the number of draws.
    """
    model, start = _prepared(name, data)
    mcmc = MCMC(
        NUTS(model, init_strategy=start),
        num_warmup=_WARMUP,
        num_samples=_DRAWS,
        num_chains=2,
        progress_bar=False,
    )
    compiling = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds) if "/compile/" in event else None
    )
    started = time.perf_counter()
    mcmc.run(jax.random.key(0), extra_fields=["diverging"])
    values = np.asarray(mcmc.get_samples(group_by_chain=True)["quantity"])
    whole = time.perf_counter() - started
    sampling = max(whole - sum(compiling), 0) * _DRAWS / (_WARMUP + _DRAWS)
    return _record(whole - sampling, sampling, values, mcmc.get_extra_fields()["diverging"].sum())


def nutpie(name, data):
    """Time nutpie's own NUTS and adaptation, on the gradient that JAX compiles."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    model, start = _prepared(name, data)
    started = time.perf_counter()
    info = initialize_model(jax.random.key(0), model, init_strategy=start)
    first, unravel = ravel_pytree(info.param_info.z)
    slope = jax.jit(jax.value_and_grad(lambda x: -info.potential_fn(unravel(x))))
    slope(np.asarray(first))

    def log_density(x):
        value, gradient = slope(x.astype(first.dtype))
        return float(value), np.asarray(gradient, float)

    compiled = from_pyfunc(
        len(first),
        lambda: log_density,
        lambda *_: lambda x: {"x": x},
        [np.dtype(float)],
        [(len(first),)],
        ["x"],
        make_initial_point_fn=lambda _: np.asarray(first, float),
    )
    ready = time.perf_counter()
    trace = nutpie.sample(compiled, draws=_DRAWS, chains=2, cores=2, seed=0, progress_bar=False)
    running = time.perf_counter() - ready
    steps = [
        float(part["n_steps"].sum()) for part in (trace.warmup_sample_stats, trace.sample_stats)
    ]
    sampling = running * steps[1] / sum(steps)
    quantity = jax.jit(jax.vmap(jax.vmap(lambda x: info.postprocess_fn(unravel(x))["quantity"])))
    values = quantity(trace.posterior["x"].to_numpy().astype(first.dtype))
    setup = ready - started + running - sampling
    return _record(setup, sampling, values, trace.sample_stats["diverging"].sum())
