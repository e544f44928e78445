"""Every case of the study, by name."""

import functools
import importlib

from calibration.study import score, trial

FAMILIES = (
    "posteriors",
    "hmc",
    "real_data",
    "hierarchical",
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


def study(name, tight, seeds):
    """Score a case at its loose or its tight tolerance."""
    case = built(name)
    tolerance = case.tolerances[tight]
    return score(case, tolerance, [trial(case, tolerance, seed) for seed in seeds])
