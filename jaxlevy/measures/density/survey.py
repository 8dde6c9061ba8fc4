"""All that is found out about a user's density: its cells, its exponential moments, its faults."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._core.faults import Fault, Report, report
from ..._core.special import LOG_ZERO, log_sum
from .ends import (
    SIGNS,
    Ends,
    Function,
    Sides,
    find_ends,
    fit_power_laws,
    log_shape,
    signed_size,
)
from .faults import TOLERANCE, quadrature_fault, value_faults
from .grid import Cells, PerCell, Shape, place_edges, sample_cells, split_at_valleys
from .scan import scan

# A tail that stops this many e-folds below its peak has underflowed. It was not cut off.
_FADED = 35.0


class Survey(NamedTuple):
    ends: Ends
    edges: Sides
    # The first cell of each branch, and then the number of cells.
    starts: Int[Array, "2 modes+1"]
    # The largest `abs(s)` at which each side's `exp(s z)` can be integrated.
    decay: Float[Array, " 2"]
    faults: Report
    # The log of the mass that an error in each cell is compared with.
    yardstick: PerCell
    # A `z` that matters and at which the formula's gradient is not finite, or 0.
    rough_at: Float[Array, ""]


def _decay(shape: Shape, cells: Cells, starts: Array) -> tuple[Array, Array]:
    """How fast each side falls where it underflows, or infinity; and whether it ends that way."""
    x, logs = (values.reshape(2, 1, -1) for values in (cells.fine_x, cells.fine_logs))
    cell = np.arange(x.shape[-1], dtype=np.int32)[None, None] // cells.fine_x.shape[-1]
    own = (cell >= starts[:, :-1, None]) & (cell < starts[:, 1:, None]) & (logs > LOG_ZERO / 2)
    stops = jnp.append(logs[..., 1:] < LOG_ZERO / 2, jnp.ones((2, 1, 1), bool), axis=-1)

    def greatest(values: Array, mask: Any) -> Array:
        return jnp.max(jnp.where(mask, values, -jnp.inf), axis=-1, keepdims=True)

    top, peak = greatest(x, own & stops), greatest(logs + 2 * x, own)
    last = greatest(logs, own & (x == top))
    step = jnp.minimum((top - greatest(x, own & (x < top) & (logs > last + 20))) / 4, 0.1)
    points = top - step * np.arange(3, dtype=x.dtype)[None, None]
    outer, middle, inner = jnp.split(shape(points.reshape(2, -1)).reshape(points.shape), 3, -1)
    # For `exp(-rate z)` times a power of `z`, this is `rate z` at the middle point.
    bend = (2 * middle - inner - outer) / (2 * jnp.sinh(step / 2)) ** 2
    exponential = bend > 0.85 * (inner - outer) / (2 * step)
    rate = bend * jnp.exp(step - top) * (1 - 10 * math.sqrt(jnp.finfo(x.dtype).eps))
    # The tilted density must still have fallen by 9 e-folds where the formula gives out.
    beyond_bulk = own & (x < top) & (x >= greatest(x, own & (logs + 2 * x >= peak - 1e-3)))
    known = greatest((logs - last - 9) / (jnp.exp(top) - jnp.exp(x)), beyond_bulk)
    decay = jnp.where(exponential, jnp.maximum(jnp.minimum(rate, known), 0), 0)
    faded = jnp.isfinite(top) & (last + 2 * top < peak - _FADED)
    outermost = top == top.max(axis=1, keepdims=True)
    return jnp.where(faded, decay, jnp.inf).min(axis=(1, 2)), (faded & outermost).any(axis=(1, 2))


def survey(
    density: Function,
    dtype: Any,
    resolution: float,
    peaks: tuple[float, ...],
    count: int,
    modes: int,
) -> Survey:
    """Search `density`, with `count` cells and at most `modes` branches on each side."""
    found = scan(density, resolution, peaks, dtype)
    densest = jnp.argmax(jnp.where(jnp.isfinite(found.values), found.values, 0))
    ends = find_ends(density, signed_size(found.x).ravel()[densest])
    laws = lax.stop_gradient(fit_power_laws(density, ends))

    def shape(x: Sides) -> Sides:
        return lax.stop_gradient(log_shape(density, ends, laws, x))

    edges = place_edges(shape, found, ends, count)
    cells = sample_cells(shape, edges)

    # The variance, in which a heavy tail counts as jumps of size 1.
    heavy = ends.continued[:, 1:]
    capped = jnp.where(heavy, jnp.minimum(cells.middle, 0), cells.middle)
    gaps = jnp.maximum(jnp.stack([2 - laws.index[:, 0], laws.index[:, 1]], axis=1), 1e-6)
    anchors = jnp.log(ends.anchor)
    beyond = shape(anchors) + 2 * jnp.minimum(anchors, 0) - jnp.log(gaps)
    beyond = jnp.where(ends.continued, beyond, LOG_ZERO)
    parts = cells.log_mass + 2 * capped
    log_variance = log_sum(jnp.append(parts, beyond, axis=1).ravel())
    share = jnp.exp(parts - log_variance)
    # An error counts against the rate of jumps of about that size or more, unless that is nothing.
    larger = cells.edges[:, None, 1:] > cells.middle[..., None] - 1
    rate = log_sum(jnp.where(larger, cells.log_mass[:, None], LOG_ZERO))
    bulk = jnp.sum(share * capped) / jnp.maximum(jnp.sum(share), 1e-30)
    yardstick = jnp.logaddexp(rate, log_variance - 2 * jnp.minimum(cells.middle, bulk + 5) - 5)

    starts, unsplit = split_at_valleys(cells, share, modes)
    decay, faded = _decay(shape, cells, starts)
    doubt = jnp.exp(beyond - log_variance) * 5 * jnp.abs(laws.misfit) / gaps
    faults = [
        *value_faults(found, ends, laws, faded),
        Fault(
            (log_variance < LOG_ZERO / 2) & (found.pinned_logs.max() < LOG_ZERO / 2),
            "The density is 0 at every size that was searched. If it has a narrow peak, name it in "
            "peaks=, or lower resolution=. For no jumps, give LevyProcess no measure.",
        ),
        Fault(
            ~(doubt < TOLERANCE),
            "The density cannot be followed beyond z={:.3g}, and is not yet a power law there. Use "
            "float64, or units in which the jumps are nearer to size 1.",
            (SIGNS * ends.anchor,),
        ),
        quadrature_fault(found, ends, cells, yardstick),
        Fault(
            unsplit,
            f"The density has more than max_modes={modes} separate modes on one side of 0: there "
            "is one more valley near z={:.4g}. Raise max_modes.",
            (signed_size(cells.middle),),
        ),
    ]
    # The cells that lack a derivative, and then the power laws.
    sizes = jnp.append(jnp.exp(cells.middle), ends.anchor, axis=1)
    sizes = jnp.clip(sizes, ends.anchor[:, :1], ends.anchor[:, 1:])
    lacks = (sizes < ends.differentiable[:, :1]) | (sizes > ends.differentiable[:, 1:])
    lost = jnp.where(lacks, jnp.append(share, jnp.exp(beyond - log_variance), axis=1), 0)
    rough_at = jnp.where(lost.sum() > TOLERANCE, (SIGNS * sizes).ravel()[jnp.argmax(lost)], 0)
    decay = jnp.where(heavy[:, 0], 0, decay)
    return Survey(ends, edges, starts, decay, report(faults), yardstick, rough_at)
