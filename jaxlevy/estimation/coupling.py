"""A level's fine increments, coupled to coarse ones that have the law of the level below."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._core.derivatives import only_derivative
from .._core.sharding import plain_jit
from .._core.special import gauss_legendre
from ..grid import Spacing
from ..noise.base import AbstractLaw
from ..noise.blocks import Block
from ..noise.drivers import Noise
from ..noise.jump_diffusion import JumpDiffusion
from ..noise.large_jumps import LargeJumps
from ..noise.random.source import Source
from ..noise.tabulated import QuantileTable
from .cutoffs import REFINEMENT, SEGMENT_STEPS, LevelLaw, is_lowered
from .gaussian_map import GaussianMap

COARSE_STEPS = SEGMENT_STEPS // REFINEMENT


def _middle_jumps(fine: LargeJumps, coarse: LargeJumps, lowered: Array) -> tuple[Array, Array]:
    """A quadrature of the jumps between the two cutoffs: sizes, and counts over the horizon."""
    first = jnp.where(lowered, coarse.reach, 1)[:, None]
    span = jnp.log(jnp.where(lowered, fine.reach, 1)[:, None] / first)
    nodes, weights = gauss_legendre(32, first.dtype)
    ranks = first * jnp.exp(span * nodes[None])
    branch, counts = jnp.arange(len(first), dtype=jnp.int32)[:, None], ranks * span * weights[None]
    if fine.scores is not None:
        counts *= 1 + only_derivative(fine.score(branch, ranks))
    return jnp.where(lowered[:, None], fine.size(branch, ranks), 0).ravel(), counts.ravel()


def coarsen(fine: Float[Array, " steps"]) -> Float[Array, " coarse_steps"]:
    return fine.reshape(-1, REFINEMENT).sum(axis=1)


class Segment(NamedTuple):
    """A block of fine steps, and the step of the first level that each lies in."""

    block: Block
    parents: Int[Array, " steps"]

    def relative(self, dtype: Any) -> Float[Array, " steps"]:
        """Each step's length over the mean length."""
        relative = self.block.of.relative
        return jnp.ones(SEGMENT_STEPS, dtype) if relative is None else relative[0]


class HigherCutoff(eqx.Module):
    """The coarse law, where it turns some of the fine grid's jumps into a Gaussian."""

    needed: Bool[Array, ""]
    coarse: LevelLaw
    # It has a row for each length of step. If these differ, `rows` has that of each parent.
    to_gaussian: GaussianMap
    rows: Int[Array, " parents"] | None

    def __init__(self, fine: LevelLaw, coarse: LevelLaw, spacing: Spacing):
        assert fine.jumps is not None and coarse.jumps is not None
        lowered, lengths = is_lowered(fine, coarse), jnp.ones(1, fine.mean.dtype)
        self.needed, self.coarse, self.rows = lowered.any(), coarse, None
        if (relative := spacing.relative) is not None:
            own_rows = relative, jnp.arange(len(relative), dtype=jnp.int32)
            lengths, self.rows = spacing.distinct or own_rows
        sizes, counts = _middle_jumps(fine.jumps, coarse.jumps, lowered)
        counts *= REFINEMENT / spacing.steps
        self.to_gaussian = jax.vmap(
            lambda length: GaussianMap(coarse.deviation * jnp.sqrt(length), sizes, counts * length)
        )(lengths)

    def __call__(self, fine: Float[Array, " steps"], source: Source, segment: Segment) -> Array:
        coarse, block, relative = self.coarse, segment.block, segment.relative(fine.dtype)
        rows = 0 if self.rows is None else self.rows[segment.parents[::REFINEMENT]]
        # Jumps come from the largest down, so a lower count gives the first of the same ones.
        jumps, _ = coarse.add_jumps(jnp.zeros_like(fine), source, block)
        exact = coarsen(jumps) + coarse.mean * relative[::REFINEMENT]
        noise = source.stream(0, 1).normals(block.path, block.first_step, COARSE_STEPS, fine.dtype)
        normals = self.to_gaussian(coarsen(fine) - exact, noise, rows)
        return exact + coarse.deviation * jnp.sqrt(relative[::REFINEMENT]) * normals


class SummedPair(eqx.Module):
    """One process on a level's two grids. With one cutoff, coarse increments are sums of fine."""

    fine: AbstractLaw
    higher_cutoff: HigherCutoff | None

    def draw(self, source: Source, segment: Segment) -> tuple[Array, Array, Array]:
        """The fine increments, the coarse ones, and the count of large jumps."""
        law, block, higher = self.fine, segment.block, self.higher_cutoff
        if isinstance(law, QuantileTable) and law.row is not None:
            # Its rows are those of the first level's steps, so each segment is drawn as a path.
            law = dataclasses.replace(law, row=law.row[segment.parents])
            source, block = source.fork(block.number, 0), block._replace(number=jnp.int32(0))
        fine, count = law.draw(source, block)
        if higher is None:
            return fine, coarsen(fine), count
        coarse = lax.cond(higher.needed, lambda v: higher(v, source, segment), coarsen, fine)
        return fine, coarse, count

    def score(self, source: Source, segment: Segment) -> Float[Array, ""]:
        """Both paths follow from the fine jumps, so both take their score."""
        return self.fine.score(source, segment.block)


class GaussianPair(eqx.Module):
    """With jumps in time order, both grids have one Brownian motion. The laws are a fine step's."""

    laws: tuple[JumpDiffusion, ...]

    def draw(self, source: Source, segment: Segment) -> tuple[Array, Array, Array]:
        zero = jnp.zeros_like(self.laws[0].mean)
        brownian, count = JumpDiffusion(zero, zero + 1, None).draw(source, segment.block)
        relative = segment.relative(zero.dtype)
        fine, coarse = (v.mean * relative + v.deviation * brownian for v in self.laws)
        return fine, coarsen(coarse), count

    def score(self, source: Source, segment: Segment) -> Float[Array, ""]:
        return jnp.zeros_like(self.laws[0].mean)


@plain_jit
def couple_summed(fine: Noise, coarse: Noise, spacing: Spacing, one_cutoff: bool) -> Noise:
    """The fine noise, with pairs for laws. `one_cutoff` promises that `coarse` has all jumps."""

    def pair(law: AbstractLaw, below: Any, members: tuple[int, ...]) -> SummedPair:
        if one_cutoff or not isinstance(law, LevelLaw):
            return SummedPair(law, None)
        higher = jax.vmap(HigherCutoff, (0, 0, None)) if len(members) > 1 else HigherCutoff
        return SummedPair(law, higher(law, below, spacing))

    return dataclasses.replace(fine, laws=tuple(map(pair, fine.laws, coarse.laws, fine.groups)))


@plain_jit
def couple_ordered(fine: Noise, coarse: Noise, share: Float[Array, ""]) -> Noise:
    """The same for jumps in time order. A fine step is `share` of the step that both laws have."""
    assert fine.interior is not None and coarse.interior is not None

    def pair(*laws: JumpDiffusion) -> GaussianPair:
        scaled = (JumpDiffusion(v.mean * share, v.deviation * jnp.sqrt(share), None) for v in laws)
        return GaussianPair(tuple(scaled))

    laws, interior = map(pair, fine.laws, coarse.laws), fine.interior.sharing_jumps(coarse.interior)
    return dataclasses.replace(fine, laws=tuple(laws), interior=interior)
