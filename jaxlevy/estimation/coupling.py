"""The noise of a level: Fournier's scheme on a fine grid, coupled to that of the level below.

Time is cut into segments of `SEGMENT_STEPS` fine steps, each with the same number of exact jumps.
A level with more segments therefore has a smaller step and a smaller cutoff, and differs from the
others in the values of its arrays alone.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.faults import Fault
from .._core.special import gauss_legendre, safe_log, safe_sqrt
from ..grid import Spacing
from ..measures.base import AbstractMeasure
from ..measures.branches import PerBranch
from ..measures.quadrature import log_moments
from ..process import LevyProcess
from ..schemes.base import AbstractLaw, AbstractScheme, Tile
from ..schemes.jump_diffusion import JumpDiffusion
from ..schemes.jumps import LargeJumps
from ..schemes.small_jumps import GaussianSmallJumps
from ..schemes.splitting import split
from ..sources.source import Source
from .gaussian_map import GaussianMap

REFINEMENT = 4
SEGMENT_STEPS = 16
COARSE_STEPS = SEGMENT_STEPS // REFINEMENT
# The exact jumps that each branch of the measure has in a segment, on average.
SEGMENT_JUMPS = 8


class SegmentLaw(JumpDiffusion):
    """The scheme's law on a segment, with what its cutoff hides."""

    # The logs of the third and fourth absolute cumulants of the jumps that the Gaussian replaces.
    log_hidden: Float[Array, "2 branches"] | None = None


def cut_laws(noise: Any) -> list[Any]:
    """Those laws whose cutoff falls from level to level."""
    return [law for law in getattr(noise, "laws", ()) if isinstance(law, SegmentLaw)]


def _budget(total: PerBranch) -> PerBranch:
    # A branch is drawn whole or at most by half, which keeps a gradient's ramp off shared jumps.
    return jnp.where(total > 2 * SEGMENT_JUMPS, 1, 2).astype(total.dtype) * SEGMENT_JUMPS


def _log_hidden(measure: AbstractMeasure, horizon: Array, cutoff: PerBranch) -> Array:
    arrays, rest = eqx.partition((measure, horizon, cutoff), eqx.is_array)
    measure, horizon, cutoff = eqx.combine(lax.stop_gradient(arrays), rest)
    branches = measure.branches()
    logs = log_moments(branches, (3, -jnp.inf, cutoff), (4, -jnp.inf, cutoff))
    return jnp.stack(logs) + (safe_log(branches.weight) + safe_log(horizon))[None]


class Segments(AbstractScheme):
    """Fournier's scheme on one segment, whose duration is the horizon."""

    max_jumps: int | None = eqx.field(static=True)
    ramp: bool = eqx.field(static=True)

    @property
    def jump_limit(self) -> int | None:
        return self.max_jumps

    def prepare(self, process: LevyProcess, spacing: Spacing) -> tuple[AbstractLaw, list[Fault]]:
        if process.measure is None:
            return GaussianSmallJumps().prepare(process, spacing)
        horizon, parts = spacing.horizon, split(process, spacing, None, _budget, self.ramp)
        mean = (process.drift * horizon - parts.compensator) / spacing.steps
        variance = (process.volatility**2 * horizon + parts.small_variance) / spacing.steps
        log_hidden = _log_hidden(process.measure, horizon, parts.cutoff)
        return SegmentLaw(mean, safe_sqrt(variance), parts.jumps, log_hidden=log_hidden), []


def for_levels(scheme: AbstractScheme) -> AbstractScheme:
    """The default scheme lowers its cutoff level by level. Any other is the same on all."""
    if isinstance(scheme, GaussianSmallJumps) and scheme.cutoff is None:
        return Segments(scheme.jump_limit, scheme.ramp)
    return scheme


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


def coarsen(fine: Float[Array, "steps paths"]) -> Float[Array, "coarse_steps paths"]:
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

    def __call__(self, fine: Float[Array, "steps paths"], source: Source, tile: Tile) -> Array:
        coarse = self.coarse
        # Jumps come from the largest down, so a lower count gives the first of the same ones.
        exact = coarsen(coarse.add_jumps(jnp.zeros_like(fine), source, tile)) + coarse.mean
        noise = source.stream(0, 1).normals(tile.paths, tile.first_step, COARSE_STEPS, fine.dtype)
        return exact + coarse.deviation * self.to_gaussian(coarsen(fine) - exact, noise)


class Pair(eqx.Module):
    """One process on a level's two grids. With one cutoff, coarse increments are sums of fine."""

    fine: AbstractLaw
    higher_cutoff: HigherCutoff | None

    def draw(self, source: Source, tile: Tile) -> tuple[Array, Array]:
        """The fine increments and the coarse ones."""
        fine, higher = self.fine.draw(source, tile), self.higher_cutoff
        if higher is None:
            return fine, coarsen(fine)
        return fine, lax.cond(higher.needed, lambda v: higher(v, source, tile), coarsen, fine)

    def count_jumps(self, source: Source, tile: Tile) -> Array:
        return self.fine.count_jumps(source, tile)
