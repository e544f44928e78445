"""The level samplers that the examples define."""

import pytest
import torch
from long_runs.test_devices import OneDevice

import mlmc_torch as mt
from examples.elliptic_pde import RandomRock, total_flow
from examples.parametric_integration import gaussian_integral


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
