"""The first level's grid, whose steps end at the user's times."""

from typing import Any, NamedTuple

import numpy as np
from jax.typing import DTypeLike

from .._core.arrays import Real, as_float, is_traced, numpy_for
from .._core.derivatives import refuse_derivative
from .._core.faults import Fault, enforce
from ..grid import TimeGrid, as_grid, equal_grid, grid_through, precise_times
from ..integrate.saving import SavedTimes, as_saving
from .cutoffs import SEGMENT_STEPS
from .levels import Plan

_MOVING_TIMES = (
    "With grid or save_at, expectation has no derivative in them or in t0 and t1. Hold the times "
    "fixed, or leave out grid and save_at."
)
_OTHER_TIMES = (
    "This plan was made for another grid or save_at, or t0 and t1. Pass those that made it, or "
    "call expectation with rmse again, and use the new plan."
)


class Timeline(NamedTuple):
    """`splits` has the steps of each interval between the times that were given or `found`."""

    grid: TimeGrid
    saving: SavedTimes | None
    splits: tuple[int, ...]
    found: tuple[float, ...]


def _split(lengths: np.ndarray, rounding: float, min_steps: int) -> np.ndarray:
    """No step is longer than one of `min_steps` equal ones, and together they fill segments."""
    real = lengths > rounding
    if not real.any():
        return real.astype(int)
    splits = real * np.ceil(lengths / lengths.sum() * min_steps * (1 - 1e-5)).astype(int)
    for _ in range(-splits.sum() % SEGMENT_STEPS):
        splits[np.argmax(real * lengths / np.maximum(splits, 1))] += 1
    return splits


def as_timeline(
    t0: Real,
    t1: Real,
    grid: Any,
    save_at: Any,
    min_steps: int,
    plan: Plan | None,
    dtype: DTypeLike,
    found: tuple[float, ...],
) -> Timeline:
    """From a user's arguments. A plan says how to split the intervals, so they can be traced."""
    equal = equal_grid(t0, t1, min_steps, dtype)
    given_none = grid is None and save_at is None
    if given_none and not found and not (plan and plan._splits):
        return Timeline(equal, None, (), ())
    if isinstance(save_at, str) and save_at == "steps":
        if grid is None:
            raise ValueError(
                'save_at="steps" needs grid, since each level of expectation has other steps. '
                "Pass the times that fn reads as save_at."
            )
        save_at = grid
    ends = equal if grid is None else as_grid(t0, t1, None, grid, dtype)
    saved: Any = as_saving(save_at, t0, t1, None, 1, dtype)
    given = [(t0, ends.t0), (t1, ends.t1)] if grid is None else [(grid, ends.times)]
    given += [(np.array(found),) * 2] if found else []
    given += [(save_at, saved.ts)] if saved else []
    # Traced times carry their checks, and concrete ones keep their precision.
    parts: Any = [checked if is_traced(checked) else raw for raw, checked in given]
    parts, units = zip(*(precise_times(part, "times", as_float) for part in parts), strict=True)
    xp = numpy_for(parts)
    times = xp.concatenate([xp.asarray(p, float if xp is np else dtype).ravel() for p in parts])
    times = times if xp is np or given_none else refuse_derivative(times, _MOVING_TIMES)
    ordered, rounding = xp.sort(times), 4 * max(units) * abs(times).max()
    lengths = xp.diff(ordered)

    splits = np.array(plan._splits, int) if plan else _split(lengths, rounding, min_steps)  # pyright: ignore[reportArgumentType]
    if len(splits) != len(lengths):
        raise ValueError(_OTHER_TIMES)
    differ = xp.where(splits > 0, lengths <= 0, lengths > rounding)
    outside = bool(found) and (equal.t0 >= min(found)) | (equal.t1 <= max(found))
    ordered = enforce(ordered, [Fault(differ, _OTHER_TIMES), Fault(outside, _OTHER_TIMES)])
    before, whole = np.append(0, np.cumsum(splits)).astype(np.int32), equal
    if splits.any():
        interval = np.repeat(np.arange(len(splits), dtype=np.int32), splits)
        share = ((np.arange(before[-1]) - before[interval]) / splits[interval]).astype(times.dtype)
        starts = ordered[interval] + share * lengths[interval]
        whole = grid_through(xp.append(starts, ordered[-1]), dtype, rounding if xp is np else None)
    if saved:
        step = xp.asarray(before)[xp.searchsorted(ordered, times[-len(saved.ts) :])]
        saved = SavedTimes(saved.ts, step, whole.steps)
    return Timeline(whole, saved, tuple(splits.tolist()), found)
