"""Drawing further samples of any level, on demand."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.arrays import is_traced
from .._core.faults import compiled
from ..schemes.vector import DriverNoise
from ..solver.solution import Solution
from .coupling import REFINEMENT, SEGMENT_JUMPS, SEGMENT_STEPS
from .hidden_bias import hidden_bias
from .paths import (
    Functional,
    Level,
    Problem,
    advance,
    evaluate,
    in_precision,
    make_level,
    on_devices,
    prepare_law,
    solutions,
    start_faults,
    start_row,
)

# A call on one device returns about this many numbers, and runs about this many segments at most,
# which keeps the progress bar moving and lets an interrupt through.
_CALL_NUMBERS, _CALL_SEGMENTS = 2**16, 2**10

_prepare_law, _make_level = compiled(prepare_law), eqx.filter_jit(make_level)
_check_start = compiled(lambda problem: (None, start_faults(problem)))


def refuse_traced(tree: Any) -> None:
    if is_traced(tree):
        raise TypeError(
            "expectation(rmse=...) chooses its levels from the values that it sees, so it cannot "
            "run under jax.grad, jit or vmap. Call it once outside, then differentiate or compile "
            "expectation(fn, sde, x0, t1, plan=estimate.plan, key=key).value."
        )


def _capacity(problem: Problem) -> int:
    """The most rows that one device runs in a call."""
    return max(_CALL_NUMBERS // (problem.lanes * max(problem.x0.size, 1)), 1)


@eqx.filter_jit
def _run_rows(problem: Problem, level: Level, first: Any, stop: Any) -> Solution:
    """The rows from `first` to `stop`, dealt to the devices in turn. Other places are filler."""

    def run(device: Array, problem: Problem, level: Level, first: Any, stop: Any) -> Solution:
        start = start_row(problem)

        def fill(place: Array, rows: Any) -> Any:
            index = first + place * problem.devices + device
            row = lax.fori_loop(
                np.int32(0),
                level.segments,
                lambda segment, row: advance(problem, level, index, segment, row),
                start,
            )
            return jax.tree.map(lambda all_, one: all_.at[place].set(one), rows, row)

        count = (stop - first - device + problem.devices - 1) // problem.devices
        rows = jax.tree.map(lambda leaf: lax.broadcast(leaf, (_capacity(problem),)), start)
        rows = lax.fori_loop(np.int32(0), count, fill, rows)
        return jax.vmap(lambda row: solutions(problem, row))(rows)

    return on_devices(run, in_precision(problem), level, first, stop)


# A program of its own, so that another `fn` does not compile the simulation again.
@eqx.filter_jit
def _evaluate(fn: Functional, paths: Solution, _identity: Any) -> tuple[Array, Array]:
    def in_order(values: Array) -> Array:
        return jnp.swapaxes(values, 0, 1).reshape(-1, *values.shape[2:])

    return in_order(evaluate(fn, paths)), in_order(paths.ok)


class Sampler:
    """Row `i` of a level depends only on the key, the level's steps and `i`."""

    def __init__(self, fn: Functional, fn_identity: Any, problem: Problem, first_steps: int):
        self._fn, self._fn_identity, self._problem = fn, fn_identity, problem
        self._first_steps = first_steps
        _check_start(problem)
        self._laws: dict[int, DriverNoise] = {}

    def _law(self, steps: int) -> DriverNoise:
        if steps not in self._laws:
            segments = np.asarray(steps // SEGMENT_STEPS, np.int32)
            driver, grid, key = self._problem.sde.driver, self._problem.grid, self._problem.key
            self._laws[steps] = _prepare_law(driver, grid.horizon, key, segments)
            refuse_traced(self._laws[steps])
        return self._laws[steps]

    @property
    def one_cutoff(self) -> bool:
        """Whether the first level draws every jump, so that no coupling of cutoffs is compiled."""
        first: Any = self._law(self._first_steps)
        counts = (law.noise.jumps.count for law in first.groups if law.noise.jumps is not None)
        return all(np.max(np.asarray(count)) < SEGMENT_JUMPS for count in counts)

    def _level(self, steps: int) -> Level:
        laws = self._law(steps), self._law(max(steps // REFINEMENT, self._first_steps))
        segments, coupled = np.asarray(steps // SEGMENT_STEPS, np.int32), steps > self._first_steps
        return _make_level(*laws, segments, np.asarray(coupled), self.one_cutoff)

    def hidden_bias(self, steps: int) -> float:
        return hidden_bias(self._law(steps), self._law(steps // REFINEMENT), steps // SEGMENT_STEPS)

    def rows(self, steps: int, first: int, stop: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Batches of `fn`'s values and of `Solution.ok`, by row, fine or coarse, and lane."""
        problem, level = self._problem, self._level(steps)
        each = min(_capacity(problem), max(_CALL_SEGMENTS * SEGMENT_STEPS // steps, 1))
        waiting = []
        for start in range(first, stop, each * problem.devices):
            end = min(start + each * problem.devices, stop)
            paths = _run_rows(problem, level, *(np.asarray(i, np.int32) for i in (start, end)))
            waiting.append((end - start, _evaluate(self._fn, paths, self._fn_identity)))
            refuse_traced(waiting[-1])
            # The host reads one batch while the devices work on the next.
            while len(waiting) > (end < stop):
                count, (values, ok) = waiting.pop(0)
                yield np.asarray(values)[:count], np.asarray(ok)[:count]
