"""Richardson–Romberg, nested and multi-index sums have all that the driver gives any other."""

from dataclasses import replace

import pandas as pd
import pytest
import torch
from toys import SUMS

import mlmc_torch as mt
from mlmc_torch.runtime.deadline import OutOfTimeError
from mlmc_torch.runtime.display.progress import Progress

pytestmark = pytest.mark.parametrize("name", SUMS)


def run(name, **options):
    problem, method = SUMS[name]()
    return mt.estimate(problem, method=method, seed=0, **options)


def assert_same(first, second):
    torch.testing.assert_close(first.value, second.value, rtol=1e-12, atol=0)
    torch.testing.assert_close(first.error, second.error, rtol=1e-9, atol=0)
    pd.testing.assert_frame_equal(first.levels, second.levels, check_index_type=False)


@pytest.mark.parametrize(
    ("options", "bound"),
    [
        ({"rtol": 0.01}, lambda table: 0.01 * table["value"].abs()),
        ({"sd_tol": 0.03}, lambda table: 0.03 * 1.2 * table["sd"]),
        ({"atol": 0.05, "confidence": 0.95}, lambda table: 0.05),
    ],
    ids=["rtol", "sd_tol", "confidence"],
)
def test_each_tolerance_is_met_in_every_component(name, options, bound):
    result = run(name, **options)
    table = result.summary()
    error = table["error"]
    if "confidence" in options:
        error = table["bias"] + 1.9599 * table["std_error"]
    assert result.converged
    assert (error <= bound(table))[:2].all()
    assert ((table["value"] - [1, -3, 7]).abs() <= 4 * table["error"] + 1e-12).all()


def stop_at(monkeypatch, chunks, error):
    calls = iter(range(chunks))

    def advance(self, work):
        if next(calls, None) is None:
            raise error

    monkeypatch.setattr(Progress, "advance", advance)


def test_an_interrupted_run_resumes_to_the_same_result(name, tmp_path, monkeypatch):
    whole, path = run(name, atol=0.02), tmp_path / "run"
    for chunks in (1, 4, len(whole.levels)):
        with monkeypatch.context() as patch:
            stop_at(patch, chunks, KeyboardInterrupt)
            try:
                run(name, atol=0.02, checkpoint=path)
            except KeyboardInterrupt:
                assert not mt.Result.load(path).converged
    assert_same(run(name, atol=0.02, checkpoint=path), whole)
    assert_same(mt.Result.load(path), whole)
    whole.save(tmp_path / "result")
    assert_same(loaded := mt.Result.load(tmp_path / "result"), whole)
    assert repr(replace(loaded, seconds=0)) == repr(replace(whole, seconds=0))


def test_a_tighter_tolerance_goes_on_from_a_round_that_was_cut(name, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        stop_at(patch, 2, OutOfTimeError)
        with pytest.warns(mt.ConvergenceWarning, match="max_seconds"):
            late = run(name, atol=0.05, checkpoint=tmp_path / "run", max_seconds=100)
    assert abs(late.value["x"][0] - 1) < 4 * late.error["x"][0]
    result = run(name, atol=0.02, checkpoint=tmp_path / "run")
    assert result.converged
    assert abs(result.value["x"][0] - 1) < 4 * result.error["x"][0]
