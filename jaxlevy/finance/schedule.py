"""The uneven time steps that reach a set of dates."""

import itertools
import math
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from .quotes import SAME_TIME, distinct_times

# Starting a run of increments costs about as much as this many steps of it.
_RUN_COST = 16


class Schedule(eqx.Module):
    """Steps from 0 to the last date. Their noise comes from runs of `run_steps` equal steps."""

    dates: Float[np.ndarray, " dates"]
    starts: Float[np.ndarray, " steps"]
    lengths: Float[np.ndarray, " steps"]
    # Whether sigma is read at the start of the step, or held. None if it is always read.
    reads: Bool[np.ndarray, " steps"] | None
    next_date: Int[np.ndarray, " steps"]
    run_horizons: Float[np.ndarray, " runs"]
    # Each step's place among the steps of all runs, some of which go unused.
    slots: Int[np.ndarray, " steps"]
    run_steps: int = eqx.field(static=True)


def refine(dates: Any, steps: int, start: float = 0.0) -> np.ndarray:
    """Times after `start` through sorted `dates`. No step to a date exceeds `date / steps`."""
    pieces = [
        np.linspace(before, date, math.ceil(steps * (1 - before / date) * (1 - SAME_TIME)) + 1)[1:]
        for before, date in itertools.pairwise([start, *dates])
    ]
    return np.concatenate([np.zeros(0), *pieces])


def _runs(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Cover the steps with runs of one size, at the least cost: horizons, slots and that size."""
    firsts = np.flatnonzero(abs(np.diff(lengths, prepend=0)) > 1e-9 * lengths)
    counts = np.diff(firsts, append=len(lengths))
    size = min(range(1, counts.max() + 1), key=lambda n: (-(-counts // n)).sum() * (n + _RUN_COST))
    runs = -(-counts // size)
    offsets = (np.cumsum(runs) - runs) * size - firsts
    slots = np.arange(len(lengths)) + np.repeat(offsets, counts)
    return np.repeat(lengths[firsts] * size, runs), slots.astype(np.int32), size


def plan(dates: np.ndarray, grid: tuple[float, ...], steps: int) -> Schedule:
    """Steps to distinct sorted `dates`, with sigma read on `grid` and on a refinement after it."""
    end = max(grid, default=0.0)
    later = refine(dates[dates > end * (1 + SAME_TIME)], steps, end)
    read_at = np.concatenate([grid, later])
    ends, places = distinct_times(np.concatenate([dates, read_at]))
    date_places, read_places = np.split(places, [len(dates)])
    ends = ends[: date_places[-1] + 1]
    index, lengths = np.arange(len(ends)), np.diff(ends, prepend=0)
    reads = np.isin(index - 1, [-1, *read_places])
    next_date = np.searchsorted(date_places, index).astype(np.int32)
    starts = np.append(0, ends[:-1])
    return Schedule(
        dates, starts, lengths, None if reads.all() else reads, next_date, *_runs(lengths)
    )
