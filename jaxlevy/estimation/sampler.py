"""Drawing further samples of any level, on demand."""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._core import cpu
from .._core.arrays import is_eager
from .._core.faults import compiled
from .._core.sharding import plain_jit
from .._core.staging import Staged
from ..engine.threads import for_threads, map_in_threads
from ..schemes.noise import AbstractNoise
from ..solver.solution import Solution
from ..solver.state import state_size
from .coupling import REFINEMENT, SEGMENT_JUMPS, SEGMENT_STEPS, cut_laws
from .functional import evaluate
from .hidden_bias import hidden_bias
from .paths import (
    Level,
    Problem,
    Randomness,
    Row,
    make_level,
    on_devices,
    other_causes,
    prepare_law,
    solutions,
    start_row,
    through_segment,
)

# A call on one device returns about this many numbers, and runs about this many segments at most,
# which keeps the progress bar moving and lets an interrupt through.
_CALL_NUMBERS, _CALL_SEGMENTS = 2**16, 2**10
# Each thread makes this many calls before the results are read.
_WAVE = 4

_prepare_law, _make_level = compiled(prepare_law), plain_jit(make_level)


def refuse_traced(tree: PyTree) -> None:
    if not is_eager(tree):
        raise TypeError(
            "expectation(rmse=...) chooses its levels from the values that it sees, so it cannot "
            "run under jax.grad, jit or vmap. Call it once outside, then differentiate or compile "
            "expectation(fn, sde, x0, t1, plan=estimate.plan, key=key).value."
        )


def _capacity(problem: Problem) -> int:
    """The most rows that one device runs in a call."""
    return max(_CALL_NUMBERS // (problem.lanes * max(state_size(problem.x0), 1)), 1)


def _run_rows(problem: Problem, level: Level, first: Array, stop: Array) -> Solution:
    """The rows from `first` to `stop`, dealt to the devices in turn. Other places are filler."""

    def run(device: Array, problem: Problem, level: Level, first: Array, stop: Array) -> Solution:
        start = start_row(problem, level)

        def fill(place: Array, rows: Row) -> PyTree:
            index = first + place * problem.devices + device
            row = lax.fori_loop(
                np.int32(0),
                level.segments,
                lambda segment, row: through_segment(problem, level, index, segment, row),
                start,
            )
            return jax.tree.map(lambda all_, one: all_.at[place].set(one), rows, row)

        count = (stop - first - device + problem.devices - 1) // problem.devices
        rows = jax.tree.map(lambda leaf: lax.broadcast(leaf, (_capacity(problem),)), start)
        rows = lax.fori_loop(np.int32(0), count, fill, rows)
        return jax.vmap(lambda row: solutions(problem, row, level.jump_limit))(rows)

    return on_devices(run, problem, level, first, stop)


_run_rows_on_devices = plain_jit(_run_rows)


# A program of its own, so that another `fn` does not compile the simulation again.
@plain_jit
def _evaluate(fn: Staged, paths: Solution) -> tuple[Array, Array]:
    def in_order(values: Array) -> Array:
        return jnp.swapaxes(values, 0, 1).reshape(-1, *values.shape[2:])

    return in_order(evaluate(fn, paths)), in_order(paths.ok)


class Sampler:
    """Row `i` of a level depends only on the key, the level's steps and `i`."""

    def __init__(self, fn: Staged, problem: Problem, randomness: Randomness, first_steps: int):
        self._fn, self._problem, self._randomness = fn, problem, randomness
        self._first_steps, self.other_causes = first_steps, other_causes(randomness)
        self._laws: dict[int, AbstractNoise] = {}

    def _law(self, steps: int) -> AbstractNoise:
        if steps not in self._laws:
            segments = np.asarray(steps // SEGMENT_STEPS, np.int32)
            horizon = self._problem.grid.spacing.horizon
            self._laws[steps] = _prepare_law(self._randomness, horizon, segments)
            refuse_traced(self._laws[steps])
        return self._laws[steps]

    @property
    def one_cutoff(self) -> bool:
        """Whether the first level draws every jump, so that no coupling of cutoffs is compiled."""
        laws = cut_laws(self._law(self._first_steps))
        return all(np.max(np.asarray(law.jumps.count)) < SEGMENT_JUMPS for law in laws)

    def _level(self, steps: int) -> Level:
        laws = self._law(steps), self._law(max(steps // REFINEMENT, self._first_steps))
        segments, coupled = np.asarray(steps // SEGMENT_STEPS, np.int32), steps > self._first_steps
        return _make_level(
            *laws, segments, np.asarray(coupled), np.asarray(not coupled), self.one_cutoff
        )

    def hidden_bias(self, steps: int) -> float:
        return hidden_bias(self._law(steps), self._law(steps // REFINEMENT), steps // SEGMENT_STEPS)

    def rows(self, steps: int, first: int, stop: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Batches of `fn`'s values and of `Solution.ok`, by row, fine or coarse, and lane."""
        problem, level = self._problem, self._level(steps)
        if problem.mesh is None and cpu.runs_now((problem, level)):
            workers, run = cpu.cores(), for_threads(_run_rows, problem, level)
        else:
            workers, run = 1, functools.partial(_run_rows_on_devices, problem, level)
        each = min(_capacity(problem), max(_CALL_SEGMENTS * SEGMENT_STEPS // steps, 1))
        each = min(each * problem.devices, -(-(stop - first) // workers))

        def call(start: int) -> tuple[np.ndarray, np.ndarray]:
            end = min(start + each, stop)
            values, ok = _evaluate(self._fn, run(np.int32(start), np.int32(end)))
            return np.asarray(values)[: end - start], np.asarray(ok)[: end - start]

        starts = range(first, stop, max(each, 1))
        for wave in range(0, len(starts), _WAVE * workers):
            calls = starts[wave : wave + _WAVE * workers]
            yield from map_in_threads(call, calls) if workers > 1 else map(call, calls)
