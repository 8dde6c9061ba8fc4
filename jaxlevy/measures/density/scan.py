"""A user's density at very many sizes, so that no feature of it goes unseen.

No scan of affordable length sees a peak of width 0.001 at a size of 50, and a measure that lacks it
is wrong with no error. But its position is nearly always written in the formula, or held in one of
its arrays. So the formula is traced, and the scan also tries every number in that program.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ..._core.special import LOG_ZERO
from .ends import REACH, SIGNS, Function, Sides, evaluate, value_range

# The scan's shift, in steps, away from round numbers, where formulas have their kinks.
OFFSET = 0.37
# How many peaks that the formula's own numbers point at get an edge.
_SPARE_PINS = 4
# A larger array is a table or a network's weights.
_MOST_ENTRIES = 64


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


def _constants(program: Any) -> Iterator[ArrayLike]:
    """Those of a jaxpr, closed or not, and of the programs that it calls."""
    yield from (c[...] if isinstance(c, jax.Ref) else c for c in getattr(program, "consts", ()))
    for line in program.eqns:
        yield from (operand.val for operand in line.invars if isinstance(operand, Literal))
        for setting in jax.tree.leaves(list(line.params.values())):
            if hasattr(setting, "eqns"):
                yield from _constants(setting)


def _numbers_in(density: Function, dtype: np.dtype) -> list[Float[Array, " entries"]]:
    """The real numbers that `density` reads."""
    # A new lambda, because JAX caches traces by a function's identity.
    program = jax.make_jaxpr(lambda z: density(z))(np.ones((), dtype))
    return [
        lax.stop_gradient(jnp.asarray(value, dtype).ravel())
        for value in _constants(program)
        if np.size(value) <= _MOST_ENTRIES
        if jnp.issubdtype(jnp.result_type(value), jnp.number) and not jnp.iscomplexobj(value)
    ]


def _pins(candidates: Array, values: Sides, is_peak: Array, named: int) -> tuple[Array, Array]:
    """`pinned` and `pinned_logs`: for the first `named` candidates, and for a few more peaks."""
    wanted = is_peak.any(axis=0) | (np.arange(len(candidates)) < named)
    chosen, index = lax.top_k(wanted.astype(candidates.dtype), named + _SPARE_PINS)
    heights = jnp.log(values * candidates[None])[:, index]
    heights = jnp.where(is_peak[:, index] & jnp.isfinite(heights), heights, LOG_ZERO)
    # The compensation of jumps with no mean ends at size 1, which must therefore be an edge.
    pinned = jnp.pad(chosen * jnp.log(candidates[index]), (0, 1))[None]
    return pinned, jnp.pad(heights, ((0, 0), (0, 1)), constant_values=LOG_ZERO)


def scan(density: Function, resolution: float, peaks: tuple[float, ...], dtype: np.dtype) -> Scan:
    """A candidate for a peak that stands above its neighbours in the scan takes one's place."""
    count = math.ceil(2 * REACH / resolution)
    step = 2 * REACH / count
    x = (jnp.arange(count, dtype=dtype) - (count / 2 - OFFSET)) * step
    candidates = [np.array(peaks, dtype), *_numbers_in(density, dtype), np.ones(_SPARE_PINS, dtype)]
    candidates = jnp.clip(jnp.abs(jnp.concatenate(candidates)), 1e-15, 1e15)
    sizes = jnp.concatenate([jnp.exp(x), candidates])[None]
    values, there = jnp.split(lax.stop_gradient(evaluate(density, SIGNS * sizes)), [count], axis=1)

    below = jnp.floor((jnp.log(candidates) + REACH) / step - OFFSET).astype(jnp.int32)
    around = jnp.maximum(values[:, below], values[:, below + 1])
    is_peak = (jnp.abs(there) > 1.5 * around) & (jnp.abs(there) < jnp.inf)
    replaced = jnp.where(is_peak.any(axis=0), below, count)
    x = x.at[replaced].set(jnp.log(candidates), mode="drop")[None]
    values = values.at[:, replaced].set(there, mode="drop")

    positive = (values >= value_range(dtype)[0] / 2) & (values < jnp.inf)
    logs = jnp.where(positive, jnp.log(values) + x, floor(x))
    low = jnp.min(jnp.where(positive, x, jnp.inf), axis=1, keepdims=True) - 2 * step
    high = jnp.max(jnp.where(positive, x, -jnp.inf), axis=1, keepdims=True) + 2 * step
    # An empty side gets any interval.
    low, high = jnp.where(low < high, low, -1), jnp.where(low < high, high, 1)
    return Scan(x, values, logs, low, high, *_pins(candidates, there, is_peak, len(peaks)))
