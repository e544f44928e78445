import errno
import math
import multiprocessing
import os
import random
import shutil
import signal
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from marks import slow
from safetensors.torch import load_file
from toys import Geometric

import mlmc_torch as mt
from mlmc_torch.bayes.samplers.langevin import tuned
from mlmc_torch.runtime.persistence import archive, checkpoint
from mlmc_torch.stepping.coupled import advance

FORMATS = Path(__file__).with_name("formats")
X = torch.randn(300, 2, generator=torch.Generator().manual_seed(0))
forks = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")


class Counted(Geometric):
    """Counts its samples, and calls ``interrupt`` on chunk number ``stop``."""

    def __init__(self, stop=None, interrupt=None, pause=0.0, **options):
        super().__init__(**options)
        self.stop, self.interrupt, self.pause, self.chunks, self.drawn = (
            stop,
            interrupt,
            pause,
            0,
            0,
        )

    def chunk_size(self, level):
        return 500

    def sample_level(self, level, n, generator):
        self.chunks, self.drawn = self.chunks + 1, self.drawn + n
        time.sleep(self.pause)
        if self.chunks == self.stop:
            self.interrupt()
        return super().sample_level(level, n, generator)


def run(problem, path=None, **options):
    return mt.estimate(problem, checkpoint=path, **{"atol": 0.015, "seed": 0} | options)


def control_c():
    raise KeyboardInterrupt


def assert_same(result, expected):
    torch.testing.assert_close(
        (result.value, result.error), (expected.value, expected.error), rtol=0, atol=0
    )
    assert result.cost == expected.cost
    assert result.levels.equals(expected.levels)


def in_child(problem, path):
    child = multiprocessing.get_context("fork").Process(target=run, args=(problem, path))
    child.start()
    return child


@forks
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("trials", [3, slow(20)])
def test_sigkill_at_random_moments(trials, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "MIN_INTERVAL_SECONDS", 0)
    monkeypatch.setattr(checkpoint, "_WORK_PER_SAVE", 0)
    expected, moments = run(whole := Counted()), random.Random(0)
    for trial in range(trials):
        # The timer fires anywhere in the next few chunks or saves.
        delay, path = moments.uniform(1e-5, 0.004), tmp_path / f"{trial}.npz"

        def arm(delay=delay):
            signal.signal(signal.SIGALRM, lambda *_: os.kill(os.getpid(), signal.SIGKILL))
            signal.setitimer(signal.ITIMER_REAL, delay)

        child = in_child(Counted(moments.randrange(5, whole.chunks - 8), arm, pause=1e-3), path)
        child.join()
        assert child.exitcode == -signal.SIGKILL
        assert_same(run(rest := Counted(), path), expected)
        # Beyond the rest of the run: the probe, and the chunks that check the file.
        assert rest.drawn <= whole.drawn + 32


@forks
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_sigterm_saves_first(tmp_path):
    expected = run(whole := Counted())
    child = in_child(Counted(40, lambda: os.kill(os.getpid(), signal.SIGTERM)), tmp_path / "run")
    child.join()
    assert child.exitcode == 128 + signal.SIGTERM
    assert_same(run(rest := Counted(), tmp_path / "run"), expected)
    assert rest.drawn < whole.drawn - 5000


@settings(derandomize=True, deadline=None, database=None, max_examples=5)
@given(st.integers(4, 40), st.integers(0, 2**64))
def test_control_c_saves_first_and_the_seed_is_remembered(tmp_path_factory, stop, seed):
    path = tmp_path_factory.mktemp("run") / "run.npz"
    with pytest.raises(KeyboardInterrupt):
        run(Counted(stop, control_c), path, seed=seed)
    assert_same(run(Counted(), path, seed=None), run(Counted(), seed=seed))


def test_a_tighter_tolerance_reuses_the_samples(tmp_path, device):
    loose = run(Counted(device=device), tmp_path / "run")
    tight = run(again := Counted(device=device), tmp_path / "run", atol=0.01)
    assert abs(tight.value - 1) < 4 * tight.error <= 0.04
    assert again.drawn < tight.levels["samples"].sum() - 0.9 * loose.levels["samples"].sum()


def regression(X=X, scale=1.0):
    posterior = mt.Posterior(
        lambda w, X: -0.5 * (X - w).square().sum(1),
        lambda w: -scale * w.square().sum(),
        X,
        torch.zeros(2),
    )
    return mt.PosteriorExpectation(posterior)


def test_another_problem_is_refused_by_name_and_the_file_left_alone(tmp_path):
    path, nudged = tmp_path / "run.npz", X.clone()
    nudged[17, 1] += 1e-5
    expected, before = run(regression(), path), path.read_bytes()
    for problem, options, what in [
        (regression(nudged), {}, "data"),
        (regression(scale=3.0), {}, "problem"),
        (regression(), {"seed": 1}, "seed"),
        (regression(), {"method": "single"}, "method"),
    ]:
        with pytest.raises(ValueError, match=rf"run\.npz comes from a different {what}"):
            run(problem, path, **options)
        assert path.read_bytes() == before
    assert_same(run(regression(), path), expected)


@pytest.mark.parametrize("damage", ["truncated", "empty", "flipped", "newer", "result"])
def test_a_bad_file_is_refused_and_left_alone(damage, tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    with monkeypatch.context() as patch:
        patch.setattr(archive, "VERSION", archive.VERSION + (damage == "newer"))
        result = run(Counted(), path)
    raw = bytearray(path.read_bytes())
    raw[-40] ^= damage == "flipped"
    path.write_bytes(raw[: {"truncated": len(raw) // 2, "empty": 0}.get(damage)])
    if damage == "result":
        result.save(path)
    before, cause = path.read_bytes(), damage if damage in ("newer", "result") else "damaged"
    with pytest.raises(ValueError, match=rf"run\.npz.*{cause}"):
        run(Counted(), path)
    assert path.read_bytes() == before


def test_an_unwritable_path_or_a_full_disk_is_reported_before_any_work(tmp_path, monkeypatch):
    with pytest.raises(OSError, match="cannot write the checkpoint"):
        run(problem := Counted(), tmp_path / "missing" / "run.npz")
    assert problem.drawn == 0
    path = tmp_path / "run.npz"
    run(Counted(), path)
    before = path.read_bytes()

    def full(handle):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space left"):
        run(problem, path, atol=0.005)
    assert (problem.drawn, path.read_bytes(), list(tmp_path.iterdir())) == (0, before, [path])


def test_sample_resumes(tmp_path, device):
    posterior, path = regression().posterior.to(device), tmp_path / "draws.npz"
    options = {"chains": 4, "sampler": mt.KineticSGLD(batch_size=8)}
    mt.sample(posterior, 12, seed=3, checkpoint=path, **options)
    resumed, whole = (
        mt.sample(posterior, 30, checkpoint=path, **options),
        mt.sample(posterior, 30, seed=3, **options),
    )
    assert torch.equal(resumed.values, whole.values)
    assert torch.equal(resumed.bias, whole.bias)
    with pytest.raises(ValueError, match="different sampler"):
        mt.sample(posterior, 30, chains=5, checkpoint=path)


def test_results_and_draws_come_back_whole(tmp_path):
    problem = regression()
    problem.quantity = lambda w: {"w/all": w, "größe": w.norm()}
    result, draws = run(problem), mt.sample(problem.posterior, 20, 4, seed=0)
    result.save(tmp_path / "result")
    draws.save(tmp_path / "draws")
    assert_same(mt.Result.load(tmp_path / "result"), result)
    assert repr(mt.Result.load(tmp_path / "result")) == repr(result)
    assert torch.equal(mt.Draws.load(tmp_path / "draws").values, draws.values)
    assert repr(mt.Draws.load(tmp_path / "draws")) == repr(draws)


@pytest.mark.parametrize("ending", ["1.npz", "2.safetensors", "3.safetensors"])
def test_files_of_every_format_version_open(ending, tmp_path):
    result = mt.Result.load(FORMATS / f"result-{ending}")
    assert result.converged
    assert abs(result.value - 1) < 4 * result.error
    draws = mt.Draws.load(FORMATS / f"draws-{ending}").values
    assert draws.shape == (4, 6, 2)
    for name in ("checkpoint", "draws-checkpoint"):
        (tmp_path / name).write_bytes((FORMATS / f"{name}-{ending}").read_bytes())
    # The tolerance is the one that the stored samples meet by today's bound on the bias.
    met = max(0.015, float(mt.Result.load(tmp_path / "checkpoint").error))
    resumed = run(problem := Counted(), tmp_path / "checkpoint", atol=1.05 * met)
    torch.testing.assert_close(resumed.value, result.value)
    assert problem.drawn < result.levels["samples"].sum() / 2
    more = mt.sample(regression().posterior, 8, 4, checkpoint=tmp_path / "draws-checkpoint")
    assert torch.equal(more.values[:, :6], draws)
    assert not list(tmp_path.glob("*.before-*"))


@pytest.mark.parametrize("ending", ["1.npz", "2.safetensors", "3.safetensors"])
def test_a_checkpoint_opens_as_what_its_samples_give(ending):
    result, read = (mt.Result.load(FORMATS / f"{n}-{ending}") for n in ("result", "checkpoint"))
    torch.testing.assert_close((read.value, read.std_error), (result.value, result.std_error))
    assert result.bias <= read.bias < 2 * result.bias
    assert not read.converged
    assert "read from a checkpoint" in repr(read)
    draws, held = (mt.Draws.load(FORMATS / f"{n}-{ending}") for n in ("draws", "draws-checkpoint"))
    assert torch.equal(held.values, draws.values)


def test_a_file_is_plain_safetensors(tmp_path):
    (result := run(Counted())).save(tmp_path / "result")
    assert torch.equal(load_file(tmp_path / "result")["value.0"], result.value)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({"quantity": lambda x: x > 4.4}, {"quantity": lambda x: x > 4.8}),
        ({}, {"fine_shift": 0.05}),
    ],
    ids=["an event that the probe never sees", "a level that the probe never draws"],
)
def test_an_edit_that_a_few_samples_hide_is_refused(before, after, tmp_path):
    class Edited(Counted):
        def __init__(self, fine_shift=0.0, **options):
            super().__init__(**{"bias": 0.0 if "quantity" in options else 0.5} | options)
            self.fine_shift = fine_shift

        def value(self, level, z, w):
            return super().value(level, z + self.fine_shift * (level > 1), w)

    atol = 2e-4 if "quantity" in before else 0.01
    expected = run(Edited(**before), tmp_path / "run", atol=atol)
    with pytest.raises(ValueError, match="different problem"):
        run(Edited(**after), tmp_path / "run", atol=atol)
    assert_same(run(Edited(**before), tmp_path / "run", atol=atol), expected)


def test_a_run_that_began_again_after_a_divergence_resumes(tmp_path):
    class Unstable(Counted):
        def value(self, level, z, w):
            return super().value(level, z, w) * (math.nan if level == 2 else 1)

        def after_divergence(self):
            return Counted(self.stop, self.interrupt)

    with pytest.raises(KeyboardInterrupt):
        run(Unstable(20, control_c), tmp_path / "run")
    assert_same(run(Unstable(), tmp_path / "run"), run(Unstable()))


def test_a_run_that_timed_out_goes_on_to_the_uninterrupted_result(tmp_path):
    with pytest.warns(mt.ConvergenceWarning, match="max_seconds"):
        run(Counted(20, lambda: time.sleep(0.3)), tmp_path / "run", max_seconds=0.3)
    assert_same(run(Counted(), tmp_path / "run"), run(Counted()))


@pytest.mark.filterwarnings("ignore:the chains have not mixed")
def test_sample_keeps_its_warm_up_and_knows_its_sampler(tmp_path, monkeypatch, device):
    posterior, path, legs = regression().posterior.to(device), tmp_path / "draws", []
    options = {"draws": 8, "warmup": 200, "thin": 2, "seed": 0}
    sampler = {"sampler": mt.KineticSGLD()}

    def counted(chain, state, steps, generator):
        legs.append(steps)
        if len(legs) == 6:
            raise KeyboardInterrupt
        return advance(chain, state, steps, generator)

    monkeypatch.setattr(tuned, "advance", counted)
    with pytest.raises(KeyboardInterrupt):
        mt.sample(posterior, checkpoint=path, **options, **sampler)
    resumed = mt.sample(posterior, checkpoint=path, **options, **sampler)
    assert sum(legs[6:]) < 100
    assert torch.equal(resumed.values, mt.sample(posterior, **options, **sampler).values)
    with pytest.raises(ValueError, match=r"different.*sampler"):
        mt.sample(posterior, checkpoint=path, sampler=mt.KineticSGLD(friction=1.7), **options)


def test_draws_that_the_disk_cannot_hold_are_refused_at_the_start(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=10**5))
    with pytest.raises(OSError, match=r"will need 12\.8 MB more"):
        mt.sample(regression().posterior, 100_000, checkpoint=tmp_path / "draws")


def test_a_path_that_is_no_file_is_refused_and_old_drafts_are_removed(tmp_path):
    with pytest.raises(TypeError, match="must be a str or a Path, got True"):
        run(Counted(), True)
    with pytest.raises(IsADirectoryError, match="must name a file"):
        run(Counted(), tmp_path)
    for name in ("run[1].0123abcd.part", "run[1].notes.part"):
        (tmp_path / name).touch()
    run(Counted(), tmp_path / "run[1]")
    assert {path.name for path in tmp_path.iterdir()} == {"run[1]", "run[1].notes.part"}
