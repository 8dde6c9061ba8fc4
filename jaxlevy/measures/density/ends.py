"""The sizes past which a user's formula overflows, cancels or has no gradient."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

Function = Callable[[Float[Array, ""]], Float[Array, ""]]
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
    harmless: Float[Array, ""]


class _Ladder(NamedTuple):
    """The formula at `_PER_OCTAVE` sizes in each octave."""

    sizes: Float[np.ndarray, "1 points"]
    values: Sides
    logs: Sides
    # The derivative of the log in `x`.
    slopes: Sides
    # Whether the value is in range, and whether its slope is finite too.
    usable: Bool[Array, "2 points"]
    sound: Bool[Array, "2 points"]


def _climb(density: Function, dtype: np.dtype) -> _Ladder:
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
    return _Ladder(sizes, values, logs, slopes, usable, usable & jnp.isfinite(slopes))


def _inward(row: Any, octaves: int = 0) -> Any:
    """A row of the ladder as read from each end, that many octaves further in: side, end, rung."""
    stack = np.stack if isinstance(row, np.ndarray) else jnp.stack
    both = stack([row, row[:, ::-1]], axis=1)
    return both[..., octaves * _PER_OCTAVE :][..., : row.shape[1] - 3 * _PER_OCTAVE]


def _find_anchors(ladder: _Ladder) -> tuple[Bool[Array, "2 2"], PerEnd, Bool[Array, "2 2"]]:
    """Whether a power law continues each end, its anchor, and whether that has a gradient.

    A law is fitted over three octaves. Its anchor is the outermost rung from which the formula has
    values on those, and if possible a gradient that agrees with them.
    """
    size, values, dtype = _inward(ladder.sizes), _inward(ladder.values), ladder.values.dtype
    usable = [_inward(ladder.usable, octaves) for octaves in range(4)]
    fits = usable[0] & usable[1] & usable[2] & usable[3]
    one, two = (_inward(ladder.logs, octaves) - _inward(ladder.logs) for octaves in (1, 2))

    # This finds cancellation near 0, and far out a derivative that underflows before its function.
    fitted_slope = (3 * one - two) / math.log(2) + two - 2 * one
    agrees = jnp.abs(INWARD[..., None] * _inward(ladder.slopes) - fitted_slope) < 3e-3
    extreme = np.where(INWARD[..., None] > 0, size < 1e-3, size > 1e3)
    trusted = fits & _inward(ladder.sound) & agrees & extreme

    # An outer power law that stops at an ordinary value and size was cut off on purpose.
    least, rung = value_range(dtype)[0], np.arange(size.shape[-1], dtype=np.int32)[None, None]
    overflows = (dtype == np.float32) & (size > 1e7)
    fades = (jnp.abs(two - 2 * one) < 1e-3) & ((values < 1e8 * least) | overflows)
    goes_on = fits & (fades | (rung == 0))

    never = ladder.sizes.size
    conditions = jnp.stack([fits, trusted, goes_on, values < least])
    first, first_trusted, first_going_on, first_zero = jnp.min(
        jnp.where(conditions, rung[None], never), axis=-1
    )
    # Towards 0 the law goes on unless the formula has fallen to 0 there.
    continued = (first < never) & jnp.where(INWARD > 0, first_zero > first, first_going_on == first)
    has_gradient = first_trusted < never
    chosen = jnp.where(continued, jnp.where(has_gradient, first_trusted, first), 0)
    return continued, jnp.sum(jnp.where(rung == chosen[..., None], size, 0), axis=-1), has_gradient


def _differentiable_stretch(
    ladder: _Ladder, continued: Bool[Array, "2 2"], anchor: PerEnd, has_gradient: Array
) -> PerEnd:
    """The sizes, on both sides of the bulk, just short of the first where the gradient fails."""
    sizes, log_sizes, heavy = ladder.sizes, np.log(ladder.sizes), continued[:, 1:]
    broken = ladder.usable & ~ladder.sound
    broken |= heavy & ~has_gradient[:, 1:] & (sizes >= anchor[:, 1:])
    broken &= (sizes >= anchor[:, :1]) & (sizes <= anchor[:, 1:])
    # The bulk is where most of the variance lies, or size 1 in a heavy tail.
    weight = jnp.where(heavy, -np.abs(log_sizes), ladder.logs + 3 * log_sizes)
    bulk = jnp.asarray(sizes[0])[jnp.argmax(jnp.where(ladder.usable, weight, -jnp.inf), axis=1)]
    towards_end = INWARD[..., None] * (sizes[None] - bulk[:, None, None]) <= 0
    rung_before = -INWARD[..., None] * log_sizes[None] - math.log(2) / _PER_OCTAVE
    limit = jnp.min(jnp.where(broken[:, None] & towards_end, rung_before, jnp.inf), axis=-1)
    return jnp.exp(-INWARD * limit)


def find_ends(density: Function, densest: Float[Array, ""]) -> Ends:
    """`densest` is a `z` with a positive density, for a formula that has no gradient anywhere."""
    ladder = _climb(density, densest.dtype)
    continued, anchor, has_gradient = _find_anchors(ladder)
    differentiable = _differentiable_stretch(ladder, continued, anchor, has_gradient)
    nearest_to_one = jnp.argmin(jnp.where(ladder.sound, jnp.abs(ladder.logs), jnp.inf))
    plainest = jnp.asarray(SIGNS * ladder.sizes).ravel()[nearest_to_one]
    return Ends(continued, anchor, differentiable, jnp.where(ladder.sound.any(), plainest, densest))
