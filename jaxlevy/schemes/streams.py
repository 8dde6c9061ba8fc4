"""Large jumps in time order, and what makes their number differentiable.

A stream's jumps are the arrivals of a Poisson process on a clock of its own, which a path runs at
its rate. The arrival times have no derivative. Instead, a differentiated pass draws a few more
arrivals than the rate asks for, and gives each a uniform mark `u`. An arrival's move is scaled by
a ramp in `u / rate`, so that a higher rate lets further jumps grow in from nothing. The scale has
the mean and the mean square of the true thinning. `docs/gradients.md` has the bias of this.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._core.cpu import SHORT_AXIS, materialise
from .._core.piecewise import Piecewise, read
from .._core.special import fast_log
from ..measures.branches import PerBranch

# As shares of the rate: the ramp's width, and where it ends. With its height, they solve
# `height * (end - width / 2) = 1` and `height² * (end - 2 width / 3) = 1`.
RAMP_WIDTH = 0.2
RAMP_HEIGHT = (1 - math.sqrt(1 - 2 * RAMP_WIDTH / 3)) * 3 / RAMP_WIDTH
RAMP_END = 1 / RAMP_HEIGHT + RAMP_WIDTH / 2


class Arrival(NamedTuple):
    """One jump for each path."""

    z: Float[Array, " paths"]
    # The driver's component that it belongs to.
    component: Int[Array, " paths"]
    # The intensity of its branch, and its mark as a share of that.
    intensity: Float[Array, " paths"]
    mark: Float[Array, " paths"]
    ramped: Bool[Array, " paths"]

    def scale(self, clock: Float[Array, " paths"]) -> Float[Array, " paths"]:
        """The factor on its move. `clock` is how far the stream's time advances in a whole step.

        A ramped jump can take a state past the point where its rate is 0. A negative rate then
        makes the opposite move, which keeps the mean of a linear model exact.
        """
        expected = abs(self.intensity * clock)
        expected = jnp.where(expected > 1e-18, expected, 1)
        mark = self.mark * (lax.stop_gradient(expected) / expected)
        ramp = RAMP_HEIGHT * jnp.clip((RAMP_END - mark) * (1 / RAMP_WIDTH), 0, 1)
        return jnp.where(self.ramped, ramp, 1) * jnp.sign(clock)


class JumpStream(eqx.Module):
    """The large jumps of some branches, merged into one Poisson process.

    Attributes:
        table: The log of a size over its scale, from the log odds of its rank. `None` is 0.
        signed_scale: Each branch's.
        intensity: Its expected jumps in a unit of time.
        skipped: The share of its table, from the largest down, that another stream draws.
        ramped: Whether it has the ramp.
        component: The driver's component that it belongs to.
    """

    table: Piecewise | None
    signed_scale: PerBranch
    intensity: PerBranch
    skipped: PerBranch
    ramped: Bool[Array, " branches"]
    component: Int[Array, " branches"]

    def with_ramp(self, wanted: Bool[Array, ""]) -> "JumpStream":
        return eqx.tree_at(lambda stream: stream.ramped, self, self.ramped | wanted)

    def thresholds(self) -> PerBranch:
        """The running sum of the branches' arrivals in a unit of time."""
        arrivals = lax.stop_gradient(self.intensity)
        arrivals = jnp.where(self.ramped, RAMP_END * arrivals, arrivals)
        # Added in order, the sums cannot fall by rounding.
        return lax.scan(lambda sum_, one: (sum_ + one, sum_ + one), arrivals[0] * 0, arrivals)[1]

    def draw(
        self, thresholds: PerBranch, which: Float[Array, " paths"], rank: Float[Array, " paths"]
    ) -> Arrival:
        """The jumps for two uniforms on (0, 1]: for the branch and the mark, and for the size."""
        level = which * thresholds[-1]
        if len(thresholds) <= SHORT_AXIS:
            passed = ((level > edge).astype(jnp.int32) for edge in thresholds[:-1])
            branch = sum(passed, jnp.zeros(level.shape, jnp.int32))
        else:
            branch = jnp.searchsorted(thresholds[:-1], level).astype(jnp.int32)
        branch = materialise(branch) if len(thresholds) > 1 else branch

        def of_branch(values: Any) -> Array:
            if len(values) > SHORT_AXIS:
                return read(values, branch)
            # Unlike a table read, a choice is vectorised.
            return lax.select_n(branch, *(jnp.broadcast_to(v, branch.shape) for v in values))

        z, intensity = of_branch(self.signed_scale), of_branch(self.intensity)
        if self.table is not None:
            skipped, limits = of_branch(self.skipped), np.finfo(rank.dtype)
            share = jnp.minimum(skipped + (1 - skipped) * rank, 1 - float(limits.eps))
            log_odds = materialise(fast_log(share / (1 - share)))
            z *= jnp.exp(materialise(self.table(log_odds, branch)))
        mark = (of_branch(thresholds) - level) / jnp.maximum(lax.stop_gradient(intensity), 1e-30)
        return Arrival(z, of_branch(self.component), intensity, mark, of_branch(self.ramped))

    def beyond(self, coarse: "JumpStream") -> "JumpStream":
        """The jumps that this stream has, and the same stream under a higher cutoff has not."""
        more = self.intensity > 1.001 * coarse.intensity
        skipped = jnp.where(more, coarse.intensity, 0) / jnp.where(more, self.intensity, 1)
        intensity = jnp.where(more, self.intensity - coarse.intensity, 0)
        ramped = self.ramped | coarse.ramped
        return JumpStream(self.table, self.signed_scale, intensity, skipped, ramped, self.component)


def merge_streams(streams: list[JumpStream]) -> JumpStream:
    """One stream from several, each of which is a stack along a first axis."""

    def rows(*leaves: Array) -> Array:
        if leaves[0].ndim == 2:
            return jnp.concatenate([leaf.ravel() for leaf in leaves])
        # A table's coefficients have their powers before their branches.
        tables = [jnp.moveaxis(leaf, 0, 1) for leaf in leaves]
        return jnp.concatenate([v.reshape(len(v), -1, v.shape[-1]) for v in tables], axis=1)

    return jax.tree.map(rows, *streams)
