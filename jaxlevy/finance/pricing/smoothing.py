"""Steps and kinks whose values are exact and whose derivatives are right on average.

The derivative of a step is 0 on every path, though its mean has one. Here it is a narrow kernel,
which estimates the density at the step. The kernel has no second moment, so its bias is of order
`width**4`.
"""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..._core.derivatives import first_order, refuse_derivative
from ..._core.durable import durable_jvp, or_zeros

_SECOND_ORDER = (
    "This second derivative is not pathwise: it would miss the kinks along a path. Take "
    "differences of jax.grad on one key. price has second derivatives in the spot and the strike, "
    "and fourier_price in everything."
)


def once_differentiable(value: PyTree) -> PyTree:
    """The identity on what paths gave, which refuses to be differentiated twice."""
    return first_order(value, _SECOND_ORDER)


def already_differentiated(slopes: PyTree) -> PyTree:
    """The identity on pathwise derivatives, which refuses another."""
    return refuse_derivative(slopes, _SECOND_ORDER)


def kernel_width(samples: Float[Array, " paths"]) -> Float[Array, ""]:
    """A width for the density of `samples`, which shrinks as they grow in number."""
    some = jnp.sort(lax.stop_gradient(samples[:4096]))
    # Quartiles follow the narrow centre of a law with jumps; the range serves if that is an atom.
    quartiles = (some[3 * len(some) // 4] - some[len(some) // 4]) / 1.35
    spread = jnp.maximum(quartiles, 1e-3 * (some[-1] - some[0]))
    return spread * len(samples) ** (-1 / 7) + jnp.finfo(spread.dtype).eps


@durable_jvp
def step(x: Array, width: Array) -> Array:
    """1 where `x` is positive, and 0 elsewhere."""
    return (x > 0).astype(x.dtype)


@step.defjvp
def _(primals: PyTree, tangents: PyTree) -> PyTree:
    x, width = primals
    square = jnp.minimum((x / width) ** 2, 400)
    kernel = (3 - square) * jnp.exp(-square / 2) / (2 * math.sqrt(2 * math.pi) * width)
    return step(x, width), kernel * or_zeros(tangents[0], x)


@durable_jvp
def hinge(gap: Array, x: Array, width: Array) -> Array:
    """`max(gap, 0)`. The kernel of its second derivative is in `x`, which has the sign of `gap`."""
    return jnp.maximum(gap, 0)


@hinge.defjvp
def _(primals: PyTree, tangents: PyTree) -> PyTree:
    return hinge(*primals), step(*primals[1:]) * or_zeros(tangents[0], primals[0])
