"""The uneven time steps that reach a set of dates."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._core.arrays import Real
from ..data.quotes import SAME_TIME, distinct_times


class Schedule(NamedTuple):
    """Steps from 0 to the last date."""

    times: Float[np.ndarray, " steps+1"]
    # Each date's place in `times`.
    date_steps: Int[np.ndarray, " dates"]
    # The starts of the steps that read sigma. The others keep the last.
    reads: Float[np.ndarray, " reads"]


def refine(dates: Real, steps: int, start: float = 0.0) -> np.ndarray:
    """Times after `start` through sorted `dates`. No step to a date exceeds `date / steps`."""
    pieces = [
        np.linspace(before, date, math.ceil(steps * (1 - before / date) * (1 - SAME_TIME)) + 1)[1:]
        for before, date in itertools.pairwise([start, *dates])
    ]
    return np.concatenate([np.zeros(0), *pieces])


def schedule_to(dates: np.ndarray, grid: tuple[float, ...], steps: int) -> Schedule:
    """Steps to distinct sorted `dates`, with sigma read on `grid` and on a refinement after it."""
    end = max(grid, default=0.0)
    later = refine(dates[dates > end * (1 + SAME_TIME)], steps, end)
    read_at = np.concatenate([grid, later])
    ends, places = distinct_times(np.concatenate([dates, read_at]))
    date_places, read_places = np.split(places, [len(dates)])
    times = np.append(0, ends[: date_places[-1] + 1])
    reads = np.isin(np.arange(len(times) - 1) - 1, [-1, *read_places])
    return Schedule(times, date_places + 1, times[:-1][reads])
