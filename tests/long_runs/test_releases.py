"""A checkpoint that another release wrote is resumed where that is valid, and else kept."""

import math
import warnings

import pytest
import torch
from toys import Geometric

import mlmc_torch as mt
from mlmc_torch.multilevel.drawing import chunks
from mlmc_torch.runtime.recognition import provenance

X = torch.randn(100, 2, generator=torch.Generator().manual_seed(0))
AFRESH = r"starts afresh.*kept as run\.before-\w{8}\.safetensors, which Result\.load can open"


class Tuned(Geometric):
    """Its options stand for what a release may change."""

    def __init__(self, settings=None, chunk=500, shifted=math.inf, stop=math.inf, **options):
        super().__init__(**options)
        self.setup, self.chunk, self.shifted = mt.Setup(settings or {}), chunk, shifted
        self.stop, self.drawn = stop, 0

    def chunk_size(self, level):
        return self.chunk

    def describe(self, level):
        return self.setup.settings

    def value(self, level, z, w):
        return super().value(level, z + (level == self.shifted) / 10, w)

    def sample_level(self, level, n, generator):
        self.drawn += n
        if self.drawn > self.stop:
            raise KeyboardInterrupt
        return super().sample_level(level, n, generator)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.safetensors"


@pytest.fixture
def upgrade(monkeypatch):
    return lambda: monkeypatch.setattr(provenance, "release", lambda: "a later release")


def run(problem, path=None, **options):
    result = mt.estimate(problem, checkpoint=path, **{"atol": 0.015, "seed": 0} | options)
    return result.value.tolist(), result.cost


def kept(path):
    return [file.read_bytes() for file in path.parent.glob("run.before-*")]


@pytest.mark.filterwarnings("error")
def test_samples_that_still_come_out_the_same_are_reused(path, upgrade):
    expected = run(first := Tuned(), path)
    upgrade()
    later = Tuned({"a new setting": 1.0})
    later.workspace = torch.ones(100)
    assert run(later, path) == expected
    assert later.drawn < first.drawn / 4
    assert not kept(path)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("stop", [600, 700, 2000, 6000])
def test_a_round_that_was_cut_into_other_chunks_is_finished(stop, path, upgrade):
    with pytest.raises(KeyboardInterrupt):
        run(Tuned(chunk=16, stop=stop), path)
    upgrade()
    value, _ = run(Tuned(chunk=10**4), path)
    assert abs(value - 1) < 4 * 0.015


@pytest.mark.parametrize("change", ["streams", "step", "pilot", "finest level"])
def test_other_levels_are_never_mixed_in_and_the_file_is_kept(change, path, upgrade, monkeypatch):
    first = mt.estimate(Tuned({"step_size": 1.0}), atol=0.015, seed=0, checkpoint=path)
    before = path.read_bytes()
    upgrade()
    monkeypatch.setattr(chunks, "_LEVEL_STREAMS", 1 + (change == "streams"))
    problem = Tuned(
        {"step_size": 1.0 + (change == "step")},
        bias=0.4 if change == "pilot" else 0.5,
        shifted=first.levels.index[-1] if change == "finest level" else math.inf,
    )
    with pytest.warns(UserWarning, match=AFRESH):
        assert run(problem, path) == run(problem)
    assert kept(path) == [before]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert run(problem, path) == run(problem)


def test_indicators_that_agree_do_not_vouch_for_another_pilot(path, upgrade):
    run(Tuned(quantity=lambda x: x > 1), path)
    upgrade()
    with pytest.warns(UserWarning, match=AFRESH):
        run(Tuned({"rate": 2.0}, quantity=lambda x: x > 1), path)


def test_the_divergences_of_a_file_that_is_given_up_are_forgotten(path, upgrade):
    class Unstable(Tuned):
        def value(self, level, z, w):
            return super().value(level, z, w) * (math.nan if level == self.shifted else 1)

        def after_divergence(self):
            return Tuned(shifted=self.shifted)

    run(Unstable(shifted=2), path)
    upgrade()
    with pytest.warns(UserWarning, match=AFRESH):
        assert run(Unstable(), path) == run(Unstable())


def test_the_users_own_changes_are_still_refused_by_name(path, upgrade):
    def scaled(factor, data):
        return Tuned(quantity=lambda x: factor * x + data.mean())

    run(scaled(1.0, X), path)
    before = path.read_bytes()
    upgrade()
    for problem, options, what in [
        (scaled(1.0, X + torch.eye(100, 2) * 1e-5), {}, "data"),
        (scaled(1.5, X), {}, "problem"),
        (Tuned(quantity=lambda x: x[:, None]), {}, "quantity"),
        (scaled(1.0, X), {"seed": 1}, "seed"),
        (scaled(1.0, X), {"method": "single"}, "method"),
    ]:
        with pytest.raises(ValueError, match=f"comes from a different {what}"):
            run(problem, path, **options)
        assert (path.read_bytes(), kept(path)) == (before, [])


def test_a_warning_made_an_error_leaves_the_file_alone(path, upgrade):
    run(Tuned(), path)
    before = path.read_bytes()
    upgrade()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(UserWarning, match=AFRESH):
            run(Tuned(bias=0.4), path)
    assert (path.read_bytes(), kept(path)) == (before, [])


@pytest.mark.filterwarnings("ignore::mlmc_torch.ConvergenceWarning")
def test_draws_go_on_from_other_streams(path, upgrade, monkeypatch):
    posterior = mt.LogisticRegression(X, X[:, 0] > X[:, 1].sin())
    first = mt.sample(posterior, 4, 2, seed=0, checkpoint=path)
    upgrade()
    monkeypatch.setattr(torch, "randn", lambda *args, randn=torch.randn, **k: -randn(*args, **k))
    draws = mt.sample(posterior, 6, 2, checkpoint=path)
    assert draws.values.shape[1] == 6
    assert torch.equal(draws.values[:, :4], first.values)
    assert not kept(path)
