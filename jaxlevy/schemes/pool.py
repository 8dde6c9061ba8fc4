"""The large jumps of a tile: one pool for each path, block and branch.

A branch's jumps are drawn from the largest down. Their ranks are the arrivals of a Poisson process
and a table turns a rank into a size, so the count needs no sampler, one key gives nearby paths for
nearby parameters, and a lower cutoff only adds jumps. Each jump falls at a uniform time in its
block. The pool takes rounds of slots until every path has passed its last jump.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32

from .._core.arrays import UNCHECKED, any_left
from .._core.cpu import materialise
from .._core.special import fast_log
from ..measures.branches import PerBranch
from ..sources.source import Source
from ..sources.threefry import Words
from ..sources.transforms import uniform
from .base import Probes, Tile
from .jumps import LargeJumps
from .rounds import AbstractRounds, Round

T = TypeVar("T")

_MOST_SLOTS = 4
# The slots that Sobol points fill. Rounds of any size end there.
_EVEN_SLOTS = 144
# The stream of those jumps' times.
_TIMES = 2**27


def sobol_uses(branches: int) -> int:
    """What shares a law's dimensions: its Gaussian, each branch's ranks, and their times."""
    return 1 + 2 * branches


class _Round(NamedTuple):
    branch: Int[Array, ""]
    rank: Float[Array, "slots blocks paths"]
    in_use: Bool[Array, "slots blocks paths"]
    # Places in the flattened cells, or `None` if each path has only one.
    cell: Int[Array, "slots blocks paths"] | None

    def sizes(self, jumps: LargeJumps) -> Array:
        return jumps.size(self.branch, self.rank)

    def add(self, cells: Array, sizes: Array) -> Array:
        if self.cell is None:
            return sum((slot[0] for slot in sizes), cells)
        return cells.at[self.cell.ravel()].add(materialise(sizes).ravel(), **UNCHECKED)

    def read(self, cells: Array) -> Array:
        if self.cell is None:
            return lax.broadcast(cells, self.rank.shape[:2])
        return cells.at[self.cell].get(**UNCHECKED)

    def filled(self) -> Array:
        return jnp.sum(self.in_use, axis=(0, 1), dtype=jnp.int32)


def _high_word(word: UInt32[Array, "..."], factor: UInt32[Array, "..."]) -> Int[Array, "..."]:
    """`word * factor >> 32` for a factor below 2**16. `lax.mulhi` can fail in `shard_map`."""
    high = ((word >> 16) * factor + (((word & 0xFFFF) * factor) >> 16)) >> 16
    return high.astype(jnp.int32)


def _next_probe(probes: Probes, step: Array, fraction: Array) -> Array:
    """The first probe at or after each jump in the same step, or one past the last probe."""
    count = len(probes.step)

    def narrow(level: Array, found: Array) -> Array:
        trial = found + (1 << (count.bit_length() - 1 - level)).astype(jnp.int32)
        at = jnp.minimum(trial, count) - 1
        same = (probes.step[at] == step) & (probes.fraction[at] < fraction)
        return jnp.where((trial <= count) & ((probes.step[at] < step) | same), trial, found)

    found = lax.fori_loop(0, count.bit_length(), narrow, jnp.zeros_like(step))
    return jnp.where(probes.step[jnp.minimum(found, count - 1)] == step, found, count)


def _among_uneven_steps(ends: Float[Array, " length"], share: Array) -> tuple[Array, Array]:
    """The step that holds this share of a block's time, and the fraction of that step."""
    time = share * ends[-1]
    step = jnp.searchsorted(ends, time, method="scan_unrolled").astype(jnp.int32)
    start = jnp.where(step > 0, ends[step - 1], 0)
    return step, (time - start) / (ends[step] - start)


class Pool(AbstractRounds):
    """The jumps with ranks up to `reach`, but for `skipped` ranks from `skip_from` on.

    Its cells are the tile's steps, flattened. With `probes` they are the stretches of a step that
    end at each probe, and a last row for all other jumps.
    """

    source: Source
    tile: Tile
    reach: PerBranch
    skip_from: PerBranch
    skipped: PerBranch
    # Each row's length over the mean length of a step, or `None` for equal steps.
    relative: Float[Array, " rows"] | None
    probes: Probes | None

    def _place(self, source: Source, slot: Array, step: Array, spread: Array) -> Array | None:
        """The cell of each jump, from the step that it would have among `spread` equal ones."""
        tile, probes = self.tile, self.probes
        if tile.rows == 1 and probes is None:
            return None
        fraction = source.uniforms(tile.paths[None, None], ~slot, self.reach.dtype)
        if self.relative is not None:
            ends = jnp.cumsum(self.relative.reshape(-1, tile.length), axis=1)
            share = (step.astype(fraction.dtype) + fraction) / spread.astype(fraction.dtype)
            share = materialise(jnp.minimum(share, 1))
            step, fraction = jax.vmap(_among_uneven_steps, (0, 1), 1)(ends, share)
        row = step + (tile.blocks - tile.blocks[0])[None, :, None] * tile.length
        if probes is not None:
            row = _next_probe(probes, tile.first_step + row, fraction)
        return row * len(tile.paths) + jnp.arange(len(tile.paths), dtype=jnp.int32)[None, None]

    def _even_words(self, source: Source, use: Array, slot: Array) -> Words:
        tile = self.tile
        source = source.share(use, sobol_uses(len(self.reach)))
        source = source.share(tile.blocks[None, :, None], tile.block_count)
        return source.even_words(tile.paths[None, None], slot)

    def _first_uniforms(self, source: Source, branch: Array) -> Array:
        if source.points is None:
            return source.uniforms(self.tile.paths[None, None], 0, self.reach.dtype)
        words = self._even_words(source, 1 + branch, jnp.zeros((1, 1, 1), jnp.int32))
        return materialise(uniform(words, self.reach.dtype))

    def _gaps_and_times(
        self, source: Source, branch: Array, slots: Int[Array, "slots 1 1"], spread: Array
    ) -> tuple[Words, UInt32[Array, "slots blocks paths"]]:
        """The bits of the gap in ranks that follows each slot, and of its jump's step."""
        # 32 bits are enough for a gap in float32, which leaves the second word uncomputed.
        precise = self.reach.dtype == np.float64

        def pseudo_random() -> PyTree:
            word, fine = source.words(self.tile.paths[None, None], slots + 1)
            word = materialise(word)
            # One product gives the step in its high word, and a fresh uniform in its low word.
            return word * spread, fine if precise else None, word

        def even() -> PyTree:
            gap, fine = self._even_words(source, 1 + branch, slots + 1)
            if self.tile.steps == 1:
                return gap, fine if precise else None, gap
            use = 1 + len(self.reach) + branch
            time, _ = self._even_words(source.stream(_TIMES), use, slots)
            return gap, fine if precise else None, time

        if source.points is None:
            gap, fine, time = pseudo_random()
        else:
            early = any_left((slots[0, 0, 0] < _EVEN_SLOTS) & source.points.reaches(0))
            gap, fine, time = lax.cond(early, even, pseudo_random)
        return (gap, jnp.uint32(2**31) if fine is None else fine), time

    def fold(self, visit: Callable[[T, Round], T], total: T) -> T:
        tile, dtype = self.tile, self.reach.dtype
        paths, blocks = tile.paths[None, None], tile.blocks[None, :, None]
        real_steps = jnp.clip(tile.steps - blocks * tile.length, 0, tile.length)
        spread = jnp.maximum(real_steps, 1).astype(jnp.uint32)
        duration = spread.astype(dtype)
        if self.relative is not None:
            duration = self.relative.reshape(1, -1, tile.length).sum(axis=2, keepdims=True)
        # Ranks count jumps over the whole horizon, of which a block has its share.
        stretch = tile.steps / duration
        count = int(np.clip(tile.kernel_numbers // (paths.size * blocks.size), 1, _MOST_SLOTS))
        slots = jnp.arange(count, dtype=jnp.int32)[:, None, None]

        def visit_branch(branch: Array, total: T) -> T:
            source = self.source.stream(branch + 1, blocks)
            last = self.reach[branch] - self.skipped[branch]

            def one_round(state: tuple[Array, Array, T]) -> tuple[Array, Array, T]:
                slot, arrival, total = state
                gap, time = self._gaps_and_times(source, branch, slot + slots, spread)
                gaps = materialise(-fast_log(uniform(gap, dtype)) * stretch)
                # A running sum in slot order, so that no digit depends on the size of a round.
                arrivals = jnp.broadcast_to(arrival, gaps.shape)
                for earlier in range(count - 1):
                    arrivals += jnp.where(slots > earlier, gaps[earlier : earlier + 1], 0)
                beyond = arrivals >= self.skip_from[branch]
                ranks = jnp.where(beyond, arrivals + self.skipped[branch], arrivals)
                ranks = jnp.where(arrivals < last, ranks, jnp.finfo(dtype).max)
                cell = self._place(source, slot + slots, _high_word(time, spread), spread)
                total = visit(total, _Round(branch, ranks, arrivals < last, cell))
                return slot + count, arrivals[-1:] + gaps[-1:], total

            # The first arrival is the largest jump, whose tail needs all the bits next to 0.
            below_one = 1 - float(np.finfo(dtype).epsneg)
            first = -jnp.log1p(-below_one * self._first_uniforms(source, branch))
            first = jnp.where(real_steps > 0, first * stretch, jnp.inf)
            start = (jnp.zeros((), jnp.int32), first, total)
            return lax.while_loop(lambda state: any_left(state[1] < last), one_round, start)[2]

        return lax.fori_loop(np.int32(0), np.int32(len(self.reach)), visit_branch, total)
