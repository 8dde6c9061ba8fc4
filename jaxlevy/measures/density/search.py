"""All that is found out about a user's density: its cells, its exponential moments, its faults."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.faults import Fault, Report, report
from ..._core.special import LOG_ZERO, log_sum
from .cells import Cells, PerCell, place_edges, sample_cells, split_at_valleys
from .ends import (
    SIGNS,
    Ends,
    Function,
    PerEnd,
    PowerLaws,
    Shape,
    Sides,
    extend,
    find_ends,
    signed_size,
)
from .faults import TOLERANCE, quadrature_fault, value_faults
from .scan import Scan, scan

# A tail that stops this many e-folds below its peak has underflowed. It was not cut off.
_FADED = 35.0
# A tilted density must still have fallen by this many where the formula gives out.
_MARGIN = 9.0

PerMode = Float[Array, "2 modes 1"]


class Findings(NamedTuple):
    ends: Ends
    edges: Sides
    # The first cell of each branch, and then the number of cells.
    starts: Int[Array, "2 modes+1"]
    # The largest `abs(s)` at which each side's `exp(s z)` can be integrated.
    decay: Float[Array, " 2"]
    faults: Report
    # The log of the mass that an error in each cell is compared with.
    error_scale: PerCell
    # A `z` that matters and at which the formula's gradient is not finite, or 0.
    bad_gradient_at: Float[Array, ""]


class _Variance(NamedTuple):
    """Where the variance lies. In a heavy tail, every jump above size 1 counts as that size."""

    log_total: Float[Array, ""]
    # The `x` at which each cell counts.
    x: PerCell
    # The shares of the cells, and of the power laws.
    in_cells: PerCell
    past_ends: PerEnd
    # How fast it falls along each power law, in `x`.
    fall: PerEnd


def _locate_variance(shape: Shape, cells: Cells, ends: Ends, laws: PowerLaws) -> _Variance:
    x = jnp.where(ends.continued[:, 1:], jnp.minimum(cells.middle, 0), cells.middle)
    in_cells = cells.log_mass + 2 * x
    fall = jnp.maximum(jnp.stack([2 - laws.index[:, 0], laws.index[:, 1]], axis=1), 1e-6)
    anchors = jnp.log(ends.anchor)
    past_ends = shape(anchors) + 2 * jnp.minimum(anchors, 0) - jnp.log(fall)
    past_ends = jnp.where(ends.continued, past_ends, LOG_ZERO)
    total = log_sum(jnp.append(in_cells, past_ends, axis=1).ravel())
    return _Variance(total, x, jnp.exp(in_cells - total), jnp.exp(past_ends - total), fall)


def _error_scale(cells: Cells, variance: _Variance) -> PerCell:
    """The log of the rate of jumps of about each cell's size or more.

    Far out that is next to nothing, so a rate that would add `exp(-5)` to the variance is added.
    """
    larger = cells.edges[:, None, 1:] > cells.middle[..., None] - 1
    rate = log_sum(jnp.where(larger, cells.log_mass[:, None], LOG_ZERO))
    bulk = jnp.sum(variance.in_cells * variance.x) / jnp.maximum(jnp.sum(variance.in_cells), 1e-30)
    return jnp.logaddexp(rate, variance.log_total - 2 * jnp.minimum(cells.middle, bulk + 5) - 5)


def _bad_gradient_at(cells: Cells, ends: Ends, variance: _Variance) -> Float[Array, ""]:
    """Among the cells and the power laws that lack a derivative, the `z` of the heaviest."""
    sizes = jnp.append(jnp.exp(cells.middle), ends.anchor, axis=1)
    sizes = jnp.clip(sizes, ends.anchor[:, :1], ends.anchor[:, 1:])
    lacks = (sizes < ends.differentiable[:, :1]) | (sizes > ends.differentiable[:, 1:])
    lost = jnp.where(lacks, jnp.append(variance.in_cells, variance.past_ends, axis=1), 0)
    return jnp.where(lost.sum() > TOLERANCE, (SIGNS * sizes).ravel()[jnp.argmax(lost)], 0)


def _greatest(values: Array, among: Array | np.ndarray) -> PerMode:
    return jnp.max(jnp.where(among, values, -jnp.inf), axis=-1, keepdims=True)


def _exponential_rate(shape: Shape, end: PerMode, step: PerMode) -> PerMode:
    """The rate from three points that lead to `end`, or 0 if the tail is not exponential there.

    For `exp(-rate z)` times any power of `z`, the second difference of the log is
    `-rate z (2 sinh(step / 2))**2`. If the tail falls more slowly, the first difference is larger
    than `rate z` explains.
    """
    x = end - step * np.arange(3, dtype=end.dtype)[None, None]
    outer, middle, inner = jnp.split(shape(x), 3, axis=-1)
    rate_times_size = (2 * middle - inner - outer) / (2 * jnp.sinh(step / 2)) ** 2
    exponential = rate_times_size > 0.85 * (inner - outer) / (2 * step)
    rate = rate_times_size * jnp.exp(step - end) * (1 - 10 * math.sqrt(jnp.finfo(x.dtype).eps))
    return jnp.where(exponential, rate, 0)


def _tail_decay(
    shape: Shape, cells: Cells, starts: Int[Array, "2 modes+1"]
) -> tuple[Float[Array, " 2"], Bool[Array, " 2"]]:
    """How fast each side falls where it underflows, or infinity; and whether it ends that way.

    A formula tells nothing past the size at which it underflows. So the rate is read just before
    that, and errs on the low side.
    """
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


def _variance_faults(found: Scan, ends: Ends, laws: PowerLaws, variance: _Variance) -> list[Fault]:
    # A law's error in the slope grows over the distance that its variance takes to fall.
    doubt = variance.past_ends * 5 * jnp.abs(laws.misfit) / variance.fall
    return [
        Fault(
            (variance.log_total < LOG_ZERO / 2) & (found.pinned_logs.max() < LOG_ZERO / 2),
            "The density is 0 at every size that was searched. If it has a narrow peak, name it in "
            "peaks=, or lower resolution=. For no jumps, give LevyProcess no measure.",
        ),
        Fault(
            ~(doubt < TOLERANCE),
            "The density cannot be followed beyond z={:.3g}, and is not yet a power law there. Use "
            "float64, or units in which the jumps are nearer to size 1.",
            (SIGNS * ends.anchor,),
        ),
    ]


def search(
    density: Function,
    dtype: np.dtype,
    resolution: float,
    peaks: tuple[float, ...],
    count: int,
    modes: int,
) -> Findings:
    """Search `density`, with `count` cells and at most `modes` branches on each side."""
    found = scan(density, resolution, peaks, dtype)
    densest = jnp.argmax(jnp.where(jnp.isfinite(found.values), found.values, 0))
    ends = find_ends(density, signed_size(found.x).ravel()[densest])
    shape, laws = extend(lambda z: lax.stop_gradient(density(z)), ends)
    cells = sample_cells(shape, place_edges(shape, found, ends, count))
    variance = _locate_variance(shape, cells, ends, laws)
    starts, unsplit = split_at_valleys(cells, variance.in_cells, modes)
    decay, faded = _tail_decay(shape, cells, starts)
    error_scale = _error_scale(cells, variance)
    faults = [
        *value_faults(found, ends, laws, faded),
        *_variance_faults(found, ends, laws, variance),
        quadrature_fault(found, ends, cells, error_scale),
        Fault(
            unsplit,
            f"The density has more than max_modes={modes} separate modes on one side of 0: there "
            "is one more valley near z={:.4g}. Raise max_modes.",
            (signed_size(cells.middle),),
        ),
    ]
    # A power law has no exponential moment.
    decay, bad_gradient_at = (
        jnp.where(ends.continued[:, 1], 0, decay),
        _bad_gradient_at(cells, ends, variance),
    )
    return Findings(ends, cells.edges, starts, decay, report(faults), error_scale, bad_gradient_at)
