"""Every case of the study, by name."""

import functools
import importlib
import json
from dataclasses import asdict

from calibration.study import Score, score, trial

FAMILIES = (
    "posteriors",
    "hmc",
    "choice",
    "real_data",
    "hierarchical",
    "mixed",
    "sparse",
    "series",
    "sdes",
    "options",
    "methods",
    "extensions",
    "sums",
)

CASES = {
    f"{family}.{make.__name__}": make
    for family in FAMILIES
    for make in importlib.import_module(f"calibration.{family}").CASES
}


@functools.cache
def built(name):
    return CASES[name]()


def study(name, tight, runs=None, first_seed=0):
    """Score a case at its loose or its tight tolerance."""
    case = built(name)
    tolerance, seeds = case.tolerances[tight], range(first_seed, first_seed + (runs or case.seeds))
    return score(case, tolerance, [trial(case, tolerance, seed) for seed in seeds])


def recorded(folder, name, tight, runs, first_seed):
    """Return a score from ``folder`` if it has one, and else work it out and keep it there."""
    path = folder and folder / f"{name}-{int(tight)}-{runs}-{first_seed}.json"
    if path and path.exists():
        return Score(**json.loads(path.read_text(encoding="utf-8")))
    score = study(name, tight, runs, first_seed)
    if path:
        folder.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(asdict(score)), encoding="utf-8")
    return score
