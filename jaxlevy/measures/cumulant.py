"""The cumulant of a measure that has no closed form: the integral of `exp(s z) - 1 - s z`.

Each cell has Gauss nodes in `z`, and not in its logarithm. One on which `exp(s z)` oscillates is
integrated by parts instead (Filon's method), so the error does not grow with the frequency.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Inexact

from .._core.special import exp_remainder, finite_exp, gauss_legendre
from .branches import Branches, PerBranch
from .quadrature import ORDER, log_moments

PerNode = Complex[Array, "branches cells nodes"]
PerCell = Complex[Array, "branches cells"]
# The radians over half a cell from which it is integrated by parts.
_FAST = 5


class _Nodes(NamedTuple):
    """A node's mass is `weight * jacobian * exp(log_second) / unit**2`, for a branch of weight 1.

    Near 0 the density overflows where its product with `z**2` does not. So `unit` is about `abs(z)`
    there, and `log_second` is the log of that product.
    """

    z: PerNode
    weight: Complex[np.ndarray, "1 1 nodes"]
    # The derivative of `x` in the node's place along its cell.
    jacobian: PerNode
    log_second: PerNode
    unit: PerNode
    # Each cell's first `z` and half its width, and whether its jumps are compensated.
    start: Complex[Array, "branches cells 1"]
    half_width: Complex[Array, "branches cells 1"]
    compensated: Bool[Array, "branches cells 1"]


def _place_nodes(branches: Branches, compensation_end: PerBranch, dtype: np.dtype) -> _Nodes:
    starts, scale = branches.edges[:, :-1, None], branches.scale[:, None, None]
    places, weights = (v[None, None] for v in gauss_legendre(ORDER, scale.dtype))
    growth = jnp.expm1(jnp.diff(branches.edges))[..., None]
    x = starts + jnp.log1p(growth * places)
    signed_scale, shift = branches.sign[:, None, None] * scale, jnp.minimum(x, 0)
    start = signed_scale * jnp.exp(starts)
    return _Nodes(
        z=(signed_scale * jnp.exp(x)).astype(dtype),
        weight=weights.astype(dtype),
        jacobian=(growth / (1 + growth * places)).astype(dtype),
        log_second=(branches.log_shape_at(x) + jnp.log(scale) * 2 + 2 * shift).astype(dtype),
        unit=(scale * jnp.exp(shift)).astype(dtype),
        start=start.astype(dtype),
        half_width=(start * growth / 2).astype(dtype),
        compensated=starts < compensation_end[:, None, None],
    )


@functools.cache
def _end_derivatives() -> np.ndarray:
    """From a polynomial's values at the nodes to its derivatives at -1 and 1: end, order, node."""
    legendre = np.polynomial.legendre
    basis = np.linalg.inv(legendre.legvander(legendre.leggauss(ORDER)[0], ORDER - 1))
    orders = [legendre.legval([-1, 1], legendre.legder(basis, order)) for order in range(ORDER)]
    return np.transpose(orders, (2, 0, 1))


def _by_parts(nodes: _Nodes, values: PerNode, i_omega: Array) -> tuple[PerCell, Bool[Array, "..."]]:
    """Each cell's mean of `p(z) exp(i_omega z)`, for the polynomial `p` through `values`.

    With `y` from -1 to 1 along the cell, `p exp(phase y)` is the derivative of `exp(phase y)` times
    the sum of `-(-1 / phase)**(k + 1) p_k`, over the derivatives `p_k`. Also returns the cells that
    oscillate fast enough for that to be stable.
    """
    phase = i_omega * nodes.half_width
    fast = jnp.abs(phase) > _FAST
    factors = jnp.cumprod(jnp.repeat(-1 / jnp.where(fast, phase, _FAST), ORDER, axis=-1), axis=-1)
    at_ends = _end_derivatives().astype(values.dtype)
    slopes = jnp.einsum("eon,bcn->bceo", at_ends, values, precision="highest")
    left, right = jnp.moveaxis(jnp.sum(slopes * factors[:, :, None], axis=-1), -1, 0)
    waves = jnp.exp(i_omega * nodes.start[..., 0]) * (left - right * jnp.exp(2 * phase[..., 0])) / 2
    return waves, fast[..., 0]


def _over_cells(nodes: _Nodes, s: Complex[Array, ""]) -> PerCell:
    w = s * nodes.z
    linear, growth = jnp.where(nodes.compensated, w, 0), w.real.astype(s.dtype)
    tiny, small = (jnp.abs(w) < 1e-5) & nodes.compensated, jnp.abs(w) < 0.5
    log_mass = nodes.log_second - 2 * jnp.log(jnp.where(tiny, 1, nodes.unit))
    mass, tilted = (jnp.exp(log) * nodes.jacobian for log in (log_mass, log_mass + growth))

    # Three forms of the integrand, each free of overflow and cancellation for its size of `w`.
    second = jnp.exp(nodes.log_second) * nodes.jacobian
    if_tiny = second * (s * (nodes.z / nodes.unit)) ** 2 * (1 / 2 + w / 6)
    if_small = mass * (exp_remainder(jnp.where(small, w, 0)) + (w - linear))
    otherwise = tilted * jnp.exp(w - growth) - mass - linear * mass
    integrand = jnp.where(tiny, if_tiny, jnp.where(small, if_small, otherwise))

    waves, fast = _by_parts(nodes, tilted, s - s.real.astype(s.dtype))
    rest = jnp.sum(nodes.weight * mass * (1 + linear), axis=-1)
    return jnp.where(fast, waves - rest, jnp.sum(nodes.weight * integrand, axis=-1))


def _outside_the_cells(branches: Branches, end: PerBranch) -> Float[Array, "3 branches"]:
    """What the cells leave out of the integral, as the factors of `1`, `s` and `s**2`.

    Below the first edge the integrand is `(s z)**2 / 2`. Past the last, `exp(s z)` averages to
    nothing. And the cells end their compensation at an edge, where it should end at `end`.
    """
    edges, last = branches.edges, branches.edges[:, -1]
    edge = jnp.min(jnp.where(edges >= end[:, None], edges, last[:, None]), axis=1)
    queries = (0, last, np.inf), (1, end, edge), (1, edge, end), (2, -np.inf, edges[:, 0])
    # An empty branch may diverge, and must stay finite.
    rate, surplus, lack, core = (finite_exp(log) for log in log_moments(branches, *queries))
    return jnp.stack([-rate, branches.sign * (surplus - lack), core / 2])


def jump_cumulant(branches: Branches, s: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
    """The integral. Where no mean exists, `s z` is subtracted up to size 1 only."""
    if not jnp.iscomplexobj(s):
        return jump_cumulant(branches, s.astype(jnp.promote_types(s.dtype, "complex64"))).real
    end = branches.compensation_end
    nodes = _place_nodes(branches, end, s.dtype)
    constant, linear, quadratic = _outside_the_cells(branches, end).astype(s.dtype)

    def at(s: Array) -> Array:
        outside = jnp.where(s == 0, 0, constant) + s * linear + s * s * quadratic
        each = _over_cells(nodes, s).sum(axis=1) + outside
        each = jnp.where((branches.weight == 0) & ~jnp.isfinite(each), 0, each)
        return jnp.sum(each * branches.weight.astype(s.dtype))

    return lax.map(jax.checkpoint(at), s.ravel(), batch_size=32).reshape(s.shape)
