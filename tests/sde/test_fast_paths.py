"""Threads, compilation and bulk noise change the speed, and not the answer."""

import functools
import math
import shutil
import threading

import pytest
import torch
from marks import slow
from scipy import stats

import mlmc_torch as mt
from mlmc_torch.runtime.native import toolchain
from mlmc_torch.runtime.streams import Streams, normal

FORCED = mt.SDE(lambda t, x: torch.cos(t) - x, lambda t, x: 0.3 * x)
MEAN = (math.cos(1) + math.sin(1) + math.exp(-1)) / 2


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


def test_threads_do_not_change_a_result(threads):
    results, paths = [], []
    for count in (1, 2):
        threads(count)
        results.append(mt.estimate(mt.FiniteHorizon(FORCED, [1.0], 1.0), atol=4e-4, seed=0))
        paths.append(mt.solve(FORCED, torch.ones(150_000, 1), [0, 1], step_size=0.1, seed=0))
        assert torch.get_num_threads() == count
    torch.testing.assert_close(results[0].value, results[1].value)
    assert abs(results[1].value - MEAN) < 4 * results[1].error
    assert torch.equal(*paths)
    assert len(paths[0][1].unique()) > 140_000


def test_solve_keeps_forward_mode_off_threads(threads):
    seen = set()

    def drift(t, x):
        seen.add(threading.current_thread())
        return -torch.func.jvp(torch.sin, (x,), (torch.ones_like(x),))[1]

    threads(2)
    paths = mt.solve(mt.SDE(drift, 0.0), torch.zeros(150_000, 1), [0, 1], step_size=1)
    assert seen == {threading.current_thread()}
    assert (paths[1] == -1).all()


def test_paths_that_interact_or_have_their_own_parameters_stay_in_one_batch():
    x0 = torch.linspace(0, 2, 100_000)[:, None]
    for drift, expected in [
        (lambda t, x: x.mean(0) - x, 1 + 0 * x0),
        (lambda t, x: x0 * x, x0 + x0**2),
    ]:
        torch.testing.assert_close(
            mt.solve(mt.SDE(drift, 0.0), x0, [0, 1], step_size=1)[1], expected
        )


@pytest.mark.skipif(not shutil.which("g++"), reason="needs a C++ compiler")
@pytest.mark.filterwarnings("error:Running eagerly")
@pytest.mark.parametrize("backend", ["eager", slow("inductor")])
def test_one_compilation_serves_every_level_and_gives_the_eager_result(
    backend, device, monkeypatch
):
    # The eager backend captures the graph as ever, and builds no code from it.
    monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend=backend))
    # A cumulative sum has no form in the C++ loop, and so goes to torch.compile.
    sde = mt.SDE(lambda t, x: torch.cos(t) - x.cumsum(1), FORCED.diffusion)
    problem = mt.FiniteHorizon(sde, torch.ones(1, device=device), 1.0, step_size=1 / 11)
    problem.may_skip_levels = False
    from torch._dynamo.utils import counters

    before = counters["stats"]["unique_graphs"]
    compiled, eager = (mt.estimate(problem, atol=1e-3, seed=0, compile=c) for c in (True, False))
    assert counters["stats"]["unique_graphs"] == before + 1
    torch.testing.assert_close(compiled.value, eager.value)
    assert abs(compiled.value - MEAN) < 4 * compiled.error


def test_an_equation_that_cannot_be_traced_runs_eagerly_with_one_line():
    problem = mt.FiniteHorizon(
        mt.SDE(lambda t, x: -x if x.sum() < 1e30 else x, 1.0), [1.0], 1.0, step_size=1 / 8
    )
    with pytest.warns(RuntimeWarning, match="Running eagerly") as caught:
        result = mt.estimate(problem, atol=0.02, seed=0, compile=True)
    (line,) = [str(warning.message) for warning in caught if warning.category is RuntimeWarning]
    assert "\n" not in line
    assert abs(result.value - math.exp(-1)) < 4 * result.error


def test_auto_does_not_compile_a_short_run(monkeypatch):
    monkeypatch.setattr(torch, "compile", lambda *a, **k: pytest.fail("compiled"))
    monkeypatch.setattr(toolchain, "build", lambda *a, **k: pytest.fail("built"))
    assert mt.estimate(mt.FiniteHorizon(FORCED, [1.0], 1.0), atol=2e-3, seed=0).converged
    with pytest.raises(ValueError, match="compile must be"):
        mt.estimate(mt.FiniteHorizon(FORCED, [1.0], 1.0), compile="yes")


def test_rounding_that_adds_up_over_the_steps_is_reported():
    problem = mt.FiniteHorizon(mt.SDE(lambda t, x: 0 * x + 1, 0.1), [1e4], 1.0, step_size=1e-3)
    with pytest.warns(mt.ConvergenceWarning, match="float64"):
        mt.estimate(problem, atol=3e-3, seed=0)


def test_bulk_float64_noise_is_normal():
    values = normal((1001, 999), torch.zeros((), dtype=torch.float64), Streams(0).generator("cpu"))
    assert stats.kstest(values.flatten(), "norm").pvalue > 1e-4
    assert abs(values.var() - 1) < 4 * (2 / values.numel()) ** 0.5
