"""A path's steps in blocks. Its noise is drawn a block at a time, which bounds its memory."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from .._core.arrays import numpy_for
from .._core.derivatives import frozen
from .._core.record import Record

BLOCK_STEPS = 256
# The slow cosines over a whole path, along which a Brownian motion takes Sobol points.
_COSINES = 8


class Blocks(Record):
    """Equal blocks of `length` steps. The last may reach past the path's `steps`.

    Attributes:
        relative: The length of each uneven step over the mean length, and 0 past the last.
        ends: Its running sum in each block, with no derivative.
        cosines: Orthonormal vectors over each block, if there are Sobol points. Equal steps have
            one set for all blocks.
        bounds: If any block may have spare steps, the first step of each, and last `steps`.
    """

    steps: int = eqx.field(static=True)
    length: int = eqx.field(static=True)
    relative: Float[Array, "blocks length"] | None
    ends: Float[Array, "blocks length"] | None
    cosines: Float[Array, "#blocks terms length"] | None
    bounds: Int[Array | np.ndarray, " blocks+1"] | None

    def __init__(
        self,
        steps: int,
        relative: Any = None,
        sobol: bool = False,
        most: int = BLOCK_STEPS,
        firsts: np.ndarray | None = None,
    ):
        """The fewest blocks of up to `most` steps, or else those that start at the steps `firsts`.

        Normals come in pairs, so the length of several of the former is even.
        """
        count = -(-steps // most)
        self.steps, self.length = steps, steps if count == 1 else 2 * -(-steps // (2 * count))
        self.relative = self.ends = self.bounds = None
        if firsts is not None:
            self.bounds = np.append(firsts, steps).astype(np.int32)
            self.length = int(np.diff(self.bounds).max())
        if relative is not None:
            xp, spare = numpy_for(relative), self.count * self.length - steps
            self.relative = xp.pad(xp.asarray(relative), (0, spare)).reshape(-1, self.length)
            self.ends = xp.cumsum(frozen(self.relative), axis=1)
        self.cosines = self._cosines() if sobol else None

    @property
    def count(self) -> int:
        return -(-self.steps // self.length) if self.bounds is None else len(self.bounds) - 1

    def _cosines(self) -> Any:
        """A step weighs by the root of its length, as it does in the path."""
        orders = np.arange(min(max(_COSINES // self.count, 1), self.length))
        if self.ends is None:
            waves = np.cos(np.pi * np.outer(orders, np.arange(self.length) + 0.5) / self.length)
            return (waves / np.linalg.norm(waves, axis=1, keepdims=True))[None]
        lengths: Any = frozen(self.relative)
        xp, lengths, ends = numpy_for(lengths), lengths[..., None], self.ends[..., None]
        angles = np.pi * (ends - lengths / 2) / ends[:, -1:] * orders.astype(ends.dtype)[None, None]
        return xp.swapaxes(xp.linalg.qr(xp.sqrt(lengths) * xp.cos(angles))[0], 1, 2)


class Block(NamedTuple):
    """One block of one path. Its noise depends only on the key and on these two numbers."""

    path: Int[Array, ""]
    number: Int[Array, ""]
    of: Blocks

    @property
    def first_step(self) -> Int[Array, ""]:
        return self.number * self.of.length if self.of.bounds is None else self.row(self.of.bounds)

    @property
    def steps(self) -> Int[Array, " length"]:
        """Their numbers. Those of spare steps are past the path's last."""
        places = jnp.arange(self.of.length, dtype=jnp.int32)
        if self.of.bounds is None:
            return self.first_step + places
        return jnp.where(places < self.real_steps, self.first_step + places, self.of.steps)

    @property
    def real_steps(self) -> Int[Array, ""]:
        """How many of them the path has."""
        end = self.of.steps if self.of.bounds is None else self.row(self.of.bounds[1:])
        return jnp.minimum(end - self.first_step, self.of.length)

    def times_in_path(self, dtype: DTypeLike) -> Float[Array, ""]:
        """The path's length of time over its own."""
        own = self.real_steps.astype(dtype) if self.of.ends is None else self.row(self.of.ends)[-1]
        return jnp.asarray(self.of.steps, dtype) / own

    def row(self, by_block: Any) -> Array:
        """Its row of one of the arrays of `Blocks`."""
        return jnp.asarray(by_block)[self.number if len(by_block) > 1 else 0]
