"""Paths of the log of price over forward, and their means with a control variate."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._core.faults import Fault
from ..process import LevyProcess
from ..schemes.random import key_words
from ..solver.coefficients import Constant
from ..solver.sde import Coefficient, evaluate_coefficient
from ..solver.simulate import increments
from .schedule import Schedule

T = TypeVar("T")

# The most increments that are held at once, on a CPU and on an accelerator.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 2**19, 2**26


def as_key(key: Any) -> PRNGKeyArray:
    return jax.random.wrap_key_data(jnp.stack(key_words(key)), impl="threefry2x32")


def strip_fault(driver: LevyProcess, sigma: Array) -> Fault:
    low, high = driver._strip()
    message = (
        "sigma reached {:.7g}, where the exponential moment E exp(sigma Z) does not exist, so the "
        "price has no mean. Keep sigma between {:.7g} and {:.7g}, or make the measure's tails "
        "decay faster."
    )
    return Fault((sigma < low) | (sigma > high), message, (sigma, low, high))


def draw_noise(
    driver: LevyProcess, schedule: Schedule, paths: int, key: PRNGKeyArray
) -> Float[Array, "steps paths"]:
    def run(inputs: tuple[Any, PRNGKeyArray]) -> Array:
        horizon, key = inputs
        return increments(driver, horizon, steps=schedule.run_steps, paths=paths, key=key).T

    keys = jax.random.split(key, len(schedule.run_horizons))
    return lax.map(run, (schedule.run_horizons, keys)).reshape(-1, paths)[schedule.slots]


def evolve(
    sigma: Coefficient,
    driver: LevyProcess,
    schedule: Schedule,
    noise: Float[Array, "steps paths"],
    shift: Any = 0.0,
) -> tuple[Float[Array, "dates paths"], Float[Array, "2"]]:
    """The paths at the dates under `sigma + shift`, and the least and greatest sigma they met."""

    def read(t: Array, x: Array) -> Array:
        if isinstance(sigma, Constant):
            # One cumulant then serves all paths.
            return evaluate_coefficient("sigma", sigma, t, x[0], [()]) + shift
        return jax.vmap(lambda x: evaluate_coefficient("sigma", sigma, t, x, [()]))(x) + shift

    def step(state: Any, inputs: Any) -> tuple[Any, None]:
        (x, held, saved, least, greatest), (t, dt, reads, date, dz) = state, inputs
        s = read(t, x) if reads is None else jnp.where(reads, read(t, x), held)
        x += s * dz - driver._cumulant(s) * dt
        saved = lax.dynamic_update_index_in_dim(saved, x, date, 0)
        seen = lax.stop_gradient(s)
        extremes = jnp.where(seen < least, seen, least), jnp.where(seen > greatest, seen, greatest)
        return (x, None if reads is None else s, saved, *extremes), None

    x = jnp.zeros_like(noise[0])
    first = lax.stop_gradient(read(jnp.zeros((), x.dtype), x))
    saved = jnp.zeros((len(schedule.dates), len(x)), x.dtype)
    start = (x, None if schedule.reads is None else first, saved, first, first)
    inputs: Any = (schedule.starts, schedule.lengths, schedule.reads, schedule.next_date, noise)
    (_, _, saved, least, greatest), _ = lax.scan(step, start, inputs)
    return saved, jnp.stack([least.min(), greatest.max()])


def path_faults(driver: LevyProcess, extremes: Array, finite: Array) -> list[Fault]:
    message = "The price stopped being finite. Check sigma for NaN or fast growth."
    return [strip_fault(driver, extremes), Fault(~finite, message)]


def sample(
    sigma: Coefficient,
    driver: LevyProcess,
    schedule: Schedule,
    keep: Callable[[Float[Array, "dates paths"]], T],
    paths: int,
    key: PRNGKeyArray,
    shift: Any = 0.0,
) -> tuple[T, list[Fault]]:
    """What `keep` makes of each path, with the paths on the last axis. It works in chunks."""
    most = _CPU_CHUNK if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNK
    per_path = len(schedule.run_horizons) * schedule.run_steps
    chunks = -(-paths // max(most // per_path, 1024))
    size = -(-paths // chunks)

    def run(key: PRNGKeyArray) -> Any:
        noise = draw_noise(driver, schedule, size, key)
        xs, extremes = evolve(sigma, driver, schedule, noise, shift)
        return keep(xs), extremes, jnp.isfinite(xs[-1]).all()

    def join(leaf: Array) -> Array:
        return jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1)[..., :paths]

    keys = jax.random.split(as_key(key), chunks)
    kept, extremes, finite = lax.map(jax.checkpoint(run, prevent_cse=False), keys)
    return jax.tree.map(join, kept), path_faults(driver, extremes, finite.all())


def misses_mean(control: Float[Array, " paths"]) -> Bool[Array, ""]:
    """Whether samples of a martingale's gain are far from 0: its mean lies in paths not drawn."""
    rounding = 100 * jnp.finfo(control.dtype).eps
    return ~(jnp.abs(control.mean()) <= 6 * control.std() / len(control) ** 0.5 + rounding)


def controlled(samples: Float[Array, "... paths"], control: Float[Array, " paths"]) -> Array:
    """`samples` less their regression on `control`, whose mean is 0, if the sample shows that."""
    values, centred = lax.stop_gradient((samples, control - control.mean()))
    variance = jnp.mean(centred**2)
    slope = jnp.mean(values * centred, axis=-1, keepdims=True) / variance
    return samples - jnp.where(misses_mean(control) | (variance == 0), 0, slope) * control


def time_values(
    xs: Float[Array, "dates paths"], date: Array, log_strikes: Float[Array, " quotes"]
) -> tuple[Float[Array, " quotes"], Float[Array, " quotes"]]:
    """Out-of-the-money prices over `min(forward, strike)`, and how many paths pay."""
    gains = jnp.expm1(xs)
    control = lax.stop_gradient(gains)
    centred = control - control.mean(axis=1, keepdims=True)
    variance, missed = jnp.mean(centred**2, axis=1), jax.vmap(misses_mean)(control)
    mean_gain = gains.mean(axis=1)

    def value(quote: tuple[Array, Array]) -> tuple[Array, Array]:
        date, log_strike = quote
        call = log_strike >= 0
        gap = jnp.where(call, 1, -1) * (gains[date] - jnp.expm1(log_strike))
        payoff = jnp.where(gap > 0, gap, 0)
        slope = jnp.mean(lax.stop_gradient(payoff) * centred[date]) / variance[date]
        # A slope of 1 prices a call by parity from the put, which is bounded.
        slope = jnp.where(missed[date], call, slope)
        price = payoff.mean() - slope * mean_gain[date]
        paying = jnp.sum(gap > 0, dtype=gap.dtype) + missed[date]
        return price * jnp.exp(-jnp.where(call, 0, log_strike)), paying

    return lax.map(jax.checkpoint(value, prevent_cse=False), (date, log_strikes))
