"""What every measure offers its user, from its branches: moments, and a sampler of large jumps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._core.derivatives import refuse_derivative
from .._core.faults import Fault
from .._core.special import LOG_ZERO, safe_log
from .branches import Branches
from .inversion import expected_count, masses, size_table
from .quadrature import log_moments, log_moments_at_cutoff, log_total, weighted


class Quantities(NamedTuple):
    tail_mass: Float[Array, "..."]
    small_moment: Float[Array, "..."]
    moment_ratio: Float[Array, "..."]


def quantities(branches: Branches, k: Float[Array, "..."], eps: Float[Array, "..."]) -> Quantities:
    """All three at once, so that they share one compilation."""

    def evaluate(k: Array, eps: Array) -> tuple[Array, Array, Array]:
        x = branches.coordinate(eps)
        tail, small, *logs = log_moments_at_cutoff(branches, x, above=[0], below=[k, 4, 2])
        fourth, second = (log_total(branches, log) for log in logs)
        diverges, empty = fourth > -LOG_ZERO / 2, second < LOG_ZERO / 2
        ratio = jnp.exp(jnp.where(diverges | empty, LOG_ZERO, fourth - second))
        ratio = jnp.where(diverges, jnp.inf, ratio)
        return weighted(branches, tail).sum(), weighted(branches, small).sum(), ratio

    return Quantities(*jnp.vectorize(evaluate)(k, eps))


def sample_sizes(
    branches: Branches, key: PRNGKeyArray, eps: Float[Array, ""], shape: tuple[int, ...]
) -> tuple[Float[Array, "..."], Fault]:
    """Each jump above `eps` gets a branch, and then the log odds of its rank there."""
    x = branches.coordinate(eps)
    large, small = log_moments(branches, (0, x, jnp.inf), (0, branches.edges[:, 0], x))
    log_rate_above = log_total(branches, large)
    message = "The rate of jumps above eps={:.7g} is {:.7g}. It must be positive and finite."
    fault = Fault(jnp.abs(log_rate_above) > 1e20, message, (eps, jnp.exp(log_rate_above)))
    log_rate = safe_log(branches.weight) - log_rate_above
    share, skipped = expected_count(log_rate, large), expected_count(log_rate, small)
    table, _ = size_table(branches, masses(branches, log_rate), share, skipped)
    branch_key, *rank_keys = jax.random.split(key, 3)
    branch = jax.random.choice(branch_key, len(share), shape, p=share).astype(jnp.int32)
    # A difference of two Gumbel variables is logistic, and reaches further than one uniform.
    left, right = (jax.random.gumbel(k, shape, share.dtype, mode="high") for k in rank_keys)
    sizes = (branches.sign * branches.scale)[branch] * jnp.exp(table(left - right, branch))
    remedy = "sample_jumps has no derivative. Differentiate increments or simulate instead."
    return refuse_derivative(sizes, remedy), fault
