"""Option prices, as in Giles, *Multilevel Monte Carlo methods* (2015). All are discounted."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mlmc_torch.problems import prices
from mlmc_torch.problems.entry import take_start, with_truth
from mlmc_torch.runtime.arguments import one_of, positive, real
from mlmc_torch.sde.equations import SDE
from mlmc_torch.sde.finite_horizon import FiniteHorizon
from mlmc_torch.sde.integrators.milstein import AntitheticMilstein, Milstein
from mlmc_torch.sde.paths.functionals import Minimum, Survival, TimeAverage
from mlmc_torch.sde.paths.smoothing import ConditionalExpectation

_KINDS = ("european", "asian", "lookback", "digital", "barrier")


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
        chosen, truth = {"quantity": lambda x: call(x[:, 0])}, prices.european(market)
    elif kind == "asian":
        chosen = {"quantity": lambda x, mean: call(mean), "running": {"mean": TimeAverage()}}
        truth = prices.asian(market)
    elif kind == "lookback":
        chosen = {"quantity": lambda x, low: discount * (x[:, 0] - low)}
        chosen["running"], truth = {"low": Minimum()}, prices.lookback(market)
    elif kind == "digital":
        chosen, truth = _digital(strike, discount * payout), payout * prices.digital(market)
    else:
        chosen = {"quantity": lambda x, alive: alive * call(x[:, 0])}
        chosen["running"] = {"alive": Survival(lower=level)}
        truth = prices.down_and_out(market, level)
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
    return with_truth(problem, prices.heston(market, theta, kappa, xi, rho))


def _market(spot: Any, strike: Any, rate: Any, volatility: Any, maturity: Any) -> prices.Market:
    if not math.isfinite(real("rate", rate)):
        raise ValueError(f"rate must be finite, got {rate!r}")
    return prices.Market(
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
