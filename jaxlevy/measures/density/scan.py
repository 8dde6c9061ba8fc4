"""A user's density at very many sizes, so that no feature of it goes unseen."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._core.special import LOG_ZERO
from .ends import REACH, SIGNS, Function, Sides, evaluate, value_range
from .suspects import numbers_in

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


def _pins(
    suspects: Float[Array, " suspects"],
    values: Sides,
    towers: Bool[Array, "2 suspects"],
    named: int,
) -> tuple[Array, Array]:
    """`pinned` and `pinned_logs`: for the first `named` suspects, and for a few more that tower."""
    wanted = towers.any(axis=0) | (np.arange(len(suspects)) < named)
    chosen, index = lax.top_k(wanted.astype(suspects.dtype), named + _SPARE_PINS)
    heights = jnp.log(values * suspects[None])[:, index]
    heights = jnp.where(towers[:, index] & jnp.isfinite(heights), heights, LOG_ZERO)
    # The compensation of jumps with no mean ends at size 1, which must therefore be an edge.
    pinned = jnp.pad(chosen * jnp.log(suspects[index]), (0, 1))[None]
    return pinned, jnp.pad(heights, ((0, 0), (0, 1)), constant_values=LOG_ZERO)


def _support(x: Array, positive: Bool[Array, "2 points"], step: float) -> tuple[Array, Array]:
    """`low` and `high`. An empty side gets any interval."""
    low = jnp.min(jnp.where(positive, x, jnp.inf), axis=1, keepdims=True) - 2 * step
    high = jnp.max(jnp.where(positive, x, -jnp.inf), axis=1, keepdims=True) + 2 * step
    return jnp.where(low < high, low, -1), jnp.where(low < high, high, 1)


def scan(density: Function, resolution: float, peaks: tuple[float, ...], dtype: np.dtype) -> Scan:
    """A suspect at which the density towers over its neighbours in the scan takes one's place."""
    count = math.ceil(2 * REACH / resolution)
    step = 2 * REACH / count
    x = (jnp.arange(count, dtype=dtype) - (count / 2 - OFFSET)) * step
    suspects = [np.array(peaks, dtype), *numbers_in(density, dtype), np.ones(_SPARE_PINS, dtype)]
    suspects = jnp.clip(jnp.abs(jnp.concatenate(suspects)), 1e-15, 1e15)
    sizes = jnp.concatenate([jnp.exp(x), suspects])[None]
    values, there = jnp.split(lax.stop_gradient(evaluate(density, SIGNS * sizes)), [count], axis=1)

    below = jnp.floor((jnp.log(suspects) + REACH) / step - OFFSET).astype(jnp.int32)
    around = jnp.maximum(values[:, below], values[:, below + 1])
    towers = (jnp.abs(there) > 1.5 * around) & (jnp.abs(there) < jnp.inf)
    replaced = jnp.where(towers.any(axis=0), below, count)
    x = x.at[replaced].set(jnp.log(suspects), mode="drop")[None]
    values = values.at[:, replaced].set(there, mode="drop")

    positive = (values >= value_range(dtype)[0] / 2) & (values < jnp.inf)
    logs = jnp.where(positive, jnp.log(values) + x, floor(x))
    pins = _pins(suspects, there, towers, len(peaks))
    return Scan(x, values, logs, *_support(x, positive, step), *pins)
