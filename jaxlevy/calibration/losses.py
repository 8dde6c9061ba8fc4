"""Losses that compare simulated values with observed ones.

Simulated `samples` have the paths on their first axis. Each loss is an unbiased estimate of its
value for infinitely many independent paths, so a small batch adds noise to a fit but does not
favour a narrow law. The price is that a distance near 0 can come out below 0.

Paths from `Sobol` are not independent. On them the losses are right only in the limit of many
paths, and favour a law that is a little too wide.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from .._core.arrays import Real, as_count, as_float, cast, common_dtype, is_traced, numpy_for
from .._core.faults import Fault, enforce
from .._core.sharding import plain_jit
from .._core.special import safe_sqrt

__all__ = ["characteristic_distance", "crps", "energy_score", "moment_distance", "price_distance"]

# Up to this many samples, comparing all pairs is quicker than sorting.
_FEW = 32
# The most differences that the energy score holds at once.
_BLOCK = 2**20


def crps(samples: Real, observed: Real) -> Float[Array, ""]:
    """The continuous ranked probability score `E|X - y| - E|X - X'| / 2`, averaged over entries.

    It is least when `samples` have the law that `observed` came from. It takes `O(n log n)` time.

    Args:
        samples: Of shape `(paths, *shape)`. Each entry of `shape` is scored on its own.
        observed: One observation of shape `shape`, or several of shape `(count, *shape)`.

    Returns:
        A scalar, in the units of the values. It does not reach 0 at the true law.
    """
    return _crps(*_samples_and_observations(samples, observed))


def energy_score(samples: Real, observed: Real) -> Float[Array, ""]:
    """`E|X - y| - E|X - X'| / 2` in the Euclidean norm, so that it sees dependence too.

    For scalar values it is `crps`. For vectors, time grows as the square of the number of paths.

    Args:
        samples: Of shape `(paths, *shape)`. One value is everything after the first axis.
        observed: One observation of shape `shape`, or several of shape `(count, *shape)`.

    Returns:
        A scalar, in the units of the values. It does not reach 0 at the true law.
    """
    samples, observed = _samples_and_observations(samples, observed)
    return (_crps if samples.shape[1] == 1 else _energy_score)(samples, observed)


def characteristic_distance(
    samples: Real | Callable[[Array], Array], observed: Real, frequencies: Real | None = None
) -> Float[Array, ""]:
    """The mean over `frequencies` of the squared gap between two characteristic functions.

    It needs no moments, so it suits heavy tails.

    Args:
        samples: Of shape `(paths,)` or `(paths, d)`. Or the characteristic function itself, such
            as `lambda u: jnp.exp(dt * driver.exponent(u))`, which needs no simulation.
        observed: Of shape `(count,)` or `(count, d)`.
        frequencies: Of shape `(k,)` or `(k, d)`. For scalar values the default is 16 of them,
            from 1/20 to 2 over the median absolute deviation of `observed`.

    Returns:
        A scalar with no unit, which is near 0 at the true law.
    """
    observed = _finite(observed, "observed")
    shape = observed.shape[1:]
    if observed.ndim not in (1, 2):
        raise ValueError(f"observed must have shape (count,) or (count, d), got {observed.shape}.")
    if frequencies is None and shape:
        raise ValueError(f"Vector values need frequencies, of shape (k, {shape[0]}).")
    frequencies = _default_frequencies(observed) if frequencies is None else frequencies
    frequencies = _finite(frequencies, "frequencies")
    if frequencies.ndim != observed.ndim or frequencies.shape[1:] != shape:
        raise ValueError(
            f"frequencies has shape {frequencies.shape} and observed has shape {observed.shape}. "
            "Only their lengths may differ."
        )
    target = _waves(observed, frequencies).mean(0)
    if not callable(samples):
        samples, _ = _samples_and_observations(samples, observed)
        return _squared_gap(_waves(samples, frequencies), target).mean()
    values = jnp.asarray(samples(frequencies))
    if values.shape != target.shape:
        raise ValueError(
            f"The characteristic function must return shape {target.shape}, got {values.shape}."
        )
    return _square(values - target.astype(jnp.result_type(values, target))).mean()


def moment_distance(
    samples: Real, observed: Real, orders: Sequence[int] = (1, 2, 3, 4)
) -> Float[Array, ""]:
    """The mean squared gap between moments, in units that do not depend on the data's.

    Values are standardised by the mean and the standard deviation of `observed`, and the gap in
    the moment of order `k` is divided by the root of the observed moment of order `2k`.

    Args:
        samples: Of shape `(paths, *shape)`. Each entry of `shape` is compared on its own.
        observed: Of shape `(count, *shape)`.
        orders: The powers to compare.

    Returns:
        A scalar with no unit, which is near 0 at the true law.
    """
    if np.ndim(orders) != 1 or not len(orders):
        raise ValueError(f"orders must be a sequence such as (1, 2), got {orders!r}.")
    samples, observed = _samples_and_observations(samples, observed)
    observed = _with_spread(observed, "Moments need at least two different observations.")
    centre, spread = observed.mean(0, keepdims=True), observed.std(0, keepdims=True)
    samples, observed = (samples - centre) / spread, (observed - centre) / spread
    gaps = [
        _squared_gap(samples**k, (observed**k).mean(0)) / (observed ** (2 * k)).mean(0)
        for k in (as_count(order, "Each order") for order in orders)
    ]
    return jnp.stack(gaps).mean()


def price_distance(prices: Real, observed: Real, weights: Real = 1.0) -> Float[Array, ""]:
    """The mean of `(weights * (prices - observed))**2`.

    Args:
        prices: Model prices in the shape of `observed`. Or discounted payoffs, with the paths on
            an extra first axis, which lets the loss remove the Monte Carlo variance of their mean.
        observed: The quotes.
        weights: One for all quotes or one for each. With `1 / vega`, errors are in volatility.

    Returns:
        A scalar, which is near 0 where the prices match.
    """
    prices, observed = _finite(prices, "prices"), _finite(observed, "observed")
    weights = _finite(weights, "weights")
    if observed.shape not in (prices.shape, prices.shape[1:]):
        raise ValueError(
            f"prices has shape {prices.shape} and observed has shape {observed.shape}. Give one "
            "price for each quote, or payoffs with the paths on an extra first axis."
        )
    if weights.shape not in ((), observed.shape):
        raise ValueError(
            f"weights has shape {weights.shape} and observed has shape {observed.shape}. Give one "
            "weight for each quote."
        )
    weights = _refuse(weights, "weights", lambda w: w < 0, "must be at least 0")
    prices, observed, weights = cast((prices, observed, weights), common_dtype(prices, observed))
    if prices.shape == observed.shape:
        return jnp.mean((weights * (prices - observed)) ** 2)
    _check_paths(prices, "prices")
    weights = jnp.broadcast_to(weights, observed.shape)
    return _squared_gap(weights[None] * prices, weights * observed).mean()


def _crps(samples: Float[Array, "paths d"], observed: Float[Array, "count d"]) -> Array:
    if is_traced(observed):
        return _mean_crps(samples, observed, False)
    # Left to XLA, constant data are sorted at every call, or sorted and summed very slowly while it
    # compiles. So NumPy sorts them, and the barrier hides that they are constant.
    return _mean_crps(samples, lax.optimization_barrier(np.sort(observed, axis=0)), True)


@plain_jit
def _mean_crps(
    samples: Float[Array, "paths d"], observed: Float[Array, "count d"], is_sorted: bool
) -> Array:
    def one_entry(x: Array, y: Array) -> Array:
        # The sums below cancel, so they must not carry a large common level.
        centre = lax.stop_gradient(y.mean())
        x, y = x - centre, y - centre
        return _distance_to(x, y, is_sorted) - _distance_within(x) / 2

    return jax.vmap(one_entry, in_axes=1)(samples, observed).mean()


def _distance_to(x: Float[Array, " paths"], y: Float[Array, " count"], is_sorted: bool) -> Array:
    if len(y) <= _FEW:
        return _absolute(x[:, None] - y[None]).mean()
    y = y if is_sorted else jnp.sort(y)
    sums = jnp.concatenate([jnp.zeros(1, y.dtype), jnp.cumsum(y)])
    below = jnp.searchsorted(y, x)
    excess = (2 * below - len(y)).astype(x.dtype)
    return jnp.mean(excess * x + sums[-1] - 2 * sums[below]) / len(y)


def _distance_within(x: Float[Array, " paths"]) -> Array:
    n = len(x)
    if n <= _FEW:
        return _absolute(x[:, None] - x[None]).sum() / (n * (n - 1))
    weights = (2 * np.arange(n) - (n - 1)) * (2 / (n * (n - 1)))
    return jnp.sum(weights.astype(x.dtype) * jnp.sort(x))


def _absolute(x: Array) -> Array:
    """`abs(x)`, with the derivative 0 at a tie."""
    return x * jnp.sign(x)


@plain_jit
def _energy_score(samples: Float[Array, "paths d"], observed: Float[Array, "count d"]) -> Array:
    # Squares of very small or very large values would leave the range of float32.
    unit = lax.stop_gradient(jnp.maximum(jnp.abs(samples).max(), jnp.abs(observed).max()))
    unit = jnp.where(unit > 0, unit, 1)
    samples, observed, n = samples / unit, observed / unit, len(samples)

    @jax.checkpoint
    def score(x: Array) -> Array:
        to_data, within = (safe_sqrt(((x[None] - y) ** 2).sum(1)) for y in (observed, samples))
        return to_data.mean() - within.sum() / (2 * (n - 1))

    rows = min(n, max(1, _BLOCK // (samples.size + observed.size)))
    return unit * lax.map(score, samples, batch_size=rows).mean()


def _squared_gap(values: Array, target: Array) -> Array:
    """An unbiased estimate of `abs(E values - target)**2`, with the paths on the first axis."""
    mean, n = values.mean(0), len(values)
    return _square(mean - target) - _square(values - mean[None]).mean(0) / (n - 1)


def _square(z: Array) -> Array:
    return z.real**2 + z.imag**2 if jnp.iscomplexobj(z) else z**2


def _waves(values: Array, frequencies: Array) -> Complex[Array, "count k"]:
    values, frequencies = (x.reshape(len(x), -1) for x in (values, frequencies))
    phases = jnp.matmul(values, frequencies.T.astype(values.dtype), precision="highest")
    return lax.complex(jnp.cos(phases), jnp.sin(phases))


def _default_frequencies(observed: Float[Array, " count"]) -> Array:
    observed = _with_spread(observed, "Pass frequencies, or at least two different observations.")
    xp = numpy_for(observed)
    values = xp.asarray(observed)
    deviations = xp.abs(values - xp.median(values))
    # Most observations of a rare jump are equal, and then the median deviation is 0.
    spread = xp.where(xp.median(deviations) > 0, xp.median(deviations), deviations.mean())
    return np.geomspace(0.05, 2, 16, dtype=observed.dtype) / spread


def _samples_and_observations(samples: Any, observed: Any) -> tuple[Array, Array]:
    """Both as matrices of one type, with a row for each path or observation."""
    samples, observed = _finite(samples, "samples"), _finite(observed, "observed")
    _check_paths(samples, "samples")
    shape = samples.shape[1:]
    if shape not in (observed.shape, observed.shape[1:]):
        raise ValueError(
            f"samples has shape {samples.shape} and observed has shape {observed.shape}. The "
            f"paths come first, so observed must have shape {shape}, or one more axis in front."
        )
    dtype, width = common_dtype(samples, observed), math.prod(shape)
    with jax.ensure_compile_time_eval():
        return samples.reshape(-1, width).astype(dtype), observed.reshape(-1, width).astype(dtype)


def _check_paths(samples: Array, name: str) -> None:
    if samples.ndim == 0 or len(samples) < 2:
        raise ValueError(
            f"{name} needs at least 2 paths on its first axis, got shape {samples.shape}."
        )


def _with_spread(observed: Array, remedy: str) -> Array:
    values: Any = observed if is_traced(observed) else np.asarray(observed)
    message = f"Every observed value is {{:.7g}}. {remedy}"
    return enforce(observed, [Fault(values.min(0) == values.max(0), message, (values[0],))])


def _finite(value: Real, name: str) -> Array:
    array = as_float(value, name)
    if array.size == 0:
        raise ValueError(f"{name} is empty: it has shape {array.shape}.")
    return _refuse(array, name, lambda x: ~(abs(x) < np.inf), "must be finite")


def _refuse(array: Array, name: str, is_bad: Callable[[Any], Any], rule: str) -> Array:
    """`array`, unless an entry is bad. Concrete data are refused at once, also under `jit`."""
    values = array if is_traced(array) else np.asarray(array)
    entry = f"{name}[{', '.join(['{:.0f}'] * array.ndim)}]" if array.ndim else name
    indices = np.indices(array.shape, np.int32, sparse=True)
    message = f"{entry} {rule}, got {{:.7g}}. Correct or drop that entry."
    return enforce(array, [Fault(is_bad(values), message, (*indices, values))])
