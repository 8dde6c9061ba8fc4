"""The density and the tails of a Lévy process, from its exponent, with an estimate of the error."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erfc
from jaxtyping import Array, Float

from .._core.derivatives import is_differentiated
from .._core.faults import Fault
from .._core.parameters import checked_modules, parameter_fields, parameter_value
from .._core.special import horner
from ..process import LevyProcess
from .contours import default_nodes, plan_contours
from .spectrum import Spectrum, negligible_depth

# Terms of the sums that are in memory at once.
_CHUNK = 2**16

# A complex array as its real and imaginary parts, in which form it vectorises.
Pair = tuple[Array, Array]


class Inverted(NamedTuple):
    """Row 0 is the density. Row 1, if asked for, is the tail on the far side from the centre."""

    logs: Float[Array, "rows points"]
    # Relative errors: the change when every second node is left out, the last terms, and rounding.
    errors: Float[Array, "rows points"]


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


def invert(
    process: LevyProcess,
    spectrum: Spectrum,
    t: Float[Array, " times"],
    x: Float[Array, " points"],
    *,
    tails: bool,
    nodes: int | None,
) -> Inverted:
    """The law of `Z_t - drift * t` at `x`. It has derivatives of every order."""
    assert process.measure is not None
    dtype = x.dtype
    nodes = nodes or default_nodes(process.measure, dtype)
    contours = plan_contours(process.measure, spectrum, t, x, nodes)
    s = contours.tilt[:, None].astype(contours.offsets.dtype) + contours.offsets
    cumulants = process.measure.unchecked_cumulant(s)
    kernels = [contours.weights]
    if tails:
        kernels.append(jnp.where(s == 0, contours.at_pole, contours.weights / s))
    pairs = [(value.real, value.imag) for value in (cumulants, contours.offsets, *kernels)]

    t, chosen = jnp.broadcast_to(t, x.shape), contours.chosen
    tilt, variance = contours.tilt[chosen], process.volatility**2 * t
    level, shifted = lax.stop_gradient(t * cumulants.real[:, 0][chosen]), x - variance * tilt
    side = jnp.where(x > spectrum.centre, 1, -1).astype(dtype)
    length = lax.stop_gradient(jnp.abs(x - spectrum.centre) + spectrum.width)
    # In a short step, a tail is a small correction to the law with no jumps. That law is known,
    # so it is left out of the sum, where its rounding errors would drown the rest.
    real, imag = (part[:, -1][chosen] for part in pairs[1])
    faded = variance * (real - imag) * (real + imag) / 2 - real * shifted < -negligible_depth(dtype)
    subtract = faded & (jnp.abs(level) < 1) & (side * x > 2 * spectrum.width)

    index = np.arange(nodes)
    rules = np.stack([index >= 0, (-1) ** index, index == nodes - 1, index == nodes - 2], axis=1)
    rules = rules.astype(dtype)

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

    points = (chosen, t, length, level, shifted, variance, subtract)
    total, *checks = _in_chunks(sums, points, nodes).T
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
    error = jnp.abs(checks[0]) + (jnp.abs(checks[1]) + jnp.abs(checks[2])) * (nodes / 16)
    error += 2 * float(np.finfo(dtype).eps) * checks[3]
    sound = (values > 0) & (values < jnp.inf) & (error < jnp.inf)
    units = jnp.stack([peak - jnp.log(length), peak][: len(values)])
    errors = lax.stop_gradient(jnp.where(sound, error / values, jnp.inf))
    return Inverted(jnp.log(jnp.where(sound, values, 1)) + units, errors)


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
