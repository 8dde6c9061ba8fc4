"""The time grid, and where the saved times fall on it."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._core.arrays import as_float, as_scalar, is_traced
from .._core.derivatives import refuse_derivative
from .._core.faults import Fault, enforce
from ..schemes.base import Probes, Tile
from .tiling import Layout

_MOVING_TIMES = (
    "With save_at given as times, there is no derivative in t0, t1 or save_at: jumps cross a "
    'saved time. Use save_at="steps" or None, which move with the grid.'
)


def _precise(value: Any, name: str, convert: Any = as_scalar) -> tuple[Any, float]:
    """A time, in float64 if it is concrete, and the rounding unit of the form it came in."""
    array = convert(value, name)
    if is_traced(array):
        return array, float(jnp.finfo(array.dtype).eps)
    given = np.asarray(value)
    narrow = given.dtype == np.float32
    return given.astype(np.float64), float(np.finfo(np.float32 if narrow else np.float64).eps)


class TimeGrid(eqx.Module):
    t0: Float[Array, ""]
    t1: Float[Array, ""]
    horizon: Float[Array, ""]
    steps: int = eqx.field(static=True)

    @property
    def dt(self) -> Float[Array, ""]:
        return self.horizon / self.steps

    def time(self, index: Int[Array, "..."]) -> Float[Array, "..."]:
        return jnp.where(
            index >= self.steps, self.t1, self.t0 + index.astype(self.t0.dtype) * self.dt
        )


def time_grid(t0: Any, t1: Any, steps: int, dtype: Any) -> TimeGrid:
    (t0, _), (t1, _) = _precise(t0, "t0"), _precise(t1, "t1")
    message = "t0 and t1 must be finite, with t1 >= t0, got t0={:.7g} and t1={:.7g}."
    fault = Fault(~((t1 >= t0) & (t0 > -np.inf) & (t1 < np.inf)), message, (t0, t1))
    t0, t1 = enforce((t0, t1), [fault])
    xp = jnp if is_traced((t0, t1)) else np
    return TimeGrid(*(xp.asarray(t, dtype) for t in (t0, t1, t1 - t0)), steps)  # pyright: ignore


class SavedTimes(eqx.Module):
    """Each time lies `fraction` of the way through the step `step`; `t1` starts step `steps`."""

    ts: Float[Array, " times"]
    step: Int[Array, " times"]
    fraction: Float[Array, " times"] | None
    # The most times that one tile holds.
    window: int = eqx.field(static=True)

    def _first_from(self, step: Array) -> Array:
        return jnp.searchsorted(self.step, step)

    def probes(self, tile: Tile) -> Probes:
        """The tile's times. Those that fill the window after them are never read."""
        first = self._first_from(tile.blocks[0] * tile.length)
        index = jnp.minimum(first + jnp.arange(self.window, dtype=jnp.int32), len(self.step) - 1)
        fraction = jnp.zeros_like(self.ts) if self.fraction is None else self.fraction
        return Probes(index, self.step[index], fraction[index])

    def collect(
        self, windows: Float[Array, "tiles window ..."], rows: int, final: Array, steps: int
    ) -> Array:
        """The state at every time, from what each tile saved."""
        tile = jnp.minimum(self.step // rows, len(windows) - 1)
        place = jnp.arange(len(tile), dtype=jnp.int32) - self._first_from(tile * rows)
        at_end = (self.step == steps).reshape(-1, *[1] * final.ndim)
        return jnp.where(at_end, final[None], windows[tile, jnp.minimum(place, self.window - 1)])


def saved_times(save_at: Any, t0: Any, t1: Any, layout: Layout, dtype: Any) -> SavedTimes:
    parsed: Any = _precise(save_at, "save_at", as_float), _precise(t0, "t0"), _precise(t1, "t1")
    (ts, t0, t1), units = zip(*parsed, strict=True)
    if ts.ndim != 1 or ts.size == 0:
        raise ValueError(
            f'save_at must be None, "steps" or a list of one or more times, got shape {ts.shape}.'
        )
    traced = is_traced((ts, t0, t1))
    xp: Any = jnp if traced else np
    if traced:
        ts, t0, t1 = refuse_derivative((ts, t0, t1), _MOVING_TIMES)
    # Times that differ by no more than their own rounding are the same time.
    rounding = 2 * max(units) * xp.maximum(abs(t0), abs(t1))
    outside = "save_at must lie between t0={:.7g} and t1={:.7g}, got {:.7g}."
    unsorted = "save_at must be sorted, got {:.7g} before {:.7g}."
    faults = [
        Fault(~((ts >= t0 - rounding) & (ts <= t1 + rounding)), outside, (t0, t1, ts)),
        Fault(ts[1:] < ts[:-1], unsorted, (ts[:-1], ts[1:])),
    ]
    ts, steps = enforce(ts, faults), layout.steps
    per_time = steps / xp.where(t1 > t0, t1 - t0, 1)
    position = xp.clip((ts - t0) * per_time, 0, steps)
    nearest = xp.round(position)
    near = abs(position - nearest) <= rounding * xp.where(nearest > 0, per_time, 0)
    position = xp.where(near, nearest, position)
    step = xp.floor(position).astype(np.int32)
    fraction = xp.minimum((position - xp.floor(position)).astype(dtype), 1 - np.finfo(dtype).epsneg)
    if traced:
        return SavedTimes(ts.astype(dtype), step, fraction, len(ts))
    window = int(np.bincount(step // layout.rows).max())
    return SavedTimes(ts.astype(dtype), step, fraction if fraction.any() else None, window)
