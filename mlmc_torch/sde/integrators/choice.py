"""The integrator to use when the user names none."""

from functools import partial
from typing import Any

import torch

from mlmc_torch.sde.derivatives import spectral_radii
from mlmc_torch.sde.dynamics import Dynamics
from mlmc_torch.sde.integrators.base import Integrator
from mlmc_torch.sde.integrators.euler import EulerMaruyama
from mlmc_torch.sde.integrators.splitting import StormerVerletOU
from mlmc_torch.sde.integrators.srock import SROCK

# A horizon of this many of the fastest time scales makes an equation stiff.
_STIFF = 500.0


def choose_integrator(given: Any, dynamics: Dynamics, horizon: float | None = None) -> Integrator:
    """Return ``given``, checked against the equation, or else a default that suits it.

    With a ``horizon``, a stiff and dissipative drift gets a stabilised integrator.
    """
    if given is None:
        if dynamics.mechanics is not None:
            return StormerVerletOU()
        stiff = horizon is not None and _decays_faster_than(dynamics, _STIFF / horizon)
        return SROCK() if stiff else EulerMaruyama()
    if not isinstance(given, Integrator):
        raise TypeError(
            f"integrator must be an instance such as EulerMaruyama() or Milstein(), got {given!r}"
        )
    given.check(dynamics)
    return given


def _decays_faster_than(dynamics: Dynamics, rate: float) -> bool:
    probe = dynamics.probe
    if probe.x.is_meta:
        return False
    with torch.no_grad():
        radii, cosines = spectral_radii(partial(dynamics.drift, probe.times[0]), probe.x)
    return bool(radii.median() > rate and cosines.median() < -0.98)
