"""The large jumps of a tile: one padded pool for each path, block and branch.

A branch's jumps are drawn from the largest down. Their ranks are the arrivals of a Poisson process
and a table turns a rank into a size, so the count needs no sampler, one key gives nearby paths for
nearby parameters, and a lower cutoff only adds jumps. Slots past the last jump are masked, and
rounds of slots that are masked for every path are skipped.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, Int

from .._core.derivatives import linear_map
from .._core.fusion import materialise
from .base import Draw, Probes, Tile
from .jumps import LargeJumps
from .random import Words, stream, threefry, uniform

T = TypeVar("T")

_ROUND = 8


class _Round(NamedTuple):
    branch: Int[Array, ""]
    rank: Float[Array, "slots blocks paths"]
    cell: Int[Array, "slots blocks paths"]


class _Pool(eqx.Module):
    """Where the jumps fall: in the tile's steps or, with `probes`, just before each probe."""

    key: Words
    tile: Tile
    probes: Probes | None
    counted: bool = eqx.field(static=True)


def padding(expected: Any) -> Any:
    """A number of slots that a Poisson count with this mean exceeds with probability < 1e-20."""
    return expected + 10 * expected**0.5 + 24


@jax.custom_batching.custom_vmap
def _any(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    return jnp.any(flags)


@_any.def_vmap
def _(_size: int, _batched: Any, flags: Array) -> tuple[Array, bool]:
    # A loop whose condition is batched copies its whole state in every round.
    return _any(flags), False


def _high_word(word: Array, factor: Array) -> Array:
    """`word * factor >> 32` for a factor below 2**16. `lax.mulhi` can fail in `shard_map`."""
    return ((word >> 16) * factor + (((word & 0xFFFF) * factor) >> 16)) >> 16


def _next_probe(probes: Probes, step: Array, fraction: Array) -> Array:
    """The first probe at or after each jump in the same step, or one past the last probe."""
    count = len(probes.step)

    def narrow(level: Array, found: Array) -> Array:
        trial = found + (1 << (count.bit_length() - 1 - level)).astype(jnp.int32)
        at = jnp.minimum(trial, count) - 1
        same = (probes.step[at] == step) & (probes.fraction[at] < fraction)
        return jnp.where((trial <= count) & ((probes.step[at] < step) | same), trial, found)

    found = lax.fori_loop(0, count.bit_length(), narrow, jnp.zeros_like(step))
    return jnp.where(probes.step[jnp.minimum(found, count - 1)] == step, found, count)


def _fold(
    pool: _Pool, reach: Float[Array, " branches"], visit: Callable[[T, _Round], T], total: T
) -> tuple[T, Int[Array, " paths"], Bool[Array, " paths"]]:
    """Visit every round that holds a jump. Also returns the counts and where slots ran out."""
    tile, dtype = pool.tile, reach.dtype
    paths, blocks = tile.paths[None, None], tile.blocks[None, :, None]
    real_steps = jnp.clip(tile.steps - blocks * tile.length, 0, tile.length)
    spread = jnp.maximum(real_steps, 1).astype(jnp.uint32)
    # Ranks count jumps over the whole horizon, of which a block has its share.
    stretch = tile.steps / spread.astype(dtype)
    lanes = jnp.arange(len(tile.paths), dtype=jnp.int32)[None, None]
    slots = jnp.arange(_ROUND, dtype=jnp.int32)[:, None, None]

    def visit_branch(branch: Array, state: Any) -> Any:
        key = stream(pool.key, branch + 1, blocks)
        limit = padding(reach[branch] * (tile.length / tile.steps))

        def unfinished(state: Any) -> Array:
            slot, rank = state[:2]
            return _any((rank < reach[branch]) & (slot.astype(dtype) < limit))

        def one_round(state: Any) -> Any:
            slot, rank, total, count = state
            high, low = threefry(key, paths, slot + slots + 1)

            # One product gives the step in its high word, and a fresh uniform in its low word.
            # That is enough for a gap in float32, and leaves the second word uncomputed.
            def arrive(total: Array, words: Any) -> tuple[Array, tuple[Array, Array]]:
                step = _high_word(words[0], spread[0])
                fine = words[1] if dtype == np.float64 else jnp.uint32(2**31)
                gap = -jnp.log(uniform((words[0] * spread[0], fine), dtype))
                return total + gap, (total, step.astype(jnp.int32))

            advance, (offsets, step) = lax.scan(arrive, jnp.zeros_like(rank[0]), (high, low))
            ranks = rank + offsets * stretch
            if pool.probes is None:
                row = step + (blocks - blocks[:, :1]) * tile.length
            else:
                fraction = uniform(threefry(key, paths, ~(slot + slots)), dtype)
                row = _next_probe(pool.probes, step + blocks * tile.length, fraction)
            total = visit(total, _Round(branch, ranks, row * len(tile.paths) + lanes))
            if pool.counted:
                count += jnp.sum(ranks < reach[branch], axis=(0, 1), dtype=jnp.int32)
            return slot + _ROUND, rank + advance[None] * stretch, total, count

        total, count, overflowed = state
        below_one = 1 - float(np.finfo(dtype).epsneg)
        first = -jnp.log1p(-below_one * uniform(threefry(key, paths, 0), dtype))
        first = jnp.where(real_steps > 0, first * stretch, jnp.finfo(dtype).max / 2)
        start = (jnp.zeros((), jnp.int32), first, total, count)
        _, rank, total, count = lax.while_loop(unfinished, one_round, start)
        return total, count, overflowed | jnp.any(rank < reach[branch], axis=(0, 1))

    nothing = jnp.zeros(len(tile.paths), jnp.int32)
    return lax.fori_loop(
        np.int32(0), np.int32(len(reach)), visit_branch, (total, nothing, nothing > 0)
    )


_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def _deposit(cells: Array, round_: _Round, sizes: Array) -> Array:
    return cells.at[round_.cell.ravel()].add(materialise(sizes).ravel(), **_UNCHECKED)


@jax.custom_jvp
def _add(cells: Float[Array, " cells"], jumps: LargeJumps, pool: _Pool) -> tuple[Array, ...]:
    def visit(cells: Array, round_: _Round) -> Array:
        return _deposit(cells, round_, jumps.size(round_.branch, round_.rank))

    return _fold(pool, jumps.reach, visit, cells)


@functools.partial(_add.defjvp, symbolic_zeros=True)
def _(primals: Any, tangents: Any) -> Any:
    # Reverse mode cannot pass a `while_loop`, so the tangent is a linear map with a transpose.
    _, jumps, pool = primals
    result = _add(*primals)

    def instantiate(dot: Any) -> Array:
        return jnp.zeros(dot.shape, dot.dtype) if type(dot) is SymbolicZero else dot  # pyright: ignore

    moving = not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents[1]))
    cells_dot, jumps_dot = jax.tree.map(instantiate, tuple(tangents[:2]))

    def sizes(round_: _Round) -> Callable[[LargeJumps], Array]:
        return lambda jumps: jumps.size(round_.branch, round_.rank)

    def push(vector: Any) -> Any:
        def visit(cells: Array, round_: _Round) -> Array:
            return _deposit(cells, round_, jax.jvp(sizes(round_), (jumps,), (vector[1],))[1])

        return _fold(pool, jumps.reach, visit, vector[0])[0], vector[1]

    def pull(vector: Any) -> Any:
        def visit(total: LargeJumps, round_: _Round) -> LargeJumps:
            [part] = jax.vjp(sizes(round_), jumps)[1](vector[0].at[round_.cell].get(**_UNCHECKED))
            return jax.tree.map(jnp.add, total, part)

        return vector[0], _fold(pool, jumps.reach, visit, vector[1])[0]

    if moving:
        cells_dot, _ = linear_map(push, pull, (cells_dot, jumps_dot))
    return result, (cells_dot, *(np.zeros(v.shape, jax.dtypes.float0) for v in result[1:]))


def add_jumps(
    base: Float[Array, "rows paths"], jumps: LargeJumps, key: Words, tile: Tile, counted: bool
) -> Draw:
    """Add to each step of `base` the jumps that fall in it."""
    cells, count, overflowed = _add(
        materialise(base).ravel(), jumps, _Pool(key, tile, None, counted)
    )
    return Draw(cells.reshape(base.shape), count, overflowed)


def jumps_before(
    jumps: LargeJumps, key: Words, tile: Tile, probes: Probes
) -> Float[Array, "probes paths"]:
    """The same jumps, summed from the previous probe, or the start of the step, to each probe."""
    cells = jnp.zeros((len(probes.step) + 1, len(tile.paths)), jumps.count.dtype)
    summed = _add(cells.ravel(), jumps, _Pool(key, tile, probes, False))[0]
    return summed.reshape(cells.shape)[:-1]
