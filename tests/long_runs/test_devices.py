"""What a GPU needs, as far as it can be checked without one.

A meta tensor has no values, so reading one on the host raises. `OneDevice` refuses a CPU tensor
beside it. Code that must read values runs on the make-believe GPU of `pretend_cuda` instead.
Exported integrators and couplings join these tests by themselves; a model goes in `MODELS`, an
equation in `EQUATIONS`, and a problem in `PROBLEMS`.
"""

from dataclasses import replace

import pytest
import torch
from marks import slow
from pretend_cuda import pretend_cuda
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from toys import Geometric

import mlmc_torch as mt
from mlmc_torch.bayes.density.base import Expansion
from mlmc_torch.bayes.posterior import log_density
from mlmc_torch.bayes.samplers.langevin.couplings import COUPLINGS
from mlmc_torch.bayes.samplers.langevin.gradients import (
    AnchoredGradient,
    ControlledGradient,
    ExactGradient,
    MinibatchGradient,
    RowSampler,
)
from mlmc_torch.bayes.transforms.affine import DenseReference
from mlmc_torch.runtime.layout import leaves
from mlmc_torch.sde.adaptive.mesh import Mesh
from mlmc_torch.sde.adaptive.walk import Member, _Journey
from mlmc_torch.sde.dynamics import Probe
from mlmc_torch.sde.integrators.base import AdaptiveIntegrator, Integrator
from mlmc_torch.stepping.coupled import advance_coupled

X = torch.randn(20, 3, generator=torch.Generator().manual_seed(0))
MODELS = {
    "logistic": lambda: mt.LogisticRegression(X, X[:, 0] > 0),
    "poisson": lambda: mt.PoissonRegression(X, X[:, 0] > 0),
    "multinomial": lambda: mt.MultinomialRegression(X, X[:, 0] > 0),
    "linear": lambda: mt.LinearRegression(X, X[:, 0]),
    "user-written": lambda: mt.Posterior(
        lambda s, x: -(x / s).square().sum(1),
        lambda s: 0.0,
        X,
        torch.ones(3),
        torch.distributions.constraints.positive,
    ),
}


EQUATIONS = {
    "diagonal": mt.SDE(lambda t, x: -x, lambda t, x: x.sin()),
    "scalar": mt.SDE(lambda t, x: -x, lambda t, x: x.flip(1), noise="scalar"),
    "additive": mt.SDE(lambda t, x: -x.flip(1), 0.5, noise="additive"),
    "general": mt.SDE(lambda t, x: -x, lambda t, x: x.diag_embed(), noise="general"),
    "langevin": mt.Langevin(lambda q: (q**4).sum(1), friction=1.0, sigma=1.0),
}
TIMED = mt.SDE(lambda t, x: -x / (t - 0.3).abs().sqrt(), lambda t, x: x)
INTEGRATORS = [
    kind
    for kind in (getattr(mt, name) for name in mt.__all__ if name[0].isupper())
    if issubclass(kind, Integrator) and not issubclass(kind, AdaptiveIntegrator)
]
RULED = mt.StateAdaptiveEuler(
    lambda t, x: 0.5 / (1 + x[:, 0] ** 2), clamp=lambda new, old: new.clamp(-9, 9)
)
PROBLEMS = {
    "own": lambda device: Geometric(device=device),
    "finite": lambda device: mt.problems.geometric_brownian(device=device),
    "ergodic": lambda device: mt.problems.ornstein_uhlenbeck(device=device),
    "langevin": lambda device: mt.problems.harmonic_oscillator(device=device),
    "ruled": lambda device: mt.problems.quartic(integrator=RULED, device=device),
    "posterior": lambda device: mt.PosteriorExpectation(MODELS["logistic"]().to(device)),
}


class OneDevice(TorchDispatchMode):
    """Applies CUDA's rule to every operation; meta's own matmul and indexing take CPU tensors."""

    @classmethod
    def _should_skip_dynamo(cls):
        return False

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        tensors = [x for x in tree_leaves((args, kwargs)) if torch.is_tensor(x)]
        assert len({x.device for x in tensors if x.ndim or not x.is_cpu}) <= 1, f"{func} mixes"
        return func(*args, **(kwargs or {}))


def test_the_check_sees_stray_tensors_and_host_reads():
    x = torch.ones(2, 2, device="meta")
    with OneDevice(), pytest.raises(AssertionError, match="mixes"):
        x @ torch.ones(2, 2)
    with OneDevice(), pytest.raises(RuntimeError):
        bool(x.sum() > 0)


@pytest.mark.parametrize("kind", INTEGRATORS, ids=lambda kind: kind.__name__)
def test_integrators_stay_on_their_device_and_never_read_it(kind):
    x, generator, fitted = torch.ones(5, 2, device="meta"), torch.Generator(), 0
    for equation in EQUATIONS.values():
        dynamics, integrator = equation.bind(Probe.over(x, 0.0, 1.0)), kind()
        try:
            integrator.check(dynamics)
        except (TypeError, ValueError):
            continue
        fine, coarse = (integrator.bind(dynamics, step, 50.0) for step in (0.1, 0.2))
        with torch.no_grad(), OneDevice():
            ends = advance_coupled(fine, coarse, (fine.enter(x), coarse.enter(x)), 1, generator)
        assert fine.leave(ends[0]).is_meta
        assert coarse.leave(ends[1]).is_meta
        fitted += 1
    assert fitted


def bound_on_meta(equation):
    x = torch.ones(6, 2, device="meta")
    return x, equation.bind(Probe.over(x, 0.0, 1.0))


@pytest.mark.parametrize("equation", [*EQUATIONS.values(), TIMED], ids=[*EQUATIONS, "timed"])
def test_meshes_are_refined_without_reading_the_device(equation):
    (x, dynamics), generator = bound_on_meta(equation), torch.Generator()
    refiner = mt.MSEAdaptiveEuler().refiner(dynamics, torch.square)
    refiner = replace(refiner, sde=replace(refiner.sde, is_timed=equation is TIMED))
    refiner = replace(refiner, semi_implicit=equation is TIMED)
    times = torch.linspace(0, 1, 3, dtype=torch.float64, device="meta")
    with torch.no_grad(), OneDevice():
        mesh = Mesh.shared(times, x, dynamics.brownians, generator)
        mesh, coarse = refiner.double(x, mesh, 0.25, generator)
        fine = refiner.finish(x, mesh)
    assert (mesh.steps, fine.is_meta, coarse.is_meta) == (4, True, True)


@pytest.mark.parametrize("name", EQUATIONS)
def test_a_round_of_ruled_steps_never_reads_the_device(name):
    x, dynamics = bound_on_meta(EQUATIONS[name])
    members = [Member(x, 0.5), Member(x, 1.0, delay=0.2)]
    journey = _Journey(RULED.walker(dynamics, 1.0), members, (0.0, 1.0), torch.Generator())
    with torch.no_grad(), OneDevice():
        journey.advance()
    assert all(part.is_meta for part in journey.front)


def test_the_pretended_gpu_has_the_rules_of_a_real_one():
    with pretend_cuda() as gpu:
        x, host = torch.ones(2, device=gpu), torch.ones(2)
        assert (2 * x[host.long()] + host[0]).device == gpu != x.cpu().device
        assert torch.vmap(lambda v: v + (v.device == gpu))(x).tolist() == [2, 2]
        for fault in [
            lambda: x + host,
            lambda: host[x.long()],
            x.numpy,
            lambda: torch.rand(2, device=gpu, generator=torch.Generator()),
        ]:
            with pytest.raises((RuntimeError, TypeError)):
                fault()


@pytest.mark.parametrize("name", ["langevin", "ergodic", "finite", "posterior"])
def test_a_whole_run_with_its_pilot_works_on_a_pretended_gpu(name, tmp_path):
    with pretend_cuda() as gpu:
        problem = PROBLEMS[name](gpu)
        result = mt.estimate(problem, sd_tol=0.2, seed=0, checkpoint=tmp_path / "run")
        assert (result.converged, result.value.device) == (True, gpu)


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_whole_run_resumes_on_its_device(name, device, tmp_path):
    first, again = (
        mt.estimate(PROBLEMS[name](device), sd_tol=0.1, seed=0, checkpoint=tmp_path / "run")
        for _ in range(2)
    )
    assert {leaf.device.type for leaf in leaves(again.value, "value").values()} == {device.type}
    torch.testing.assert_close(again.value, first.value, rtol=0, atol=0)


def influential_rows():
    """Tickets are dealt once, on the host's advice; only their use is in the time loop."""
    rows = RowSampler(20, X, X[:, 0].abs())
    rows.tickets, rows.row_weights = rows.tickets.to("meta"), rows.row_weights.to("meta")
    rows.device = rows.tickets.device
    return rows


@pytest.mark.parametrize(
    ("model", "coupling"),
    [
        (model, coupling) if model == "logistic" or coupling == "union" else slow(model, coupling)
        for model in MODELS
        for coupling in COUPLINGS
    ],
)
def test_chains_stay_on_their_device_and_never_read_it(model, coupling):
    density, generator = log_density(MODELS[model]().to("meta")), torch.Generator()
    mean = density.model.start
    reference, rows = DenseReference(mean, mean.diag()), RowSampler(20, mean)
    gradients = [
        ExactGradient(density, reference),
        MinibatchGradient(density, reference, rows, 4),
        AnchoredGradient(density, reference, rows, 4),
        ControlledGradient(density, reference, rows, 4, Expansion(0.0, mean, mean.diag())),
        ControlledGradient(
            density, reference, influential_rows(), 4, Expansion(0.0, mean, mean.diag())
        ),
    ]
    samplers = (
        mt.SGLD(coupling=coupling),
        mt.KineticSGLD(coupling=coupling),
        mt.SGLD.plain(1, 4, coupling),
    )
    for gradient in gradients:
        for sampler in samplers:
            fine, coarse = (sampler.chain(gradient, step, mean) for step in (0.1, 0.2))
            start = fine.start(mean.expand(5, -1), generator)
            with OneDevice():
                pair = start, fine.replicate(start)
                states = advance_coupled(fine, coarse, pair, 1, generator)
            assert all(state.is_meta for state in states)


def test_a_chunk_too_large_for_the_device_is_halved():
    failures = []

    class Cramped(Geometric):
        def sample_level(self, level, n, generator):
            if n > 200:
                failures.append(level)
                raise torch.cuda.OutOfMemoryError("out of memory")
            return super().sample_level(level, n, generator)

    result = mt.estimate(Cramped(), atol=0.01, seed=0)
    assert result.converged
    assert abs(result.value - 1) < 4 * result.error
    assert result.counts["halved_chunks"] > 0
    assert len(failures) < result.levels["samples"].sum() / 200 / 4


def test_reduced_precision_is_off_inside_a_run_and_back_after_it():
    seen, matmul = [], torch.backends.cuda.matmul

    def watch(x):
        seen.append((matmul.fp32_precision, torch.is_autocast_enabled("cpu")))
        return x

    before, matmul.fp32_precision = matmul.fp32_precision, "tf32"
    try:
        with torch.autocast("cpu"):
            mt.estimate(Geometric(quantity=watch), atol=0.1, seed=0)
        assert (set(seen), matmul.fp32_precision) == ({("ieee", False)}, "tf32")
    finally:
        matmul.fp32_precision = before
