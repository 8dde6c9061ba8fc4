"""A measure cut in two: the jumps that are drawn one by one, and the moments of the rest."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core.arrays import Real
from .._core.derivatives import frozen, is_differentiated
from .._core.piecewise import Piecewise
from .._core.special import safe_log
from ..grid import Spacing
from ..measures.branches import Branches, PerBranch
from ..measures.derivatives import held_branches, parameter_roles, scores_above
from ..measures.inversion import expected_count, masses, size_table
from ..measures.quadrature import log_moments
from ..process import LevyProcess
from .cutoff import default_budget
from .large_jumps import RAMP_SHARE, TOPPED_UP_RAMP_SHARE, LargeJumps, Scores, top_up, with_ramp


class Cut(NamedTuple):
    """A measure over a horizon, cut into the jumps that are drawn and the rest."""

    branches: Branches
    # The log of each branch's weight times the horizon.
    log_rate: PerBranch
    # Each branch's cutoff, in the coordinate of `Branches`.
    cutoff: PerBranch
    # The expected number of jumps above it, and their sizes.
    count: PerBranch
    table: Piecewise
    fixed_count: Bool[Array, " branches"]
    topped_up: Bool[Array, " branches"]
    # Whether the derivative that is being taken moves their rate, unless the count is fixed.
    rate_moves: Bool[Array, " branches"]
    # With the score, that of each size in `table`, which like the cutoff is then held.
    scores: Piecewise | None
    compensator: Float[Array, ""]
    small_variances: PerBranch
    expected_jumps: Float[Array, ""]


class Split(NamedTuple):
    """A process over a horizon, split at the cutoff."""

    jumps: LargeJumps
    # Each branch's cutoff, in the coordinate of `Branches`.
    cutoff: Float[Array, " branches"]
    compensator: Float[Array, ""]
    small_variance: Float[Array, ""]
    expected_jumps: Float[Array, ""]


def cut(
    process: LevyProcess,
    spacing: Spacing,
    cutoff: Array | None,
    budget_for: Callable[[Array], Array] | None = None,
    ramp: bool = False,
    scored: bool = False,
    *,
    keep_finite: bool = False,
    refinement: Real = 1,
    may_top_up: bool = True,
) -> Cut:
    """Cut the measure of a process that has one.

    With no `cutoff`, each branch keeps a budget of exact jumps: `refinement` times the default
    rule's, or `budget_for` its expected number of all jumps. With `ramp`, the branches are those
    of a differentiated pass. With `keep_finite`, a branch of finitely many jumps keeps them all.
    `may_top_up` says that a few more jumps of a small variance would do no harm.
    """
    assert process.measure is not None
    horizon = spacing.horizon
    branches = held_branches(process.measure) if scored else process.measure.branches()
    topped_up, rates = jnp.zeros_like(branches.weight, bool), parameter_roles(process.measure).rates
    if may_top_up and not scored:
        wanted = ramp | (is_differentiated(rates) & is_differentiated(branches.weight))
        branches, topped_up = top_up(branches, process.volatility, horizon, wanted)
    log_rate = safe_log(branches.weight) + safe_log(horizon)
    mass, lowest = masses(branches, log_rate), branches.edges[:, 0]
    may_cut = ~(keep_finite & (branches.inner_index < 0))
    if cutoff is None:
        total = mass.above[:, 0]
        if budget_for is None:
            budget = default_budget(branches, mass, horizon * process.volatility**2, spacing)
            budget *= refinement
        else:
            budget = budget_for(total)
        # With the count fixed it is the cutoff that moves with the parameters, and smoothly.
        fixed_count = (total > budget) & may_cut
        count = jnp.where(fixed_count, budget, total)
        table, x = size_table(branches, mass, count, total - count)
        x, asked_for = jnp.where(fixed_count, x, lowest), count
    else:
        fixed_count = jnp.zeros_like(may_cut)
        given = jnp.where(may_cut, branches.coordinate(cutoff), -jnp.inf)
        # Jumps below the lowest edge are lost in the rounding of the others.
        x = jnp.where(given > lowest, given, lowest)
        logs = log_moments(branches, (0, x, jnp.inf), (0, lowest, x), (0, given, jnp.inf))
        count, skipped, asked_for = (expected_count(log_rate, log) for log in logs)
        table, _ = size_table(branches, mass, count, skipped)
    # Jumps that only change their side pass through 0, and so need no ramp.
    rate_moves = is_differentiated((rates, horizon)) | ((x > lowest) & is_differentiated(count))
    scores = None
    if scored:
        x, table, count = frozen((x, table, count))
        of_count, scores = scores_above(branches, log_rate, x, table)
        count *= 1 + of_count
    end = branches.compensation_end
    logs = log_moments(branches, (1, x, end), (1, end, x), (2, -jnp.inf, x))
    compensated, uncompensated, variances = (expected_count(log_rate, log) for log in logs)
    count = jnp.where(count > 1e-14, count, 0)
    compensator = jnp.sum(branches.sign * (compensated - uncompensated))
    return Cut(
        branches,
        log_rate,
        x,
        count,
        table,
        fixed_count,
        topped_up,
        rate_moves,
        scores,
        compensator,
        variances,
        asked_for.sum(),
    )


def split(
    process: LevyProcess,
    spacing: Spacing,
    cutoff: Array | None,
    budget_for: Callable[[Array], Array] | None = None,
    ramp: bool = False,
    scored: bool = False,
) -> Split:
    """`cut`, with the large jumps in the form that a step's total is drawn from."""
    parts = cut(process, spacing, cutoff, budget_for, ramp, scored)
    count, zero = frozen(parts.count) if scored else parts.count, jnp.zeros_like(parts.count)
    signed_scale = parts.branches.sign * parts.branches.scale
    scores = parts.scores and Scores(parts.scores, parts.count)
    jumps = LargeJumps(parts.table, signed_scale, count, count, zero, zero, count, scores)
    share = jnp.where(parts.topped_up, zero + TOPPED_UP_RAMP_SHARE, RAMP_SHARE)
    wanted = (ramp | parts.rate_moves) & ~parts.fixed_count & (not scored)
    jumps, added_mean = with_ramp(jumps, jnp.where(wanted, share, 0))
    compensator, variance = parts.compensator + added_mean, parts.small_variances.sum()
    return Split(jumps, parts.cutoff, compensator, variance, parts.expected_jumps)
