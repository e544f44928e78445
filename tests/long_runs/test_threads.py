import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from toys import Geometric

import mlmc_torch as mt
from mlmc_torch.bayes.model.batching.vectorise import vectorised
from mlmc_torch.bayes.model.network import NetworkLikelihood
from mlmc_torch.runtime.deadline import OutOfTimeError, check_deadline, time_limit
from mlmc_torch.runtime.parallel.workers import map_in_order


@pytest.fixture(autouse=True)
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    after = torch.get_num_threads()
    torch.set_num_threads(before)
    assert after == 2


def watcher():
    seen = set()
    return seen, lambda x: seen.add(threading.current_thread() is threading.main_thread()) or x


def test_a_users_problem_runs_on_threads_only_if_it_says_so():
    results = []
    for safe in (None, True):
        seen, watch = watcher()
        problem = Geometric(quantity=watch)
        problem.thread_safe = safe
        results.append(mt.estimate(problem, atol=0.004, seed=0))
        assert seen == ({True, False} if safe else {True})
    torch.testing.assert_close(results[0].value, results[1].value, rtol=1e-13, atol=0)


def forward_mode(t, x):
    return -torch.func.jvp(torch.square, (x,), (torch.ones_like(x),))[1]


@pytest.mark.parametrize(
    ("drift", "safe", "threaded"),
    [(lambda t, x: -x, None, True), (lambda t, x: -x, False, False), (forward_mode, None, False)],
    ids=["plain", "opted out", "forward mode"],
)
def test_an_equation_runs_on_threads_unless_that_is_unsafe(drift, safe, threaded):
    seen, watch = watcher()
    problem = mt.FiniteHorizon(mt.SDE(drift, 1.0), [0.0], 0.25, quantity=watch)
    problem.thread_safe = safe
    result = mt.estimate(problem, atol=1e-3, seed=0)
    assert abs(result.value) < 4 * result.error
    assert (False in seen) == threaded


def test_a_posterior_gives_one_result_on_any_number_of_threads():
    X = torch.randn(200, 12, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    (seen, watch), results = watcher(), []
    problem = mt.PosteriorExpectation(
        mt.LogisticRegression(X, X[:, 0] > X[:, 1].sin()), watch, sampler=mt.KineticSGLD()
    )
    for threads in (1, 2):
        torch.set_num_threads(threads)
        results.append(mt.estimate(problem, sd_tol=0.005, seed=0))
    assert False in seen
    torch.testing.assert_close(results[0].value, results[1].value, rtol=1e-10, atol=0)


def test_workers_have_one_core_and_the_callers_modes_and_deadline():
    def look(job):
        made = torch.zeros(1)
        return job, torch.get_num_threads(), torch.is_grad_enabled(), made.device.type

    with torch.no_grad(), torch.device("meta"):
        assert list(map_in_order(look, range(9), 2)) == [(i, 1, False, "meta") for i in range(9)]
    with time_limit(-1), pytest.raises(OutOfTimeError):
        list(map_in_order(lambda _: check_deadline(), range(4), 2))


def test_threads_do_not_see_each_others_parameters_or_validation():
    likelihood = NetworkLikelihood(torch.nn.Linear(1, 1, bias=False), lambda y: y, None)
    likelihood.module.register_forward_pre_hook(lambda *_: threading.Event().wait(1e-3) or None)
    validates = torch.distributions.Distribution._validate_args

    def output(weight):
        return likelihood.output({"weight": weight.view(1, 1)}, torch.ones(1))

    def both(weight):
        return float(output(weight)), float(vectorised(output, "output", weight[None]))

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(both, torch.arange(20.0))) == [(i, i) for i in range(20)]
    assert torch.distributions.Distribution._validate_args == validates
