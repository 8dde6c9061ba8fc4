"""The trapezoid rule along the contours: densities and tails, with an estimate of their error.

Let `s = tilt + w`, let `K` be the cumulant of the jumps, and `v` the variance of the Brownian part.
Then `M(s) exp(-s x)` is its own value at the tilt, times

    exp(v w**2 / 2 - w (x - v tilt) - t K(tilt)) * exp(t K(s)).

Only this product is summed, so nothing overflows. With 1 taken off `exp(t K(s))`, the sum
leaves out the law that the step would have with no jumps.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erfc
from jaxtyping import Array, Bool, Float, Int

from .._core.faults import Fault
from .._core.special import horner
from ..measures.base import AbstractMeasure
from ..measures.derivatives import boundary_faults
from ..process import LevyProcess
from .contours import Contours, Count, PerPoint, plan_contours
from .families import default_nodes
from .spectrum import Spectrum, negligible_depth

# Terms of the sums that are in memory at once.
_CHUNK = 2**16
# The most blocks of nodes in one inversion.
MOST_BLOCKS = 6

# A complex array as its real and imaginary parts, in which form it vectorises.
Pair = tuple[Array, Array]
PerRow = Float[Array, "rows points"]


class _Integrands(NamedTuple):
    """The constants of each point's integrand."""

    contour: Int[Array, " points"]
    t: PerPoint
    # The unit of `x` in which the density is summed. Far along a power law, it would underflow.
    length: PerPoint
    # `t K(tilt)`, `x - v tilt` and `v`.
    level: PerPoint
    shifted: PerPoint
    variance: PerPoint
    # Whether the law with no jumps is left out.
    subtract: Bool[Array, " points"]


class _Sums(NamedTuple):
    """Row 0 is for the density, and row 1 for the tail, if it was asked for."""

    total: PerRow
    # With alternating signs. It is the change when every second node is left out.
    alternating: PerRow
    last_term: PerRow
    term_before: PerRow
    # Of the terms' absolute values, which sets the rounding error.
    magnitude: PerRow


class Inverted(NamedTuple):
    """Row 0 is the density. Row 1, if asked for, is the tail on the far side from the centre."""

    logs: PerRow
    # Relative errors: the change when every second node is left out, the last terms, and rounding.
    errors: PerRow
    # The part of those that is due to a contour's running out of nodes.
    truncations: PerRow


def _integrands(
    volatility: Array, spectrum: Spectrum, contours: Contours, t: Array, x: PerPoint, nodes: Count
) -> _Integrands:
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
    return _Integrands(chosen, t, length, level, shifted, variance, subtract)


def _law_without_jumps(
    points: _Integrands, x: PerPoint, side: PerPoint, log_unit: PerPoint
) -> tuple[PerPoint, PerPoint]:
    """Its density and its tail where they were left out, in the units of the sums, or else 0."""
    known = points.subtract & (points.variance > 0)
    deviation = jnp.sqrt(jnp.where(known, points.variance, points.length**2))
    score = jnp.where(known, x, 0) / deviation
    height = jnp.exp(jnp.where(known, -(score**2) / 2 - log_unit, 0)) / math.sqrt(2 * math.pi)
    tail = erfc(side * score / math.sqrt(2)) / 2 * jnp.exp(jnp.where(known, -log_unit, 0))
    return jnp.where(known, height * (points.length / deviation), 0), jnp.where(known, tail, 0)


@jax.custom_jvp
def _cos_sin(angle: Array) -> Pair:
    """Polynomials, because on a CPU in JAX 0.10 `jnp.sin` is a library call for each element."""
    half_turns = jnp.round(angle * (1 / math.pi))
    # The first part of pi has so few digits that its product is exact.
    rest = angle - half_turns * 3.140625 - half_turns * (math.pi - 3.140625)
    rest, sign = jnp.clip(rest, -2, 2), 1 - 2 * (half_turns - 2 * jnp.floor(half_turns / 2))
    count = 7 if angle.dtype == np.float32 else 11
    series = [(-1) ** (n // 2) / math.factorial(n) for n in range(2 * count)]
    return sign * horner(series[::2], rest * rest), sign * rest * horner(series[1::2], rest * rest)


@_cos_sin.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Pair, Pair]:
    cos, sin = _cos_sin(*primals)
    return (cos, sin), (-sin * tangents[0], cos * tangents[0])


def _complex_expm1(real: Array, imag: Array) -> Pair:
    """`exp(real + i imag) - 1`, through `cos(imag) = 1 - 2 sin(imag / 2)**2`."""
    growth, (half_cos, half_sin) = jnp.expm1(real), _cos_sin(imag / 2)
    return growth - 2 * half_sin * half_sin * (1 + growth), 2 * half_sin * half_cos * (1 + growth)


def _integrand(point: _Integrands, w: Pair, jumps: Pair) -> Pair:
    """The formula at the top. `jumps` is `t K(s)`."""
    (real, imag), subtract = w, point.subtract
    # If nothing is subtracted, `jumps` joins the exponent, where it cancels against the level.
    joined = [jnp.where(subtract, 0, part) for part in jumps]
    log_size = (point.variance * (real - imag) / 2) * (real + imag) - real * point.shifted
    size = jnp.exp(jnp.minimum(log_size - point.level + joined[0], 40))
    cos, sin = _cos_sin((point.variance * real - point.shifted) * imag + joined[1])
    across, up = _complex_expm1(
        jnp.where(subtract, jnp.minimum(jumps[0], 40), 0), jnp.where(subtract, jumps[1], 0)
    )
    across = jnp.where(subtract, across, 1)
    return size * (cos * across - sin * up), size * (sin * across + cos * up)


def _in_chunks(function: Callable[[_Integrands], Array], points: _Integrands, nodes: int) -> Array:
    """Map over the points, in memory that does not grow, gradients included."""
    count = len(points.t)
    # Outside a loop, XLA would fuse all that comes before into the sums, 40 times slower.
    chunks = max(-(-count * nodes // _CHUNK), 2)
    size = -(-count // chunks)
    padded = jax.tree.map(
        lambda leaf: jnp.pad(leaf, (0, chunks * size - count)).reshape(chunks, size), points
    )
    results = lax.map(jax.checkpoint(function, prevent_cse=False), padded)
    return results.reshape(chunks * size, *results.shape[2:])[:count]


def _sum_block(
    measure: AbstractMeasure,
    contours: Contours,
    points: _Integrands,
    index: Float[Array, " nodes"],
    last: Count,
    tails: bool,
) -> Float[Array, "points rows fields"]:
    """The fields of `_Sums`, over the nodes `index`."""
    offsets, weights = contours.nodes(index)
    s = contours.tilt[:, None].astype(offsets.dtype) + offsets
    kernels = [weights, jnp.where(s == 0, contours.at_pole, weights / s)] if tails else [weights]
    by_contour = [(v.real, v.imag) for v in (measure.unchecked_cumulant(s), offsets, *kernels)]
    # One product with these columns gives the first four fields.
    rules = [index >= 0, 1 - 2 * (index % 2), index == last, index == last - 1]
    rules = jnp.stack([rule.astype(index.dtype) for rule in rules], axis=1)

    def sum_chunk(chunk: _Integrands) -> Array:
        cumulant, w, *kernels = jax.tree.map(lambda rows: rows[chunk.contour], by_contour)
        point = jax.tree.map(lambda leaf: leaf[:, None], chunk)
        real, imag = _integrand(point, w, (point.t * cumulant[0], point.t * cumulant[1]))
        kernels[0] = kernels[0][0] * point.length, kernels[0][1] * point.length
        terms = [real * kernel[1] + imag * kernel[0] for kernel in kernels]
        ruled = jnp.stack([jnp.matmul(v, rules, precision="highest") for v in terms], axis=1)
        magnitude = jnp.stack([jnp.abs(lax.stop_gradient(v)).sum(axis=1) for v in terms], axis=1)
        return jnp.concatenate([ruled, magnitude[..., None]], axis=-1)

    return _in_chunks(sum_chunk, points, len(index))


def _trapezoid_sums(
    measure: AbstractMeasure,
    contours: Contours,
    points: _Integrands,
    nodes: int,
    blocks: Float[Array, ""] | None,
    tails: bool,
) -> _Sums:
    """Over `blocks * nodes` nodes. A loop over blocks lets one program serve any number of them."""
    index = jnp.arange(nodes, dtype=points.t.dtype)
    if blocks is None:
        return _Sums(*_sum_block(measure, contours, points, index, nodes - 1, tails).T)
    zeros = jnp.zeros((len(points.t), 1 + tails, len(_Sums._fields)), index.dtype)

    # Without the checkpoint, a gradient would fill the residuals of idle blocks too.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def add(total: Array, block: Array) -> tuple[Array, None]:
        own, last = index + block * nodes, blocks * nodes - 1
        sums = functools.partial(_sum_block, measure, contours, points, own, last, tails)
        return total + lax.cond(block < blocks, sums, lambda: zeros), None

    return _Sums(*lax.scan(add, zeros, jnp.arange(MOST_BLOCKS, dtype=index.dtype))[0].T)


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
    sums = _trapezoid_sums(process.measure, contours, points, nodes, blocks, tails)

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
    values = jnp.stack(values)

    truncation = (jnp.abs(sums.last_term) + jnp.abs(sums.term_before)) * (count / 16)
    rounding = 2 * float(np.finfo(x.dtype).eps) * sums.magnitude
    error = jnp.abs(sums.alternating) + truncation + rounding
    valid = (values > 0) & (values < jnp.inf) & (error < jnp.inf)
    if not tails:
        # Such a sum is noise, whose two rules can agree by chance.
        valid &= ~contours.out_of_range[None]
    truncation = jnp.where(contours.cut_short[contours.chosen][None], truncation, 0)
    errors = (lax.stop_gradient(jnp.where(valid, v / values, jnp.inf)) for v in (error, truncation))
    return Inverted(jnp.log(jnp.where(valid, values, 1)) + jnp.stack(log_units), *errors)


def rate_at_zero_faults(process: LevyProcess, remedy: str) -> list[Fault]:
    """Refuse the derivative in a rate of 0, whose jumps lie where the law has no mass to move."""
    return boundary_faults(process.measure, f"Fourier inversion has no derivative in it. {remedy}")
