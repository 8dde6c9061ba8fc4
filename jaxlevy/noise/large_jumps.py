"""The law of the large jumps over a horizon, and what makes it differentiable.

When a parameter changes the number of jumps, a jump appears at full size, and a pathwise
derivative cannot see that. So, while a rate or the horizon is being differentiated, the
smallest jumps of a branch give way to a ramp of jumps that shrink to nothing, with the same first
three moments. Jumps then enter the path continuously. `docs/gradients.md` has the bias of this.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._core.derivatives import add_derivative, first_order
from .._core.paths import any_path
from .._core.piecewise import Piecewise
from .._core.record import Record
from .._core.special import fast_log, gauss_legendre, horner
from ..measures.branches import Branches, PerBranch
from ..measures.derivatives import SECOND_ORDER
from ..measures.quadrature import log_moments
from .band import Band

# The share of a branch's jumps that the ramp replaces, and the same for a branch that was empty.
RAMP_SHARE, TOPPED_UP_RAMP_SHARE = 0.1, 0.5
# Moments of the profile `left * (1 + bulge * (1 - left))`, as polynomials in the bulge.
_RAMP_FIRST = (1 / 2, 1 / 6)
_RAMP_SECOND = (1 / 3, 1 / 6, 1 / 30)
_RAMP_THIRD = (1 / 4, 3 / 20, 1 / 20, 1 / 140)
# The share of the driver's variance that an empty family gets, so that its rate has a derivative.
_TOPPED_UP_VARIANCE = 2e-3


class Scores(NamedTuple):
    """For jumps that are held: each size's score, and the counts with their derivative."""

    table: Piecewise
    count: PerBranch


class LargeJumps(Record):
    """Each branch's jumps by rank: on average, `v` jumps are larger than the one of rank `v`."""

    table: Piecewise
    signed_scale: PerBranch
    count: PerBranch
    # The ramp takes over at the rank `ramp_start`, and ends at `reach`.
    ramp_start: PerBranch
    ramp_height: PerBranch
    ramp_bulge: PerBranch
    reach: PerBranch
    scores: Scores | None = None
    band: Band | None = None

    def _by_rank(self, table: Piecewise, branch: ArrayLike) -> Callable[[Array], Array]:
        per_rank = 1 / jnp.maximum(self.count[branch], 1e-15)

        def read(rank: Array) -> Array:
            share = jnp.minimum(rank * per_rank, 1 - float(np.finfo(rank.dtype).eps))
            odds = jnp.maximum(share / (1 - share), float(np.finfo(rank.dtype).tiny))
            return table(fast_log(odds), branch)

        return read

    def log_size(self, branch: ArrayLike, rank: Float[Array, "..."]) -> Float[Array, "..."]:
        """The log of the size over the scale, as the table has it."""
        return self._by_rank(self.table, branch)(rank)

    def sizes(self, branch: ArrayLike) -> Callable[[Array], Array]:
        """From a rank to its signed size, which is 0 from `reach` on."""
        start, reach, scale = self.ramp_start[branch], self.reach[branch], self.signed_scale[branch]
        height, bulge = self.ramp_height[branch], self.ramp_bulge[branch]
        per_length = 1 / jnp.maximum(reach - start, 1e-15)
        log_size = self._by_rank(self.table, branch)
        # Masked ranks read the table at a harmless one, so their derivatives are finite.
        harmless = jnp.maximum(lax.stop_gradient(start) / 2, 1e-16)
        band = None if self.band is None else Band(*(values[branch] for values in self.band))

        def size(rank: Array) -> Array:
            on_table = rank < start

            def from_table() -> Array:
                return jnp.exp(log_size(jnp.where(on_table, rank, harmless)))

            if band is None:
                unramped = from_table()
            else:
                needs_table = on_table & ~band.holds(rank)
                read = lax.cond(any_path(needs_table), from_table, lambda: jnp.zeros_like(rank))
                unramped = jnp.where(needs_table, read, band.size(rank))
            left = (reach - jnp.clip(rank, start, reach)) * per_length
            return scale * jnp.where(on_table, unramped, height * left * (1 + bulge * (1 - left)))

        return size

    def size(self, branch: ArrayLike, rank: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.sizes(branch)(rank)

    def score(self, branch: ArrayLike, rank: Float[Array, "..."]) -> Float[Array, "..."]:
        """It has the derivative of the log intensity at that size, and none from `reach` on."""
        assert self.scores is not None
        of_count = self.scores.count[branch] / jnp.maximum(self.count[branch], 1e-15)
        of_size = self._by_rank(self.scores.table, branch)(jnp.minimum(rank, self.reach[branch]))
        return jnp.where(rank < self.reach[branch], of_count + of_size, 0)


def _bulge_for(ratio: PerBranch) -> PerBranch:
    """The bulge at which the profile's third moment is `ratio` times its second."""
    bulges = np.linspace(0, 2.1, 43)
    ratios = horner(_RAMP_THIRD, bulges) / horner(_RAMP_SECOND, bulges)
    return horner(
        np.polynomial.polynomial.polyfit(ratios - 3 / 4, bulges, range(1, 8)).tolist(),
        ratio - 3 / 4,
    )


def with_ramp(jumps: LargeJumps, share: PerBranch) -> tuple[LargeJumps, Float[Array, ""]]:
    """The jumps with a ramp in place of this share of them, and the mean that it adds."""
    jumps = first_order(jumps, SECOND_ORDER)
    used = (share > 0) & (jumps.count > 0)
    share = jnp.where(used, share, RAMP_SHARE)
    count = jnp.where(used, jumps.count, 1)
    nodes, weights = gauss_legendre(24, count.dtype)
    ranks = count[:, None] * (1 - share[:, None] * np.append(nodes, nodes.dtype.type(1))[None])
    branch = jnp.arange(len(count), dtype=jnp.int32)[:, None]
    sizes = jnp.exp(eqx.tree_at(lambda j: j.count, jumps, count).log_size(branch, ranks))
    height = jnp.where(used, sizes[:, -1], 0)
    ratio = jnp.where(used[:, None], sizes[:, :-1], 0) * (1 / jnp.maximum(height, 1e-18))[:, None]
    first, second, third = (jnp.sum(weights[None] * ratio**k, axis=1) for k in (1, 2, 3))
    second = jnp.maximum(second, 1e-2)
    bulge = _bulge_for(jnp.clip(third / second, 3 / 4, 1.01))
    replaced = jnp.where(used, share * count, 0)
    length = replaced * second / horner(_RAMP_SECOND, bulge)
    added_mean = (
        jumps.signed_scale * height * (length * horner(_RAMP_FIRST, bulge) - replaced * first)
    )
    start = jumps.count - replaced
    ramp = {"ramp_start": start, "ramp_height": height, "ramp_bulge": bulge}
    return dataclasses.replace(jumps, **ramp, reach=start + length), added_mean.sum()


def top_up(
    branches: Branches, volatility: Array, horizon: Array, wanted: Array
) -> tuple[Branches, Array]:
    """Give a few jumps to branches that have next to none, so that weights have a derivative.

    It does so if `wanted`. Returns the branches, and which of them were topped up.
    """
    weight = lax.stop_gradient(branches.weight)
    top = jnp.where(jnp.isfinite(branches.outer_index), 0, jnp.inf)
    [log_second] = lax.stop_gradient(log_moments(branches, (2, -jnp.inf, top)))
    second, family = jnp.exp(log_second), np.array(branches.family)
    per_weight = jnp.zeros_like(second).at[family].add(second)[family]
    variance = lax.stop_gradient(volatility) ** 2 + jnp.sum(weight * second)
    least = jnp.where(variance > 0, variance / per_weight, 1 / lax.stop_gradient(horizon))
    least *= _TOPPED_UP_VARIANCE / len(set(branches.family))
    topped_up = wanted & (weight < least / 100)
    # The shape's parameters matter in proportion to the weight that the user gave.
    excess = jnp.where(topped_up, weight / least - 1, 0)

    def log_shape(x: Array) -> Array:
        in_parameters = branches.log_shape(lax.stop_gradient(x))
        return add_derivative(branches.log_shape(x), in_parameters, excess[:, None])

    changed = branches._replace(
        weight=branches.weight + jnp.where(topped_up, least - weight, 0),
        scale=add_derivative(branches.scale, branches.scale, excess),
        inner_index=add_derivative(branches.inner_index, branches.inner_index, excess),
        log_shape=log_shape,
    )
    return changed, topped_up
