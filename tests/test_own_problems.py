"""The examples of own level samplers, reactions and distributions meet their true values."""

import runpy
import sys
from pathlib import Path

import pytest
import torch
from long_runs.test_devices import OneDevice
from matplotlib import pyplot

import mlmc_torch as mt
from examples.elliptic_pde import RandomRock, total_flow
from examples.parametric_integration import gaussian_integral

EXAMPLES = Path(__file__).parent.parent / "examples"


def meets(result, truth, name=None):
    value, error = (
        (result.value, result.error) if name is None else (result.value[name], result.error[name])
    )
    return result.converged and bool(((value - torch.as_tensor(truth)).abs() <= 4 * error).all())


OUTCOMES = {
    "parametric_integration": lambda f: meets(f["result"], (1 + f["points"]) ** -3),
    "elliptic_pde": lambda f: (
        meets(f["result"], 0) and abs(f["quartiles"].value[1]) < 4 * f["quartiles"].error[1]
    ),
    "credible_intervals": lambda f: (
        meets(f["interval"], f["exact"].ppf([0.025, 0.975]))
        and meets(f["density"], f["exact"].pdf(f["rates"]))
    ),
    "reaction_network": lambda f: (
        meets(f["mean"], f["law"] @ f["states"], "P")
        and meets(f["cdf"], f["law"].cumsum(0)[f["points"]], "P")
    ),
}


@pytest.mark.parametrize("name", OUTCOMES)
def test_a_quick_run(name, tmp_path, monkeypatch):
    picture = tmp_path / "plot.png"
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--output", str(picture)])
    found = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    pyplot.close("all")
    assert OUTCOMES[name](found)
    assert pyplot.imread(picture).std() > 0


def test_layers_of_rock_add_like_resistors():
    generator = torch.Generator().manual_seed(0)
    series, parallel = torch.rand(2, 8, generator=generator, dtype=torch.float64) + 0.1
    flow = total_flow(torch.outer(series, parallel)[None])
    assert float(flow) == pytest.approx(float(parallel.mean() / (1 / series).mean()))


def test_the_flow_converges_at_second_order():
    report = mt.check_levels(RandomRock(), levels=3, samples=200, seed=0)
    assert report.alpha == pytest.approx(2, abs=0.5)
    assert report.beta > report.gamma


def test_own_samplers_stay_on_their_device_and_never_read_it():
    for problem in (RandomRock("meta"), gaussian_integral(torch.ones(3, device="meta"))):
        with OneDevice():
            assert problem.sample_level(1, 5, torch.Generator()).coarse.is_meta
