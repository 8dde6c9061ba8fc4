"""Times that float32 is too coarse for, such as Unix times.

Steps and waits are lengths, which stay exact. Only a time on the user's own axis can be too coarse:
one that a user's function reads, and one that a result holds.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._core.arrays import Real, is_readable, is_traced, numpy_for, spacing_at
from .._core.faults import Fault, raise_known
from ..grid import FINER_TIMES, TimeGrid
from .trackers import AbstractPassage, AbstractTracker, Maximum

Trackers = dict[str, AbstractTracker]


def coarse_times(grid: TimeGrid, what: str) -> Fault:
    """The fault of a grid whose times cannot be told apart. `what` needs them."""
    xp, (horizon, relative) = numpy_for(grid), (grid.spacing.horizon, grid.spacing.relative)
    apart = spacing_at(xp.maximum(abs(grid.t0), abs(grid.t1)))
    step = horizon / grid.steps
    blurred = apart > step / 2
    if relative is not None and grid.times is not None:
        # A single short step, as between two dates that nearly meet, does no harm.
        short = spacing_at(grid.times[1:]) > step * relative / 2
        blurred = (short[1:] & short[:-1]).any()
    # Jumps have times inside the steps, so even one long step must be resolved.
    bad = (horizon > 0) & (blurred | (apart > horizon / 100))
    message = (
        f"{what}, and from t0={{:.10g}} to t1={{:.10g}} the times of {grid.dtype} are up to "
        "{:.3g} apart, which is too coarse for this run. " + FINER_TIMES
    )
    return Fault(bad, message, (grid.t0, grid.t1, apart))


def is_late(grid: TimeGrid) -> bool:
    """Whether the times are concrete, and lose much of their precision to `t0`."""
    horizon = grid.spacing.horizon
    return not is_traced(grid) and bool(spacing_at(grid.t0) > min(horizon / 1000, 1) > 0)


def without_passages(track: Trackers) -> Trackers:
    """Trackers that watch the same, and read the time only where the user's code does."""
    return {
        name: Maximum(one.of) if isinstance(one, AbstractPassage) else one
        for name, one in track.items()
    }


def from_start(
    tracked: dict[str, Any], track: Trackers, t0: Real, grid: TimeGrid, continuous: bool
) -> dict[str, Any]:
    """The results of a run whose times began at 0, with `t0` added to its passage times."""
    waits = {n: tracked[n] for n, one in track.items() if isinstance(one, AbstractPassage)}
    if is_readable(waits):
        exact = {n: np.float64(t0) + np.asarray(wait, np.float64) for n, wait in waits.items()}
        return tracked | exact
    fault = coarse_times(grid, "Under a JAX transformation a passage time is a JAX array")
    # In continuous time, a passage can take far less than a step.
    blurred = continuous and spacing_at(grid.t0) > max(1, grid.spacing.horizon / 1e5)
    raise_known([fault._replace(bad=fault.bad | blurred)])
    return tracked | {n: jnp.add(grid.t0, wait) for n, wait in waits.items()}


def exact_labels(
    save_at: Any, t0: Real, t1: Real, times: Any, grid: TimeGrid
) -> Float[np.ndarray, " times"] | None:
    """The saved times in float64, if the grid's type would move them. `times` is an uneven grid."""
    if grid.dtype == np.float64 or is_traced((save_at, t0, t1, times)):
        return None
    if isinstance(save_at, str):
        save_at = np.linspace(float(t0), float(t1), grid.steps + 1) if times is None else times
    exact = np.asarray([t1] if save_at is None else save_at, np.float64)
    moved, gaps = abs(exact.astype(grid.dtype) - exact), np.diff(exact, prepend=float(t0))
    # Times that differ only in the last digits of float64 are one time.
    merged = (np.maximum(moved, np.append(0, moved[:-1])) > gaps / 4) & (gaps > 1e-12 * abs(exact))
    return exact if merged.any() or is_late(grid) else None
