"""When a path jumps next, and whether its jumps explode.

Each stream of jumps has a wait: a standard exponential, which runs down at the stream's rate. The
first to reach 0 fires, and gets a new one.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from .._core.arrays import choose
from .._core.sums import Sum
from ..noise.interior import Interior

Scalar = Float[Array, ""]

# The count of jumps from which their growth is watched, and the `signs` that make an explosion.
_FIRST_LOOK, _EXPLODED = 2**12, 7
# What a count can hold.
_MOST_JUMPS = 2**30 - 1


class Growth(NamedTuple):
    """How a path's jumps speed up, as seen each time that their count has doubled.

    At a rate that has settled, a doubling takes twice as long as the last. At one that grows
    exponentially it takes as long, which is a sign. In an explosion it takes less, which is two.
    """

    next_look: Int[Array, ""]
    time: Scalar
    duration: Scalar
    # Those of the latest doublings in a row.
    signs: Int[Array, ""]

    @classmethod
    def at_start(cls, dtype: DTypeLike) -> "Growth":
        unknown = jnp.full((), jnp.inf, dtype)
        return cls(jnp.int32(_FIRST_LOOK), unknown, -unknown, jnp.int32(0))

    def seen_at(self, t: Scalar) -> "Growth":
        duration = t - self.time
        quick = (duration > 0) & (duration < 1.25 * self.duration)
        signs = self.signs + 1 + (duration < 0.7 * self.duration).astype(jnp.int32)
        return Growth(2 * self.next_look, t, duration, jnp.where(quick, signs, 0))

    @property
    def exploded(self) -> Bool[Array, ""]:
        return self.signs >= _EXPLODED


class Clocks(NamedTuple):
    """Each stream's wait and its jumps so far. Its `speeds` are its arrivals in a whole step."""

    waits: tuple[Sum, ...]
    # The wait after that is drawn ahead, so that a path can go on before the generator is done.
    next_waits: tuple[Scalar, ...]
    counts: tuple[Int[Array, ""], ...]
    # Whether a ramped jump has led the path to a rate of 0 or less.
    overshot: Bool[Array, ""]
    # Only where a rate follows the state, and the user has set no limit.
    growth: Growth | None

    @classmethod
    def at_start(
        cls, interior: Interior | None, path: Int[Array, ""], may_explode: bool
    ) -> "Clocks":
        zero, no = jnp.zeros((), jnp.int32), jnp.zeros((), bool)
        if interior is None:
            return cls((), (), (), no, None)
        pairs = [interior.first_waits(path, stream) for stream in range(len(interior.streams))]
        waits, next_waits = tuple(Sum.of(w) for w, _ in pairs), tuple(w for _, w in pairs)
        growth = (
            Growth.at_start(interior.dtype) if may_explode and interior.max_jumps is None else None
        )
        return cls(waits, next_waits, (zero,) * len(pairs), no, growth)

    @property
    def jumps(self) -> Int[Array, ""]:
        return sum(self.counts, jnp.zeros((), jnp.int32))

    def _is_past(self, max_jumps: int | None) -> Bool[Array, ""]:
        return self.jumps > (_MOST_JUMPS if max_jumps is None else max_jumps)

    def need_look(self, max_jumps: int | None) -> Bool[Array, ""]:
        """A quick test of whether `looked_at` could find anything."""
        return self.jumps >= self.growth.next_look if self.growth else self._is_past(max_jumps)

    def looked_at(self, t: Scalar, max_jumps: int | None) -> tuple["Clocks", Bool[Array, ""]]:
        """The clocks after a look at their count of jumps, and whether those are too many."""
        if self.growth is None:
            return self, self._is_past(max_jumps)
        growth = choose(self.need_look(max_jumps), self.growth.seen_at(t), self.growth)
        return self._replace(growth=growth), growth.exploded | self._is_past(max_jumps)

    def fires_within(self, speeds: Sequence[Scalar], span: Scalar) -> Bool[Array, ""]:
        pairs = zip(self.waits, speeds, strict=True)
        return functools.reduce(jnp.logical_or, (w.value < speed * span for w, speed in pairs))

    def first_to_fire(
        self, speeds: Sequence[Scalar], span: Scalar
    ) -> tuple[Scalar, Int[Array, ""]]:
        """The share of a step until the next jump and its stream, or else `span` and -1."""
        fired = jnp.full((), -1, jnp.int32)
        for number, ((wait, _), speed) in enumerate(zip(self.waits, speeds, strict=True)):
            sooner = wait < speed * span
            span = jnp.where(sooner, wait / speed, span)
            fired = jnp.where(sooner, number, fired)
        return span, fired

    def count_of(self, stream: Int[Array, ""] | int) -> Int[Array, ""]:
        return lax.select_n(stream, *self.counts)

    def run_down(self, speeds: Sequence[Scalar], span: Scalar) -> "Clocks":
        pairs = zip(self.waits, speeds, strict=True)
        left = (wait.plus(speed * -span, may_be_large=False) for wait, speed in pairs)
        return self._replace(waits=tuple(Sum(jnp.where(v < 0, 0, v), rest) for v, rest in left))

    def after_jump(self, stream: Int[Array, ""], later_wait: Scalar) -> "Clocks":
        """For a `stream` of -1, nothing changes."""
        streams = [
            choose(stream == number, (Sum.of(ahead), later_wait, count + 1), (wait, ahead, count))
            for number, (wait, ahead, count) in enumerate(zip(*self[:3], strict=True))
        ]
        waits, next_waits, counts = zip(*streams, strict=True)
        return self._replace(waits=waits, next_waits=next_waits, counts=counts)
