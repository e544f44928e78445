"""Seconds to 0.01 sd in logistic models with crossed group effects, against NumPyro's NUTS.

NUTS would take hours, so its time is scaled from a short run, centred and non-centred. Every doubt
goes its way. It starts in equilibrium with the posterior's own variances as its mass matrix, and
neither that nor compiling is counted. Only the coefficients and the groups' sds have to mix. Their
effective sample size is the upper bound that a reversible chain's mean squared jump gives.
"""

import argparse
import resource
import sys
import time
from pathlib import Path

import numpy as np
import torch

import mlmc_torch as mt

sys.path.insert(0, str(Path(__file__).parent.parent))
from calibration.hierarchical import FORMS, table

SD_TOL = 0.01


def potential(X, y, groups, centred):
    import jax.numpy as jnp
    import numpyro.distributions as dist

    X, y = jnp.asarray(X.numpy()), jnp.asarray(y.numpy())
    groups = {name: jnp.asarray(codes.numpy()) for name, codes in groups.items()}

    def energy(p):
        eta, total = X @ p["coefficients"], dist.Normal(0, 2.5).log_prob(p["coefficients"]).sum()
        for name, codes in groups.items():
            sd, own = jnp.exp(p[f"sd_{name}"]), p[f"effects_{name}"]
            total += dist.HalfNormal(1).log_prob(sd) + p[f"sd_{name}"]
            total += dist.Normal(0, sd if centred else 1).log_prob(own).sum()
            eta += (own if centred else sd * own)[codes]
        return -total - dist.Bernoulli(logits=eta).log_prob(y).sum()

    return energy


def in_nuts_coordinates(draws, groups, centred):
    """Return the draws with log sds, and with standardised effects unless ``centred``."""
    values = {name: value.flatten(0, 1).numpy() for name, value in draws.values.items()}
    for name in groups:
        if not centred:
            values[f"effects_{name}"] = values[f"effects_{name}"] / values[f"sd_{name}"][:, None]
        values[f"sd_{name}"] = np.log(values[f"sd_{name}"])
    return dict(sorted(values.items()))


def nuts_seconds(energy, values, seconds):
    """Adapt the step for a third of ``seconds``, and scale from the rest. Return the draws too."""
    import jax
    from numpyro.infer.hmc import hmc

    variances = {name: value.var(0) for name, value in values.items()}
    mass = np.concatenate([variance.ravel() for variance in variances.values()])
    start, step = hmc(energy, algo="NUTS")
    options = {"inverse_mass_matrix": mass, "adapt_mass_matrix": False, "step_size": 0.05}
    first = {name: value[-1] for name, value in values.items()}
    state, step = start(first, 10**6, rng_key=jax.random.key(0), **options), jax.jit(step)
    state = jax.block_until_ready(step(state))
    end = time.perf_counter() + seconds / 3
    while time.perf_counter() < end:
        state = jax.block_until_ready(step(state))
    # Past the warm-up's count the step is fixed, at the average of those tried.
    averaged = jax.numpy.exp(state.adapt_state.ss_state[1])
    state = state._replace(
        i=state.i + 10**6, adapt_state=state.adapt_state._replace(step_size=averaged)
    )
    shared = [name for name in values if not name.startswith("effects_")]
    path, started = [], time.perf_counter()
    while time.perf_counter() < started + 2 * seconds / 3 or len(path) < 6:
        state = step(state)
        path.append(np.hstack([state.z[name] / np.sqrt(variances[name]) for name in shared]))
    each = (time.perf_counter() - started) / len(path)
    # Two standard errors are added to the jump, since the least of several noisy ones is too low.
    gap = np.square(np.diff(path, axis=0)).mean(0).min() / 2 * (1 + 2 * np.sqrt(2 / len(path)))
    return each * (2 - gap) / gap / SD_TOL**2, len(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["verbagg", "insteval", "flights"])
    parser.add_argument("--seconds", type=float, default=20, help="for each run of NUTS")
    parser.add_argument("--written", nargs="*", default=["verbagg"], help="as a user's model too")
    arguments = parser.parse_args()
    ours = {}
    # All of ours run first, so that JAX has no part in the peak memory.
    jobs = [(name, "built-in") for name in arguments.names]
    written = [name for name in arguments.names if name in arguments.written]
    jobs += [(name, form) for name in written for form in ("centred", "non-centred")]
    for name, form in jobs:
        data, started = table(name), time.perf_counter()
        result = mt.estimate(FORMS[form](*data), sd_tol=SD_TOL, seed=0)
        ours.setdefault(name, {})[form] = seconds = time.perf_counter() - started
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(
            f"{name}, {form}: converged={result.converged} in {seconds:.1f} s, "
            f"peak memory so far {peak:.2f} GB, {torch.get_num_threads()} threads",
            flush=True,
        )
    for name, forms in ours.items():
        X, y, groups = table(name)
        model = mt.HierarchicalRegression(X, y, groups)
        draws, times = mt.sample(model, draws=12, chains=32, seed=0), []
        for centred in (True, False):
            values = in_nuts_coordinates(draws, groups, centred)
            scaled, count = nuts_seconds(
                potential(X, y, groups, centred), values, arguments.seconds
            )
            times.append(scaled)
            form = "centred" if centred else "non-centred"
            print(f"{name}: NUTS, {form}: {scaled:,.0f} s, scaled from {count} draws", flush=True)
        for form, seconds in forms.items():
            print(f"{name}, {form}: {min(times) / seconds:,.1f} times sooner than the better NUTS")


if __name__ == "__main__":
    main()
