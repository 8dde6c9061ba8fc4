"""Cells that follow a user's density, and their division into branches.

Each interval of `x` has a demand for cells: the root of the second difference of the log density
plus its rise, lowered where little mass lies. The edges are moved, round after round, until every
cell holds the same demand. So they close in on peaks, kinks and steps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.special import LOG_ZERO, gauss_legendre, log_sum
from ..quadrature import ORDER
from .ends import REACH, Ends, Shape, Sides
from .scan import OFFSET, Scan, floor

PerCell = Float[Array, "2 cells"]

# Each round samples a cell this many times, and so closes in on a step by this factor.
_SAMPLES = 16
# A valley is worth a branch from the first depth on, and needs one from the second.
_SHALLOW_VALLEY, _DEEP_VALLEY = 0.7, 3.0


def _roughness(x: Array, logs: Array, step: Any) -> tuple[Array, Array]:
    """The second differences of evenly spaced `logs`, and how much of them rounding explains."""
    left, right = logs[..., 1:-1] - logs[..., :-2], logs[..., 2:] - logs[..., 1:-1]
    slope = jnp.minimum(jnp.abs(left), jnp.abs(right)) / jnp.maximum(step, 1e-20)
    size = jnp.abs(logs[..., 1:-1]) + (1 + jnp.abs(x[..., 1:-1])) * slope
    return right - left, 1e-5 + 6 * float(jnp.finfo(x.dtype).eps) * size


def _importance(found: Scan, x: Array, logs: Array) -> Array:
    """1 at the top of the mass or of the variance, and slowly less below both."""
    of_mass, of_variance = (
        jnp.max(found.logs + power * found.x, axis=1)[:, None, None] for power in (0, 2)
    )
    depth = jnp.minimum(of_mass - logs, of_variance - logs - 2 * x)
    return lax.rsqrt(1 + jnp.maximum(depth, 0) / 10)


def _running_demand(found: Scan, ends: Ends) -> Sides:
    """The scan's demand up to each point. A fourth difference notices even the foot of a peak."""
    bend, noise = _roughness(found.x, found.logs, found.step)
    bend, noise, spike = bend[:, 1:-1], noise[:, 1:-1], jnp.diff(bend, 2)
    foot = jnp.sqrt(jnp.maximum(jnp.abs(spike) - 4 * noise, 0))
    demand = jnp.minimum(0.7 * jnp.sqrt(jnp.maximum(jnp.abs(bend) - noise, foot)), 0.7)
    x, logs = found.x[:, 2:-2], found.logs[:, 2:-2]
    demand *= _importance(found, x[:, None], logs[:, None])[:, 0]
    no_anchor = np.array([[-np.inf, np.inf]], x.dtype)
    anchors = jnp.where(ends.continued, jnp.log(ends.anchor), no_anchor)
    in_use = (x > anchors[:, :1] + 0.01) & (x < anchors[:, 1:] - 0.01)
    return jnp.cumsum(jnp.where(in_use, demand, 0), axis=1)


def _demand_from_scan(x: Array, running: Sides, scan_step: float) -> Array:
    """The scan's demand between neighbours in `x`, which counts even if they step over a peak."""
    position = jnp.clip((x + REACH) / scan_step - (2.5 + OFFSET), 0, running.shape[1] - 2)
    index = position.astype(jnp.int32)
    before, after = (jax.vmap(jnp.take)(running, index + shift) for shift in (0, 1))
    return jnp.diff(before + (after - before) * (position - index.astype(x.dtype)))


def _demand_from_samples(x: Array, step: Array, shape: Shape, found: Scan) -> Array:
    """The demand between neighbours in `x`, from the density at those points themselves."""
    logs = jnp.maximum(shape(x), floor(x))
    bend, noise = _roughness(x, logs, step)
    curved = jnp.sqrt(jnp.maximum(jnp.abs(bend) - noise, 0))
    curved = jnp.concatenate([curved[..., :1], curved, curved[..., -1:]], axis=-1)
    varied = 0.35 * (curved[..., 1:] + curved[..., :-1]) + jnp.abs(jnp.diff(logs)) / 6
    higher = jnp.maximum(logs[..., 1:], logs[..., :-1])
    return jnp.minimum(varied, 1.5) * _importance(found, x[..., 1:], higher)


def place_edges(shape: Shape, found: Scan, ends: Ends, cells: int) -> Sides:
    """Edges that share the demand evenly, and those that the scan pinned."""
    dtype, running = found.x.dtype, _running_demand(found, ends)
    low = jnp.where(ends.continued[:, :1], -REACH, found.low)
    high = jnp.where(ends.continued[:, 1:], REACH, found.high)
    pins = jnp.where((found.pinned > low) & (found.pinned < high), found.pinned, high)
    fractions = np.linspace(0, 1, _SAMPLES + 1, dtype=dtype)[None, None]
    shares = (np.arange(1, cells) / cells).astype(dtype)[None]

    def move(edges: Sides, _: None) -> tuple[Sides, None]:
        widths = jnp.diff(edges)[..., None]
        x, step = edges[:, :-1, None] + widths * fractions, widths / _SAMPLES
        seen = _demand_from_samples(x, step, shape, found)
        # A straight part asks for cells by its length.
        demand = jnp.maximum(seen, _demand_from_scan(x, running, found.step)) + step
        total = jnp.cumsum(demand.reshape(2, -1), axis=1)
        total = jnp.concatenate([jnp.zeros_like(low), total], axis=1)
        x = jnp.concatenate([x[..., :-1].reshape(2, -1), high], axis=1)
        inner = jax.vmap(jnp.interp)(shares * total[:, -1:], total, x)
        return jnp.sort(jnp.concatenate([low, inner, pins, high], axis=1)), None

    even = jnp.concatenate([low, low + (high - low) * shares, pins, high], axis=1)
    return lax.scan(move, jnp.sort(even), length=8 if dtype == np.float32 else 12)[0]


class Cells(NamedTuple):
    """The density on the cells, at the nodes of the quadrature and at twice as many."""

    edges: Sides
    logs: Float[Array, "2 cells nodes"]
    fine_x: Float[Array, "2 cells fine"]
    fine_logs: Float[Array, "2 cells fine"]
    log_mass: PerCell
    fine_log_mass: PerCell

    @property
    def middle(self) -> PerCell:
        return (self.edges[:, 1:] + self.edges[:, :-1]) / 2


def sample_cells(shape: Shape, edges: Sides) -> Cells:
    nodes, weights = (v[None, None] for v in gauss_legendre(ORDER, edges.dtype))
    widths = jnp.diff(edges)[..., None]
    x = edges[:, :-1, None] + widths * np.concatenate([nodes, nodes / 2, (nodes + 1) / 2], axis=-1)
    logs = shape(x)
    rules = np.kron([[1, 0, 0], [0, 0.5, 0.5]], weights[0]).astype(edges.dtype)[:, None, None]
    log_masses = log_sum(logs[None], weights=widths[None] * rules)
    return Cells(edges, logs[..., :ORDER], x[..., ORDER:], logs[..., ORDER:], *log_masses)


def split_at_valleys(
    cells: Cells, variance_share: PerCell, modes: int
) -> tuple[Int[Array, "2 modes+1"], Bool[Array, "2 cells"]]:
    """The first cell of each branch, and a deep valley that no branch was left for.

    A table of sizes by rank would blur a valley, and so put jumps where the density has none.
    Each round cuts at the cell with the greatest `depth * harm`. Its depth is the log of how far it
    lies below the lower of the peaks on its two sides, within its present branch. Its harm is the
    share of the variance beyond it, lessened if little mass lies before it.
    """
    count = cells.log_mass.shape[1]
    number = np.arange(count, dtype=np.int32)
    heights = jnp.maximum(cells.logs.max(axis=-1), floor(cells.edges[:, :1]) - 100)
    # The first axis is the direction: from each cell, those before it and the rest.
    order = np.stack([number[None] < number[:, None], number[None] >= number[:, None]])[:, None]

    def cut(branch: Int[Array, "2 cells"], _: None) -> tuple[Array, tuple[Array, Array]]:
        near = order & (branch[:, None] == branch[:, :, None])[None]
        rows = jnp.stack([heights, cells.log_mass])[:, None, :, None]
        peaks, (mass_before, mass_beyond) = jnp.max(jnp.where(near[None], rows, LOG_ZERO), axis=-1)
        depth = jnp.where(jnp.diff(cells.edges) > 0, jnp.minimum(*peaks) - heights, 0)
        harm = jnp.exp(jnp.minimum(mass_before - mass_beyond, 0))
        harm *= jnp.sum(jnp.where(near[1], variance_share[:, None], 0), axis=-1)
        score = jnp.where(depth > _SHALLOW_VALLEY, (harm + 1e-30) * depth, 0)
        start = jnp.where(score.max(axis=1) > 0, jnp.argmax(score, axis=1), count).astype(np.int32)
        harmful = (depth > _DEEP_VALLEY) & (harm > 1e-2) & (number[None] == start[:, None])
        return branch + (number[None] >= start[:, None]), (start, harmful)

    _, (starts, harmful) = lax.scan(cut, jnp.zeros((2, count), np.int32), length=modes)
    first = jnp.zeros((2, 1), np.int32)
    return jnp.concatenate([first, jnp.sort(starts[:-1].T), first + count], axis=1), harmful[-1]
