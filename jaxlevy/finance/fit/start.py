"""Where a fit starts, and the penalty that keeps its sigma smooth."""

import functools
from typing import Any

import numpy as np
import scipy.sparse

from ...measures.tempered import Kou
from ...process import LevyProcess
from ..curve import Curve
from ..data.quotes import Quotes, distinct_times
from ..models.local_levy import LocalLevy
from ..models.schedule import refine
from ..models.smiles import Smiles

# The cells of a period's sigma. Smiles with twice as many quotes as the second get that many.
_CELLS, _MORE_CELLS, _MOST_PERIODS = 16, 24, 48
# A row of sigma is finest within this many standard deviations of the forward.
_WIDTH = 2.5
# The weights of differences of log sigma over `_CELLS`, against relative errors in volatility.
_BEND, _TILT, _DRIFT = 0.04, 0.01, 0.02
# The weight that holds the driver near its start where the quotes say nothing.
_PULL = 0.005


def first_guess(
    quotes: Quotes, counted: np.ndarray, driver: LevyProcess | None, steps: int
) -> LocalLevy:
    """A sigma that is flat in `x` and roughly gives the `counted` quotes at the money."""
    dates, date = distinct_times(quotes.maturities)
    first = np.unique(date, return_index=True)[1]
    log_strikes, quoted = quotes.log_strikes(), dates[np.unique(date[counted])]
    count = min(len(quoted), _MOST_PERIODS)
    ends = quoted[np.linspace(len(quoted) - 1, 0, count).round().astype(int)[::-1]]
    period = np.where(counted, np.searchsorted(ends, dates)[date], -1)

    def vol_at(row: int, log_strike: float) -> float:
        mine = np.flatnonzero(period == row)
        mine = mine[np.argsort(log_strikes[mine])]
        return float(np.interp(log_strike, log_strikes[mine], quotes.implied_vols[mine]))

    vols = np.array([vol_at(row, 0) for row in range(count)])
    spreads = vols * np.sqrt(ends)
    if driver is None:
        skew = sum(vol_at(row, x) - vol_at(row, -x) for row, x in enumerate(spreads))
        time = np.sqrt(ends[0] * ends[-1])
        # Jumps carry about a quarter of the variance, and decay faster than exp(sigma z) grows.
        decay = 2 / np.sqrt(time) + 2 * vols.max()
        jumps = Kou(decay**2 / 6, 0.7 if skew > 0 else 0.3, decay, decay)
        driver = LevyProcess(jumps, volatility=1.0)
    rates, dividends = (Curve(dates, column[first]) for column in (quotes.rates, quotes.dividends))
    build = functools.partial(LocalLevy, quotes.spot, rates=rates, dividends=dividends, steps=steps)
    deviation = float(build(1.0, driver).driver.brownian_approximation().volatility)
    if deviation == 0:
        raise ValueError("driver is not random. Give it a volatility or a measure.")
    cells = _MORE_CELLS if counted.sum() >= 2 * _MORE_CELLS * count else _CELLS
    values = np.repeat(vols[:, None] / deviation, cells + 1, axis=1)
    return build(
        Smiles(ends, _WIDTH * spreads, values, widening=True), driver, grid=refine(ends, steps)
    )


def roughness(sigma: Any, size: int, smoothness: float) -> Any:
    """Sparse rows that act on log sigma, by period and then by knot, and on the driver."""
    periods, knots = (np.eye(length) for length in sigma.values.shape)
    # The sums stand for integrals, so more knots make sigma no rougher.
    finer = (len(knots) - 1) / _CELLS
    # Log sigma may wander like a Brownian motion in the log of time.
    gaps = np.sqrt(np.diff(np.log(np.asarray(sigma.maturities, float))))[:, None]
    factors = [
        (_BEND * finer**1.5 * periods, np.diff(knots, 2, axis=0)),
        (_TILT * finer**0.5 * periods, np.diff(knots, 1, axis=0)),
        (_DRIFT * finer**-0.5 * np.diff(periods, axis=0) / gaps, knots),
    ]
    rough = [scipy.sparse.kron(*map(scipy.sparse.coo_array, pair)) for pair in factors]
    pull = _PULL * np.eye(size - len(periods) * len(knots))
    return scipy.sparse.block_diag([smoothness * scipy.sparse.vstack(rough), pull], "csr")
