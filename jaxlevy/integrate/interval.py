"""A path over an interval with no jump in it, where it is a Brownian bridge."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._core.arrays import Real
from .._core.special import normal_tail, safe_sqrt
from ..noise.random.source import Source
from ..noise.random.threefry import Words
from ..terms.state import State

# As many as float32 has digits.
_HALVINGS = 24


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
    # The Brownian motion that moves it most. Entries with different ones draw their times apart.
    main_noise: Array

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

    def passage(self, level: Array, side: Array, length: Array, seed: Words) -> "Passage":
        """For a `level` that it reaches on this `side`, in an interval of this `length`."""
        extreme = self.extreme(side)
        whole = abs(extreme - self.first) + abs(extreme - self.last)
        whole = jnp.where(whole > 0, whole, 1)
        # From an infinite start, as where a window of time opens, it gets there at the end.
        rise = jnp.where(
            jnp.isinf(self.first), 1, jnp.clip(side * (level - self.first) / whole, 0, 1)
        )
        seed = seed[0], seed[1] ^ self.main_noise
        parts = jnp.broadcast_arrays(length, rise, safe_sqrt(self.variance) / whole, *seed)
        return Passage(*lax.stop_gradient(parts))


class Passage(NamedTuple):
    """What decides when a bridge first meets a level.

    Mirror the bridge after its extreme, and it rises all the way to its end. By Pitman's theorem
    its passage times are then those of a Brownian motion that takes the interval for that rise.
    """

    length: Array
    # The way to the level, and the bridge's deviation, as shares of the whole rise.
    rise: Array
    deviation: Array
    seed: Array
    other_seed: Array

    @classmethod
    def at_once(cls, like: Array) -> "Passage":
        zero, word = jnp.zeros_like(like), jnp.zeros_like(like, jnp.uint32)
        return cls(zero, zero, zero, word, word)

    def wait(self) -> Array:
        """The time from the interval's start, by halving the range of levels again and again.

        The time to a range's middle follows from one normal, whose address is the range. So all
        levels in one interval lie on one path.
        """
        source = Source((self.seed, self.other_seed))

        def halve(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            start, share, rise, deviation, node = carry
            noise = source.normal_pair_at(node, node, share.dtype)[0] * deviation * jnp.sqrt(share)
            root = jnp.sqrt(1 + noise**2)
            small = 0.5 / (root * (root + abs(noise)))
            lower, upper = (
                jnp.where(noise < 0, small, 1 - small),
                jnp.where(noise < 0, 1 - small, small),
            )
            above = rise > 0.5
            start, share = (
                start + jnp.where(above, share * lower, 0),
                share * jnp.where(above, upper, lower),
            )
            rise = jnp.where(above, 2 * rise - 1, 2 * rise)
            return start, share, rise, 2 * deviation, 2 * node + above.astype(node.dtype)

        zero = jnp.zeros_like(self.rise)
        carry = zero, zero + 1, self.rise, self.deviation, jnp.ones_like(self.seed)
        start, share, rise, *_ = lax.fori_loop(np.int32(0), np.int32(_HALVINGS), halve, carry)
        return self.length * (start + share * rise)


class Interval(NamedTuple):
    """One path from a jump or a time on the grid to the next of either."""

    start: Float[Array, ""]
    end: Float[Array, ""]
    first: State
    # The state at `end`, before and after any jump.
    last: State
    after_jump: State
    on_grid: Bool[Array, ""]
    # A standard normal for each Brownian motion, and a key for any further numbers.
    normals: Float[Array, " components"]
    seed: Words
    # What one standard deviation of each Brownian motion adds to the state.
    loadings: tuple[State, ...] = ()
    # The floor that the equation keeps each entry above.
    lowest: State | None = None

    def bridges(self, observe: Callable[[Array, State], Any], is_state: bool) -> PyTree:
        """A `Bridge` for each leaf of `observe(t, x)`, which is taken as linear in the noise.

        `is_state` says that it is the state itself, whose floor is known.
        """
        # The ends are read from just inside, since a window of time may open or close there.
        rounding = 4 * jnp.finfo(self.end.dtype).eps * jnp.maximum(abs(self.start), abs(self.end))
        inset = lax.stop_gradient(jnp.minimum(rounding, (self.end - self.start) / 4))
        first, slope = jax.linearize(lambda x: observe(self.start + inset, x), self.first)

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
            main = lax.argmax(abs(jnp.stack([zero, *loadings])), 0, np.uint32)
            return Bridge(first, last, after_jump, variance, lax.stop_gradient(height), floor, main)

        ends = observe(self.end - inset, self.last), observe(self.end, self.after_jump)
        return jax.tree.map(bridge, floor, first, *ends, *map(slope, self.loadings))
