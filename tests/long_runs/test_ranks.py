"""Real torchrun processes, on loopback."""

import multiprocessing
import os
import pickle
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from marks import slow
from torch.distributed import run as torchrun

import mlmc_torch as mt
from calibration.case import flat

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="forks, and names the loopback interface"),
    pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning"),
]
ENVIRONMENT = {"GLOO_SOCKET_IFNAME": "lo", "CUDA_VISIBLE_DEVICES": ""}


def from_the_shell(arguments):
    command = [sys.executable, "-m", "torch.distributed.run", *arguments]
    subprocess.run(command, env=os.environ | ENVIRONMENT, timeout=200, check=True)


def forked(arguments):
    """Run the same launcher, with ranks that need not import everything again."""

    def main():
        os.environ.update(ENVIRONMENT)
        torch.set_num_threads(1)
        torchrun.main(["--start-method=fork", "--run-path", *arguments])

    (launcher := multiprocessing.get_context("fork").Process(target=main)).start()
    launcher.join(200)
    launcher.terminate()
    assert launcher.exitcode == 0


def launch(folder, ranks, *trouble, job="job.py", start=forked):
    options = [f"--nproc-per-node={ranks}", "--max-restarts=1", "--rdzv-backend=c10d"]
    options += ["--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    start([*options, str(Path(__file__).with_name(job)), str(folder), *trouble])
    return [(folder / f"{rank}.txt").read_text() for rank in range(ranks)]


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    (report,) = launch(folder, 1)
    return mt.Result.load(folder / "0.safetensors"), int(report.split()[1])


@pytest.mark.parametrize(
    ("ranks", "trouble", "start"),
    [
        slow(2, [], forked),
        (2, ["die"], forked),
        slow(3, [], from_the_shell),
        slow(2, ["die"], from_the_shell),
    ],
)
def test_ranks_share_the_work_and_get_one_result(ranks, trouble, start, alone, tmp_path):
    expected, calls = alone
    for rank, report in enumerate(launch(tmp_path, ranks, *trouble, start=start)):
        result = mt.Result.load(tmp_path / f"{rank}.safetensors")
        torch.testing.assert_close(result.value, expected.value, rtol=1e-10, atol=0)
        assert result.levels["samples"].equals(expected.levels["samples"])
        attempt, own_calls = map(int, report.split())
        assert attempt == len(trouble)
        assert own_calls < calls


def sharded(folder, ranks, *trouble):
    attempts = launch(folder, ranks, *trouble, job="sharded_job.py")
    assert attempts == [str(trouble.count("die"))] * ranks
    return [pickle.loads((folder / f"{rank}.pickle").read_bytes()) for rank in range(ranks)]


@pytest.fixture(scope="module")
def job():
    return runpy.run_path(str(Path(__file__).with_name("sharded_job.py")))


@pytest.mark.parametrize("more", [[], slow(["more"])], ids=["basics", "more"])
def test_shards_that_are_sorted_unequal_tiny_and_empty(more, job, tmp_path):
    found, *others = sharded(tmp_path, 4, *more)
    X, labels = job["X"], job["labels"]
    grid = np.stack(np.meshgrid(np.linspace(0.45, 0.75, 41), np.linspace(-3, 1, 61)), -1).reshape(
        -1, 2
    )
    points = torch.tensor(grid)
    signed = X.double() * (1 - 2 * labels[:, None])
    heights = torch.cat(
        [-torch.nn.functional.softplus(x @ signed.T).sum(1) for x in points.split(64)]
    )
    weights = (heights - points.square().sum(1) / 2).softmax(0).numpy()
    mean = weights @ grid
    sd = np.sqrt(weights @ (grid - mean) ** 2)
    for name in ["built-in", *["written", "compiled", "traced", "hmc"] * len(more)]:
        result = found[name]
        assert result.converged
        assert (np.abs(flat(result.value) - mean) < 4 * flat(result.error)).all()
        assert (np.abs(flat(result.sd) - sd) < 4 * flat(result.sd_error) + 0.01 * sd).all()
        assert all(torch.equal(other[name].value, result.value) for other in others)
    assert found["built-in"].settings["batch_size"] < 1000
    assert (np.abs(found["draws"].mean((0, 1)).numpy() - mean) < 4 * sd / 16**0.5).all()

    for name, whole in [
        ("linear", mt.LinearRegression(X, job["response"])),
        ("classes", mt.MultinomialRegression(X, job["classes"])),
    ][: 1 + len(more)]:
        ours, expected = found[name], job["fit"](whole, seed=1, sd_tol=0.1)
        errors = np.hypot(flat(ours.error), flat(expected.error))
        assert (np.abs(flat(ours.value) - flat(expected.value)) < 4 * errors).all()

    for reports in (found, *others):
        assert "on rank 2: data[0] has" in reports["nan"]
        assert "ranks 2 and 3 differ in the columns" in reports["columns"]
        assert "ranks 0 and 1 differ in their log_prior" in reports["priors"]
        assert "needs independent rows" in reports["dependent"]
        assert "sd_tol" in reports["arguments"]
        assert "only this rank's part" in reports["alone"]


def test_a_run_on_shards_outlives_a_killed_rank(tmp_path):
    for found in sharded(tmp_path, 2, "die"):
        torch.testing.assert_close(found["resumed"].value, found["expected"].value)
        assert found["resumed"].converged
        assert "different data" in found["edited"]


def test_one_process_is_its_own_only_shard(job):
    ours, plain = (job["written"](job["X"][-99:], job["labels"][-99:], on) for on in (True, False))
    assert torch.equal(ours(ours.init), plain(plain.init))
