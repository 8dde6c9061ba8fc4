"""A step's drift, Gaussian and large jumps, summed as in the paper's (4).

A branch's jumps in a block are drawn from the largest down. Their ranks are the arrivals of a
Poisson process and a table turns a rank into a size. So the count needs no sampler, one key gives
nearby paths for nearby parameters, and a lower cutoff only adds jumps. Times are uniform.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from .._core.loops import repeat
from .._core.paths import any_path
from .._core.special import fast_log
from .._core.sums import Sum
from ..measures.derivatives import SECOND_ORDER
from .base import AbstractLaw
from .blocks import Block
from .brownian import step_normals
from .large_jumps import LargeJumps
from .random.source import Source
from .random.transforms import coarse_uniform, uniform

# How many of a branch's largest jumps take Sobol points.
_EVEN_JUMPS = 144
# The stream of those jumps' times.
_TIMES = 2**27

# From a jump's step, and how far through it the jump falls, to the cell that it is added to.
CellOf = Callable[[Int[Array, ""], Float[Array, ""]], Int[Array, ""]]


class JumpDiffusion(AbstractLaw):
    """In each step, `mean + deviation * G` and the large jumps.

    Attributes:
        mean: The drift, less the compensator, of a step of the mean length.
        deviation: That of the Gaussian part of such a step.
        jumps: The large jumps over the whole horizon, if there are any.
    """

    mean: Float[Array, ""]
    deviation: Float[Array, ""]
    jumps: LargeJumps | None

    def draw(self, source: Source, block: Block) -> tuple[Float[Array, " steps"], Int[Array, ""]]:
        continuous = self.draw_continuous(source, block)
        if self.jumps is None:
            return continuous, jnp.zeros((), jnp.int32)
        jumps, count = self.add_jumps(jnp.zeros_like(continuous), source, block)
        return continuous + jumps, count

    def score(self, source: Source, block: Block) -> Float[Array, ""]:
        zero = jnp.zeros_like(self.mean)
        if self.jumps is None or self.jumps.scores is None:
            return zero
        of_jumps = self.add_jumps(zero[None], source, block, scores=True)[0][0]
        return of_jumps - self.jumps.scores.count.sum() / block.times_in_path(zero.dtype)

    def draw_continuous(self, source: Source, block: Block) -> Float[Array, " steps"]:
        """The same increments without their large jumps."""
        uses = 1 if self.jumps is None else _sobol_uses(self.jumps)
        normals = step_normals(source.share(0, uses), block, self.mean.dtype)
        if block.of.relative is None:
            return self.mean + self.deviation * normals
        relative = block.row(block.of.relative)
        root = jnp.sqrt(jnp.where(relative > 0, relative, 1))
        return self.mean * relative + self.deviation * root * normals

    def add_jumps(
        self,
        cells: Float[Array, " cells"],
        source: Source,
        block: Block,
        cell_of: CellOf | None = None,
        scores: bool = False,
    ) -> tuple[Float[Array, " cells"], Int[Array, ""]]:
        """Add each large jump, or its score, to a cell: by default its step's. Also counts them."""
        totals = cells, jnp.zeros((), jnp.int32)
        if (jumps := self.jumps) is None:
            return totals

        def add_branch(totals: tuple[Array, Array], branch: Array) -> tuple[Any, None]:
            amount = functools.partial(jumps.score, branch) if scores else jumps.sizes(branch)
            return _Branch(jumps, branch, source, block).add(amount, *totals, cell_of), None

        return lax.scan(add_branch, totals, jnp.arange(len(jumps.reach), dtype=jnp.int32))[0]


def _sobol_uses(jumps: LargeJumps) -> int:
    """What shares a law's dimensions: its Gaussian, each branch's ranks, and their times."""
    return 1 + 2 * len(jumps.reach)


def _high_word(word: UInt32[Array, ""], factor: UInt32[Array, ""]) -> Int[Array, ""]:
    """`word * factor >> 32` for a factor below 2**16. `lax.mulhi` can fail in `shard_map`."""
    high = ((word >> 16) * factor + (((word & 0xFFFF) * factor) >> 16)) >> 16
    return high.astype(jnp.int32)


class _Drawn(NamedTuple):
    """The jumps so far: how many places in the order they took, and the rank of the next."""

    place: Int[Array, ""]
    rank: Sum
    cells: Float[Array, " cells"]
    count: Int[Array, ""]


class _Branch:
    """The large jumps of one branch, in one block of one path."""

    def __init__(self, jumps: LargeJumps, branch: Array, source: Source, block: Block):
        self.jumps, self.branch, self.block, self.dtype = jumps, branch, block, jumps.reach.dtype
        self.source = source.stream(branch + 1, block.number)
        self.steps = block.real_steps.astype(jnp.uint32)

    def add(
        self, amount: Callable[[Array], Array], cells: Array, count: Array, cell_of: CellOf | None
    ) -> tuple[Array, Array]:
        """Add the `amount` of each rank, which must be 0 past the last."""
        block, reach = self.block, lax.stop_gradient(self.jumps.reach[self.branch])
        ends = None if block.of.ends is None else block.row(block.of.ends)
        # Ranks count jumps over the whole horizon, of which a block has its share.
        mean_gap = block.times_in_path(self.dtype)

        def add_two(drawn: _Drawn) -> _Drawn:
            place, start, cells, count = drawn
            start = lax.stop_gradient(start)
            rank, gaps = start.value, 0
            for gap, time in self._gaps_and_times(place):
                step, fraction = self._locate(time, place, ends)
                cell = step if cell_of is None else cell_of(block.first_step + step, fraction)
                jump = amount(jnp.where(rank < reach, rank, jnp.finfo(self.dtype).max))
                cells = cells + jump if len(cells) == 1 else cells.at[cell].add(jump, mode="clip")
                count += (rank < reach).astype(jnp.int32)
                place, gaps = place + 1, gaps - fast_log(gap) * mean_gap
                rank = start.value + gaps
            return _Drawn(place, start.plus(gaps, may_be_large=False), cells, count)

        first = Sum.of(self._first_arrival() * mean_gap)
        start = _Drawn(jnp.zeros((), jnp.int32), first, cells, count)
        last = repeat(
            lambda drawn: drawn.rank.value < reach, add_two, start, SECOND_ORDER, lambda d: d.cells
        )
        return last.cells, last.count

    def _even_words(self, source: Source, use: Array, order: Array) -> tuple[Array, Array]:
        source = source.share(use, _sobol_uses(self.jumps))
        source = source.share(self.block.number, self.block.of.count)
        return source.even_words(self.block.path, order)

    def _first_arrival(self) -> Float[Array, ""]:
        """It is the largest jump, whose tail needs all the bits next to 0."""
        if self.source.points is None:
            words = self.source.words(self.block.path, 0)
        else:
            words = self._even_words(self.source, 1 + self.branch, jnp.zeros((), jnp.int32))
        below_one = 1 - float(np.finfo(self.dtype).epsneg)
        return -jnp.log1p(-below_one * uniform(words, self.dtype))

    def _gaps_and_times(self, first: Int[Array, ""]) -> list[tuple[Array, UInt32[Array, ""]]]:
        """For two jumps: a uniform for the gap in ranks that follows, and the bits of the time."""
        source, path, dtype = self.source, self.block.path, self.dtype

        def pseudo_random() -> list[tuple[Array, Array]]:
            # One product gives the step in its high word, and a fresh uniform in its low word.
            if dtype == np.float32:
                words = source.words(path, first + 1)
                return [(coarse_uniform(word * self.steps, dtype), word) for word in words]
            pairs = (source.words(path, first + later) for later in (1, 2))
            return [(uniform((word * self.steps, fine), dtype), word) for word, fine in pairs]

        def even(place: Array) -> tuple[Array, Array]:
            gap = uniform(self._even_words(source, 1 + self.branch, place + 1), dtype)
            use = 1 + len(self.jumps.reach) + self.branch
            return gap, self._even_words(source.stream(_TIMES), use, place)[0]

        if source.points is None:
            return pseudo_random()
        early = any_path((first < _EVEN_JUMPS) & source.points.reaches(0))
        return lax.cond(early, lambda: [even(first), even(first + 1)], pseudo_random)

    def _locate(self, time: Array, place: Array, ends: Array | None) -> tuple[Array, Array]:
        """A jump's step in the block, and how far through that step it falls."""
        step = _high_word(time, self.steps)
        fraction = self.source.uniforms(self.block.path, ~place, self.dtype)
        if ends is None:
            return step, fraction
        share = (step.astype(self.dtype) + fraction) / self.steps.astype(self.dtype)
        when = jnp.minimum(share, 1) * ends[-1]
        step = jnp.searchsorted(ends, when, method="scan_unrolled").astype(jnp.int32)
        start = jnp.where(step > 0, ends[step - 1], 0)
        return step, (when - start) / (ends[step] - start)
