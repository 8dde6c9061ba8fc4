"""A level's paths: a plain simulation on the first, and a fine and a coarse path on the others.

Paths come in sets, each with random numbers of its own. Set `i` of a level depends only on the
key, the level's depth and `i`.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._backend import over_paths
from .._core.sharding import plain_jit
from ..grid import Step, TimeGrid
from ..integrate.simulation import Ends
from ..integrate.status import Cause
from ..integrate.stepper import Stepper
from ..noise.blocks import Block
from ..noise.interior import Interior
from ..noise.random.source import Source
from ..terms.state import PerPath, State
from .coupling import COARSE_STEPS, Segment
from .cutoffs import SEGMENT_STEPS

# The level of depth `d` has `1 << (_BITS * d)` steps for each step of the first.
_BITS = 2


class Level(eqx.Module):
    """What a level's paths need."""

    # A `Simulation` on the first level's grid. On other levels, its laws are pairs.
    simulation: Any
    # What happens inside the coarse path's steps.
    coarse: Interior | None
    # From 0 on. As an array, it lets levels share a program. Reverse mode needs a plain number.
    depth: Any
    starts: tuple[PerPath, PRNGKeyArray] | None
    coupled: bool = eqx.field(static=True)
    set_size: int = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)

    @property
    def has_points(self) -> bool:
        """Whether each set has Sobol points. Only the sets are then independent."""
        return self.simulation.noise.points is not None


class _Segments(NamedTuple):
    """`Blocks` whose number of steps may be traced. Uneven steps have the current block's row."""

    steps: Int[Array, ""]
    relative: Float[Array, "1 length"] | None
    ends: Float[Array, "1 length"] | None
    length: int = SEGMENT_STEPS
    bounds: None = None


def _segment(grid: TimeGrid, depth: Any, path: Array, number: Array) -> Segment:
    parents = (number * SEGMENT_STEPS + np.arange(SEGMENT_STEPS, dtype=np.int32)) >> _BITS * depth
    relative = ends = None
    if grid.spacing.relative is not None:
        relative = jnp.asarray(grid.spacing.relative)[parents][None]
        ends = jnp.cumsum(lax.stop_gradient(relative), axis=1)
    blocks: Any = _Segments(grid.steps << _BITS * depth, relative, ends)
    return Segment(Block(path, number, blocks), parents)


def _refined_step(grid: TimeGrid, depth: Any, number: Array) -> tuple[Step, Array]:
    """The step `number` on the level of this depth, and the number of the step that it lies in."""
    parts, parent = jnp.int32(1) << _BITS * depth, grid.at(number >> _BITS * depth)
    part, length = number & (parts - 1), parent.length / parts.astype(grid.dtype)
    start, end = (parent.start + length * n.astype(grid.dtype) for n in (part, part + 1))
    return Step(number, start, length, jnp.where(part + 1 == parts, parent.end, end)), parent.number


def _coupled_path(simulation: Any, coarse: Interior | None, depth: Any, path: Array) -> list[Ends]:
    noise, grid, saving = simulation.noise, simulation.grid, simulation.saving
    # With one source, the two paths have the same clocks and the same jumps.
    coarse = coarse and coarse.with_source(noise.interior.source)
    steppers = [Stepper(simulation.model, inside, path) for inside in (noise.interior, coarse)]

    def advance(stepper: Stepper, depth: Any, carry: PyTree, number: Array, moves: Array) -> PyTree:
        def take(carry: PyTree, inputs: PyTree) -> tuple[PyTree, None]:
            (state, rows), (step, parent) = carry, _refined_step(grid, depth, inputs[0])
            state = stepper.step(state, step, inputs[1])
            # The last of a parent's parts leaves the state at its end.
            return (state, saving and saving.write(rows, parent + 1, state.x)), None

        numbers = number * len(moves) + jnp.arange(len(moves), dtype=jnp.int32)
        return lax.scan(take, carry, (numbers, moves))[0]

    def through_segment(number: Array, carry: PyTree) -> PyTree:
        segment = _segment(grid, depth, path, number)
        moves = [jnp.zeros((0, steps), grid.dtype) for steps in (SEGMENT_STEPS, COARSE_STEPS)]
        counts = jnp.zeros(0, jnp.int32)
        if noise.laws:
            *moves, counts = noise.each(lambda pair, source: pair.draw(source, segment))
        both = (advance(steppers[n], depth - n, carry[n], number, moves[n].T) for n in (0, 1))
        score = carry[3] + noise.score(segment) if simulation.scored else None
        return *both, carry[2] + counts.sum(dtype=jnp.int32), score

    x0, segments = simulation.x0, (grid.steps // SEGMENT_STEPS) << _BITS * depth
    rows = saving and saving.write(saving.empty(x0), 0, x0)
    totals = jnp.zeros((), jnp.int32), jnp.zeros((), grid.dtype) if simulation.scored else None
    carry = *((one.init(grid.t0, x0), rows) for one in steppers), *totals
    # A gradient runs each segment again, rather than store them all.
    body = jax.checkpoint(through_segment, prevent_cse=False)
    *both, jumps, score = lax.fori_loop(np.int32(0), segments, body, carry)

    def ends(state: Any, rows: PyTree) -> Ends:
        if noise.max_jumps is not None:
            status = state.status.failing(jumps > noise.max_jumps, Cause.TOO_MANY_JUMPS)
            state = state._replace(status=status)
        # The finer streams are nothing to the coarse path, but their score cancels the fine one's.
        state = state._replace(scores=state.scores + both[0][0].scores[len(state.scores) :])
        return simulation.ends(state, saving and saving.read(rows, saving.step), score)

    return [ends(*one) for one in both]


def _address(number: Array, first_set: Array, set_size: int) -> tuple[Array, Array]:
    """A path's set, and its number in it."""
    number, size = number.astype(jnp.int32), np.int32(set_size)
    return first_set + lax.div(number, size), lax.rem(number, size)


def _one_path(number: Array, x0: State | None, level: Level, first_set: Array) -> list[Ends]:
    (own_set, path), simulation = _address(number, first_set, level.set_size), level.simulation
    noise, x0 = simulation.noise.fork(own_set, level.depth), simulation.x0 if x0 is None else x0
    simulation = dataclasses.replace(simulation, noise=noise, x0=x0)
    if level.coupled:
        return _coupled_path(simulation, level.coarse, level.depth, path)
    return [simulation.path(path)]


@plain_jit
def _draw_starts(level: Level, first_set: Array, paths: int) -> State:
    """Each is uniform among the starts. Beside Sobol points, a set's draws are stratified."""
    assert level.starts is not None
    (x0, key), size = level.starts, level.set_size
    count, source = x0.count(), Source.from_key(key).fork(0, 2)
    own_set, path = _address(jnp.arange(paths, dtype=jnp.int32), first_set, size)
    # One word's remainder would favour the first starts. The sum of two does not, to rounding.
    words = source.fork(own_set, level.depth).words(path, 0)
    index = ((words[0] % count + words[1] % count) % count).astype(jnp.int32)
    if level.has_points:
        # This is `(path * count + index) // size`, which could overflow.
        index = path * (count // size) + (path * (count % size) + index) // size
    return jax.tree.map(lambda leaf: leaf[index], x0.starts)


def run_sets(level: Level, first_set: Any, sets: int) -> list[Ends]:
    """The ends of the fine paths of some sets, and those of the coarse paths if there are any."""
    paths = sets * level.set_size
    x0 = level.starts and _draw_starts(level, first_set, paths)
    level = dataclasses.replace(level, starts=None)
    return over_paths(_one_path, paths, x0, level, first_set, mesh=level.mesh)
