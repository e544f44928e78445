"""The law of a new observation in each family, for NumPy arrays with the draws last."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mlmc_torch.glm.families import ADDITIVE, LOG_LINKED

# NumPy's Poisson generator takes rates up to about 9e18.
_LARGEST_RATE = 1e18


@dataclass(frozen=True)
class Law:
    """Some rows' laws under each draw.

    Attributes:
        eta: ``(rows, outputs, draws)``.
        own: The family's parameters, each ``(places, draws)``.
        trials: ``(rows, 1)``, where they are known.
    """

    family: str
    eta: np.ndarray
    own: dict[str, np.ndarray]
    trials: np.ndarray | None = None

    def mean(self) -> np.ndarray:
        """``(rows, draws)``, or the chances of several classes, ``(rows, classes, draws)``."""
        eta = self.eta[:, 0]
        if self.family in ADDITIVE:
            return eta
        if self.family in LOG_LINKED:
            return np.exp(eta)
        if self.family == "ordinal":
            return np.diff(special.expit(self._cutpoints - self.eta), axis=1)
        if self.family == "categorical":
            return special.softmax(self._scores, axis=1)
        return special.expit(eta)

    def log_density(self, y: np.ndarray) -> np.ndarray:
        """``(rows,)`` -> ``(rows, draws)``, with every constant."""
        eta, y, gammaln = self.eta[:, 0], y[:, None], special.gammaln
        scale, df, shape = (self.own.get(name, np.nan) for name in ("noise_scale", "df", "shape"))
        match self.family:
            case "gaussian":
                return -0.5 * np.square((y - eta) / scale) - np.log(scale * np.sqrt(2 * np.pi))
            case "student":
                constant = np.log(scale * np.sqrt(df)) + special.betaln(0.5, df / 2)
                return -(df + 1) / 2 * np.log1p(np.square((y - eta) / scale) / df) - constant
            case "gamma":
                ratio = shape * y * np.exp(-eta)
                return shape * np.log(ratio) - ratio - gammaln(shape) - np.log(y)
            case "poisson":
                return y * eta - np.exp(eta) - gammaln(y + 1)
            case "negative_binomial":
                odds, ways = (
                    eta - np.log(shape),
                    gammaln(y + shape) - gammaln(shape) - gammaln(y + 1),
                )
                return ways + y * odds - (y + shape) * np.logaddexp(0, odds)
            case "ordinal":
                below, above = (self._cutpoints[y[:, 0].astype(int) + side] for side in (0, 1))
                inside = special.log_expit(above - eta) + special.log_expit(eta - below)
                return inside + np.log(-np.expm1(below - above))
            case "categorical":
                chances = special.log_softmax(self._scores, axis=1)
                return chances[np.arange(len(y)), y[:, 0].astype(int)]
        n = 1 if self.trials is None else self.trials
        ways = gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1)
        return ways + y * eta - n * np.logaddexp(0, eta)

    def simulate(self, random: np.random.Generator, shared: bool = False) -> np.ndarray:
        """``(rows, draws)`` observations. If ``shared``, rows share what noise they can."""
        mean, size = self.mean(), (1 if shared else len(self.eta), self.eta.shape[-1])
        match self.family:
            case "gaussian":
                return mean + self.own["noise_scale"] * random.standard_normal(size)
            case "student":
                return mean + self.own["noise_scale"] * random.standard_t(self.own["df"], size)
            case "gamma" | "negative_binomial":
                mean = mean * random.gamma(self.own["shape"], 1 / self.own["shape"], size)
            case "ordinal" | "categorical":
                return 1.0 * (mean.cumsum(1)[:, :-1] < random.random(size)[:, None]).sum(1)
            case "bernoulli":
                return 1.0 * (random.random(size) < mean)
            case "binomial" if self.trials is not None:
                return 1.0 * random.binomial(self.trials.astype(np.int64), mean)
        return (
            mean if self.family == "gamma" else 1.0 * random.poisson(mean.clip(max=_LARGEST_RATE))
        )

    @property
    def _cutpoints(self) -> np.ndarray:
        return np.pad(self.own["cutpoints"], ((1, 1), (0, 0)), constant_values=(-np.inf, np.inf))

    @property
    def _scores(self) -> np.ndarray:
        return np.pad(self.eta, ((0, 0), (1, 0), (0, 0)))
