"""Coupled fine and coarse paths, which the engine advances a row and a segment at a time.

Nothing here fixes the number of steps at compile time, so all levels share one program.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from .._core.faults import Fault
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
from ..schemes.base import AbstractLaw, AbstractScheme, Tile
from ..schemes.noise import Noise, build_noise
from ..schemes.ordered import OrderedNoise, build_ordered_noise
from ..schemes.parts import JumpTerm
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

N = TypeVar("N", Noise, OrderedNoise)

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
    fine: Any,
    coarse: Any,
    segments: Array,
    coupled: Array,
    even: Array,
    one_cutoff: bool,
) -> Level:
    """`coarse` is the fine law of the level below. `one_cutoff` promises that it has all jumps."""
    if isinstance(fine, OrderedNoise):
        below = dataclasses.replace(coarse.sharing_jumps(coarse), source=fine.source)
        return Level((fine.sharing_jumps(coarse), below), segments, coupled, even)

    def pair(law: AbstractLaw, below: Any, members: tuple[int, ...]) -> Pair:
        if one_cutoff or not isinstance(law, SegmentLaw):
            return Pair(law, None)

        def higher(law: SegmentLaw, below: SegmentLaw) -> HigherCutoff:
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


class _Segment(NamedTuple):
    """One segment of one row."""

    row: Int[Array, ""]
    number: Int[Array, ""]
    tile: Tile
    fine_grid: TimeGrid
    coarse_grid: TimeGrid


def _own_numbers(noise: N, level: Level, segment: _Segment, number: Array | int) -> N:
    """`noise` with the row's random numbers for the segment `number`."""
    points = Points.for_paths(len(segment.tile.paths), 1).only_if(level.even)
    return noise.fork(segment.row, number).with_points(points.share(number, level.segments))


def _coarse_if_coupled(level: Level, run: Callable[[], Position], fine: Position) -> Position:
    return lax.cond(level.coupled, run, lambda: fine)


def _by_steps(motion: Motion, level: Level, segment: _Segment, row: Row) -> Row:
    assert isinstance(level.noise, Noise)
    noise = _own_numbers(level.noise, level, segment, segment.number)
    fine_noise, coarse_noise = noise.each(lambda pair, source: pair.draw(source, segment.tile)) or (
        None,
        None,
    )

    def run(position: Position, grid: TimeGrid, components: Any) -> Position:
        steps = grid.at(jnp.arange(grid.steps, dtype=jnp.int32))
        return advance(motion, position, steps, noise.mix(components))[0]

    fine = run(row.fine, segment.fine_grid, fine_noise)
    coarse = functools.partial(run, row.coarse, segment.coarse_grid, coarse_noise)
    jumps = row.jumps + (0 if noise.jump_limit is None else noise.count_jumps(segment.tile))
    return Row(fine, _coarse_if_coupled(level, coarse, fine), jumps)


def _by_events(motion: EventMotion, level: Level, segment: _Segment, row: Row) -> Row:
    """Both paths have the same Brownian motions and the same clocks."""
    assert not isinstance(level.noise, Noise)
    lanes, number = segment.tile.paths, segment.number
    fine_noise, coarse_noise = (_own_numbers(noise, level, segment, 0) for noise in level.noise)
    [normals] = _own_numbers(level.noise[0], level, segment, number).draw(segment.tile)

    def run(noise: OrderedNoise, position: Position, grid: TimeGrid, normals: Array) -> Position:
        clocks = choose(number == 0, wind_clocks(noise, lanes), position.clocks)
        leg = Leg(lanes, grid, jnp.zeros_like(number), number * grid.steps, normals)
        return advance_by_events(motion, noise, position._replace(clocks=clocks), leg)[0]

    fine = run(fine_noise, row.fine, segment.fine_grid, normals)
    coarse_normals = jax.vmap(coarsen)(normals) * REFINEMENT**-0.5
    coarse = functools.partial(run, coarse_noise, row.coarse, segment.coarse_grid, coarse_normals)
    return Row(fine, _coarse_if_coupled(level, coarse, fine), row.jumps)


def through_segment(problem: Problem, level: Level, index: Array, number: Array, row: Row) -> Row:
    """Take the level's row `index` through the segment `number`."""
    lanes = jnp.arange(problem.lanes, dtype=jnp.int32)
    tile = Tile(lanes, jnp.zeros(1, jnp.int32), SEGMENT_STEPS, SEGMENT_STEPS, problem.lanes)
    grids = (_grid_of(problem, level, number, steps) for steps in (SEGMENT_STEPS, COARSE_STEPS))
    segment = _Segment(index, number, tile, *grids)
    if isinstance(problem.motion, Motion):
        return _by_steps(problem.motion, level, segment, row)
    return _by_events(problem.motion, level, segment, row)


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


def on_devices(function: Callable[..., Any], problem: Problem, *shared: PyTree) -> PyTree:
    """`function(device_number, problem, *shared)` on each device, stacked along a leading axis."""

    def run(numbers: Array, *arguments: Any) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[None], function(numbers[0], *arguments))

    numbers = jnp.arange(problem.devices, dtype=jnp.int32)
    results = over_devices(run, problem.mesh, numbers, problem, *shared)
    if problem.mesh is None:
        return results
    # Every process has to see every path, so that all of them take the same decisions.
    return lax.with_sharding_constraint(
        results, NamedSharding(automatic(problem.mesh), PartitionSpec())
    )
