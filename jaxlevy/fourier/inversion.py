"""The density and the tails of a Lévy process, with an estimate of their error."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erfc
from jaxtyping import Array, Float

from .._core.derivatives import is_differentiated
from .._core.faults import Fault
from .._core.parameters import checked_modules, parameter_fields, parameter_value
from ..process import LevyProcess
from .contours import Contours, plan_contours
from .families import default_nodes
from .saddles import PerPoint
from .spectrum import Spectrum, negligible_depth
from .sums import Integrands, PerRow, Sums, trapezoid_sums

Count = int | Float[Array, ""]


class Inverted(NamedTuple):
    """Row 0 is the density. Row 1, if asked for, is the tail on the far side from the centre."""

    logs: PerRow
    # Relative errors: the change when every second node is left out, the last terms, and rounding.
    errors: PerRow
    # The part of those that is due to a contour's running out of nodes.
    truncations: PerRow


def _integrands(
    volatility: Array, spectrum: Spectrum, contours: Contours, t: Array, x: PerPoint, nodes: Count
) -> Integrands:
    """In a short step, a tail is a small correction to the law with no jumps.

    That law is known, so it is left out of the sum, where its rounding errors would drown the rest.
    This needs its own integrand to have faded by the contour's end.
    """
    chosen, t = contours.chosen, jnp.broadcast_to(t, x.shape)
    tilt, variance = contours.tilt[chosen], volatility**2 * t
    level = lax.stop_gradient(t * contours.cumulant[chosen] - variance * tilt * tilt / 2)
    shifted = x - variance * tilt
    length = lax.stop_gradient(jnp.abs(x - spectrum.centre) + spectrum.width)

    end = contours.nodes(jnp.full(1, nodes - 1, x.dtype))[0][chosen, 0]
    log_at_end = variance * (end.real - end.imag) * (end.real + end.imag) / 2 - end.real * shifted
    in_a_tail = spectrum.side_of(x) * x > 2 * spectrum.width
    subtract = (log_at_end < -negligible_depth(x.dtype)) & (jnp.abs(level) < 1) & in_a_tail
    return Integrands(chosen, t, length, level, shifted, variance, subtract)


def _law_without_jumps(
    points: Integrands, x: PerPoint, side: PerPoint, log_unit: PerPoint
) -> tuple[PerPoint, PerPoint]:
    """Its density and its tail where they were left out, in the units of the sums, or else 0."""
    known = points.subtract & (points.variance > 0)
    deviation = jnp.sqrt(jnp.where(known, points.variance, points.length**2))
    score = jnp.where(known, x, 0) / deviation
    height = jnp.exp(jnp.where(known, -(score**2) / 2 - log_unit, 0)) / math.sqrt(2 * math.pi)
    tail = erfc(side * score / math.sqrt(2)) / 2 * jnp.exp(jnp.where(known, -log_unit, 0))
    return jnp.where(known, height * (points.length / deviation), 0), jnp.where(known, tail, 0)


def _absolute_errors(sums: Sums, nodes: Count) -> tuple[PerRow, PerRow]:
    """The whole error, and that of ending where the contour does."""
    truncation = (jnp.abs(sums.last_term) + jnp.abs(sums.term_before)) * (nodes / 16)
    rounding = 2 * float(np.finfo(sums.total.dtype).eps) * sums.magnitude
    return jnp.abs(sums.alternating) + truncation + rounding, truncation


def invert(
    process: LevyProcess,
    spectrum: Spectrum,
    t: Float[Array, " times"],
    x: PerPoint,
    *,
    tails: bool,
    nodes: int | None,
    blocks: Float[Array, ""] | None = None,
) -> Inverted:
    """The law of `Z_t - drift * t` at `x`. It has derivatives of every order.

    `blocks` multiplies the nodes. It is a whole number up to `MOST_BLOCKS`, and may be traced.
    """
    assert process.measure is not None
    nodes = nodes or default_nodes(process.measure, x.dtype)
    count = nodes if blocks is None else nodes * blocks
    contours = plan_contours(process.measure, spectrum, t, x, count, tails)
    points = _integrands(process.volatility, spectrum, contours, t, x, count)
    sums = trapezoid_sums(process.measure, contours, points, nodes, blocks, tails)

    # The sums are in units of the integrand at the tilt.
    tilt, side = contours.tilt[contours.chosen], spectrum.side_of(x)
    log_unit = points.level + tilt * (points.variance * tilt / 2 - x)
    known_density, known_tail = _law_without_jumps(points, x, side, log_unit)
    values, log_units = [sums.total[0] + known_density], [log_unit - jnp.log(points.length)]
    if tails:
        # A contour through the pole at 0 misses half of its residue.
        half_residue = (~points.subtract & (tilt == 0)).astype(x.dtype) / 2
        values.append(side * sums.total[1] + (known_tail + half_residue))
        log_units.append(log_unit)
    values, (error, truncation) = jnp.stack(values), _absolute_errors(sums, count)

    sound = (values > 0) & (values < jnp.inf) & (error < jnp.inf)
    if not tails:
        # Such a sum is noise, whose two rules can agree by chance.
        sound &= ~contours.out_of_range[None]
    truncation = jnp.where(contours.cut_short[contours.chosen][None], truncation, 0)
    errors = (lax.stop_gradient(jnp.where(sound, v / values, jnp.inf)) for v in (error, truncation))
    return Inverted(jnp.log(jnp.where(sound, values, 1)) + jnp.stack(log_units), *errors)


def boundary_faults(process: LevyProcess, remedy: str) -> list[Fault]:
    """Refuse the derivative in a rate of 0, whose jumps lie where the law has no mass to move."""
    faults = []
    for module in checked_modules(process.measure):
        for field in parameter_fields(module):
            domain, value = field.metadata["domain"], parameter_value(module, field.name)
            if domain.includes_low:
                low, high = domain.bounds(module)
                message = (
                    f"{type(module).__name__}.{field.name} is {{:.7g}}, at the end of its domain, "
                    f"where Fourier inversion has no derivative in it. {remedy}"
                )
                at_end = (value == low) | (value == high)
                faults.append(Fault(at_end & is_differentiated(value), message, (value,)))
    return faults
