"""The variance gamma density, as a mixture of normal densities over the gamma clock.

With the clock at `t exp(u)` and its shape `a = t / nu`, the density is the integral over `u` of

    a**a / Gamma(a) * exp(a (u - exp(u))) * normal(y; theta t exp(u), sigma**2 t exp(u)).

This is the usual Bessel function, in a form that has derivatives in its order. The terms are
positive, and their log is concave in `u`, so the trapezoid rule is exact to rounding.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from .._core.special import exp_remainder, horner, log_sum

# The trapezoid rule's error is about `exp(-pi**2 / step)`.
_LONGEST_STEP = 0.55
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)


def _log_clock_height(shape: Array) -> Array:
    """`log(a**a exp(-a) / Gamma(a))`, by Stirling's series where its terms would cancel."""
    is_large = shape > 10
    large, small = jnp.where(is_large, shape, 10), jnp.where(is_large, 1, shape)
    series = jnp.log(large / (2 * math.pi)) / 2 - horner(_STIRLING, 1 / large**2) / large
    return jnp.where(is_large, series, small * (jnp.log(small) - 1) - gammaln(small))


def _window(shape: Array, move: Array, pull: Array, nodes: int) -> tuple[Array, Array]:
    """The least and greatest `u` that matter, to the density and to two derivatives.

    The log of a term is `order u - move**2 exp(-u) / 2 - rate exp(u)` plus a constant. At `d` past
    its mode it has fallen by `right R(d) + left R(-d)`, where `R(d) = exp(d) - 1 - d`.
    """
    depth = 8 - math.log(np.finfo(shape.dtype).eps)
    order, rate = shape - 0.5, shape + pull**2 / 2
    log_root = jnp.log(jnp.abs(move)) + jnp.log(rate / 2) / 2
    # `right - left` is the order, and `right * left` is the square of that root.
    log_larger = jnp.log(jnp.abs(order) / 2 + jnp.hypot(order / 2, jnp.exp(log_root)))
    log_smaller = 2 * log_root - log_larger
    log_right = jnp.where(order > 0, log_larger, log_smaller)
    log_left = jnp.where(order > 0, log_smaller, log_larger)

    def enough(log_weight: Array) -> Array:
        """A `d` at which `weight R(-d)` exceeds the depth. For `R(d)`, `log(1 + d)` will do."""
        ratio = depth * jnp.exp(-log_weight)
        return ratio + jnp.sqrt(2 * ratio)

    # Each derivative in the move can multiply a term by `exp(-u)`.
    slope = jnp.maximum(jnp.exp(log_right) - 2, 0)
    wall = jnp.where(move == 0, nodes / 4, jnp.log1p(enough(log_left)))
    mode = log_right - jnp.log(rate)
    return mode - jnp.minimum(wall, enough(jnp.log(slope))), mode + jnp.log1p(enough(log_right))


def log_density_on_gamma_clock(
    y: Float[Array, " points"],
    t: Float[Array, " points"],
    sigma: Float[Array, ""],
    nu: Float[Array, ""],
    theta: Float[Array, ""],
    volatility: Float[Array, ""],
) -> Float[Array, " points"]:
    """The log density of `theta T + sigma W(T)` at `y`, or NaN where it is left to inversion.

    That is so for a positive `volatility`. At 0 it enters for the sake of its second derivative.
    """
    nodes = 128 if y.dtype == np.float32 else 256
    shape, spread = t / nu, sigma * jnp.sqrt(t)
    move, pull = y / spread, theta * t / spread
    low, high = _window(*lax.stop_gradient((shape, move, pull)), nodes)
    step = (high - low) / (nodes - 1)
    covered = (step <= _LONGEST_STEP) & (volatility == 0)
    low, step = jnp.where(covered, low, 0), jnp.where(covered, step, 1 / nodes)
    u = low[:, None] + step[:, None] * np.arange(nodes, dtype=y.dtype)[None]

    root = jnp.exp(u / 2)
    widening = 1 + (volatility / sigma / root) ** 2
    squares = (move[:, None] / root - pull[:, None] * root) ** 2 / widening
    logs = -shape[:, None] * exp_remainder(u) - (squares + u + jnp.log(widening)) / 2
    # On the peak itself, the terms before the first form a geometric series.
    on_peak = move == 0
    fall = jnp.where(on_peak & covered, shape - 0.5, 1) * step
    first = jnp.where(on_peak, -1 / jnp.expm1(-fall), 1)
    weights = jnp.where(np.arange(nodes)[None] == 0, first[:, None], 1)
    total = log_sum(logs, weights=weights) + _log_clock_height(shape)
    total += jnp.log(step / math.sqrt(2 * math.pi)) - jnp.log(spread)
    infinite = on_peak & (shape <= 0.5) & (volatility == 0)
    return jnp.where(infinite, jnp.inf, jnp.where(covered, total, jnp.nan))
