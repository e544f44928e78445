"""Sparse logistic regressions: the memory of a large one, and a text model against NumPyro's NUTS.

NUTS has the estimator's posterior, in float32 with sparse products. Its time is scaled from a short
run that starts in equilibrium, with the posterior's own variances as its mass matrix. It is charged
the default 1000 warm-up draws at that pace, and the draws that bring every mean to the tolerance,
but no fewer than the estimator returns. Compiling is not counted. The estimator also runs until all
sds are within 1.5 × tol, so NUTS's time for that is given as well.
"""

import argparse
import resource
import time

import numpy as np
import torch
from scipy import sparse, special
from sklearn.feature_extraction.text import TfidfTransformer

import mlmc_torch as mt
from mlmc_torch.regression.estimation.scaling import Scaling
from mlmc_torch.sklearn import BayesianLogisticRegression

TOL, SD_RISK, WARM_UP, INTERCEPT_SCALE = 0.05, 0.01, 1000, 5.0


def large(rows=200_000, features=30_000, each=8):
    random = np.random.default_rng(0)
    entries = np.ones(rows * each, np.float32), random.integers(features, size=rows * each)
    X = sparse.csr_array((*entries, each * np.arange(rows + 1)), (rows, features))
    truth = random.normal(size=features)
    y = random.random(rows) < special.expit(X @ truth)
    started = time.perf_counter()
    result = mt.estimate(mt.PosteriorExpectation(mt.LogisticRegression(X, y)), sd_tol=0.1, seed=0)
    seconds, peak = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF)
    # The truth was drawn from the prior, so these scores should have an sd of 1.
    scores = (truth - result.value.numpy()) / result.sd.numpy()
    print(
        f"{rows:,} x {features:,}: converged={result.converged} in {seconds:.0f} s, peak memory "
        f"{peak.ru_maxrss / 1e6:.2f} GB, sd of (truth - mean) / sd {scores.std():.3f}",
        flush=True,
    )


def documents(count=2000, words=3000, length=30):
    """Return TF-IDF rows and labels. Words follow Zipf's law, tilted by the label."""
    random = np.random.default_rng(0)
    tilt, y = random.normal(0, 0.5, words), random.integers(2, size=count)
    shares = special.softmax(np.outer([-1, 1], tilt) - np.log(np.arange(1, words + 1)), axis=1)
    counts = random.multinomial(length, shares[y])
    return TfidfTransformer().fit_transform(sparse.csr_array(counts[:, counts.any(0)])), y


def nuts_seconds(X, y, model, seconds):
    import jax
    import jax.numpy as jnp
    from numpyro.diagnostics import effective_sample_size
    from numpyro.infer.hmc import hmc

    scaling = Scaling.standard(X, np.ones(len(y)), centred=True, balance=True)
    scaled = sparse.csr_array(X.multiply(1 / scaling.scale), dtype=np.float32)
    # Rows padded to one length are several times quicker in JAX than its own sparse matrices.
    filled = np.arange((counts := np.diff(scaled.indptr)).max()) < counts[:, None]
    values, columns = np.zeros(filled.shape, np.float32), np.zeros(filled.shape, np.int32)
    values[filled], columns[filled] = scaled.data, scaled.indices
    centre = jnp.asarray(scaling.centre / scaling.scale)

    def energy(w):
        eta = w[0] + (values * w[1:][columns]).sum(1) - centre @ w[1:]
        prior = (w[0] / INTERCEPT_SCALE) ** 2 + w[1:] @ w[1:]
        return (jax.nn.softplus(eta) - y * eta).sum() + prior / 2

    slopes = model.coef_draws_[:, 0]
    known = np.c_[model.intercept_draws_[:, 0] + slopes @ scaling.centre, slopes * scaling.scale]
    start, step = hmc(energy, algo="NUTS")
    options = {"inverse_mass_matrix": known.var(0), "adapt_mass_matrix": False, "step_size": 0.05}
    state = start(jnp.asarray(known[-1]), 100, rng_key=jax.random.key(0), **options)
    step = jax.jit(step)
    for _ in range(100):
        state = jax.block_until_ready(step(state))
    path, steps, started = [], 0, time.perf_counter()
    while time.perf_counter() < started + seconds or len(path) < 50:
        state = step(state)
        path.append(np.asarray(state.z))
        steps += int(state.num_steps)
    each = (time.perf_counter() - started) / len(path)
    offsets = (np.stack(path) - known.mean(0))[None]
    # The least of thousands of noisy estimates would be unfair to NUTS.
    for_means, for_sds = (
        np.quantile(np.abs(effective_sample_size(x)), 0.25) / len(path)
        for x in (offsets, offsets**2)
    )
    deviations = -special.ndtri(SD_RISK / 2 / len(centre))
    draws = max(1 / (TOL**2 * for_means), model.n_draws)
    with_sds = max(draws, (deviations / (1.5 * TOL)) ** 2 / 2 / for_sds)
    print(
        f"NUTS: {len(path)} draws of {steps / len(path):.0f} steps and {1000 * each:.1f} ms; "
        f"it needs {draws:.0f} for the means and {with_sds:.0f} for the sds"
    )
    return each * (WARM_UP + draws), each * (WARM_UP + with_sds)


def text(seconds):
    X, y = documents()
    times = {}
    for dtype in ("float64", "float32"):
        started = time.perf_counter()
        model = BayesianLogisticRegression(tol=TOL, dtype=dtype, random_state=0).fit(X, y)
        times[dtype] = time.perf_counter() - started
        print(f"TF-IDF {X.shape}, {dtype}: converged={model.converged_} in {times[dtype]:.1f} s")
    for goal, theirs in zip(("means", "sds too"), nuts_seconds(X, y, model, seconds), strict=True):
        ratios = ", ".join(f"{theirs / ours:.1f} in {dtype}" for dtype, ours in times.items())
        print(f"{goal}: NUTS takes {theirs:.0f} s; times sooner: {ratios}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["large", "text"])
    parser.add_argument("--seconds", type=float, default=15, help="for the run of NUTS")
    arguments = parser.parse_args()
    print(f"{torch.get_num_threads()} threads")
    if "large" in arguments.names:
        large()
    if "text" in arguments.names:
        text(arguments.seconds)


if __name__ == "__main__":
    main()
