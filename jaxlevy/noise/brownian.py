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

from .._core.paths import any_path
from .blocks import Block
from .random.source import Source


def step_normals(source: Source, block: Block, dtype: DTypeLike) -> Float[Array, " steps"]:
    """One for each step of the block."""
    normals = source.normals(block.path, block.first_step, block.of.length, dtype)
    if source.points is None:
        return normals

    def with_coarse_terms(normals: Array) -> Array:
        basis = block.row(block.of.cosines).astype(dtype)
        present = jnp.matmul(basis, normals, precision="highest")
        change = _coarse_normals(source, block, len(basis), dtype) - present
        return normals + jnp.matmul(change, basis, precision="highest")

    wanted = any_path(source.points.reaches(0))
    return lax.cond(wanted, with_coarse_terms, lambda normals: normals, normals)


def _coarse_normals(
    source: Source, block: Block, terms: int, dtype: DTypeLike
) -> Float[Array, " terms"]:
    """The totals take the first coordinates, and then each term takes one for every block."""
    count = block.of.count
    depth = (count - 1).bit_length()
    nodes, weights = _path_down(block.number, count, depth, dtype)
    later = 2**depth + block.number + count * np.arange(terms - 1, dtype=np.int32)
    orders = jnp.concatenate([nodes, later])
    normals = lax.map(lambda order: source.even_normals(block.path, order, dtype), orders)
    return jnp.append(jnp.sum(weights * normals[: depth + 1]), normals[depth + 1 :])


def _path_down(
    block: Int[Array, ""], count: int, depth: int, dtype: DTypeLike
) -> tuple[Int[Array, " depth+1"], Float[Array, " depth+1"]]:
    """A block's total as a sum over the nodes of a Brownian bridge across `count` blocks.

    Node 0 is the whole path's total, and each further one splits a range of blocks in two. If `z`
    is the range's standardised total, `g` the node's normal and `p` the left part's share, the
    parts have `sqrt(p) z + sqrt(1 - p) g` and `sqrt(1 - p) z - sqrt(p) g`.
    """
    low, high = jnp.zeros_like(block), jnp.full_like(block, count)
    node, nodes, weights = low + 1, [low], [jnp.ones((), dtype)]
    for _ in range(depth):
        middle = (low + high + 1) // 2
        left, share = block < middle, (middle - low).astype(dtype) / (high - low).astype(dtype)
        own = jnp.where(left, share, 1 - share)
        weights = [weight * jnp.sqrt(own) for weight in weights]
        weights.append(jnp.where(left, jnp.sqrt(1 - own), -jnp.sqrt(1 - own)))
        nodes.append(node)
        low, high = jnp.where(left, low, middle), jnp.where(left, middle, high)
        node = jnp.where(left, 2 * node, 2 * node + 1)
    return jnp.stack(nodes), jnp.stack(weights)
