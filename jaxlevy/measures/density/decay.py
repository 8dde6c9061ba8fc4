"""How fast a user's density falls, which decides where `E exp(s Z)` can be computed.

A formula tells nothing past the size at which it underflows. So the rate is read just before that,
and errs on the low side.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.special import LOG_ZERO
from .cells import Cells, Shape

# A tail that stops this many e-folds below its peak has underflowed. It was not cut off.
_FADED = 35.0
# A tilted density must still have fallen by this many where the formula gives out.
_MARGIN = 9.0

PerMode = Float[Array, "2 modes 1"]


def _greatest(values: Array, among: Array | np.ndarray) -> PerMode:
    return jnp.max(jnp.where(among, values, -jnp.inf), axis=-1, keepdims=True)


def _exponential_rate(shape: Shape, end: PerMode, step: PerMode) -> PerMode:
    """The rate from three points that lead to `end`, or 0 if the tail is not exponential there.

    For `exp(-rate z)` times any power of `z`, the second difference of the log is
    `-rate z (2 sinh(step / 2))**2`. If the tail falls more slowly, the first difference is larger
    than `rate z` explains.
    """
    x = end - step * np.arange(3, dtype=end.dtype)[None, None]
    outer, middle, inner = jnp.split(shape(x.reshape(2, -1)).reshape(x.shape), 3, axis=-1)
    rate_times_size = (2 * middle - inner - outer) / (2 * jnp.sinh(step / 2)) ** 2
    exponential = rate_times_size > 0.85 * (inner - outer) / (2 * step)
    rate = rate_times_size * jnp.exp(step - end) * (1 - 10 * math.sqrt(jnp.finfo(x.dtype).eps))
    return jnp.where(exponential, rate, 0)


def tail_decay(
    shape: Shape, cells: Cells, starts: Int[Array, "2 modes+1"]
) -> tuple[Float[Array, " 2"], Bool[Array, " 2"]]:
    """How fast each side falls where it underflows, or infinity; and whether it ends that way."""
    x, logs = (values.reshape(2, 1, -1) for values in (cells.fine_x, cells.fine_logs))
    cell = np.arange(x.shape[-1], dtype=np.int32)[None, None] // cells.fine_x.shape[-1]
    own = (cell >= starts[:, :-1, None]) & (cell < starts[:, 1:, None]) & (logs > LOG_ZERO / 2)
    stops = jnp.append(logs[..., 1:] < LOG_ZERO / 2, jnp.ones((2, 1, 1), bool), axis=-1)
    # Each branch's last point with a value, that value, and the top of its variance.
    end = _greatest(x, own & stops)
    last, peak = _greatest(logs, own & (x == end)), _greatest(logs + 2 * x, own)

    well_above = _greatest(x, own & (x < end) & (logs > last + 20))
    rate = _exponential_rate(shape, end, jnp.minimum((end - well_above) / 4, 0.1))
    past_bulk = own & (x < end) & (x >= _greatest(x, own & (logs + 2 * x >= peak - 1e-3)))
    with_margin = _greatest((logs - last - _MARGIN) / (jnp.exp(end) - jnp.exp(x)), past_bulk)
    decay = jnp.where(rate == 0, 0, jnp.maximum(jnp.minimum(rate, with_margin), 0))

    faded = jnp.isfinite(end) & (last + 2 * end < peak - _FADED)
    outermost = end == end.max(axis=1, keepdims=True)
    return jnp.where(faded, decay, jnp.inf).min(axis=(1, 2)), (faded & outermost).any(axis=(1, 2))
