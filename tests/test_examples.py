"""Every example runs, reaches a sensible answer, and saves its plot."""

import runpy
import sys
from pathlib import Path

import pytest
import torch
from matplotlib import pyplot

import mlmc_torch as mt

EXAMPLES = sorted((Path(__file__).parent.parent / "examples").glob("*.py"))


def meets(result, truth, name=None):
    value, error = (
        (result.value, result.error) if name is None else (result.value[name], result.error[name])
    )
    return result.converged and bool(((value - torch.as_tensor(truth)).abs() <= 4 * error).all())


def meets_true_values(found):
    """For the scripts that estimate entries of the gallery, each to an ``atol``."""
    misses = [
        float((result.value - problem.true_value).abs().max()) / options["atol"]
        for problem, options, result in found["runs"]
        if getattr(problem, "true_value", None) is not None
    ]
    return max(misses) <= 4 and all(result.converged for *_, result in found["runs"])


OUTCOMES = {
    "sklearn_pipeline": lambda found: found["best"]["model"].summary().loc["hour", "lower"] > 0,
    "own_model": lambda found: found["result"].value["delay_per_hour"] > 0,
    "logistic_couplings": lambda found: meets(found["fast"], found["problem"].true_value),
    "last_layer": lambda found: found["result"].converged,
    "digits_network": lambda found: found["wrong"].float().mean() < 0.1,
    # 47.7 of 50 are expected, with an sd of 1.5.
    "gpu": lambda found: found["result"].converged and found["near"] >= 42,
    "fene_polymer": lambda found: all(result.converged for *_, result in found["runs"]),
    "quasi_monte_carlo": lambda found: meets(found["result"], 5.7630881),
    "unbiased_average": lambda found: abs(found["means"][-1] - 1) < 4 * found["noise"][-1],
    "parametric_integration": lambda found: meets(found["result"], (1 + found["points"]) ** -3),
    "elliptic_pde": lambda found: (
        meets(found["result"], 0)
        and abs(found["quartiles"].value[1]) < 4 * found["quartiles"].error[1]
    ),
    "credible_intervals": lambda found: (
        meets(found["interval"], found["exact"].ppf([0.025, 0.975]))
        and meets(found["density"], found["exact"].pdf(found["rates"]))
    ),
    "reaction_network": lambda found: (
        meets(found["mean"], found["law"] @ found["states"], "P")
        and meets(found["cdf"], found["law"].cumsum(0)[found["points"]], "P")
    ),
}


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.stem)
def test_a_quick_run(script, tmp_path, monkeypatch):
    picture, estimate, runs = tmp_path / "plot.png", mt.estimate, []

    def recorded(problem, **options):
        runs.append((problem, options, result := estimate(problem, **options)))
        return result

    monkeypatch.setattr(mt, "estimate", recorded)
    monkeypatch.setattr(sys, "argv", [script.stem, "--quick", "--output", str(picture)])
    with torch.random.fork_rng():
        found = runpy.run_path(str(script), run_name="__main__")
    pyplot.close("all")
    assert OUTCOMES.get(script.stem, meets_true_values)({**found, "runs": runs})
    assert pyplot.imread(picture).std() > 0
