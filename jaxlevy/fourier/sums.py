"""The trapezoid rule along the contours, for every point.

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
from jaxtyping import Array, Bool, Float, Int

from .._core.special import horner
from ..measures.base import AbstractMeasure
from .contours import Contours
from .saddles import PerPoint

# Terms of the sums that are in memory at once.
_CHUNK = 2**16
# The most blocks of nodes in one inversion.
MOST_BLOCKS = 6

# A complex array as its real and imaginary parts, in which form it vectorises.
Pair = tuple[Array, Array]
PerRow = Float[Array, "rows points"]


class Integrands(NamedTuple):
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


class Sums(NamedTuple):
    """Row 0 is for the density, and row 1 for the tail, if it was asked for."""

    total: PerRow
    # With alternating signs. It is the change when every second node is left out.
    alternating: PerRow
    last_term: PerRow
    term_before: PerRow
    # Of the terms' absolute values, which sets the rounding error.
    magnitude: PerRow


@jax.custom_jvp
def _cos_sin(angle: Array) -> Pair:
    """Polynomials, because on a CPU `jnp.sin` is a library call for each element."""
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


def _integrand(point: Integrands, w: Pair, jumps: Pair) -> Pair:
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


def _in_chunks(function: Callable[[Integrands], Array], points: Integrands, nodes: int) -> Array:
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
    points: Integrands,
    index: Float[Array, " nodes"],
    last: Float[Array, ""] | int,
    tails: bool,
) -> Float[Array, "points rows fields"]:
    """The fields of `Sums`, over the nodes `index`."""
    offsets, weights = contours.nodes(index)
    s = contours.tilt[:, None].astype(offsets.dtype) + offsets
    kernels = [weights, jnp.where(s == 0, contours.at_pole, weights / s)] if tails else [weights]
    by_contour = [(v.real, v.imag) for v in (measure.unchecked_cumulant(s), offsets, *kernels)]
    # One product with these columns gives the first four fields.
    rules = [index >= 0, 1 - 2 * (index % 2), index == last, index == last - 1]
    rules = jnp.stack([rule.astype(index.dtype) for rule in rules], axis=1)

    def sum_chunk(chunk: Integrands) -> Array:
        cumulant, w, *kernels = jax.tree.map(lambda rows: rows[chunk.contour], by_contour)
        point = jax.tree.map(lambda leaf: leaf[:, None], chunk)
        real, imag = _integrand(point, w, (point.t * cumulant[0], point.t * cumulant[1]))
        kernels[0] = kernels[0][0] * point.length, kernels[0][1] * point.length
        terms = [real * kernel[1] + imag * kernel[0] for kernel in kernels]
        ruled = jnp.stack([jnp.matmul(v, rules, precision="highest") for v in terms], axis=1)
        magnitude = jnp.stack([jnp.abs(lax.stop_gradient(v)).sum(axis=1) for v in terms], axis=1)
        return jnp.concatenate([ruled, magnitude[..., None]], axis=-1)

    return _in_chunks(sum_chunk, points, len(index))


def trapezoid_sums(
    measure: AbstractMeasure,
    contours: Contours,
    points: Integrands,
    nodes: int,
    blocks: Float[Array, ""] | None,
    tails: bool,
) -> Sums:
    """Over `blocks * nodes` nodes. A loop over blocks lets one program serve any number of them."""
    index = jnp.arange(nodes, dtype=points.t.dtype)
    if blocks is None:
        return Sums(*_sum_block(measure, contours, points, index, nodes - 1, tails).T)
    zeros = jnp.zeros((len(points.t), 1 + tails, len(Sums._fields)), index.dtype)

    # Without the checkpoint, a gradient would fill the residuals of idle blocks too.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def add(total: Array, block: Array) -> tuple[Array, None]:
        own, last = index + block * nodes, blocks * nodes - 1
        sums = functools.partial(_sum_block, measure, contours, points, own, last, tails)
        return total + lax.cond(block < blocks, sums, lambda: zeros), None

    return Sums(*lax.scan(add, zeros, jnp.arange(MOST_BLOCKS, dtype=index.dtype))[0].T)
