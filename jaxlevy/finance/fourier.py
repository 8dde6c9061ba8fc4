"""European prices under a constant sigma, from the driver's cumulant.

With `M(s) = E exp(s X_T)` and `k` the log of strike over forward, the integral of
`M(s) exp((1 - s) k) / (s (s - 1))` up a vertical line is the call if `Re s > 1`, the put if
`Re s < 0`, and the call less 1 in between. Each option takes the line on which the integrand is
least, so a far strike keeps its relative accuracy. The line is cut into panels that grow
geometrically, and Filon's rule takes out each panel's oscillation, so a slow decay costs nothing.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from .._core.arrays import Real, cast, common_dtype
from .._core.faults import Fault, compiled
from ..measures.base import model_faults
from ..process import LevyProcess
from ..solver.coefficients import Constant
from .arguments import broadcast_terms, entry_fault, positive_faults
from .model import LocalLevy, as_model
from .paths import strip_fault

_NODES, _DEGREE = 40, 20
_OFFSETS = 2 ** np.arange(-2, 12, 1 / 16)
_LINES = np.concatenate([[0.5], 1 + _OFFSETS, -_OFFSETS])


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


def _unit_price(driver: LevyProcess, sigma: Array, terms: Any) -> tuple[Array, Array]:
    """One undiscounted price over the forward, and an estimate of its error."""
    log_strike, maturity, sign = terms
    edges, nodes, _, _ = _rule(sigma.dtype)

    def exponent(s: Array) -> Array:
        cumulant = driver.unchecked_cumulant(s * sigma) - s * driver.unchecked_cumulant(sigma)
        return maturity * cumulant + (1 - s) * log_strike

    lines, (low, high) = _LINES.astype(sigma.dtype), driver.strip()
    # The panels resolve a singularity only from some way off.
    reach = (lines + np.where(lines == 0.5, 0, np.sign(lines) / 4 + lines / 16)) * sigma
    lines = jnp.where((reach >= low) & (reach <= high), lines, 0.5)
    heights = lax.stop_gradient(exponent(lines)) - jnp.log(jnp.abs(lines * (lines - 1))) / 2
    line = lines[jnp.argmin(jnp.where(jnp.isnan(heights), jnp.inf, heights))]

    half = np.diff(edges) / 2
    u = (edges[:-1] + half)[:, None] + half[:, None] * nodes[None]
    s = line + 1j * u
    # The taper ends the integral smoothly, which its derivatives in the strike need.
    taper = np.exp(-((2 * u / edges[-1]) ** 6))
    panels, errors = _integrate(exponent(s), taper / s / (s - 1))
    value = jnp.sum(panels * half) / math.pi
    # Put-call parity, from what the line gave to what was asked for.
    forwards = jnp.where(line < 1, 1, 0) - jnp.where(sign < 0, 1, 0)
    strikes = jnp.where(line < 0, 1, 0) - jnp.where(sign < 0, 1, 0)
    parity = (forwards - strikes) - strikes * jnp.expm1(jnp.where(strikes == 0, 0, log_strike))
    return value + parity, jnp.sum(errors * half) / math.pi


@compiled
def _fourier_price(
    model: LocalLevy, strikes: Array, maturities: Array, sign: Array
) -> tuple[Array, list[Fault]]:
    faults = model_faults(model) + positive_faults(strikes=strikes, maturities=maturities)
    dtype = common_dtype(model, strikes)
    model, strikes, maturities = cast((model, strikes, maturities), dtype)
    sigma, forward = model.sigma(*jnp.zeros(2, dtype)), model.forward(maturities)
    terms = tuple(term.ravel() for term in (jnp.log(strikes / forward), maturities, sign))
    one = jax.checkpoint(functools.partial(_unit_price, model.driver, sigma), prevent_cse=False)
    value, error = (array.reshape(sign.shape) for array in lax.map(one, terms))
    text = (
        "cannot be priced: the Fourier integral has an error of about {:.2g} forwards. A driver "
        "with jumps of few sizes needs some volatility; price simulates any driver."
    )
    unresolved = ~(error < (1e-4 if dtype == np.float32 else 1e-8))
    faults += [
        strip_fault(model.driver.strip(), sigma),
        entry_fault("strikes", unresolved, text, error),
    ]
    return model.discount(maturities) * forward * value, faults


def fourier_price(
    model: LocalLevy, strikes: Real, maturities: Real, *, call: Any = True
) -> Float[Array, "..."]:
    """European prices with no sampling error, for a model whose sigma is a constant.

    It is differentiable in every number, the maturities included.

    Args:
        model: A `LocalLevy` whose sigma is a number or a `Constant`.
        strikes: They broadcast against `maturities` and `call`.
        maturities: In years.
        call: True for a call, False for a put, or an array of both.
    """
    sigma = as_model(model).sigma
    if not isinstance(sigma, Constant) or jnp.ndim(sigma.value):
        raise ValueError(
            f"fourier_price needs a sigma that is one constant, got {type(sigma).__name__}. Use "
            "price, which simulates."
        )
    return _fourier_price(model, *broadcast_terms(call, strikes=strikes, maturities=maturities))
