"""A user's density at every size: its formula between two anchors, and a power law past each.

Past the anchors the formula overflows, cancels or has no gradient.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from ..._core.derivatives import add_derivative
from ..._core.special import LOG_ZERO

Function = Callable[[Float[Array, ""]], Float[Array, ""]]
Shape = Callable[[Float[Array, "2 ..."]], Float[Array, "2 ..."]]
Sides = Float[Array, "2 points"]
# The inner end of each side, then the outer one.
PerEnd = Float[Array, "2 2"]

_OCTAVES, _PER_OCTAVE = 50, 8
# Sizes are searched for `abs(x)` up to this: from about 1e-15 to 1e15.
REACH = _OCTAVES * math.log(2)
SIGNS: Any = np.array([[-1], [1]], np.float32)
# The direction in `x` from each end towards the middle.
INWARD: Any = np.array([[1, -1]], np.float32)


def value_range(dtype: DTypeLike) -> tuple[float, float]:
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
    safe_z: Float[Array, ""]


class _Samples(NamedTuple):
    """The formula at `_PER_OCTAVE` sizes in each octave."""

    sizes: Float[np.ndarray, "1 points"]
    values: Sides
    logs: Sides
    # The derivative of the log in `x`.
    slopes: Sides
    # Whether the value is in range, and whether its slope is finite too.
    usable: Bool[Array, "2 points"]
    smooth: Bool[Array, "2 points"]


def _sample_octaves(density: Function, dtype: np.dtype) -> _Samples:
    count = _OCTAVES * _PER_OCTAVE
    # The offset keeps these points off round numbers, where formulas have their kinks.
    sizes = (2 ** ((np.arange(-count, count) + 0.4) / _PER_OCTAVE)).astype(dtype)[None]
    z = jnp.asarray(SIGNS * sizes)
    values = lax.stop_gradient(evaluate(density, z))
    try:
        slopes = lax.stop_gradient(z * evaluate(jax.grad(lambda z: jnp.log(density(z))), z))
    except (ValueError, NotImplementedError):  # A callback or a `while_loop` has no gradient.
        slopes = jnp.full_like(z, jnp.nan)
    least, most = value_range(dtype)
    usable = (values >= least) & (values <= most)
    logs = jnp.log(jnp.where(usable, values, 1))
    return _Samples(sizes, values, logs, slopes, usable, usable & jnp.isfinite(slopes))


def _inward(row: Any, octaves: int = 0) -> Any:
    """A row of samples as read from each end, that many octaves further in: side, end, point."""
    stack = np.stack if isinstance(row, np.ndarray) else jnp.stack
    both = stack([row, row[:, ::-1]], axis=1)
    return both[..., octaves * _PER_OCTAVE :][..., : row.shape[1] - 3 * _PER_OCTAVE]


def _find_anchors(samples: _Samples) -> tuple[Bool[Array, "2 2"], PerEnd, Bool[Array, "2 2"]]:
    """Whether a power law continues each end, its anchor, and whether that has a gradient.

    A law is fitted over three octaves. Its anchor is the outermost point from which the formula has
    values on those, and if possible a gradient that agrees with them.
    """
    size, values, dtype = _inward(samples.sizes), _inward(samples.values), samples.values.dtype
    usable = [_inward(samples.usable, octaves) for octaves in range(4)]
    fits = usable[0] & usable[1] & usable[2] & usable[3]
    one, two = (_inward(samples.logs, octaves) - _inward(samples.logs) for octaves in (1, 2))

    # This finds cancellation near 0, and far out a derivative that underflows before its function.
    fitted_slope = (3 * one - two) / math.log(2) + two - 2 * one
    agrees = jnp.abs(INWARD[..., None] * _inward(samples.slopes) - fitted_slope) < 3e-3
    extreme = np.where(INWARD[..., None] > 0, size < 1e-3, size > 1e3)
    trusted = fits & _inward(samples.smooth) & agrees & extreme

    # An outer power law that stops at an ordinary value and size was cut off on purpose.
    least, point = value_range(dtype)[0], np.arange(size.shape[-1], dtype=np.int32)[None, None]
    overflows = (dtype == np.float32) & (size > 1e7)
    fades = (jnp.abs(two - 2 * one) < 1e-3) & ((values < 1e8 * least) | overflows)
    goes_on = fits & (fades | (point == 0))

    never = samples.sizes.size
    conditions = jnp.stack([fits, trusted, goes_on, values < least])
    first, first_trusted, first_going_on, first_zero = jnp.min(
        jnp.where(conditions, point[None], never), axis=-1
    )
    # Towards 0 the law goes on unless the formula has fallen to 0 there.
    continued = (first < never) & jnp.where(INWARD > 0, first_zero > first, first_going_on == first)
    has_gradient = first_trusted < never
    chosen = jnp.where(continued, jnp.where(has_gradient, first_trusted, first), 0)
    return continued, jnp.sum(jnp.where(point == chosen[..., None], size, 0), axis=-1), has_gradient


def _differentiable_range(
    samples: _Samples, continued: Bool[Array, "2 2"], anchor: PerEnd, has_gradient: Array
) -> PerEnd:
    """The sizes, on both sides of the bulk, just short of the first where the gradient fails."""
    sizes, log_sizes, heavy = samples.sizes, np.log(samples.sizes), continued[:, 1:]
    broken = samples.usable & ~samples.smooth
    broken |= heavy & ~has_gradient[:, 1:] & (sizes >= anchor[:, 1:])
    broken &= (sizes >= anchor[:, :1]) & (sizes <= anchor[:, 1:])
    # The bulk is where most of the variance lies, or size 1 in a heavy tail.
    weight = jnp.where(heavy, -np.abs(log_sizes), samples.logs + 3 * log_sizes)
    bulk = jnp.asarray(sizes[0])[jnp.argmax(jnp.where(samples.usable, weight, -jnp.inf), axis=1)]
    towards_end = INWARD[..., None] * (sizes[None] - bulk[:, None, None]) <= 0
    point_before = -INWARD[..., None] * log_sizes[None] - math.log(2) / _PER_OCTAVE
    limit = jnp.min(jnp.where(broken[:, None] & towards_end, point_before, jnp.inf), axis=-1)
    return jnp.exp(-INWARD * limit)


def find_ends(density: Function, densest: Float[Array, ""]) -> Ends:
    """`densest` is a `z` with a positive density, for a formula that has no gradient anywhere."""
    samples = _sample_octaves(density, densest.dtype)
    continued, anchor, has_gradient = _find_anchors(samples)
    differentiable = _differentiable_range(samples, continued, anchor, has_gradient)
    nearest_to_one = jnp.argmin(jnp.where(samples.smooth, jnp.abs(samples.logs), jnp.inf))
    plainest = jnp.asarray(SIGNS * samples.sizes).ravel()[nearest_to_one]
    return Ends(
        continued, anchor, differentiable, jnp.where(samples.smooth.any(), plainest, densest)
    )


def _log_density(
    density: Function, ends: Ends, size: Sides, log: Callable[[Sides], Sides] = jnp.log
) -> Sides:
    """The log of the density, with no derivative where the formula's is not finite."""
    z = SIGNS * size
    values = lax.stop_gradient(evaluate(density, lax.stop_gradient(z)))
    positive = (values >= value_range(z.dtype)[0] / 2) & (values < jnp.inf)
    smooth = positive & (size >= ends.differentiable[:, :1]) & (size <= ends.differentiable[:, 1:])
    # Only a derivative needs this second evaluation, so the compiler drops it otherwise.
    again = jnp.log(evaluate(density, jnp.where(smooth, z, ends.safe_z)))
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
        return -INWARD * self.slope


def _fit_power_laws(density: Function, ends: Ends) -> PowerLaws:
    """The laws through each anchor and the sizes one and two octaves inward of it.

    After `n` octaves a law has risen by `slope n log 2 + bend (2**n - 1)`. The first two rises give
    both numbers, and the third checks them.
    """
    dtype = ends.anchor.dtype
    steps = (2.0 ** (INWARD[..., None] * np.arange(4))).astype(dtype)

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
    bend, misfit = one - slope * math.log(2), three - 4 * two + 5 * one
    return PowerLaws(*(jnp.where(ends.continued, value, 0) for value in (slope, bend, misfit)))


def extend(density: Function, ends: Ends) -> tuple[Shape, PowerLaws]:
    """The log of the mass per unit of any `x`, which has finite derivatives, and the laws in it."""
    laws = _fit_power_laws(density, ends)
    low, high = (jnp.log(ends.anchor[:, end, None]) for end in (0, 1))

    def log_shape(points: Float[Array, "2 ..."]) -> Float[Array, "2 ..."]:
        x = points.reshape(2, -1)
        inside = jnp.where(x < low, low, jnp.where(x > high, high, x))
        # At an anchor, rounding must not push the size out of the differentiable range.
        size = jnp.where(x <= low, ends.anchor[:, :1], jnp.exp(inside))
        logs = _log_density(density, ends, jnp.where(x >= high, ends.anchor[:, 1:], size)) + inside
        past = jnp.where(x < low, x - low, 0), jnp.where(x > high, high - x, 0)
        for end, t in enumerate(past):
            logs += laws.slope[:, end, None] * t + laws.bend[:, end, None] * jnp.expm1(t)
        return logs.reshape(points.shape)

    return log_shape, laws
