"""Monte Carlo prices and Greeks."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._core.arrays import cast
from .._core.faults import Fault, enforce, reporting
from .._core.sharding import noting_mesh
from ..engine.batch import Chunk, over_paths
from ..estimation.estimate import Estimate, from_samples
from ..schemes.base import AbstractScheme
from ..sources.sobol import Sobol
from .control import controlled, misses_mean
from .model import LocalLevy, as_model
from .paths import Soundness, Walk
from .payoffs import AbstractOption, Marks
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
    return _simulate(_marks, _price, model, option, paths, key, scheme, source, mesh)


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
    return _simulate(_marks_and_slopes, _greeks, model, option, paths, key, scheme, source, mesh)


@noting_mesh
def _simulate(keep: Any, finish: Any, model: PyTree, option: Any, *settings: Any) -> Any:
    """`finish` of what `keep` makes of each chunk of paths."""
    if not isinstance(option, AbstractOption):
        raise TypeError(f"option must be an option such as European(100, 1.0), got {option!r}.")
    model = as_model(model)
    # An option with no time left needs no step, but its arguments get the same checks.
    expired = option.maturity == 0
    dates, side = (np.ones(1), 0) if expired else (option._dates(), option._watched_side)
    walk, batch, checks = model._walk(dates, option, *settings, side=side)
    market, option = cast((model._market(), option), walk.grid.dtype)
    kept = over_paths(keep, batch, None, walk, market, option)
    result, found = finish(walk, market, option, kept)
    return enforce(result, *checks, found)


class _Kept(NamedTuple):
    """What a payoff needs of each path."""

    marks: Marks
    control: Float[Array, " paths"]
    soundness: Soundness


def _marks(
    chunk: Chunk, walk: Walk, market: LocalLevy, option: AbstractOption, shifts: Any = (0.0, 0.0)
) -> _Kept:
    """`shifts` are added to sigma and to the rates."""
    xs, soundness, extreme = (
        walk.watch(chunk, *shifts) if option.maturity else (*walk.rest(chunk), None)
    )
    dates, xs = walk.dates.ts if option.maturity else jnp.zeros(1, xs.dtype), xs.T
    path = xs + (market._growth(dates) + shifts[1] * dates)[:, None]
    marks = Marks(path[0], path[-1], option._summarise(path) if extreme is None else extreme)
    return _Kept(marks, option._control(jnp.expm1(xs)), soundness)


def _marks_and_slopes(
    chunk: Chunk, walk: Walk, market: LocalLevy, option: AbstractOption
) -> tuple[_Kept, Marks]:
    """Also the marks' derivatives in sigma and in the rates, on a last axis."""

    def shifted(shifts: Array) -> tuple[Marks, _Kept]:
        kept = _marks(chunk, walk, market, option, shifts)
        return kept.marks, kept

    slopes, kept = jax.jacfwd(shifted, has_aux=True)(jnp.zeros(2, walk.grid.dtype))
    return kept, slopes


def _faults(walk: Walk, option: AbstractOption, kept: _Kept) -> list[Fault]:
    faults = walk.faults(kept.soundness)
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


def _estimate(walk: Walk, samples: Array, control: Array) -> Estimate:
    return from_samples(jnp.moveaxis(controlled(samples, control), -1, 0), walk.copies)


@reporting
def _price(
    walk: Walk, market: LocalLevy, option: AbstractOption, kept: _Kept
) -> tuple[Estimate, list[Fault]]:
    marks, control = once_differentiable((kept.marks, kept.control))
    payoffs = _discount(market, option) * option._pay(market.spot, marks)
    return _estimate(walk, payoffs, control), _faults(walk, option, kept)


@reporting
def _greeks(
    walk: Walk, market: LocalLevy, option: AbstractOption, found: tuple[_Kept, Marks]
) -> tuple[Greeks, list[Fault]]:
    kept, spot, discount = found[0], market.spot, _discount(market, option)
    marks, control = once_differentiable((kept.marks, kept.control))
    slopes = already_differentiated(found[1])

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
    faults = _faults(walk, option, kept)
    return Greeks(*(_estimate(walk, column, control) for column in columns)), faults
