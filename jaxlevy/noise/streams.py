"""Large jumps in time order, and what makes their number differentiable.

A stream's jumps are the arrivals of a Poisson process on a clock of its own, which a path runs at
its rate. The arrival times have no derivative. Instead, a differentiated pass draws a few more
arrivals than the rate asks for, and gives each a uniform mark `u`. An arrival's move is scaled by
a ramp in `u / rate`, so that a higher rate lets further jumps grow in from nothing. The scale has
the mean and the mean square of the true thinning. `docs/gradients.md` has the bias of this.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._core.piecewise import Piecewise, read
from .._core.record import Record
from .._core.special import fast_log
from ..measures.branches import PerBranch

# As shares of the rate: the ramp's width, and where it ends. With its height, they solve
# `height * (end - width / 2) = 1` and `height² * (end - 2 width / 3) = 1`.
RAMP_WIDTH = 0.2
RAMP_HEIGHT = (1 - math.sqrt(1 - 2 * RAMP_WIDTH / 3)) * 3 / RAMP_WIDTH
RAMP_END = 1 / RAMP_HEIGHT + RAMP_WIDTH / 2
# Among so few branches, comparing is quicker than searching.
_FEW_BRANCHES = 8


class Arrival(NamedTuple):
    """One jump."""

    z: Float[Array, ""]
    # The driver's component that it belongs to.
    component: Int[Array, ""]
    # The intensity of its branch, and its mark as a share of that.
    intensity: Float[Array, ""]
    mark: Float[Array, ""]
    ramped: Bool[Array, ""]
    # If the stream is scored, this has the derivative of the log intensity at the jump's size.
    score: Float[Array, ""]

    def scale(self, clock: Float[Array, ""]) -> Float[Array, ""]:
        """The factor on its move. `clock` is how far the stream's time advances in a whole step.

        A ramped jump can take a state past the point where its rate is 0. A negative rate then
        makes the opposite move, which keeps the mean of a linear model exact.
        """
        expected = abs(self.intensity * clock)
        expected = jnp.where(expected > 1e-18, expected, 1)
        mark = self.mark * (lax.stop_gradient(expected) / expected)
        ramp = RAMP_HEIGHT * jnp.clip((RAMP_END - mark) * (1 / RAMP_WIDTH), 0, 1)
        return jnp.where(self.ramped, ramp, 1) * jnp.sign(clock)


class JumpStream(Record):
    """The large jumps of some branches, merged into one Poisson process.

    Attributes:
        table: The log of a size over its scale, from the log odds of its rank. `None` is 0.
        signed_scale: Each branch's.
        intensity: Its expected jumps in a unit of time.
        skipped: The share of its table, from the largest down, that another stream draws.
        ramped: Whether it has the ramp.
        component: The driver's component that it belongs to.
        rank_factor: It is 1, with the derivative that holds a jump's rank as the count moves.
        scores: The score of each size in `table`, if a derivative holds the sizes.
        thresholds: The running sum of the branches' arrivals in a unit of time.
    """

    table: Piecewise | None
    signed_scale: PerBranch
    intensity: PerBranch
    skipped: PerBranch
    ramped: Bool[Array, " branches"]
    component: Int[Array, " branches"]
    rank_factor: PerBranch
    scores: Piecewise | None
    thresholds: PerBranch = None  # pyright: ignore[reportAssignmentType]

    def with_ramp(self, ramped: Bool[Array, " branches"]) -> "JumpStream":
        """With the ramp on these branches, and the thresholds to match."""
        arrivals = lax.stop_gradient(self.intensity)
        arrivals = jnp.where(ramped, RAMP_END * arrivals, arrivals)
        # Rounding must not let the sums fall, or give a branch with no jumps a share.
        sums = jnp.where(arrivals > 0, jnp.cumsum(arrivals, axis=-1), 0)
        return dataclasses.replace(self, ramped=ramped, thresholds=lax.cummax(sums, sums.ndim - 1))

    def draw(self, choice: Float[Array, ""], rank: Float[Array, ""]) -> Arrival:
        """The jump for two uniforms on (0, 1]: for the branch and the mark, and for the size."""
        thresholds = self.thresholds
        level, few = choice * thresholds[-1], len(thresholds) <= _FEW_BRANCHES
        if few:
            branch = jnp.sum(level > thresholds[:-1], dtype=jnp.int32)
        else:
            branch = jnp.searchsorted(thresholds[:-1], level).astype(jnp.int32)

        def of_branch(values: Any) -> Array:
            return lax.select_n(branch, *values) if few else read(values, branch)

        z, intensity = of_branch(self.signed_scale), of_branch(self.intensity)
        per_intensity = 1 / jnp.maximum(lax.stop_gradient(intensity), 1e-30)
        score = intensity * per_intensity
        if self.table is not None:
            skipped, limits = of_branch(self.skipped), np.finfo(rank.dtype)
            # A ramp accounts for the count, and then it is the share that stays.
            rank *= of_branch(jnp.where(self.ramped, 1, self.rank_factor))
            share = jnp.minimum(skipped + (1 - skipped) * rank, 1 - float(limits.eps))
            odds = fast_log(share / (1 - share))
            if self.scores is not None:
                odds, kept = lax.stop_gradient((odds, 1 - skipped))
                score += self.scores(odds, branch) + skipped / kept
            z *= jnp.exp(self.table(odds, branch))
        mark, ramped = (of_branch(thresholds) - level) * per_intensity, of_branch(self.ramped)
        return Arrival(z, of_branch(self.component), intensity, mark, ramped, score)

    def beyond(self, coarse: "JumpStream") -> "JumpStream":
        """The jumps that this stream has, and the same stream under a higher cutoff has not."""
        more = self.intensity > 1.001 * coarse.intensity
        skipped = jnp.where(more, coarse.intensity, 0) / jnp.where(more, self.intensity, 1)
        intensity = jnp.where(more, self.intensity - coarse.intensity, 0)
        stream = dataclasses.replace(self, intensity=intensity, skipped=skipped)
        return stream.with_ramp(self.ramped | coarse.ramped)


def merge_streams(stacks: list[JumpStream]) -> JumpStream:
    """One stream from several, each of which is a stack along a first axis."""

    def rows(*leaves: Array) -> Array:
        return jnp.concatenate([leaf.reshape(-1, *leaf.shape[2:]) for leaf in leaves])

    merged = jax.tree.map(rows, *stacks)
    return merged.with_ramp(merged.ramped)
