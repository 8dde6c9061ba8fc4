"""Where the saved times fall on the grid."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float, Int, PyTree

from .._core.arrays import UNCHECKED, Real, as_float, is_traced, numpy_for
from .._core.derivatives import refuse_derivative
from .._core.faults import Fault, enforce
from .._core.record import Record
from .._core.sharding import plain_jit
from ..grid import lost_digits, precise_times

_MOVING_TIMES = (
    "With save_at given as times, there is no derivative in t0, t1, grid or save_at: jumps "
    'cross a saved time. Use save_at="steps" or None, which move with the grid.'
)


def _rows(step: Any, steps: int) -> Any:
    xp, numbers = numpy_for(step), np.arange(steps + 1, dtype=np.int32)
    first, stop = (xp.searchsorted(step, numbers, side=side) for side in ("left", "right"))
    return xp.where(stop > first, first, len(step)).astype(np.int32)


_compiled_rows = plain_jit(_rows)


class SavedTimes(Record):
    """Each time lies `fraction` of the way through the step `step`; `t1` starts step `steps`.

    A path writes what it has at the start of each step to a row: that of the step's first saved
    time, or else a spare one.
    """

    ts: Float[Array, " times"]
    step: Int[Array, " times"]
    fraction: Float[Array, " times"] | None
    row_of_step: Int[Array, " steps+1"]

    def __init__(self, ts: Real, step: Real, steps: int, fraction: Real = None):
        self.ts, self.step, self.fraction = ts, step.astype(np.int32), fraction
        self.row_of_step = (_compiled_rows if is_traced(step) else _rows)(step, steps)

    def empty(self, like: PyTree) -> PyTree:
        return jax.tree.map(
            lambda leaf: jnp.zeros((len(self.ts) + 1, *leaf.shape), leaf.dtype), like
        )

    def write(self, rows: PyTree, step: Int[ArrayLike, ""], values: PyTree) -> PyTree:
        row = jnp.asarray(self.row_of_step)[step]
        return jax.tree.map(
            lambda v, one: lax.dynamic_update_index_in_dim(v, one, row, 0), rows, values
        )

    def read(self, rows: PyTree, step: Int[Array, "..."]) -> PyTree:
        row = jnp.asarray(self.row_of_step)[step]
        return jax.tree.map(lambda leaf: leaf.at[row].get(**UNCHECKED), rows)

    def next_in_step(self, step: Int[Array, ""], fraction: Float[Array, ""]) -> Int[Array, ""]:
        """The number of the first time in this step from this fraction on, or else one too many."""
        count, steps, fractions = len(self.step), jnp.asarray(self.step), jnp.asarray(self.fraction)

        def halve(found: Array, stride: Array) -> tuple[Array, None]:
            at = jnp.minimum(found + stride, count) - 1
            earlier = (steps[at] < step) | ((steps[at] == step) & (fractions[at] < fraction))
            return jnp.where((found + stride <= count) & earlier, found + stride, found), None

        strides = 2 ** np.arange(count.bit_length(), dtype=np.int32)[::-1]
        found, _ = lax.scan(halve, jnp.zeros_like(step), jnp.asarray(strides))
        return jnp.where(steps[jnp.minimum(found, count - 1)] == step, found, count)


Saving = SavedTimes | Literal["steps"] | None


def _locate(
    ts: Real, t0: Real, t1: Real, times: Real, steps: int, rounding: Real
) -> tuple[PyTree, PyTree]:
    """The step of each time, and how far through it the time is. `times` is an uneven grid's."""
    xp = numpy_for((ts, t0, t1, times))
    if times is None:
        length = xp.where(t1 > t0, t1 - t0, 1) / steps
        position = xp.clip((ts - t0) / length, 0, steps)
        step, fraction = xp.floor(position).astype(np.int32), position - xp.floor(position)
    else:
        times = xp.asarray(times)
        step = xp.searchsorted(times[1:-1], ts, side="right").astype(np.int32)
        length = xp.diff(times)[step]
        fraction = xp.clip((ts - times[step]) / length, 0, 1)
    near = xp.minimum(rounding / length, 1 / 16)
    to_end, to_start = 1 - fraction <= near, (step > 0) & (fraction <= near)
    return step + to_end.astype(np.int32), xp.where(to_start | to_end, 0, fraction)


def as_saving(save_at: Any, t0: Real, t1: Real, grid: Any, steps: int, dtype: DTypeLike) -> Saving:
    """What a user asked to save. `grid` is the user's too: `None`, or times that were checked."""
    if isinstance(save_at, str) and save_at != "steps":
        raise ValueError(f'save_at must be None, "steps" or times, got {save_at!r}.')
    if save_at is None or isinstance(save_at, str):
        return None if save_at is None else "steps"
    parsed: Any = (
        precise_times(save_at, "save_at", as_float),
        precise_times(t0, "t0"),
        precise_times(t1, "t1"),
        (None, 0) if grid is None else precise_times(grid, "grid", as_float),
    )
    (ts, t0, t1, times), units = zip(*parsed, strict=True)
    if ts.ndim != 1 or ts.size == 0:
        raise ValueError(
            f'save_at must be None, "steps" or a list of one or more times, got shape {ts.shape}.'
        )
    traced, xp = is_traced((ts, t0, t1, times)), numpy_for((ts, t0, t1, times))
    if traced:
        ts, t0, t1, times = refuse_derivative((ts, t0, t1, times), _MOVING_TIMES)
    slack = 2 * max(units) * xp.maximum(abs(t0), abs(t1))
    # From a late start, a time must tell one step from the next.
    span = t1 - t0
    needed = xp.where(abs(t0) > span, span / max(4 * steps, 100), span / 100)
    outside = "save_at must lie between t0={:.10g} and t1={:.10g}, got {:.10g}."
    unsorted = "save_at must be sorted, got {:.10g} before {:.10g}."
    faults = [
        Fault(~((ts >= t0 - slack) & (ts <= t1 + slack)), outside, (t0, t1, ts)),
        Fault(ts[1:] < ts[:-1], unsorted, (ts[:-1], ts[1:])),
        *lost_digits("save_at", ts, units[0], needed),
        *lost_digits("save_at", ts[1:], units[0], (ts[1:] - ts[:-1]) / 4),
    ]
    ts = enforce(ts, faults)
    # Times that differ by no more than their own rounding are the same time.
    rounding = max(units) * (abs(ts) + (2 * abs(ts - t0) if times is None else 0))
    step, fraction = _locate(ts, t0, t1, times, steps, rounding)
    fraction = xp.minimum(fraction.astype(dtype), 1 - np.finfo(dtype).epsneg)
    return SavedTimes(ts.astype(dtype), step, steps, fraction if traced or fraction.any() else None)
