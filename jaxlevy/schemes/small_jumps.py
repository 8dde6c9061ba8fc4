"""Fournier's scheme, and the baseline that drops the small jumps."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.arrays import Real, as_count, as_scalar
from .._core.derivatives import refuse_derivative
from .._core.faults import Fault
from .._core.piecewise import Piecewise
from .._core.special import safe_log, safe_sqrt
from ..grid import Spacing
from ..measures.branches import Branches, PerBranch
from ..measures.inversion import expected_count, masses, size_table
from ..measures.quadrature import log_moments
from ..process import LevyProcess
from .band import plan_band
from .base import BLOCK_STEPS, AbstractScheme
from .cutoff import default_budget
from .jump_diffusion import JumpDiffusion
from .jumps import RAMP_SHARE, REVIVED_RAMP_SHARE, LargeJumps, revive, with_ramp

# Past this, float32 cannot tell one rank from the next.
MOST_JUMPS_IN_A_BLOCK = 1e7
MOVING_GRID = (
    "With jumps, there is no derivative in the times of grid, or in t0 and t1 beside it: jumps "
    "cross from one step to the next. Use steps, whose grid moves with t0 and t1."
)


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
    revived: Bool[Array, " branches"]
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
    *,
    keep_finite: bool = False,
    refinement: Real = 1,
    may_revive: bool = True,
) -> Cut:
    """Cut the measure of a process that has one.

    With no `cutoff`, each branch keeps a budget of exact jumps: `refinement` times the default
    rule's, or `budget_for` its expected number of all jumps. With `ramp`, the branches are those
    of a differentiated pass. With `keep_finite`, a branch of finitely many jumps keeps them all.
    `may_revive` says that a few more jumps of a small variance would do no harm.
    """
    assert process.measure is not None
    horizon = spacing.horizon
    branches = process.measure.branches()
    revived = jnp.zeros_like(branches.weight, bool)
    if may_revive:
        branches, revived = revive(branches, process.volatility, horizon, ramp)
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
    end = jnp.where(branches.has_mean, jnp.inf, branches.coordinate(1.0))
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
        revived,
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
) -> Split:
    """`cut`, with the large jumps in the form that a step's total is drawn from."""
    parts = cut(process, spacing, cutoff, budget_for, ramp)
    count, zero = parts.count, jnp.zeros_like(parts.count)
    signed_scale = parts.branches.sign * parts.branches.scale
    jumps = LargeJumps(parts.table, signed_scale, count, count, zero, zero, count)
    share = jnp.where(parts.revived, zero + REVIVED_RAMP_SHARE, RAMP_SHARE)
    jumps, added_mean = with_ramp(jumps, jnp.where(parts.fixed_count, 0, share), ramp)
    compensator, variance = parts.compensator + added_mean, parts.small_variances.sum()
    return Split(jumps, parts.cutoff, compensator, variance, parts.expected_jumps)


def _as_limit(max_jumps: Any) -> int | None:
    return None if max_jumps is None else as_count(max_jumps, "max_jumps", minimum=0)


def _as_ramp(ramp: Any) -> bool:
    if not isinstance(ramp, bool | np.bool_):
        raise TypeError(f"ramp must be True or False, got {ramp!r}.")
    return bool(ramp)


class AbstractCutoffScheme(AbstractScheme):
    """A scheme that draws the jumps above a cutoff, and puts something in place of the rest."""

    cutoff: Float[Array, ""] | None
    max_jumps: int | None = eqx.field(static=True)
    ramp: bool = eqx.field(static=True)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The pickles of release 0.1.0 have no `ramp`.
        vars(self).update({"ramp": False} | state)

    @abc.abstractmethod
    def gaussian_variance(self, small_variance: Array) -> Array:
        """What stands in for the small jumps."""

    def domain_faults(self) -> list[Fault]:
        if self.cutoff is None:
            return []
        message = "cutoff must be finite and at least 0, got {:.7g}."
        return [Fault(~((self.cutoff >= 0) & (self.cutoff < jnp.inf)), message, (self.cutoff,))]

    @property
    def jump_limit(self) -> int | None:
        return self.max_jumps

    def prepare(self, process: LevyProcess, spacing: Spacing) -> tuple[JumpDiffusion, list[Fault]]:
        horizon, steps, relative = spacing.horizon, spacing.steps, spacing.relative
        mean, variance = process.drift * horizon, process.volatility**2 * horizon
        jumps, band, faults = None, None, []
        if process.measure is not None:
            relative = refuse_derivative(relative, MOVING_GRID)
            parts = split(process, spacing, self.cutoff, ramp=self.ramp)
            mean -= parts.compensator
            variance += self.gaussian_variance(parts.small_variance)
            longest = 1 if relative is None else relative.max()
            block_share = jnp.minimum(BLOCK_STEPS * longest / lax.stop_gradient(steps), 1)
            absurd = parts.expected_jumps * block_share > MOST_JUMPS_IN_A_BLOCK
            message = (
                "This cutoff needs about {:.3g} large jumps on each path, too many to draw. Raise "
                "the cutoff, or use the default scheme."
            )
            faults = [Fault(absurd, message, (parts.expected_jumps,))]
            # Under `jit` the fault is raised last, so the work must not start.
            feasible = ~absurd & (parts.jumps.reach < jnp.inf) & (block_share > 0)
            reach = jnp.where(feasible, parts.jumps.reach, 0)
            jumps = eqx.tree_at(lambda jumps: jumps.reach, parts.jumps, reach)
            # A band takes time to compile, and the default cutoff seldom fills a short step.
            may_be_busy = spacing.coarse or self.cutoff is not None
            if may_be_busy and relative is None and not process.measure.finitely_many:
                band = plan_band(jumps, steps)
        law = JumpDiffusion(mean / steps, safe_sqrt(variance / steps), jumps, band, relative)
        return law, faults


class GaussianSmallJumps(AbstractCutoffScheme):
    """Jumps above the cutoff are exact, and the rest are a Gaussian: law (4). The default scheme.

    Args:
        cutoff: The paper's ε. With `None` it is derived, for each side of the measure, from the
            measure, the horizon and the steps.
        max_jumps: A limit on the large jumps of one path, past which the path has failed. It is
            never needed: the pool of jumps sizes itself.
        ramp: Whether every pass draws the jumps as a differentiated one does. Set it if a value
            and its derivative come from separate passes.
    """

    def __init__(
        self, cutoff: Real | None = None, max_jumps: int | None = None, *, ramp: bool = False
    ):
        self.cutoff = None if cutoff is None else as_scalar(cutoff, "cutoff")
        self.max_jumps, self.ramp = _as_limit(max_jumps), _as_ramp(ramp)

    def gaussian_variance(self, small_variance: Array) -> Array:
        return small_variance


class DropSmallJumps(AbstractCutoffScheme):
    """Jumps above the cutoff are exact, and the compensated rest are left out.

    This is the baseline that the paper improves on. Its variance falls short by
    `measure.small_moment(2, cutoff)`. The arguments are those of `GaussianSmallJumps`, and
    `cutoff` is required.
    """

    def __init__(self, cutoff: Real, max_jumps: int | None = None, *, ramp: bool = False):
        self.cutoff = as_scalar(cutoff, "cutoff")
        self.max_jumps, self.ramp = _as_limit(max_jumps), _as_ramp(ramp)

    def gaussian_variance(self, small_variance: Array) -> Array:
        return jnp.zeros_like(small_variance)
