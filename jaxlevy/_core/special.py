"""Elementary functions without cancellation, whose derivatives are finite where they are masked."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

# Stands for log 0. Unlike -inf, it can be added, subtracted and differentiated.
LOG_ZERO = -1e30


def horner(coefficients: Sequence[Any], x: Any) -> Any:
    """The polynomial with these coefficients, the constant first."""
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def safe_log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1)), LOG_ZERO)


def safe_sqrt(x: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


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


def gauss_legendre(order: int, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on the unit interval."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return ((nodes + 1) / 2).astype(dtype), (weights / 2).astype(dtype)
