"""Cutting each side of a user's density into branches, at its valleys.

A table of sizes by rank blurs a valley, and so puts jumps where the density has none.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from ..._core.special import LOG_ZERO
from .cells import Cells, PerCell
from .scan import floor

# A valley is worth a branch from the first depth on, and needs one from the second.
_SHALLOW_VALLEY, _DEEP_VALLEY = 0.7, 3.0


def split_at_valleys(
    cells: Cells, variance_share: PerCell, modes: int
) -> tuple[Int[Array, "2 modes+1"], Bool[Array, "2 cells"]]:
    """The first cell of each branch, and a deep valley that no branch was left for.

    Each round cuts at the cell with the greatest `depth * harm`. Its depth is the log of how far it
    lies below the lower of the peaks on its two sides, within its present branch. Its harm is the
    share of the variance beyond it, lessened if little mass lies before it.
    """
    count = cells.log_mass.shape[1]
    number = np.arange(count, dtype=np.int32)
    heights = jnp.maximum(cells.logs.max(axis=-1), floor(cells.edges[:, :1]) - 100)
    # The first axis is the direction: from each cell, those before it and the rest.
    order = np.stack([number[None] < number[:, None], number[None] >= number[:, None]])[:, None]

    def cut(branch: Int[Array, "2 cells"], _: None) -> tuple[Array, tuple[Array, Array]]:
        near = order & (branch[:, None] == branch[:, :, None])[None]
        rows = jnp.stack([heights, cells.log_mass])[:, None, :, None]
        peaks, (mass_before, mass_beyond) = jnp.max(jnp.where(near[None], rows, LOG_ZERO), axis=-1)
        depth = jnp.where(jnp.diff(cells.edges) > 0, jnp.minimum(*peaks) - heights, 0)
        harm = jnp.exp(jnp.minimum(mass_before - mass_beyond, 0))
        harm *= jnp.sum(jnp.where(near[1], variance_share[:, None], 0), axis=-1)
        score = jnp.where(depth > _SHALLOW_VALLEY, (harm + 1e-30) * depth, 0)
        start = jnp.where(score.max(axis=1) > 0, jnp.argmax(score, axis=1), count).astype(np.int32)
        harmful = (depth > _DEEP_VALLEY) & (harm > 1e-2) & (number[None] == start[:, None])
        return branch + (number[None] >= start[:, None]), (start, harmful)

    _, (starts, harmful) = lax.scan(cut, jnp.zeros((2, count), np.int32), length=modes)
    first = jnp.zeros((2, 1), np.int32)
    return jnp.concatenate([first, jnp.sort(starts[:-1].T), first + count], axis=1), harmful[-1]
