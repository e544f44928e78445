"""Run posteriors that are far from Gaussian with default settings, against their references.

    python -m calibration.references [MODEL ...] [--folder FOLDER] [--seeds 10]

FOLDER has a subfolder for each model of `reference_models.MODELS`, with posteriordb's data.json and
a reference.json of "mean", "sd" and "mcse_mean". Without it, only the models that need none run.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import numpy as np
import torch

import mlmc_torch as mt
from calibration import reference_models as models
from calibration.case import flat
from calibration.gibbs import horseshoe_by_gibbs

TOLERANCE = 0.03


def published(name, folder):
    subfolder, build = models.MODELS[name]
    data, truth = (
        json.loads((folder / subfolder / f"{file}.json").read_text())
        for file in ("data", "reference")
    )
    return build(data), truth["mean"], truth["sd"], truth.get("mcse_mean", 0.0)


def sparse_regression():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 100))
    y = X[:, :5] @ [2, -1.5, 1, 0.5, -0.3] + rng.normal(size=2000)
    return models.horseshoe(X, y), *horseshoe_by_gibbs(X, y)


OWN = {
    "eight_schools": lambda: (models.eight_schools(), *models.schools_by_quadrature(), 0),
    "eight_schools_centred": lambda: (
        models.eight_schools_centred(),
        *models.schools_by_quadrature(),
        0,
    ),
    "funnel_v": lambda: (models.funnel(lambda x: x[0]), 0.0, 3.0, 0),
    "funnel": lambda: (models.funnel(), 0.0, [3.0] + [np.exp(9 / 4)] * 9, 0),
    "horseshoe": sparse_regression,
}


def row(name, problem, mean, sd, noise, seeds):
    """Return a line of the table. A miss is in units of our error and the reference's together."""
    runs = []
    for seed in seeds:
        started = time.process_time()
        result = mt.estimate(problem, sd_tol=TOLERANCE, seed=seed, progress=False)
        miss = np.abs(flat(result.value) - mean) / np.hypot(flat(result.error), noise)
        off = np.abs(flat(result.sd) / sd - 1)
        runs.append((result.converged, miss.max(), off.max(), time.process_time() - started))
    converged, misses, offs, seconds = np.array(runs).T
    cells = [f"{converged.sum():.0f} of {len(runs)}", f"{misses.max():.1f}", f"{offs.max():.1%}"]
    return f"| {name} | {' | '.join(cells)} | {np.median(seconds):.2g} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="*", help="by default, all that can run")
    parser.add_argument("--folder", type=Path)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    known = [*OWN, *(name for name in models.MODELS if options.folder and name not in OWN)]
    if unknown := [name for name in options.models if name not in known]:
        parser.error(f"cannot run {unknown[0]}; give --folder, or choose from {', '.join(known)}")
    torch.set_num_threads(1)
    warnings.simplefilter("always", mt.ConvergenceWarning)
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    print(
        "| Model | Converged | Worst mean, in errors | Worst sd | Seconds |\n|---|---|---|---|---|"
    )
    for name in options.models or known:
        case = OWN[name]() if name in OWN else published(name, options.folder)
        print(row(name, *case, seeds), flush=True)


if __name__ == "__main__":
    main()
