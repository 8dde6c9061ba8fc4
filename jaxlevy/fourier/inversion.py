"""The density and the tails of a Lévy process, from its exponent, with an estimate of the error."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erfc
from jaxtyping import Array, Bool, Float, Int

from .._core.derivatives import is_differentiated
from .._core.faults import Fault
from .._core.parameters import checked_modules, parameter_fields, parameter_value
from .._core.special import horner
from ..measures.base import AbstractMeasure
from ..process import LevyProcess
from .contours import Contours, default_nodes, plan_contours
from .spectrum import Spectrum, negligible_depth

# Terms of the sums that are in memory at once.
_CHUNK = 2**16
# The most blocks of nodes in one inversion.
MOST_BLOCKS = 6

# A complex array as its real and imaginary parts, in which form it vectorises.
Pair = tuple[Array, Array]


class Inverted(NamedTuple):
    """Row 0 is the density. Row 1, if asked for, is the tail on the far side from the centre."""

    logs: Float[Array, "rows points"]
    # Relative errors: the change when every second node is left out, the last terms, and rounding.
    errors: Float[Array, "rows points"]
    # The part of those that is due to a contour's running out of nodes.
    truncations: Float[Array, "rows points"]


class _Points(NamedTuple):
    """What the integrand needs at each point. The last four are the arguments of `_terms`."""

    chosen: Int[Array, " points"]
    t: Float[Array, " points"]
    length: Float[Array, " points"]
    level: Float[Array, " points"]
    shifted: Float[Array, " points"]
    variance: Float[Array, " points"]
    subtract: Bool[Array, " points"]


@jax.custom_jvp
def _cos_sin(angle: Array) -> Pair:
    """Polynomials, because on a CPU `jnp.sin` is a library call for each element."""
    half_turns = jnp.round(angle * (1 / math.pi))
    rest = angle - half_turns * 3.140625 - half_turns * (math.pi - 3.140625)
    rest, sign = jnp.clip(rest, -2, 2), 1 - 2 * (half_turns - 2 * jnp.floor(half_turns / 2))
    count = 7 if angle.dtype == np.float32 else 11
    series = [(-1) ** (n // 2) / math.factorial(n) for n in range(2 * count)]
    return sign * horner(series[::2], rest * rest), sign * rest * horner(series[1::2], rest * rest)


@_cos_sin.defjvp
def _(primals: Any, tangents: Any) -> Any:
    cos, sin = _cos_sin(*primals)
    return (cos, sin), (-sin * tangents[0], cos * tangents[0])


def _terms(
    offset: Pair, jumps: Pair, level: Array, x: Array, variance: Array, subtract: Array
) -> Pair:
    """`exp(variance offset**2 / 2 - offset x - level) (exp(jumps) - subtract)`."""
    real, imag = offset
    size = (variance * (real - imag) / 2) * (real + imag) - real * x - level
    size = jnp.exp(jnp.minimum(size + jnp.where(subtract, 0, jumps[0]), 40))
    cos, sin = _cos_sin((variance * real - x) * imag + jnp.where(subtract, 0, jumps[1]))
    growth = jnp.expm1(jnp.where(subtract, jnp.minimum(jumps[0], 40), 0))
    half_cos, half_sin = _cos_sin(jnp.where(subtract, jumps[1] / 2, 0))
    across = jnp.where(subtract, growth - 2 * half_sin * half_sin * (1 + growth), 1)
    up = 2 * half_sin * half_cos * (1 + growth)
    return size * (cos * across - sin * up), size * (sin * across + cos * up)


def _in_chunks(function: Any, points: Any, nodes: int) -> Array:
    """Map over the first axis of `points`, in memory that does not grow, gradients included."""
    count = len(points[0])
    # Outside a loop, XLA would fuse all that comes before into the sums, 40 times slower.
    chunks = max(-(-count * nodes // _CHUNK), 2)
    size = -(-count // chunks)
    padded = [jnp.pad(v, (0, chunks * size - count)).reshape(chunks, size) for v in points]
    results = lax.map(jax.checkpoint(function, prevent_cse=False), padded)
    return results.reshape(chunks * size, *results.shape[2:])[:count]


def _sum_block(
    measure: AbstractMeasure,
    contours: Contours,
    points: _Points,
    index: Float[Array, " nodes"],
    last: Any,
    tails: bool,
) -> Float[Array, "points rows 5"]:
    """Over the nodes `index`: the sum, the alternating sum, the last two terms, and the sizes."""
    offsets, weights = contours.nodes(index)
    s = contours.tilt[:, None].astype(offsets.dtype) + offsets
    kernels = [weights, jnp.where(s == 0, contours.at_pole, weights / s)] if tails else [weights]
    pairs = [(v.real, v.imag) for v in (measure.unchecked_cumulant(s), offsets, *kernels)]
    rules = [index >= 0, 1 - 2 * (index % 2), index == last, index == last - 1]
    rules = jnp.stack([rule.astype(index.dtype) for rule in rules], axis=1)

    def sums(points: Any) -> Array:
        chosen, t, length, *rest = points[0], *(value[:, None] for value in points[1:])
        jumps, offset, *kernels = jax.tree.map(lambda rows: rows[chosen], pairs)
        real, imag = _terms(offset, (t * jumps[0], t * jumps[1]), *rest)
        terms = [real * kernel[1] + imag * kernel[0] for kernel in kernels]
        # In units of its own, a density far along a power law does not underflow.
        terms[0] = real * (kernels[0][1] * length) + imag * (kernels[0][0] * length)
        ruled = jnp.stack([jnp.matmul(v, rules, precision="highest") for v in terms], axis=1)
        sizes = jnp.stack([jnp.abs(lax.stop_gradient(v)).sum(axis=1) for v in terms], axis=1)
        return jnp.concatenate([ruled, sizes[..., None]], axis=-1)

    return _in_chunks(sums, points, len(index))


def _sum_blocks(
    measure: AbstractMeasure,
    contours: Contours,
    points: _Points,
    nodes: int,
    blocks: Float[Array, ""] | None,
    tails: bool,
) -> Float[Array, "points rows 5"]:
    """`_sum_block` over all nodes. A loop over blocks lets one program serve any number of them."""
    index = jnp.arange(nodes, dtype=points.t.dtype)
    if blocks is None:
        return _sum_block(measure, contours, points, index, nodes - 1, tails)
    zeros = jnp.zeros((len(points.t), 1 + tails, 5), index.dtype)

    # Without the checkpoint, a gradient would fill the residuals of idle blocks too.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def add(total: Array, block: Array) -> tuple[Array, None]:
        own, last = index + block * nodes, blocks * nodes - 1
        sums = functools.partial(_sum_block, measure, contours, points, own, last, tails)
        return total + lax.cond(block < blocks, sums, lambda: zeros), None

    return lax.scan(add, zeros, jnp.arange(MOST_BLOCKS, dtype=index.dtype))[0]


def invert(
    process: LevyProcess,
    spectrum: Spectrum,
    t: Float[Array, " times"],
    x: Float[Array, " points"],
    *,
    tails: bool,
    nodes: int | None,
    blocks: Float[Array, ""] | None = None,
) -> Inverted:
    """The law of `Z_t - drift * t` at `x`. It has derivatives of every order.

    `blocks` multiplies the nodes. It is a whole number up to `MOST_BLOCKS`, and may be traced.
    """
    assert process.measure is not None
    dtype = x.dtype
    nodes = nodes or default_nodes(process.measure, dtype)
    count = nodes if blocks is None else nodes * blocks
    contours = plan_contours(process.measure, spectrum, t, x, count, tails)

    t, chosen = jnp.broadcast_to(t, x.shape), contours.chosen
    tilt, variance = contours.tilt[chosen], process.volatility**2 * t
    level = lax.stop_gradient(t * contours.cumulant[chosen] - variance * tilt * tilt / 2)
    shifted, side = x - variance * tilt, jnp.where(x > spectrum.centre, 1, -1).astype(dtype)
    length = lax.stop_gradient(jnp.abs(x - spectrum.centre) + spectrum.width)
    # In a short step, a tail is a small correction to the law with no jumps. That law is known,
    # so it is left out of the sum, where its rounding errors would drown the rest.
    end = contours.nodes(jnp.full(1, count - 1, dtype))[0][chosen, 0]
    real, imag = end.real, end.imag
    faded = variance * (real - imag) * (real + imag) / 2 - real * shifted < -negligible_depth(dtype)
    subtract = faded & (jnp.abs(level) < 1) & (side * x > 2 * spectrum.width)

    points = _Points(chosen, t, length, level, shifted, variance, subtract)
    total, *checks = _sum_blocks(process.measure, contours, points, nodes, blocks, tails).T
    peak = level + tilt * (variance * tilt / 2 - x)
    known = subtract & (variance > 0)
    deviation = jnp.sqrt(jnp.where(known, variance, length * length))
    score = jnp.where(known, x, 0) / deviation
    gaussian = jnp.exp(jnp.where(known, -(score**2) / 2 - peak, 0)) / math.sqrt(2 * math.pi)
    values = [total[0] + jnp.where(known, gaussian * (length / deviation), 0)]
    if tails:
        gaussian = erfc(side * score / math.sqrt(2)) / 2 * jnp.exp(jnp.where(known, -peak, 0))
        # A contour through the pole at 0 misses half of its residue.
        missed = (~subtract & (tilt == 0)).astype(dtype) / 2
        values.append(side * total[1] + jnp.where(known, gaussian, missed))
    values = jnp.stack(values)
    truncation = (jnp.abs(checks[1]) + jnp.abs(checks[2])) * (count / 16)
    error = jnp.abs(checks[0]) + truncation + 2 * float(np.finfo(dtype).eps) * checks[3]
    sound = (values > 0) & (values < jnp.inf) & (error < jnp.inf)
    if not tails:
        # Such a sum is noise, whose two rules can agree by chance.
        sound &= ~contours.out_of_range[None]
    truncation = jnp.where(contours.cut_short[chosen][None], truncation, 0)
    units = jnp.stack([peak - jnp.log(length), peak][: len(values)])
    errors = (lax.stop_gradient(jnp.where(sound, v / values, jnp.inf)) for v in (error, truncation))
    return Inverted(jnp.log(jnp.where(sound, values, 1)) + units, *errors)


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
