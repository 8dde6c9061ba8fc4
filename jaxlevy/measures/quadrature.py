"""Integrals over the branches of a measure, between any two jump sizes."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from .._core.special import LOG_ZERO, exp_remainder, exprel, gauss_legendre, log_sum, safe_log
from .branches import Branches, PerBranch, Points

ORDER = 10


def _clip(x: Array, low: Array, high: Array) -> Array:
    # `jnp.clip` halves the derivative at a tie.
    return jnp.where(x <= low, low, jnp.where(x >= high, high, x))


def _cuts(branches: Branches, low: Points, high: Points) -> Float[Array, "branches points edges"]:
    """The edges, moved inside each interval. Cells outside it get no width."""
    first, last = branches.edges[:, :1], branches.edges[:, -1:]
    low = _clip(low, first, last)
    high = _clip(high, low, last)
    return _clip(branches.edges[:, None, :], low[..., None], high[..., None])


def _log_power_tails(branches: Branches, power: Points, low: Points, high: Points) -> Array:
    """The parts of the integral below the first edge and above the last, in closed form."""
    ends = jnp.stack([branches.edges[:, :1], branches.edges[:, -1:]], axis=-1)
    index = jnp.stack([branches.inner_index, branches.outer_index], axis=-1)[:, None]
    outward = np.array([[[-1, 1]]], ends.dtype)
    near = jnp.maximum(outward * (jnp.stack([high, low], axis=-1) - ends), 0)
    far = outward * (jnp.stack([low, high], axis=-1) - ends)
    present = jnp.isfinite(index) & (far > near)
    endless = jnp.isinf(far)
    decay = outward * (jnp.where(present, index, 0) - power[..., None])
    near = jnp.where(present, near, 0)
    span = jnp.where(present & ~endless, far - near, 1)
    bounded = jnp.maximum(-decay * span, 0) + jnp.log(span * exprel(-jnp.abs(decay * span)))
    unbounded = jnp.where(decay > 0, -jnp.log(jnp.where(decay > 0, decay, 1)), -LOG_ZERO)
    height = branches.log_shape_at(ends) + power[..., None] * ends - decay * near
    return jnp.where(present, height + jnp.where(endless, unbounded, bounded), LOG_ZERO)


def log_moments(branches: Branches, *queries: tuple[Any, Any, Any]) -> list[PerBranch]:
    """For each `(k, low, high)`: the log of the integral of `abs(z)**k`, per unit of weight.

    The limits are coordinates `x`. An integral that diverges comes out near `-LOG_ZERO`.
    """
    dtype, shape = branches.scale.dtype, branches.scale.shape
    power, low, high = (
        jnp.stack([jnp.broadcast_to(jnp.asarray(value, dtype), shape) for value in column], axis=1)
        for column in zip(*queries, strict=True)
    )
    cuts = _cuts(branches, low, high)
    nodes, weights = (v[None, None, None] for v in gauss_legendre(ORDER, dtype))
    widths = jnp.diff(cuts)[..., None]
    x = cuts[..., :-1, None] + widths * nodes
    logs = branches.log_shape_at(x) + power[..., None, None] * x
    flat = (*power.shape, -1)
    inside = log_sum(logs.reshape(flat), weights=(widths * weights).reshape(flat))
    parts = jnp.concatenate([inside[..., None], _log_power_tails(branches, power, low, high)], -1)
    return list((log_sum(parts) + power * jnp.log(branches.scale)[:, None]).T)


def _log_cells(branches: Branches, power: Points, start: Array, end: Array) -> Array:
    """The log of the integral of `exp(power x)` over intervals that each lie within one cell."""
    nodes, weights = (v[None, None, None] for v in gauss_legendre(ORDER, power.dtype))
    widths = (end - start)[..., None]
    x = start[..., None] + widths * nodes
    logs = jnp.maximum(branches.log_shape_at(x) + power[..., None, None] * x, LOG_ZERO)
    return log_sum(logs, weights=widths * weights)


def _log_sums_before(logs: Float[Array, "... cells"]) -> Float[Array, "... cells"]:
    """`log(sum(exp(logs[..., :i])))` for each `i`, over any range of sizes."""

    def add(state: tuple[Array, Array], log: Array) -> tuple[Any, Any]:
        top, total = state
        higher = jnp.maximum(top, lax.stop_gradient(log))
        return (higher, total * jnp.exp(top - higher) + jnp.exp(log - higher)), state

    empty = jnp.full_like(logs[..., 0], LOG_ZERO), jnp.zeros_like(logs[..., 0])
    tops, totals = lax.scan(add, empty, jnp.moveaxis(logs, -1, 0))[1]
    return jnp.moveaxis(tops + safe_log(totals), 0, -1)


def log_moments_at_cutoff(
    branches: Branches, x: PerBranch, above: Sequence[Any], below: Sequence[Any]
) -> list[PerBranch]:
    """`log_moments` from `x` up for each power in `above`, then up to `x` for each in `below`.

    Each is a running sum of whole cells plus the part of the cell that holds `x`. The sums do not
    depend on `x`, so under `vmap` all cutoffs share them.
    """
    dtype, edges = branches.scale.dtype, branches.edges[:, None, :]
    power = jnp.stack([jnp.asarray(k, dtype) for k in (*above, *below)])
    power = jnp.broadcast_to(power, (len(x), len(power)))
    upward = (np.arange(power.shape[1]) < len(above))[None, :, None]

    def from_far_end(values: Array) -> Array:
        return jnp.where(upward, values[..., ::-1], values)

    cells = _log_cells(branches, power, edges[..., :-1], edges[..., 1:])
    whole = from_far_end(_log_sums_before(from_far_end(cells)))

    x = x[:, None, None]
    # On an edge, the cell inside the range is chosen. An empty part would lose the derivative.
    on_or_under, under = (
        jnp.sum(passed, axis=-1, keepdims=True, dtype=np.int32)
        for passed in (edges[..., 1:-1] <= x, edges[..., 1:-1] < x)
    )
    cell = jnp.where(upward, on_or_under, under)
    start, end, whole = (
        jnp.take_along_axis(values, cell, axis=-1)
        for values in (edges[..., :-1], edges[..., 1:], whole)
    )
    cut = _clip(x, edges[..., :1], edges[..., -1:])
    part = _log_cells(branches, power, jnp.where(upward, cut, start), jnp.where(upward, end, cut))
    low, high = jnp.where(upward, x, -np.inf)[..., 0], jnp.where(upward, np.inf, x)[..., 0]
    parts = jnp.concatenate([whole, part, _log_power_tails(branches, power, low, high)], axis=-1)
    return list((log_sum(parts) + power * jnp.log(branches.scale)[:, None]).T)


def weighted(branches: Branches, log_moment: PerBranch) -> PerBranch:
    """A result of `log_moments` times the weights. It stays linear in a weight that is 0."""
    empty = branches.weight == 0
    log_weight = jnp.log(jnp.where(empty, 1, branches.weight))
    log = log_weight + jnp.where(empty, jnp.minimum(log_moment, 80), log_moment)
    # An infinite value that is not used must not put 0 * inf in a gradient.
    diverges = log > math.log(jnp.finfo(log.dtype).max)
    value = jnp.where(diverges, jnp.inf, jnp.exp(jnp.where(diverges, 0, log)))
    return jnp.where(empty, jnp.where(empty, value, 0) * branches.weight, value)


@functools.cache
def _end_derivatives() -> np.ndarray:
    """From a polynomial's values at the nodes to its derivatives at -1 and 1: end, order, node."""
    legendre = np.polynomial.legendre
    basis = np.linalg.inv(legendre.legvander(legendre.leggauss(ORDER)[0], ORDER - 1))
    orders = [legendre.legval([-1, 1], legendre.legder(basis, order)) for order in range(ORDER)]
    return np.transpose(orders, (2, 0, 1))


def jump_cumulant(
    branches: Branches,
    s: Complex[Array, "..."],
    low: Any = -np.inf,
    high: Any = np.inf,
    compensated_below: Any = np.inf,
) -> Complex[Array, "..."]:
    """The integral of `exp(s z) - 1 - s z` between two coordinates, for light tails.

    Above the edge `compensated_below`, `s z` is not subtracted. A cell on which `exp(s z)`
    oscillates is integrated by parts against the density's interpolating polynomial (Filon's
    method), so the error does not grow with the frequency.
    """
    dtype, shape = branches.scale.dtype, branches.scale.shape
    low, high, compensated_below = (
        jnp.broadcast_to(jnp.asarray(limit, dtype), shape)
        for limit in (low, high, compensated_below)
    )
    cuts = _cuts(branches, low[:, None], high[:, None])[:, 0]
    compensated = (cuts[:, :-1] < compensated_below[:, None])[..., None]
    nodes, weights = (v[None, None] for v in gauss_legendre(ORDER, dtype))
    growth = jnp.expm1(jnp.diff(cuts))[..., None]
    x = cuts[:, :-1, None] + jnp.log1p(growth * nodes)
    signed_scale = (branches.sign * branches.scale)[:, None, None]
    z = (signed_scale * jnp.exp(x)).astype(s.dtype)
    start = signed_scale * jnp.exp(cuts[:, :-1, None])
    half_width, start = (start * growth / 2).astype(s.dtype), start.astype(s.dtype)
    # Near 0 the density overflows where its product with z**2 does not.
    shift = 2 * jnp.minimum(x, 0)
    log_shape = branches.log_shape_at(x) + jnp.log(branches.scale)[:, None, None] * 2 + shift
    log_shape, stretch = log_shape.astype(s.dtype), (growth / (1 + growth * nodes)).astype(s.dtype)
    unit = (jnp.abs(signed_scale) * jnp.exp(shift / 2)).astype(s.dtype)
    weights, end_derivatives = weights.astype(s.dtype), _end_derivatives().astype(s.dtype)
    [core] = log_moments(branches, (2, low, jnp.minimum(high, branches.edges[:, 0])))

    def at(s: Array) -> Array:
        w = s * z
        linear = jnp.where(compensated, w, 0)
        tiny = (jnp.abs(w) < 1e-5) & compensated
        # With `unit**2` this undoes the shift. It is evaluated only where `w` is not tiny.
        log_mass = log_shape - 2 * jnp.log(jnp.where(tiny, 1, unit))
        mass = jnp.exp(log_mass) * stretch
        tilted = jnp.exp(log_mass + w.real.astype(s.dtype)) * stretch
        taylor = jnp.exp(log_shape) * stretch * (s * (z / unit)) ** 2 * (1 / 2 + w / 6)
        small = jnp.abs(w) < 0.5
        turned = tilted * jnp.exp(w - w.real.astype(s.dtype))
        exact = jnp.where(
            small,
            mass * (exp_remainder(jnp.where(small, w, 0)) + (w - linear)),
            turned - mass - linear * mass,
        )
        direct = jnp.sum(weights * jnp.where(tiny, taylor, exact), axis=-1)

        spin = s - s.real.astype(s.dtype)
        phase = spin * half_width
        fast = jnp.abs(phase) > 5
        factors = jnp.cumprod(jnp.repeat(-1 / jnp.where(fast, phase, 5), ORDER, axis=-1), axis=-1)
        slopes = jnp.einsum("eon,bcn->bceo", end_derivatives, tilted, precision="highest")
        left, right = jnp.moveaxis(jnp.sum(slopes * factors[:, :, None], axis=-1), -1, 0)
        waves = jnp.exp(spin * start[..., 0]) * (left - right * jnp.exp(2 * phase[..., 0])) / 2
        by_parts = waves - jnp.sum(weights * mass * (1 + linear), axis=-1)
        cells = jnp.where(fast[..., 0], by_parts, direct).sum(axis=1)
        cells += s * s / 2 * jnp.exp(core).astype(s.dtype)
        cells = jnp.where((branches.weight == 0) & ~jnp.isfinite(cells), 0, cells)
        return jnp.sum(cells * branches.weight.astype(s.dtype))

    return lax.map(jax.checkpoint(at), s.ravel(), batch_size=32).reshape(s.shape)
