"""How ranks agree and fail, in forked processes that a script has joined by gloo on loopback."""

import math
import multiprocessing
import os
import sys
import time
import warnings
from datetime import timedelta
from functools import partial

import pytest
import torch
import torch.distributed as dist
from marks import slow
from toys import SUMS, Geometric

import mlmc_torch as mt
from mlmc_torch.bayes.samplers.hmc.run.problem import HMCProblem
from mlmc_torch.bayes.samplers.hmc.warmup.workload import Workload
from mlmc_torch.bayes.samplers.langevin import tuned
from mlmc_torch.runtime.parallel import rendezvous

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="forks, and names the loopback interface"),
    pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning"),
]
X = torch.randn(50, 2, generator=torch.Generator().manual_seed(0))


class Small(Geometric):
    def chunk_size(self, level):
        return 500


@pytest.fixture
def on_ranks(tmp_path):
    """Run ``script(rank)`` on two ranks, and return what each returned or raised."""

    def member(script, rank, pipe):
        os.environ["GLOO_SOCKET_IFNAME"] = "lo"
        torch.set_num_threads(1)
        dist.init_process_group("gloo", f"file://{tmp_path}/store", rank=rank, world_size=2)
        try:
            outcome = script(rank)
        except Exception as error:
            outcome = f"{type(error).__name__}: {error}"
        dist.barrier()
        pipe.send(outcome)

    def launch(script):
        context = multiprocessing.get_context("fork")
        pipes = [context.Pipe() for _ in range(2)]
        ranks = [context.Process(target=member, args=(script, i, pipes[i][1])) for i in range(2)]
        for rank in ranks:
            rank.start()
        try:
            return [pipe.recv() if pipe.poll(60) else pytest.fail("hung") for pipe, _ in pipes]
        finally:
            for rank in ranks:
                rank.kill()
                rank.join()

    return launch


def run(problem=None, **options):
    result = mt.estimate(problem or Small(), **{"atol": 0.015, "seed": 0} | options)
    return result.value.tolist(), result.cost, result.seed, result.converged


def test_without_a_seed_all_take_rank_zeros(on_ranks):
    first, second = on_ranks(lambda rank: (torch.manual_seed(rank), run(seed=None))[1])
    assert first == second == run(seed=first[2])


class Piloted(Small):
    def __init__(self, step_size):
        super().__init__()
        self.setup = mt.Setup({"step_size": step_size})


@pytest.mark.parametrize(
    ("what", "script"),
    [
        ("seed", lambda rank: run(seed=rank)),
        ("tolerance", lambda rank: run(atol=0.1 + rank)),
        ("pilot", lambda rank: run(Piloted(0.5**rank))),
        ("probe", lambda rank: run(Small(bias=rank))),
        ("data", lambda rank: run(mt.PosteriorExpectation(mt.LinearRegression(X, X[:, rank])))),
    ],
)
def test_ranks_that_differ_are_told_in_what(what, script, on_ranks):
    for message in on_ranks(script):
        assert f"ValueError: ranks 0 and 1 differ in their {what}" in message
        assert "distributed=False" in message


def test_an_error_on_one_rank_ends_all_with_its_message(on_ranks):
    class Failing(Small):
        def sample_level(self, level, n, generator):
            if dist.get_rank() and n > 64 and level:
                raise KeyError("price")
            return super().sample_level(level, n, generator)

    messages = on_ranks(lambda rank: run(Failing(), atol=0.005))
    assert messages == ["RuntimeError: on rank 1: KeyError: 'price'"] * 2


def test_a_call_on_one_rank_only_is_an_error_that_leaves_the_group_usable(on_ranks, monkeypatch):
    monkeypatch.setattr(rendezvous, "PATIENCE_SECONDS", 0.2)

    def script(rank):
        alone = None
        if rank == 0:
            with pytest.raises(RuntimeError, match=r"not every other rank.*distributed=False"):
                run()
            alone = run(distributed=False)
        dist.all_reduce(total := torch.ones(()))
        return alone, float(total), run(distributed=True)

    assert on_ranks(script) == [(run(), 2, run()), (None, 2, run())]


def test_a_divergence_restarts_all_ranks_as_it_does_one(on_ranks):
    class Unstable(Small):
        def value(self, level, z, w):
            return super().value(level, z.where(z < 3.8, math.nan), w)

        def after_divergence(self):
            return Small()

    expected = run(Unstable(), atol=0.005)
    assert expected[1] > run(atol=0.005)[1] / 2
    assert expected != run(atol=0.005)
    assert on_ranks(lambda rank: run(Unstable(), atol=0.005)) == [expected] * 2


def test_one_ranks_time_limit_stops_all_and_only_rank_zero_warns(on_ranks, tmp_path):
    def script(rank):
        slow = Small(quantity=lambda x: time.sleep(0.01) or x)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            early = run(slow, max_seconds=0.2 if rank else None, checkpoint=tmp_path / "run")
        return early, len(caught), run(seed=None, checkpoint=tmp_path / "run")

    (first, warned, whole), second = on_ranks(script)
    assert (first[3], warned, whole) == (False, 1, run())
    assert second == (first, 0, whole)


def test_ranks_that_share_a_checkpoint_of_draws_get_the_same_draws(on_ranks, tmp_path):
    posterior = mt.LogisticRegression(X, X[:, 0] > X[:, 1].sin())

    def script(rank):
        torch.manual_seed(rank)
        draws = mt.sample(posterior, 3, 2, checkpoint=tmp_path / "draws")
        return draws.seed, draws.values.tolist()

    first, second = on_ranks(script)
    assert first == second
    torch.testing.assert_close(
        torch.tensor(first[1]), mt.sample(posterior, 3, 2, seed=first[0]).values
    )


@pytest.mark.parametrize(
    "estimator", [slow(mt.estimate_quantiles), mt.estimate_cdf, slow(mt.estimate_density)]
)
def test_ranks_share_a_distribution_and_its_checkpoint(estimator, on_ranks, tmp_path):
    def script(rank, path=tmp_path / "run"):
        drawn = []
        problem = Small(quantity=lambda x: drawn.append(len(x)) or x)
        result = estimator(problem, [0.3, 0.8], sd_tol=0.04, seed=0, checkpoint=path)
        return result.summary().to_numpy().tolist(), sum(drawn)

    expected, alone = script(0, None)
    for found, drawn in on_ranks(script):
        assert found == expected
        assert drawn < alone
    assert script(0)[0] == expected


def test_rank_zero_alone_runs_the_pilot_however_long_the_users_group_would_wait(
    on_ranks, monkeypatch
):
    monkeypatch.setattr(
        dist, "init_process_group", partial(dist.init_process_group, timeout=timedelta(seconds=1))
    )
    problem, pilots = mt.PosteriorExpectation(mt.LogisticRegression(X, X[:, 0] > 0)), []
    problem.sampler = mt.KineticSGLD()
    expected = run(problem, atol=0.1)

    def slow(*arguments, tune=tuned.tune):
        pilots.append(time.sleep(1.5))
        return tune(*arguments)

    monkeypatch.setattr(tuned, "tune", slow)
    found = on_ranks(lambda rank: (run(problem, atol=0.1), len(pilots)))
    assert found == [(expected, 1), (expected, 0)]


def test_ranks_share_groups_of_chains_and_get_one_process_s_result(on_ranks, monkeypatch):
    monkeypatch.setattr(Workload, "group", lambda self, chains: chains // 4)
    problem, legs = mt.PosteriorExpectation(mt.LogisticRegression(X, X[:, 0] > 0)), []
    advance = HMCProblem.advance
    monkeypatch.setattr(HMCProblem, "advance", lambda *args: legs.append(1) or advance(*args))
    expected, alone = run(problem), len(legs)
    for outcome, count in on_ranks(lambda rank: (run(problem), len(legs) - alone)):
        assert outcome == expected
        assert count < alone


def test_ranks_share_weighted_nested_and_multi_index_sums(on_ranks):
    def values(rank, distributed=True):
        runs = (
            mt.estimate(problem, atol=0.02, method=method, seed=0, distributed=distributed)
            for problem, method in (make() for make in SUMS.values())
        )
        return [(result.value["x"].tolist(), result.cost) for result in runs]

    alone = values(0, distributed=False)
    for found in on_ranks(values):
        assert found == [(pytest.approx(value, rel=1e-10), cost) for value, cost in alone]
