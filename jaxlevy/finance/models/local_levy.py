"""The local Lévy model of a price."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from ..._core.arrays import Real, as_count, as_float, as_scalar
from ..._core.faults import enforce
from ..._core.parameters import POSITIVE, Checked, parameter
from ..._core.sharding import noting_mesh
from ...noise.base import AbstractScheme
from ...noise.random.sobol import Sobol
from ...process import LevyProcess
from ...terms.coefficients import Constant
from ...terms.sde import SDE
from ...terms.state import Coefficient
from ..arguments import entry_fault, known_times
from ..curve import Curve, as_curve
from .schedule import Schedule, schedule_to


class _Compensator(eqx.Module):
    sigma: Coefficient
    driver: LevyProcess

    def __call__(self, t: Array, x: Array) -> Array:
        sigma, (low, high) = jnp.asarray(self.sigma(t, x), x.dtype), self.driver.strip()
        exists = (sigma >= low) & (sigma <= high)
        return jnp.where(exists, -self.driver.unchecked_cumulant(sigma), jnp.nan)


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
            An `SDE`, to be started at 0. Its drift is NaN where `E exp(sigma Z)` does not exist.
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
        from ..pricing.monte_carlo import simulated_vols  # That module imports this one.

        options = {"key": key, "scheme": scheme, "mesh": mesh, "throw": bool(throw)}
        return simulated_vols(self, strikes, maturities, paths, source, **options)

    def _market(self) -> "LocalLevy":
        """The spot and the curves alone, so that compiled code is shared between models."""
        return eqx.tree_at(lambda model: (model.sigma, model.driver), self, (None, None))

    def _growth(self, t: Any) -> Array:
        """The log of forward over spot."""
        return (self.rates(t) - self.dividends(t)) * t

    def _schedule(self, dates: np.ndarray, continuous: bool = False) -> Schedule:
        """An extreme in `continuous` time needs short steps for the curves, whatever sigma is."""
        if isinstance(self.sigma, Constant) and not continuous:
            return schedule_to(dates, (), 1)
        return schedule_to(dates, self.grid, self.steps)


def as_model(model: object) -> LocalLevy:
    if not isinstance(model, LocalLevy):
        raise TypeError(
            f"model must be a LocalLevy, got {type(model).__name__}. Of a fit, pass Fit.model."
        )
    return model
