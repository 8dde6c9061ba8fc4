"""Fitting sigma and the driver to implied volatilities."""

import functools
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import PRNGKeyArray
from tqdm import tqdm

from .._core.arrays import Real, as_count, is_traced
from ..calibration.fit import Fit
from ..calibration.least_squares import descend
from ..measures.tempered import Kou
from ..process import LevyProcess
from ..sources.threefry import as_key
from .curve import Curve
from .model import LocalLevy
from .objective import Objective
from .quotes import Quotes, as_quotes, distinct_times
from .schedule import refine
from .smiles import Smiles

_KNOTS, _MOST_PERIODS = 17, 16
# A row of sigma is finest within this many standard deviations of the forward.
_WIDTH = 2.5
# The weights of differences of log sigma, against relative errors in volatility.
_BEND, _TILT, _DRIFT = 0.04, 0.01, 0.02
# The weight that holds the driver near its start where the quotes say nothing.
_PULL = 0.005
# The most steps on one batch of paths, and then with its sampling error removed.
_ROUGH_STEPS, _FINE_STEPS = 24, 4


def fit_surface(
    spot: Real,
    strikes: Real,
    maturities: Real,
    implied_vols: Real,
    *,
    rates: Real,
    dividends: Real = 0.0,
    key: PRNGKeyArray,
    driver: LevyProcess | None = None,
    smoothness: float = 1.0,
    paths: int = 2**20,
    steps: int = 16,
    progress: bool = False,
) -> Fit:
    """Fit a `LocalLevy` model, its sigma and its driver together, to implied volatilities.

    It minimises squared relative errors in volatility plus a penalty on a rough sigma, by
    Gauss–Newton steps on derivatives through the simulation. A quote `d` standard deviations from
    the forward has the weight `1 / (1 + d**2)`, since far quotes are less precise.

    Args:
        spot: Today's price of the underlying.
        strikes: One entry a quote, in any order, as a list, an array or a pandas Series.
        maturities: In years, one a quote or one for all.
        implied_vols: As fractions: 0.2 is 20%.
        rates: Continuously compounded zero rates, one a quote or one for all.
        dividends: Continuous dividend yields, one a quote or one for all.
        key: A JAX random key.
        driver: The start for the driver, whose measure is fitted. The default has `Kou` jumps
            scaled to the maturities, and a volatility of 1.
        smoothness: A factor on the penalty. Raise it for noisy quotes.
        paths: The paths behind the last steps, which set the fit's sampling error.
        steps: No time step to a maturity is longer than `maturity / steps`.
        progress: Whether to show a progress bar.

    Returns:
        A `Fit`. Its `model` is a `LocalLevy`, and its `losses` are the unweighted sums of squared
        errors, in volatility points, at the start of each step.
    """
    given = (spot, strikes, maturities, implied_vols, rates, dividends)
    if is_traced((given, key, driver)):
        raise TypeError("fit_surface compiles its own steps. Call it outside jit, vmap and grad.")
    if not 0 <= smoothness < np.inf:
        raise ValueError(f"smoothness must be finite and at least 0, got {smoothness!r}.")
    quotes, paths = as_quotes(given), as_count(paths, "paths")
    start = _first_guess(quotes, driver, as_count(steps, "steps"))
    objective = Objective(start, quotes, as_key(key))
    point, losses, stopped = objective.start, [], None
    penalty = _penalty(start.sigma, len(point), smoothness)
    bar = tqdm(desc="fit_surface", unit="step", disable=not progress)
    try:
        for count, sample in ((_ROUGH_STEPS, 0), (_FINE_STEPS, paths)):
            residuals = objective.residuals_near(point, sample)
            for end, errors in descend(residuals, objective.jacobian, penalty, point, count):
                point = end
                losses.append(objective.squared_points(errors))
                bar.update()
    except KeyboardInterrupt:
        stopped = f"The fit was interrupted at step {len(losses)}. Fit.model is the latest model."
        warnings.warn(stopped, RuntimeWarning, stacklevel=2)
    finally:
        bar.close()
    return Fit(objective.model(point), jnp.asarray(np.array(losses), float), stopped)


def _first_guess(quotes: Quotes, driver: Any, steps: int) -> LocalLevy:
    """A sigma that is flat in `x` and roughly gives the at-the-money volatilities."""
    dates, date = distinct_times(quotes.maturities)
    first = np.unique(date, return_index=True)[1]
    growth = (quotes.rates - quotes.dividends) * quotes.maturities
    log_strikes = np.log(quotes.strikes / quotes.spot) - growth
    count = min(len(dates), _MOST_PERIODS)
    ends = dates[np.linspace(len(dates) - 1, 0, count).round().astype(int)[::-1]]
    period = np.searchsorted(ends, dates)[date]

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
    values = np.repeat(vols[:, None] / deviation, _KNOTS, axis=1)
    return build(Smiles(ends, _WIDTH * spreads, values), driver, grid=refine(ends, steps))


def _penalty(sigma: Any, size: int, smoothness: float) -> np.ndarray:
    """Rows that act on log sigma, by period and then by knot, and on the driver's coordinates."""
    periods, knots = (np.eye(length) for length in sigma.values.shape)
    # Log sigma may wander like a Brownian motion in the log of time.
    gaps = np.sqrt(np.diff(np.log(np.asarray(sigma.maturities, float))))[:, None]
    rough = [
        _BEND * np.kron(periods, np.diff(knots, 2, axis=0)),
        _TILT * np.kron(periods, np.diff(knots, 1, axis=0)),
        _DRIFT * np.kron(np.diff(periods, axis=0) / gaps, knots),
    ]
    pull = _PULL * np.eye(size - len(periods) * len(knots))
    return np.asarray(scipy.linalg.block_diag(smoothness * np.vstack(rough), pull))
