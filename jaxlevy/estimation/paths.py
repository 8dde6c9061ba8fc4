"""Coupled fine and coarse paths, a row of them at a time.

Nothing here fixes the number of steps at compile time, so all levels share one program.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._core.arrays import cast
from .._core.faults import Fault
from ..process import AbstractDriver
from ..schemes.base import Tile
from ..schemes.random import key_words, threefry
from ..schemes.vector import DriverNoise, prepare
from ..solver import checks
from ..solver.saving import TimeGrid
from ..solver.scan import start_trackers, step_path
from ..solver.sde import SDE
from ..solver.solution import Solution
from ..solver.tiling import automatic, over_devices
from ..solver.tracking import AbstractTracker
from .coupling import SEGMENT_STEPS, HigherCutoff, Pair, Segments

Functional = Callable[[Solution], Any]


class Problem(eqx.Module):
    """What every level simulates. A row has `lanes` paths, which advance together."""

    sde: SDE
    x0: Float[Array, "..."]
    track: dict[str, AbstractTracker]
    grid: TimeGrid
    key: PRNGKeyArray
    lanes: int = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)
    # What the user's functions compute today, so that a change compiles again.
    identity: Any = eqx.field(static=True)

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size


class Level(eqx.Module):
    # Its groups are `Pair`s.
    noise: DriverNoise
    segments: Int[Array, ""]
    # The first level has no coarse path.
    coupled: Bool[Array, ""]


class Row(NamedTuple):
    """The states and trackers on both grids."""

    fine: Any
    coarse: Any
    overflowed: Bool[Array, " lanes"]


def in_precision(problem: Problem) -> Problem:
    return cast(problem, problem.grid.t0.dtype)


def start_faults(problem: Problem) -> list[Fault]:
    """What can be wrong with the model, other than its driver."""
    return checks.start_faults(problem.sde, problem.x0, problem.track)


def prepare_law(
    driver: AbstractDriver, horizon: Array, key: PRNGKeyArray, segments: Array
) -> tuple[DriverNoise, list[Fault]]:
    """The fine law of the level with this many segments."""
    duration, words = horizon / segments.astype(horizon.dtype), key_words(key)
    driver = cast(driver, horizon.dtype)
    return prepare(Segments(), driver, duration, SEGMENT_STEPS, threefry(words, segments, 0))


def make_level(
    fine: DriverNoise, coarse: DriverNoise, segments: Any, coupled: Any, one_cutoff: bool
) -> Level:
    """`coarse` is the fine law of the level below. `one_cutoff` promises that it has all jumps."""

    def pair(law: Any, below: Any, members: tuple[int, ...]) -> Pair:
        if one_cutoff or law.noise.jumps is None:
            return Pair(law.noise, None)

        def higher(law: Any, below: Any) -> HigherCutoff:
            return HigherCutoff(law.noise, below.noise, coupled)

        return Pair(law.noise, (jax.vmap(higher) if len(members) > 1 else higher)(law, below))

    pairs = tuple(map(pair, fine.groups, coarse.groups, fine.members))
    return Level(eqx.tree_at(lambda noise: noise.groups, fine, pairs), segments, coupled)


def start_row(problem: Problem) -> Row:
    state = (problem.x0, start_trackers(problem.track, problem.grid.t0, problem.x0))
    one = Row(state, state, jnp.zeros((), bool))
    return jax.tree.map(lambda leaf: lax.broadcast(leaf, (problem.lanes,)), one)


def advance(problem: Problem, level: Level, index: Array, segment: Array, row: Row) -> Row:
    """Take the level's row number `index` through one segment."""
    keys = tuple(threefry(key, index, segment) for key in level.noise.keys)
    lanes, block = jnp.arange(problem.lanes, dtype=jnp.int32), jnp.zeros(1, jnp.int32)
    noise = eqx.tree_at(lambda noise: noise.keys, level.noise, keys)
    tile = Tile(lanes, block, SEGMENT_STEPS, SEGMENT_STEPS)
    fine, coarse, overflowed = noise._each(lambda pair, key: pair.draw(key, tile))
    whole, dtype = problem.grid, problem.x0.dtype
    duration = whole.horizon / level.segments.astype(dtype)
    start, end = (whole.t0 + duration * count.astype(dtype) for count in (segment, segment + 1))
    end = jnp.where(segment + 1 == level.segments, whole.t1, end)

    def run(state: Any, increments: Array) -> Any:
        grid = TimeGrid(start, end, duration, len(increments))

        def step(state: Any, inputs: tuple[Array, Array]) -> tuple[Any, None]:
            def one(state: Any, dz: Array) -> Any:
                return step_path(problem.sde, problem.track, grid, inputs[0], state, dz)

            return jax.vmap(one)(state, inputs[1]), None

        return lax.scan(step, state, (jnp.arange(grid.steps, dtype=jnp.int32), increments))[0]

    fine = run(row.fine, noise.driver._mix(fine))
    coarse = lax.cond(level.coupled, run, lambda *_: fine, row.coarse, noise.driver._mix(coarse))
    return Row(fine, coarse, row.overflowed | overflowed.any(axis=-1))


def solutions(problem: Problem, row: Row) -> Solution:
    """The ends of a row's paths, with two leading axes: fine or coarse, and the lane."""

    def one(state: Any, overflowed: Array) -> Solution:
        x, tracked = state
        tracked = {name: tracker.result(tracked[name]) for name, tracker in problem.track.items()}
        ok = jnp.isfinite(x).all() & ~overflowed
        return Solution(x, jnp.asarray(problem.grid.t1)[None], x[None], tracked, ok)

    both = jax.tree.map(lambda *leaves: jnp.stack(leaves), row.fine, row.coarse)
    return jax.vmap(jax.vmap(one), (0, None))(both, row.overflowed)


def evaluate(fn: Functional, paths: Solution) -> Float[Array, "..."]:
    """`fn` on each of the paths, which have any number of leading axes."""

    def one(path: Solution) -> Array:
        result = fn(path)
        is_number = eqx.is_array_like(result) and not jnp.iscomplexobj(result)
        if not is_number or jnp.shape(result) != ():
            got = (
                f"{result.dtype} of shape {result.shape}" if eqx.is_array(result) else repr(result)
            )
            raise ValueError(
                f"fn must return one real number for one path's Solution, got {got}. Estimate "
                "several quantities with one call each."
            )
        return jnp.asarray(result).astype(path.final.dtype)

    batched = one
    for _ in range(paths.ok.ndim):
        batched = jax.vmap(batched)
    return batched(paths)


def on_devices(function: Callable[..., Any], problem: Problem, *shared: Any) -> Any:
    """`function(device_number, problem, *shared)` on each device, stacked along a leading axis."""

    def run(numbers: Array, *arguments: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[None], function(numbers[0], *arguments))

    results = over_devices(run, problem.mesh, problem.devices, problem, *shared)
    if problem.mesh is None:
        return results
    # Every process has to see every path, so that all of them take the same decisions.
    return lax.with_sharding_constraint(
        results, NamedSharding(automatic(problem.mesh), PartitionSpec())
    )
