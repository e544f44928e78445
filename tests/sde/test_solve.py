import math

import numpy as np
import pytest
import torch
import torchsde
from torch import nn

import mlmc_torch as mt

MATRIX = torch.tensor([[1.0, 0.5, 0.0, 2.0], [0.0, -1.0, 1.0, 0.5]])
SCALES = torch.tensor([1.0, 2.0])


def still(t, x):
    return torch.zeros_like(x)


def assert_mean(samples, expected):
    error = samples.std(0) / math.sqrt(len(samples))
    assert ((samples.mean(0) - expected).abs() <= 4 * error + 1e-6).all()


@pytest.mark.parametrize(
    ("noise", "diffusion", "matrix"),
    [
        ("diagonal", lambda t, x: SCALES.expand_as(x), SCALES.diag()),
        ("diagonal", lambda t, x: SCALES.double(), SCALES.diag()),
        ("diagonal", lambda t, x: 2, 2 * torch.eye(2)),
        ("diagonal", [1, 2], SCALES.diag()),
        ("scalar", lambda t, x: SCALES.expand_as(x), SCALES[:, None]),
        ("scalar", lambda t, x: SCALES.expand_as(x)[..., None], SCALES[:, None]),
        ("additive", lambda t, x: MATRIX.expand(len(x), 2, 4), MATRIX),
        ("additive", MATRIX, MATRIX),
        ("additive", 2.0, 2 * torch.eye(2)),
        ("general", lambda t, x: MATRIX[:, :3].expand(len(x), 2, 3), MATRIX[:, :3]),
        ("general", lambda t, x: MATRIX[None], MATRIX),
    ],
)
def test_noise_types_give_their_covariance(noise, diffusion, matrix, device):
    sde = mt.SDE(still, diffusion, noise)
    x = mt.solve(sde, torch.zeros(20000, 2, device=device), [0, 1], step_size=0.5, seed=0)[-1].cpu()
    matrix = matrix.cpu()
    assert_mean(x[:, :, None] * x[:, None], matrix @ matrix.T)


@pytest.mark.parametrize("paths", [1, 2, 5])
@pytest.mark.parametrize(
    ("drift", "diffusion", "noise", "message"),
    [
        (lambda t, x: x[:, :1], 1.0, "diagonal", r"drift must return shape \(B, 2\)"),
        (lambda t, x: x.sum(1), 1.0, "diagonal", r"got \(B,\)"),
        (still, lambda t, x: x[:, 0], "diagonal", r"got \(B,\)"),
        (still, lambda t, x: x[:, :1], "diagonal", "'scalar' gives all the same"),
        (still, lambda t, x: x.diag_embed(), "diagonal", "'general' takes a matrix"),
        (still, lambda t, x: torch.eye(2), "diagonal", r"got \(2, 2\)"),
        (still, lambda t, x: x, "general", r"\(B, 2, m\)"),
        (still, lambda t, x: x[..., None], "additive", "must not depend on the state"),
        (lambda t, x: x @ torch.eye(3), 1.0, "diagonal", "check the size, dtype and device"),
    ],
)
def test_wrong_shapes_are_refused(drift, diffusion, noise, message, paths):
    with pytest.raises(ValueError, match=message):
        mt.solve(mt.SDE(drift, diffusion, noise), torch.ones(paths, 2), [0, 1], step_size=1)


@pytest.mark.parametrize(
    ("ts", "step_size", "steps"),
    [
        ([0, 1], 0.01, 100),
        ([0, 1], 0.3, 4),
        ([0, 1e-10], 0.01, 1),
        ([0, 1e-10], 1e-11, 10),
        ([0.1, 0.4], 0.1, 3),
        (torch.linspace(0, 1, 101), 0.01, 100),
        (np.arange(4), 0.5, 6),
        ([0, 1], 2e-5, 50000),
    ],
)
def test_steps_cover_the_times_exactly(ts, step_size, steps, device):
    seen = []

    def drift(t, x):
        seen.append(t)
        return torch.ones_like(x)

    sde, x0 = mt.SDE(drift, 0.0), torch.zeros(1, 1, dtype=torch.float64, device=device)
    mt.solve(sde, x0, ts[:1], step_size=step_size, compile=False)
    checks = len(seen)
    paths = mt.solve(sde, x0, ts, step_size=step_size, compile=False)
    assert len(seen) - 2 * checks == steps
    assert seen[-1].shape == ()
    times = torch.as_tensor(ts, dtype=torch.float64)
    torch.testing.assert_close(paths[:, 0, 0].cpu(), times - times[0], rtol=1e-10, atol=0)


class Peer(nn.Module):
    def __init__(self, noise_type, sde_type):
        super().__init__()
        self.noise_type, self.sde_type = noise_type, sde_type
        self.rate = nn.Parameter(torch.tensor(0.5))

    def f(self, t, y):
        return torch.sin(t) - self.rate * y

    def g(self, t, y):
        mixed = 0.8 * torch.sin(y + y.flip(1) / 2)
        return {
            "diagonal": 0.8 * y.sin(),
            "scalar": mixed[..., None],
            "general": torch.stack([mixed, y.cos() / 2], 2),
            "additive": (t * MATRIX.to(y)).expand(len(y), 2, 4),
        }[self.noise_type]


@pytest.mark.parametrize("sde_type", ["ito", "stratonovich"])
@pytest.mark.parametrize("noise_type", ["diagonal", "scalar", "general", "additive"])
@torch.no_grad()
def test_agrees_with_torchsde(noise_type, sde_type, device):
    sde, x0, ts = Peer(noise_type, sde_type), torch.tensor([0.5, 1.0]).repeat(4000, 1), [0.0, 1.0]
    width = 2 if noise_type == "diagonal" else sde.g(torch.tensor(0.0), x0).shape[2]
    brownian = torchsde.BrownianInterval(0.0, 1.0, size=(len(x0), width), entropy=0)
    method = "euler" if sde_type == "ito" else "heun"
    theirs = torchsde.sdeint(sde, x0, ts, bm=brownian, method=method, dt=1 / 64)[-1]
    ours = mt.solve(sde.to(device), x0.to(device), ts, step_size=1 / 64, seed=0)[-1].cpu()
    assert_mean(torch.cat([ours - theirs, ours**2 - theirs**2], 1), 0)


class Joint(nn.Module):
    noise_type, sde_type = "general", "stratonovich"

    def __init__(self):
        super().__init__()
        self.parts = Peer(self.noise_type, self.sde_type)

    def f_and_g(self, t, y):
        return self.parts.f(t, y), self.parts.g(t, y)


def test_f_and_g_stands_for_f_and_for_g(device):
    joint, x0 = Joint().to(device), torch.ones(3, 2, device=device)
    paths = [mt.solve(sde, x0, [0, 1], step_size=0.25, seed=0) for sde in (joint, joint.parts)]
    torch.testing.assert_close(*paths)


def test_stratonovich_conversion_with_crossed_diagonal_noise(device):
    # ∂g_i/∂x_i = 0, so the conversion adds nothing, although Jᵀ g is not zero.
    ito, stratonovich = (
        mt.solve(sde, torch.ones(3, 2, device=device), [0, 1], step_size=0.5, seed=0)
        for calculus in ("ito", "stratonovich")
        for sde in [mt.SDE(still, lambda t, x: x.flip(1), calculus=calculus)]
    )
    torch.testing.assert_close(ito, stratonovich)


def test_modules_are_moved_and_trained(device):
    class Drift(nn.Linear):
        def forward(self, t, x):
            return super().forward(x)

    sde = mt.SDE(Drift(2, 2), SCALES).to(device, torch.float64)
    paths = mt.solve(sde, [[1, 0]], [0, 1], step_size=0.5)
    paths.sum().backward()
    assert paths.dtype == sde.diffusion.dtype == torch.float64
    assert all(parameter.grad.abs().sum() > 0 for parameter in sde.parameters())


def test_autograd_forces_work_in_inference_mode(device):
    given = mt.Langevin(force=lambda q: -(q**3))
    derived = mt.Langevin(lambda q: (q**4).sum(1) / 4)
    with torch.inference_mode():
        x0 = torch.ones(3, 4, device=device)
        paths = [mt.solve(s, x0, [0, 1], step_size=0.1, seed=0) for s in (given, derived)]
    torch.testing.assert_close(*paths)


def test_seeds(device):
    def run(seed):
        x0 = torch.zeros(1, 1, device=device)
        return mt.solve(mt.SDE(still, 1.0), x0, [0, 1], step_size=0.5, seed=seed)[-1].item()

    state = torch.get_rng_state()
    assert run(1) == run(1) != run(2)
    assert torch.equal(state, torch.get_rng_state())
    torch.manual_seed(0)
    first = run(None)
    torch.manual_seed(0)
    assert run(None) == first != run(None)


@pytest.mark.parametrize(
    ("drift", "diffusion", "message"),
    [
        (lambda t, x: -(x**3), 1.0, r"step size 0.1.*not finite.*ImplicitEuler"),
        (lambda t, x: -1000 * x, 1.0, r"0.1 is unstable.*under 0.002.*SROCK"),
        (lambda t, x: -x - 20, lambda t, x: x.sqrt(), "square root"),
    ],
)
def test_blow_ups_name_the_remedy(drift, diffusion, message, device):
    x0 = torch.full((8, 1), 10.0, dtype=torch.float64, device=device)
    with pytest.raises(mt.DivergenceError, match=message):
        mt.solve(mt.SDE(drift, diffusion), x0, [0, 1], step_size=0.1, seed=0)


@pytest.mark.parametrize("drift", [lambda t, x: -1000 * x, lambda t, x: -1000 * x.cpu().numpy()])
def test_srock_finds_the_spectral_radius(drift, device):
    sde = mt.SDE(lambda t, x: torch.as_tensor(drift(t, x), device=device), 0.0)
    x0 = torch.ones(1, 1, device=device)
    paths = mt.solve(sde, x0, [0, 1], step_size=0.1, integrator=mt.SROCK())
    assert paths[-1].abs() < 1e-4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x0": [1.0]}, r"shape \(B, d\)"),
        ({"x0": [[math.nan]]}, "finite"),
        ({"x0": "one"}, "x0 must be a tensor"),
        ({"ts": [0, 1, 1]}, "strictly increasing"),
        ({"ts": 1.0}, "list the times"),
        ({"step_size": 0}, "step_size"),
        ({"sde": still}, "has no f, g"),
        ({"sde": mt.Langevin(torch.square)}, "even number"),
        ({"sde": mt.Langevin(torch.square), "x0": torch.ones(3, 4)}, "one value for each path"),
        ({"sde": mt.Langevin(torch.sum), "x0": torch.ones(3, 4)}, "one value for each path"),
    ],
)
def test_bad_arguments_are_named(change, message):
    arguments = {"sde": mt.SDE(still, 1.0), "x0": [[1.0]], "ts": [0, 1], "step_size": 1} | change
    with pytest.raises((TypeError, ValueError), match=message):
        mt.solve(**arguments)
