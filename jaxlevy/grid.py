"""The times of the steps."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from ._core.arrays import Real, as_count, as_float, as_scalar, is_traced, numpy_for, spacing_at
from ._core.faults import Fault, enforce
from ._core.record import Record

FINER_TIMES = (
    "Count time from 0, as with t0=0, or use float64 through "
    'jax.config.update("jax_enable_x64", True).'
)
# Up to this many equal steps have a table of their times.
_LISTED_STEPS = 4096


class Step(NamedTuple):
    """A step's number on its grid, where it starts, how long it is, and where it ends."""

    number: Int[Array, ""]
    start: Float[Array, ""]
    length: Float[Array, ""]
    end: Float[Array, ""]


class Spacing(Record):
    """What a scheme knows of a grid. Its count is an array, so a new one compiles nothing.

    Attributes:
        horizon: The whole length of time.
        steps: The number of steps, as a float.
        relative: Each step's length over the mean length, or `None` for equal steps.
        distinct: For uneven steps that are concrete, the values in `relative` that differ by more
            than rounding, and which of them each step has.
        finest: The `relative` length of the shortest step that the default cutoff must resolve,
            if that is not the shortest of all.
    """

    horizon: Float[Array, ""]
    steps: Float[Array, ""]
    relative: Float[Array, " steps"] | None = None
    distinct: tuple[Float[Array, " lengths"], Int[Array, " steps"]] | None = None
    finest: float | None = eqx.field(static=True, default=None)


def equal_spacing(horizon: Real, steps: int) -> Spacing:
    """The spacing of `steps` equal steps."""
    return Spacing(horizon, np.asarray(steps, horizon.dtype))  # pyright: ignore[reportArgumentType]


class TimeGrid(Record):
    """`steps` steps from `t0` to `t1`. Uneven ones have their `times`, and equal ones may have."""

    t0: Float[Array, ""]
    t1: Float[Array, ""]
    spacing: Spacing
    steps: int = eqx.field(static=True)
    times: Float[Array, " steps+1"] | None = None

    @property
    def dtype(self) -> np.dtype:
        return self.t0.dtype

    def time(self, index: Int[Array, "..."]) -> Float[Array, "..."]:
        """The start of each step, and `t1` past the last."""
        if self.times is not None:
            return jnp.asarray(self.times)[jnp.minimum(index, self.steps)]
        along = index.astype(self.dtype) * (self.spacing.horizon / self.steps)
        return jnp.where(index >= self.steps, self.t1, self.t0 + along)

    def at(self, index: Int[Array, ""]) -> Step:
        """The step with this index. An index past the end gives the last step."""
        index = jnp.minimum(index, self.steps - 1)
        length = jnp.asarray(self.spacing.horizon / self.steps)
        if self.spacing.relative is not None:
            length *= jnp.asarray(self.spacing.relative)[index]
        return Step(index, self.time(index), length, self.time(index + 1))

    def all_times(self) -> Float[Array, " steps+1"]:
        return self.time(jnp.arange(self.steps + 1, dtype=jnp.int32))

    def from_zero(self) -> "TimeGrid":
        """The same steps, from a `t0` of 0. They must be concrete."""
        horizon, relative, times = self.spacing.horizon, self.spacing.relative, None
        if relative is not None:
            shares = np.cumsum(np.append(0, relative), dtype=np.float64)
            times = (horizon * shares / shares[-1]).astype(self.dtype)
        return dataclasses.replace(self, t0=np.zeros_like(horizon), t1=horizon, times=times)


def precise_times(
    value: Real, name: str, convert: Callable[[Any, str], Array] = as_scalar
) -> tuple[Any, float]:
    """Times, in float64 if they are concrete, and the rounding unit of the form they came in."""
    if isinstance(value, float):
        return np.float64(value), float(np.finfo(np.float64).eps)
    array = convert(value, name)
    if is_traced(array):
        return array, float(jnp.finfo(array.dtype).eps)
    given = np.asarray(value)
    narrow = given.dtype == np.float32
    return given.astype(np.float64), float(np.finfo(np.float32 if narrow else np.float64).eps)


def lost_digits(name: str, times: Any, unit: float, gaps: Any) -> list[Fault]:
    """The fault of times that came too coarse for their `gaps`, like Unix times in float32."""
    if unit < np.finfo(np.float32).eps:
        return []
    message = (
        f"{name} came as float32, whose numbers are {{:.3g}} apart near {{:.10g}}, so it has lost "
        "the digits that set the times apart. Pass Python numbers or NumPy's float64, and keep "
        "them out of jit's arguments. Or: " + FINER_TIMES
    )
    apart = spacing_at(times.astype(np.float32))
    # Small times may be as close as they like, and whole ones that fit are exact.
    large = (apart > 0.1) | ((apart > 1e-4) & (gaps > 0))
    exact = (apart < 1) & (gaps > 0) & (times == times.round()).all()
    return [Fault(large & ~exact & (apart > gaps), message, (apart, times))]


def equal_grid(t0: Real, t1: Real, steps: int, dtype: DTypeLike) -> TimeGrid:
    """Equal steps between two times, which are checked."""
    (t0, unit0), (t1, unit1) = precise_times(t0, "t0"), precise_times(t1, "t1")
    message = "t0 and t1 must be finite, with t1 >= t0, got t0={:.7g} and t1={:.7g}."
    fault = Fault(~((t1 >= t0) & (t0 > -np.inf) & (t1 < np.inf)), message, (t0, t1))
    ends = ("t0", t0, unit0), ("t1", t1, unit1)
    lost = [fault for end in ends for fault in lost_digits(*end, (t1 - t0) / 100)]
    t0, t1 = enforce((t0, t1), [fault, *lost])
    xp = numpy_for((t0, t1))
    times: Any = None
    if xp is np and steps <= _LISTED_STEPS:
        # Each is rounded once, so that it equals the same time as a user writes it.
        times = np.append(t0 + np.arange(steps) * (t1 - t0) / steps, t1).astype(dtype)
    t0, t1, horizon = (xp.asarray(t, dtype) for t in (t0, t1, t1 - t0))
    return TimeGrid(t0, t1, equal_spacing(horizon, steps), steps, times)


def _distinct(lengths: np.ndarray, rounding: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean of each group of lengths that agree within `rounding`, and each length's group."""
    ordered, firsts, position = np.sort(lengths), [], 0
    while position < len(ordered):
        firsts.append(ordered[position])
        # Whatever the rounding, a group's lengths are too close for their laws to differ much.
        reach = min(rounding, 1e-3 * firsts[-1])
        position = np.searchsorted(ordered, firsts[-1] + reach, side="right")
    group = np.searchsorted(firsts, lengths, side="right") - 1
    return np.bincount(group, lengths) / np.bincount(group), group.astype(np.int32)


def grid_through(times: Real, dtype: DTypeLike, rounding: float | None = None) -> TimeGrid:
    """The steps between sorted times. With their `rounding`, it also finds the distinct lengths."""
    xp = numpy_for(times)
    steps, horizon, lengths = len(times) - 1, times[-1] - times[0], xp.diff(times)
    mean, distinct = xp.where(horizon > 0, horizon, 1) / steps, None
    if rounding is not None:
        values, group = _distinct(lengths, rounding)
        distinct = (values / mean).astype(dtype), group
    t0, t1, horizon, count, relative, times = (
        xp.asarray(value, dtype)
        for value in (times[0], times[-1], horizon, steps, lengths / mean, times)
    )
    return TimeGrid(t0, t1, Spacing(horizon, count, relative, distinct), steps, times)  # pyright: ignore[reportArgumentType]


def _given_grid(t0: Real, t1: Real, grid: Real, dtype: DTypeLike) -> TimeGrid:
    parsed: Any = (
        precise_times(grid, "grid", as_float),
        precise_times(t0, "t0"),
        precise_times(t1, "t1"),
    )
    (times, t0, t1), units = zip(*parsed, strict=True)
    if times.ndim != 1 or len(times) < 2:
        raise ValueError(
            f"grid must be a list of two or more times from t0 to t1, got shape {times.shape}. "
            "For equal steps, pass steps instead."
        )
    # Times that differ by no more than their own rounding are the same time.
    xp, unit, index = numpy_for(times), 4 * max(units), np.arange(len(times))
    rounding, first = unit * xp.abs(times).max(), unit * xp.abs(times[:2]).max()
    not_finite = "grid must be finite, got {:.7g} at index {:.0f}. Remove that time."
    unsorted = "grid must increase, got {:.9g} and then {:.9g}. Sort it, and drop repeated times."
    start = "grid must start at t0={:.9g}, got {:.9g}. Include t0 in it, or pass t0=grid[0]."
    end = "grid must end at t1={:.9g}, got {:.9g}. Include t1 in it, or pass t1=grid[-1]."
    own_faults = [
        Fault(~(abs(times) < np.inf), not_finite, (times, index)),
        *lost_digits("grid", times, units[0], (times[-1] - times[0]) / max(100, 4 * len(times))),
        Fault(times[1:] <= times[:-1], unsorted, (times[:-1], times[1:])),
    ]
    end_faults = [
        Fault(~(abs(times[0] - t0) <= first), start, (t0, times[0])),
        Fault(~(abs(times[-1] - t1) <= rounding), end, (t1, times[-1])),
    ]
    if is_traced((t0, t1)):
        # The ends carry the derivatives in t0 and t1.
        times = jnp.concatenate([jnp.asarray(part).ravel() for part in (t0, times[1:-1], t1)])
    times = enforce(times, own_faults, end_faults)
    return grid_through(times, dtype, None if is_traced(times) else rounding)


def as_grid(t0: Real, t1: Real, steps: int | None, grid: Real | None, dtype: DTypeLike) -> TimeGrid:
    """The grid that a user asked for, by `steps` or by `grid`."""
    if (steps is None) == (grid is None):
        raise TypeError(
            "Pass either steps, the number of equal steps, or grid, the times from t0 to t1. Got "
            + ("neither." if steps is None else "both.")
        )
    if grid is None:
        return equal_grid(t0, t1, as_count(steps, "steps"), dtype)
    return _given_grid(t0, t1, grid, dtype)
