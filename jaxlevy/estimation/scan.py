"""What the equation does between the steps' times, where no level would read it.

One busy day can fall between the steps of every level, and a daily cycle can be read in the same
phase by all. So the user's functions are read at many times, and steps are split until they follow.
"""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.sharding import plain_jit
from ..process import count_components
from ..terms.state import PerPath, State
from .adaptive import AccuracyError
from .cutoffs import REFINEMENT
from .hierarchy import Hierarchy
from .paths import run_sets

# The times that are read over the horizon, and at once. Further numbers than these are summed.
_TIMES, _BATCH, _NUMBERS = 2**18, 2**10, 256
# The third level's parts of a step. Straight lines over them may miss a function by these shares
# of its range in the step, at most and on average. That is far less than the error the levels see.
_PARTS, _LARGEST_MISS, _MEAN_MISS = REFINEMENT**2, 1 / 8, 1 / 128
# Steps are halved down to this share. Few may still not follow, as at a singular point.
_SHORTEST, _MOST_SINGULAR, _MOST_SPLITS = 2**-10, 64, 2**14


@plain_jit
def _read(
    model: Any, small_jumps: Any, increments: Array, states: State, span: Array, times: Array
) -> Float[Array, "times numbers"]:
    """All that the model computes at these times and states. `span` has `t0` and a short `dt`."""
    (t0, dt), marks = span, jnp.full(model.marks, 0.5, span.dtype)

    def at(t: Array, x: State) -> Array:
        moves = (dt, 0 * increments), (0 * dt, increments)
        found = [model.move(t, x, *move, small_jumps)[0] for move in moves if model.move]
        found += [model.rates(t, x)] if model.rates else []
        found += [
            size(t, x, z, marks) for size in model.sizes for z in np.array([-0.5, 0.5], dt.dtype)
        ]
        if trackers := model.trackers:
            found += [trackers.init(t, x), trackers.update(trackers.init(t0, x), t, x)]
        return jnp.concatenate([jnp.ravel(v).astype(dt.dtype) for v in jax.tree.leaves(found)])

    values = jax.vmap(lambda t: jax.vmap(at, (None, 0))(t, states).ravel())(times)
    values = jnp.where(jnp.isfinite(values), values, 0)
    if values.shape[1] <= _NUMBERS:
        return values
    values = jnp.pad(values, ((0, 0), (0, -values.shape[1] % _NUMBERS)))
    return values.reshape(len(times), -1, _NUMBERS).sum(axis=1)


@plain_jit
def _typical_states(start: State | PerPath, finals: State) -> State:
    """The start, and the lowest, the median and the highest of some paths' ends."""
    if isinstance(start, PerPath):
        start = jax.tree.map(lambda leaf: leaf[0], start.starts)
    totals: Any = sum(leaf.reshape(len(leaf), -1).sum(axis=1) for leaf in jax.tree.leaves(finals))
    chosen = jnp.argsort(totals)[np.array([0, len(totals) // 2, -1])]
    return jax.tree.map(lambda x, ends: jnp.concatenate([x[None], ends[chosen]]), start, finals)


class _Scan:
    """The search of one grid."""

    def __init__(self, hierarchy: Hierarchy):
        level, grid = hierarchy.level(0), hierarchy.timeline.grid
        [ends] = run_sets(level, np.zeros((), np.int32), 2)
        interior, drivers = level.simulation.noise.interior, hierarchy.equation.drivers
        self._dtype, self._horizon = grid.dtype, float(grid.spacing.horizon)
        components = len(interior.volatility) if interior else count_components(drivers)
        # No two are alike, so that the changes of two components do not cancel.
        increments = 1 / np.sqrt(np.arange(components, dtype=grid.dtype) + 2)
        states = _typical_states(hierarchy.x0, ends.final)
        span = np.array([grid.t0, self._horizon / 256], grid.dtype)
        small_jumps = interior.small_jumps if interior else ()
        self._arguments = level.simulation.model, small_jumps, increments, states, span
        self._tabulated, self._jitter = interior is None, np.random.default_rng(0)
        coarse = self._values(np.linspace(float(grid.t0), float(grid.t1), _BATCH))
        self._typical = np.quantile(np.abs(coarse), 0.99, axis=1)

    def _values(self, times: np.ndarray) -> Float[np.ndarray, "numbers times"]:
        batches = times.astype(self._dtype).reshape(-1, _BATCH)
        return np.hstack([np.asarray(_read(*self._arguments, batch), float).T for batch in batches])

    def split(self, start: float, end: float) -> tuple[float, bool] | None:
        """Where to split a step and whether a function jumps there, or `None` if it need not be."""
        # A change within rounding of the end is the next step's. One just after the start, as of
        # `t > start`, gets a tiny step, unless the scheme would need a table for that.
        rounding = 4 * float(np.spacing(np.asarray(max(abs(start), abs(end)), self._dtype)))
        if end - start < _PARTS * rounding:
            return None
        count = _BATCH * math.ceil((end - start) / self._horizon * _TIMES / _BATCH)
        nodes = np.linspace(0, count - 1, _PARTS + 1).astype(int)
        # Random times are in step with no cycle.
        places = np.arange(count) + self._jitter.uniform(-0.5, 0.5, count)
        places[nodes] = nodes
        times = np.interp(
            places, [0, count - 1], [start + self._tabulated * rounding, end - rounding]
        )
        times = times.astype(self._dtype).astype(float)
        values = self._values(times)
        ranges, unit = np.ptp(values, axis=1), np.finfo(self._dtype).eps
        noise = 32 * unit * np.maximum(self._typical, np.abs(values[:, 0]))
        noise += ranges * rounding / (end - start)
        for row in np.flatnonzero(ranges > noise).tolist():
            miss = np.abs(values[row] - np.interp(times, times[nodes], values[row, nodes]))
            excess = (
                miss.max() - _LARGEST_MISS * ranges[row],
                miss.mean() - _MEAN_MISS * ranges[row],
            )
            if max(excess) > noise[row]:
                jump = self._jump_time(row, times, values[row])
                return ((start + end) / 2, False) if jump is None else (jump, True)
        return None

    def _jump_time(self, row: int, times: np.ndarray, values: np.ndarray) -> float | None:
        """The first time of the new value, if the largest change is a discontinuity."""
        # Among like changes, a central one leaves the least to search.
        changes, ends = np.abs(np.diff(values)), (times[0], times[-1])
        index = np.argmax(changes * (2 - np.abs(np.linspace(-1, 1, len(changes)))))
        # It must stand out among the changes, and keep its size as the times close in.
        least = max(changes[index] / 2, 8 * np.median(changes))
        while changes[index] >= least > 0:
            before, after = times[index : index + 2].astype(self._dtype)
            if np.nextafter(before, after) == after:
                # Beside a pole, the next few numbers' values differ about as much.
                reach = 4 * float(after - before)
                around = np.linspace(float(before) - reach, float(after) + reach, _BATCH)
                total = np.abs(np.diff(self._values(np.clip(around, *ends))[row])).sum()
                return float(after) if changes[index] > total / 2 else None
            times = np.linspace(float(before), float(after), _BATCH).astype(self._dtype)
            changes = np.abs(np.diff(self._values(times)[row]))
            index = np.argmax(changes)
        return None


def missing_times(hierarchy: Hierarchy, usual_step: float) -> set[float]:
    """More times at which steps must end, for the levels to follow the equation's changes."""
    timeline = hierarchy.timeline
    if not usual_step or not hierarchy.level(0).simulation.model.reads_time:
        return set()
    scan, times = _Scan(hierarchy), np.asarray(timeline.grid.all_times(), float)
    steps, found, singular = list(itertools.pairwise(times)), set(), 0
    while steps:
        start, end = steps.pop()
        if (split := scan.split(start, end)) is None:
            continue
        time, is_jump = split
        if is_jump or end - start > 1.5 * _SHORTEST * usual_step:
            found.add(float(time))
            steps += [(start, time), (time, end)]
        else:
            singular += 1
        if singular > _MOST_SINGULAR or len(found) > _MOST_SPLITS:
            raise AccuracyError(
                f"The equation or a tracker changes with t too often for the steps to follow, even "
                f"at {end - start:.2g} apart near t={start:.7g}. Pass the times of its changes as "
                "grid, raise min_steps, or average the coefficient over its cycle."
            )
    # The other steps stay as they were when they passed.
    named = np.cumsum([0, *(timeline.splits or [len(times) - 1])])
    return found and found | set(np.delete(times, named).tolist())
