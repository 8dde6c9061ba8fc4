"""The size of a jump from its rank: the inverse of a branch's tail mass, as a table."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from .._core.derivatives import refuse_derivative
from .._core.faults import Fault
from .._core.piecewise import Grid, Piecewise, read
from .._core.special import finite_exp, gauss_legendre, safe_log
from .branches import Branches, PerBranch, Points
from .quadrature import ORDER, log_moments, log_total

_NEWTON_STEPS = 4


class Masses(NamedTuple):
    """Expected numbers of jumps: in each cell, and above and below each edge."""

    log_rate: PerBranch
    cells: Float[Array, "branches edges-1"]
    above: Float[Array, "branches edges"]
    below: Float[Array, "branches edges"]
    # How much the log density rises across each cell.
    rise: Float[Array, "branches edges-1"]


def _density(branches: Branches, log_rate: PerBranch, x: Array) -> Array:
    # Clipping changes only counts that are absurd or negligible, and keeps sums and ratios finite.
    logs = branches.log_shape_at(x) + log_rate[:, None, None]
    return jnp.exp(jnp.clip(logs, -75, 65))


def masses(branches: Branches, log_rate: PerBranch) -> Masses:
    """`log_rate` is the log of each branch's weight times the length of time."""
    nodes, weights = (v[None, None] for v in gauss_legendre(ORDER, log_rate.dtype))
    widths = jnp.diff(branches.edges)
    density = _density(branches, log_rate, branches.edges[:, :-1, None] + widths[..., None] * nodes)
    cells = widths * jnp.sum(weights * density, axis=-1)
    ends = jnp.log(lax.stop_gradient(density[..., :: ORDER - 1]))
    rise = (ends[..., 1] - ends[..., 0]) / float(nodes.max() - nodes.min())
    # A product with a triangle compiles faster than two cumulative sums.
    under = np.triu(np.ones((cells.shape[1], cells.shape[1] + 1), cells.dtype), 1)
    sums = jnp.matmul(cells, np.hstack([1 - under, under]), precision="highest")
    return Masses(log_rate, cells, sums[:, : under.shape[1]], sums[:, under.shape[1] :], rise)


def _solve(branches: Branches, mass: Masses, above: Points, below: Points) -> Points:
    """The `x` with these masses above and below it. The smaller one is the more accurate."""
    downward = above < below
    target = jnp.where(downward, above, below)
    passed = jnp.where(
        downward[..., None],
        mass.above[:, None, 1:-1] > target[..., None],
        mass.below[:, None, 1:-1] <= target[..., None],
    )
    cell = jnp.sum(passed, axis=-1, dtype=jnp.int32)

    def pick(values: Array, offset: int = 0) -> Array:
        starts = jnp.arange(len(values), dtype=np.int32)[:, None] * values.shape[1]
        return read(values.ravel(), starts + cell + offset)

    lower, upper = pick(branches.edges), pick(branches.edges, 1)
    origin = jnp.where(downward, upper, lower)
    direction = jnp.where(downward, -1, 1).astype(target.dtype)
    span = direction * (upper - lower)
    needed = target - jnp.where(downward, pick(mass.above, 1), pick(mass.below))
    # Start from the answer for a density that is exponential across the cell.
    rise = jnp.clip(direction * pick(mass.rise), -15, 15)
    rise = jnp.where(jnp.abs(rise) < 1e-3, 1e-3, rise)
    share = jnp.clip(lax.stop_gradient(needed / jnp.maximum(pick(mass.cells), 1e-36)), 0, 1)
    guess = jnp.log1p(share * jnp.expm1(rise)) / rise
    nodes, weights = gauss_legendre(ORDER, target.dtype)
    nodes, weights = (
        np.append(v, v.dtype.type(end))[None, None] for v, end in [(nodes, 1), (weights, 0)]
    )

    def newton(fraction: Array, _: None) -> tuple[Array, None]:
        # From a constant start at the solution, a step has the implicit function's derivative.
        fraction = jnp.clip(lax.stop_gradient(fraction), 0, 1)
        x = origin[..., None] + (fraction * span)[..., None] * nodes
        density = _density(branches, mass.log_rate, x) * (upper - lower)[..., None]
        residual = needed - fraction * jnp.sum(weights * density, axis=-1)
        slope = lax.stop_gradient(jnp.maximum(density[..., -1], jnp.abs(residual)) + 1e-36)
        return fraction + residual * (1 / slope), None

    return origin + span * lax.scan(newton, guess, length=_NEWTON_STEPS)[0]


def _grid(dtype: DTypeLike) -> Grid:
    if dtype == np.float32:
        return Grid(width=0.2, first=-170, last=80, degree=2)
    return Grid(width=0.4, first=-100, last=50, degree=5)


def size_table(
    branches: Branches, mass: Masses, count: PerBranch, skipped: PerBranch
) -> tuple[Piecewise, PerBranch]:
    """Tabulate the largest `count` jumps of each branch, which leaves `skipped` below them.

    Returns the table and the `x` of the cutoff. The table maps `log(v / (count - v))` to the `x`
    that `v` jumps exceed on average. It goes on past its ends, so no tail is cut off.
    """
    grid = _grid(count.dtype)
    odds = np.exp(grid.nodes)
    larger = np.append(odds / (1 + odds), 1).astype(count.dtype)[None]
    smaller = np.append(1 / (1 + odds), 0).astype(count.dtype)[None]
    x = _solve(branches, mass, count[:, None] * larger, skipped[:, None] + count[:, None] * smaller)
    return Piecewise(grid, x[:, :-1]), x[:, -1]


def expected_count(log_rate: PerBranch, log_moment: PerBranch) -> PerBranch:
    """An expected number of jumps from a result of `log_moments`, kept finite."""
    return finite_exp(log_rate + log_moment)


def sample_sizes(
    branches: Branches, key: PRNGKeyArray, eps: Float[Array, ""], shape: tuple[int, ...]
) -> tuple[Float[Array, "..."], Fault]:
    """Each jump above `eps` gets a branch, and then the log odds of its rank there."""
    x = branches.coordinate(eps)
    large, small = log_moments(branches, (0, x, jnp.inf), (0, branches.edges[:, 0], x))
    log_rate_above = log_total(branches, large)
    message = "The rate of jumps above eps={:.7g} is {:.7g}. It must be positive and finite."
    fault = Fault(jnp.abs(log_rate_above) > 1e20, message, (eps, jnp.exp(log_rate_above)))
    log_rate = safe_log(branches.weight) - log_rate_above
    share, skipped = expected_count(log_rate, large), expected_count(log_rate, small)
    table, _ = size_table(branches, masses(branches, log_rate), share, skipped)
    branch_key, *rank_keys = jax.random.split(key, 3)
    branch = jax.random.choice(branch_key, len(share), shape, p=share).astype(jnp.int32)
    # A difference of two Gumbel variables is logistic, and reaches further than one uniform.
    left, right = (jax.random.gumbel(k, shape, share.dtype, mode="high") for k in rank_keys)
    sizes = (branches.sign * branches.scale)[branch] * jnp.exp(table(left - right, branch))
    remedy = "sample_jumps has no derivative. Differentiate increments or simulate instead."
    return refuse_derivative(sizes, remedy), fault
