"""torchsde, diffrax and a C loop, each as a function that returns the final states."""

import ctypes
import os
import subprocess
import tempfile
import time
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import torch
import torchsde

CORES = len(os.sched_getaffinity(0))
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", CORES)


def timed(call):
    """Return the seconds that a call takes, and its outcome."""
    # Threads that the last library left spinning go to sleep first.
    time.sleep(0.05)
    started = time.perf_counter()
    outcome = call()
    return time.perf_counter() - started, outcome


class _Equation(torch.nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def __init__(self, f, g):
        super().__init__()
        self.f, self.g = f, g


def by_torchsde(f, g, x0, steps, tuned=True):
    """Tuned, it gets a Brownian motion that keeps no history in place of its BrownianInterval."""

    def fresh(start, end):
        return torch.randn_like(x0).mul_(float(end - start) ** 0.5)

    fresh.shape, fresh.levy_area_approximation = x0.shape, "none"
    ts, equation, noise = x0.new_tensor([0, 1]), _Equation(f, g), fresh if tuned else None
    return lambda: np.asarray(torchsde.sdeint(equation, x0, ts, noise, "euler", dt=1 / steps)[1])


def diffrax_path(f, g, x0, steps, key, solver=None, tree=False):
    """Solve for a flat state with diagonal noise. An IMEX solver takes the drift implicitly."""
    shape = jax.ShapeDtypeStruct(x0.shape, x0.dtype)
    zero, one = jnp.array([0, 1], x0.dtype)
    if tree:
        noise = diffrax.VirtualBrownianTree(zero, one, 1 / steps, shape, key)
    else:
        noise = diffrax.UnsafeBrownianPath(shape, key)
    terms = diffrax.MultiTerm(
        diffrax.ControlTerm(lambda t, x, _: lineax.DiagonalLinearOperator(g(t, x)), noise),
        diffrax.ODETerm(lambda t, x, _: f(t, x)),
    )
    step, options = (one / steps).astype(x0.dtype), {"adjoint": diffrax.ForwardMode()}
    method = solver or diffrax.Euler()
    return diffrax.diffeqsolve(terms, method, zero, one, step, x0, max_steps=2**15, **options).ys[0]


def by_diffrax(f, g, x0, steps, tuned=True):
    """Tuned, it has no Brownian tree, and a device for each core. JAX's RBG bits are slower."""
    flat = x0.numpy().ravel()
    if not tuned:
        solve = jax.jit(lambda x, key: diffrax_path(f, g, x, steps, key, tree=True))
        return lambda: np.asarray(solve(flat, jax.random.key(0)))
    solve = jax.pmap(lambda x, key: diffrax_path(f, g, x, steps, key))
    keys = jax.random.split(jax.random.key(0), CORES)
    shares = flat[: len(flat) // CORES * CORES].reshape(CORES, -1)
    return lambda: np.asarray(solve(shares, keys))


def by_c(x0, steps):
    """Only the equation in euler_loop.c."""
    with tempfile.TemporaryDirectory() as folder:
        flags = ["-Ofast", "-march=native", "-mprefer-vector-width=512", "-fopenmp", "-fPIC"]
        source, built = Path(__file__).with_name("euler_loop.c"), f"{folder}/loop"
        subprocess.run(["cc", *flags, "-c", source, "-o", f"{built}.o"], check=True)
        subprocess.run(
            ["cc", "-shared", "-fopenmp", f"{built}.o", "-o", f"{built}.so", "-lm"], check=True
        )
        loop = ctypes.CDLL(f"{built}.so").euler

    def call():
        x = x0.numpy().copy()
        loop(
            ctypes.c_void_p(x.ctypes.data), ctypes.c_long(len(x)), steps, ctypes.c_float(1 / steps)
        )
        return x

    return call
