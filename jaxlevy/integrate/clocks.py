"""When a path jumps next.

Each stream of jumps has a wait: a standard exponential, which runs down at the stream's rate. The
first to reach 0 fires, and gets a new one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..noise.interior import Interior

Scalar = Float[Array, ""]


class Clocks(NamedTuple):
    """Each stream's wait and its jumps so far. Its `speeds` are its arrivals in a whole step."""

    waits: tuple[Scalar, ...]
    counts: tuple[Int[Array, ""], ...]
    jumps: Int[Array, ""]
    # Whether a ramped jump has led the path to a rate of 0 or less.
    overshot: Bool[Array, ""]

    @classmethod
    def at_start(cls, interior: Interior | None, path: Int[Array, ""]) -> "Clocks":
        zero, waits = jnp.zeros((), jnp.int32), ()
        if interior is not None:
            streams = range(len(interior.streams))
            waits = tuple(interior.jump_numbers(path, n, zero).next_wait for n in streams)
        return cls(waits, (zero,) * len(waits), zero, jnp.zeros((), bool))

    def fires_within(self, speeds: Sequence[Scalar], span: Scalar) -> Bool[Array, ""]:
        fires = [wait < speed * span for wait, speed in zip(self.waits, speeds, strict=True)]
        return jnp.stack(fires).any()

    def first_to_fire(
        self, speeds: Sequence[Scalar], span: Scalar
    ) -> tuple[Scalar, Int[Array, ""]]:
        """The share of a step until the next jump and its stream, or else `span` and -1."""
        fired = jnp.full((), -1, jnp.int32)
        for number, (wait, speed) in enumerate(zip(self.waits, speeds, strict=True)):
            sooner = wait < speed * span
            span = jnp.where(sooner, jnp.minimum(wait / speed, span), span)
            fired = jnp.where(sooner, number, fired)
        return span, fired

    def count_of(self, stream: Int[Array, ""]) -> Int[Array, ""]:
        counts = (jnp.where(stream == number, count, 0) for number, count in enumerate(self.counts))
        return sum(counts, jnp.zeros_like(stream))

    def run_down(self, speeds: Sequence[Scalar], span: Scalar) -> "Clocks":
        left = (wait - speed * span for wait, speed in zip(self.waits, speeds, strict=True))
        return self._replace(waits=tuple(jnp.where(wait < 0, 0, wait) for wait in left))

    def after_jump(self, stream: Int[Array, ""], next_wait: Scalar) -> "Clocks":
        fired = [stream == number for number in range(len(self.waits))]
        waits = (jnp.where(f, next_wait, wait) for f, wait in zip(fired, self.waits, strict=True))
        counts = (n + f.astype(jnp.int32) for f, n in zip(fired, self.counts, strict=True))
        return Clocks(tuple(waits), tuple(counts), self.jumps + 1, self.overshot)
