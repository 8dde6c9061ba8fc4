"""The default cutoff: how many jumps of each branch to draw exactly.

The rule fixes `K`, the expected number of exact jumps over the horizon `T`. The cutoff is then the
size `ε` with `T ν(abs(z) > ε) = K`, so it follows the units of the model. With each of the three
counts defined by the function of its name below,

    K = max(for_skewness, min(for_steps, worth_drawing)),

held between a floor and a ceiling. Nothing here has a derivative.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.derivatives import frozen
from .._core.special import log_sum, safe_log
from ..grid import Spacing
from ..measures.branches import Branches, PerBranch
from ..measures.inversion import Masses

FEWEST_JUMPS = 32
# The ceiling is the larger of these: jumps over the horizon, and jumps in a step.
MOST_JUMPS, MOST_JUMPS_IN_A_STEP = 4096, 16
# The most that the Gaussian part may hide of the third moment, over the cubed size of Z.
SKEWNESS_TOLERANCE = 2e-3
# Jumps this much smaller than the one expected once over the horizon need no step of their own.
NEGLIGIBLE = 1e-6
# Keeps the logarithm of an empty cell finite.
_TINY = 1e-37

PerCutoff = Float[Array, "branches cutoffs"]


class _Candidates(NamedTuple):
    """The upper edge of each cell, tried as the cutoff `ε`. All four fields are logarithms."""

    size: PerCutoff
    # `T ν(abs(z) > ε)`, which falls along a row.
    count: PerCutoff
    # `T` times the integrals of `z**2` and of `abs(z)**3` up to `ε`, which rise.
    second: PerCutoff
    third: PerCutoff

    def at_one_jump(self, column: PerCutoff) -> PerBranch:
        """One of the fields, at the size that is exceeded once over the horizon."""
        return _interpolate(jnp.zeros_like(column[:, 0]), -self.count, column)


def _interpolate(target: Array, xs: PerCutoff, ys: PerCutoff) -> PerBranch:
    """Each row of `ys` where that row of `xs`, which does not decrease, passes `target`."""
    passed = (target.reshape(-1, 1) - xs[:, :-1]) / jnp.maximum(jnp.diff(xs), 1e-20)
    return ys[:, 0] + jnp.sum(jnp.diff(ys) * jnp.clip(passed, 0, 1), axis=1)


def _candidates(branches: Branches, mass: Masses) -> _Candidates:
    log_size = branches.edges + jnp.log(branches.scale)[:, None]
    middle = (log_size[:, 1:] + log_size[:, :-1]) / 2
    in_cells = jnp.log(mass.cells + _TINY)[None] + jnp.stack([2 * middle, 3 * middle])
    # Near index 2, most of the variance lies below the first edge. A power law has
    # `1 / ((2 - index) width)` times as much there as in a first cell of that width.
    fall = jnp.minimum(2 - branches.inner_index, 9) * jnp.diff(branches.edges)[:, 0]
    in_cells = in_cells.at[0, :, 0].add(-jnp.log(jnp.clip(fall, 1e-9, 1)))
    second, third = lax.cumlogsumexp(in_cells, axis=2)
    return _Candidates(log_size[:, 1:], jnp.log(mass.above[:, 1:] + _TINY), second, third)


def _on_a_ladder(log_count: PerBranch) -> PerBranch:
    """The count, rounded up to a power of `2**(1/4)`, so that rounding cannot move the cutoff."""
    return jnp.round(2 ** (jnp.ceil(log_count * (4 / math.log(2))) / 4))


def _for_skewness(cutoffs: _Candidates, total: PerBranch, brownian_variance: Array) -> PerBranch:
    """The count at which the replaced jumps have the third absolute moment `tolerance * s**3`.

    `s**2` is the variance of a typical path. It leaves out the jumps that are expected less than
    once, which can make the whole variance far greater.
    """
    typical = jnp.where(total > 1, cutoffs.at_one_jump(cutoffs.second), -1e4)
    log_variance = jnp.logaddexp(log_sum(typical), safe_log(brownian_variance))
    allowed = math.log(SKEWNESS_TOLERANCE) + 1.5 * log_variance
    return _on_a_ladder(_interpolate(allowed, cutoffs.third, cutoffs.count))


def _for_steps(spacing: Spacing) -> Float[Array, ""]:
    """The count at which even the shortest step gets a jump."""
    if spacing.relative is None:
        return spacing.steps
    return jnp.round(spacing.steps / (spacing.finest or spacing.relative.min()))


def _worth_drawing(cutoffs: _Candidates) -> PerBranch:
    """The count of the jumps that are not negligible."""
    smallest = cutoffs.at_one_jump(cutoffs.size) + math.log(NEGLIGIBLE)
    return _on_a_ladder(_interpolate(smallest, cutoffs.size, cutoffs.count))


def default_budget(
    branches: Branches, mass: Masses, brownian_variance: Float[Array, ""], spacing: Spacing
) -> PerBranch:
    """`K`, for each branch that has as many. A branch of finitely many jumps gets the ceiling."""
    branches, mass, brownian_variance, spacing = frozen(
        (branches, mass, brownian_variance, spacing)
    )
    cutoffs = _candidates(branches, mass)
    budget = jnp.maximum(
        _for_skewness(cutoffs, mass.above[:, 0], brownian_variance),
        jnp.minimum(_for_steps(spacing), _worth_drawing(cutoffs)),
    )
    ceiling = jnp.maximum(MOST_JUMPS, MOST_JUMPS_IN_A_STEP * spacing.steps)
    budget = jnp.where(branches.inner_index < 0, ceiling, jnp.clip(budget, FEWEST_JUMPS, ceiling))
    return budget.astype(branches.scale.dtype)
