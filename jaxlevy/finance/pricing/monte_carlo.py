"""Monte Carlo prices, Greeks and implied volatilities."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..._backend import over_paths
from ..._core.arrays import Real, as_count, cast
from ..._core.derivatives import frozen
from ..._core.faults import Fault, enforce, reporting
from ..._core.raising import throwing
from ..._core.sharding import noting_mesh, plain_jit
from ..._core.staging import Staged
from ...estimation.estimate import Estimate, from_samples
from ...estimation.events import READ_PATHS, event_size
from ...integrate.checks import constant_if_bad
from ...noise.base import AbstractScheme
from ...noise.drivers import Gradient, as_scheme
from ...noise.random.sobol import Sobol, as_points
from ..arguments import broadcast_terms, entry_fault, known_times, positive_faults
from ..black import implied_spread, unsigned
from ..data.quotes import distinct_times
from ..models.local_levy import LocalLevy, as_model
from ..models.log_price import PriceState
from ..models.paths import Diagnostics, Limits, at_dates, prepare_paths
from .control import controlled, misses_mean, time_values
from .payoffs import AbstractOption, Asian, European, Marks, Summary
from .smoothing import already_differentiated, once_differentiable


class Greeks(NamedTuple):
    """A price and its derivatives, each with a standard error.

    Attributes:
        price: Today's value.
        delta: The derivative in the spot. Sigma is a function of moneyness, so it moves along.
        gamma: The second derivative in the spot.
        vega: The derivative in a constant added to sigma.
        rho: The derivative in a constant added to the zero rates.
    """

    price: Estimate
    delta: Estimate
    gamma: Estimate
    vega: Estimate
    rho: Estimate


def price(
    model: LocalLevy,
    option: AbstractOption,
    *,
    paths: int,
    key: PRNGKeyArray,
    scheme: AbstractScheme | None = None,
    source: Sobol | None = None,
    gradient: Gradient = "pathwise",
    mesh: Mesh | None = None,
) -> Estimate:
    """Today's value of an option, with its standard error.

    `jax.grad` of the value is right in the model's and the option's parameters, also for a
    digital or a barrier: the payoff is exact, and only its derivative is smoothed.

    Args:
        model: The model of the underlying.
        option: A `European`, `Digital`, `Asian`, `Lookback` or `Barrier`.
        paths: The number of paths.
        key: A JAX random key.
        scheme: How the increments are drawn. The drift is always that of the true driver, so a
            coarse cutoff biases the price's mean too.
        source: `Sobol()` for more accuracy from as many paths. The standard error then comes from
            the spread between its copies.
        gradient: `"pathwise"` or `"score"`, as for `simulate`. The weights are applied here.
        mesh: Devices to share the paths among. They do not change the result.

    Returns:
        The value and its standard error, each with the shape of the option's strike.

    Example:
        ```python
        import jax
        import jaxlevy as jl
        from jaxlevy import finance

        driver = jl.LevyProcess(jl.NIG(alpha=6.1882, beta=-3.8941, delta=0.1622))
        model = finance.LocalLevy(100.0, 1.0, driver, rates=0.0367)
        option = finance.Asian(100.0, 1.0, dates=12, include_spot=True)
        print(finance.price(model, option, paths=50_000, key=jax.random.key(0)))  # about 5.06
        ```
    """
    scheme = as_scheme(scheme, gradient)
    return _simulate(_price, model, option, paths, source, key=key, scheme=scheme, mesh=mesh)


def greeks(
    model: LocalLevy,
    option: AbstractOption,
    *,
    paths: int,
    key: PRNGKeyArray,
    scheme: AbstractScheme | None = None,
    source: Sobol | None = None,
    mesh: Mesh | None = None,
) -> Greeks:
    """The price, delta, gamma, vega and rho, by automatic differentiation on one set of paths.

    Args:
        model: The model of the underlying.
        option: A `European`, `Digital`, `Asian`, `Lookback` or `Barrier`.
        paths: The number of paths.
        key: A JAX random key.
        scheme: How the increments are drawn, as for `price`.
        source: `Sobol()` for more accuracy from as many paths.
        mesh: Devices to share the paths among.

    Returns:
        Five estimates, each with the shape of the option's strike.

    Example:
        ```python
        import jax
        import jaxlevy as jl
        from jaxlevy import finance

        model = finance.LocalLevy(100.0, 0.2, jl.LevyProcess(volatility=1.0))
        call = finance.European(100.0, 1.0)
        print(finance.greeks(model, call, paths=50_000, key=jax.random.key(0)).delta)  # about 0.54
        ```
    """
    return _simulate(_greeks, model, option, paths, source, key=key, scheme=scheme, mesh=mesh)


class _Kept(NamedTuple):
    """What a payoff needs of a path."""

    marks: Marks
    control: Float[Array, "..."]
    # For Greeks, the marks' derivatives in sigma and in the rates, on a last axis.
    slopes: Marks | None
    diagnostics: Diagnostics | None
    score: Float[Array, "..."] | None = None


@noting_mesh
def _simulate(
    finish: Any, model: PyTree, option: Any, count: int, source: Any, **options: Any
) -> Any:
    """`_price` or `_greeks` of what the option keeps of `count` paths."""
    if not isinstance(option, AbstractOption):
        raise TypeError(f"option must be an option such as European(100, 1.0), got {option!r}.")
    model, count = as_model(model), as_count(count, "paths", 2)
    # An option with no time left needs no step, but its arguments get the same checks.
    dates, side = (option._dates(), option._watched_side) if option.maturity else (np.ones(1), 0)
    points = as_points(source, count)
    paths, checks = prepare_paths(model, dates, option, points, side=side, **options)
    market, option = cast((model._market(), option), dtype := paths.dates.dtype)
    if option.maturity:
        start = paths.start if finish is _greeks else None
        shared = paths.simulation, option._summary(), *_set_up(market, paths.dates, start)
        kept = over_paths(_keep, count, None, *shared, mesh=options["mesh"])
    else:
        zero, flat = np.zeros(count, dtype), np.zeros((count, 2), dtype)
        kept = _Kept(Marks(*[zero] * 3), zero, Marks(*[flat] * 3), None)  # pyright: ignore[reportArgumentType]
    result, found = finish(paths.limits, paths.copies, market, option, kept)
    return enforce(result, *checks, found)


@plain_jit
def _set_up(
    market: LocalLevy, dates: Array, start: Staged | None
) -> tuple[Array, PriceState | None]:
    """The forward's growth to the dates, and the start's derivatives in its two shifts."""
    directions = start and jax.jacfwd(lambda shifts: start(shifts)[0])(jnp.zeros(2, dates.dtype))
    return market._growth(dates), directions


def _keep(
    number: Array,
    _: None,
    simulation: Any,
    summary: Summary,
    growth: Float[Array, " dates"],
    directions: PriceState | None,
) -> _Kept:
    """One path. Its derivatives are taken here, so that the directions share its noise."""

    def from_start(x0: PriceState) -> tuple[Marks, _Kept]:
        ends = dataclasses.replace(simulation, x0=x0).path(number)
        path = ends.xs.x + growth + x0.rate_shift * simulation.saving.ts
        marks = Marks(path[0], path[-1], ends.tracked.get("extreme", summary.of(path)))
        control = summary.control(ends.xs.x)
        return marks, _Kept(marks, control, None, Diagnostics.of(ends), ends.score)

    def along(direction: PriceState) -> tuple[Marks, _Kept]:
        return jax.jvp(from_start, (simulation.x0,), (direction,), has_aux=True)[1:]

    if directions is None:
        return from_start(simulation.x0)[1]
    slopes, kept = jax.vmap(along, out_axes=(0, None))(directions)
    return kept._replace(slopes=slopes)


def _faults(limits: Limits, option: AbstractOption, kept: _Kept) -> list[Fault]:
    faults = [] if kept.diagnostics is None else limits.faults(kept.diagnostics)
    if not option._is_bounded():
        message = (
            "The simulated price has {:.3g} times its true mean: the rest lies in paths too rare "
            "to draw, or is lost to a coarse cutoff, and this payoff depends on it. Price a put "
            "and use parity, or use fourier_price or more paths."
        )
        faults.append(Fault(misses_mean(kept.control), message, (1 + kept.control.mean(),)))
    return faults


def _discount(market: LocalLevy, option: AbstractOption) -> Array:
    return market.discount(jnp.asarray(option.maturity, market.spot.dtype))


def _estimate(
    copies: int | None, control: Array, samples: Array, event: Array, score: Array | None = None
) -> Estimate:
    return from_samples(jnp.moveaxis(controlled(samples, control), -1, 0), copies, event, score)


def _event_size(market: LocalLevy, option: AbstractOption, marks: Marks) -> Array:
    """What one path's exercise adds. Deep in the money, the control leaves the opposite payoff."""
    # As one array, the marks compile sooner.
    market, option, rows = frozen((market, option, jnp.stack([v[:READ_PATHS] for v in marks], 1)))
    sides = [option]
    if isinstance(option, European | Asian):
        sides.append(dataclasses.replace(option, call=not option.call))

    def pay(rows: Array) -> Array:
        payoffs = [side._pay(market.spot, Marks(*rows.T)) for side in sides]
        return jnp.moveaxis(jnp.stack(payoffs), -1, 0)

    size = event_size(pay, rows, pay(rows)).max(axis=0)
    return _discount(market, option) * size * (option.maturity > 0)


@reporting
def _price(
    limits: Limits, copies: int | None, market: LocalLevy, option: AbstractOption, kept: _Kept
) -> tuple[Estimate, list[Fault]]:
    marks, control = once_differentiable((kept.marks, kept.control))
    payoffs = _discount(market, option) * option._pay(market.spot, marks)
    event = _event_size(market, option, marks)
    return _estimate(copies, control, payoffs, event, kept.score), _faults(limits, option, kept)


@reporting
def _greeks(
    limits: Limits, copies: int | None, market: LocalLevy, option: AbstractOption, kept: _Kept
) -> tuple[Greeks, list[Fault]]:
    spot, discount = market.spot, _discount(market, option)
    marks, control = once_differentiable((kept.marks, kept.control))
    slopes = already_differentiated(kept.slopes)

    def pay(spot: Array, marks: Marks) -> Array:
        return discount * option._pay(spot, marks)

    def along(slopes: Marks) -> Array:
        return jax.jvp(lambda marks: pay(spot, marks), (marks,), (slopes,))[1]

    def in_spot(spot: Array) -> Array:
        return jax.jvp(lambda spot: pay(spot, marks), (spot,), (jnp.ones_like(spot),))[1]

    payoffs, (vega, rho) = pay(spot, marks), jax.vmap(along, -1)(slopes)
    delta, gamma = jax.jvp(in_spot, (spot,), (jnp.ones_like(spot),))
    # The rates also move the discount.
    columns = (payoffs, delta, gamma, vega, rho - option.maturity * payoffs)
    # An event's payoff changes over about one deviation of the log price.
    event, deviation = _event_size(market, option, marks), marks.last.std()
    steep = jnp.where(deviation > 1e-6, 1 / deviation, 0)
    moves = jnp.sqrt(jnp.mean(slopes.last**2, axis=0)) * steep
    scales = frozen((1, steep / spot, (steep / spot) ** 2, *moves))
    found = (_estimate(copies, control, v, event * s) for v, s in zip(columns, scales, strict=True))
    return Greeks(*found), _faults(limits, option, kept)


def simulated_vols(
    model: LocalLevy, strikes: Real, maturities: Real, count: int, source: Any, **options: Any
) -> Float[Array, "..."]:
    """`LocalLevy.implied_vol`."""
    times, count = known_times(maturities, "maturities"), as_count(count, "paths", 2)
    strikes, *_ = broadcast_terms(strikes=strikes, maturities=times)
    if not strikes.size:
        raise ValueError("strikes and maturities are empty. Give one entry an option.")
    dates, date = distinct_times(np.broadcast_to(times, strikes.shape).ravel())
    points, throw = as_points(source, count), options["throw"]
    model = model if throw else constant_if_bad(model)
    with throwing(throw):
        paths, checks = prepare_paths(model, dates, strikes, points, **options)
    xs, diagnostics = over_paths(at_dates, count, None, paths.simulation, mesh=options["mesh"])
    quotes = strikes, paths.dates[date], date
    vols, found = _implied_vol(model._market(), paths.limits, xs, diagnostics, *quotes, throw)
    with throwing(throw):
        return enforce(vols, *checks, found)


@reporting
def _implied_vol(
    market: LocalLevy,
    limits: Limits,
    xs: Float[Array, "paths dates"],
    diagnostics: Diagnostics,
    strikes: Array,
    maturities: Array,
    date: Array,
    throw: bool,
) -> tuple[Array, list[Fault]]:
    faults = positive_faults(strikes=strikes) + limits.faults(diagnostics)
    (model, strikes), paths, xs = cast((market, strikes), xs.dtype), len(xs), xs.T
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
