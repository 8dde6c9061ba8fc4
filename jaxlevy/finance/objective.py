"""Errors in implied volatility, and their Jacobian, as functions of free coordinates."""

import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._core.arrays import cast, common_dtype
from .._core.faults import Fault, Report, enforce, reporting
from ..calibration.constraints import Coordinates
from ..calibration.selection import select
from ..engine.batch import over_paths
from ..engine.threads import map_in_threads
from ..process import LevyProcess
from .black import implied_spread, log_time_value
from .control import time_values
from .model import LocalLevy
from .paths import Soundness, Walk, at_dates, plan_walk, strip_fault
from .quotes import Quotes, distinct_times
from .smiles import Smiles

_BATCH_PATHS, _JACOBIAN_PATHS, _JACOBIAN_BATCHES = 2**15, 3 * 2**10, 4
# This share of `vol * sqrt(maturity)` is added to quoted and to simulated prices. A quote too far
# out for the paths to resolve then fades from the fit, where its noise would swamp it.
_FLOOR = 5e-5


@reporting
def _prices_on(
    walk: Walk, xs: Array, soundness: Soundness, sigma: Smiles, date: Array, log_strikes: Array
) -> tuple[Array, list[Fault]]:
    # Other paths may meet values of sigma that these did not.
    faults = [*walk.faults(soundness), strip_fault(walk.strip, sigma.values)]
    return time_values(xs.T, date, log_strikes)[0], faults


def _values(
    sigma: Smiles, driver: LevyProcess, terms: Any, paths: int, key: PRNGKeyArray
) -> tuple[Array, list[Report]]:
    """The time values of the quotes on one batch of paths, and its faults."""
    schedule, date, log_strikes = terms
    walk, batch, check = plan_walk(sigma, driver, schedule, log_strikes.dtype, paths, key)
    paths_found = over_paths(at_dates, batch, None, walk)
    values, found = _prices_on(walk, *paths_found, sigma, date, log_strikes)
    return values, [check, found]


@eqx.filter_jit
def _slopes(terms: Any, sigma: Smiles, driver: LevyProcess, moves: Any, key: PRNGKeyArray) -> Array:
    """The derivatives of the prices in log sigma, and along each of the driver's `moves`."""

    def prices(values: Array, driver: LevyProcess) -> Array:
        moved = eqx.tree_at(lambda sigma: sigma.values, sigma, values)
        return _values(moved, driver, terms, _JACOBIAN_PATHS, key)[0]

    def along(move: Any) -> Array:
        return eqx.filter_jvp(lambda driver: prices(sigma.values, driver), (driver,), (move,))[1]

    # Sigma's many directions share the noise, so only the driver's few pass through the sampler.
    by_sigma = jax.jacfwd(prices)(sigma.values, driver) * sigma.values[None]
    by_sigma = by_sigma.reshape(len(by_sigma), -1)
    if moves is None:
        return by_sigma
    return jnp.concatenate([by_sigma, jax.vmap(along, out_axes=1)(moves)], axis=1)


@jax.jit
def _spreads(distances: Array, values: Array) -> tuple[Array, Array]:
    """`vol * sqrt(maturity)` at these prices, and its derivative in each."""
    ones = jnp.ones_like(values)
    return jax.jvp(lambda values: implied_spread(distances, jnp.log(values)), (values,), (ones,))


class Objective:
    """A point holds log sigma, and then the coordinates of the driver's measure.

    Residuals are weighted relative errors in volatility.
    """

    def __init__(self, model: LocalLevy, quotes: Quotes, key: PRNGKeyArray):
        self._unit = float(np.median(quotes.implied_vols))
        self._dtype = dtype = common_dtype(model)
        self._model: Any = cast(model, dtype)
        self._keys = (jax.random.fold_in(key, index) for index in itertools.count())
        self._fixed_key = next(self._keys)
        dates, date = distinct_times(quotes.maturities)
        growth = (quotes.rates - quotes.dividends) * quotes.maturities
        log_strikes = (np.log(quotes.strikes / quotes.spot) - growth).astype(dtype)
        self._terms = model._schedule(dates), date, log_strikes
        self._distances, self._scales = np.abs(log_strikes), self._unit * np.sqrt(quotes.maturities)
        spreads = (quotes.implied_vols * np.sqrt(quotes.maturities)).astype(dtype)
        self._weights = self._unit / quotes.implied_vols / np.hypot(1, self._distances / spreads)
        self._quoted = self._vols(np.exp(jax.jit(log_time_value)(self._distances, spreads)))[0]

        driver, self._coordinates, free = self._model.driver, None, 0
        if driver.measure is not None:
            self._coordinates = Coordinates(driver, select(driver, lambda driver: driver.measure))
            free = sum(start.size for start in self._coordinates.starts.values())
        self._driver_at = jax.jit(lambda free: (self._leaves(free), jax.jacfwd(self._leaves)(free)))
        self.start = np.append(np.log(self._model.sigma.values), np.zeros(free))

    def _leaves(self, free: Array) -> list[Array]:
        """The driver's fitted leaves."""
        assert self._coordinates is not None
        starts = list(self._coordinates.starts.values())
        parts = jnp.split(free, np.cumsum([start.size for start in starts])[:-1])
        position = [part.reshape(start.shape) for part, start in zip(parts, starts, strict=True)]
        return self._coordinates.values(position, self._coordinates.scales())

    def _unpack(self, point: np.ndarray) -> tuple[Smiles, LevyProcess, Any]:
        """Sigma, the driver, and the driver's change along each of its coordinates."""
        sigma = self._model.sigma
        logs, free = np.split(point.astype(self._dtype), [sigma.values.size])
        sigma = Smiles(sigma.maturities, sigma.widths, np.exp(logs).reshape(sigma.values.shape))
        if self._coordinates is None:
            return sigma, self._model.driver, None
        leaves, slopes = self._driver_at(free)
        moves = self._coordinates.as_tree([jnp.moveaxis(slope, -1, 0) for slope in slopes])
        return sigma, self._coordinates.with_values(leaves), moves

    def model(self, point: np.ndarray) -> LocalLevy:
        return eqx.tree_at(lambda m: (m.sigma, m.driver), self._model, self._unpack(point)[:2])

    def _vols(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The floored volatilities over their median, and their derivatives in the prices."""
        floored = np.clip(values, 0, 0.99) + _FLOOR * self._scales
        spreads, slopes = _spreads(self._distances, floored.astype(self._dtype))
        return np.asarray(spreads) / self._scales, np.asarray(slopes) / self._scales

    def _prices(self, point: np.ndarray, key: PRNGKeyArray, throw: bool) -> np.ndarray:
        values, checks = _values(*self._unpack(point)[:2], self._terms, _BATCH_PATHS, key)
        if throw:
            enforce(None, *checks)
        failed = any(np.asarray(check.table)[:, 0].any() for check in checks)
        return np.asarray(values, float) + (np.nan if failed else 0)

    def residuals_near(self, point: np.ndarray, paths: int) -> Callable[[np.ndarray], np.ndarray]:
        """Errors on one fixed batch, whose sampling error at `point` is found from more `paths`."""
        keys = [self._fixed_key, *itertools.islice(self._keys, max(paths - 1, 0) // _BATCH_PATHS)]
        batches = [self._prices(point, key, throw=True) for key in keys]
        offset = np.mean(batches, axis=0) - batches[0]

        def residuals(point: np.ndarray) -> np.ndarray:
            prices = self._prices(point, self._fixed_key, throw=False) + offset
            errors = self._vols(prices)[0] - self._quoted
            return np.where(np.isnan(prices), np.nan, self._weights * errors)

        return residuals

    def jacobian(self, point: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """The derivatives of `residuals`, which are those at `point`, from fresh paths."""
        keys, model = list(itertools.islice(self._keys, _JACOBIAN_BATCHES)), self._unpack(point)
        slopes = np.mean(
            map_in_threads(lambda key: _slopes(self._terms, *model, key), keys), axis=0
        )
        spreads = ((residuals / self._weights + self._quoted) * self._scales).astype(self._dtype)
        floored = np.exp(jax.jit(log_time_value)(self._distances, spreads))
        return (self._weights * self._vols(floored - _FLOOR * self._scales)[1])[:, None] * slopes

    def squared_points(self, residuals: np.ndarray) -> float:
        """The unweighted sum of squared errors, in volatility points."""
        return float(np.sum((100 * self._unit * residuals / self._weights) ** 2))
