"""Every example runs, reaches a sensible answer, and saves its plot."""

import operator
import re
import runpy
import sys
from pathlib import Path

import pytest
import torch
from marks import slow
from matplotlib import pyplot

import mlmc_torch as mt
from calibration.reference_models import schools_by_quadrature

EXAMPLES = sorted((Path(__file__).parent.parent / "examples").glob("*.py"))
# These draw convergence studies of the gallery's problems, which tests/problems has quick tests of.
STUDIES = {
    *(
        "adaptive_meshes",
        "drift_blowup",
        "fene_polymer",
        "invariant_measures",
        "langevin_splitting",
    ),
    *("logistic_couplings", "multi_index_pde", "option_prices", "stiff_equations"),
}


def meets(result, truth, name=None):
    value, error = (
        (result.value, result.error) if name is None else (result.value[name], result.error[name])
    )
    return result.converged and bool(((value - torch.as_tensor(truth)).abs() <= 4 * error).all())


def known_runs(found):
    """Return the truth, the ``atol`` and the result of each run on an entry of the gallery."""
    return [
        (problem.true_value, options["atol"], result)
        for problem, options, result in found["runs"]
        if getattr(problem, "true_value", None) is not None
    ]


def meets_tolerances(found):
    misses = [
        (result.value - truth).abs().max() / atol for truth, atol, result in known_runs(found)
    ]
    return max(misses) <= 4 and all(result.converged for *_, result in found["runs"])


def meets_true_values(found):
    within_bars = (meets(result, truth) for truth, _, result in known_runs(found))
    return meets_tolerances(found) and all(within_bars)


def is_far_tail(truth):
    return bool(torch.as_tensor(truth).abs().max() < 1e-40)


def shows_convergence(found):
    return "Result: converged" in found["printed"]


OUTCOMES = {
    "sklearn_pipeline": lambda found: found["best"]["model"].summary().loc["hour", "lower"] > 0,
    "own_model": lambda found: found["result"].value["delay_per_hour"] > 0,
    "logistic_couplings": lambda found: meets(found["fast"], found["problem"].true_value),
    "flight_effects": lambda found: found["result"].value["coefficients"][2] > 0,
    "eight_schools": lambda found: meets(found["result"], schools_by_quadrature()[0][8], "mean"),
    "time_series": lambda found: all(
        abs(found["result"].value[name] - value) < 4 * found["result"].sd[name]
        for name, value in found["truth"].items()
    ),
    "last_layer": lambda found: found["result"].converged,
    "digits_network": lambda found: found["wrong"].float().mean() < 0.1,
    # 47.7 of 50 are expected, with an sd of 1.5.
    "gpu": lambda found: found["result"].converged and found["near"] >= 42,
    "adaptive_meshes": lambda found: shows_convergence(found) and meets_true_values(found),
    "drift_blowup": lambda found: shows_convergence(found) and meets_true_values(found),
    "fene_polymer": shows_convergence,
    "stiff_equations": lambda found: (
        meets_tolerances(found)
        and all(
            meets(result, truth) for truth, _, result in known_runs(found) if not is_far_tail(truth)
        )
    ),
    "quasi_monte_carlo": lambda found: (
        meets(found["result"], 5.7630881) and abs(found["result"].value - 5.7630881) < 4 * 0.02
    ),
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


@pytest.mark.filterwarnings("error::mlmc_torch.ConvergenceWarning")
@pytest.mark.parametrize(
    "script",
    [slow(x) if x.stem in STUDIES else x for x in EXAMPLES],
    ids=lambda script: script.stem,
)
def test_a_quick_run(script, tmp_path, monkeypatch, capsys):
    picture, estimate, runs = tmp_path / "plot.png", mt.estimate, []

    def recorded(problem, **options):
        runs.append((problem, options, result := estimate(problem, **options)))
        return result

    monkeypatch.setattr(mt, "estimate", recorded)
    monkeypatch.setattr(sys, "argv", [script.stem, "--quick", "--output", str(picture)])
    with torch.random.fork_rng():
        found = runpy.run_path(str(script), run_name="__main__")
    pyplot.close("all")
    found |= {"runs": runs, "printed": capsys.readouterr().out}
    assert OUTCOMES.get(script.stem, meets_true_values)(found)
    assert pyplot.imread(picture).std() > 0


@pytest.mark.parametrize("name", sorted(STUDIES))
def test_a_study_starts_and_uses_names_that_exist(name, monkeypatch, capsys):
    script = EXAMPLES[0].with_stem(name)
    monkeypatch.setattr(sys, "argv", [name, "--help"])
    with pytest.raises(SystemExit):
        runpy.run_path(str(script), run_name="__main__")
    assert "--quick" in capsys.readouterr().out
    used = re.findall(r"\bmt\.((?:problems\.)?\w+)", script.read_text(encoding="utf-8"))
    assert all(operator.attrgetter(path)(mt) for path in used)


FAR_TAIL = pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="the second moment, 4e-44, rests on paths too rare to be drawn: see docs/limits.md",
)


@pytest.mark.parametrize(
    "integrator",
    [pytest.param(mt.EulerMaruyama(), marks=FAR_TAIL), mt.SROCK(variant="s-rock"), mt.SROCK()],
    ids=repr,
)
def test_the_stiff_examples_far_tail_is_within_its_error_bar(integrator):
    problem = mt.problems.linear(-100.0, integrator=integrator)
    assert is_far_tail(problem.true_value)
    assert meets(mt.estimate(problem, atol=2e-3, seed=0), problem.true_value)
