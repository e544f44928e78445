"""A 512 × 10 softmax layer on 5,000 rows, against NumPyro's NUTS.

A whole run of NUTS is slow, so its time is scaled up from a short one, under the best conditions:
it starts from our means, and has our variances as its diagonal mass matrix. The sds are checked
against a longer run of NUTS in coordinates that are whitened by hand.
"""

import argparse
import resource
import time

import numpy as np
import torch
from scipy.linalg import helmert
from torch import nn
from torch.distributions import Categorical

import mlmc_torch as mt

FEATURES, CLASSES, CHAINS = 512, 10, 2


def ours(X, y):
    """Return the weights' means, sds and errors, each ``(classes, features + 1)``, and the time."""
    started = time.perf_counter()
    posterior = mt.Posterior.from_module(
        nn.Linear(FEATURES, CLASSES),
        lambda output, y: Categorical(logits=output).log_prob(y),
        lambda params: -0.5 * sum(value.square().sum() for value in params.values()),
        data=(X, y),
    )
    result = mt.estimate(mt.PosteriorExpectation(posterior), sd_tol=0.1, seed=0)
    seconds, fields = time.perf_counter() - started, (result.value, result.sd, result.error)
    mean, sd, error = (torch.column_stack(list(field.values())).numpy() for field in fields)
    print(
        f"ours: converged={result.converged} in {seconds:.0f} s and "
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB, with "
        f"{result.counts['passes']:,.0f} passes; the worst error is {(error / sd).max():.3f} sd",
        flush=True,
    )
    return mean, sd, error, seconds


def nuts(columns, logits_of, prior_sd, y, start, warmup, seconds):
    """Return draws of u, ``(chains, draws, *start.shape)``, and the time of one iteration.

    The logits are ``logits_of(u) @ columns``. Chains run for ``seconds``, and 10 draws or more.
    """
    # JAX comes late, so that it adds nothing to our memory.
    import jax
    import numpyro
    from numpyro.infer.hmc import hmc

    numpyro.set_host_device_count(CHAINS)
    chosen, end = np.eye(CLASSES, dtype="f")[y].T, time.perf_counter() + seconds

    def potential(u):
        log_chances = jax.nn.log_softmax(logits_of(u) @ columns, 0)
        return ((u / prior_sd) ** 2).sum() / 2 - (log_chances * chosen).sum()

    begin, transition = hmc(potential, algo="NUTS")
    options = {"num_warmup": warmup, "step_size": 0.02, "adapt_mass_matrix": False}
    states = [begin(start, rng_key=jax.random.PRNGKey(chain), **options) for chain in range(CHAINS)]
    state, step = jax.tree.map(lambda *x: jax.numpy.stack(x), *states), jax.pmap(transition)
    for _ in range(warmup):
        state = jax.block_until_ready(step(state))
    draws, steps, started = [], [], time.perf_counter()
    while len(draws) < 10 or time.perf_counter() < end:
        state = step(state)
        draws.append(np.array(state.z))
        steps.append(np.array(state.num_steps))
    each = (time.perf_counter() - started) / len(draws)
    print(f"NUTS: {len(draws)} iterations of {np.mean(steps):.0f} steps, {each:.2f} s each")
    return np.stack(draws, 1), each


def report_time(label, each, seconds):
    """An error of 0.1 sd takes 100 independent draws, which NUTS's are taken to be."""
    for warmup in (0, 200, 1000):
        total = each * (warmup + 100 / CHAINS)
        print(f"{label}, {warmup} of warm-up: {total:.0f} s, {total / seconds:.1f} times ours")


def whitened(columns, y, mean, seconds):
    """Return draws of the weights less their mean over the classes, and one iteration's time."""
    contrasts = np.float32(helmert(CLASSES).T)
    spreads, axes = np.linalg.eigh(columns @ columns.T)
    widths = (1 + spreads / (3 * CLASSES)) ** -0.5
    turned, start = (axes * widths).T @ columns, contrasts.T @ mean @ axes / widths
    draws, each = nuts(turned, lambda u: contrasts @ u, 1 / widths, y, start, 40, seconds)
    return contrasts @ (draws * widths) @ axes.T, each


def report_agreement(draws, mean, sd, error):
    """The mean over the classes has exactly its prior, of variance 1 / classes."""
    from numpyro.diagnostics import effective_sample_size

    squares, count = (draws - draws.mean((0, 1))) ** 2, draws.shape[0] * draws.shape[1]
    variance = squares.mean((0, 1)) + 1 / CLASSES
    noise = squares.var((0, 1)) / effective_sample_size(squares).clip(1, count) / 4 / variance**2
    gaps, effective = sd / np.sqrt(variance) - 1, effective_sample_size(draws).clip(1, count)
    z = (mean - draws.mean((0, 1))) / np.hypot(error, draws.std((0, 1)) / np.sqrt(effective))
    print(
        f"Against {count} draws, our sds are off by {gaps.mean():+.1%} on average and by "
        f"{np.sqrt(np.mean(gaps**2)):.1%} rms, beside NUTS's own noise of "
        f"{np.sqrt(noise.mean()):.1%}. {np.mean(np.abs(gaps) < 0.05):.2%} are within 5%, and the "
        f"worst is {np.abs(gaps).max():.1%} off. The means differ by "
        f"{np.sqrt(np.mean(z**2)):.2f} joint errors rms, and at most {np.abs(z).max():.1f}."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=90, help="the time for the longer run")
    budget = parser.parse_args().seconds
    torch.manual_seed(0)
    X = torch.randn(5000, FEATURES).relu()
    y = Categorical(logits=(X - X.mean(0)) @ (0.15 * torch.randn(FEATURES, CLASSES))).sample()
    mean, sd, error, seconds = ours(X, y)
    columns, y = np.vstack([X.numpy().T, np.ones(len(X), "f")]), y.numpy()
    draws, each = whitened(columns, y, mean, budget)
    report_agreement(draws, mean, sd, error)
    report_time("NUTS whitened by hand", each, seconds)
    report_time("NUTS", nuts(columns, lambda u: u * sd, 1 / sd, y, mean / sd, 15, 0)[1], seconds)
