"""A multinomial regression of 650 parameters: the estimator's time, and agreement with NUTS."""

import statistics
import time

import jax
import numpy as np
import numpyro
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from scipy.optimize import minimize
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import StandardScaler

import mlmc_torch as mt
from mlmc_torch.sklearn import BayesianLogisticRegression

numpyro.set_host_device_count(2)


def laplace(potential, dimension):
    """Return the mode of a JAX potential and the covariance there."""
    both = jax.jit(jax.value_and_grad(potential))
    found = minimize(
        lambda w: [np.float64(part) for part in both(w)],
        np.zeros(dimension),
        jac=True,
        method="L-BFGS-B",
    )
    return found.x, np.linalg.inv(np.float64(jax.hessian(potential)(found.x)))


def run_nuts(potential, mode, covariance):
    """Return two chains' draws, from the mode and with the covariance as mass matrix."""
    kernel = NUTS(
        potential_fn=potential,
        step_size=0.5,
        dense_mass=True,
        inverse_mass_matrix=np.float32(covariance),
        adapt_mass_matrix=False,
    )
    mcmc = MCMC(kernel, num_warmup=60, num_samples=3000, num_chains=2, progress_bar=False)
    mcmc.run(jax.random.key(0), init_params=np.float32([mode] * 2))
    return np.array(mcmc.get_samples(group_by_chain=True))


def estimator():
    pixels, labels = load_digits(return_X_y=True)
    X, _, y, _ = train_test_split(StandardScaler().fit_transform(pixels), labels, random_state=0)
    seconds = []
    for seed in range(3):
        started = time.perf_counter()
        assert BayesianLogisticRegression(tol=0.03, random_state=seed).fit(X, y).converged_
        seconds.append(time.perf_counter() - started)
    print(f"the estimator on {len(X):,} rows: {statistics.median(seconds):.1f} s", flush=True)


def agreement():
    pixels, labels = load_digits(return_X_y=True)
    X = np.column_stack([np.ones(len(pixels)), pixels / 16]).astype(np.float32)
    chosen = np.eye(10, dtype=np.float32)[labels]

    def potential(w):
        return w @ w / 2 - (jax.nn.log_softmax(X @ w.reshape(65, 10)) * chosen).sum()

    result = mt.estimate(mt.PosteriorExpectation(mt.MultinomialRegression(X, labels)), seed=0)
    values = run_nuts(potential, *laplace(potential, 650))
    noise = values.std((0, 1)) / np.sqrt(effective_sample_size(values))
    ours = result.summary()
    z = (ours["value"] - values.mean((0, 1))) / np.hypot(ours["error"], noise)
    print(
        f"digits: converged={result.converged} in {result.seconds:.1f} s; the means differ from "
        f"NUTS's by {np.sqrt((z**2).mean()):.2f} joint errors (rms), at most {z.abs().max():.1f}"
    )


if __name__ == "__main__":
    estimator()
    agreement()
