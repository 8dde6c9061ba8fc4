"""Black's formula and its inverse, in logarithms so that both hold far from the money."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import erfcx, ndtr
from jaxtyping import Array, Float

from .._core.arrays import Real
from .._core.faults import Fault, compiled
from .._core.special import gauss_legendre
from .arguments import broadcast_terms, entry_fault, positive_faults
from .curve import RATE
from .quotes import HIGHEST_VOL

# The range of `vol * sqrt(maturity)` that the inverse searches.
_LEAST_SPREAD, _MOST_SPREAD = 1e-15, 40.0
# Past this many standard deviations, a price underflows in float64.
_FURTHEST = 60.0


@jax.custom_jvp
def _mills(z: Array) -> Array:
    """The normal distribution function over its density."""
    return math.sqrt(math.pi / 2) * erfcx(-z / math.sqrt(2))


# In JAX 0.12.1, the second derivative of `erfcx` fails on arrays.
_mills.defjvps(lambda dot, value, z: dot * (1 + z * value))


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


def implied_spread(distance: Array, log_value: Array) -> Array:
    """The inverse of `log_time_value`, with derivatives from the implicit function theorem."""

    def bisect(gap: Callable[[Array], Array], guess: Array) -> Array:
        def halve(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = jnp.sqrt(ends[0] * ends[1])
            above = gap(middle) > 0
            return jnp.where(above, ends[0], middle), jnp.where(above, middle, ends[1])

        ends = jnp.full_like(guess, _LEAST_SPREAD), jnp.full_like(guess, _MOST_SPREAD)
        return lax.fori_loop(0, jnp.finfo(guess.dtype).nmant + 7, halve, ends)[1]

    return lax.custom_root(
        lambda spread: log_time_value(distance, spread) - log_value,
        jnp.ones_like(log_value),
        bisect,
        lambda slope, y: y / slope(jnp.ones_like(y)),
    )


def unsigned(log_strike: Array) -> Array:
    """`abs`, with the call's side at 0, so that derivatives at the money are those of a call."""
    return jnp.where(log_strike >= 0, log_strike, -log_strike)


def _split(terms: list[Array]) -> tuple[Array, Array, Array, list[Fault]]:
    """The distance from the money, the intrinsic value, and the most that the time value can be."""
    spot, strikes, maturities, rates, dividends, sign = terms
    faults = positive_faults(spot=spot, strikes=strikes, maturities=maturities)
    for name, rate in (("rates", rates), ("dividends", dividends)):
        text = f"must be {RATE.text}, got {{:.7g}}."
        faults.append(entry_fault(name, RATE.excludes(rate, None), text, rate))
    ratio = strikes / spot
    log_ratio = jnp.where(ratio > 0.5, jnp.log1p((strikes - spot) / spot), jnp.log(ratio))
    log_strike = log_ratio - (rates - dividends) * maturities
    asset, cash = spot * jnp.exp(-dividends * maturities), strikes * jnp.exp(-rates * maturities)
    in_the_money = (log_strike >= 0) != (sign > 0)
    intrinsic = jnp.where(in_the_money, -sign * asset * jnp.expm1(log_strike), 0)
    return unsigned(log_strike), intrinsic, jnp.where(log_strike >= 0, asset, cash), faults


@compiled
def _black_scholes(vols: Array, terms: list[Array]) -> tuple[Array, list[Fault]]:
    distance, intrinsic, room, faults = _split(terms)
    text = "must be a fraction such as 0.2, got {:.7g}. It looks like percent: divide by 100."
    faults += [*positive_faults(vols=vols), entry_fault("vols", vols > HIGHEST_VOL, text, vols)]
    log_value = log_time_value(distance, vols * jnp.sqrt(terms[2]))
    return intrinsic + jnp.exp(log_value + jnp.log(room)), faults


@compiled
def _implied_vol(prices: Array, terms: list[Array]) -> tuple[Array, list[Fault]]:
    distance, intrinsic, room, faults = _split(terms)
    value, rounding = prices - intrinsic, 4 * jnp.finfo(prices.dtype).eps * (intrinsic + room)
    rounding_below = jnp.where(intrinsic > 0, rounding, 0)
    outside = "must lie between its no-arbitrage bounds {:.7g} and {:.7g}, got {:.7g}."
    lost = (
        "is {:.7g}, within rounding of a no-arbitrage bound, so it implies no volatility. Use the "
        "out-of-the-money option of that strike, or float64."
    )
    inside = (value >= -rounding_below) & (value <= room + rounding)
    faults += [
        entry_fault("prices", ~inside, outside, intrinsic, intrinsic + room, prices),
        entry_fault("prices", (value <= rounding_below) | (value >= room - rounding), lost, prices),
    ]
    share = value / room
    usable = share > 1e-30
    log_share = jnp.log(jnp.where(usable, share, value)) - jnp.where(usable, 0, jnp.log(room))
    return implied_spread(distance, log_share) / jnp.sqrt(terms[2]), faults


def black_scholes(
    spot: Real,
    strikes: Real,
    maturities: Real,
    vols: Real,
    *,
    rates: Real = 0.0,
    dividends: Real = 0.0,
    call: Any = True,
) -> Float[Array, "..."]:
    """Black–Scholes prices of European options. The arguments broadcast.

    Args:
        spot: Today's price of the underlying.
        strikes: In the spot's units.
        maturities: In years.
        vols: As fractions: 0.2 is 20%.
        rates: Continuously compounded zero rates to the maturities.
        dividends: Continuous dividend yields to the maturities.
        call: True for a call, False for a put, or an array of both.
    """
    market = dict(spot=spot, strikes=strikes, maturities=maturities, rates=rates)
    vols, *terms = broadcast_terms(call, vols=vols, **market, dividends=dividends)
    return _black_scholes(vols, terms)


def implied_vol(
    prices: Real,
    spot: Real,
    strikes: Real,
    maturities: Real,
    *,
    rates: Real = 0.0,
    dividends: Real = 0.0,
    call: Any = True,
) -> Float[Array, "..."]:
    """The volatilities at which `black_scholes`, with the same other arguments, gives `prices`.

    It is differentiable in every number. A price outside its no-arbitrage bounds is an error, and
    so is one whose time value is lost in rounding, as happens deep in the money.
    """
    market = dict(spot=spot, strikes=strikes, maturities=maturities, rates=rates)
    prices, *terms = broadcast_terms(call, prices=prices, **market, dividends=dividends)
    return _implied_vol(prices, terms)
