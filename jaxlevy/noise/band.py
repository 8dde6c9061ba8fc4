"""One polynomial for the sizes of a busy branch's smaller jumps.

Most jumps of such a branch lie in a narrow band of ranks, where this is quicker than the table.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.special import horner
from ..measures.branches import PerBranch

# The band's first rank over its last.
_START = 1 / 32
# With fewer jumps, a branch is left to its table.
_FEWEST_JUMPS = 64
_FIT_NODES = 48
# The polynomial's degree, and the relative error in a size that it may have.
_ACCURACY = {np.dtype(np.float32): (8, 5e-5), np.dtype(np.float64): (14, 1e-7)}


class Band(NamedTuple):
    """Each branch's ranks from `start` on, which is infinite if it has no band.

    A size is `smallest / polynomial`. A power law's reciprocal is nearly one as it stands.
    """

    start: PerBranch
    inverse_end: PerBranch
    smallest: PerBranch
    powers: Float[Array, "branches degree+1"]

    def holds(self, rank: Array) -> Bool[Array, "..."]:
        return rank >= self.start

    def size(self, rank: Array) -> Array:
        """That of one branch, over its scale. The square root halves the degree that it needs."""
        low, powers = _START**0.5, list(self.powers)
        root = jnp.sqrt(
            lax.clamp(rank.dtype.type(_START), rank * self.inverse_end, rank.dtype.type(1))
        )
        x = root * (2 / (1 - low)) - (1 + low) / (1 - low)
        return self.smallest / (horner(powers[::2], x * x) + x * horner(powers[1::2], x * x))


def fit_band(log_size: Callable[[Array, Array], Array], end: PerBranch) -> Band:
    """The bands that stop at the rank `end`, for the branches that are busy and smooth enough."""
    # Any fixed split of the ranks leaves the pathwise derivative right.
    end = lax.stop_gradient(end)
    chebyshev, dtype, low = np.polynomial.chebyshev, end.dtype, _START**0.5
    degree, tolerance = _ACCURACY[dtype]
    nodes = chebyshev.chebpts1(_FIT_NODES)
    shares = ((low + (1 - low) * (nodes + 1) / 2) ** 2).astype(dtype)
    branch, last = jnp.arange(len(end), dtype=jnp.int32)[:, None], jnp.maximum(end, 1)
    logs = log_size(branch, last[:, None] * shares[None])
    # A fit that will be thrown away must stay finite, for the sake of the gradient.
    usable = (end >= _FEWEST_JUMPS) & (logs[:, 0] - logs[:, -1] < 10)
    logs = jnp.where(usable[:, None], logs, 0)
    reciprocals = jnp.exp(logs[:, -1:] - logs)
    basis = chebyshev.chebvander(nodes, degree)
    to_powers = np.zeros((degree + 1, degree + 1))
    for order in range(degree + 1):
        to_powers[order, : order + 1] = chebyshev.cheb2poly(np.eye(order + 1)[order])

    def times(rows: Array, matrix: np.ndarray) -> Array:
        return jnp.matmul(rows, matrix.astype(dtype), precision="highest")

    # These weights make the errors relative ones, for an index near 1.
    to_series = np.linalg.pinv(basis / shares[:, None]) / shares[None]
    # In one product, rounding would swamp the high powers.
    series = times(reciprocals, to_series.T)
    usable &= jnp.abs(times(series, basis.T) / reciprocals - 1).max(axis=1) < tolerance
    one = np.eye(1, degree + 1, dtype=dtype)
    powers = jnp.where(usable[:, None], times(series, to_powers), one)
    return Band(jnp.where(usable, _START * end, jnp.inf), 1 / last, jnp.exp(logs[:, -1]), powers)
