"""The noise of a level: law (4) on a fine grid, coupled to law (4) of the level below.

Time is cut into segments of `SEGMENT_STEPS` fine steps, each with the same number of exact jumps.
A level with more segments therefore has a smaller step and a smaller cutoff, and differs from the
others in the values of its arrays alone.
"""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.faults import Fault
from .._core.special import gauss_legendre, safe_log, safe_sqrt
from ..measures.base import AbstractMeasure
from ..measures.branches import PerBranch
from ..measures.quadrature import log_moments
from ..process import LevyProcess
from ..schemes.base import AbstractNoise, AbstractScheme, Draw, Tile
from ..schemes.jumps import LargeJumps
from ..schemes.pool import add_jumps
from ..schemes.random import Words, threefry
from ..schemes.small_jumps import JumpDiffusion, split
from .gaussian_map import GaussianMap

REFINEMENT = 4
SEGMENT_STEPS = 16
COARSE_STEPS = SEGMENT_STEPS // REFINEMENT
# The exact jumps that each branch of the measure has in a segment, on average.
SEGMENT_JUMPS = 8


class SegmentLaw(AbstractNoise):
    noise: JumpDiffusion
    # The logs of the third and fourth absolute cumulants of the jumps that the Gaussian replaces.
    log_hidden: Float[Array, "2 branches"] | None

    def draw(self, key: Words, tile: Tile) -> Draw:
        return self.noise.draw(key, tile)


def _budget(total: PerBranch) -> PerBranch:
    # A branch is drawn whole or at most by half, which keeps a gradient's ramp off shared jumps.
    return jnp.where(total > 2 * SEGMENT_JUMPS, 1, 2).astype(total.dtype) * SEGMENT_JUMPS


def _log_hidden(measure: AbstractMeasure, horizon: Array, cutoff: PerBranch) -> Array:
    arrays, rest = eqx.partition((measure, horizon, cutoff), eqx.is_array)
    measure, horizon, cutoff = eqx.combine(lax.stop_gradient(arrays), rest)
    branches = measure._branches()
    logs = log_moments(branches, (3, -jnp.inf, cutoff), (4, -jnp.inf, cutoff))
    return jnp.stack(logs) + (safe_log(branches.weight) + safe_log(horizon))[None]


class Segments(AbstractScheme):
    """Law (4) on one segment, whose duration is the horizon."""

    def _prepare(
        self, process: LevyProcess, horizon: Float[Array, ""], steps: int
    ) -> tuple[SegmentLaw, list[Fault]]:
        mean, variance = process.drift * horizon, process.volatility**2 * horizon
        jumps = log_hidden = None
        if process.measure is not None:
            parts = split(process, horizon, steps, None, _budget)
            mean, variance = mean - parts.compensator, variance + parts.small_variance
            jumps, log_hidden = parts.jumps, _log_hidden(process.measure, horizon, parts.cutoff)
        law = SegmentLaw(
            JumpDiffusion(mean / steps, safe_sqrt(variance / steps), jumps), log_hidden
        )
        return law, []


def is_lowered(fine_count: PerBranch, coarse_count: PerBranch) -> Bool[Array, " branches"]:
    """Which branches have more exact jumps on the fine grid. Each count is for its own segment."""
    return (fine_count * REFINEMENT > 1.5 * coarse_count) & (coarse_count >= SEGMENT_JUMPS)


def _middle_jumps(
    fine: LargeJumps, coarse: LargeJumps, lowered: Bool[Array, " branches"]
) -> tuple[Array, Array]:
    """A quadrature of the jumps between the two cutoffs: sizes, and counts in a coarse step."""
    first = jnp.where(lowered, coarse.reach, 1)[:, None]
    span = jnp.log(jnp.where(lowered, fine.reach, 1)[:, None] / first)
    nodes, weights = gauss_legendre(32, first.dtype)
    ranks = first * jnp.exp(span * nodes[None])
    sizes = fine.size(jnp.arange(len(first), dtype=jnp.int32)[:, None], ranks)
    counts = ranks * span * weights[None] / COARSE_STEPS
    return jnp.where(lowered[:, None], sizes, 0).ravel(), counts.ravel()


def _coarsen(fine: Float[Array, "steps paths"]) -> Float[Array, "coarse_steps paths"]:
    return sum((fine[start::REFINEMENT] for start in range(1, REFINEMENT)), fine[::REFINEMENT])


class HigherCutoff(eqx.Module):
    """The coarse law, where it turns some of the fine grid's jumps into a Gaussian."""

    needed: Bool[Array, ""]
    coarse: JumpDiffusion
    to_gaussian: GaussianMap

    def __init__(self, fine: JumpDiffusion, coarse: JumpDiffusion, coupled: Bool[Array, ""]):
        assert fine.jumps is not None and coarse.jumps is not None
        lowered = is_lowered(fine.jumps.count, coarse.jumps.count) & coupled
        # A fine segment has its share of a coarse one's jumps.
        shared = eqx.tree_at(
            lambda jumps: (jumps.count, jumps.ramp_start, jumps.reach),
            coarse.jumps,
            replace_fn=lambda rank: rank / REFINEMENT,
        )
        self.needed = lowered.any()
        self.coarse = JumpDiffusion(coarse.mean, coarse.deviation, shared)
        self.to_gaussian = GaussianMap(
            coarse.deviation, *_middle_jumps(fine.jumps, shared, lowered)
        )

    def __call__(self, fine: Float[Array, "steps paths"], key: Words, tile: Tile) -> Array:
        coarse = self.coarse
        assert coarse.jumps is not None
        # Jumps come from the largest down, so a lower count gives the first of the same ones.
        shared = add_jumps(jnp.zeros_like(fine), coarse.jumps, key, tile, False).increments
        exact = _coarsen(shared) + coarse.mean
        steps = jnp.arange(COARSE_STEPS, dtype=jnp.int32)
        noise = coarse.gaussians(threefry(key, -1, -1), tile.paths, steps)
        return exact + coarse.deviation * self.to_gaussian(_coarsen(fine) - exact, noise)


class Pair(eqx.Module):
    """One process on a level's two grids. With one cutoff, coarse increments are sums of fine."""

    fine: JumpDiffusion
    higher_cutoff: HigherCutoff | None

    def draw(self, key: Words, tile: Tile) -> tuple[Array, Array, Bool[Array, " paths"]]:
        """The fine increments, the coarse ones, and where the padding overflowed."""
        (fine, _, overflowed), higher = self.fine.draw(key, tile), self.higher_cutoff
        if higher is None:
            return fine, _coarsen(fine), overflowed
        coarse = lax.cond(higher.needed, lambda fine: higher(fine, key, tile), _coarsen, fine)
        return fine, coarse, overflowed
