"""All that is found out about a user's density: its cells, its exponential moments, its faults."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.faults import Fault, Report, report
from ..._core.special import LOG_ZERO, log_sum
from .cells import Cells, PerCell, Shape, place_edges, sample_cells
from .decay import tail_decay
from .ends import SIGNS, Ends, Function, PerEnd, Sides, find_ends, signed_size
from .faults import TOLERANCE, quadrature_fault, value_faults
from .power_laws import PowerLaws, fit_power_laws, log_shape
from .scan import Scan, scan
from .valleys import split_at_valleys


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


def _yardstick(cells: Cells, variance: _Variance) -> PerCell:
    """The log of the rate of jumps of about each cell's size or more.

    Far out that is next to nothing, so a rate that would add `exp(-5)` to the variance is added.
    """
    larger = cells.edges[:, None, 1:] > cells.middle[..., None] - 1
    rate = log_sum(jnp.where(larger, cells.log_mass[:, None], LOG_ZERO))
    bulk = jnp.sum(variance.in_cells * variance.x) / jnp.maximum(jnp.sum(variance.in_cells), 1e-30)
    return jnp.logaddexp(rate, variance.log_total - 2 * jnp.minimum(cells.middle, bulk + 5) - 5)


def _rough_at(cells: Cells, ends: Ends, variance: _Variance) -> Float[Array, ""]:
    """Among the cells and the power laws that lack a derivative, the `z` of the heaviest."""
    sizes = jnp.append(jnp.exp(cells.middle), ends.anchor, axis=1)
    sizes = jnp.clip(sizes, ends.anchor[:, :1], ends.anchor[:, 1:])
    lacks = (sizes < ends.differentiable[:, :1]) | (sizes > ends.differentiable[:, 1:])
    lost = jnp.where(lacks, jnp.append(variance.in_cells, variance.past_ends, axis=1), 0)
    return jnp.where(lost.sum() > TOLERANCE, (SIGNS * sizes).ravel()[jnp.argmax(lost)], 0)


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


def _valley_fault(cells: Cells, unsplit: Bool[Array, "2 cells"], modes: int) -> Fault:
    message = (
        f"The density has more than max_modes={modes} separate modes on one side of 0: there is "
        "one more valley near z={:.4g}. Raise max_modes."
    )
    return Fault(unsplit, message, (signed_size(cells.middle),))


def survey(
    density: Function,
    dtype: np.dtype,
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

    cells = sample_cells(shape, place_edges(shape, found, ends, count))
    variance = _locate_variance(shape, cells, ends, laws)
    starts, unsplit = split_at_valleys(cells, variance.in_cells, modes)
    decay, faded = tail_decay(shape, cells, starts)
    yardstick = _yardstick(cells, variance)
    faults = [
        *value_faults(found, ends, laws, faded),
        *_variance_faults(found, ends, laws, variance),
        quadrature_fault(found, ends, cells, yardstick),
        _valley_fault(cells, unsplit, modes),
    ]
    # A power law has no exponential moment.
    decay, rough_at = jnp.where(ends.continued[:, 1], 0, decay), _rough_at(cells, ends, variance)
    return Survey(ends, cells.edges, starts, decay, report(faults), yardstick, rough_at)
