"""The default cutoff: how many jumps of each branch to draw exactly."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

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


def _interpolate(target: Array, xs: Array, ys: Array) -> PerBranch:
    """Each row of `ys` where that row of `xs`, which does not decrease, passes `target`."""
    passed = (target.reshape(-1, 1) - xs[:, :-1]) / jnp.maximum(jnp.diff(xs), 1e-20)
    return ys[:, 0] + jnp.sum(jnp.diff(ys) * jnp.clip(passed, 0, 1), axis=1)


def default_budget(
    branches: Branches, mass: Masses, brownian_variance: Array, spacing: Spacing
) -> PerBranch:
    """The expected number of exact jumps over the horizon, for each branch that has as many."""
    cells, above, scale, index, brownian_variance = lax.stop_gradient(
        (mass.cells, mass.above, branches.scale, branches.inner_index, brownian_variance)
    )
    log_size = branches.edges + jnp.log(scale)[:, None]
    middle = (log_size[:, 1:] + log_size[:, :-1]) / 2
    # Near index 2, most of the variance lies below the first edge.
    core = -jnp.log(jnp.clip(jnp.minimum(2 - index, 9) * jnp.diff(branches.edges)[:, 0], 1e-9, 1))
    logs = jnp.log(cells + 1e-37)[None] + jnp.stack([2 * middle, 3 * middle])
    second, third = lax.cumlogsumexp(logs.at[0, :, 0].add(core), axis=2)
    log_above, log_size = jnp.log(above[:, 1:] + 1e-37), log_size[:, 1:]
    once = jnp.zeros_like(scale)
    # Rare large jumps can make the variance far greater than the size of a typical path.
    typical = jnp.where(above[:, 0] > 1, _interpolate(once, -log_above, second), -1e4)
    log_variance = jnp.logaddexp(log_sum(typical), safe_log(brownian_variance))
    allowed = math.log(SKEWNESS_TOLERANCE) + 1.5 * log_variance
    smallest = _interpolate(once, -log_above, log_size) + math.log(NEGLIGIBLE)
    logs = jnp.stack(
        [_interpolate(allowed, third, log_above), _interpolate(smallest, log_size, log_above)]
    )
    # On a coarse ladder, rounding errors cannot move the cutoff.
    for_skewness, worth_drawing = jnp.round(2 ** (jnp.ceil(logs * (4 / math.log(2))) / 4))
    steps, relative = lax.stop_gradient((spacing.steps, spacing.relative))
    # Even the shortest step gets a jump.
    shortest_steps = (
        steps if relative is None else jnp.round(steps / (spacing.finest or relative.min()))
    )
    budget = jnp.maximum(for_skewness, jnp.minimum(worth_drawing, shortest_steps))
    most = jnp.maximum(MOST_JUMPS, MOST_JUMPS_IN_A_STEP * steps)
    return jnp.where(index < 0, most, jnp.clip(budget, FEWEST_JUMPS, most)).astype(scale.dtype)
