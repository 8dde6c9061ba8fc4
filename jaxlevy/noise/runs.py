"""The noise of a grid that is made of runs of equal steps, with a law for each length of step.

So short steps get the cutoff that they need, and the long ones do not pay for it.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._core.faults import Fault, Report, report, reporting
from .._core.remembering import remembered
from ..grid import Spacing, equal_spacing
from ..process import AbstractDriver
from .base import AbstractScheme
from .blocks import BLOCK_STEPS, Block, Blocks
from .drivers import AbstractNoise, Noise, build_noise
from .random.sobol import Points, share_of

# Starting a block costs about as much as this many steps of it.
_BLOCK_COST = 16


class RunNoise(AbstractNoise):
    """Each block lies in one run, and is drawn as a whole path of equal steps would be.

    Attributes:
        by_length: That path's noise, with its laws for each length of step on a first axis.
        length_of_block: Each block's place on that axis.
    """

    by_length: Noise
    length_of_block: Int[Array | np.ndarray, " blocks"]
    points: Points | None = None

    def with_points(self, points: Points | None) -> Self:
        return dataclasses.replace(self, points=points)

    def draw(self, block: Block) -> tuple[Float[Array, "steps components"], Int[Array, ""]]:
        return Noise.draw(*self._as_whole_path(block))

    def score(self, block: Block) -> Float[Array, ""]:
        return Noise.score(*self._as_whole_path(block))

    def _as_whole_path(self, block: Block) -> tuple[Noise, Block]:
        place = block.row(self.length_of_block)
        laws = jax.tree.map(lambda leaf: leaf[place], self.by_length.laws)
        noise = dataclasses.replace(self.by_length, laws=laws).fork(block.number, 0)
        points = share_of(self.points, block.number, block.of.count)
        alone = Blocks(block.of.length, sobol=points is not None)
        return noise.with_points(points), Block(block.path, jnp.zeros_like(place), alone)


def _cover(groups: np.ndarray) -> np.ndarray:
    """The first steps of the cheapest blocks of one size that each lie in one run."""
    starts = np.flatnonzero(np.diff(groups, prepend=-1))
    counts = np.diff(starts, append=len(groups))
    sizes = range(1, min(counts.max(), BLOCK_STEPS) + 1)
    size = min(sizes, key=lambda n: (-(-counts // n)).sum() * (n + _BLOCK_COST))
    in_run = np.arange(len(groups)) - np.repeat(starts, counts)
    return np.flatnonzero(in_run % size == 0)


@remembered
@functools.partial(reporting, brief=True)
def _by_length(
    scheme: AbstractScheme,
    drivers: Sequence[AbstractDriver],
    lengths: Float[Array, " lengths"],
    steps: int,
) -> tuple[Noise, list[Fault]]:
    def build(length: Array) -> tuple[Noise, Report]:
        noise, faults = build_noise(scheme, drivers, equal_spacing(length * steps, steps))
        return dataclasses.replace(noise, interior=None), report(faults)

    noise, reports = jax.vmap(build)(lengths)
    return noise, reports.faults()


def prepare_run_noise(
    scheme: AbstractScheme, drivers: Sequence[AbstractDriver], spacing: Spacing, key: PRNGKeyArray
) -> tuple[RunNoise, Blocks, Report]:
    """The noise of a spacing that knows its `distinct` lengths, its blocks, and its faults."""
    distinct: Any = spacing.distinct
    relative, groups = distinct
    firsts, lengths = _cover(groups), relative * (spacing.horizon / spacing.steps)
    blocks = Blocks(len(groups), firsts=firsts)
    noise, check = _by_length(scheme, drivers, lengths, blocks.length)
    return RunNoise(None, noise.max_jumps, noise.with_key(key), groups[firsts]), blocks, check
