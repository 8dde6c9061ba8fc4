"""European prices under a constant sigma, from the driver's cumulant.

With `M(s) = E exp(s X_T)` and `k` the log of strike over forward, the integral of
`M(s) exp((1 - s) k) / (s (s - 1))` up a vertical line is the call if `Re s > 1`, the put if
`Re s < 0`, and the call less 1 in between. Each option takes the line on which the integrand is
least, so a far strike keeps its relative accuracy. The line is cut into panels that grow
geometrically, and Filon's rule takes out each panel's oscillation, so a slow decay costs nothing.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from ..._core.arrays import Real, cast, common_dtype
from ..._core.derivatives import constant_where, is_differentiated
from ..._core.faults import Fault, any_bad, enforce, reporting
from ..._core.raising import throwing
from ...integrate.checks import constant_if_bad
from ...measures.base import model_faults
from ...process import LevyProcess
from ...terms.coefficients import Constant
from ..arguments import (
    Flags,
    bad_entries,
    broadcast_terms,
    entry_fault,
    log_ratio,
    nonnegative_faults,
    positive_faults,
)
from ..models.local_levy import LocalLevy, as_model
from ..models.paths import strip_fault

_NODES, _DEGREE = 40, 20
# The far lines serve laws that are very narrow.
_OFFSETS = 2 ** np.append(np.arange(-2, 12, 1 / 16), np.arange(12, 32, 1 / 4))
_LINES = np.concatenate([[0.5], 1 + _OFFSETS, -_OFFSETS])
# The most error in a price: over the forward, over the price, and for an option far from the money
# over the price of one at it.
_OF_FORWARD = {np.dtype(np.float32): 1e-4, np.dtype(np.float64): 1e-8}
_OF_PRICE, _OF_MONEY = 2e-3, 3e-4


@functools.cache
def _rule(dtype: np.dtype) -> tuple[np.ndarray, ...]:
    """Panel edges, Gauss nodes and weights, and the map from values to Legendre coefficients."""
    octaves = 22 if dtype == np.float32 else 42
    edges = np.append(0, 2 ** np.arange(-3, octaves + 0.25, 0.5))
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    basis = np.polynomial.legendre.legvander(nodes, _NODES - 1)
    to_series = weights[:, None] * basis * (np.arange(_NODES) + 0.5)
    return tuple(array.astype(dtype) for array in (edges, nodes, weights, to_series))


def _wave_moments(turn: Float[Array, " panels"]) -> Complex[Array, "panels degrees"]:
    """The integrals of `P_n(x) exp(i turn x)`, by a recurrence that is stable for `n < turn`."""
    sine, cosine = jnp.sin(turn) / turn, jnp.cos(turn) / turn
    bessel = [sine, sine / turn - cosine]
    for n in range(1, _DEGREE - 1):
        bessel.append((2 * n + 1) / turn * bessel[-1] - bessel[-2])
    return jnp.stack([2 * 1j**n * value for n, value in enumerate(bessel)], axis=-1)


def _integrate(exponent: Array, factor: Array) -> tuple[Array, Array]:
    """Each panel's integral of `factor * exp(exponent)` over [-1, 1], and an error estimate."""
    _, nodes, weights, to_series = _rule(exponent.real.dtype)
    turn = lax.stop_gradient(exponent[:, -1] - exponent[:, 0]).imag / (nodes[-1] - nodes[0])
    fast = jnp.abs(turn) > _DEGREE
    wave = jnp.exp(1j * turn[:, None] * nodes[None])
    values = factor * jnp.exp(exponent)
    series = jnp.matmul(values * wave.conj(), to_series, precision="highest")
    filon = jnp.sum(series[:, :_DEGREE] * _wave_moments(jnp.where(fast, turn, _DEGREE)), axis=-1)
    dropped = jnp.where(fast[:, None], series[:, _DEGREE : _DEGREE + 2], series[:, -2:])
    error = jnp.abs(lax.stop_gradient(dropped)).mean(axis=-1)
    return jnp.where(fast, filon, jnp.sum(values * weights[None], axis=-1)).real, error


class _Option(NamedTuple):
    """`log_strike` is over the forward, and is a difference of terms of the size `log_size`."""

    log_strike: Array
    log_size: Array
    maturity: Array
    sign: Array


def _best_line(exponent: Callable[[Array], Array], driver: LevyProcess, sigma: Array) -> Array:
    """The real part of `s` at which the integrand is least."""
    lines, (low, high) = _LINES.astype(sigma.dtype), driver.strip()
    # The panels resolve a singularity only from some way off.
    reach = (lines + np.where(lines == 0.5, 0, np.sign(lines) / 4 + lines / 16)) * sigma
    lines = jnp.where((reach >= low) & (reach <= high), lines, 0.5)
    heights = lax.stop_gradient(exponent(lines)) - jnp.log(jnp.abs(lines * (lines - 1))) / 2
    return lines[jnp.argmin(jnp.where(jnp.isnan(heights), jnp.inf, heights))]


def _time_value_at_the_money(log_moment: Callable[[Array], Array], dtype: np.dtype) -> Array:
    """Roughly: the integral of `(1 - abs(M(1/2 + i u))) / (pi (u**2 + 1/4))`, on octaves of `u`."""
    u = 2 ** np.arange(-3, 40, dtype=dtype)
    decay = -jnp.expm1(lax.stop_gradient(log_moment(lax.complex(u * 0 + 0.5, u))).real)
    return jnp.nansum(decay * (u / (u * u + 0.25))) * (math.log(2) / math.pi)


def _unit_price(driver: LevyProcess, sigma: Array, option: _Option) -> tuple[Array, Array, Array]:
    """One undiscounted price over the forward, an estimate of its error, and the error allowed."""
    log_strike, log_size, maturity, sign = option
    edges, nodes, weights, _ = _rule(sigma.dtype)
    growth = maturity * driver.unchecked_cumulant(sigma)

    def log_moment(s: Array) -> Array:
        return maturity * driver.unchecked_cumulant(s * sigma) - s * growth

    line = _best_line(lambda s: log_moment(s) + (1 - s) * log_strike, driver, sigma)
    # The integrand varies on the scale of the line's distance from the poles.
    scale, half = jnp.maximum(jnp.abs(line) / 4, 1), np.diff(edges) / 2
    u = (edges[:-1] + half)[:, None] + half[:, None] * nodes[None]
    s = line + 1j * scale * u
    # The taper ends the integral smoothly, which its derivatives in the strike need.
    factor = np.exp(-((2 * u / edges[-1]) ** 6)) * half[:, None] * (scale / math.pi) / s / (s - 1)
    logs = log_moment(s)
    exponent = logs + (1 - s) * log_strike
    panels, quadrature = _integrate(exponent, factor)
    # Put-call parity, from what the line gave to what was asked for.
    forwards = jnp.where(line < 1, 1, 0) - jnp.where(sign < 0, 1, 0)
    strikes = jnp.where(line < 0, 1, 0) - jnp.where(sign < 0, 1, 0)
    parity = (forwards - strikes) - strikes * jnp.expm1(jnp.where(strikes == 0, 0, log_strike))
    value = panels.sum() + parity

    # What the taper cuts off is no more than what its last two octaves hold.
    truncation = jnp.abs(panels[-4:]).sum()
    # Each term is as precise as the largest part of its exponent.
    terms = jnp.abs(factor) * jnp.exp(exponent.real) * weights[None]
    parts = 1 + jnp.abs(logs) + jnp.abs(s) * (jnp.abs(growth) + log_size)
    rounding = jnp.finfo(sigma.dtype).eps * jnp.sum(jnp.where(terms > 0, terms * parts, 0))
    allowed = _OF_PRICE * value + _OF_MONEY * _time_value_at_the_money(log_moment, sigma.dtype)
    error = quadrature.sum() + truncation + rounding
    return value, *lax.stop_gradient((error, jnp.minimum(allowed, _OF_FORWARD[sigma.dtype])))


def _is_certain(driver: LevyProcess, sigma: Array) -> Array:
    no_jumps = driver.measure is None or jnp.all(driver.measure.branches().weight == 0)
    return (sigma == 0) | ((driver.volatility == 0) & no_jumps)


@reporting
def _fourier_price(
    model: LocalLevy, strikes: Array, maturities: Array, sign: Array, throw: bool
) -> tuple[Array, list[Fault]]:
    of_model = model_faults(model)
    of_entries = positive_faults(strikes=strikes) + nonnegative_faults(maturities=maturities)
    dtype = common_dtype(model, strikes)
    model, strikes, maturities = cast((model, strikes, maturities), dtype)
    bad = bad_entries(of_entries)
    strikes, maturities = jnp.where(bad, model.spot, strikes), jnp.where(bad, 1, maturities)
    # The drift cancels, and would leave only its rounding.
    driver = eqx.tree_at(lambda driver: driver.drift, model.driver, jnp.zeros((), dtype))
    sigma = model.sigma(*jnp.zeros(2, dtype))
    of_model.append(strip_fault(driver.strip(), sigma))

    ratio, growth = log_ratio(strikes, model.spot), model._growth(maturities)
    log_strike, certain = ratio - growth, (maturities == 0) | _is_certain(driver, sigma)
    option = _Option(log_strike, abs(ratio) + abs(growth), jnp.where(certain, 1, maturities), sign)
    random = constant_where(any_bad(of_model) | certain.all(), (driver, sigma))
    one = jax.checkpoint(functools.partial(_unit_price, *random), prevent_cse=False)
    found = lax.map(one, jax.tree.map(jnp.ravel, constant_where(certain, option)))
    value, error, allowed = (array.reshape(sign.shape) for array in found)
    value = jnp.where(certain, jnp.maximum(-sign * jnp.expm1(log_strike), 0), value)

    unresolved = (
        "cannot be priced: the Fourier integral has an error of about {:.2g} forwards, and the "
        "limit is {:.2g}. A driver with jumps of few sizes needs some volatility, and a very "
        "narrow law needs float64. price simulates any driver."
    )
    at_limit = (
        "has a certain payoff, so its price has no derivative in what would make it uncertain. "
        "Start the maturity, sigma and the driver's volatility or rate above 0."
    )
    moves = jnp.where(maturities == 0, *map(is_differentiated, (maturities, (driver, sigma))))
    of_entries += [
        entry_fault("strikes", ~certain & ~(error <= allowed), unresolved, error, allowed),
        entry_fault("strikes", certain & moves, at_limit),
    ]
    prices = model.discount(maturities) * model.forward(maturities) * value
    return jnp.where(bad_entries(of_entries), jnp.nan, prices), of_model + of_entries * throw


def fourier_price(
    model: LocalLevy, strikes: Real, maturities: Real, *, call: Flags = True, throw: bool = True
) -> Float[Array, "..."]:
    """European prices with no sampling error, for a model whose sigma is a constant.

    It is differentiable in every number, the maturities included. It estimates its own error, from
    the quadrature, the truncation and rounding, and refuses a price that may be off by more than
    0.2% of itself plus 0.03% of the price at the money.

    Args:
        model: A `LocalLevy` whose sigma is a number or a `Constant`.
        strikes: They broadcast against `maturities` and `call`.
        maturities: In years. At 0, an option is worth its payoff.
        call: True for a call, False for a put, or an array of both.
        throw: Whether a fault raises. If not, each price that it touches is NaN, and compiled code
            never calls Python.

    Returns:
        Today's prices, in the shape to which the arguments broadcast.

    Example:
        ```python
        import jaxlevy as jl
        from jaxlevy import finance

        driver = jl.LevyProcess(jl.CGMY(C=1.0, G=5.0, M=5.0, Y=0.5))
        model = finance.LocalLevy(100.0, 1.0, driver, rates=0.1)
        print(finance.fourier_price(model, strikes=100.0, maturities=1.0))  # 19.813
        ```
    """
    sigma = as_model(model).sigma
    if not isinstance(sigma, Constant) or jnp.ndim(sigma.value):
        raise ValueError(
            f"fourier_price needs a sigma that is one constant, got {type(sigma).__name__}. Use "
            "price, which simulates."
        )
    terms = broadcast_terms(call, strikes=strikes, maturities=maturities)
    prices, found = _fourier_price(model if throw else constant_if_bad(model), *terms, bool(throw))
    with throwing(throw):
        return enforce(prices, found)
