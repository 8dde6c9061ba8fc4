"""Coupled fine and coarse paths, which the engine advances a row and a segment at a time.

Nothing here fixes the number of steps at compile time, so all levels share one program.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._core.faults import Fault
from .._core.staging import Staged, stage
from .._core.user import call_user
from ..engine.batch import automatic, over_devices
from ..engine.motion import Motion
from ..engine.scan import Position, advance, begin, conclude, shared_start
from ..grid import TimeGrid, equal_spacing
from ..process import AbstractDriver
from ..schemes.base import AbstractScheme, Tile
from ..schemes.noise import Noise, build_noise
from ..solver.solution import Solution
from ..solver.state import State
from .coupling import COARSE_STEPS, SEGMENT_STEPS, HigherCutoff, Pair, SegmentLaw


class Problem(eqx.Module):
    """What every level simulates. A row has `lanes` paths, which advance together."""

    motion: Motion
    x0: State
    grid: TimeGrid
    lanes: int = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size


class Randomness(NamedTuple):
    """What every level draws from."""

    scheme: AbstractScheme
    drivers: tuple[AbstractDriver, ...]
    key: PRNGKeyArray


class Level(eqx.Module):
    # Its laws are `Pair`s.
    noise: Noise
    segments: Int[Array, ""]
    # The first level has no coarse path.
    coupled: Bool[Array, ""]


class Row(NamedTuple):
    """The paths on both grids."""

    fine: Position
    coarse: Position
    # The large jumps so far, if the scheme limits them.
    jumps: Int[Array, " lanes"]


def prepare_law(
    randomness: Randomness, horizon: Array, segments: Array
) -> tuple[Noise, list[Fault]]:
    """The fine law of the level with this many segments."""
    scheme, drivers, key = randomness
    spacing = equal_spacing(horizon / segments.astype(horizon.dtype), SEGMENT_STEPS)
    noise, faults = build_noise(scheme, drivers, spacing, key)
    return noise.fork(segments, 0), faults


def make_level(fine: Noise, coarse: Noise, segments: Any, coupled: Any, one_cutoff: bool) -> Level:
    """`coarse` is the fine law of the level below. `one_cutoff` promises that it has all jumps."""

    def pair(law: Any, below: Any, members: tuple[int, ...]) -> Pair:
        if one_cutoff or not isinstance(law, SegmentLaw):
            return Pair(law, None)

        def higher(law: Any, below: Any) -> HigherCutoff:
            return HigherCutoff(law, below, coupled)

        return Pair(law, (jax.vmap(higher) if len(members) > 1 else higher)(law, below))

    pairs = tuple(map(pair, fine.laws, coarse.laws, fine.members))
    return Level(dataclasses.replace(fine, laws=pairs), segments, coupled)


def start_row(problem: Problem) -> Row:
    start = begin(problem.motion, problem.grid.t0, shared_start(problem.x0, problem.lanes))
    return Row(start, start, jnp.zeros(problem.lanes, jnp.int32))


def through_segment(problem: Problem, level: Level, index: Array, segment: Array, row: Row) -> Row:
    """Take the level's row number `index` through one segment."""
    noise, whole = level.noise.fork(index, segment), problem.grid
    lanes, block = jnp.arange(problem.lanes, dtype=jnp.int32), jnp.zeros(1, jnp.int32)
    tile = Tile(lanes, block, SEGMENT_STEPS, SEGMENT_STEPS, problem.lanes)
    fine, coarse = noise.each(lambda pair, source: pair.draw(source, tile)) or (None, None)
    duration = whole.spacing.horizon / level.segments.astype(whole.dtype)
    start, end = (whole.t0 + duration * n.astype(whole.dtype) for n in (segment, segment + 1))
    end = jnp.where(segment + 1 == level.segments, whole.t1, end)

    def run(position: Position, components: Any, steps: int) -> Position:
        grid = TimeGrid(start, end, equal_spacing(duration, steps), steps)
        times = grid.at(jnp.arange(steps, dtype=jnp.int32))
        return advance(problem.motion, position, times, noise.mix(components))[0]

    fine = run(row.fine, fine, SEGMENT_STEPS)
    coarse = lax.cond(level.coupled, lambda: run(row.coarse, coarse, COARSE_STEPS), lambda: fine)
    jumps = row.jumps if noise.jump_limit is None else row.jumps + noise.count_jumps(tile)
    return Row(fine, coarse, jumps)


def solutions(problem: Problem, row: Row, jump_limit: int | None) -> Solution:
    """The ends of a row's paths, with two leading axes: fine or coarse, and the lane."""

    def on_one_grid(position: Position) -> Solution:
        ends = conclude(problem.motion, position, None, row.jumps > (jump_limit or 0))
        ts = jnp.full((problem.lanes, 1), problem.grid.t1)
        return Solution(ends.final, ts, ends.xs, ends.tracked, ends.ok)

    return jax.tree.map(lambda *both: jnp.stack(both), *map(on_one_grid, (row.fine, row.coarse)))


def limit_hint(jump_limit: int | None) -> str:
    """The other cause of a path that is not ok, to end a message with."""
    return "" if jump_limit is None else f" Or a path had more jumps than max_jumps={jump_limit}."


def _one_value(fn: Callable[[Solution], Any], path: Solution) -> Float[Array, ""]:
    result = call_user("fn", fn, path=path)
    is_number = eqx.is_array_like(result) and not jnp.iscomplexobj(result)
    if not is_number or jnp.shape(result) != ():
        got = f"{result.dtype} of shape {result.shape}" if eqx.is_array(result) else repr(result)
        raise ValueError(
            f"fn must return one real number for one path's Solution, got {got}. Estimate "
            "several quantities with one call each."
        )
    return jnp.asarray(result).astype(path.ts.dtype)


def stage_functional(fn: Callable[[Solution], Any], problem: Problem, mesh: Mesh | None) -> Staged:
    """The user's function of one path. `mesh` is given if it will be called on the devices."""

    def at_one_time(shape: tuple[int, ...]) -> Any:
        return jax.ShapeDtypeStruct((1, *shape), problem.grid.dtype)

    xs, ok = jax.tree.map(lambda leaf: at_one_time(leaf.shape), problem.x0), np.zeros((), bool)
    path = Solution(problem.x0, at_one_time(()), xs, problem.motion.tracked_types, ok)  # pyright: ignore[reportArgumentType]
    return stage(_one_value, fn, path, mesh=mesh)


def evaluate(fn: Staged, paths: Solution) -> Float[Array, "..."]:
    """`fn` on each of the paths, which have any number of leading axes."""
    batched: Any = fn.__call__
    for _ in range(paths.ok.ndim):
        batched = jax.vmap(batched)
    return batched(paths)


def on_devices(function: Callable[..., Any], problem: Problem, *shared: Any) -> Any:
    """`function(device_number, problem, *shared)` on each device, stacked along a leading axis."""

    def run(numbers: Array, *arguments: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[None], function(numbers[0], *arguments))

    numbers = jnp.arange(problem.devices, dtype=jnp.int32)
    results = over_devices(run, problem.mesh, numbers, problem, *shared)
    if problem.mesh is None:
        return results
    # Every process has to see every path, so that all of them take the same decisions.
    return lax.with_sharding_constraint(
        results, NamedSharding(automatic(problem.mesh), PartitionSpec())
    )
