"""Keeping the paths that fail out of derivatives.

Masking such a path afterwards is not enough: in reverse mode, its weight of 0 meets a NaN, and the
product reaches every parameter that the paths share. So a derivative first runs the chunk to see
which paths fail, and then differentiates one in which a sound path stands in for each of them.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from .._core.arrays import any_left
from .._core.derivatives import constant_where, frozen
from .batch import Chunk
from .clocks import Cause, Stop
from .progress import Ticker
from .scan import Ends, nan_where, solve


def _by_path(condition: Bool[Array, " paths"], chosen: PyTree, others: PyTree) -> PyTree:
    def choose(first: Array, second: Array) -> Array:
        return jnp.where(condition.reshape(-1, *[1] * (first.ndim - 1)), first, second)

    return jax.tree.map(choose, chosen, others)


@eqx.filter_custom_jvp
def _solve(arguments: tuple[PyTree, ...]) -> Ends:
    return solve(*arguments)


@_solve.def_jvp
def _(primals: PyTree, tangents: PyTree) -> PyTree:
    [(chunk, *shared)] = frozen(primals)
    first = solve(chunk._replace(tick=Ticker(0)), *shared)
    failed = first.not_finite

    def guard(dot: Array | None, value: Any) -> PyTree:
        # If every path failed, none can stand in.
        return value if dot is None else constant_where(failed.all(), value)

    def sound_paths(arguments: Any) -> Ends:
        chunk, *shared = jax.tree.map(guard, tangents[0], arguments, is_leaf=lambda v: v is None)
        rows = chunk.paths, chunk.own
        stand_in = jax.tree.map(lambda leaf: leaf[jnp.argmin(failed)][None], rows)
        paths, own = _by_path(~failed, rows, stand_in)
        return _by_path(failed, first, solve(chunk._replace(paths=paths, own=own), *shared))

    return eqx.filter_jvp(sound_paths, primals, tangents)


def solve_past_failures(chunk: Chunk, *shared: PyTree) -> Ends:
    """`solve`, in which a path that stops being finite is a constant."""
    return _solve((chunk, *shared))


def _stops_without_ramps(ends: Ends, arguments: tuple[Any, ...]) -> Stop:
    ends, (chunk, motion, noise, grid, x0, _) = frozen((ends, arguments))

    def run() -> Stop | None:
        quiet = chunk._replace(tick=Ticker(0))
        return solve(quiet, motion, noise.without_ramps(), grid, x0, None).stop

    return lax.cond(any_left(ends.overshot), run, lambda: ends.stop)


@eqx.filter_custom_jvp
def _stops_if_ramped(ends: Ends, arguments: tuple[Any, ...]) -> Stop | None:
    """Only a pass that has the ramp pays for compiling the second run."""
    always = arguments[2].always_ramped
    return _stops_without_ramps(ends, arguments) if always else frozen(ends.stop)


@_stops_if_ramped.def_jvp
def _(primals: PyTree, _tangents: PyTree) -> PyTree:
    stop = _stops_without_ramps(*primals)
    return stop, Stop(None, jnp.zeros_like(stop.value))  # pyright: ignore[reportArgumentType]


def solve_checking_rates(chunk: Chunk, run: Callable[..., Ends], *shared: PyTree) -> Ends:
    """`run`, which is one of the two forms of `solve`, for an equation with a rate.

    A ramped pass goes on at a negative rate, since its own partial jumps may have led there. So a
    chunk in which that happens is run again without the ramp, to see whether the model does.
    """
    ends = run(chunk, *shared)
    plain = _stops_if_ramped(ends, (chunk, *shared))
    assert plain is not None and ends.stop is not None
    bad = plain.cause == Cause.BAD_RATE
    final, xs, tracked = jax.vmap(nan_where)(bad, (ends.final, ends.xs, ends.tracked))
    not_finite, stop = ends.not_finite | bad, ends.stop.noting(bad, Cause.BAD_RATE, plain.value)
    return Ends(
        final, xs, tracked, not_finite, ends.too_many_jumps, ends.ok & ~bad, stop, ends.overshot
    )
