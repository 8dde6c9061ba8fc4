"""Fournier's scheme, and the baseline that drops the small jumps."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.arrays import Real, as_count, as_scalar, is_traced
from .._core.faults import Fault
from .._core.special import safe_log, safe_sqrt
from ..measures.inversion import expected_count, masses, size_table
from ..measures.quadrature import log_moments
from ..process import AbstractDriver, LevyProcess
from .base import AbstractNoise, AbstractScheme, Draw, Probes, Tile, jumpless
from .cutoff import default_budget
from .jumps import RAMP_SHARE, REVIVED_RAMP_SHARE, LargeJumps, revive, with_ramp
from .pool import add_jumps, jumps_before
from .random import Words, normal, stream, threefry

# Past this, float32 cannot tell one rank from the next.
MOST_JUMPS_IN_A_BLOCK = 1e7


class JumpDiffusion(AbstractNoise):
    """Law (4): in each step, `mean + deviation * G` and the large jumps."""

    mean: Float[Array, ""]
    deviation: Float[Array, ""]
    jumps: LargeJumps | None
    counted: bool = eqx.field(static=True, default=False)

    def gaussians(self, key: Words, paths: Array, steps: Array) -> Float[Array, "steps paths"]:
        return normal(threefry(key, paths[None], steps[:, None]), self.mean.dtype)

    def draw(self, key: Words, tile: Tile) -> Draw:
        smooth = self.mean + self.deviation * self.gaussians(key, tile.paths, tile.step_indices)
        if self.jumps is None:
            return jumpless(smooth)
        return add_jumps(smooth, self.jumps, key, tile, self.counted)

    def draw_partial(self, key: Words, tile: Tile, probes: Probes) -> Float[Array, "probes paths"]:
        ends = self.gaussians(key, tile.paths, probes.step)
        fresh = self.gaussians(stream(key, 0, 1), tile.paths, probes.index)
        arrived = jnp.zeros_like(ends)
        if self.jumps is not None:
            arrived = jumps_before(self.jumps, key, tile, probes)

        def bridge(state: Any, probe: Any) -> tuple[Any, Array]:
            step, fraction, end, noise, new_jumps = probe
            earlier, brownian, jumps = (jnp.where(step == state[0], v, 0) for v in state[1:])
            share = (fraction - earlier) / (1 - earlier)
            brownian += share * (end - brownian) + jnp.sqrt(share * (1 - fraction)) * noise
            jumps += new_jumps
            partial = self.mean * fraction + self.deviation * brownian + jumps
            return (step, fraction, brownian, jumps), partial

        start = (probes.step[0] - 1, probes.fraction[0], ends[0], ends[0])
        return lax.scan(bridge, start, (probes.step, probes.fraction, ends, fresh, arrived))[1]


class Split(NamedTuple):
    """A process over a horizon, split at the cutoff."""

    jumps: LargeJumps
    # Each branch's cutoff, in the coordinate of `Branches`.
    cutoff: Float[Array, " branches"]
    compensator: Float[Array, ""]
    small_variance: Float[Array, ""]
    expected_jumps: Float[Array, ""]


def split(
    process: LevyProcess,
    horizon: Array,
    steps: int,
    cutoff: Array | None,
    budget_for: Callable[[Array], Array] | None = None,
) -> Split:
    """Split a process that has a measure.

    With no `cutoff`, each branch keeps a budget of exact jumps: the default rule's, or
    `budget_for` its expected number of all jumps.
    """
    assert process.measure is not None
    branches, revived = revive(process.measure._branches(), process.volatility, horizon)
    log_rate = safe_log(branches.weight) + safe_log(horizon)
    mass, lowest = masses(branches, log_rate), branches.edges[:, 0]
    if cutoff is None:
        total = mass.above[:, 0]
        if budget_for is None:
            budget = default_budget(branches, mass, horizon * process.volatility**2, steps)
        else:
            budget = budget_for(total)
        # With the count fixed it is the cutoff that moves with the parameters, and smoothly.
        fixed_count = total > budget
        count = jnp.where(fixed_count, budget, total)
        table, x = size_table(branches, mass, count, total - count)
        x, asked_for = jnp.where(fixed_count, x, lowest), count
    else:
        fixed_count = False
        given = branches.coordinate(cutoff)
        # Jumps below the lowest edge are lost in the rounding of the others.
        x = jnp.where(given > lowest, given, lowest)
        logs = log_moments(branches, (0, x, jnp.inf), (0, lowest, x), (0, given, jnp.inf))
        count, skipped, asked_for = (expected_count(log_rate, log) for log in logs)
        table, _ = size_table(branches, mass, count, skipped)
    end = jnp.where(branches.has_mean, jnp.inf, branches.coordinate(1.0))
    logs = log_moments(branches, (1, x, end), (1, end, x), (2, -jnp.inf, x))
    compensated, uncompensated, variance = (expected_count(log_rate, log) for log in logs)
    count, zero = jnp.where(count > 1e-14, count, 0), jnp.zeros_like(count)
    jumps = LargeJumps(table, branches.sign * branches.scale, count, count, zero, zero, count)
    share = jnp.where(fixed_count, 0, jnp.where(revived, zero + REVIVED_RAMP_SHARE, RAMP_SHARE))
    jumps, added_mean = with_ramp(jumps, share)
    compensator = jnp.sum(branches.sign * (compensated - uncompensated)) + added_mean
    return Split(jumps, x, compensator, variance.sum(), asked_for.sum())


def _as_padding(max_jumps: Any) -> int | None:
    return None if max_jumps is None else as_count(max_jumps, "max_jumps", minimum=0)


class AbstractCutoffScheme(AbstractScheme):
    cutoff: Float[Array, ""] | None
    max_jumps: int | None = eqx.field(static=True)

    @abc.abstractmethod
    def _gaussian_variance(self, small_variance: Array) -> Array:
        """What stands in for the small jumps."""

    def _domain_faults(self) -> list[Fault]:
        if self.cutoff is None:
            return []
        message = "cutoff must be finite and at least 0, got {:.7g}."
        return [Fault(~((self.cutoff >= 0) & (self.cutoff < jnp.inf)), message, (self.cutoff,))]

    def _padding(self) -> int | None:
        return self.max_jumps

    def _check(self, driver: AbstractDriver, horizon: Any) -> None:
        measures = [process.measure for process in driver._components()]
        sized = self.cutoff is None or self.max_jumps is not None or not any(measures)
        if not sized and is_traced((measures, horizon, self.cutoff)):
            raise ValueError(
                "The measure, the horizon or the cutoff is traced, so the padding for an explicit "
                "cutoff cannot be sized. Pass max_jumps, well above (t1 - t0) * "
                "measure.tail_mass(cutoff), or use the default scheme, which sizes itself."
            )

    def _prepare(
        self, process: LevyProcess, horizon: Float[Array, ""], steps: int
    ) -> tuple[JumpDiffusion, list[Fault]]:
        mean, variance = process.drift * horizon, process.volatility**2 * horizon
        if process.measure is None:
            return JumpDiffusion(mean / steps, safe_sqrt(variance / steps), None), []
        parts = split(process, horizon, steps, self.cutoff)
        variance += self._gaussian_variance(parts.small_variance)
        absurd = parts.expected_jumps * (self._block_length(steps) / steps) > MOST_JUMPS_IN_A_BLOCK
        message = (
            "This cutoff needs about {:.3g} large jumps on each path, too many to draw. Raise the "
            "cutoff, or use the default scheme."
        )
        faults = [Fault(absurd, message, (parts.expected_jumps,))]
        # Under `jit` the fault is raised last, so the work must not start.
        jumps = eqx.tree_at(lambda j: j.reach, parts.jumps, jnp.where(absurd, 0, parts.jumps.reach))
        mean, deviation = (mean - parts.compensator) / steps, safe_sqrt(variance / steps)
        return JumpDiffusion(mean, deviation, jumps, self.max_jumps is not None), faults


class GaussianSmallJumps(AbstractCutoffScheme):
    """Jumps above the cutoff are exact, and the rest are a Gaussian: law (4). The default scheme.

    Args:
        cutoff: The paper's ε. With `None` it is derived, for each side of the measure, from the
            measure, the horizon and the steps.
        max_jumps: The padding: the most large jumps that one path may have. With `None` it is
            sized so that an overflow is negligible. An explicit `cutoff` needs it when the
            measure or the horizon is traced.
    """

    def __init__(self, cutoff: Real | None = None, max_jumps: int | None = None):
        self.cutoff = None if cutoff is None else as_scalar(cutoff, "cutoff")
        self.max_jumps = _as_padding(max_jumps)

    def _gaussian_variance(self, small_variance: Array) -> Array:
        return small_variance


class DropSmallJumps(AbstractCutoffScheme):
    """Jumps above the cutoff are exact, and the compensated rest are left out.

    This is the baseline that the paper improves on. Its variance falls short by
    `measure.small_moment(2, cutoff)`. The arguments are those of `GaussianSmallJumps`, and
    `cutoff` is required.
    """

    def __init__(self, cutoff: Real, max_jumps: int | None = None):
        self.cutoff, self.max_jumps = as_scalar(cutoff, "cutoff"), _as_padding(max_jumps)

    def _gaussian_variance(self, small_variance: Array) -> Array:
        return jnp.zeros_like(small_variance)
