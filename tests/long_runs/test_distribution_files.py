"""Quantiles, distribution functions and densities resume from checkpoints."""

import pytest
import torch
from pretend_cuda import pretend_cuda
from scipy import stats
from toys import Geometric

import mlmc_torch as mt
from mlmc_torch.runtime.display.progress import Progress

ESTIMATORS = [mt.estimate_quantiles, mt.estimate_cdf, mt.estimate_density]


class Counted(Geometric):
    drawn = 0

    def chunk_size(self, level):
        return 400

    def sample_level(self, level, n, generator):
        self.drawn += n
        return super().sample_level(level, n, generator)


def run(estimator, problem, path=None, at=(0.3, 0.8), sd_tol=0.04):
    return estimator(problem, at, sd_tol=sd_tol, seed=0, checkpoint=path)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_run_that_is_interrupted_again_and_again_gives_the_uninterrupted_result(
    estimator, tmp_path, monkeypatch
):
    expected, chunks, interruptions = run(estimator, whole := Counted()), [], 0

    def interrupt(self, cost):
        chunks.append(cost)
        if len(chunks) % 9 == 0 and interruptions < 4:
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "advance", interrupt)
    while True:
        try:
            result = run(estimator, Counted(), tmp_path / "run")
            break
        except KeyboardInterrupt:
            interruptions += 1
    assert interruptions > 0
    assert result.summary().equals(expected.summary())
    assert result.cost == expected.cost
    assert run(estimator, again := Counted(), tmp_path / "run").summary().equals(result.summary())
    assert again.drawn < whole.drawn / 2


def test_a_tighter_tolerance_reuses_samples_and_other_questions_are_refused(tmp_path):
    path = tmp_path / "run"
    run(mt.estimate_cdf, first := Counted(), path)
    before = path.read_bytes()
    for estimator, problem, at, what in [
        (mt.estimate_cdf, Counted(), (0.3, 0.7), "choice of points"),
        (mt.estimate_density, Counted(), (0.3, 0.8), "method"),
        (mt.estimate_cdf, Counted(bias=0.4), (0.3, 0.8), "problem"),
    ]:
        with pytest.raises(ValueError, match=f"different {what}"):
            run(estimator, problem, path, at)
        assert path.read_bytes() == before
    sharp = run(mt.estimate_cdf, second := Counted(), path, sd_tol=0.02)
    assert second.drawn < sharp.levels["samples"].sum() - first.drawn / 2
    assert (
        (sharp.value - torch.tensor(stats.norm(1).cdf([0.3, 0.8]))).abs() < 4 * sharp.error
    ).all()


def test_a_posteriors_quantiles_are_kept_on_another_device(tmp_path):
    X = torch.randn(40, 2, generator=torch.Generator().manual_seed(0))
    posterior = mt.LogisticRegression(X, X[:, 0] > X[:, 1].sin())
    options = {"path": tmp_path / "run", "sd_tol": 0.2}
    first = run(mt.estimate_quantiles, mt.PosteriorExpectation(posterior), **options)
    with pretend_cuda() as cuda:
        moved = run(mt.estimate_quantiles, mt.PosteriorExpectation(posterior.to(cuda)), **options)
        assert moved.summary().equals(first.summary())
