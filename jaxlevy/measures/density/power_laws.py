"""The density at every size: the formula between the anchors, and a power law past each."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._core.derivatives import add_derivative
from ..._core.special import LOG_ZERO
from .ends import INWARD, SIGNS, Ends, Function, PerEnd, Sides, evaluate, value_range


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
        return -INWARD * self.slope


def fit_power_laws(density: Function, ends: Ends) -> PowerLaws:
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
