"""The posterior of `reference_models.horseshoe` by Gibbs sampling, which needs no gradient."""

import numpy as np


def horseshoe_by_gibbs(X, y, expected=5, sweeps=6000, chains=32, seed=0):
    """Return the coefficients' means, sds, and the means' standard errors.

    Each product τ λ takes a Metropolis step with its coefficient integrated out, and then each of
    the global scales takes one.
    """
    rng, (rows, columns) = np.random.default_rng(seed), X.shape
    gram, moment, global_scale = X.T @ X, X.T @ y, expected / (columns - expected) / rows**0.5
    beta, local = np.zeros((columns, chains)), np.full((columns, chains), np.log(global_scale))
    tau, slab, sigma = np.full(chains, np.log(global_scale)), np.zeros(chains), np.zeros(chains)

    def metropolis(x, width, log_density):
        proposal = x + width * rng.normal(size=x.shape)
        return np.where(
            rng.exponential(size=x.shape) > log_density(x) - log_density(proposal), proposal, x
        )

    def half_cauchy(log_ratio):
        return log_ratio - np.logaddexp(0, 2 * log_ratio)

    def precision(local, slab):
        return np.exp(-2 * local) + np.exp(-slab)

    def update_column(j):
        own = gram[j, j] * np.exp(-2 * sigma)
        pull = (moment[j] - gram[j] @ beta + gram[j, j] * beta[j]) * np.exp(-2 * sigma)

        def marginal(s):
            prior = precision(s, slab)
            return (pull**2 / (own + prior) - np.log1p(own / prior)) / 2 + half_cauchy(s - tau)

        local[j] = metropolis(local[j], 2.5, marginal)
        total = own + precision(local[j], slab)
        beta[j] = pull / total + rng.normal(size=chains) / np.sqrt(total)

    def of_tau(t):
        return half_cauchy(local - t).sum(0) + half_cauchy(t - np.log(global_scale))

    def of_slab(s):
        prior = precision(local, s)
        return (np.log(prior) - prior * beta**2).sum(0) / 2 - 2 * s - 8 * np.exp(-s)

    def of_sigma(s):
        squares = y @ y - 2 * moment @ beta + (beta * (gram @ beta)).sum(0)
        return -squares * np.exp(-2 * s) / 2 - (rows - 1) * s - np.exp(2 * s) / 2

    sums, warmup = np.zeros((2, columns, chains)), sweeps // 6
    for sweep in range(sweeps):
        for j in range(columns):
            update_column(j)
        tau, slab = metropolis(tau, 3 / columns**0.5, of_tau), metropolis(slab, 1.2, of_slab)
        sigma = metropolis(sigma, 1.7 / rows**0.5, of_sigma)
        sums += (sweep >= warmup) * np.stack([beta, beta**2])
    means, squares = sums / (sweeps - warmup)
    mean = means.mean(1)
    return mean, np.sqrt(squares.mean(1) - mean**2), means.std(1, ddof=1) / chains**0.5
