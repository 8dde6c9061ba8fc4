"""When each path jumps next, what that jump is, and what stops a path.

Each stream of jumps has a wait: a standard exponential, which runs down at the stream's rate.
The first to reach 0 fires and is wound up again. A jump's random numbers are addressed by its
path, its stream and its count there, so they do not depend on the grid.
"""

import enum
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt32

from .._core.cpu import materialise, materialise_pair
from .._core.piecewise import read
from .._core.special import fast_log
from ..schemes.ordered import OrderedNoise
from ..schemes.streams import Arrival, JumpStream
from ..sources.transforms import coarse_uniform, uniform

Lanes = Float[Array, " lanes"]
Leading = UInt32[Array, "streams orders lanes"]
# Streams of a jump's source, after those of its normals.
_CHOICE, _RANK = 2**30, 2**29
# The jumps of each stream that take Sobol points.
_EVEN_JUMPS = 12


class Cause(enum.IntEnum):
    """Why a path was stopped."""

    NONE = 0
    BAD_RATE = enum.auto()
    HUGE_RATE = enum.auto()
    TOO_MANY_JUMPS = enum.auto()
    SIZE_NOT_ZERO = enum.auto()
    SIZE_NOT_SMOOTH = enum.auto()


class Stop(NamedTuple):
    """Each path's `Cause`, and the value that goes with it."""

    cause: Int[Array, " lanes"]
    value: Lanes

    def noting(self, bad: Bool[Array, " lanes"], cause: Cause, value: Any) -> "Stop":
        """With this cause for the `bad` paths that have none yet."""
        new = bad & (self.cause == Cause.NONE)
        return Stop(jnp.where(new, int(cause), self.cause), jnp.where(new, value, self.value))


class Clocks(NamedTuple):
    """For each stream, a path's wait and its jumps so far."""

    waits: tuple[Lanes, ...]
    counts: tuple[Int[Array, " lanes"], ...]
    stop: Stop
    # Whether a ramped jump has led the path to a rate of 0 or less.
    overshot: Bool[Array, " lanes"]

    @property
    def jumps(self) -> Int[Array, " lanes"]:
        return sum(self.counts, jnp.zeros_like(self.stop.cause))


class Drawn(NamedTuple):
    """All that is random about each path's next jump."""

    # For each stream, the jump if it is the one that fires.
    arrivals: tuple[Arrival, ...]
    next_wait: Lanes
    # For the marks, and then for the Brownian bridge to the jump's time.
    normals: tuple[Lanes, ...]


def streams_of(noise: OrderedNoise) -> list[tuple[int, JumpStream]]:
    """Every stream in order, with its kind of jump."""
    return [(kind, stream) for kind, streams in enumerate(noise.streams) for stream in streams]


def leading_words(
    noise: OrderedNoise, paths: Int[Array, " lanes"], orders: int = 3 * _EVEN_JUMPS
) -> Leading | None:
    """The Sobol coordinates of each stream's first jumps: a wait, a choice and a rank for each.

    Paths reach them at different turns, so they are computed beforehand.
    """
    count = len(streams_of(noise))
    if noise.source.points is None or not count:
        return None
    stream = jnp.arange(count, dtype=jnp.int32)[:, None, None]
    source = noise.source.stream(stream + 1).share(noise.motions + stream, noise.sobol_uses)
    return source.even_words(paths[None, None], jnp.arange(orders, dtype=jnp.int32)[None, :, None])[
        0
    ]


def _leading_or(
    pseudo_random: Array, leading: Leading | None, stream: Array | int, order: Int[Array, " lanes"]
) -> UInt32[Array, " lanes"]:
    if leading is None:
        return pseudo_random
    _, orders, lanes = leading.shape
    row = stream * orders + jnp.minimum(order, orders - 1)
    even = materialise(read(leading.ravel(), row * lanes + jnp.arange(lanes, dtype=jnp.int32)))
    return jnp.where(order < orders, even, pseudo_random)


def _uniforms(
    noise: OrderedNoise, leading: Leading | None, paths: Array, stream: Array | int, count: Array
) -> tuple[Lanes, Lanes, Lanes]:
    """The choice and the rank of a stream's jump number `count`, and the wait that follows it."""
    source, dtype = noise.source.stream(stream + 1), noise.most_jumps.dtype
    wait, choice = source.stream(0, _CHOICE).words(paths, count)
    rank, fine = source.stream(0, _RANK).words(paths, count)
    choice, rank, wait = (
        _leading_or(word, leading, stream, jnp.maximum(3 * count - before, 0))
        for word, before in ((choice, 2), (rank, 1), (wait, 0))
    )
    wait, choice = materialise_pair(coarse_uniform(wait, dtype), coarse_uniform(choice, dtype))
    return choice, materialise(uniform((rank, fine), dtype)), -fast_log(wait)


def wind_clocks(noise: OrderedNoise, paths: Int[Array, " lanes"]) -> Clocks:
    """The clocks at the start."""
    dtype, none = noise.most_jumps.dtype, jnp.zeros_like(paths)
    streams, leading = range(len(streams_of(noise))), leading_words(noise, paths, 1)
    waits = tuple(_uniforms(noise, leading, paths, stream, none)[2] for stream in streams)
    return Clocks(waits, (none,) * len(waits), Stop(none, none.astype(dtype)), none > 0)


def first_to_fire(
    clocks: Clocks, speeds: list[Lanes], rest: Lanes
) -> tuple[Lanes, Int[Array, " lanes"]]:
    """The time to the next jump and its stream's number, or else `rest` and -1."""
    span, fired = rest, jnp.full_like(clocks.stop.cause, -1)
    for number, (wait, speed) in enumerate(zip(clocks.waits, speeds, strict=True)):
        sooner = wait < speed * span
        span = jnp.where(sooner, jnp.minimum(wait / speed, span), span)
        fired = jnp.where(sooner, number, fired)
    return span, fired


def draw_jumps(
    noise: OrderedNoise,
    thresholds: list[Array],
    leading: Leading | None,
    normals: int,
    paths: Int[Array, " lanes"],
    clocks: Clocks,
    fired: Int[Array, " lanes"],
) -> Drawn:
    """The next jump of the stream that `fired`, for each path."""
    dtype, streams = noise.most_jumps.dtype, [stream for _, stream in streams_of(noise)]
    numbered = enumerate(clocks.counts)
    count = 1 + functools.reduce(jnp.add, (jnp.where(fired == n, c, 0) for n, c in numbered))
    stream = jnp.maximum(fired, 0) if len(streams) > 1 else 0
    choice, rank, wait = _uniforms(noise, leading, paths, stream, count)
    source = noise.source.stream(stream + 1)
    arrivals = (s.draw(edges, choice, rank) for s, edges in zip(streams, thresholds, strict=True))
    return Drawn(tuple(arrivals), wait, source.several_normals(paths, count, normals, dtype))


def run_down(
    clocks: Clocks, speeds: list[Lanes], span: Lanes, fired: Array, next_wait: Lanes
) -> Clocks:
    """The clocks after the time `span`, at the end of which a stream may have `fired`."""
    waits, counts = [], []
    for number, speed in enumerate(speeds):
        left = jnp.maximum(clocks.waits[number] - speed * span, 0)
        waits.append(jnp.where(fired == number, next_wait, left))
        counts.append(clocks.counts[number] + (fired == number))
    return clocks._replace(waits=tuple(waits), counts=tuple(counts))
