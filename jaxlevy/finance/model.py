"""The local Lévy model of a price."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._core.arrays import Real, as_count, as_float, as_scalar, cast, common_dtype, is_traced
from .._core.faults import Fault, Report, enforce, raise_known, reporting
from .._core.parameters import POSITIVE, Checked, parameter
from .._core.raising import throwing
from .._core.sharding import noting_mesh
from ..engine.batch import Batch, over_paths
from ..engine.checks import check_start, constant_if_bad
from ..process import LevyProcess
from ..schemes.base import AbstractScheme
from ..solver.coefficients import Constant
from ..solver.sde import SDE
from ..solver.state import Coefficient
from ..solver.tracking import Maximum, Minimum
from ..sources.sobol import Sobol, as_points
from .arguments import broadcast_terms, entry_fault, positive_faults
from .black import implied_spread, unsigned
from .control import time_values
from .curve import Curve, as_curve
from .log_price import OverSpot
from .paths import Soundness, Walk, at_dates, plan_walk
from .quotes import distinct_times
from .schedule import Schedule, plan
from .smoothing import once_differentiable


def known_times(
    value: Real, name: str, faults: Callable[..., list[Fault]] = positive_faults
) -> np.ndarray:
    """Times in float64, without `faults`. They shape the computation, so they cannot be traced."""
    if is_traced(value):
        raise TypeError(
            f"{name} sets the time steps, so it must be known before compilation and has no "
            "derivative. Pass Python or NumPy numbers; fourier_price takes traced maturities."
        )
    as_float(value, name)
    times = np.asarray(value, np.float64)
    return enforce(times, faults(**{name: times}))


class _Compensator(eqx.Module):
    sigma: Coefficient
    driver: LevyProcess

    def __call__(self, t: Array, x: Array) -> Array:
        return -self.driver.cumulant(self.sigma(t, x))


class LocalLevy(Checked):
    """The price `forward(t) * exp(X_t)`, with `dX = -cumulant(sigma) dt + sigma(t, X-) dZ`.

    The drift makes `exp(X)` a martingale at any step size, so prices are free of arbitrage.

    Args:
        spot: Today's price.
        sigma: A number, or a callable of `(t, x)`, where `x` is the log of price over forward.
        driver: The process `Z`. `E exp(sigma Z)` must exist wherever a path goes.
        rates: A continuously compounded rate, or a `Curve`.
        dividends: A continuous yield, or a `Curve`.
        steps: How finely sigma is followed: no step to a date is longer than `date / steps`.
        grid: Increasing times that replace that rule, up to the last of them. Sigma is read at 0
            and at these times, and held in between, whatever is being priced.
    """

    spot: Real = parameter(POSITIVE, fixed=True)
    sigma: Coefficient  # pyright: ignore[reportGeneralTypeIssues]
    driver: LevyProcess  # pyright: ignore[reportGeneralTypeIssues]
    rates: Curve  # pyright: ignore[reportGeneralTypeIssues]
    dividends: Curve  # pyright: ignore[reportGeneralTypeIssues]
    steps: int = eqx.field(static=True)  # pyright: ignore
    grid: tuple[float, ...] = eqx.field(static=True, repr=False)  # pyright: ignore

    def __init__(
        self,
        spot: Real,
        sigma: Coefficient | Real,
        driver: LevyProcess,
        *,
        rates: Curve | Real = 0.0,
        dividends: Curve | Real = 0.0,
        steps: int = 64,
        grid: Any = (),
    ):
        if not isinstance(driver, LevyProcess):
            raise TypeError(
                f"driver must be a LevyProcess, got {type(driver).__name__}. Wrap a measure as "
                "LevyProcess(measure)."
            )
        self.spot, self.driver = as_scalar(spot, "spot"), driver
        self.sigma = sigma if callable(sigma) else Constant(as_scalar(sigma, "sigma"))
        self.rates, self.dividends = as_curve(rates, "rates"), as_curve(dividends, "dividends")
        self.steps, times = as_count(steps, "steps"), known_times(grid, "grid").ravel()
        text = "must be below the next time, got {:.7g} and then {:.7g}."
        enforce(None, [entry_fault("grid", np.diff(times) <= 0, text, times[:-1], times[1:])])
        self.grid = tuple(times.tolist())

    def forward(self, t: Real) -> Float[Array, "..."]:
        """The forward price, which is the price's mean.

        Args:
            t: Times of delivery, in years.

        Returns:
            An array with the shape of `t`.
        """
        return self.spot * jnp.exp(self._growth(as_float(t, "t")))

    def discount(self, t: Real) -> Float[Array, "..."]:
        """Today's value of 1 paid later.

        Args:
            t: Times of payment, in years.

        Returns:
            An array with the shape of `t`.
        """
        t = as_float(t, "t")
        return jnp.exp(-self.rates(t) * t)

    def sde(self) -> SDE:
        """The equation of `X`, for `simulate` and `expectation`.

        Returns:
            An `SDE`, to be started at 0.
        """
        return SDE(self.sigma, self.driver, _Compensator(self.sigma, self.driver))

    @noting_mesh
    def implied_vol(
        self,
        strikes: Real,
        maturities: Real,
        *,
        paths: int,
        key: PRNGKeyArray,
        throw: bool = True,
        scheme: AbstractScheme | None = None,
        source: Sobol | None = None,
        mesh: Mesh | None = None,
    ) -> Float[Array, "..."]:
        """Black–Scholes volatilities of European options, all priced on one set of paths.

        Args:
            strikes: One entry an option, in any order. They broadcast against `maturities`.
            maturities: In years. They cannot be traced.
            paths: The number of paths.
            key: A JAX random key.
            throw: Whether a fault raises. If not, a strike that no path passes has the volatility
                NaN, as all have under bad parameters, and compiled code never calls Python.
            scheme: How the increments are drawn, as for `price`.
            source: `Sobol()` for more accuracy from as many paths.
            mesh: Devices to share the paths among.

        Returns:
            The volatilities, in the shape to which `strikes` and `maturities` broadcast.
        """
        times = known_times(maturities, "maturities")
        strikes, *_ = broadcast_terms(strikes=strikes, maturities=times)
        if not strikes.size:
            raise ValueError("strikes and maturities are empty. Give one entry an option.")
        dates, date = distinct_times(np.broadcast_to(times, strikes.shape).ravel())
        model = self if throw else constant_if_bad(self)
        with throwing(throw):
            walk, batch, checks = model._walk(dates, strikes, paths, key, scheme, source, mesh)
        xs, soundness = over_paths(at_dates, batch, None, walk)
        vols, found = _implied_vol(model._market(), walk, xs, soundness, strikes, date, bool(throw))
        with throwing(throw):
            return enforce(vols, *checks, found)

    def _walk(
        self,
        dates: np.ndarray,
        terms: PyTree,
        paths: int,
        key: PRNGKeyArray,
        scheme: AbstractScheme | None,
        source: Sobol | None,
        mesh: Mesh | None,
        side: int | None = None,
    ) -> tuple[Walk, Batch, list[Report]]:
        """The paths to `dates`, and the traced faults of the model and of `terms`.

        `side` is given if they are for one payoff. With 1 or -1, they carry the price's maximum or
        minimum in continuous time.
        """
        dtype, paths = common_dtype(self, terms), as_count(paths, "paths", 2)
        checks = raise_known(check_start((self, terms), ()))
        if side:
            schedule = plan(dates, self.grid, self.steps)
            extreme = (Maximum if side > 0 else Minimum)(OverSpot(self._market()._growth))
        else:
            schedule, extreme = self._schedule(dates), None
        walk, batch, found = plan_walk(
            self.sigma,
            self.driver,
            schedule,
            dtype,
            paths,
            key,
            scheme=scheme,
            mesh=mesh,
            extreme=extreme,
            points=as_points(source, paths),
            one_payoff=side is not None,
        )
        return walk, batch, checks + raise_known(found)

    def _market(self) -> "LocalLevy":
        """The spot and the curves alone, so that compiled code is shared between models."""
        return eqx.tree_at(lambda model: (model.sigma, model.driver), self, (None, None))

    def _growth(self, t: Any) -> Array:
        """The log of forward over spot."""
        return (self.rates(t) - self.dividends(t)) * t

    def _schedule(self, dates: np.ndarray) -> Schedule:
        if isinstance(self.sigma, Constant):
            return plan(dates, (), 1)
        return plan(dates, self.grid, self.steps)


def as_model(model: object) -> LocalLevy:
    if not isinstance(model, LocalLevy):
        raise TypeError(
            f"model must be a LocalLevy, got {type(model).__name__}. Of a fit, pass Fit.model."
        )
    return model


@reporting
def _implied_vol(
    market: LocalLevy,
    walk: Walk,
    xs: Float[Array, "paths dates"],
    soundness: Soundness,
    strikes: Array,
    date: Array,
    throw: bool,
) -> tuple[Array, list[Fault]]:
    faults = positive_faults(strikes=strikes) + walk.faults(soundness)
    (model, strikes), paths, xs = cast((market, strikes), xs.dtype), len(xs), xs.T
    maturities = walk.dates.ts[date]
    log_strikes = jnp.log(strikes.ravel() / model.forward(maturities))
    xs, log_strikes = once_differentiable((xs, log_strikes))
    values, paying = time_values(xs, date, log_strikes)
    resolved = (paying > 0) & (values > 0) & (values < 1)
    spreads = implied_spread(unsigned(log_strikes), jnp.log(jnp.where(resolved, values, 0.5)))
    vols = jnp.where(resolved, spreads / jnp.sqrt(maturities), jnp.nan)
    text = (
        f"is {{:.7g}} at maturity {{:.7g}}, too far from the money for {paths} paths to price. Use "
        "more paths, or pass throw=False to get NaN there."
    )
    unresolved = entry_fault("strikes", ~resolved, text, strikes.ravel(), maturities)
    return vols.reshape(strikes.shape), faults + [unresolved] * throw
