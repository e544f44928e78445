"""The Bayesian logistic regression of Giles, Majka, Szpruch, Vollmer and Zygalakis (2020)."""

import numpy as np
import torch
from scipy.special import expit, log_expit, softmax

from mlmc_torch.bayes.expectation import PosteriorExpectation
from mlmc_torch.bayes.samplers.langevin.samplers import SGLD
from mlmc_torch.regression.models.built_in import LogisticRegression

_ROWS = 100


def logistic_regression(
    coupling: str = "union",
    *,
    data_seed: int = 0,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str = "cpu",
) -> PosteriorExpectation:
    """E‖x − mode‖² for 100 simulated rows, by plain SGLD with the settings of section 6.3.

    The columns are two standard normals and a constant, and the prior is N(0, I). Level l has
    step 0.02 / 2^l, horizon 3 (l + 1) and batches of 20. The true value comes from quadrature.
    """
    rng = np.random.default_rng(data_seed)
    X = np.column_stack([rng.normal(size=(_ROWS, 2)), np.ones(_ROWS)])
    y = rng.random(_ROWS) < expit(X @ rng.normal(size=3) / 2)
    mode, truth = _mode_and_spread(X * np.where(y, 1, -1)[:, None])
    centre = torch.tensor(mode, dtype=dtype, device=device)
    problem = PosteriorExpectation(
        LogisticRegression(X, y).to(device, dtype),
        lambda x: (x - centre).square().sum(),
        sampler=SGLD.plain(step_size=0.02, batch_size=20, coupling=coupling),
        horizon=lambda level: 3 * (level + 1),
    )
    problem.true_value = centre.new_tensor(truth)
    return problem


def _mode_and_spread(signed_rows: np.ndarray) -> tuple[np.ndarray, float]:
    """Find the mode by Newton's method, and E‖x − mode‖² by the trapezoid rule around it."""
    mode = np.zeros(3)
    for _ in range(20):
        miss = expit(-signed_rows @ mode)
        covariance = np.linalg.inv((signed_rows.T * miss * (1 - miss)) @ signed_rows + np.eye(3))
        mode = mode + covariance @ (miss @ signed_rows - mode)
    grid = np.stack(np.meshgrid(*[np.arange(-8.0, 9)] * 3), -1).reshape(-1, 3)
    offsets = grid @ np.linalg.cholesky(covariance).T
    x = mode + offsets
    weights = softmax(log_expit(x @ signed_rows.T).sum(1) - (x**2).sum(1) / 2)
    return mode, float(weights @ (offsets**2).sum(1))
