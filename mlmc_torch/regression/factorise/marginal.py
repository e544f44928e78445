"""The marginal of θ, approximated by the log density averaged over fixed probes of z."""

from dataclasses import replace

import numpy as np
import torch
from scipy import interpolate, optimize, special
from torch import Tensor

from mlmc_torch.regression.density import RegressionDensity
from mlmc_torch.regression.factorise.whitening import BOW, Drift, Warp, Whitening, bends, features
from mlmc_torch.regression.matrices import Array, from_host, to_host

# Rows and parameters, times evaluations, for one look at the marginal's derivatives.
_WORK = 2**22
_LEAST_PAIRS, _MOST_PAIRS, _DRIFT_PAIRS = 4, 16, 32
# The most that one step changes an entry of θ, which is a logarithm or like one.
_LONGEST_STEP = 1.0
# The largest sd that an entry of θ is taken to have.
_WIDEST = 1.5
_SHARES = np.array([0.0, 1.0, 0.5, 0.2, 0.05])
# In conditional standard deviations.
_GRID = 1.5 * np.sinh(np.linspace(-3, 3, 19))
_QUANTILES = np.linspace(-3.5, 3.5, 29)


class Marginal:
    """The marginal near ``theta``. ``steps`` are about its entries' conditional sds."""

    def __init__(
        self, density: RegressionDensity, whitening: Whitening, theta: Array, steps: Array
    ) -> None:
        self.density, self.whitening, self.theta, self.steps = density, whitening, theta, steps
        self.like, self.design = density.model.start, whitening.design
        self.work = (2 * len(theta) + 1) * (density.sweep_rows + 16 * density.dimension)

    def newton_step(self) -> tuple[Whitening, Array, Array, float]:
        """Return the whitening with a drift, the next θ and steps, and the step's length in sds."""
        probes = self._probes(_WORK // 4)
        self._refit_drift(probes, range(len(self.theta)), with_skew=False)
        gradient, precision = self._derivatives(probes)
        step = np.linalg.solve(precision, gradient)
        length = float(np.sqrt(step @ gradient))
        step /= max(np.abs(step).max() / _LONGEST_STEP, 1)
        if length > 1:
            values = self._values(self.theta + _SHARES[:, None] * step, probes)
            step *= _SHARES[1 + values[1:].argmax()]
        steps = np.minimum(np.diag(precision) ** -0.5, _WIDEST / 2)
        return self.whitening, self.theta + step, steps, length

    def finished(self) -> Whitening:
        """Return the whitening with a drift, and a warp that makes θ about standard normal."""
        probes, skewed = probes_of(_DRIFT_PAIRS, self.design.size), self.density.sweep_rows > 0
        self._refit_drift(probes, range(-1, 0), skewed)
        self._refit_drift(probes, range(-1, len(self.theta)), skewed)
        if not len(self.theta):
            return self.rough()
        precision = self._derivatives(self._probes(_WORK))[1]
        sds = np.diag(precision) ** -0.5
        values, vectors = np.linalg.eigh(sds[:, None] * precision * sds)
        mixing, sds = vectors / np.sqrt(values) @ vectors.T, np.minimum(sds, _WIDEST)
        probes = self._probes(_WORK // 4)
        profiles = (self._values(self.theta + _GRID[:, None] * sd, probes) for sd in np.diag(sds))
        centres, weights = map(np.array, zip(*map(_fit_bends, profiles), strict=True))
        return self._warped(self.theta + sds * centres, mixing, sds[:, None] * weights)

    def rough(self) -> Whitening:
        """Return a whitening at once, in which θ is only shifted and scaled."""
        straight = np.eye(bends(self.like.new_zeros(()))[0].numel())[0]
        return self._warped(self.theta, np.eye(len(self.theta)), self.steps[:, None] * straight)

    def log_mass(self) -> float:
        """Return the log of the posterior's mass near θ, by Laplace's method."""
        value = self._values(self.theta[None], self._probes(_WORK))[0]
        return value + self.whitening.conditional.log_volume + np.log(self.steps).sum()

    def _warped(self, *parts: Array) -> Whitening:
        warp = Warp(*(from_host(part, self.like.double()) for part in parts))
        return replace(self.whitening, warp=warp)

    def _probes(self, work: int) -> Array:
        pairs = min(max(work // (2 * self.work), _LEAST_PAIRS), _MOST_PAIRS)
        return probes_of(pairs, self.design.size)

    def _points(self, thetas: Array, probes: Array) -> Tensor:
        z, theta = from_host(probes, self.like), from_host(thetas, self.like)
        parts = z.expand(len(theta), -1, -1), theta[:, None].expand(-1, len(z), -1)
        return torch.cat(parts, 2).flatten(0, 1)

    def _values(self, thetas: Array, probes: Array) -> Array:
        """Return the log density at each θ, averaged over the probes."""
        values = self.density.value(self._points(thetas, probes))
        return to_host(values).reshape(len(thetas), -1).mean(1)

    def _gradients(self, thetas: Array, probes: Array) -> Tensor:
        """Return the gradients, ``(thetas, probes, d)``."""
        return self.density.gradient(self._points(thetas, probes)).unflatten(0, (len(thetas), -1))

    def _refit_drift(self, probes: Array, axes: range, with_skew: bool) -> None:
        """Correct the drift's constant part, for axis −1, and its slopes along the ``axes`` of θ.

        The gradient in z should be −z. What is left over is regressed on 1, z and z² − 1.
        """
        size, z, whitening = self.design.size, from_host(probes, self.like), self.whitening
        slopes = z.new_zeros(2 + with_skew, size, 1 + len(self.theta))
        if whitening.drift:
            slopes[: len(whitening.drift.slopes)] = whitening.drift.slopes
        square = z * z - 1
        readers = [torch.ones_like(z), z / 2, 0.75 * BOW * square / square.square().mean(0)]
        for axis in axes:
            if axis < 0:
                left = self._gradients(self.theta[None], probes)[0, :, :size] + z
            else:
                step = self.steps * (np.arange(len(self.theta)) == axis)
                ahead, behind = self._gradients(self.theta + np.array([step, -step]), probes)
                left = (ahead - behind)[:, :size] / (2 * features(z.new_tensor(step[axis])))
            for part, reader in zip(slopes, readers, strict=False):
                part[:, axis + 1] += (left * reader).mean(0).nan_to_num(0, 0, 0)
        slopes[1:].clamp_(-1, 1)
        centre = from_host(self.theta, self.like.double())
        self.whitening = replace(whitening, drift=Drift(centre, slopes))
        self.density = self.density.in_coordinates(self.whitening)

    def _derivatives(self, probes: Array) -> tuple[Array, Array]:
        """Return the marginal's gradient, and its precision made positive definite."""
        steps = np.diag(self.steps)
        slopes = self._gradients(self.theta + np.vstack([0 * steps[0], steps, -steps]), probes)
        means = to_host(slopes[..., self.design.size :]).mean(1)
        gradient, (ahead, behind) = means[0], np.split(means[1:], 2)
        scaled = np.nan_to_num((behind - ahead) / 2 * self.steps, posinf=0, neginf=0)
        values, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
        precision = vectors * np.abs(values) @ vectors.T / self.steps / self.steps[:, None]
        return np.nan_to_num(gradient), precision + 0.01 * np.eye(len(precision))


def probes_of(pairs: int, size: int) -> Array:
    """Return opposite pairs of points, ``(2 pairs, size)``, each column a shuffled normal grid."""
    grid = special.ndtri(0.5 + (np.arange(pairs) + 0.5) / (2 * pairs))
    generator = np.random.default_rng(0)
    half = generator.permuted(np.tile(grid[:, None] / np.sqrt(np.mean(grid**2)), size), axis=0)
    half *= generator.choice([-1.0, 1.0], half.shape)
    return np.concatenate([half, -half])


def _fit_bends(profile: Array) -> tuple[float, Array]:
    """Return the centre and weights of `bends` that map a normal to this log density."""
    profile = np.nan_to_num(profile - np.nanmax(profile), nan=-np.inf).clip(-60)
    grid = np.linspace(_GRID[0], _GRID[-1], 2001)
    mass = np.exp(interpolate.PchipInterpolator(_GRID, profile)(grid))
    quantiles = np.interp(special.ndtr(_QUANTILES), (np.cumsum(mass) - mass / 2) / mass.sum(), grid)
    basis = bends(torch.from_numpy(_QUANTILES))[0].numpy()
    # A least slope keeps the map onto the whole line, and a ridge keeps it straight if it can be.
    least = 0.1 * np.gradient(quantiles, _QUANTILES)[len(_QUANTILES) // 2]
    shares = np.exp(-(_QUANTILES**2) / 8)
    left = np.column_stack([basis, np.ones(len(basis)), -np.ones(len(basis))])
    ridge = 0.02 * np.eye(left.shape[1])[1:-2]
    right = np.concatenate([shares * (quantiles - least * _QUANTILES), np.zeros(len(ridge))])
    *weights, up, down = optimize.nnls(
        np.vstack([shares[:, None] * left, ridge]), right, maxiter=1000
    )[0]
    weights[0] += least
    return float(up - down), np.array(weights)
