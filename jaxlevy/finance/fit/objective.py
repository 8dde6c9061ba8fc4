"""Errors in implied volatility, and their Jacobian, as functions of free coordinates."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._backend import over_paths
from ..._core.arrays import cast, common_dtype, on_host
from ..._core.faults import Fault, enforce, reporting
from ..._core.staging import fingerprint
from ...calibration.constraints import Coordinates
from ...calibration.selection import select
from ...integrate.model import stage_model
from ...integrate.simulation import Simulation
from ...noise.random.sobol import Points
from ..black import implied_spread, log_time_value
from ..data.quotes import SAME_TIME, Quotes, distinct_times
from ..models.local_levy import LocalLevy
from ..models.log_price import LogPrice, ReadingEuler
from ..models.paths import PricePaths, at_dates, prepare_paths, strip_fault
from .samples import Options, choose_paths

# The most paths in a set of Sobol points.
_SET_PATHS = 2**16
# This share of `vol * sqrt(maturity)` is added to quoted and to simulated prices. A quote too far
# out for the paths to resolve then fades from the fit, where its noise would swamp it.
_FLOOR = 5e-5
# The step of a difference in the driver's coordinates.
_DRIVER_STEP = 0.01


# As one program, so that a new point traces nothing.
@functools.partial(reporting, brief=True)
def _prepare(
    model: Any, dates: tuple[float, ...], points: Points, key: PRNGKeyArray
) -> tuple[PricePaths, list[Fault]]:
    paths, checks = prepare_paths(model, np.array(dates), (), points, key=key)
    faults = [fault for check in checks for fault in check.faults()]
    # Other paths may meet values of sigma that these do not.
    return paths, [*faults, strip_fault(paths.limits.strip, model.sigma.values)]


def _tangents(
    _: Array, number: Array, simulation: Simulation, equation: Any, _fingerprint: object
) -> tuple[Float[Array, " dates"], Float[Array, "dates knots+1"]]:
    """One path's `X`, and its slopes in the log of each knot of all periods, and in its start.

    They are taken inside the path's program, so that the directions share its noise.
    """
    values, x0 = equation.sigma.values, simulation.x0

    def run(shifts: Array) -> tuple[Array, Array]:
        moved = eqx.tree_at(lambda e: e.sigma.values, equation, values * (1 + shifts[None, :-1]))
        model = stage_model(moved, ReadingEuler(), {}, x0, values.dtype).hoisted()
        shifted = dataclasses.replace(simulation, model=model, x0=x0._replace(x=shifts[-1]))
        xs = shifted.path(number).xs.x
        return xs, xs

    return jax.jacfwd(run, has_aux=True)(jnp.zeros(values.shape[1] + 1, values.dtype))[::-1]


def _by_date(by_path: Array) -> np.ndarray:
    return np.ascontiguousarray(np.asarray(by_path).swapaxes(0, 1))


@jax.jit
def _spreads(distances: Array, values: Array) -> tuple[Array, Array]:
    """`vol * sqrt(maturity)` at these prices, and its derivative in each."""
    ones = jnp.ones_like(values)
    return jax.jvp(lambda values: implied_spread(distances, jnp.log(values)), (values,), (ones,))


class Sample(NamedTuple):
    """A few weighted paths that stand for many, near the point at which they were chosen."""

    numbers: np.ndarray
    weights: np.ndarray
    # Each option's factor on the control variate, and what its price on the many adds.
    slopes: np.ndarray
    offsets: np.ndarray


class Objective:
    """A point holds log sigma, and then the coordinates of the driver's measure.

    Residuals are weighted errors in log volatility. Every point is priced on the same Sobol paths.
    """

    def __init__(
        self, model: LocalLevy, quotes: Quotes, weights: np.ndarray, paths: int, key: PRNGKeyArray
    ):
        self._dtype = dtype = common_dtype(model)
        self._model: Any = cast(model, dtype)
        self._quotes, self._weights, self._key = quotes, weights, key
        dates, date = distinct_times(quotes.maturities)
        self._options, self._dates = Options(date, quotes.log_strikes()), tuple(dates.tolist())
        self._reads = model._schedule(dates).reads.astype(dtype)
        ends = np.asarray(self._model.sigma.maturities, float)
        self._period = np.searchsorted(ends[:-1] * (1 + SAME_TIME), dates)
        self._points = Points.for_paths(_SET_PATHS, -(-paths // _SET_PATHS))

        self._distances = abs(quotes.log_strikes()).astype(dtype)
        self._roots = quotes.maturities**0.5
        self._floors = _FLOOR * np.median(quotes.implied_vols) * self._roots
        spreads = (quotes.implied_vols * self._roots).astype(dtype)
        self._quoted = self._log_vols(np.exp(jax.jit(log_time_value)(self._distances, spreads)))[0]

        driver, self._coordinates, free = self._model.driver, None, 0
        if driver.measure is not None:
            self._coordinates = Coordinates(driver, select(driver, lambda driver: driver.measure))
            self._driver_leaves = jax.jit(self._coordinates.values)
            free = sum(start.size for start in self._coordinates.starts.values())
        self.start = np.append(np.log(self._model.sigma.values), np.zeros(free))

    def model(self, point: np.ndarray) -> LocalLevy:
        sigma, driver = self._model.sigma, self._model.driver
        logs, free = np.split(point.astype(self._dtype), [sigma.values.size])
        sigma = dataclasses.replace(sigma, values=np.exp(logs).reshape(sigma.values.shape))
        if (own := self._coordinates) is not None:
            driver = own.with_values(self._driver_leaves(own.split(free), own.scales()))
        return eqx.tree_at(lambda model: (model.sigma, model.driver), self._model, (sigma, driver))

    def _vols(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The volatilities at these prices, and their derivatives in them."""
        found = _spreads(self._distances, np.clip(values, 1e-30, 0.99).astype(self._dtype))
        return np.asarray(found[0]) / self._roots, np.asarray(found[1]) / self._roots

    def _log_vols(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same for the logs of the volatilities, after the floor."""
        vols, slopes = self._vols(np.maximum(values, 0) + self._floors)
        return np.log(vols), slopes / vols

    def _prepared(self, model: LocalLevy, key: PRNGKeyArray) -> PricePaths:
        return enforce(*_prepare(model, self._dates, self._points, key))

    def _paths(
        self, point: np.ndarray, numbers: np.ndarray, key: PRNGKeyArray | None = None
    ) -> np.ndarray:
        """`X` by date and path. It raises `ValueError` at a point that is not allowed."""
        paths = self._prepared(self.model(point), self._key if key is None else key)
        xs, diagnostics = over_paths(at_dates, len(numbers), numbers, paths.simulation)
        limits, diagnostics = on_host((paths.limits, diagnostics))
        return enforce(_by_date(xs), limits.faults(diagnostics))

    def sample(self, point: np.ndarray, paths: int, count: int) -> Sample:
        """`count` of the first `paths` paths, which give the prices of all at `point`."""
        xs = self._paths(point, np.arange(paths, dtype=np.int32))
        priced = self._options.price(xs)
        numbers, weights = choose_paths(xs, priced, count)
        own = self._options.weighted_prices(xs[:, numbers], weights, priced.slopes)
        return Sample(numbers, weights, priced.slopes, priced.values - own)

    def _prices(self, sample: Sample, xs: np.ndarray) -> np.ndarray:
        return self._options.weighted_prices(xs, sample.weights, sample.slopes) + sample.offsets

    def residuals(self, sample: Sample, point: np.ndarray) -> np.ndarray:
        """It raises `ValueError` at a point that is not allowed."""
        prices = self._prices(sample, self._paths(point, sample.numbers))
        return self._weights * (self._log_vols(prices)[0] - self._quoted)

    def jacobian(self, sample: Sample, point: np.ndarray) -> np.ndarray:
        """The derivatives of `residuals`."""
        model, numbers = self.model(point), sample.numbers
        equation = LogPrice(model.sigma, model.driver, self._reads)
        shared = self._prepared(model, self._key).simulation, equation, fingerprint(equation)
        xs, tangents = map(_by_date, over_paths(_tangents, len(numbers), numbers, *shared))
        in_sigma = self._options.slopes_by_period(
            xs, tangents, sample.weights, sample.slopes, self._period
        )
        prices, columns = self._prices(sample, xs), [in_sigma]
        # Jumps move continuously with the driver, so differences serve, and compile nothing.
        for coordinate in range(in_sigma.shape[1], len(point)):
            step = _DRIVER_STEP * np.eye(1, len(point), coordinate)[0]
            try:
                moved = self._paths(point + step, sample.numbers)
            except ValueError:
                moved = self._paths(point + (step := -step), sample.numbers)
            columns.append((self._prices(sample, moved) - prices)[:, None] / step.sum())
        return (self._weights * self._log_vols(prices)[1])[:, None] * np.hstack(columns)

    def squared_points(self, residuals: np.ndarray) -> float:
        """The unweighted sum of squared errors in volatility points, of the quotes that count."""
        used = self._weights > 0
        vols = np.exp(self._quoted[used])
        return float(np.sum((100 * vols * np.expm1(residuals[used] / self._weights[used])) ** 2))

    def fresh_vols(self, point: np.ndarray, paths: int, key: PRNGKeyArray) -> np.ndarray:
        """The model's volatilities on other paths, with NaN for a strike that none passes."""
        priced = self._options.price(self._paths(point, np.arange(paths, dtype=np.int32), key))
        resolved = (priced.paying > 0) & (priced.values > 0)
        return np.where(resolved, self._vols(priced.values)[0], np.nan)
