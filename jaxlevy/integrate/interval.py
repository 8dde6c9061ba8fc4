"""A path over an interval with no jump in it, where it is a Brownian bridge."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._core.arrays import Real
from .._core.special import normal_tail, safe_sqrt
from ..terms.state import State


class Bridge(NamedTuple):
    """One watched array over an interval: a Brownian bridge from `first` to `last`, then a jump."""

    first: Array
    last: Array
    after_jump: Array
    # That of the free Brownian motion over the whole interval.
    variance: Array
    # A standard normal, which is high when the bridge runs high.
    height: Array
    # It stays above this. A square root's noise dies out at 0, which a bridge does not know.
    floor: Array

    def extreme(self, side: Real) -> Array:
        """The bridge's maximum for `side = 1`, and its minimum for `side = -1`.

        It passes a level `b` beyond its ends with probability `exp(-2 (b - first) (b - last) /
        variance)`. Setting that to a uniform gives a quadratic for `b`.
        """
        uniform = normal_tail(side * self.height)
        product, gap = -self.variance * jnp.log(uniform) / 2, abs(self.last - self.first)
        denominator = safe_sqrt(gap**2 + 4 * product) + gap
        excess = 2 * product / jnp.where(denominator > 0, denominator, 1)
        extreme = side * (jnp.maximum(side * self.first, side * self.last) + excess)
        return jnp.maximum(extreme, jnp.minimum(self.floor, jnp.minimum(self.first, self.last)))

    def until(self, share: Array, normal: Array) -> "Bridge":
        """Its first `share`, with the end drawn from `normal`."""
        spread = safe_sqrt(self.variance * share * (1 - share))
        last = self.first + share * (self.last - self.first) + spread * normal
        return self._replace(last=jnp.maximum(last, self.floor), variance=self.variance * share)

    def passage(self, level: Array, normal: Array, other_normal: Array) -> Array:
        """The share `s` of the interval at which the bridge first meets a `level` that it reaches.

        The odds `s / (1 - s)` are inverse Gaussian. They are drawn by the method of Michael,
        Schucany and Haas (1976), as one of the two roots of a quadratic.
        """
        before, after = abs(level - self.first), abs(level - self.last)
        product, noise = before * after, self.variance * normal**2 / 2
        root = product + noise + safe_sqrt(noise * (noise + 2 * product))
        uniform = normal_tail(other_normal)
        early = uniform * (root + product) <= root
        part, rest = jnp.where(early, before**2, root), jnp.where(early, root, after**2)
        return part / jnp.where(part + rest > 0, part + rest, 1)


class Interval(NamedTuple):
    """One path from a jump or a time on the grid to the next of either."""

    start: Float[Array, ""]
    end: Float[Array, ""]
    first: State
    # The state at `end`, before and after any jump.
    last: State
    after_jump: State
    on_grid: Bool[Array, ""]
    # Standard normals: one for each Brownian motion, and two more.
    normals: Float[Array, " components+2"]
    # What one standard deviation of each Brownian motion adds to the state.
    loadings: tuple[State, ...] = ()
    # The floor that the equation keeps each entry above.
    lowest: State | None = None

    def bridges(self, observe: Callable[[Array, State], Any], is_state: bool) -> PyTree:
        """A `Bridge` for each leaf of `observe(t, x)`, which is taken as linear in the noise.

        `is_state` says that it is the state itself, whose floor is known.
        """
        first, slope = jax.linearize(lambda x: observe(self.start, x), self.first)

        floor = self.lowest
        if floor is None or not is_state:
            floor = jax.tree.map(lambda leaf: jnp.full_like(leaf, -jnp.inf), first)

        def bridge(
            floor: Array, first: Array, last: Array, after_jump: Array, *loadings: Array
        ) -> Bridge:
            zero = jnp.zeros_like(first)
            variance = sum((loading**2 for loading in loadings), zero)
            # Entries that share their noise reach their extremes together.
            height = sum((v * self.normals[i] for i, v in enumerate(loadings)), zero)
            height *= lax.rsqrt(jnp.where(variance > 1e-30, variance, 1))
            return Bridge(first, last, after_jump, variance, lax.stop_gradient(height), floor)

        ends = (observe(self.end, x) for x in (self.last, self.after_jump))
        return jax.tree.map(bridge, floor, first, *ends, *map(slope, self.loadings))
