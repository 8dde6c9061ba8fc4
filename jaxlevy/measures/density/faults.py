"""What can be wrong with a user's density, or with the cells that were placed on it."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ..._core.derivatives import is_differentiated
from ..._core.faults import Fault
from ..._core.special import LOG_ZERO, gauss_legendre, horner
from ..quadrature import ORDER
from .cells import Cells, PerCell
from .ends import SIGNS, Ends, Function, PowerLaws, Sides, evaluate, signed_size
from .scan import Scan, floor

# The estimated relative error from which a density is refused.
TOLERANCE = 1e-3
# The cells are compared with one point of the scan in this many. Narrower features stand out in it.
_STRIDE = 4


def value_faults(found: Scan, ends: Ends, laws: PowerLaws, faded: Bool[Array, " 2"]) -> list[Fault]:
    """Why the formula is no Lévy density. `faded` marks the sides that end by underflowing."""
    x, faded = found.x, faded | ends.continued[:, 1]
    # A valid formula may still give `inf * 0` at sizes far from all of its mass.
    start = jnp.where(ends.continued[:, :1], jnp.log(ends.anchor[:, :1]), found.low + found.step)
    end = found.high + jnp.where(faded[:, None], -1.5 * found.step, math.log(10))
    matters = (x >= jnp.minimum(start, math.log(1e-6))) & (x <= end)
    (inner, outer), (near, far) = laws.index.T, (SIGNS * ends.anchor).T
    invalid = (found.values < 0) | (matters & ~jnp.isfinite(found.values))
    # Of all the bad points, one of ordinary size is the easiest to look into.
    side, at = jnp.divmod(jnp.argmin(jnp.where(invalid, jnp.abs(x), jnp.inf)), x.shape[1])
    invalid, value = invalid[side, at], found.values[side, at]
    where = signed_size(x[0, at])[side, 0]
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


def _against_finer_rule(found: Scan, cells: Cells, error_scale: PerCell) -> PerCell:
    """The error of each cell's mass, from the change when the cell is halved."""
    change = jnp.exp(cells.fine_log_mass - error_scale) - jnp.exp(cells.log_mass - error_scale)
    # No rule can check what lies within one rounding error of `z`, so that must be next to nothing.
    pinned = jnp.where(
        cells.edges[:, :-1, None] == found.pinned[None], found.pinned_logs[:, None], LOG_ZERO
    )
    highest = jnp.append(cells.fine_logs, pinned, axis=-1).max(axis=-1)
    return 3 * jnp.abs(change) + jnp.exp(highest - error_scale) * float(jnp.finfo(change.dtype).eps)


def _against_scan(found: Scan, ends: Ends, cells: Cells, error_scale: PerCell) -> Sides:
    """The mass by which the polynomial through a cell's nodes misses the scan, point by point."""
    x, logs, step = found.x[:, ::_STRIDE], found.logs[:, ::_STRIDE], _STRIDE * found.step
    nodes = 2 * gauss_legendre(ORDER, np.float64)[0] - 1
    to_powers = np.linalg.inv(np.vander(nodes, increasing=True)).astype(x.dtype)
    centre = cells.logs[..., ORDER // 2]
    powers = jnp.matmul(cells.logs - centre[..., None], to_powers.T[None], precision="highest")
    # No polynomial follows a cell in which the density underflows. Its height bounds the scan's.
    broken = cells.logs.min(axis=-1) < LOG_ZERO / 2
    columns = [jnp.diff(cells.edges), cells.middle, error_scale, broken, cells.logs.max(-1), centre]
    table = jnp.append(jnp.stack(columns, axis=-1), powers, axis=-1)
    rows = jax.vmap(lambda rows, edges: rows[jnp.searchsorted(edges[1:-1], x[0])])(
        table, cells.edges
    )
    width, middle, scale, broken, height, centre, *powers = jnp.moveaxis(rows, -1, 0)
    position = 2 * (x - middle) / width
    fitted = jnp.where(broken > 0, jnp.minimum(logs, height), centre + horner(powers, position))
    missed = jnp.abs(jnp.exp(logs - scale) - jnp.exp(fitted - scale)) * step
    # Past the anchors, a power law's small error adds up over many decades that carry little.
    anchors = jnp.log(ends.anchor)
    missed = jnp.where((x < anchors[:, :1]) | (x > anchors[:, 1:]), missed / 10, missed)
    # Narrower cells look more closely than the scan does.
    compared = (width > step) & (jnp.abs(position) <= 1) & (logs > floor(x) + 0.1)
    return jnp.where(compared, missed, 0)


def quadrature_fault(found: Scan, ends: Ends, cells: Cells, error_scale: PerCell) -> Fault:
    """Whether the cells miss something. An error counts relative to `exp(error_scale)`."""
    in_cells = _against_finer_rule(found, cells, error_scale)
    in_scan = _against_scan(found, ends, cells, error_scale)
    errors = jnp.stack([in_cells.max(), in_scan.sum()])
    candidates = [(cells.middle, in_cells), (found.x[:, ::_STRIDE], in_scan)]
    places = jnp.stack([signed_size(x).ravel()[jnp.argmax(error)] for x, error in candidates])
    message = (
        "The density cannot be resolved near z={:.7g}: the error would be about {:.1g}. It has a "
        "very narrow peak, a pole or much detail there. Use float64, raise cells=, or add such a "
        "peak as a Merton or Atoms measure."
    )
    return Fault(~(errors < TOLERANCE), message, (places, errors))


def derivative_faults(
    density: Function, ends: Ends, edges: Sides, error_scale: PerCell, bad_gradient_at: Array
) -> list[Fault]:
    """What makes a derivative in the density's parameters wrong, if one is being taken.

    A step that moves with a parameter shows as a large second difference in that parameter.
    """
    # A new lambda, because JAX caches traces by a function's identity.
    explicit, parameters = jax.closure_convert(lambda z: density(z), ends.safe_z)
    if not parameters:
        return []
    moving = [is_differentiated(value) for value in parameters]
    # The edges crowd around a step, so a small nudge carries it across some of them.
    z = SIGNS * jnp.clip(jnp.exp(edges[:, :-1]), ends.anchor[:, :1], ends.anchor[:, 1:])
    nudge = 1e-5 if z.dtype == np.float32 else 1e-8

    def nudged(direction: Array) -> Sides:
        moved: list[Any] = []
        for index, value in enumerate(lax.stop_gradient(parameters)):
            # Unequal factors, so that a ratio of two parameters moves too.
            factor = 1 + direction * (1 + index / len(parameters))
            moved.append(jnp.where(moving[index], value * factor.astype(value.dtype), value))
        return evaluate(lambda z: explicit(z, *moved), z)

    down, still, up = values = jax.vmap(nudged)(jnp.array([-nudge, 0, nudge], z.dtype))
    step = jnp.abs(down + up - 2 * still)
    matters = jnp.log(step * jnp.abs(z)) > error_scale + math.log(1e-2)
    differentiated = jnp.stack(moving).any()
    return [
        Fault(
            differentiated & (bad_gradient_at != 0),
            "The density's own gradient is not finite near z={:.3g}. Look for a jnp.where whose "
            "unused side is NaN or infinite there, and write that side with abs(z); or use "
            "float64.",
            (bad_gradient_at,),
        ),
        Fault(
            differentiated & matters & (step > 0.2 * values.max(axis=0)),
            "The density has a step at z={:.5g} that moves with a parameter being differentiated, "
            "and the derivative would miss that. Smooth the step with a sigmoid, or hold that "
            "parameter fixed.",
            (z,),
        ),
    ]
