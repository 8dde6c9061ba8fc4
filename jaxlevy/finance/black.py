"""Black's formula and its inverse, in logarithms so that both hold far from the money."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import erfcx, ndtr
from jaxtyping import Array, Float, PyTree

from .._core.arrays import Real
from .._core.derivatives import constant_where
from .._core.durable import durable_jvp, or_zeros
from .._core.faults import Fault, compiled
from .._core.raising import throwing
from .._core.special import gauss_legendre
from .arguments import (
    Flags,
    bad_entries,
    broadcast_terms,
    entry_fault,
    log_ratio,
    nonnegative_faults,
    positive_faults,
)
from .curve import RATE, Curve, rates_to
from .data.quotes import HIGHEST_VOL

# The range of `vol * sqrt(maturity)` that the inverse searches.
_LEAST_SPREAD, _MOST_SPREAD = 1e-15, 40.0
# Past this many standard deviations, a price underflows in float64.
_FURTHEST = 60.0
# Below this spread, an option is worth what it is sure to pay.
_NO_SPREAD = 1e-25


@durable_jvp
def _mills(z: Array) -> Array:
    """The normal distribution function over its density."""
    return math.sqrt(math.pi / 2) * erfcx(-z / math.sqrt(2))


# In JAX 0.12.1, the second derivative of `erfcx` fails on arrays.
@_mills.defjvp
def _(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    value = _mills(*primals)
    return value, tangents[0] * (1 + primals[0] * value)


def log_time_value(distance: Array, spread: Array) -> Array:
    """The log of an out-of-the-money price over the lesser of the forward and the strike.

    `distance` is `abs(log(strike / forward))`, and `spread` is `vol * sqrt(maturity)`.
    """
    half = spread / 2
    centre = -jnp.minimum(distance, spread * (_FURTHEST + half)) / spread
    upper, lower = centre + half, centre - half
    narrow = half < 0.5
    # The two terms of the formula cancel when they are close: integrate the slope between them.
    nodes, weights = gauss_legendre(8, spread.dtype)
    z = jnp.where(narrow, lower, 0)[..., None] + jnp.where(narrow, spread, 0)[..., None] * nodes
    close = spread * jnp.sum(weights * (1 + z * _mills(z)), axis=-1)
    large = ~narrow & (upper > 0)
    apart = _mills(jnp.where(large | narrow, 0, upper)) - _mills(lower)
    log_density = -(upper**2 + math.log(2 * math.pi)) / 2
    shortfall = jnp.where(large, ndtr(-upper) + jnp.exp(log_density) * _mills(lower), 0)
    small = log_density + jnp.log(jnp.where(narrow, close, apart))
    return jnp.where(large, jnp.log1p(-shortfall), small)


@durable_jvp
def implied_spread(distance: Array, log_value: Array) -> Array:
    """The inverse of `log_time_value`, by bisection. The arguments have one shape."""

    def halve(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(ends[0] * ends[1])
        above = log_time_value(distance, middle) > log_value
        return jnp.where(above, ends[0], middle), jnp.where(above, middle, ends[1])

    ends = jnp.full_like(distance, _LEAST_SPREAD), jnp.full_like(distance, _MOST_SPREAD)
    return lax.fori_loop(0, jnp.finfo(distance.dtype).nmant + 7, halve, ends)[1]


@implied_spread.defjvp
def _(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """By the implicit function theorem."""
    distance, spread = primals[0], implied_spread(*primals)
    by_distance, by_spread = jax.grad(lambda *x: log_time_value(*x).sum(), (0, 1))(distance, spread)
    distance_dot, log_value_dot = or_zeros(tangents, primals)
    return spread, (log_value_dot - by_distance * distance_dot) / by_spread


def unsigned(log_strike: Array) -> Array:
    """`abs`, with the call's side at 0, so that derivatives at the money are those of a call."""
    return jnp.where(log_strike >= 0, log_strike, -log_strike)


def _split(terms: list[Array]) -> tuple[Array, Array, Array, list[Fault]]:
    """The distance from the money, the intrinsic value, and the most that the time value can be."""
    spot, strikes, maturities, rates, dividends, sign = terms
    faults = positive_faults(spot=spot, strikes=strikes)
    for name, rate in (("rates", rates), ("dividends", dividends)):
        text = f"must be {RATE.text}, got {{:.7g}}."
        faults.append(entry_fault(name, RATE.excludes(rate, None), text, rate))
    log_strike = log_ratio(strikes, spot) - (rates - dividends) * maturities
    asset, cash = spot * jnp.exp(-dividends * maturities), strikes * jnp.exp(-rates * maturities)
    in_the_money = (log_strike >= 0) != (sign > 0)
    intrinsic = jnp.where(in_the_money, -sign * asset * jnp.expm1(log_strike), 0)
    return unsigned(log_strike), intrinsic, jnp.where(log_strike >= 0, asset, cash), faults


@compiled
def _black_scholes(vols: Array, terms: list[Array]) -> tuple[Array, list[Fault]]:
    (distance, intrinsic, room, faults), maturities = _split(terms), terms[2]
    certain = vols * jnp.sqrt(maturities) < _NO_SPREAD
    at_the_kink = certain & (distance == 0)
    # Off the kink, the root's infinite slope at 0 must not reach a gradient.
    spread = vols * jnp.sqrt(jnp.where(certain & ~at_the_kink, 1, maturities))
    log_value = log_time_value(distance, jnp.where(certain, 1, spread))
    # This has the limits of the first derivatives.
    limit = jnp.where(at_the_kink, room * (spread / math.sqrt(2 * math.pi) - distance / 2), 0)
    # `implied_vol` returns no volatility at which the price is its upper bound.
    percent = (vols > HIGHEST_VOL) & ~certain & (log_value > -jnp.finfo(vols.dtype).eps)
    text = "must be a fraction such as 0.2, got {:.7g}. It looks like percent: divide by 100."
    faults += nonnegative_faults(maturities=maturities, vols=vols)
    faults.append(entry_fault("vols", percent, text, vols))
    return intrinsic + jnp.where(certain, limit, jnp.exp(log_value + jnp.log(room))), faults


def _price_faults(prices: Array, terms: list[Array]) -> list[Fault]:
    _, intrinsic, room, faults = _split(terms)
    value, rounding = prices - intrinsic, 4 * jnp.finfo(prices.dtype).eps * (intrinsic + room)
    rounding_below = jnp.where(intrinsic > 0, rounding, 0)
    outside = "must lie between its no-arbitrage bounds {:.7g} and {:.7g}, got {:.7g}."
    lost = (
        "is {:.7g}, within rounding of a no-arbitrage bound, so it implies no volatility. Use the "
        "out-of-the-money option of that strike, or float64."
    )
    inside = (value >= -rounding_below) & (value <= room + rounding)
    return [
        *faults,
        *positive_faults(maturities=terms[2]),
        entry_fault("prices", ~inside, outside, intrinsic, intrinsic + room, prices),
        entry_fault("prices", (value <= rounding_below) | (value >= room - rounding), lost, prices),
    ]


@compiled
def _implied_vol(prices: Array, terms: list[Array], throw: bool) -> tuple[Array, list[Fault]]:
    faults = _price_faults(prices, terms)
    bad = bad_entries(faults)
    prices, terms = constant_where(bad, (prices, terms))
    distance, intrinsic, room, _ = _split(terms)
    value = prices - intrinsic
    usable = value / room > 1e-30
    log_share = jnp.log(jnp.where(usable, value / room, value)) - jnp.where(
        usable, 0, jnp.log(room)
    )
    vols = implied_spread(distance, log_share) / jnp.sqrt(terms[2])
    return jnp.where(bad, jnp.nan, vols), faults if throw else []


def _market(spot: Real, strikes: Real, maturities: Real, rates: Real, dividends: Real) -> Any:
    rates, dividends = rates_to(maturities, rates), rates_to(maturities, dividends)
    return dict(spot=spot, strikes=strikes, maturities=maturities, rates=rates, dividends=dividends)


def black_scholes(
    spot: Real,
    strikes: Real,
    maturities: Real,
    vols: Real,
    *,
    rates: Curve | Real = 0.0,
    dividends: Curve | Real = 0.0,
    call: Flags = True,
) -> Float[Array, "..."]:
    """Black–Scholes prices of European options. The arguments broadcast.

    Args:
        spot: Today's price of the underlying.
        strikes: In the spot's units.
        maturities: In years. At 0, an option is worth its payoff.
        vols: As fractions: 0.2 is 20%. They may be 0.
        rates: Continuously compounded zero rates to the maturities, or a `Curve`.
        dividends: Continuous dividend yields to the maturities, or a `Curve`.
        call: True for a call, False for a put, or an array of both.

    Returns:
        The prices, in the shape to which the arguments broadcast.
    """
    market = _market(spot, strikes, maturities, rates, dividends)
    vols, *terms = broadcast_terms(call, vols=vols, **market)
    return _black_scholes(vols, terms)


def implied_vol(
    prices: Real,
    spot: Real,
    strikes: Real,
    maturities: Real,
    *,
    rates: Curve | Real = 0.0,
    dividends: Curve | Real = 0.0,
    call: Flags = True,
    throw: bool = True,
) -> Float[Array, "..."]:
    """The volatilities at which `black_scholes` gives `prices`. The arguments broadcast.

    It is differentiable in every number. A price outside its no-arbitrage bounds is an error, and
    so is one whose time value is lost in rounding, as happens deep in the money.

    Args:
        prices: Today's prices of European options.
        spot: Today's price of the underlying.
        strikes: In the spot's units.
        maturities: In years, above 0.
        rates: Continuously compounded zero rates to the maturities, or a `Curve`.
        dividends: Continuous dividend yields to the maturities, or a `Curve`.
        call: True for a call, False for a put, or an array of both.
        throw: Whether a fault raises. If not, each entry that would be an error is NaN.

    Returns:
        The volatilities as fractions, in the shape to which the arguments broadcast.

    Example:
        ```python
        from jaxlevy import finance

        print(finance.implied_vol(7.9656, spot=100.0, strikes=100.0, maturities=1.0))  # 0.2
        ```
    """
    with throwing(bool(throw)):
        market = _market(spot, strikes, maturities, rates, dividends)
    prices, *terms = broadcast_terms(call, prices=prices, **market)
    return _implied_vol(prices, terms, bool(throw))
