"""What the solver asks of a scheme: the noise of any block of steps, for any paths."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._core.faults import Fault
from .._core.parameters import Checked
from ..process import AbstractDriver, LevyProcess
from .random import Words

BLOCK_STEPS = 256


class Tile(eqx.Module):
    """Some consecutive blocks of `length` steps, for some paths.

    A block's noise depends only on the key, its index and the path's. Blocks may reach past the
    last of the `steps` steps; the solver ignores those rows.
    """

    paths: Int[Array, " paths"]
    blocks: Int[Array, " blocks"]
    length: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)

    @property
    def rows(self) -> int:
        return len(self.blocks) * self.length

    @property
    def step_indices(self) -> Int[Array, " rows"]:
        return self.blocks[0] * self.length + jnp.arange(self.rows, dtype=jnp.int32)


class Probes(NamedTuple):
    """Times inside steps, in increasing order. `index` tells their random numbers apart."""

    index: Int[Array, " probes"]
    step: Int[Array, " probes"]
    fraction: Float[Array, " probes"]


class Draw(NamedTuple):
    increments: Float[Array, "rows paths ..."]
    # Large jumps in the tile. They need counting only if the scheme has a `_padding()`.
    jumps: Int[Array, " paths"]
    overflowed: Bool[Array, " paths"]


def jumpless(increments: Float[Array, "rows paths"]) -> Draw:
    paths = increments.shape[1]
    return Draw(increments, jnp.zeros(paths, jnp.int32), jnp.zeros(paths, bool))


class AbstractNoise(eqx.Module):
    """The law of one process's increments on one grid, ready to draw from."""

    @abc.abstractmethod
    def draw(self, key: Words, tile: Tile) -> Draw: ...

    def draw_partial(self, key: Words, tile: Tile, probes: Probes) -> Float[Array, "probes paths"]:
        """The part of its step's increment that has arrived at each probe."""
        raise ValueError(
            "This scheme draws whole steps, so save_at must be concrete times on the grid. Choose "
            'steps so that they are, use save_at="steps", or use the default scheme.'
        )


class AbstractScheme(Checked):
    """A way to draw a driver's increments."""

    @abc.abstractmethod
    def _prepare(
        self, process: LevyProcess, horizon: Float[Array, ""], steps: int
    ) -> tuple[AbstractNoise, list[Fault]]:
        """Do the work that all paths share. Parameters may be traced, and the horizon 0."""

    def _check(self, driver: AbstractDriver, horizon: Any) -> None:
        """Called before compilation, where concrete values can be told from traced ones."""

    def _padding(self) -> int | None:
        """The most large jumps that a path may have, if the user chose a number."""
        return None

    def _block_length(self, steps: int) -> int:
        return -(-steps // -(-steps // BLOCK_STEPS))
