"""All that is found out about a user's density: its cells, its exponential moments, its faults."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._core.derivatives import is_differentiated
from .._core.faults import Fault, Report, report
from .._core.special import LOG_ZERO, gauss_legendre, horner, log_sum
from .density_ends import (
    REACH,
    SIGNS,
    Ends,
    Function,
    PowerLaws,
    Sides,
    evaluate,
    find_ends,
    fit_power_laws,
    log_shape,
)
from .density_grid import (
    Cells,
    PerCell,
    Scan,
    Shape,
    floor,
    place_edges,
    sample_cells,
    scan,
    split_at_valleys,
)
from .quadrature import ORDER

# The estimated relative error from which a density is refused.
_TOLERANCE = 1e-3
# A tail that stops this many e-folds below its peak has underflowed. It was not cut off.
_FADED = 35.0
# The cells are compared with one point of the scan in this many. Narrower features stand out in it.
_STRIDE = 4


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


def _signed(x: Array) -> Array:
    return SIGNS * jnp.exp(x)


def _decay(shape: Shape, cells: Cells, starts: Array) -> tuple[Array, Array]:
    """How fast each side falls where it underflows, or infinity; and whether it ends that way."""
    x, logs = (values.reshape(2, 1, -1) for values in (cells.fine_x, cells.fine_logs))
    cell = np.arange(x.shape[-1], dtype=np.int32)[None, None] // cells.fine_x.shape[-1]
    own = (cell >= starts[:, :-1, None]) & (cell < starts[:, 1:, None]) & (logs > LOG_ZERO / 2)
    stops = jnp.append(logs[..., 1:] < LOG_ZERO / 2, jnp.ones((2, 1, 1), bool), axis=-1)

    def greatest(values: Array, mask: Array) -> Array:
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


def _value_faults(found: Scan, ends: Ends, laws: PowerLaws, faded: Array) -> list[Fault]:
    x, faded = found.x, faded | ends.continued[:, 1]
    # A sound formula may still give `inf * 0` at sizes far from all of its mass.
    start = jnp.where(ends.continued[:, :1], jnp.log(ends.anchor[:, :1]), found.low + found.step)
    end = found.high + jnp.where(faded[:, None], -1.5 * found.step, math.log(10))
    matters = (x >= jnp.minimum(start, math.log(1e-6))) & (x <= end)
    (inner, outer), (near, far) = laws.index.T, (SIGNS * ends.anchor).T
    invalid = (found.values < 0) | (matters & ~jnp.isfinite(found.values))
    # Of all the bad points, one of ordinary size is the easiest to look into.
    side, at = jnp.divmod(jnp.argmin(jnp.where(invalid, jnp.abs(x), jnp.inf)), x.shape[1])
    invalid, value, where = invalid[side, at], found.values[side, at], _signed(x[0, at])[side, 0]
    return [
        Fault(
            ends.continued[:, 0] & ~(inner < 2),
            "The density is too singular at 0: near z={:.3g} it grows as abs(z)**-{:.5g}, and z**2 "
            "times it must be integrable. Keep that power below 3. If it is, look for "
            "cancellation in the formula, such as exp(z) - 1 in place of expm1(z).",
            (near, 1 + inner),
        ),
        Fault(
            invalid & (value < 0),
            "The density is negative: {:.7g} at z={:.7g}. It must be at least 0 on both sides of "
            "0; use abs(z), or jnp.where for one side.",
            (value, where),
        ),
        Fault(
            invalid,
            "The density is NaN or infinite: {:.7g} at z={:.7g}. It must be finite on both sides "
            "of 0; use abs(z), jnp.where for one side, or one exp in place of a product of them.",
            (value, where),
        ),
        Fault(
            ends.continued[:, 1] & ~(outer > 0),
            "The density has infinite mass at infinity: near z={:.3g} it goes as abs(z)**{:.5g}. "
            "It must fall faster than 1 / abs(z).",
            (far, -1 - outer),
        ),
    ]


def _quadrature_errors(found: Scan, cells: Cells, yardstick: PerCell) -> tuple[Array, Array]:
    """The relative error of the cells, against a finer rule and against the scan, and its `z`."""
    halved = jnp.exp(cells.fine_log_mass - yardstick) - jnp.exp(cells.log_mass - yardstick)
    x, logs = found.x[:, ::_STRIDE], found.logs[:, ::_STRIDE]
    step, dtype = _STRIDE * found.step, x.dtype
    nodes = 2 * gauss_legendre(ORDER, np.float64)[0] - 1
    to_powers = np.linalg.inv(np.vander(nodes, increasing=True)).astype(dtype)
    centre = cells.logs[..., ORDER // 2]
    powers = jnp.einsum(
        "pn,scn->psc", to_powers, cells.logs - centre[..., None], precision="highest"
    )
    # No polynomial follows a cell in which the density underflows. Its height bounds the scan's.
    broken = cells.logs.min(axis=-1) < LOG_ZERO / 2
    columns = [jnp.diff(cells.edges), cells.middle, yardstick, broken, cells.logs.max(-1), centre]
    table = jnp.stack([*columns, *powers], axis=-1)
    cell = jax.vmap(jnp.searchsorted, (0, None))(cells.edges[:, 1:-1], x[0])
    rows = jnp.moveaxis(jax.vmap(lambda table, cell: table[cell])(table, cell), -1, 0)
    width, middle, scale, broken, height, centre, *powers = rows
    position = 2 * (x - middle) / width
    fitted = jnp.where(broken > 0, jnp.minimum(logs, height), centre + horner(powers, position))
    missed = jnp.abs(jnp.exp(logs - scale) - jnp.exp(fitted - scale)) * step
    # Narrower cells look more closely than the scan does.
    compared = (width > step) & (jnp.abs(position) <= 1) & (logs > floor(x) + 0.1)
    missed = jnp.where(compared, missed, 0)
    errors = jnp.stack([3 * jnp.abs(halved).max(), missed.sum()])
    places = [(cells.middle, jnp.abs(halved)), (x, missed)]
    return errors, jnp.stack([_signed(x).ravel()[jnp.argmax(error)] for x, error in places])


def survey(
    density: Function,
    dtype: Any,
    resolution: float,
    peaks: tuple[float, ...],
    count: int,
    modes: int,
) -> Survey:
    named = np.log(np.abs(peaks)).astype(dtype)
    found = scan(density, resolution, named, dtype)
    densest = jnp.argmax(jnp.where(jnp.isfinite(found.values), found.values, 0))
    ends = find_ends(density, _signed(found.x).ravel()[densest])
    laws = lax.stop_gradient(fit_power_laws(density, ends))

    def shape(x: Sides) -> Sides:
        return lax.stop_gradient(log_shape(density, ends, laws, x))

    # The compensation of jumps with no mean ends at size 1, which is therefore an edge.
    edges = place_edges(shape, found, ends, np.append(named, dtype.type(0)), count)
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
    errors, places = _quadrature_errors(found, cells, yardstick)
    doubt = jnp.exp(beyond - log_variance) * 5 * jnp.abs(laws.misfit) / gaps
    faults = [
        *_value_faults(found, ends, laws, faded),
        Fault(
            log_variance < LOG_ZERO / 2,
            "The density is 0 at every size that was searched. If it has a narrow peak, name it in "
            "peaks=, or lower resolution=. For no jumps, give LevyProcess no measure.",
        ),
        Fault(
            ~(doubt < _TOLERANCE),
            "The density cannot be followed beyond z={:.3g}, and is not yet a power law there. Use "
            "float64, or units in which the jumps are nearer to size 1.",
            (SIGNS * ends.anchor,),
        ),
        Fault(
            ~(errors < _TOLERANCE),
            "The density cannot be resolved near z={:.7g}: the error would be about {:.1g}. It has "
            "a very narrow peak, a pole or much detail there. Name a peak in peaks=, raise cells=, "
            "use float64, or add such a peak as a Merton or Atoms measure.",
            (places, errors),
        ),
        Fault(
            unsplit,
            f"The density has more than max_modes={modes} separate modes on one side of 0: there "
            "is one more valley near z={:.4g}. Raise max_modes.",
            (_signed(cells.middle),),
        ),
    ]
    # The cells that lack a derivative, and then the power laws.
    sizes = jnp.append(jnp.exp(cells.middle), ends.anchor, axis=1)
    sizes = jnp.clip(sizes, ends.anchor[:, :1], ends.anchor[:, 1:])
    lacks = (sizes < ends.differentiable[:, :1]) | (sizes > ends.differentiable[:, 1:])
    lost = jnp.where(lacks, jnp.append(share, jnp.exp(beyond - log_variance), axis=1), 0)
    rough_at = jnp.where(lost.sum() > _TOLERANCE, (SIGNS * sizes).ravel()[jnp.argmax(lost)], 0)
    decay = jnp.where(heavy[:, 0], 0, decay)
    return Survey(ends, edges, starts, decay, report(faults), yardstick, rough_at)


def derivative_faults(density: Function, found: Survey) -> list[Fault]:
    """What makes a derivative in the density's parameters wrong, if one is being taken."""
    # A new lambda, because JAX caches traces by a function's identity.
    explicit, parameters = jax.closure_convert(lambda z: density(z), found.ends.harmless)
    parameters = list(parameters)
    if not parameters:
        return []
    anchor = found.ends.anchor
    z = SIGNS * jnp.clip(jnp.exp(found.edges[:, :-1]), anchor[:, :1], anchor[:, 1:])
    nudge = 1e-5 if z.dtype == np.float32 else 1e-8

    def nudged(direction: Array) -> Sides:
        # Unequal factors, so that a ratio of two parameters moves too.
        moved = [
            lax.stop_gradient(value)
            * (1 + factor * direction * is_differentiated(value)).astype(value.dtype)
            if jnp.issubdtype(value.dtype, jnp.floating)
            else value
            for value, factor in zip(
                parameters, np.linspace(1, 2, len(parameters)).tolist(), strict=True
            )
        ]
        return evaluate(lambda z: explicit(z, *moved), z)

    down, still, up = values = jax.vmap(nudged)(nudge * jnp.array([-1, 0, 1], z.dtype))
    step = jnp.abs(down + up - 2 * still)
    moves: Bool[Array, "2 cells"] = (step > 0.2 * values.max(axis=0)) & (
        jnp.log(step * jnp.abs(z)) > found.yardstick + math.log(1e-2)
    )
    differentiated = functools.reduce(jnp.logical_or, map(is_differentiated, parameters))
    return [
        Fault(
            differentiated & (found.rough_at != 0),
            "The density's own gradient is not finite near z={:.3g}. Look for a jnp.where "
            "whose unused side is NaN or infinite there, and write that side with abs(z); or use "
            "float64.",
            (found.rough_at,),
        ),
        Fault(
            differentiated & moves,
            "The density has a step at z={:.5g} that moves with a parameter being differentiated, "
            "and the derivative would miss that. Smooth the step with a sigmoid, or hold that "
            "parameter fixed.",
            (z,),
        ),
    ]
