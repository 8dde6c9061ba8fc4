"""Integrals over the branches of a measure, between any two jump sizes."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._core.special import LOG_ZERO, exprel, gauss_legendre, log_sum, safe_log
from .branches import Branches, PerBranch, Points

ORDER = 10


def _clip(x: Array, low: Array, high: Array) -> Array:
    # `jnp.clip` halves the derivative at a tie.
    return jnp.where(x <= low, low, jnp.where(x >= high, high, x))


def _gauss_terms(
    branches: Branches, power: Points, start: Array, end: Array
) -> tuple[Array, Array]:
    """The log of the mass times `exp(power x)` at each interval's nodes, and their weights."""
    nodes, weights = (v[None, None, None] for v in gauss_legendre(ORDER, power.dtype))
    widths = (end - start)[..., None]
    x = start[..., None] + widths * nodes
    return branches.log_shape_at(x) + power[..., None, None] * x, widths * weights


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
    # The edges are moved inside each interval, so that cells outside it have no width.
    first, last = branches.edges[:, :1], branches.edges[:, -1:]
    start = _clip(low, first, last)
    cuts = _clip(branches.edges[:, None, :], start[..., None], _clip(high, start, last)[..., None])
    logs, weights = _gauss_terms(branches, power, cuts[..., :-1], cuts[..., 1:])
    inside = log_sum(logs.reshape(*power.shape, -1), weights=weights.reshape(*power.shape, -1))
    parts = jnp.concatenate([inside[..., None], _log_power_tails(branches, power, low, high)], -1)
    return list((log_sum(parts) + power * jnp.log(branches.scale)[:, None]).T)


def log_cells(branches: Branches, power: Points, start: Array, end: Array) -> Array:
    """The log of the integral of `exp(power x)` over intervals that each lie within one cell."""
    logs, weights = _gauss_terms(branches, power, start, end)
    return log_sum(jnp.maximum(logs, LOG_ZERO), weights=weights)


def _log_sums_before(logs: Float[Array, "... cells"]) -> Float[Array, "... cells"]:
    """`log(sum(exp(logs[..., :i])))` for each `i`, over any range of sizes."""

    def add(state: tuple[Array, Array], log: Array) -> tuple[PyTree, PyTree]:
        top, total = state
        higher = jnp.maximum(top, lax.stop_gradient(log))
        return (higher, total * jnp.exp(top - higher) + jnp.exp(log - higher)), state

    empty = jnp.full_like(logs[..., 0], LOG_ZERO), jnp.zeros_like(logs[..., 0])
    tops, totals = lax.scan(add, empty, jnp.moveaxis(logs, -1, 0))[1]
    return jnp.moveaxis(tops + safe_log(totals), 0, -1)


def _log_moments_at_cutoff(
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

    cells = log_cells(branches, power, edges[..., :-1], edges[..., 1:])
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
    part = log_cells(branches, power, jnp.where(upward, cut, start), jnp.where(upward, end, cut))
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


def log_total(branches: Branches, log_moment: PerBranch) -> Float[Array, ""]:
    """The log of a moment over all branches. An empty one adds nothing, even if it diverges."""
    return log_sum(jnp.where(branches.weight > 0, log_moment + safe_log(branches.weight), LOG_ZERO))


class Moments(NamedTuple):
    tail_mass: Float[Array, "..."]
    small_moment: Float[Array, "..."]
    moment_ratio: Float[Array, "..."]


def moments(branches: Branches, k: Float[Array, "..."], eps: Float[Array, "..."]) -> Moments:
    """All three at once, so that they share one compilation."""

    def evaluate(k: Array, eps: Array) -> tuple[Array, Array, Array]:
        x = branches.coordinate(eps)
        tail, small, *logs = _log_moments_at_cutoff(branches, x, above=[0], below=[k, 4, 2])
        fourth, second = (log_total(branches, log) for log in logs)
        diverges, empty = fourth > -LOG_ZERO / 2, second < LOG_ZERO / 2
        ratio = jnp.exp(jnp.where(diverges | empty, LOG_ZERO, fourth - second))
        ratio = jnp.where(diverges, jnp.inf, ratio)
        return weighted(branches, tail).sum(), weighted(branches, small).sum(), ratio

    return Moments(*jnp.vectorize(evaluate)(k, eps))
