"""What happens inside a path's steps: its Brownian bridges, and its jumps in time order.

A jump's random numbers are addressed by its path, its stream and its count there, so they do not
depend on the grid.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.paths import any_path
from .._core.record import Record
from .._core.special import fast_log, safe_sqrt
from .random.source import Source
from .random.transforms import coarse_uniform, uniform
from .streams import JumpStream

# Streams of a jump's source, after those of its normals.
_CHOICE, _RANK = 2**30, 2**29
# How many of each stream's jumps take Sobol points.
_EVEN_JUMPS = 12


class SmallJumps(NamedTuple):
    """The mean and variance of what a `Jumps` term has besides its large jumps, at a rate of 1."""

    mean: Float[Array, ""]
    variance: Float[Array, ""]


class JumpNumbers(NamedTuple):
    """The uniforms of a jump, and the exponential wait that follows the next jump."""

    choice: Float[Array, ""]
    rank: Float[Array, ""]
    later_wait: Float[Array, ""]


class Interior(Record):
    """With no streams, each step's increment holds the sum of its jumps.

    Attributes:
        volatility: That of the Gaussian part of each component.
        streams: The jumps that act in time order.
        small_jumps: Those of each `Jumps` term.
        max_jumps: The count past which a path has failed, if the user chose one.
        kinds: For each stream, the number of its `Jumps` term. Past those are the drivers' jumps.
        refinable: For each stream, whether a finer level has more of its jumps.
        always_ramped: Whether the user asked for the ramp in every pass.
        scored: Whether a derivative holds the streams' jumps.
        source: Where the numbers come from, once the noise has a key.
    """

    volatility: Float[Array, " components"]
    streams: tuple[JumpStream, ...] = ()
    small_jumps: tuple[SmallJumps, ...] = ()
    max_jumps: int | None = eqx.field(static=True, default=None)
    kinds: tuple[int, ...] = eqx.field(static=True, default=())
    refinable: tuple[bool, ...] = eqx.field(static=True, default=())
    always_ramped: bool = eqx.field(static=True, default=False)
    scored: bool = eqx.field(static=True, default=False)
    source: Source = None  # pyright: ignore[reportAssignmentType]

    @property
    def dtype(self) -> np.dtype:
        return self.volatility.dtype

    @property
    def has_ramp(self) -> Bool[Array, ""]:
        return any_path(jnp.concatenate([stream.ramped for stream in self.streams]))

    def bridge(self, total: Array, dt: Array, part: Array, whole: Array, normals: Array) -> Array:
        """What has arrived of `total` after `part` of the `whole`, as shares of a step of `dt`."""
        share = jnp.minimum(part / jnp.where(whole > 0, whole, 1), 1)
        deviation = safe_sqrt(dt) * jnp.sqrt(part * (1 - share))
        return share * total + self.volatility * deviation * normals

    def jump_numbers(self, path: Array, stream: Array | int, count: Array) -> JumpNumbers:
        """Those of the jump `count` of a stream, counted from 1."""
        source = self.source.stream(stream + 1)

        def pseudo_random() -> tuple[Array, ...]:
            wait, choice = source.stream(0, _CHOICE).words(path, count)
            return choice, source.stream(0, _RANK).words(path, count)[0], wait

        words = pseudo_random()
        if source.points is not None:
            components = len(self.volatility)
            shared = source.share(components + stream, components + len(self.streams))

            def even() -> tuple[Array, ...]:
                orders = (jnp.maximum(3 * count - before, 0) for before in (2, 1, -3))
                found = (shared.even_words(path, order)[0] for order in orders)
                return tuple(jnp.where(early, *both) for both in zip(found, words, strict=True))

            early = (count < _EVEN_JUMPS) & source.points.reaches(0)
            words = lax.cond(any_path(early), even, lambda: words)
        (choice, rank, wait), fine = words, source.stream(0, _RANK).words(path, count)[1]
        wait = -fast_log(coarse_uniform(wait, self.dtype))
        return JumpNumbers(
            coarse_uniform(choice, self.dtype), uniform((rank, fine), self.dtype), wait
        )

    def first_waits(self, path: Array, stream: int) -> tuple[Array, Array]:
        """Those before a stream's first jump and its second, from the numbers of a jump 0."""
        numbers = self.jump_numbers(path, stream, jnp.zeros((), jnp.int32))
        return -fast_log(numbers.choice), numbers.later_wait

    def with_source(self, source: Source) -> "Interior":
        return dataclasses.replace(self, source=source)

    def with_ramps(self, wanted: Bool[Array, " streams"]) -> "Interior":
        """With the ramp also on every branch of the `wanted` streams."""
        streams = (one.with_ramp(one.ramped | wanted[n]) for n, one in enumerate(self.streams))
        return dataclasses.replace(self, streams=tuple(streams))

    def without_ramps(self) -> "Interior":
        streams = tuple(one.with_ramp(jnp.zeros_like(one.ramped)) for one in self.streams)
        return dataclasses.replace(self, streams=streams)

    def sharing_jumps(self, coarse: "Interior") -> "Interior":
        """The same law, in which the jumps of a `coarse` level are streams of their own."""
        finer: Any = np.flatnonzero(self.refinable)
        streams = *coarse.streams, *(self.streams[n].beyond(coarse.streams[n]) for n in finer)
        kinds = *self.kinds, *(self.kinds[n] for n in finer)
        return dataclasses.replace(self, streams=streams, kinds=kinds)
