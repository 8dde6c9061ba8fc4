"""Scrambled Sobol points: uniforms that are spread over the paths more evenly than random ones.

Path `i` is point `i // copies` of the copy `i % copies`. Each copy is scrambled on its own, so that
every point is uniform and the copies are independent.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Int, UInt32

from ..._core.arrays import UNCHECKED, as_count
from ..._core.record import Record
from .threefry import Words, as_word, threefry

# A number that would need a later dimension than these is pseudo-random.
DIMENSIONS = 1024
# A copy has `2**bits` points. Batches up to the first size share their compiled code.
_FEWEST_BITS, _MOST_BITS = 16, 30


class Sobol(eqx.Module):
    """Scrambled Sobol points for the random numbers that matter most, to pass as `source`.

    They go to the coarse shape of each Brownian motion, and to the sizes and times of the largest
    jumps. Each path keeps its law, so means have no bias, but paths are no longer independent.

    Args:
        copies: The number of independent sets of points, whose spread gives a standard error.
            Path `i` is in the set `i % copies`. Fewer and larger sets are more accurate, and a
            single one leaves the error unknown.
    """

    copies: int = eqx.field(static=True)

    def __init__(self, copies: int = 16):
        self.copies = as_count(copies, "copies")


def _reversed_bits(word: Any) -> Any:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        word = ((word >> shift) & mask) | ((word & mask) << shift)
    return (word >> 16) | (word << 16)


@functools.cache
def _directions(bits: int) -> UInt32[np.ndarray, "dimensions bits"]:
    """Joe and Kuo's direction numbers, each with its bits reversed.

    SciPy's points come in Gray code, where the point `2**(b + 1) - 1` is the direction `b` alone.
    """
    from scipy.stats import qmc  # It takes half a second to import.

    sequence, columns = qmc.Sobol(DIMENSIONS, scramble=False, bits=32), []
    for bit in range(bits):
        sequence.fast_forward(2 ** (bit + 1) - 1 - sequence.num_generated)
        columns.append(sequence.random(1)[0] * 2.0**32)
    return _reversed_bits(np.stack(columns, axis=1).astype(np.uint32))


@jax.jit
def _scrambled(directions: UInt32[Array, "... bits"], index: Array, seeds: Words) -> Array:
    """A coordinate of the point `index`, under a hashed form of Owen's scramble.

    That flips each digit by a random function of the digits before it. With the bits reversed,
    sums and products do so: see B. Burley, *Practical hash-based Owen scrambling* (2020). The
    constants are N. Vegdahl's. Adding a uniform seed makes the result exactly uniform.
    """
    word = jnp.zeros((), jnp.uint32)
    for bit in range(directions.shape[-1]):
        is_set = as_word(lax.shift_right_arithmetic(index << (31 - bit), np.int32(31)))
        word ^= is_set & directions[..., bit]
    word ^= word * 0x3D20ADEA
    word = (word + seeds[0]) * (seeds[1] | 1)
    word ^= word * 0x05526C56
    word ^= word * 0x53A22864
    return _reversed_bits(word)


class Points(Record):
    """The dimensions `first`, `first + stride` and so on of the sequence, for one use.

    Early dimensions are the most even. So a use numbers its coordinates in order of importance,
    and those that share the points take dimensions in turn.
    """

    directions: UInt32[Array | np.ndarray, "dimensions bits"]
    first: Int[ArrayLike, "..."]
    stride: Int[ArrayLike, "..."]
    copies: int = eqx.field(static=True)

    @classmethod
    def for_paths(cls, paths: int, copies: int) -> "Points":
        """The whole sequence."""
        bits = max(((paths - 1) // copies).bit_length(), _FEWEST_BITS)
        return cls(_directions(bits), np.zeros((), np.int32), np.ones((), np.int32), copies)

    def _dimension(self, order: ArrayLike) -> Int[Array, "..."]:
        return jnp.minimum(self.first + self.stride * jnp.minimum(order, DIMENSIONS), DIMENSIONS)

    def share(self, number: ArrayLike, count: ArrayLike) -> "Points":
        """The dimensions of one of `count` uses."""
        stride = jnp.minimum(self.stride * jnp.minimum(count, DIMENSIONS), DIMENSIONS)
        return Points(self.directions, self._dimension(number), stride, self.copies)

    def only_if(self, wanted: Bool[ArrayLike, ""]) -> "Points":
        """These dimensions, or none."""
        first = jnp.where(wanted, self.first, DIMENSIONS)
        return Points(self.directions, first, self.stride, self.copies)

    def reaches(self, order: ArrayLike) -> Bool[Array, "..."]:
        """Whether there is a dimension left for the coordinate of this order."""
        return self._dimension(order) < DIMENSIONS

    def word(self, key: Words, path: Array, order: Array) -> UInt32[Array, "..."]:
        """The first 32 digits of a coordinate. `path` and `order` have one rank, and broadcast."""
        dimension = jnp.minimum(self._dimension(order), DIMENSIONS - 1)
        directions = jnp.asarray(self.directions).at[dimension].get(**UNCHECKED)
        index, copy = (divide(path, np.int32(self.copies)) for divide in (lax.div, lax.rem))
        # With a scramble for each path, the coordinates are independent.
        seeds = threefry(key, jnp.where(self.reaches(order), copy, path), order)
        return _scrambled(directions, index, seeds)


def as_points(source: object, paths: int) -> Points | None:
    """The points for a batch, if the user's `source` asks for them."""
    if source is None:
        return None
    if not isinstance(source, Sobol):
        raise TypeError(
            f"source must be Sobol(), or None for pseudo-random numbers, got {source!r}."
        )
    if paths < source.copies:
        raise ValueError(
            f"Sobol(copies={source.copies}) needs a path for each copy, got paths={paths}. Use "
            "more paths or fewer copies."
        )
    if paths > source.copies * 2**_MOST_BITS:
        raise ValueError(
            f"The Sobol sequence holds 2**{_MOST_BITS} points for each of copies={source.copies}, "
            f"got paths={paths}. Use more copies or fewer paths."
        )
    return Points.for_paths(paths, source.copies)


def share_of(points: Points | None, number: ArrayLike, count: ArrayLike) -> Points | None:
    """`Points.share`, if there are points."""
    return None if points is None else points.share(number, count)


def copies_of(points: Points | None) -> int | None:
    """How many independent sets the paths fall into, or `None` if all are independent."""
    return None if points is None else points.copies
