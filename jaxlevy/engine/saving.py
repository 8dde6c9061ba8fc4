"""Where the saved times fall on the grid."""

from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PyTree

from .._core.arrays import Real, as_float, is_traced, numpy_for
from .._core.derivatives import refuse_derivative
from .._core.faults import Fault, enforce
from ..grid import precise_times
from ..schemes.base import Probes, Tile
from .layout import Layout

_MOVING_TIMES = (
    "With save_at given as times, there is no derivative in t0, t1, grid or save_at: jumps "
    'cross a saved time. Use save_at="steps" or None, which move with the grid.'
)


class SavedTimes(eqx.Module):
    """Each time lies `fraction` of the way through the step `step`; `t1` starts step `steps`."""

    ts: Float[Array, " times"]
    step: Int[Array, " times"]
    fraction: Float[Array, " times"] | None
    # The most times that one tile holds.
    window: int = eqx.field(static=True)

    def _first_in(self, tile: Tile) -> Array:
        return jnp.searchsorted(self.step, tile.first_step)

    def probes(self, tile: Tile) -> Probes:
        """The tile's times, and then later ones that fill the window."""
        index = self._first_in(tile) + jnp.arange(self.window, dtype=jnp.int32)
        index = jnp.minimum(index, len(self.step) - 1)
        fraction = jnp.zeros_like(self.ts) if self.fraction is None else self.fraction
        return Probes(index, self.step[index], fraction[index])

    def empty(self, x: Array) -> Float[Array, "times+window ..."]:
        """Room for a leaf of the state at every time, and for the last tile's filler."""
        return jnp.zeros((len(self.step) + self.window, *x.shape), x.dtype)

    def store(self, tile: Tile, saved: Array, window: Array) -> Float[Array, "times+window ..."]:
        """Put in the states at `probes(tile)`. Later tiles overwrite the filler."""
        return lax.dynamic_update_slice_in_dim(saved, window, self._first_in(tile), 0)

    def collect(self, steps: int, saved: Array, final: Array) -> Float[Array, "times ..."]:
        """The state at every time, once all tiles are stored."""
        at_end = (self.step == steps).reshape(-1, *[1] * final.ndim)
        return jnp.where(at_end, final[None], saved[: len(self.step)])


Saving = SavedTimes | Literal["steps"] | None


def saved_on_grid(ts: Real, step: np.ndarray, layout: Layout, fraction: Any = None) -> SavedTimes:
    """The times `ts`, which start the concrete, sorted steps `step` or lie `fraction` into them."""
    window = int(np.bincount(step // layout.rows).max())
    return SavedTimes(ts, step.astype(np.int32), fraction, window)  # pyright: ignore[reportArgumentType]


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
    to_end = (fraction >= 0.5) & ((1 - fraction) * length <= rounding)
    to_start = (step > 0) & (fraction * length <= rounding)
    return step + to_end.astype(np.int32), xp.where(to_start | to_end, 0, fraction)


def as_saving(
    save_at: Any, t0: Real, t1: Real, grid: Any, layout: Layout, dtype: DTypeLike
) -> Saving:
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
    # Times that differ by no more than their own rounding are the same time.
    rounding = 2 * max(units) * xp.maximum(abs(t0), abs(t1))
    outside = "save_at must lie between t0={:.7g} and t1={:.7g}, got {:.7g}."
    unsorted = "save_at must be sorted, got {:.7g} before {:.7g}."
    faults = [
        Fault(~((ts >= t0 - rounding) & (ts <= t1 + rounding)), outside, (t0, t1, ts)),
        Fault(ts[1:] < ts[:-1], unsorted, (ts[:-1], ts[1:])),
    ]
    ts = enforce(ts, faults)
    step, fraction = _locate(ts, t0, t1, times, layout.steps, rounding)
    fraction = xp.minimum(fraction.astype(dtype), 1 - np.finfo(dtype).epsneg)
    if traced:
        return SavedTimes(ts.astype(dtype), step, fraction, len(ts))
    return saved_on_grid(ts.astype(dtype), step, layout, fraction if fraction.any() else None)
