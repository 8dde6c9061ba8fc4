"""A user's density at extreme sizes, where its formula overflows and a power law takes over.

Arrays have one row a side of 0, the negative one first. Here `x = log(abs(z))`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._core.derivatives import add_derivative
from ..._core.special import LOG_ZERO

Function = Callable[[Float[Array, ""]], Float[Array, ""]]
Sides = Float[Array, "2 points"]
# The inner end of each side, then the outer one.
PerEnd = Float[Array, "2 2"]

_OCTAVES, _PER_OCTAVE = 50, 8
# Sizes are searched for `abs(x)` up to this: from about 1e-15 to 1e15.
REACH = _OCTAVES * math.log(2)
SIGNS: Any = np.array([[-1], [1]], np.float32)
_INWARD: Any = np.array([[1, -1]], np.float32)


def value_range(dtype: Any) -> tuple[float, float]:
    """The densities that leave room for a derivative. Smaller ones count as 0."""
    return (1e-33, 1e24) if dtype == np.float32 else (1e-290, 1e250)


def evaluate(density: Function, z: Float[Array, "..."]) -> Float[Array, "..."]:
    return jax.vmap(density)(z.ravel()).reshape(z.shape)


def signed_size(x: Float[Array, "..."]) -> Sides:
    return SIGNS * jnp.exp(x)


class Ends(NamedTuple):
    """Where the formula is used. None of this has a derivative."""

    # Whether a power law continues the density, and from which absolute size.
    continued: Bool[Array, "2 2"]
    anchor: PerEnd
    # The absolute sizes between which the formula's gradient is finite.
    differentiable: PerEnd
    # A `z` that masked points evaluate instead of their own, to keep NaN out of derivatives.
    harmless: Float[Array, ""]


def _log_slopes(density: Function, z: Sides) -> Sides:
    try:
        return z * evaluate(jax.grad(lambda z: jnp.log(density(z))), z)
    except (ValueError, NotImplementedError):  # A callback or a `while_loop` has no gradient.
        return jnp.full_like(z, jnp.nan)


def find_ends(density: Function, densest: Float[Array, ""]) -> Ends:
    """Find the outermost sizes at which both the density and its gradient can be computed."""
    dtype, count = densest.dtype, _OCTAVES * _PER_OCTAVE
    # The offset keeps these points off round numbers, where formulas have their kinks.
    sizes = (2 ** ((np.arange(-count, count) + 0.4) / _PER_OCTAVE)).astype(dtype)[None]
    z = jnp.asarray(SIGNS * sizes)
    values, slopes = lax.stop_gradient((evaluate(density, z), _log_slopes(density, z)))
    least, most = value_range(dtype)
    usable = (values >= least) & (values <= most)
    logs, sound = jnp.log(jnp.where(usable, values, 1)), usable & jnp.isfinite(slopes)

    def inward(row: Any, octaves: int = 0) -> Any:
        """From each end, the entries that many octaves further in."""
        xp: Any = np if isinstance(row, np.ndarray) else jnp
        both = xp.stack([row, row[:, ::-1]], axis=1)
        return both[..., octaves * _PER_OCTAVE :][..., : 2 * count - 3 * _PER_OCTAVE]

    fits = inward(usable) & inward(usable, 1) & inward(usable, 2) & inward(usable, 3)
    one, two = (inward(logs, octaves) - inward(logs) for octaves in (1, 2))
    size, straight = inward(sizes), jnp.abs(two - 2 * one) < 1e-3
    is_inner = _INWARD[..., None] > 0
    # This finds cancellation near 0, and far out a derivative that underflows before its function.
    fitted_slope = (3 * one - two) / math.log(2) + two - 2 * one
    agrees = jnp.abs(_INWARD[..., None] * inward(slopes) - fitted_slope) < 3e-3
    trusted = fits & inward(sound) & agrees & np.where(is_inner, size < 1e-3, size > 1e3)
    # An outer power law that stops at an ordinary value and size was cut off on purpose.
    overflows = (dtype == np.float32) & (size > 1e7)
    fades = straight & ((inward(values) < 1e8 * least) | overflows)
    position = np.arange(size.shape[-1], dtype=np.int32)[None, None]
    conditions = [fits, trusted, fits & (fades | (position == 0)), inward(values) < least]
    first, first_trusted, first_open, first_zero = jnp.min(
        jnp.where(jnp.stack(conditions), position[None], count * 2), axis=-1
    )
    continued = (first < 2 * count) & jnp.where(
        _INWARD > 0, first_zero > first, first_open == first
    )
    has_gradient = first_trusted < 2 * count
    chosen = jnp.where(continued, jnp.where(has_gradient, first_trusted, first), 0)
    anchor = jnp.sum(jnp.where(position == chosen[..., None], size, 0), axis=-1)

    broken = usable & ~sound | continued[:, 1:] & ~has_gradient[:, 1:] & (sizes >= anchor[:, 1:])
    broken &= (sizes >= anchor[:, :1]) & (sizes <= anchor[:, 1:])
    # Keep the unbroken stretch around the bulk of the variance, or around size 1 in a heavy tail.
    log_sizes = np.log(sizes)
    weight = jnp.where(continued[:, 1:], -np.abs(log_sizes), logs + 3 * log_sizes)
    bulk = jnp.asarray(sizes[0])[jnp.argmax(jnp.where(usable, weight, -jnp.inf), axis=1)]
    outward = -_INWARD[..., None] * log_sizes[None]
    beyond = broken[:, None] & (_INWARD[..., None] * (sizes[None] - bulk[:, None, None]) <= 0)
    limit = jnp.min(jnp.where(beyond, outward - math.log(2) / _PER_OCTAVE, jnp.inf), axis=-1)
    plainest = z.ravel()[jnp.argmin(jnp.where(sound, jnp.abs(logs), jnp.inf))]
    harmless = jnp.where(sound.any(), plainest, densest)
    return Ends(continued, anchor, jnp.exp(-_INWARD * limit), harmless)


def _log_density(
    density: Function, ends: Ends, size: Sides, log: Callable[[Sides], Sides] = jnp.log
) -> Sides:
    """The log of the density, with no derivative where the formula's is not finite."""
    z = SIGNS * size
    values = lax.stop_gradient(evaluate(density, lax.stop_gradient(z)))
    positive = (values >= value_range(z.dtype)[0] / 2) & (values < jnp.inf)
    smooth = positive & (size >= ends.differentiable[:, :1]) & (size <= ends.differentiable[:, 1:])
    # Only a derivative needs this second evaluation, so the compiler drops it otherwise.
    again = jnp.log(evaluate(density, jnp.where(smooth, z, ends.harmless)))
    logs = jnp.where(positive, log(values), LOG_ZERO)
    return add_derivative(logs, again, smooth.astype(z.dtype))


class PowerLaws(NamedTuple):
    """At the distance `t < 0` inward from an anchor, `log_shape` adds `slope t + bend expm1(t)`.

    The second term makes this exact for a tempered power law, in any units.
    """

    slope: PerEnd
    bend: PerEnd
    # How far the law misses a point that it was not fitted to.
    misfit: PerEnd

    @property
    def index(self) -> PerEnd:
        return -_INWARD * self.slope


def fit_power_laws(density: Function, ends: Ends) -> PowerLaws:
    dtype = ends.anchor.dtype
    steps = (2.0 ** (_INWARD[..., None] * np.arange(4))).astype(dtype)

    def log_ratios(values: Sides) -> Sides:
        # These keep the digits that differences of logarithms lose.
        fours = values.reshape(2, 2, 4)
        return jnp.log(fours / fours[..., :1] * steps).reshape(2, -1)

    sizes = (ends.anchor[..., None] * steps).reshape(2, -1)
    rises = _log_density(density, ends, sizes, log_ratios).reshape(2, 2, 4)
    one, two, three = (rises[..., j] - rises[..., 0] for j in (1, 2, 3))
    slope = (3 * one - two) / math.log(2)
    # Rounding must not decide whether a rate, a mean or a variance is finite.
    gap = lax.stop_gradient(jnp.round(4 * slope) / 4 - slope)
    slope += jnp.where(jnp.abs(gap) < (1e-5 if dtype == np.float32 else 1e-10), gap, 0)
    laws = (slope, one - slope * math.log(2), three - 4 * two + 5 * one)
    return PowerLaws(*(jnp.where(ends.continued, value, 0) for value in laws))


def log_shape(density: Function, ends: Ends, laws: PowerLaws, x: Sides) -> Sides:
    """The log of the mass per unit of `x`. It is finite, and so are its derivatives."""
    low, high = (jnp.log(ends.anchor[:, end, None]) for end in (0, 1))
    inside = jnp.where(x < low, low, jnp.where(x > high, high, x))
    # At an anchor, rounding must not push the size out of the differentiable stretch.
    size = jnp.where(x <= low, ends.anchor[:, :1], jnp.exp(inside))
    logs = _log_density(density, ends, jnp.where(x >= high, ends.anchor[:, 1:], size)) + inside
    for end, t in enumerate([jnp.where(x < low, x - low, 0), jnp.where(x > high, high - x, 0)]):
        logs += laws.slope[:, end, None] * t + laws.bend[:, end, None] * jnp.expm1(t)
    return logs
