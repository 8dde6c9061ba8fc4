"""The likelihood ratio of large jumps, whose sizes a derivative then holds.

A score here is an array whose value is 0, and whose derivative is that of a log density.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.derivatives import first_order, only_derivative
from .._core.piecewise import Piecewise
from .._core.special import safe_log
from ..measures.base import AbstractMeasure, Sum
from ..measures.branches import Branches, PerBranch, Points, join
from ..measures.quadrature import log_moments
from .large_jumps import SECOND_ORDER

# With a lower log density at its last edge, a branch has faded out there.
_FADED = -40.0


def held_branches(measure: AbstractMeasure) -> Branches:
    """The measure's branches, in which a derivative at one `x` is at one size.

    An atom, or a branch that ends abruptly, has no likelihood ratio between two scales. So its
    sizes still move with its scale.
    """
    if isinstance(measure, Sum):
        return join(list(map(held_branches, measure.parts)))
    branches = measure.branches()
    scale = lax.stop_gradient(branches.scale)
    if not measure._unbounded:
        last = branches.log_shape_at(branches.edges[:, -1:])[:, 0]
        abrupt = (safe_log(branches.weight) + last > _FADED) & jnp.isinf(branches.outer_index)
        scale = jnp.where(abrupt | branches.is_atom, branches.scale, scale)
    shift = only_derivative(jnp.log(branches.scale) - jnp.log(scale))[:, None]

    def log_shape(x: Points) -> Points:
        return branches.log_shape(x - shift)

    return branches._replace(scale=scale, log_shape=log_shape)


def scores_above(
    branches: Branches, log_rate: PerBranch, cutoff: PerBranch, sizes: Piecewise
) -> tuple[PerBranch, Piecewise]:
    """That of the expected count above a held cutoff, and that of each size in a held table."""
    [log_mass] = log_moments(branches, (0, cutoff, jnp.inf))
    rows = np.arange(len(cutoff), dtype=np.int32)[:, None]
    x = sizes(jnp.asarray(sizes.grid.nodes, cutoff.dtype)[None], rows)
    # Through the exponential, a second derivative needs these values, and so meets their refusal.
    logs = log_rate + log_mass, branches.log_shape_at(x) - log_mass[:, None]
    of_count, of_sizes = (
        only_derivative(jnp.expm1(jnp.where(jnp.isfinite(log), log - lax.stop_gradient(log), 0)))
        for log in first_order(logs, SECOND_ORDER)
    )
    return of_count, Piecewise(sizes.grid, of_sizes)
