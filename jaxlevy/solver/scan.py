"""The recursion (5), over the tiles of a batch of paths."""

import functools
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._core.fusion import materialise
from ..schemes.base import Tile
from ..schemes.vector import DriverNoise
from .saving import SavedTimes, TimeGrid
from .sde import SDE
from .tiling import Layout, sweep
from .tracking import AbstractTracker

Saving = SavedTimes | Literal["steps"] | None


class Paths(NamedTuple):
    """Where each path has got to."""

    x: Float[Array, "paths ..."]
    tracked: dict[str, Any]
    jumps: Int[Array, " paths"]
    overflowed: Bool[Array, " paths"]


def start_trackers(track: dict[str, AbstractTracker], t: Array, x: Array) -> dict[str, Any]:
    return jax.tree.map(jnp.asarray, {name: tracker.init(t, x) for name, tracker in track.items()})


def step_path(
    sde: SDE, track: dict[str, AbstractTracker], grid: TimeGrid, index: Array, state: Any, dz: Array
) -> Any:
    """One step of one path and of its trackers."""
    x, tracked = state
    x, t = sde._step(grid.time(index), x, grid.dt, dz), grid.time(index + 1)
    return x, {name: tracker.update(tracked[name], t, x) for name, tracker in track.items()}


def solve(
    chunks: Int[Array, " chunks"],
    layout: Layout,
    sde: SDE,
    x0: Float[Array, "..."],
    grid: TimeGrid,
    noise: DriverNoise,
    saving: Saving,
    track: dict[str, AbstractTracker],
) -> tuple[Paths, Float[Array, "paths times ..."] | None]:
    """The paths' ends, and their saved states."""

    # Recomputing a step is cheaper than storing what the coefficients computed in it.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(state: Any, inputs: tuple[Array, Array]) -> tuple[Any, Array | None]:
        index, dz = inputs
        stepped = jax.vmap(lambda *path: step_path(sde, track, grid, index, *path))(state, dz)
        if layout.tiles * layout.rows > grid.steps:
            real = index < grid.steps
            stepped = jax.tree.map(lambda new, old: jnp.where(real, new, old), stepped, state)
        return stepped, None if saving is None else state[0]

    def save(saving: SavedTimes, tile: Tile, states: Array) -> Array:
        probes = saving.probes(tile)
        before = states[jnp.clip(probes.step - tile.step_indices[0], 0, tile.rows - 1)]
        if saving.fraction is None:
            return before
        # Between grid points the scheme's path is an Euler step with part of the increment.
        part_step = jax.vmap(jax.vmap(sde._step, (None, 0, None, 0)))
        t = grid.time(jnp.minimum(probes.step, grid.steps - 1))
        return part_step(t, before, probes.fraction * grid.dt, noise.draw_partial(tile, probes))

    def advance(paths: Paths, tile: Tile) -> tuple[Paths, Any]:
        draw = noise.draw(tile)
        (x, tracked), states = lax.scan(
            step, (paths.x, paths.tracked), (tile.step_indices, draw.increments)
        )
        paths = Paths(x, tracked, paths.jumps + draw.jumps, paths.overflowed | draw.overflowed)
        return paths, save(saving, tile, states) if isinstance(saving, SavedTimes) else states  # pyright: ignore

    def finish(paths: Paths, saved: Any) -> tuple[Paths, Any]:
        if saving is None:
            return paths, None
        if isinstance(saving, SavedTimes):
            xs = saving.collect(saved, layout.rows, paths.x, grid.steps)
        else:
            xs = jnp.concatenate([saved.reshape(-1, *paths.x.shape)[: grid.steps], paths.x[None]])
        return paths, jnp.swapaxes(xs, 0, 1)

    return sweep(
        chunks, layout, _start(layout, x0, start_trackers(track, grid.t0, x0)), advance, finish
    )


def record(
    chunks: Int[Array, " chunks"], layout: Layout, noise: DriverNoise
) -> tuple[Paths, Float[Array, "paths steps ..."]]:
    """The increments that `solve` would use."""

    def advance(paths: Paths, tile: Tile) -> tuple[Paths, Array]:
        draw = noise.draw(tile)
        jumps, overflowed = paths.jumps + draw.jumps, paths.overflowed | draw.overflowed
        return paths._replace(jumps=jumps, overflowed=overflowed), materialise(draw.increments)

    def finish(paths: Paths, increments: Array) -> tuple[Paths, Array]:
        increments = increments.reshape(-1, *increments.shape[2:])[: layout.steps]
        # The end of the driver's own path shows whether every increment was finite.
        return paths._replace(x=increments.sum(axis=0)), jnp.swapaxes(increments, 0, 1)

    return sweep(chunks, layout, _start(layout, jnp.zeros(()), {}), advance, finish)


def _start(layout: Layout, x0: Array, tracked: dict[str, Any]) -> Paths:
    one = Paths(x0, tracked, jnp.zeros((), jnp.int32), jnp.zeros((), bool))
    return jax.tree.map(lambda leaf: lax.broadcast(leaf, (layout.chunk_paths,)), one)
