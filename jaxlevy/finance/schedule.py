"""The uneven time steps that reach a set of dates."""

import dataclasses
import itertools
import math
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .._core.arrays import Real
from ..schemes.base import BLOCK_STEPS
from .quotes import SAME_TIME, distinct_times

# Starting a run of increments costs about as much as this many steps of it.
_RUN_COST = 16


@dataclasses.dataclass(frozen=True, eq=False)
class Schedule:
    """Steps from 0 to the last date. Their noise comes from runs of `run_steps` equal steps."""

    dates: Float[np.ndarray, " dates"]
    times: Float[np.ndarray, " steps+1"]
    # Each date's place in `times`.
    date_steps: Int[np.ndarray, " dates"]
    # The starts of the steps that keep the last sigma, and do not read it anew.
    holds: Float[np.ndarray, " holds"]
    run_horizons: Float[np.ndarray, " runs"]
    # Each step's place among the steps of all runs, some of which go unused.
    slots: Int[np.ndarray, " steps"]
    run_steps: int

    def __hash__(self) -> int:
        return hash(self.times.tobytes())

    def __eq__(self, other: Any) -> bool:
        """By value, so that compiled code for the same steps is found again."""
        fields = vars(self).items()
        return isinstance(other, Schedule) and all(
            np.array_equal(value, getattr(other, name)) for name, value in fields
        )


def refine(dates: Real, steps: int, start: float = 0.0) -> np.ndarray:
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
    # A run is one block of the scheme.
    sizes = range(1, min(counts.max(), BLOCK_STEPS) + 1)
    size = min(sizes, key=lambda n: (-(-counts // n)).sum() * (n + _RUN_COST))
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
    times = np.append(0, ends[: date_places[-1] + 1])
    reads = np.isin(np.arange(len(times) - 1) - 1, [-1, *read_places])
    return Schedule(dates, times, date_places + 1, times[:-1][~reads], *_runs(np.diff(times)))
