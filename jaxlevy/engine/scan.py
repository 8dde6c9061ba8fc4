"""The path loop: a chunk of paths, through the steps of a tile and through its tiles.

Inside the loop the paths are on the last axis of every array, which is the one that is vectorised.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._core.cpu import join_vectors, materialise, split_vectors
from ..grid import Steps, TimeGrid
from ..schemes.base import Tile
from ..schemes.noise import AbstractNoise, Increments
from ..schemes.ordered import OrderedNoise
from ..solver.state import State, is_finite
from .batch import Chunk
from .clocks import Cause, Stop, wind_clocks
from .event_motion import EventMotion
from .events import advance_by_events
from .lanes import each_lane
from .motion import AbstractMotion, Motion, Position, Tracked
from .saving import SavedTimes, Saving
from .turn import Leg


class Ends(NamedTuple):
    """What became of each path, with the paths on the first axis."""

    final: State
    # The saved states, with the times on the second axis. With none asked for, the final one.
    xs: State
    tracked: Tracked
    not_finite: Bool[Array, " paths"]
    too_many_jumps: Bool[Array, " paths"]
    ok: Bool[Array, " paths"]
    # From the event loop: why it stopped a path, and whose ramped jump ended its rate.
    stop: Stop | None = None
    overshot: Bool[Array, " paths"] | None = None


def shared_start(x0: State, lanes: int) -> State:
    """One start for each of `lanes` paths, on the first axis."""
    return jax.tree.map(lambda leaf: lax.broadcast(leaf, (lanes,)), x0)


def begin(motion: AbstractMotion, t0: Float[Array, ""], starts: State) -> Position:
    """The position of paths whose `starts` are on the first axis."""
    return jax.vmap(lambda x: Position(x, motion.begin(t0, x)), out_axes=-1)(starts)


def advance(
    motion: Motion,
    position: Position,
    steps: Steps,
    increments: Increments,
    real: Bool[Array, " rows"] | None = None,
    keep_states: bool = False,
) -> tuple[Position, State | None]:
    """Take the paths through some steps: the one scan of the solver.

    Args:
        motion: The step of one path.
        position: Where the paths are.
        steps: The times of the steps.
        increments: Their noise.
        real: Which steps to take, if not all. The others touch no value and no derivative.
        keep_states: Whether to return the state before each step, stacked on a first axis.
    """

    def step_path(step: Steps, position: Position, noise: Increments) -> Position:
        x = motion.move(step.start, position.x, step.length, noise)
        return Position(x, motion.watch(position.tracked, step.end, x))

    # Recomputing a step is cheaper than storing what the coefficients computed in it.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step_paths(position: Position, inputs: PyTree) -> tuple[PyTree, PyTree]:
        step, noise, is_real = inputs

        def take(position: Position) -> Position:
            return each_lane(functools.partial(step_path, step), position, noise)

        moved = (
            take(position) if is_real is None else lax.cond(is_real, take, lambda p: p, position)
        )
        return moved, position.x if keep_states else None

    noise = split_vectors(increments, 3, axis=1)
    position, states = lax.scan(step_paths, split_vectors(position, 2), (steps, noise, real))
    return join_vectors(position), join_vectors(states, axis=1)


def nan_where(failed: Bool[Array, ""], results: PyTree) -> PyTree:
    """One path's results, with NaN for their floats if it `failed`."""

    def spoil(leaf: Array) -> Array:
        return jnp.where(failed, jnp.nan, leaf) if eqx.is_inexact_array(leaf) else leaf

    return jax.tree.map(spoil, results)


def conclude(
    motion: AbstractMotion,
    position: Position,
    saved: State | None,
    too_many_jumps: Bool[Array, " paths"],
) -> Ends:
    """The ends of the paths. `saved` has the times on its first axis, and the paths on its last."""

    def one(position: Position, saved: State | None, too_many: Array) -> Ends:
        x, tracked, clocks = position
        xs = jax.tree.map(lambda leaf: leaf[None], x) if saved is None else saved
        # A state that is not finite stays so.
        not_finite = ~is_finite(x)
        ends = Ends(x, xs, motion.conclude(tracked), not_finite, too_many, ~(not_finite | too_many))
        if clocks is None:
            return ends
        tracked = nan_where(clocks.stop.cause != Cause.NONE, ends.tracked)
        return ends._replace(tracked=tracked, stop=clocks.stop, overshot=clocks.overshot)

    return jax.vmap(one, -1)(position, saved, too_many_jumps)


def _sweep(
    chunk: Chunk,
    noise: AbstractNoise,
    visit: Callable[[PyTree, Tile, Increments], PyTree],
    start: PyTree,
) -> tuple[PyTree, PyTree, Array]:
    """Scan `visit(carry, tile, increments)` over the tiles. Also marks who passed `max_jumps`."""
    layout, limit = chunk.layout, noise.jump_limit

    # A gradient draws each tile again rather than storing it.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def run_tile(state: tuple[Any, Array], index: Int[Array, ""]) -> tuple[PyTree, PyTree]:
        (carry, jumps), tile = state, layout.tile(chunk.paths, index)
        carry, output = visit(carry, tile, noise.draw(tile))
        return (carry, jumps if limit is None else jumps + noise.count_jumps(tile)), output

    def counted(state: PyTree, index: Array) -> PyTree:
        chunk.tick()
        return run_tile(state, index)

    state, tiles = (start, jnp.zeros_like(chunk.paths)), jnp.arange(layout.tiles, dtype=jnp.int32)
    (carry, jumps), outputs = lax.scan(counted, state, tiles)
    return carry, outputs, jumps > (limit or 0)


def _at_saved_times(
    motion: Any, noise: AbstractNoise, grid: TimeGrid, saving: SavedTimes, tile: Tile, xs: State
) -> State:
    """The states at the tile's saved times, from those before each of its steps."""
    probes = saving.probes(tile)
    last_row = jnp.minimum(tile.rows, grid.steps - tile.first_step) - 1
    row = jnp.clip(probes.step - tile.first_step, 0, last_row)
    before = jax.tree.map(lambda leaf: leaf[row], xs)
    if saving.fraction is None:
        return before
    # Between grid points the scheme's path is a step with part of the increment.
    # The filler's steps have no length, so they read the coefficients only where the path did.
    steps = grid.at(tile.first_step + row)
    real = probes.step == tile.first_step + row
    partial = jax.tree.map(
        lambda part: jnp.where(real.reshape(-1, *[1] * (part.ndim - 1)), part, 0),
        noise.draw_partial(tile, probes),
    )
    part_step = jax.vmap(jax.vmap(motion.move, (None, -1, None, -1), -1))
    return part_step(
        steps.start, before, jnp.where(real, probes.fraction * steps.length, 0), partial
    )


def _through_tile(
    motion: Motion | EventMotion,
    noise: Any,
    grid: TimeGrid,
    saving: Saving,
    has_spare_steps: bool,
    position: Position,
    tile: Tile,
    increments: Increments,
) -> tuple[Position, State | None]:
    """Also returns the states that `saving` asks for: at its probes, or before each step."""
    index, keep_states = tile.step_indices, saving is not None
    if isinstance(motion, Motion):
        real = index < grid.steps if has_spare_steps else None
        position, xs = advance(motion, position, grid.at(index), increments, real, keep_states)
    else:
        leg = Leg(tile.paths, grid, tile.first_step, tile.first_step, increments[0])
        if isinstance(saving, SavedTimes) and saving.fraction is not None:
            return advance_by_events(motion, noise, position, leg, probes=saving.probes(tile))
        position, xs = advance_by_events(motion, noise, position, leg, keep_states)
    if isinstance(saving, SavedTimes):
        xs = _at_saved_times(motion, noise, grid, saving, tile, xs)
    return position, xs


def solve(
    chunk: Chunk,
    motion: Motion | EventMotion,
    noise: AbstractNoise,
    grid: TimeGrid,
    x0: State | None,
    saving: Saving,
) -> Ends:
    """Simulate a chunk of paths from `x0`, or with `None` from their own starts."""
    layout = chunk.layout
    has_spare_steps = layout.tiles * layout.rows > grid.steps
    through_tile = functools.partial(_through_tile, motion, noise, grid, saving, has_spare_steps)

    def visit(
        carry: tuple[Position, Any], tile: Tile, increments: Increments
    ) -> tuple[PyTree, PyTree]:
        position, xs = through_tile(carry[0], tile, increments)
        if not isinstance(saving, SavedTimes):
            return (position, None), xs
        return (position, jax.tree.map(functools.partial(saving.store, tile), carry[1], xs)), None

    def every_step(by_tile: Array, final: Array) -> Array:
        before = by_tile.reshape(layout.tiles * layout.rows, *final.shape)[: grid.steps]
        return materialise(jnp.concatenate([before, final[None]]))

    start = begin(motion, grid.t0, chunk.own if x0 is None else shared_start(x0, layout.lanes))
    if isinstance(noise, OrderedNoise):
        start = start._replace(clocks=wind_clocks(noise, chunk.paths))
    saved = jax.tree.map(saving.empty, start.x) if isinstance(saving, SavedTimes) else None
    (position, saved), by_tile, too_many = _sweep(chunk, noise, visit, (start, saved))
    if isinstance(saving, SavedTimes):
        saved = jax.tree.map(functools.partial(saving.collect, grid.steps), saved, position.x)
    elif saving == "steps":
        saved = jax.tree.map(every_step, by_tile, position.x)
    ends = conclude(motion, position, saved, too_many)
    if isinstance(saving, SavedTimes) and saving.fraction is not None:
        # A state between grid points is no part of the recursion, and can fail alone.
        finite = jax.vmap(is_finite)(ends.xs)
        return ends._replace(not_finite=ends.not_finite | ~finite, ok=ends.ok & finite)
    return ends


def record(chunk: Chunk, noise: AbstractNoise) -> tuple[Array, Array, Array]:
    """The increments of one driver that `solve` would use, with the paths and the steps first.

    Also returns where they are not finite, and who passed `max_jumps`.
    """

    def visit(_: None, _tile: Tile, increments: Increments) -> tuple[None, Array]:
        return None, increments[0]

    _, by_tile, too_many = _sweep(chunk, noise, visit, None)
    values = materialise(by_tile).reshape(-1, *by_tile.shape[2:])[: chunk.layout.steps]
    # The end of the driver's own path shows whether every increment was finite.
    return jnp.moveaxis(values, -1, 0), ~jax.vmap(is_finite, -1)(values.sum(axis=0)), too_many


def replay(chunk: Chunk, motion: Motion, ts: Float[Array, " times"], x0: State) -> Ends:
    """Take a chunk through the times `ts`, on its own increments: `(paths, steps, *driver)`."""
    steps, lanes = Steps(ts[:-1], jnp.diff(ts), ts[1:]), chunk.layout.lanes
    increments = tuple(jnp.moveaxis(noise, 0, -1) for noise in chunk.own)
    start = begin(motion, ts[0], shared_start(x0, lanes))
    position, xs = advance(motion, start, steps, increments, keep_states=True)
    xs = jax.tree.map(lambda before, final: jnp.concatenate([before, final[None]]), xs, position.x)
    return conclude(motion, position, xs, jnp.zeros(lanes, bool))
