"""The C++ loop gives the eager paths, is built once, is never stale, and knows when to give up."""

import contextlib
import itertools
import math
import random
import shutil
import warnings

import numpy as np
import pytest
import torch
from marks import slow_but
from torch import nn
from torch.autograd import forward_ad
from torch.nn import functional as F

import mlmc_torch as mt
from mlmc_torch.runtime.native import lowering, normals
from mlmc_torch.sde.compiled import dispatch

pytestmark = [
    pytest.mark.skipif(not shutil.which("g++"), reason="needs a C++ compiler"),
    pytest.mark.filterwarnings("error:Running eagerly"),
]
FORCED = mt.SDE(lambda t, x: torch.cos(t) - x, lambda t, x: 0.3 * x)
MEAN = (math.cos(1) + math.sin(1) + math.exp(-1)) / 2


@pytest.fixture(autouse=True)
def loops(monkeypatch):
    """List the calls of the C++ loop, and keep torch.compile out."""
    calls, run_loop = [], dispatch.run_loop
    monkeypatch.setattr(dispatch, "run_loop", lambda *a: calls.append(a[0]) or run_loop(*a))
    monkeypatch.setattr(torch, "compile", keep_out)
    return calls


def both(sde, x0, ts=(0.2, 0.5, 1.0), step_size=0.1, **options):
    with torch.no_grad():
        return [
            mt.solve(sde, x0, ts, step_size=step_size, seed=0, compile=mode, **options)
            for mode in (True, False)
        ]


def states(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(0))


def in_place(t, x):
    out = torch.zeros_like(x)
    out[:, 0] = x[:, 1]
    view = out[:, 1:]
    view.add_(x[:, :2], alpha=2).mul_(t)
    out[:, 2].clamp_(min=0)
    return out + x.clone().masked_fill_(x > 0, 3.0) + x.clone().zero_() + x.clone().fill_(t)


def operations(dtype):
    """Maps from (t, x) with x (B, 3) to (B, k), between them using all that has a compiled form."""
    A, v = states(3, 3, dtype=dtype), states(3, dtype=dtype)
    network = nn.Sequential(nn.Linear(3, 2), nn.Tanh(), nn.Linear(2, 1), nn.SiLU()).to(dtype)
    anywhere = "neg abs sign sgn floor ceil trunc exp exp2 expm1 sin cos tan atan sinh cosh tanh"
    anywhere += " asinh erf erfc sigmoid relu reciprocal square sqrt rsqrt log log2 log10 log1p"
    anywhere += " asin acos acosh atanh isnan isfinite nan_to_num logical_not"
    pairs = "add sub rsub mul div maximum minimum atan2 hypot fmod remainder pow lt le gt ge eq ne"
    pairs += " logical_and logical_or logical_xor clamp_min clamp_max"

    def gradient(t, x):
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            energy = x[:, 0].tanh() * x[:, 1:].sigmoid().sum(1) + x.relu().pow(3).mean(1)
            return torch.autograd.grad(energy.sum(), x)[0]

    return [
        *(lambda t, x, f=f: getattr(torch, f)(x[:, :1]) for f in anywhere.split()),
        *(lambda t, x, f=f: getattr(torch, f)(x[:, :1], x[:, 1:2]) for f in pairs.split()),
        *(lambda t, x, n=n: x[:, :1] ** n for n in (0, 1, 3, -2, 0.5, -0.5, 1.7)),
        lambda t, x: 2**x + torch.rsub(x, t, alpha=3) + torch.sub(x, v, alpha=0.3) + 2 / x,
        lambda t, x: torch.addcmul(x, x, v, value=2) + torch.addcdiv(x, x, v, value=3),
        lambda t, x: torch.lerp(x, v, 0.2) + torch.lerp(x, v, x),
        lambda t, x: x.clamp(-0.5, 0.2) + x.clamp(max=v) + F.hardtanh(x) + F.leaky_relu(x, 0.1),
        lambda t, x: F.softplus(x, 3, 2) + torch.where(x > t, x, 1.0),
        lambda t, x: x.sqrt().clamp(min=0.5),
        lambda t, x: torch.maximum(x[:, :1].sqrt(), x[:, 1:].sqrt()),
        lambda t, x: (x / (x > 0)).log().nan_to_num(1, 2, 3) + (x / (x > 0)).nan_to_num(1, 2, 3),
        lambda t, x: 2 * (x > 0) - ((x > 0) + (x > 1)).long() + (~(x > 0) & (x < -1) | (x > 1)),
        lambda t, x: x * (t < 0.5).float() + x.bool(),
        lambda t, x: x.roll(1, 1) + x.flip(1) * x[:, [2, 2, 0]] + x[:, :1].repeat(1, 3),
        lambda t, x: x.index_select(1, torch.tensor([1])) + F.pad(x, (1, 2), value=4.0),
        lambda t, x: F.pad(x, (1, 1), "reflect") + F.pad(x, (2, 0), "replicate"),
        lambda t, x: torch.stack([x.sum(1), x.prod(1), x.amax(1), x.amin(-1), x.norm(dim=1)], 1),
        lambda t, x: x.norm(1, 1, keepdim=True) + x.mean(-1, keepdim=True) + (x @ v)[:, None],
        lambda t, x: x @ A + (A @ x.T).T + torch.addmm(v, x, A, beta=2, alpha=3) + v.dot(v * t),
        lambda t, x: torch.einsum("bi,bj->bij", x, x @ A).tril().sum((1, 2))[:, None],
        lambda t, x: torch.baddbmm(x[..., None], x.diag_embed() + A, x[..., None])[..., 0],
        lambda t, x: torch.vmap(lambda row: row.sin() * row.sum())(x),
        lambda t, x: network(x),
        gradient,
        in_place,
    ]


def compare_operations(maps, x):
    dtype = x.dtype

    def outputs(t, x):
        return torch.cat([f(t, x[:, :3]).to(dtype) for f in maps], dim=1)

    def drift(t, x):
        # NaN must arise in the same places, and is then made a number that a path can hold.
        return F.pad(outputs(t, x).nan_to_num(-7, 8, -9), (3, 0))

    width = outputs(torch.tensor(0.0, dtype=dtype), x).shape[1]
    sde = mt.SDE(drift, 0.0, noise="scalar")
    compiled, eager = both(sde, F.pad(x, (0, width)), ts=[0.25, 1.25], step_size=1)
    slack = 64 * torch.finfo(dtype).eps
    torch.testing.assert_close(compiled, eager, rtol=slack, atol=slack)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_every_operation_gives_what_torch_gives(dtype, loops):
    compare_operations(operations(dtype), states(50, 3, dtype=dtype))
    assert loops


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_every_operation_gives_what_torch_gives_at_the_edges(dtype, loops):
    edges = [0.0, -0.0, 1.0, -1.0, 0.5, -2.0, 3.0, -2.5, 1e-9, math.inf, -math.inf, math.nan]
    x = torch.tensor([(a, b, a) for a, b in itertools.product(edges, edges)], dtype=dtype)
    # A state must be finite, so the drift makes the other values from stand-ins.
    codes = {101: math.inf, 102: -math.inf, 103: math.nan, 104: -0.0}
    x = x.nan_to_num(103, 101, 102).masked_fill((x == 0) & x.signbit(), 104)

    def outputs(t, x, maps=operations(dtype)):  # noqa: B008
        for code, value in codes.items():
            x = x.masked_fill(x == code, value)
        return torch.cat([f(t, x).to(dtype) for f in maps], dim=1)

    compare_operations([outputs], x)
    assert loops


def matrix(t, x):
    return 0.3 * torch.stack([x, x.flip(1).sin() + t], dim=2)


WELL = mt.Langevin(lambda q: ((q**2 - 1) ** 2).sum(1) / 4)
SCHEMES = {
    "Euler, general noise": (mt.SDE(lambda t, x: -x, matrix, "general"), mt.EulerMaruyama()),
    "Stratonovich": (mt.SDE(FORCED.drift, lambda t, x: x.sin(), calculus="stratonovich"), None),
    "Milstein": (FORCED, mt.Milstein()),
    "Milstein, scalar noise": (
        mt.SDE(FORCED.drift, lambda t, x: x.flip(1), "scalar"),
        mt.Milstein(),
    ),
    "SK-ROCK": (mt.SDE(lambda t, x: 90 * (t - x), FORCED.diffusion), mt.SROCK()),
    "S-ROCK": (mt.SDE(lambda t, x: 90 * (t - x), lambda t, x: t * x), mt.SROCK(variant="s-rock")),
    "Verlet": (WELL, mt.StormerVerletOU()),
    "symplectic Euler": (WELL, mt.SymplecticEulerOU()),
}


@pytest.mark.parametrize(
    "name", slow_but(SCHEMES, "Euler, general noise", "Milstein", "SK-ROCK", "Verlet")
)
def test_each_scheme_gives_the_eager_paths_and_levels_from_one_build(name, loops):
    sde, integrator = SCHEMES[name]
    compiled, eager = both(sde, states(37, 2), integrator=integrator)
    torch.testing.assert_close(compiled, eager, rtol=1e-11, atol=1e-11)
    x0 = torch.ones(2, dtype=torch.float64)
    problem = mt.FiniteHorizon(sde, x0, 1.0, integrator=integrator, step_size=0.25)
    compiled, eager = (mt.estimate(problem, sd_tol=0.05, seed=0, compile=c) for c in (True, False))
    np.testing.assert_allclose(compiled.levels["variance"], eager.levels["variance"], 1e-8)
    torch.testing.assert_close(compiled.value, eager.value, rtol=1e-10, atol=1e-10)
    assert len(loops) > 4
    assert len(set(loops)) == 1


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_every_batch_size_has_the_eager_noise(dtype, loops, monkeypatch):
    for paths in (1, 15, 16, 33, 5001, 70_000):
        torch.testing.assert_close(*both(FORCED, torch.ones(paths, 1, dtype=dtype)))
    torch.testing.assert_close(*both(FORCED, torch.ones(20, 1, dtype=dtype), step_size=4e-4))
    monkeypatch.setattr(normals, "draws_alike", lambda *_: False)
    torch.testing.assert_close(*both(FORCED, torch.ones(5001, 1, dtype=dtype)))
    assert len(set(loops)) == 1


def test_compiled_estimates_meet_closed_forms_on_any_number_of_threads():
    before, values = torch.get_num_threads(), []
    try:
        for threads in (1, 2):
            torch.set_num_threads(threads)
            problem = mt.FiniteHorizon(FORCED, [1.0], 1.0)
            result = mt.estimate(problem, atol=4e-4, seed=0, compile=True)
            assert result.converged
            assert abs(result.value - MEAN) < 4 * result.error
            values.append(result.value)
    finally:
        torch.set_num_threads(before)
    torch.testing.assert_close(*values, rtol=1e-7, atol=0)
    for problem in (mt.problems.heat_equation(8), mt.problems.ornstein_uhlenbeck()):
        result = mt.estimate(problem, atol=0.02, seed=0, compile=True)
        assert ((result.value - problem.true_value).abs() < 4 * result.error).all()


def test_changed_parameters_are_seen_with_no_new_build(loops):
    layer, shift, scale = nn.Linear(1, 1), np.ones(1, np.float32), {"by": 0.1}
    sde = mt.SDE(lambda t, x: layer(x) + torch.from_numpy(shift), lambda t, x: scale["by"] * x)
    for value in (0.5, -1.0, 0.0):
        layer.weight.data.fill_(value)
        shift[0] = scale["by"] = value
        torch.testing.assert_close(*both(sde, torch.ones(20, 1)))
    assert len(set(loops)) == 1


def test_levels_that_outlive_a_run_see_changed_parameters():
    rate = [1.0]
    inner = mt.FiniteHorizon(mt.SDE(lambda t, x: -rate[0] * x, 0.1), [1.0], 1.0, step_size=0.25)

    class Wrapped(mt.Problem):
        def sample_level(self, level, n, generator):
            return inner.sample_level(level, n, generator)

    for rate[0] in (1.0, 2.0):
        result = mt.estimate(Wrapped(), atol=5e-3, seed=0, compile=True)
        assert abs(result.value - math.exp(-rate[0])) < 4 * result.error


def forgiving(t, x):
    with contextlib.suppress(Exception):
        return float(t) * x
    return x


@pytest.mark.parametrize("rate", [[1.0], torch.ones(1)], ids=["list", "tensor"])
def test_a_parameter_that_changes_during_a_run_is_seen(rate):
    inner = mt.FiniteHorizon(mt.SDE(lambda t, x: -rate[0] * x, 0.1), [1.0], 1.0, step_size=0.25)

    class Shifting(mt.Problem):
        def sample_level(self, level, n, generator):
            rate[0] = 1 + 1e-3 * level
            return inner.sample_level(level, n, generator)

    compiled, eager = (mt.estimate(Shifting(), atol=0.01, seed=0, compile=c) for c in (True, False))
    torch.testing.assert_close(compiled.value, eager.value, rtol=0, atol=1e-6)


class Counting(nn.Module):
    calls = 0

    def forward(self, t, x):
        self.calls += 1
        return x


def keep_out(*args, **kwargs):
    raise OSError("kept out")


MEMORY, OWN, CALLS = torch.zeros(1, 1), states(20, 1).float(), itertools.count()
RATES, RARE = 1.0 + (torch.arange(20) >= 10)[:, None], np.random.default_rng(0)
SWITCH = torch.tensor(0.7, dtype=torch.float64)
REFUSED = {
    "groups of paths": lambda t, x: -RATES[: len(x)] * x,
    "every other path": lambda t, x: torch.arange(len(x))[:, None] % 2 - x,
    "the time in place": lambda t, x: t.sub_(0.5) * x,
    "an old constructor": lambda t, x: torch.Tensor([t > 0.7]) * x,
    "a list by keyword": lambda t, x: torch.tensor(data=[t > 0.7]) * x,
    "rare draws of NumPy": lambda t, x: x + RARE.poisson(1e-12),
    "rare global draws": lambda t, x: x + np.random.poisson(1e-12),  # noqa: NPY002
    "rare draws of Python": lambda t, x: x + (random.random() < 1e-12),
    "a more precise time": lambda t, x: (t < SWITCH) * x,
    "large integers": lambda t, x: ((x > 0) * (2**24 + 1) - 2**24) * x,
    "a branch": lambda t, x: -x if t < 0.7 else x,
    "a number": lambda t, x: math.sin(t) * x,
    "a caught refusal": forgiving,
    "NumPy": lambda t, x: torch.from_numpy(np.maximum(x.detach().numpy(), 1.1)),
    "a list": lambda t, x: torch.tensor([t > 0.7]) * x,
    "random numbers": lambda t, x: x + 0 * torch.rand(()),
    "a buffer": lambda t, x: x * MEMORY.fill_(t),
    "interaction": lambda t, x: x.mean(0) - x,
    "the row before": lambda t, x: torch.cat([x[:1], x[:-1]]),
    "a parameter for each path": lambda t, x: OWN * x,
    "the batch size": lambda t, x: x / len(x),
    "the row's number": lambda t, x: torch.arange(len(x))[:, None] - x,
    "a count of calls": lambda t, x: x + 1e-20 * next(CALLS),
    "a list that grows": lambda t, x, seen=[]: seen.append(t) or x,
    "a counter": Counting(),
    "integers": lambda t, x: x.long().float(),
    "a table": lambda t, x: OWN[(x[:, 0] > 1).long()],
    "more precision": lambda t, x: ((x.double() + 1e8) - 1e8).float(),
    "a mask": lambda t, x: x.clone().index_put_((x > 1,), torch.tensor(0.0)),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_has_no_compiled_form_runs_eagerly_with_one_line(name, loops):
    with pytest.warns(RuntimeWarning, match="Running eagerly") as caught:
        compiled, eager = both(mt.SDE(REFUSED[name], 0.5), torch.ones(20, 1), step_size=0.03)
    (line,) = [str(warning.message) for warning in caught if warning.category is RuntimeWarning]
    assert "\n" not in line
    torch.testing.assert_close(compiled, eager)
    assert not loops


@pytest.mark.parametrize("wrong", ["1.01f * vsin({self})", "vsqrt(-{self})"])
def test_a_mistranslation_is_caught_before_the_loop_is_used(wrong, monkeypatch, loops):
    monkeypatch.setitem(lowering.POINTWISE, "sin", wrong)
    problem = mt.FiniteHorizon(mt.SDE(lambda t, x: x.sin(), 0.5), [1.0], 1.0)
    with pytest.warns(RuntimeWarning, match="differs from torch's"):
        compiled = mt.estimate(problem, atol=0.02, seed=0, compile=True)
    assert compiled.value == mt.estimate(problem, atol=0.02, seed=0, compile=False).value
    assert not loops


def test_forward_derivatives_still_flow_when_compilation_is_asked_for():
    sde, ones = mt.SDE(lambda t, x: -x, 1.0), torch.ones(20, 1)
    with forward_ad.dual_level():
        x0 = forward_ad.make_dual(ones, ones)
        with pytest.warns(RuntimeWarning, match="gradients"):
            paths = mt.solve(sde, x0, [0, 1], step_size=1 / 8, compile=True)
        torch.testing.assert_close(forward_ad.unpack_dual(paths).tangent[1], ones * (7 / 8) ** 8)


@pytest.mark.parametrize("compiler", ["no-such-compiler", "false"])
def test_without_a_working_compiler_one_line_says_so(compiler, monkeypatch):
    monkeypatch.setenv("CXX", compiler)
    with pytest.warns(RuntimeWarning, match=f"Running eagerly.*{compiler}") as caught:
        compiled, eager = both(FORCED, torch.ones(20, 1))
    assert len(caught) == 1
    assert torch.equal(compiled, eager)


def test_gradients_still_flow_when_compilation_is_asked_for():
    x0 = torch.ones(20, 1, requires_grad=True)
    with pytest.warns(RuntimeWarning, match="gradients"):
        paths = mt.solve(mt.SDE(lambda t, x: -x, 1.0), x0, [0, 1], step_size=0.5, compile=True)
    paths[1].sum().backward()
    assert (x0.grad == 0.25).all()


def test_auto_compiles_wide_runs_and_long_ones_but_not_short_ones(loops):
    for paths, steps, compiles in [(1000, 100, False), (2**16, 8000, True), (20, 10**5, True)]:
        loops.clear()
        mt.solve(FORCED, torch.ones(paths, 1), [0, 1], step_size=1 / steps)
        assert bool(loops) == compiles
    loops.clear()
    result = mt.estimate(mt.FiniteHorizon(FORCED, [1.0], 1.0), atol=1e-3, seed=0)
    assert result.converged
    assert not loops


def test_divergence_and_the_time_limit_are_heard():
    with pytest.raises(mt.DivergenceError, match="not finite"):
        mt.solve(
            mt.SDE(lambda t, x: x.sqrt().clamp(min=0) - 9, 1.0),
            [[1.0]],
            [0, 1],
            step_size=0.1,
            compile=True,
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mt.ConvergenceWarning)
        problem = mt.FiniteHorizon(FORCED, torch.ones(1, dtype=torch.float64), 1.0)
        # The loop is built beforehand, so that the limit falls within it.
        mt.estimate(problem, atol=0.1, seed=0, compile=True)
        result = mt.estimate(problem, atol=1e-7, seed=0, compile=True, max_seconds=0.3)
    assert "max_seconds" in result.reasons[-1]


def test_a_run_that_compiled_on_its_way_resumes_to_the_same_bits(tmp_path, loops, monkeypatch):
    monkeypatch.setattr(dispatch, "_BYTE_SECONDS", 1e-6)
    problem, whole = mt.FiniteHorizon(FORCED, [1.0], 1.0), dispatch.run_loop
    expected = mt.estimate(problem, atol=5e-4, seed=0)
    stop, options = len(loops) * 3 // 2, {"atol": 5e-4, "seed": 0, "checkpoint": tmp_path / "run"}

    def interrupted(*arguments):
        if len(loops) >= stop:
            raise KeyboardInterrupt
        return whole(*arguments)

    monkeypatch.setattr(dispatch, "run_loop", interrupted)
    with pytest.raises(KeyboardInterrupt):
        mt.estimate(problem, **options)
    monkeypatch.setattr(dispatch, "run_loop", whole)
    assert mt.estimate(problem, **options).levels.equals(expected.levels)
