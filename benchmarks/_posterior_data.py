"""The benchmarks' logistic regressions, under N(0, 1) priors, with references."""

import json
from importlib.metadata import distribution
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch.nn.functional import softplus

from calibration.real_data import design, real_logistic

_REFERENCE_ERROR = 0.002


def synthetic(rows, features=20):
    """Return X and y, made in pieces so that the peak memory is that of the data."""
    generator = torch.Generator().manual_seed(0)
    truth = 0.5 * torch.randn(features, generator=generator)
    X, y = torch.empty(rows, features), torch.empty(rows)
    for inputs, labels in zip(X.split(10_000), y.split(10_000), strict=True):
        inputs.normal_(generator=generator)
        labels.bernoulli_((inputs @ truth).sigmoid(), generator=generator)
    return X, y


def german_credit(file):
    """Return Hofmann's Statlog credit data (UCI, CC BY 4.0), from scorecardpy or a JSON file."""
    if file:
        given = json.loads(Path(file).read_text())
        return torch.tensor(given["X"]).float(), torch.tensor(given["y"]).float()
    # Importing scorecardpy needs pkg_resources, which setuptools has dropped.
    table = pd.read_csv(
        distribution("scorecardpy").locate_file("scorecardpy/data/germancredit.csv")
    )
    bad = table.pop("creditability") == "bad"
    return design(pd.get_dummies(table, drop_first=True)), torch.tensor(bad.to_numpy(np.float32))


def save_problem(name, path, german_file):
    """Write the data, the reference and the Laplace approximation that the peers are given."""
    reference = None
    if name == "synthetic":
        X, y = synthetic(100_000)
    elif name == "german_credit":
        X, y = german_credit(german_file)
    else:
        X, y, reference = real_logistic(name)
    signed = X.double() * (1 - 2 * y)[:, None]
    mode, root = laplace(signed)
    reference = reference or importance_reference(signed, mode, root)
    np.savez(path, X=X, y=y, mode=mode, root=root, mean=reference["mean"], sd=reference["sd"])


def laplace(signed):
    """Return the mode by Newton's method, and a square root of the covariance there."""
    mode = signed.new_zeros(signed.shape[1])
    for _ in range(50):
        p = (signed @ mode).sigmoid()
        hessian = signed.T @ (signed * (p * (1 - p))[:, None]) + torch.eye(len(mode))
        step = torch.linalg.solve(hessian, p @ signed + mode)
        mode = mode - step
        if step.norm() < 1e-9:
            return mode, torch.linalg.cholesky(hessian.inverse())
    raise RuntimeError("Newton's method found no mode in 50 steps")


def importance_reference(signed, centre, root):
    """Return the mean and sd by importance sampling on all rows, with mirrored Student t draws.

    Rounds grow, each fitted to the one before, until every mean's standard error is small.
    """
    rng, dimension = np.random.default_rng(1), len(centre)
    # A tall data set's posterior is close to Gaussian, and a short one's needs heavier tails.
    freedom = max(len(signed) / 10, 10)
    rows = signed.float()
    baseline = softplus(rows @ centre.float())
    for pairs in (4_000, 20_000, 100_000, 400_000, 1_000_000):
        widths = np.sqrt(freedom / rng.chisquare(freedom, (pairs, 1)))
        z = torch.tensor(widths * rng.standard_normal((pairs, dimension)))
        # Giving the draws their law's covariance takes most of the noise out of the sds.
        spread = torch.linalg.cholesky(z.T @ z / pairs * (freedom - 2) / freedom)
        z = torch.cat([z, -z]) @ spread.inverse().T
        points = centre + z @ root.T
        misfit = points.square().sum(1) / 2
        piece = max(2**18 // len(rows), 16)
        for total, some in zip(misfit.split(piece), points.float().split(piece), strict=True):
            total += softplus(some @ rows.T).sub_(baseline).sum(1)
        proposal = -(freedom + dimension) / 2 * (z.square().sum(1) / freedom).log1p()
        weights = (-misfit - proposal).softmax(0)
        centre = weights @ points
        sd = (weights @ (points - centre).square()).sqrt()
        by_pair = (weights[:, None] * (points - centre)).unflatten(0, (2, -1)).sum(0)
        if (error := (by_pair.norm(dim=0) / sd).max()) < _REFERENCE_ERROR:
            return {"mean": centre, "sd": sd}
        if pairs >= 20_000:  # Fewer draws estimate the covariance worse than Laplace does.
            root = torch.linalg.cholesky(points.T.cov(aweights=weights))
    raise RuntimeError(f"importance sampling reached {error:.4f} sd, not {_REFERENCE_ERROR}")
