"""Coupled fine and coarse paths, which the engine advances a row and a segment at a time.

Nothing here fixes the number of steps at compile time, so all levels share one program.
"""

import dataclasses
import functools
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
from ..engine.clocks import wind_clocks
from ..engine.event_motion import EventMotion
from ..engine.events import advance_by_events
from ..engine.lanes import choose
from ..engine.motion import Motion, Position
from ..engine.scan import advance, begin, conclude, shared_start
from ..engine.turn import Leg
from ..grid import TimeGrid, equal_spacing
from ..process import AbstractDriver
from ..schemes.base import AbstractScheme, Tile
from ..schemes.noise import Noise, build_noise
from ..schemes.ordered import JumpTerm, OrderedNoise, build_ordered_noise
from ..solver.solution import Solution
from ..solver.state import State
from ..sources.sobol import Points
from .coupling import (
    COARSE_STEPS,
    REFINEMENT,
    SEGMENT_STEPS,
    HigherCutoff,
    Pair,
    SegmentLaw,
    coarsen,
)

# In the event loop, a level's large jumps grow as this power of its steps.
_JUMP_GROWTH = 0.75


class Problem(eqx.Module):
    """What every level simulates. A row has `lanes` paths, which advance together."""

    motion: Motion | EventMotion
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
    # For the event loop: the `Jumps` terms, and the number of Brownian motions.
    events: tuple[tuple[JumpTerm, ...], int] | None = None


class Level(eqx.Module):
    # A `Noise` whose laws are `Pair`s, or for the event loop, the fine and the coarse noise.
    noise: Noise | tuple[OrderedNoise, OrderedNoise]
    segments: Int[Array, ""]
    # The first level has no coarse path.
    coupled: Bool[Array, ""]
    # Whether each row is a set of Sobol points. The differences on other levels gain little by it.
    even: Bool[Array, ""]

    @property
    def jump_limit(self) -> int | None:
        """That which is left to the rows to check."""
        return self.noise.jump_limit if isinstance(self.noise, Noise) else None


class Row(NamedTuple):
    """The paths on both grids."""

    fine: Position
    coarse: Position
    # The large jumps so far, if the scheme limits them.
    jumps: Int[Array, " lanes"]


def prepare_law(
    randomness: Randomness, horizon: Array, segments: Array
) -> tuple[Noise | OrderedNoise, list[Fault]]:
    """The fine law of the level with this many segments."""
    (scheme, drivers, key, events), count = randomness, segments.astype(horizon.dtype)
    if events is None:
        spacing = equal_spacing(horizon / count, SEGMENT_STEPS)
        noise, faults = build_noise(scheme, drivers, spacing, key)
    else:
        spacing, refinement = equal_spacing(horizon, SEGMENT_STEPS), count**_JUMP_GROWTH
        noise, faults = build_ordered_noise(scheme, drivers, *events, spacing, key, refinement)
    return noise.fork(segments, 0), faults


def make_level(
    fine: Any, coarse: Any, segments: Any, coupled: Any, even: Any, one_cutoff: bool
) -> Level:
    """`coarse` is the fine law of the level below. `one_cutoff` promises that it has all jumps."""
    if isinstance(fine, OrderedNoise):
        below = dataclasses.replace(coarse.sharing_jumps(coarse), source=fine.source)
        return Level((fine.sharing_jumps(coarse), below), segments, coupled, even)

    def pair(law: Any, below: Any, members: tuple[int, ...]) -> Pair:
        if one_cutoff or not isinstance(law, SegmentLaw):
            return Pair(law, None)

        def higher(law: Any, below: Any) -> HigherCutoff:
            return HigherCutoff(law, below, coupled)

        return Pair(law, (jax.vmap(higher) if len(members) > 1 else higher)(law, below))

    pairs = tuple(map(pair, fine.laws, coarse.laws, fine.members))
    return Level(dataclasses.replace(fine, laws=pairs), segments, coupled, even)


def start_row(problem: Problem, level: Level) -> Row:
    start = begin(problem.motion, problem.grid.t0, shared_start(problem.x0, problem.lanes))
    lanes = jnp.arange(problem.lanes, dtype=jnp.int32)
    if not isinstance(level.noise, Noise):
        start = start._replace(clocks=wind_clocks(level.noise[0], lanes))
    return Row(start, start, jnp.zeros_like(lanes))


def _grid_of(problem: Problem, level: Level, segment: Array, steps: int) -> TimeGrid:
    whole = problem.grid
    duration = whole.spacing.horizon / level.segments.astype(whole.dtype)
    start, end = (whole.t0 + duration * n.astype(whole.dtype) for n in (segment, segment + 1))
    end = jnp.where(segment + 1 == level.segments, whole.t1, end)
    return TimeGrid(start, end, equal_spacing(duration, steps), steps)


def through_segment(problem: Problem, level: Level, index: Array, segment: Array, row: Row) -> Row:
    """Take the level's row number `index` through one segment."""
    lanes, motion = jnp.arange(problem.lanes, dtype=jnp.int32), problem.motion
    fine_grid, coarse_grid = (
        _grid_of(problem, level, segment, steps) for steps in (SEGMENT_STEPS, COARSE_STEPS)
    )
    tile = Tile(lanes, jnp.zeros(1, jnp.int32), SEGMENT_STEPS, SEGMENT_STEPS, problem.lanes)
    jumps, points = row.jumps, Points.for_paths(problem.lanes, 1).only_if(level.even)

    def for_segment(noise: Any, number: Array | int) -> Any:
        return noise.fork(index, number).with_points(points.share(number, level.segments))

    if isinstance(motion, Motion):
        assert isinstance(level.noise, Noise)
        noise = for_segment(level.noise, segment)
        drawn: Any = noise.each(lambda pair, source: pair.draw(source, tile)) or (None, None)
        fine, coarse = drawn
        jumps += 0 if noise.jump_limit is None else noise.count_jumps(tile)
        fine_steps, coarse_steps = (
            g.at(jnp.arange(g.steps, dtype=jnp.int32)) for g in (fine_grid, coarse_grid)
        )
        run_fine = functools.partial(advance, motion, row.fine, fine_steps, noise.mix(fine))
        run_coarse = functools.partial(advance, motion, row.coarse, coarse_steps, noise.mix(coarse))
    else:
        assert not isinstance(level.noise, Noise)
        # Both paths have the same Brownian motions and the same clocks.
        noises = [for_segment(noise, 0) for noise in level.noise]
        [normals] = for_segment(level.noise[0], segment).draw(tile)

        def run(noise: OrderedNoise, position: Position, grid: TimeGrid, normals: Array) -> Any:
            clocks = choose(segment == 0, wind_clocks(noise, lanes), position.clocks)
            leg = Leg(lanes, grid, jnp.zeros_like(segment), segment * grid.steps, normals)
            return advance_by_events(motion, noise, position._replace(clocks=clocks), leg)

        coarse = jax.vmap(coarsen)(normals) * REFINEMENT**-0.5
        run_fine = functools.partial(run, noises[0], row.fine, fine_grid, normals)
        run_coarse = functools.partial(run, noises[1], row.coarse, coarse_grid, coarse)
    fine = run_fine()[0]
    return Row(fine, lax.cond(level.coupled, lambda: run_coarse()[0], lambda: fine), jumps)


def solutions(problem: Problem, row: Row, jump_limit: int | None) -> Solution:
    """The ends of a row's paths, with two leading axes: fine or coarse, and the lane."""

    def on_one_grid(position: Position) -> Solution:
        ends = conclude(problem.motion, position, None, row.jumps > (jump_limit or 0))
        ts = jnp.full((problem.lanes, 1), problem.grid.t1)
        return Solution(ends.final, ts, ends.xs, ends.tracked, ends.ok)

    return jax.tree.map(lambda *both: jnp.stack(both), *map(on_one_grid, (row.fine, row.coarse)))


def other_causes(randomness: Randomness) -> str:
    """The other causes of a path that is not ok, to end a message with."""
    limit, causes = randomness.scheme.jump_limit, ""
    if randomness.events is not None and randomness.events[0]:
        causes = (
            " Or a rate was negative, NaN or exploded, or a size was not 0 and smooth at z = 0: "
            "simulate names the cause."
        )
    return causes + ("" if limit is None else f" Or a path had more jumps than max_jumps={limit}.")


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
