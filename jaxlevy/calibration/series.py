"""An observed series, checked and cut into its steps."""

import datetime
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._core.arrays import Real, as_float, is_traced, numpy_for, spacing_at
from .._core.faults import Fault, enforce
from ..grid import FINER_TIMES, lost_digits
from ..terms.state import State, as_state

# Numbers or dates, in a list, an array, or a pandas Series or Index.
Times = Any
Unit = datetime.timedelta | np.timedelta64


class Transitions(eqx.Module):
    t: Float[Array, " steps"]
    x: Float[Array, "steps entries"]
    dt: Float[Array, " steps"]
    dx: Float[Array, "steps entries"]
    # The places in the user's arrays at which each step starts and ends.
    first: Int[Array, " steps"]
    last: Int[Array, " steps"]
    # Where traced rows are missing, spare steps at the end repeat the first one.
    spare: Bool[Array, " steps"]

    def coarse_times(self) -> Fault:
        """The fault of times that cannot be told apart, for an equation that reads them."""
        apart = spacing_at(self.t)
        short = apart > self.dt / 2
        message = (
            f"The equation reads t, and near ts={{:.10g}} the times of {self.t.dtype} are {{:.3g}} "
            "apart, which is too coarse for these steps. " + FINER_TIMES
        )
        return Fault(short[1:] & short[:-1], message, (self.t[1:], apart[1:]))


def _observed(values: Any, name: str) -> Any:
    """Concrete data stay in float64, so that their differences keep their digits."""
    if is_traced(values):
        return as_float(values, name)
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "fiuO":
            raise TypeError
        return np.where(np.ma.getmask(values), np.nan, array.astype(np.float64))
    except (TypeError, ValueError):
        remedy = " For dates, pass the time that counts as 1, such as unit=timedelta(days=1)."
        raise TypeError(
            f"{name} must be an array of real numbers, got {values!r:.200}."
            + remedy * (name == "ts")
        ) from None


def _instants(values: list[Any]) -> np.ndarray:
    """From dates of Python or pandas, or texts. NaN and `None` are missing."""
    values = [datetime.datetime.fromisoformat(v) if isinstance(v, str) else v for v in values]
    values = [None if value != value else value for value in values]
    if not all(isinstance(value, datetime.date | np.datetime64 | None) for value in values):
        raise TypeError
    zoned = {n: v for n, v in enumerate(values) if getattr(v, "tzinfo", None) is not None}
    # Midnights alone are labels of days, which summer time must not stretch.
    are_labels = all(value.time() == datetime.time() for value in zoned.values())
    for number, value in zoned.items():
        values[number] = (value if are_labels else value.astimezone(datetime.UTC)).replace(
            tzinfo=None
        )
    return np.array(values, "datetime64[us]")


def _in_units(dates: Real, unit: Any) -> np.ndarray:
    """The times since the first date."""
    try:
        length = np.timedelta64(unit, "us") if isinstance(unit, Unit) else None
    except (TypeError, ValueError):
        length = None
    if length is None or not length > np.timedelta64(0, "us"):
        raise TypeError(
            f"unit must be a positive timedelta, such as timedelta(days=365), got {unit!r}."
        )
    try:
        dates = np.asarray(dates)
        if dates.dtype.kind not in "mM":
            dates = _instants(dates.tolist())
    except (TypeError, ValueError):
        raise TypeError(
            f"With unit, ts must be dates or texts such as '2024-03-01', got {dates!r:.200}. For "
            "times that are numbers, leave unit out."
        ) from None
    known = dates[~np.isnat(dates)]
    return (dates - known[0]) / length if known.size else np.full(dates.shape, np.nan)


def transitions(
    ts: Times, xs: PyTree, dtype: DTypeLike, unit: Unit | None, skip_missing: bool
) -> tuple[Transitions, State]:
    """The steps of a series, and its states as a pytree of arrays."""
    states = as_state(xs, "xs", _observed)
    narrow = any(getattr(leaf, "dtype", None) == np.float32 for leaf in jax.tree.leaves(ts))
    ts = _observed(ts, "ts") if unit is None else _in_units(ts, unit)
    leaves = jax.tree.leaves(states)
    if ts.ndim != 1 or any(leaf.shape[:1] != ts.shape for leaf in leaves) or len(ts) < 2:
        raise ValueError(
            "ts and xs must have the same length, at least 2, and ts must be one-dimensional. Got "
            f"shapes {ts.shape} and {jax.tree.map(np.shape, states)}."
        )
    xs = numpy_for(leaves).hstack([leaf.reshape(len(ts), -1) for leaf in leaves])
    row = np.arange(len(ts), dtype=np.int32)
    kept = (ts == ts) & (xs == xs).all(axis=1) if skip_missing else np.ones(len(ts), bool)
    first, last, spare = _steps_between(kept)
    (t, dt), (x, dx) = (_start_and_change(values, first, last, dtype) for values in (ts, xs))
    missing = "[{:.0f}] is {:.7g}, and must be finite. Drop that row from both ts and xs"
    missing += "." if skip_missing else ", or for a NaN, pass skip_missing=True."
    unsorted = (
        "ts must increase, but ts[{:.0f}] = {:.10g} follows {:.10g}. Sort the rows, and drop "
        "repeated times."
    )
    rounding = float(np.finfo(np.float32 if narrow else ts.dtype).eps)
    too_few = "xs needs at least 2 rows with no NaN, and has {:.0f}."
    # Checked apart, a concrete array is not rounded because the other is traced.
    checks = (
        [Fault(kept.sum() < 2, too_few, (kept.sum(),))],
        [Fault(kept[:, None] & ~(abs(xs) < np.inf), "xs" + missing, (row[:, None], xs))],
        [Fault(kept & ~(abs(ts) < np.inf), "ts" + missing, (row, ts))],
        lost_digits("ts", t, rounding, dt / 20),
        [Fault(dt <= 0, unsorted, (last, _rows(ts, last), _rows(ts, first)))],
    )
    return enforce(Transitions(t, x, dt, dx, first, last, spare), *checks), states


def _steps_between(kept: Any) -> tuple[Any, Any, Any]:
    """`first`, `last` and `spare` of the steps from each row that is kept to the next."""
    if not is_traced(kept):
        rows = np.flatnonzero(kept).astype(np.int32)
        return rows[:-1], rows[1:], np.zeros_like(rows[1:], bool)
    rows = jnp.argsort(~kept, stable=True).astype(np.int32)
    spare = ~kept[rows[1:]]
    return jnp.where(spare, rows[0], rows[:-1]), jnp.where(spare, rows[1], rows[1:]), spare


def _rows(values: Any, rows: Any) -> Any:
    return numpy_for((values, rows)).asarray(values)[rows]


def _start_and_change(values: Any, first: Any, last: Any, dtype: DTypeLike) -> tuple[Any, Any]:
    parts = [values]
    with np.errstate(invalid="ignore", over="ignore"):
        if is_traced(first) and not is_traced(values):
            # Traced rows are read in `dtype`, so the digits that it lacks are differenced apart.
            parts = [values.astype(dtype), values - values.astype(dtype)]
        change: Any = sum(_rows(part, last) - _rows(part, first) for part in parts)
    return _rows(values, first).astype(dtype), change.astype(dtype)
