"""Option prices, as in Giles, *Multilevel Monte Carlo methods* (2015). All are discounted."""

import cmath
import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mlmc_torch.problems.entry import take_start, with_truth
from mlmc_torch.runtime.arguments import one_of, positive, real
from mlmc_torch.sde.equations import SDE
from mlmc_torch.sde.finite_horizon import FiniteHorizon
from mlmc_torch.sde.integrators.milstein import AntitheticMilstein, Milstein
from mlmc_torch.sde.paths.functionals import Minimum, Survival, TimeAverage
from mlmc_torch.sde.paths.smoothing import ConditionalExpectation

_KINDS = ("european", "asian", "lookback", "digital", "barrier")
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
        """Return Black and Scholes's value of ``S − strike``, paid if S ends above ``level``."""
        score = self.score(level)
        return self.spot * _cdf(score + self.spread) - self.strike * self.discount * _cdf(score)


def gbm_option(
    kind: str = "european",
    spot: float = 100.0,
    strike: float = 100.0,
    rate: float = 0.05,
    volatility: float = 0.2,
    maturity: float = 1.0,
    *,
    barrier: float | None = None,
    payout: float = 100.0,
    **options: Any,
) -> FiniteHorizon:
    """A call on ``dS = rate S dt + volatility S dW``, by `Milstein` steps.

    Args:
        kind: ``"european"`` pays ``(S − strike)⁺`` at maturity, and ``"asian"`` the same of the
            continuous arithmetic mean. ``"lookback"`` pays ``S − min S`` and ignores the strike.
            ``"digital"`` pays ``payout`` if ``S > strike``. ``"barrier"`` is the European call,
            void once ``S`` has fallen to ``barrier``.
        spot: The price at time 0.
        strike: The strike price.
        rate: The interest rate.
        volatility: The sd of the log price after a unit of time.
        maturity: The horizon.
        barrier: By default 85% of the spot.
        payout: What the digital pays.
        options: For `FiniteHorizon`. The digital is smoothed by `ConditionalExpectation`, unless
            ``smoothing`` says otherwise.
    """
    one_of("kind", kind, _KINDS)
    market = _market(spot, strike, rate, volatility, maturity)
    spot, strike, rate, volatility, maturity = market
    if barrier is not None and kind != "barrier":
        raise ValueError(f"barrier= is only for kind='barrier', got kind={kind!r}")
    level = 0.85 * spot if barrier is None else positive("barrier", barrier)
    if level >= spot:
        raise ValueError(f"barrier must lie below the spot {spot:g}, got {level:g}")
    discount, payout = market.discount, positive("payout", payout)

    def call(price: Tensor) -> Tensor:
        return (price - strike).relu_().mul_(discount)

    chosen: dict[str, Any]
    truth: float | None
    if kind == "european":
        chosen, truth = {"quantity": lambda x: call(x[:, 0])}, market.paid_above(strike)
    elif kind == "asian":
        chosen = {"quantity": lambda x, mean: call(mean), "running": {"mean": TimeAverage()}}
        truth = _ZHANG if market == (100, 100, 0.05, 0.2, 1) else None
    elif kind == "lookback":
        chosen = {"quantity": lambda x, low: discount * (x[:, 0] - low)}
        chosen["running"], truth = {"low": Minimum()}, _lookback_price(market)
    elif kind == "digital":
        chosen = _digital(strike, discount * payout)
        truth = payout * (discount * _cdf(market.score(strike)))
    else:
        chosen = {"quantity": lambda x, alive: alive * call(x[:, 0])}
        chosen["running"] = {"alive": Survival(lower=level)}
        truth = _down_and_out_price(market, level)
    sde, x0 = SDE(lambda t, x: rate * x, lambda t, x: volatility * x), take_start([spot], options)
    problem = FiniteHorizon(sde, x0, maturity, **{"integrator": Milstein(), **chosen, **options})
    return with_truth(problem, truth)


def basket_option(
    kind: str = "european",
    spot: float = 100.0,
    strike: float = 100.0,
    rate: float = 0.05,
    volatilities: Sequence[float] = (0.2, 0.25, 0.3, 0.35, 0.4),
    maturity: float = 1.0,
    *,
    correlation: float = 0.25,
    payout: float = 100.0,
    **options: Any,
) -> FiniteHorizon:
    """A ``"european"`` or ``"digital"`` call on the mean of several assets, with no closed form.

    Each asset is as in `gbm_option`, with its own volatility. Any two Brownian motions have the
    same ``correlation``.
    """
    one_of("kind", kind, ("european", "digital"))
    if not hasattr(volatilities, "__len__") or not len(volatilities):
        raise TypeError(f"volatilities must hold a number for each asset, got {volatilities!r}")
    sigmas = [positive("each volatility", sigma) for sigma in volatilities]
    market, assets = _market(spot, strike, rate, sigmas[0], maturity), len(sigmas)
    correlation, least = real("correlation", correlation), -1 / max(assets - 1, 1)
    if not least < correlation < 1:
        raise ValueError(f"correlation must lie between {least:g} and 1, got {correlation:g}")
    x0 = take_start([market.spot] * assets, options)
    matrix = torch.full((assets, assets), correlation, dtype=torch.float64).fill_diagonal_(1)
    loadings = (matrix.new_tensor(sigmas)[:, None] * torch.linalg.cholesky(matrix)).to(x0)
    sde = SDE(lambda t, x: market.rate * x, lambda t, x: x[..., None] * loadings, noise="general")
    chosen: dict[str, Any] = _digital(market.strike, market.discount * positive("payout", payout))
    if kind == "european":
        chosen = {"quantity": lambda x: market.discount * (x.mean(1) - market.strike).relu()}
    return FiniteHorizon(sde, x0, maturity, **{"integrator": Milstein(), **chosen, **options})


def heston_option(
    spot: float = 100.0,
    strike: float = 100.0,
    rate: float = 0.05,
    variance: float = 0.04,
    maturity: float = 1.0,
    *,
    long_variance: float = 0.04,
    reversion: float = 5.0,
    variance_volatility: float = 0.25,
    correlation: float = -0.5,
    **options: Any,
) -> FiniteHorizon:
    """A European call in Heston's model, whose noise does not commute, by `AntitheticMilstein`.

    ``dS = rate S dt + √v S dW``, and from ``v = variance``,
    ``dv = reversion (long_variance − v) dt + variance_volatility √v dZ``, where W and Z have this
    ``correlation``. The state is ``(log S, v)``, and a negative v counts as 0 in the coefficients.
    """
    market = _market(spot, strike, rate, math.sqrt(positive("variance", variance)), maturity)
    theta, kappa = positive("long_variance", long_variance), positive("reversion", reversion)
    xi, rho = positive("variance_volatility", variance_volatility), real("correlation", correlation)
    if not -1 < rho < 1:
        raise ValueError(f"correlation must lie between -1 and 1, got {rho:g}")
    x0 = take_start([math.log(market.spot), float(variance)], options)
    level, slope = x0.new_tensor([market.rate, kappa * theta]), x0.new_tensor([-0.5, -kappa])
    loadings = x0.new_tensor([[1, 0], [xi * rho, xi * math.sqrt(1 - rho**2)]])
    sde = SDE(
        lambda t, x: torch.addcmul(level, x[:, 1:].relu(), slope),
        lambda t, x: x[:, 1:, None].relu().sqrt() * loadings,
        noise="general",
    )

    def call(x: Tensor) -> Tensor:
        return market.discount * (x[:, 0].exp() - market.strike).relu()

    problem = FiniteHorizon(
        sde, x0, maturity, call, **{"integrator": AntitheticMilstein(), **options}
    )
    return with_truth(problem, _heston_price(market, theta, kappa, xi, rho))


def _market(spot: Any, strike: Any, rate: Any, volatility: Any, maturity: Any) -> Market:
    if not math.isfinite(real("rate", rate)):
        raise ValueError(f"rate must be finite, got {rate!r}")
    return Market(
        positive("spot", spot),
        positive("strike", strike),
        float(rate),
        positive("volatility", volatility),
        positive("maturity", maturity),
    )


def _digital(strike: float, amount: float) -> dict[str, Any]:
    """Return the arguments that pay ``amount`` if the components' mean ends above the strike."""

    def formula(mean: Tensor, covariance: Tensor) -> Tensor:
        return amount * torch.special.ndtr((mean.mean(1) - strike) / covariance.mean((1, 2)).sqrt())

    return {
        "quantity": lambda x: amount * (x.mean(1) > strike).to(x.dtype),
        "smoothing": ConditionalExpectation(formula),
    }


def _down_and_out_price(market: Market, barrier: float) -> float:
    """The call less its mirror image in the barrier."""
    level, mirrored = max(market.strike, barrier), market._replace(spot=barrier**2 / market.spot)
    image = mirrored.paid_above(level)
    if image <= 0:
        return market.paid_above(level)
    log_weight = (2 * market.rate / market.volatility**2 - 1) * math.log(barrier / market.spot)
    return market.paid_above(level) - math.exp(log_weight + math.log(image))


def _lookback_price(market: Market) -> float:
    """The value of ``S − min S``, at the start of the option's life."""
    spread, ratio = market.spread, 2 * market.rate / market.volatility**2
    low = market.score(market.spot)
    high = low + spread
    if abs(ratio) < 1e-7:
        premium = spread * (NormalDist().pdf(high) - high * _cdf(-high))
    else:
        premium = (market.discount * _cdf(low) - _cdf(-high)) / ratio
    return market.spot * (_cdf(high) - market.discount * _cdf(low) + premium)


def _heston_price(market: Market, theta: float, kappa: float, xi: float, rho: float) -> float:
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
