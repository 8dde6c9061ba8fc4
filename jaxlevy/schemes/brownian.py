"""The standard normals behind a Brownian motion's steps, with Sobol points in its coarse shape.

Independent normals stay so if their components along some orthonormal vectors are replaced by
other independent normals. Here the vectors are the slowest cosines over a block of steps. The first
is constant, and gives the block's total; the others are the leading terms of its Brownian bridge.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from .._core.arrays import any_left
from .._core.cpu import materialise
from ..sources.source import Source
from .base import Tile

# The coarse terms of a whole path.
_TERMS = 8


def step_normals(
    source: Source, tile: Tile, dtype: DTypeLike, relative: Float[Array, " steps"] | None = None
) -> Float[Array, "rows paths"]:
    """One for each step and path of the tile. `relative` has the lengths of uneven steps."""
    normals = source.normals(tile.paths, tile.first_step, tile.rows, dtype)
    if source.points is None:
        return normals

    def with_coarse_terms(normals: Array) -> Array:
        terms = min(max(_TERMS // tile.block_count, 1), tile.length)
        basis = _cosines(tile, terms, np.dtype(dtype), relative)
        by_block = normals.reshape(len(tile.blocks), tile.length, -1)
        present = jnp.einsum("bkr,brp->bkp", basis, by_block, precision="highest")
        change = _coarse_normals(source, tile, terms, dtype) - present
        by_block += jnp.einsum("bkr,bkp->brp", basis, change, precision="highest")
        return by_block.reshape(normals.shape)

    wanted = any_left(source.points.reaches(0))
    return lax.cond(wanted, with_coarse_terms, lambda normals: normals, normals)


def _cosines(
    tile: Tile, terms: int, dtype: np.dtype, relative: Array | None
) -> Float[Array, "blocks terms length"]:
    """Orthonormal vectors. A step weighs by the root of its length, as it does in the path."""
    orders = np.arange(terms, dtype=dtype)
    if relative is None:
        waves = np.cos(np.pi * np.outer(orders, np.arange(tile.length) + 0.5) / tile.length)
        waves /= np.linalg.norm(waves, axis=1, keepdims=True)
        return jnp.broadcast_to(waves.astype(dtype), (len(tile.blocks), *waves.shape))
    lengths = lax.stop_gradient(tile.of_steps(relative)).reshape(-1, tile.length, 1)
    ends = jnp.cumsum(lengths, axis=1)
    middles = (ends - lengths / 2) / jnp.where(ends[:, -1:] > 0, ends[:, -1:], 1)
    waves = jnp.sqrt(lengths) * jnp.cos(np.pi * middles * orders[None, None])
    return jnp.swapaxes(jnp.linalg.qr(waves)[0], 1, 2)


def _coarse_normals(
    source: Source, tile: Tile, terms: int, dtype: DTypeLike
) -> Float[Array, "blocks terms paths"]:
    """The totals take the first coordinates, and then each term takes one for every block."""
    depth, blocks = (tile.block_count - 1).bit_length(), tile.blocks[:, None]
    nodes, weights = _path_down(blocks, tile.block_count, depth, dtype)
    later = 2**depth + blocks + tile.block_count * np.arange(terms - 1, dtype=np.int32)[None]
    orders = jnp.concatenate([nodes, later], axis=1)[:, :, None]
    normals = materialise(source.even_normals(tile.paths[None, None], orders, dtype))
    total = sum(weights[:, [level], None] * normals[:, [level]] for level in range(depth + 1))
    return jnp.concatenate([total, normals[:, depth + 1 :]], axis=1)


def _path_down(
    block: Int[Array, "blocks 1"], count: int, depth: int, dtype: DTypeLike
) -> tuple[Int[Array, "blocks depth+1"], Float[Array, "blocks depth+1"]]:
    """A block's total as a sum over the nodes of a Brownian bridge across `count` blocks.

    Node 0 is the whole path's total, and each further one splits a range of blocks in two. If `z`
    is the range's standardised total, `g` the node's normal and `p` the left part's share, the
    parts have `sqrt(p) z + sqrt(1 - p) g` and `sqrt(1 - p) z - sqrt(p) g`.
    """
    low, high = jnp.zeros_like(block), jnp.full_like(block, count)
    node, nodes, weights = low + 1, [low], [jnp.ones(block.shape, dtype)]
    for _ in range(depth):
        middle = (low + high + 1) // 2
        left, share = block < middle, (middle - low).astype(dtype) / (high - low).astype(dtype)
        own = jnp.where(left, share, 1 - share)
        weights = [weight * jnp.sqrt(own) for weight in weights]
        weights.append(jnp.where(left, jnp.sqrt(1 - own), -jnp.sqrt(1 - own)))
        nodes.append(node)
        # A spare block past the last would go on into an empty range.
        low = jnp.where(left, low, jnp.minimum(middle, high - 1))
        high = jnp.where(left, middle, high)
        node = 2 * node + ~left
    return jnp.concatenate(nodes, axis=1), jnp.concatenate(weights, axis=1)
