"""A step's drift, Gaussian and large jumps, ready to draw from."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._core.cpu import materialise
from ..measures.branches import PerBranch
from ..sources.source import Source
from .band import Band, BandRounds
from .base import AbstractLaw, Probes, Tile
from .brownian import step_normals
from .jumps import LargeJumps
from .pool import Pool, sobol_uses
from .rounds import add_rounds

# With Sobol points, the band leaves the ranks below this to the pool.
_LEADING_RANKS = 16


class JumpDiffusion(AbstractLaw):
    """In each step, `mean + deviation * G` and the large jumps.

    Attributes:
        mean: The drift, less the compensator, of a step of the mean length.
        deviation: That of the Gaussian part of such a step.
        jumps: The large jumps over the whole horizon, if there are any.
        band: Those of them that each step draws for itself. It needs equal steps.
        relative: Each step's length over the mean length, or `None` for equal steps.
    """

    mean: Float[Array, ""]
    deviation: Float[Array, ""]
    jumps: LargeJumps | None
    band: Band | None = None
    relative: Float[Array, " steps"] | None = None

    def _scaled(self, steps: Int[Array, " rows"]) -> tuple[Array, Array]:
        """The mean and the deviation of these steps, to broadcast against rows of paths."""
        if self.relative is None:
            return self.mean, self.deviation
        relative = jnp.asarray(self.relative).at[steps].get(mode="clip")[:, None]
        return self.mean * relative, self.deviation * jnp.sqrt(relative)

    def _normals(self, source: Source, tile: Tile) -> Float[Array, "rows paths"]:
        uses = 1 if self.jumps is None else sobol_uses(len(self.jumps.reach))
        return step_normals(source.share(0, uses), tile, self.mean.dtype, self.relative)

    def _left_to_pool(self, source: Source) -> PerBranch:
        """How many of the band's first ranks the pool draws all the same, from Sobol points."""
        assert self.band is not None
        leading = 0 if source.points is None else _LEADING_RANKS
        return jnp.clip(leading - self.band.start, 0, self.band.width)

    def _pool(self, source: Source, tile: Tile, probes: Probes | None = None) -> Pool:
        assert self.jumps is not None
        reach, band = self.jumps.reach, self.band
        skip = reach, jnp.zeros_like(reach)
        if band is not None:
            kept = self._left_to_pool(source)
            skip = band.start + kept, band.width - kept
        relative = None if self.relative is None else tile.of_steps(self.relative)
        return Pool(source, tile, *lax.stop_gradient((reach, *skip, relative)), probes)

    def _band_rounds(self, source: Source, tile: Tile, probes: Probes | None = None) -> BandRounds:
        assert self.band is not None
        band, omitted = self.band, None
        if source.points is not None:
            omitted = self._left_to_pool(source) / jnp.where(band.width > 0, band.width, 1)
        rows = (tile.step_indices, None) if probes is None else (probes.step, probes.fraction)
        return BandRounds(source, tile, band.layers, band.survival, omitted, *rows)

    def add_jumps(self, base: Float[Array, "rows paths"], source: Source, tile: Tile) -> Array:
        """Add to each step of `base` the large jumps that fall in it."""
        if self.jumps is None:
            return base
        if self.band is not None:
            base = add_rounds(base, self.band.sizes, self._band_rounds(source, tile))
        return add_rounds(base.ravel(), self.jumps, self._pool(source, tile)).reshape(base.shape)

    def draw(self, source: Source, tile: Tile) -> Float[Array, "rows paths"]:
        mean, deviation = self._scaled(tile.step_indices)
        normals = self._normals(source, tile)
        return self.add_jumps(materialise(mean + deviation * normals), source, tile)

    def count_jumps(self, source: Source, tile: Tile) -> Int[Array, " paths"]:
        count = super().count_jumps(source, tile)
        if self.jumps is not None:
            count += self._pool(source, tile).count(len(count))
        if self.band is not None:
            count += self._band_rounds(source, tile).count(len(count))
        return count

    def draw_partial(
        self, source: Source, tile: Tile, probes: Probes
    ) -> Float[Array, "probes paths"]:
        dtype = self.mean.dtype
        if source.points is None:
            ends = source.normals_at(tile.paths, probes.step, dtype)
        else:
            ends = self._normals(source, tile).at[probes.step - tile.first_step].get(mode="clip")
        fresh = source.stream(0, 1).normals_at(tile.paths, probes.index, dtype)
        since_last_probe = jnp.zeros_like(ends)
        if self.jumps is not None:
            cells = jnp.zeros(ends.size + len(tile.paths), dtype)
            cells = add_rounds(cells, self.jumps, self._pool(source, tile, probes))
            since_last_probe = cells[: ends.size].reshape(ends.shape)

        def bridge(state: PyTree, probe: PyTree) -> tuple[Any, tuple[Array, Array]]:
            step, fraction, end, noise, new_jumps = probe
            earlier, brownian, jumps = (jnp.where(step == state[0], v, 0) for v in state[1:])
            share = (fraction - earlier) / (1 - earlier)
            brownian += share * (end - brownian) + jnp.sqrt(share * (1 - fraction)) * noise
            jumps += new_jumps
            return (step, fraction, brownian, jumps), (brownian, jumps)

        start = (probes.step[0] - 1, probes.fraction[0], ends[0], ends[0])
        inputs = (probes.step, probes.fraction, ends, fresh, since_last_probe)
        brownian, jumps = lax.scan(bridge, start, inputs)[1]
        if self.band is not None:
            jumps = add_rounds(jumps, self.band.sizes, self._band_rounds(source, tile, probes))
        mean, deviation = self._scaled(probes.step)
        return mean * probes.fraction[:, None] + deviation * brownian + jumps
