"""What the engine asks of a scheme: the noise of any block of steps, for any paths."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._core.faults import Fault
from .._core.parameters import Checked
from ..grid import Spacing
from ..process import LevyProcess
from ..sources.source import Source

BLOCK_STEPS = 256


def block_length(steps: int) -> int:
    """The steps in each of the fewest equal blocks. Normals come in pairs, so several are even."""
    blocks = -(-steps // BLOCK_STEPS)
    return steps if blocks == 1 else 2 * -(-steps // (2 * blocks))


class Tile(eqx.Module):
    """Some consecutive blocks of `length` steps, for some paths.

    A block's noise depends only on the key, its index and the path's. Blocks may reach past the
    last of the `steps` steps; the engine skips those rows. A loop over the tile should handle
    about `kernel_numbers` numbers at once.
    """

    paths: Int[Array, " paths"]
    blocks: Int[Array, " blocks"]
    length: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    kernel_numbers: int = eqx.field(static=True)

    @property
    def rows(self) -> int:
        return len(self.blocks) * self.length

    @property
    def block_count(self) -> int:
        """That of the whole path."""
        return -(-self.steps // self.length)

    @property
    def first_step(self) -> Int[Array, ""]:
        return self.blocks[0] * self.length

    @property
    def step_indices(self) -> Int[Array, " rows"]:
        return self.first_step + jnp.arange(self.rows, dtype=jnp.int32)

    def of_steps(self, values: Array) -> Array:
        """This tile's part of an array with an entry for each step, and 0 past the last."""
        return jnp.asarray(values).at[self.step_indices].get(mode="fill", fill_value=0)


class Probes(NamedTuple):
    """Times inside steps, in increasing order. `index` tells their random numbers apart."""

    index: Int[Array, " probes"]
    step: Int[Array, " probes"]
    fraction: Float[Array, " probes"]


class AbstractLaw(eqx.Module):
    """The law of one process's increments on one grid, ready to draw from."""

    @abc.abstractmethod
    def draw(self, source: Source, tile: Tile) -> Float[Array, "rows paths"]:
        """The total of each step."""

    def draw_partial(
        self, source: Source, tile: Tile, probes: Probes
    ) -> Float[Array, "probes paths"]:
        """The part of its step's increment that has arrived at each probe."""
        raise ValueError(
            "This scheme draws whole steps, so save_at must be concrete times on the grid. Choose "
            'steps so that they are, use save_at="steps", or use the default scheme.'
        )

    def count_jumps(self, source: Source, tile: Tile) -> Int[Array, " paths"]:
        """How many jumps `draw` draws one by one."""
        return jnp.zeros(len(tile.paths), jnp.int32)


class AbstractScheme(Checked):
    """A way to draw a driver's increments."""

    @abc.abstractmethod
    def prepare(self, process: LevyProcess, spacing: Spacing) -> tuple[AbstractLaw, list[Fault]]:
        """Do the work that all paths share. Parameters may be traced, and the horizon 0."""

    @property
    def jump_limit(self) -> int | None:
        """The most large jumps that a path may have, if the user chose a number."""
        return None
