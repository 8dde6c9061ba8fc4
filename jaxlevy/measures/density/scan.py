"""A user's density at very many sizes, so that no feature of it goes unseen.

Arrays have one row a side of 0, and `x = log(abs(z))`. Nothing here has a derivative.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._core.special import LOG_ZERO
from .ends import REACH, SIGNS, Function, Sides, evaluate, value_range

# The scan's shift, in steps, away from round numbers, where formulas have their kinks.
OFFSET = 0.37
# How many peaks that the formula's own numbers point at get an edge.
_SPARE_PINS = 4


class Scan(NamedTuple):
    """The density at evenly spaced `x`, and the points just outside where it is positive."""

    x: Float[Array, "1 points"]
    values: Sides
    # The log of the mass per unit of `x`, or `floor(x)` where that is less or is not finite.
    logs: Sides
    low: Float[Array, "2 1"]
    high: Float[Array, "2 1"]
    # Values of `x` that stay edges: 0, and the peaks that lie between the evenly spaced points.
    pinned: Float[Array, "1 pins"]
    pinned_logs: Float[Array, "2 pins"]

    @property
    def step(self) -> float:
        return 2 * REACH / self.x.shape[1]


def floor(x: Array) -> Array:
    """The least `log_shape` that counts."""
    return x + math.log(value_range(x.dtype)[0] / 2)


def _literals(program: Any) -> Iterator[Any]:
    yield from getattr(program, "consts", ())
    for equation in program.eqns:
        yield from (operand.val for operand in equation.invars if hasattr(operand, "val"))
        for inner in jax.tree.leaves(list(equation.params.values())):
            if hasattr(inner, "eqns"):
                yield from _literals(inner)


def _suspects(density: Function, peaks: Any, dtype: Any) -> Float[Array, " suspects"]:
    """`peaks`, then the formula's own numbers: a narrow peak's position is mostly one of them."""
    program = jax.make_jaxpr(lambda z: density(z))(np.ones((), dtype))
    numbers = [
        lax.stop_gradient(jnp.asarray(value, dtype).ravel())
        for value in _literals(program)
        if np.size(value) <= 64 and jnp.issubdtype(jnp.result_type(value), jnp.number)
        if not jnp.iscomplexobj(value)
    ]
    return jnp.abs(jnp.concatenate([np.array(peaks, dtype), *numbers, np.ones(_SPARE_PINS, dtype)]))


def scan(density: Function, resolution: float, peaks: tuple[float, ...], dtype: Any) -> Scan:
    """A size at which the density towers over its neighbours in the scan takes one's place."""
    count = math.ceil(2 * REACH / resolution)
    step = 2 * REACH / count
    x = (jnp.arange(count, dtype=dtype) - (count / 2 - OFFSET)) * step
    suspects = jnp.clip(_suspects(density, peaks, dtype), 1e-15, 1e15)
    sizes = jnp.concatenate([jnp.exp(x), suspects])[None]
    values, there = jnp.split(lax.stop_gradient(evaluate(density, SIGNS * sizes)), [count], axis=1)
    below = jnp.floor((jnp.log(suspects) + REACH) / step - OFFSET).astype(jnp.int32)
    around = jnp.maximum(values[:, below], values[:, below + 1])
    towers = (jnp.abs(there) > 1.5 * around) & (jnp.abs(there) < jnp.inf)
    replaced = jnp.where(towers.any(axis=0), below, count)
    x = x.at[replaced].set(jnp.log(suspects), mode="drop")[None]
    values = values.at[:, replaced].set(there, mode="drop")
    wanted = towers.any(axis=0) | (np.arange(len(suspects)) < len(peaks))
    chosen, index = lax.top_k(wanted.astype(dtype), len(peaks) + _SPARE_PINS)
    # The compensation of jumps with no mean ends at size 1, which must therefore be an edge.
    pinned = jnp.pad(chosen * jnp.log(suspects[index]), (0, 1))[None]
    heights = jnp.log(there * suspects[None])[:, index]
    pinned_logs = jnp.where(towers[:, index] & jnp.isfinite(heights), heights, LOG_ZERO)
    pinned_logs = jnp.pad(pinned_logs, ((0, 0), (0, 1)), constant_values=LOG_ZERO)
    positive = (values >= value_range(dtype)[0] / 2) & (values < jnp.inf)
    logs = jnp.where(positive, jnp.log(values) + x, floor(x))
    low = jnp.min(jnp.where(positive, x, jnp.inf), axis=1, keepdims=True) - 2 * step
    high = jnp.max(jnp.where(positive, x, -jnp.inf), axis=1, keepdims=True) + 2 * step
    low, high = jnp.where(low < high, low, -1), jnp.where(low < high, high, 1)
    return Scan(x, values, logs, low, high, pinned, pinned_logs)
