"""Monte Carlo prices and Greeks."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._core.arrays import as_count, cast, common_dtype
from .._core.faults import Fault, compiled, report
from ..estimation.estimate import Estimate, from_samples
from ..measures.base import model_faults
from .model import LocalLevy, as_model
from .paths import controlled, misses_mean, sample
from .payoffs import AbstractOption, Marks
from .schedule import Schedule
from .smoothing import first_order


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


def price(model: LocalLevy, option: AbstractOption, *, paths: int, key: PRNGKeyArray) -> Estimate:
    """Today's value of an option, with its standard error.

    `jax.grad` of the value is right in the model's and the option's parameters, also for a
    digital or a barrier: the payoff is exact, and only its derivative is smoothed.

    Args:
        model: The model of the underlying.
        option: A `European`, `Digital`, `Asian`, `Lookback` or `Barrier`.
        paths: The number of paths.
        key: A JAX random key.
    """
    return _price(*_prepare(model, option, paths), key)


def greeks(model: LocalLevy, option: AbstractOption, *, paths: int, key: PRNGKeyArray) -> Greeks:
    """The price, delta, gamma, vega and rho by autodiff on one set of paths, as for `price`."""
    return _greeks(*_prepare(model, option, paths), key)


def _prepare(model: Any, option: Any, paths: Any) -> tuple[Any, Any, Schedule, int]:
    if not isinstance(option, AbstractOption):
        raise TypeError(f"option must be an option such as European(100, 1.0), got {option!r}.")
    schedule = as_model(model)._schedule(option._dates())
    return model, option, schedule, as_count(paths, "paths", 2)


def _payoffs(
    model: LocalLevy,
    option: AbstractOption,
    schedule: Schedule,
    paths: int,
    key: PRNGKeyArray,
    shifts: tuple[Any, Any],
) -> tuple[Array, tuple[Marks, Array, list[Fault]]]:
    """Each path's discounted payoff, with sigma and the rates shifted."""
    growth = model._growth(schedule.dates) + shifts[1] * schedule.dates

    def keep(xs: Array) -> tuple[Marks, Array]:
        path = xs + growth[:, None]
        return Marks(path[0], path[-1], option._summarise(path)), option._control(jnp.expm1(xs))

    sigma, driver = model.sigma, model.driver
    (marks, control), faults = sample(sigma, driver, schedule, keep, paths, key, shifts[0])
    marks, control = first_order((marks, control))
    if not option._is_bounded():
        message = (
            "The simulated price has {:.3g} times its true mean: the rest lies in paths too rare "
            "to draw, and this payoff depends on them. Price a put and use parity, or use "
            "fourier_price or more paths."
        )
        faults.append(Fault(misses_mean(control), message, (1 + control.mean(),)))
    maturity = schedule.dates[-1]
    discount = model.discount(maturity) * jnp.exp(-shifts[1] * maturity)
    return discount * option._pay(model.spot, marks), (marks, control, faults)


def _estimate(samples: Array, control: Array) -> Estimate:
    return from_samples(jnp.moveaxis(controlled(samples, control), -1, 0))


@compiled
def _price(
    model: LocalLevy, option: AbstractOption, schedule: Schedule, paths: int, key: PRNGKeyArray
) -> tuple[Estimate, list[Fault]]:
    faults = model_faults((model, option)) + option._faults(model.spot)
    model, option, schedule = cast((model, option, schedule), common_dtype(model, option))
    payoffs, (_, control, failures) = _payoffs(model, option, schedule, paths, key, (0.0, 0.0))
    return _estimate(payoffs, control), faults + failures


@compiled
def _greeks(
    model: LocalLevy, option: AbstractOption, schedule: Schedule, paths: int, key: PRNGKeyArray
) -> tuple[Greeks, list[Fault]]:
    faults = model_faults((model, option)) + option._faults(model.spot)
    model, option, schedule = cast((model, option, schedule), common_dtype(model, option))
    zero, one = jnp.zeros_like(model.spot), jnp.ones_like(model.spot)

    def shifted(shifts: Any) -> Any:
        payoffs, (marks, control, failures) = _payoffs(model, option, schedule, paths, key, shifts)
        return payoffs, (payoffs, marks, control, report(failures))

    jacobian = jax.jacfwd(shifted, has_aux=True)
    (vega, rho), (payoffs, marks, control, found) = jacobian((zero, zero))
    rows = zip(found.table, found.messages, strict=True)
    failures = [Fault(row[0] > 0, message, tuple(row[1:])) for row, message in rows]
    discount = model.discount(schedule.dates[-1])

    def slope(spot: Array) -> Array:
        return jax.jvp(lambda spot: discount * option._pay(spot, marks), (spot,), (one,))[1]

    delta, gamma = jax.jvp(slope, (model.spot,), (one,))
    columns = (payoffs, delta, gamma, vega, rho)
    return Greeks(*(_estimate(column, control) for column in columns)), faults + failures
