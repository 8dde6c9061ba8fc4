"""Fitting sigma and the driver to implied volatilities."""

import functools
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from tqdm import tqdm

from ..._core.arrays import Real, as_count, is_traced
from ...calibration.fit import Fit
from ...calibration.least_squares import LeastSquares
from ...noise.random.threefry import as_key
from ...process import LevyProcess
from ..curve import Curve, rates_to
from ..data.chain import Chain
from ..data.quotes import Quotes, as_numbers, as_quotes
from .objective import Objective
from .start import first_guess, roughness
from .weights import find_wild, half_spreads, residual_weights

# The steps of a round are taken on a sample of about this many paths.
_SAMPLE_PATHS = 2**14
# The first rounds use this many paths at most, and the last ones all.
_ROUGH_PATHS = 2**17
# A round has so many steps. It is repeated, up to a limit, while it gains this share of the cost.
_ROUND_STEPS = 3
_ROUGH_ROUNDS, _ROUGH_GAIN, _FINE_ROUNDS, _FINE_GAIN = 8, 0.5, 4, 0.15
# Beyond this weighted relative error, a quote pulls no harder.
_ROBUST_ERROR = 0.03
# A miss of this much in log volatility is named, within so many deviations of the forward.
_FAR_MISS, _RESOLVED, _MOST_NAMED = 0.2, 2.5, 5


class SurfaceFit(Fit):
    """The `Fit` that `fit_surface` returns, with its quality on paths that it has not seen.

    Attributes:
        model: The fitted `LocalLevy`.
        losses: The unweighted sum of squared errors, in volatility points, before each step.
        stopped: `None`, unless the fit was interrupted.
        implied_vols: The model's at each quote, or NaN where no path passes the strike.
        rmse: Their root mean squared error, as a fraction: 0.01 is one volatility point. It leaves
            out those that are NaN, wild or of weight 0.
        inside: The share of all quotes that are priced inside their spread, if there are spreads.
        wild: The indices of the quotes that were left out as wild.
    """

    implied_vols: Float[Array, " quotes"] | None = None
    rmse: float | None = eqx.field(static=True, default=None)
    inside: float | None = eqx.field(static=True, default=None)
    wild: tuple[int, ...] = eqx.field(static=True, default=())

    def __repr__(self) -> str:
        if self.rmse is None or not eqx.is_array(self.implied_vols) or is_traced(self):
            return super().__repr__()
        parts = [f"RMSE {100 * self.rmse:.2f} volatility points"]
        if self.inside is not None:
            parts.append(f"{self.inside:.1%} of the quotes inside their spread")
        if unpriced := np.isnan(np.asarray(self.implied_vols)).sum():
            parts.append(f"{unpriced:,} too far out to price")
        if self.wild:
            parts.append(f"{len(self.wild):,} left out as wild")
        return f"{super().__repr__()}\n  on fresh paths: {', '.join(parts)}"


def fit_surface(
    spot: Real | Chain,
    strikes: Real = None,
    maturities: Real = None,
    implied_vols: Real = None,
    *,
    rates: Curve | Real = None,
    dividends: Curve | Real = 0.0,
    key: PRNGKeyArray,
    weights: Real = None,
    driver: LevyProcess | None = None,
    smoothness: float = 1.0,
    paths: int = 2**20,
    steps: int = 16,
    progress: bool = False,
) -> SurfaceFit:
    """Fit a `LocalLevy` model, its sigma and its driver together, to implied volatilities.

    Call it as `fit_surface(chain, key=key)`, or with the spot, three arrays and `rates`. It
    minimises weighted errors in volatility plus a penalty on a rough sigma, by Gauss–Newton steps
    on derivatives through the simulation. A quote that lies far off the smile of its neighbours is
    left out, and named in a warning.

    Args:
        spot: Today's price of the underlying, or a `Chain` or `Quotes`, which holds the rest too.
        strikes: One entry a quote, in any order, as a list, an array or a pandas Series.
        maturities: In years, one a quote or one for all.
        implied_vols: As fractions: 0.2 is 20%.
        rates: Continuously compounded zero rates: one a quote, one for all, or a `Curve`.
        dividends: Continuous dividend yields, in the same forms.
        key: A JAX random key.
        weights: A factor on each quote's squared error in volatility. Only their ratios matter,
            and 0 leaves a quote out. By default an error counts relative to its spread, or with
            no spreads, relative to its volatility and less as the strike is further out.
        driver: The start for the driver, whose measure is fitted. The default has `Kou` jumps
            scaled to the maturities, and a volatility of 1.
        smoothness: A factor on the penalty. Raise it for noisy quotes.
        paths: The Sobol paths behind the last steps, which set the fit's sampling error. They are
            rounded up to a multiple of 16,384.
        steps: No time step to a maturity is longer than `maturity / steps`.
        progress: Whether to show a progress bar.

    Returns:
        A `SurfaceFit`. Its `model` is a `LocalLevy`, and its `losses` are the unweighted sums of
        squared errors, in volatility points, at the start of each step.

    Example:
        ```python
        import jax
        from jaxlevy import finance

        strikes, vols = [90, 95, 100, 105, 110], [0.24, 0.22, 0.2, 0.19, 0.185]
        key = jax.random.key(0)
        fit = finance.fit_surface(100.0, strikes, 0.25, vols, rates=0.04, key=key, paths=2**14)
        print(fit.implied_vols)
        ```
    """
    given = (spot, strikes, maturities, implied_vols, rates, dividends)
    if is_traced((given, key, driver, weights)):
        raise TypeError("fit_surface compiles its own steps. Call it outside jit, vmap and grad.")
    if not 0 <= smoothness < np.inf:
        raise ValueError(f"smoothness must be finite and at least 0, got {smoothness!r}.")
    chain, keys = _as_chain(given), jax.random.split(as_key(key))
    paths = -(-as_count(paths, "paths") // _SAMPLE_PATHS) * _SAMPLE_PATHS
    quotes, spreads = chain.quotes, half_spreads(chain.quotes, chain.bid_vols, chain.ask_vols)
    weights = residual_weights(quotes, spreads, weights)
    wild = find_wild(quotes, spreads, weights > 0)
    _warn_of("Left out as far off the smile of the other quotes", wild, quotes)
    weights = np.where(wild, 0, weights)

    start = first_guess(quotes, weights > 0, driver, as_count(steps, "steps"))
    objective = Objective(start, quotes, weights, paths, keys[0])
    penalty = roughness(start.sigma, len(objective.start), smoothness)
    point, losses, stopped = _minimise(objective, penalty, paths, progress)
    fit = functools.partial(
        SurfaceFit,
        objective.model(point),
        losses,
        stopped,
        wild=tuple(np.flatnonzero(wild).tolist()),
    )
    if stopped:
        warnings.warn(stopped, RuntimeWarning, stacklevel=2)
        return fit()
    vols, inside = objective.fresh_vols(point, paths, keys[1]), None
    errors = (vols - quotes.implied_vols)[(weights > 0) & np.isfinite(vols)]
    # Further out, a miss may be sampling error.
    near = abs(quotes.log_strikes()) < _RESOLVED * vols * np.sqrt(quotes.maturities)
    margin = _FAR_MISS + (0 if spreads is None else spreads)
    missed = (weights > 0) & near & (abs(np.log(vols / quotes.implied_vols)) > margin)
    _warn_of("The fit stays far from these quotes, which may be wrong", missed, quotes)
    if spreads is not None:
        inside = float(np.mean((vols >= chain.bid_vols) & (vols <= chain.ask_vols)))
    rmse = float(np.sqrt(np.mean(errors**2))) if len(errors) else None
    return fit(implied_vols=jnp.asarray(vols, float), rmse=rmse, inside=inside)


def _as_chain(given: tuple[Any, ...]) -> Chain:
    first, others = given[0], dict(zip(Quotes._fields[1:5], given[1:5], strict=True))
    if isinstance(first, Chain | Quotes):
        passed = [name for name, value in others.items() if value is not None]
        if passed or isinstance(given[5], Curve) or np.any(given[5]):
            raise TypeError(
                f"The {type(first).__name__} holds its own {(passed or ['dividends'])[0]}. Leave "
                "that argument out, or pass it to read_chain."
            )
        chain = first if isinstance(first, Chain) else Chain(first)
    elif missing := [name for name, value in others.items() if value is None]:
        raise TypeError(f"fit_surface needs {', '.join(missing)}, or a Chain in place of the spot.")
    else:
        chain = Chain(Quotes(*given))
    # A maturity that is not a number is for `as_quotes` to name.
    times = np.nan_to_num(as_numbers(chain.quotes.maturities, "maturities"))
    fields = *chain.quotes[:4], *(rates_to(times, rates) for rates in chain.quotes[4:])
    return Chain(as_quotes(fields), chain.bid_vols, chain.ask_vols)


def _warn_of(problem: str, flags: np.ndarray, quotes: Quotes) -> None:
    named = [
        f"implied_vols[{i}] = {quotes.implied_vols[i]:.4g} at strike {quotes.strikes[i]:.7g} and "
        f"maturity {quotes.maturities[i]:.4g}"
        for i in np.flatnonzero(flags)[:_MOST_NAMED]
    ]
    if named:
        named += [f"and {flags.sum() - len(named)} more"] * int(flags.sum() > len(named))
        warnings.warn(f"{problem}: {'; '.join(named)}.", RuntimeWarning, stacklevel=3)


def _minimise(
    objective: Objective, penalty: Any, paths: int, progress: bool
) -> tuple[np.ndarray, Array, str | None]:
    """The last point, the losses, and what stopped the steps if anything did."""
    descent, losses, stopped = LeastSquares(objective.start, penalty, _ROBUST_ERROR), [], None
    # Each knot needs some paths.
    chosen = _SAMPLE_PATHS * (1 if len(objective.start) < 200 else 2)

    def take_round(paths: int, bar: tqdm) -> float:
        sample = objective.sample(descent.point, paths, chosen)
        residuals, jacobian = (
            functools.partial(f, sample) for f in (objective.residuals, objective.jacobian)
        )
        errors = residuals(descent.point)
        start = descent.cost(descent.point, errors)
        for _ in range(_ROUND_STEPS):
            losses.append(objective.squared_points(errors))
            errors, stalled = descent.step(errors, residuals, jacobian)
            bar.update()
            if stalled:
                break
        return 1 - descent.cost(descent.point, errors) / start

    stages = (
        (min(paths, _ROUGH_PATHS), _ROUGH_ROUNDS, _ROUGH_GAIN),
        (paths, _FINE_ROUNDS, _FINE_GAIN),
    )
    try:
        with tqdm(desc="fit_surface", unit="step", disable=not progress) as bar:
            for count, rounds, gain in stages:
                for _ in range(rounds):
                    if not take_round(count, bar) > gain:
                        break
    except KeyboardInterrupt:
        stopped = f"The fit was interrupted at step {len(losses)}. Fit.model is the latest model."
    return descent.point, jnp.asarray(np.array(losses), float), stopped
