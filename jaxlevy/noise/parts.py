"""A process whose jumps act in time order: a stream of large jumps, and the rest."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core.derivatives import only_derivative
from .._core.faults import Fault
from .._core.record import Record
from ..grid import Spacing
from ..measures.atoms import Atoms
from ..measures.base import AbstractMeasure
from ..measures.inversion import expected_count
from ..measures.quadrature import log_moments
from ..process import LevyProcess
from .small_jumps import MOST_JUMPS_IN_A_BLOCK, AbstractCutoffScheme
from .splitting import Cut, cut
from .streams import JumpStream

# A rate that starts lower may well rise, so the cutoff is chosen as if it were this.
_SLOWEST_CLOCK = 1 / 32


class JumpTerm(Record):
    """What a scheme knows of a `Jumps` term. `start_rate` is its rate when the paths start."""

    measure: AbstractMeasure
    start_rate: Float[Array, ""]
    compensated: bool = eqx.field(static=True)
    brownian_count: int = eqx.field(static=True)
    # Whether the derivative that is being taken moves the rates of its measure.
    rate_moves: Bool[Array, ""] = None  # pyright: ignore[reportAssignmentType]


class Parts(NamedTuple):
    """A process per unit of time: its large jumps, and the mean and variance of the rest."""

    stream: JumpStream | None
    mean: Float[Array, ""]
    variance: Float[Array, ""]


def _own_time(horizon: Float[Array, ""], term: JumpTerm | None) -> Float[Array, ""]:
    """How far the jumps' clock runs over the horizon, which is what the cutoff is chosen for."""
    # With no time to pass, any cutoff will do.
    horizon = jnp.where(horizon > 0, horizon, 1)
    if term is None:
        return horizon
    rate = jnp.where(term.start_rate > 0, jnp.clip(term.start_rate, _SLOWEST_CLOCK, 1e12), 1)
    # On a coarse ladder, small changes of the model do not move the cutoff.
    return horizon * jnp.exp2(jnp.round(jnp.log2(rate)))


def _mean_of_small_jumps(pieces: Cut) -> tuple[Float[Array, ""], Fault]:
    """For jumps that are not compensated. A branch of finitely many has no small ones."""
    branches = pieces.branches
    [log_small] = log_moments(branches, (1, -jnp.inf, pieces.cutoff))
    means = branches.sign * expected_count(pieces.log_rate, log_small)
    message = (
        "This measure has infinite variation, since its index is {:.7g}, so the sum of its jumps "
        "does not exist. Pass compensated=True to Jumps."
    )
    endless = (branches.inner_index >= 1) & (branches.weight > 0)
    fault = Fault(endless, message, (branches.inner_index,))
    return jnp.sum(jnp.where(branches.inner_index < 0, 0, means)), fault


def _as_stream(
    pieces: Cut, spacing: Spacing, wants_ramp: Array, only_atoms: bool
) -> tuple[JumpStream, Fault]:
    branches, in_a_step = pieces.branches, pieces.expected_jumps / spacing.steps
    message = (
        "This model needs about {:.3g} large jumps in each step, too many to take in turn. Raise "
        "the cutoff, or take more steps."
    )
    # Under `jit` a fault is raised last, so the work must not start.
    count = jnp.where(in_a_step <= MOST_JUMPS_IN_A_BLOCK, pieces.count, 0)
    is_atom = branches.is_atom[:, None, None]
    table = jax.tree.map(lambda coefficients: jnp.where(is_atom, 0, coefficients), pieces.table)
    # With the count fixed, it is the sizes that move with the parameters.
    ramped = wants_ramp & ~pieces.fixed_count
    stream = JumpStream(
        table=None if only_atoms else table,
        signed_scale=branches.sign * branches.scale,
        intensity=count / spacing.horizon,
        skipped=jnp.zeros_like(count),
        ramped=ramped,
        component=jnp.zeros(len(count), jnp.int32),
        rank_factor=1 - only_derivative(jnp.log(jnp.where(count > 0, count, 1))),
        scores=None if only_atoms else pieces.scores,
    ).with_ramp(ramped)
    return stream, Fault(in_a_step > MOST_JUMPS_IN_A_BLOCK, message, (in_a_step,))


def take_apart(
    scheme: AbstractCutoffScheme,
    process: LevyProcess,
    spacing: Spacing,
    refinement: Array | None,
    term: JumpTerm | None,
) -> tuple[Parts, list[Fault]]:
    """The parts of a driver's component, or of the process of a `term`'s jumps."""
    if process.measure is None:
        return Parts(None, process.drift, process.volatility**2), []
    horizon, of_term = _own_time(spacing.horizon, term), term is not None
    spacing = dataclasses.replace(spacing, horizon=horizon)
    pieces = cut(
        process,
        spacing,
        scheme.cutoff,
        ramp=scheme.ramp,
        scored=scheme.is_scored,
        keep_finite=of_term or refinement is not None,
        refinement=1 if refinement is None else refinement,
        # A term's size may make much of any jump, so it gets none that its measure has not.
        may_top_up=not of_term,
    )
    mean, faults = -pieces.compensator, []
    if term is not None and not term.compensated:
        mean, endless = _mean_of_small_jumps(pieces)
        faults.append(endless)
    small = jnp.where((pieces.branches.inner_index < 0) & of_term, 0, pieces.small_variances).sum()
    variance = process.volatility**2 + scheme.gaussian_variance(small) / horizon
    only_atoms = of_term and isinstance(process.measure, Atoms)
    wants_ramp = scheme.ramp | ((term or pieces).rate_moves & (not scheme.is_scored))
    stream, too_many = _as_stream(pieces, spacing, wants_ramp, only_atoms)
    return Parts(stream, process.drift + mean / horizon, variance), [*faults, too_many]
