"""The true values of the options in the gallery."""

import cmath
import math
from statistics import NormalDist
from typing import NamedTuple

_cdf = NormalDist().cdf
# The Asian call with spot = strike = 100, rate 0.05, volatility 0.2 and maturity 1, from Zhang.
_ZHANG = 5.7630881


class Market(NamedTuple):
    """The terms of a call under geometric Brownian motion."""

    spot: float
    strike: float
    rate: float
    volatility: float
    maturity: float

    @property
    def discount(self) -> float:
        """What 1 at maturity is worth now."""
        return math.exp(-self.rate * self.maturity)

    @property
    def spread(self) -> float:
        """The sd of the final log price."""
        return self.volatility * math.sqrt(self.maturity)

    def score(self, level: float) -> float:
        """Return by how many `spread` the mean final log price exceeds ``log(level)``."""
        return math.log(self.spot / level / self.discount) / self.spread - self.spread / 2

    def paid_above(self, level: float) -> float:
        """Return the value of ``S − strike``, paid if S ends above ``level``."""
        score = self.score(level)
        return self.spot * _cdf(score + self.spread) - self.strike * self.discount * _cdf(score)


def european(market: Market) -> float:
    """Black and Scholes's formula."""
    return market.paid_above(market.strike)


def digital(market: Market) -> float:
    """The value of 1, paid if the price ends above the strike."""
    return market.discount * _cdf(market.score(market.strike))


def down_and_out(market: Market, barrier: float) -> float:
    """The call less its mirror image in the barrier."""
    level, mirrored = max(market.strike, barrier), market._replace(spot=barrier**2 / market.spot)
    image = mirrored.paid_above(level)
    if image <= 0:
        return market.paid_above(level)
    log_weight = (2 * market.rate / market.volatility**2 - 1) * math.log(barrier / market.spot)
    return market.paid_above(level) - math.exp(log_weight + math.log(image))


def lookback(market: Market) -> float:
    """The value of ``S − min S``, at the start of the option's life."""
    spread, ratio = market.spread, 2 * market.rate / market.volatility**2
    low = market.score(market.spot)
    high = low + spread
    if abs(ratio) < 1e-7:
        premium = spread * (NormalDist().pdf(high) - high * _cdf(-high))
    else:
        premium = (market.discount * _cdf(low) - _cdf(-high)) / ratio
    return market.spot * (_cdf(high) - market.discount * _cdf(low) + premium)


def asian(market: Market) -> float | None:
    """The published value, for the terms that have one."""
    return _ZHANG if market == (100, 100, 0.05, 0.2, 1) else None


def heston(market: Market, theta: float, kappa: float, xi: float, rho: float) -> float:
    """Lewis's Fourier integral. The variance starts at the square of the market's volatility."""
    from scipy.integrate import quad
    from scipy.special import log1p

    time, moneyness = market.maturity, math.log(market.spot / market.strike / market.discount)

    def integrand(u: float) -> float:
        size, pull = u * u + 0.25, kappa - rho * xi * (0.5 + 1j * u)
        root = cmath.sqrt(pull**2 + xi**2 * size)
        # In this form the logarithm never crosses its branch cut, and a small xi loses no digits.
        gap, decay = -(xi**2) * size / (pull + root), cmath.exp(-root * time)
        ratio = gap / (pull + root)
        drift = gap * time - 2 * log1p(ratio * (1 - decay) / (1 - ratio))
        loading = gap * (1 - decay) / (1 - ratio * decay)
        exponent = (kappa * theta * drift + market.volatility**2 * loading) / xi**2
        return cmath.exp(1j * u * moneyness + exponent).real / size

    integral = quad(integrand, 0, math.inf, epsabs=1e-10, epsrel=1e-10, limit=500)[0]
    scale = math.sqrt(market.spot * market.strike * market.discount)
    return market.spot - scale * integral / math.pi
