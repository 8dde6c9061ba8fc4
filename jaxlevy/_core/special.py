"""Elementary functions without cancellation, whose derivatives are finite where they are masked."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Inexact

from .durable import durable_jvp

# Stands for log 0. Unlike -inf, it can be added, subtracted and differentiated.
LOG_ZERO = -1e30


def horner(coefficients: Sequence[Any], x: Any) -> Any:
    """The polynomial with these coefficients, the constant first."""
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


@functools.cache
def polynomial_for(
    function: Callable[[np.ndarray], np.ndarray], low: float, high: float, degree: int
) -> list[float]:
    """Coefficients for `horner` that are close to the best for `function` on an interval."""
    series = np.polynomial.Chebyshev.interpolate(function, degree, [low, high])
    return series.convert(kind=np.polynomial.Polynomial).coef.tolist()


def _log1p_ratio(m: np.ndarray) -> np.ndarray:
    return np.log1p(m) / m


@durable_jvp
@jax.jit
def fast_log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """`log(x)` to rounding for finite `x > 0`, with no special cases. XLA's own is far slower."""
    if x.dtype == np.float32:
        return _log_from_bits(x)
    # A TPU emulates float64, and cannot give its bits.
    return lax.platform_dependent(x, tpu=jnp.log, default=_log_from_bits)


def _log_from_bits(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """`e log 2 + log(1 + m)`, where `x = 2**e (1 + m)` and `sqrt(1/2) <= 1 + m < sqrt(2)`.

    Integer arithmetic on the bits of `x` gives `e` and `m`.
    """
    single = x.dtype == np.float32
    integer, places = (np.int32 if single else np.int64), int(np.finfo(x.dtype).nmant)
    bits = lax.bitcast_convert_type(x, integer)
    exponent = (bits - np.array(0.5**0.5, x.dtype).view(integer)) >> places
    m = lax.bitcast_convert_type(bits - (exponent << places), x.dtype) - 1
    if single:
        powers = polynomial_for(_log1p_ratio, 0.5**0.5 - 1, 2**0.5 - 1, 8)
        # Even and odd powers make two short chains.
        rest = m * (horner(powers[::2], m * m) + m * horner(powers[1::2], m * m))
    else:
        s = m / (2 + m)  # log(1 + m) = 2 atanh(s)
        rest = s * horner([2 / (2 * n + 1) for n in range(10)], s * s)
    return exponent.astype(np.int32).astype(x.dtype) * math.log(2) + rest


fast_log.defjvp(lambda primals, tangents: (fast_log(*primals), tangents[0] / primals[0]))


def finite_exp(x: Array) -> Array:
    """`exp`, held below float32's overflow, so that a factor of 0 still gives 0."""
    return jnp.exp(jnp.minimum(x, 80))


def safe_log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1)), LOG_ZERO)


def safe_sqrt(x: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def normal_tail(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The chance that a standard normal exceeds `x`, held above 0 so that it has a logarithm."""
    return lax.erfc(jnp.minimum(x, 12) * math.sqrt(0.5)) / 2


def log_sum(logs: Float[Array, "..."], axis: int = -1, weights: Any = 1.0) -> Float[Array, "..."]:
    """`log(sum(weights * exp(logs)))`, and `LOG_ZERO` for an empty sum."""
    top = lax.stop_gradient(logs.max(axis, keepdims=True))
    return top.squeeze(axis) + safe_log(jnp.sum(weights * jnp.exp(logs - top), axis))


def _exp_series(x: Inexact[Array, "..."], start: int) -> Inexact[Array, "..."]:
    """The sum of `x**(n - start) / n!` from `n = start`, to rounding for `abs(x) < 1/2`."""
    terms = 9 if jnp.finfo(x.dtype).bits == 32 else 15
    return horner([1 / math.factorial(start + n) for n in range(terms)], x)


def exprel(x: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
    """`(exp(x) - 1) / x`."""
    small = jnp.abs(x) < 0.5
    far = jnp.where(small, 1, x)
    return jnp.where(small, _exp_series(jnp.where(small, x, 0), 1), (jnp.exp(far) - 1) / far)


def exp_remainder(x: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
    """`exp(x) - 1 - x`."""
    small = jnp.abs(x) < 0.5
    near = jnp.where(small, x, 0)
    return jnp.where(small, near * near * _exp_series(near, 2), jnp.exp(x) - 1 - x)


def gauss_legendre(order: int, dtype: DTypeLike) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on the unit interval."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return ((nodes + 1) / 2).astype(dtype), (weights / 2).astype(dtype)
