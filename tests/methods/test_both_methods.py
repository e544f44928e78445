"""What every method keeps: seeds, threads, checkpoints, time limits, files and plots."""

import time

import pytest
import torch
from marks import slow
from matplotlib import pyplot
from quasi_toy import Smooth

import mlmc_torch as mt

TOLERANCES = {"qmc": 1e-3, "unbiased": 0.01}
pytestmark = pytest.mark.parametrize("method", TOLERANCES)


def run(method, problem=None, **options):
    options = {"atol": TOLERANCES[method], "seed": 0} | options
    return mt.estimate(problem or Smooth(chunk=1000), method=method, **options)


def assert_same(result, expected):
    assert (result.value, result.error, result.sd) == (expected.value, expected.error, expected.sd)
    assert result.levels.equals(expected.levels)


def test_the_seed_fixes_the_result_and_leaves_the_global_generator(method):
    before = torch.get_rng_state()
    assert_same(run(method), run(method))
    assert run(method, seed=1).value != run(method).value
    assert torch.equal(torch.get_rng_state(), before)


def test_threads_change_nothing(method):
    problem, before = Smooth(chunk=1000), torch.get_num_threads()
    problem.thread_safe = True
    torch.set_num_threads(2)
    try:
        result = run(method, problem)
    finally:
        torch.set_num_threads(before)
    expected = run(method)
    torch.testing.assert_close((result.value, result.error), (expected.value, expected.error))


@pytest.mark.parametrize("share", [slow(0.2), 0.6, slow(0.95)])
def test_an_interrupted_run_resumes_to_the_same_result(method, share, tmp_path):
    whole = Smooth(chunk=1000)
    expected = run(method, whole)

    def interrupt(number, n):
        if number == round(share * whole.chunks) + 2 and not (tmp_path / "resumed").exists():
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(method, Smooth(chunk=1000, on_chunk=interrupt), checkpoint=tmp_path / "run")
    (tmp_path / "resumed").touch()
    for _ in range(2):
        problem = Smooth(chunk=1000, on_chunk=interrupt)
        assert_same(run(method, problem, checkpoint=tmp_path / "run"), expected)
    assert problem.chunks < whole.chunks / 2


def test_a_checkpoint_serves_other_tolerances_and_no_other_method(method, tmp_path):
    def payoff():
        return Smooth(lambda x: (x - 1).relu(), chunk=1000)

    path, atol = tmp_path / "run", TOLERANCES[method]
    loose = run(method, payoff(), atol=3 * atol, checkpoint=path)
    tight = run(method, payoff(), checkpoint=path)
    assert tight.converged
    assert tight.error <= atol
    assert abs(tight.value - loose.value) < 4 * loose.error
    assert run(method, payoff(), atol=3 * atol, checkpoint=path).value == tight.value
    with pytest.raises(ValueError, match="different method"):
        mt.estimate(payoff(), checkpoint=path)


def test_a_run_out_of_time_returns_what_it_has_with_its_bias(method):
    problem = Smooth(on_chunk=lambda number, n: time.sleep(0.5 * (number == 6)))
    with pytest.warns(mt.ConvergenceWarning, match="max_seconds"):
        result = run(method, problem, atol=1e-5, max_seconds=0.5)
    assert result.bias > 0
    assert abs(result.value - Smooth.mean) < 4 * result.error


def test_a_result_is_saved_shown_and_plotted(method, tmp_path):
    result = run(method, Smooth(lambda x: {"x": x, "both": torch.stack([x, -x], 1)}))
    result.save(tmp_path / "result")
    loaded = mt.Result.load(tmp_path / "result")
    assert repr(loaded) == repr(result)
    assert loaded.levels.equals(result.levels)
    assert len(result.plot().axes) == 6
    pyplot.close("all")
