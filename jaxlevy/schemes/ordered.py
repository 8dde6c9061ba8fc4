"""The noise of an equation whose jumps act in time order: Brownian motions, and jump streams."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._core.arrays import cast
from .._core.derivatives import is_differentiated, refuse_derivative
from .._core.faults import Fault, reporting
from .._core.special import safe_sqrt
from ..grid import Spacing
from ..measures.atoms import Atoms
from ..measures.base import AbstractMeasure, model_faults
from ..measures.inversion import expected_count
from ..measures.quadrature import log_moments
from ..process import AbstractDriver, LevyProcess
from ..sources.sobol import Points
from ..sources.source import Source
from .base import AbstractScheme, Tile
from .brownian import step_normals
from .noise import AbstractNoise, Increments, build_noise
from .small_jumps import MOST_JUMPS_IN_A_BLOCK, MOVING_GRID, AbstractCutoffScheme
from .splitting import cut
from .streams import JumpStream, merge_streams

# A path has exploded once it has this many more jumps than twice those that its start suggests.
SPARE_JUMPS = 100_000
# A rate that starts lower may well rise, so the cutoff is chosen as if it were this.
_SLOWEST_CLOCK = 1 / 32
# A branch that is narrower than this, in the log of its sizes, is an atom.
_ATOM_WIDTH = 1e-9


class JumpTerm(eqx.Module):
    """What a scheme knows of a `Jumps` term. `start_rate` is its rate when the paths start."""

    measure: AbstractMeasure
    start_rate: Float[Array, ""]
    compensated: bool = eqx.field(static=True)


class Remainders(NamedTuple):
    """What acts between large jumps, per unit of time."""

    # Of each component of the drivers.
    mean: Float[Array, " components"]
    deviation: Float[Array, " components"]
    # Of the sum of each `Jumps` term's `z`, at a rate of 1.
    term_mean: Float[Array, " terms"]
    term_variance: Float[Array, " terms"]


class OrderedNoise(AbstractNoise):
    """Standard Brownian motions on the grid, and the laws of the jumps between its times.

    Attributes:
        streams: For each kind of jump, its streams. The kinds are the `Jumps` terms, and last the
            large jumps of all drivers, if they have any.
        remainders: The drifts and the Gaussians.
        source: Where the numbers come from.
        most_jumps: The count of jumps past which a path has failed.
        relative: The lengths of uneven steps, over their mean.
        motions: The number of Brownian motions.
        refinable: For each kind, whether a finer level has more of its jumps.
        always_ramped: Whether the user asked for the ramp in every pass.
    """

    streams: tuple[tuple[JumpStream, ...], ...]
    remainders: Remainders
    source: Source
    most_jumps: Float[Array, ""]
    relative: Float[Array, " steps"] | None
    motions: int = eqx.field(static=True)
    refinable: tuple[bool, ...] = eqx.field(static=True)
    always_ramped: bool = eqx.field(static=True)

    @property
    def jump_limit(self) -> None:
        return None  # The loop counts the jumps itself.

    @property
    def sobol_uses(self) -> int:
        """The uses that share the dimensions: each Brownian motion, and then each stream."""
        return self.motions + sum(map(len, self.streams))

    def with_points(self, points: Points | None) -> Self:
        return dataclasses.replace(self, source=self.source.with_points(points))

    def fork(self, first: ArrayLike, second: ArrayLike) -> "OrderedNoise":
        """The same laws, with independent random numbers for each pair of integers."""
        return dataclasses.replace(self, source=self.source.fork(first, second))

    def draw(self, tile: Tile) -> Increments:
        """For each Brownian motion, its change in each step over that change's deviation."""
        dtype = self.most_jumps.dtype

        def normals(motion: Any) -> Array:
            source = self.source.stream(0, motion).share(motion, self.sobol_uses)
            return step_normals(source, tile, dtype, self.relative)

        return (lax.map(normals, jnp.arange(self.motions, dtype=jnp.int32)),)

    def with_ramps(self, kinds: Sequence[bool], wanted: Bool[Array, ""]) -> "OrderedNoise":
        """The noise with the ramp, if `wanted`, on the first kinds of jump where `kinds` holds."""
        streams = list(self.streams)
        for kind in np.flatnonzero(kinds):
            streams[kind] = tuple(stream.with_ramp(wanted) for stream in streams[kind])
        return dataclasses.replace(self, streams=tuple(streams))

    def without_ramps(self) -> "OrderedNoise":
        def plain(stream: JumpStream) -> JumpStream:
            return dataclasses.replace(stream, ramped=jnp.zeros_like(stream.ramped))

        streams = tuple(tuple(map(plain, streams)) for streams in self.streams)
        return dataclasses.replace(self, streams=streams)

    def sharing_jumps(self, coarse: "OrderedNoise") -> "OrderedNoise":
        """The same law, in which the jumps of a `coarse` level are streams of their own."""
        kinds = zip(self.streams, coarse.streams, self.refinable, strict=True)
        streams = tuple(
            (shared, own.beyond(shared)) if refinable else (shared,)
            for [own], [shared], refinable in kinds
        )
        return dataclasses.replace(self, streams=streams)


class _Parts(NamedTuple):
    """A process per unit of time: its large jumps, and the mean and variance of the rest."""

    stream: JumpStream | None
    mean: Float[Array, ""]
    variance: Float[Array, ""]


def _take_apart(
    scheme: AbstractCutoffScheme,
    process: LevyProcess,
    spacing: Spacing,
    refinement: Array | None,
    term: JumpTerm | None,
) -> tuple[_Parts, list[Fault]]:
    if process.measure is None:
        return _Parts(None, process.drift, process.volatility**2), []
    refuse_derivative(spacing.relative, MOVING_GRID)
    # With no time to pass, any cutoff will do.
    horizon = jnp.where(spacing.horizon > 0, spacing.horizon, 1)
    if term is not None:
        rate = jnp.where(term.start_rate > 0, jnp.clip(term.start_rate, _SLOWEST_CLOCK, 1e12), 1)
        # On a coarse ladder, small changes of the model do not move the cutoff.
        horizon *= jnp.exp2(jnp.round(jnp.log2(rate)))
    spacing = dataclasses.replace(spacing, horizon=horizon)
    parts = cut(
        process,
        spacing,
        scheme.cutoff,
        ramp=scheme.ramp,
        keep_finite=term is not None or refinement is not None,
        refinement=1 if refinement is None else refinement,
        # A term's size may make much of any jump, so it gets none that its measure has not.
        may_revive=term is None,
    )
    branches, x, faults = parts.branches, parts.cutoff, []
    finite = branches.inner_index < 0
    if term is None or term.compensated:
        mean = -parts.compensator
    else:
        [log_small] = log_moments(branches, (1, -jnp.inf, x))
        mean = jnp.sum(
            jnp.where(finite, 0, branches.sign * expected_count(parts.log_rate, log_small))
        )
        message = (
            "This measure has infinite variation, since its index is {:.7g}, so the sum of its "
            "jumps does not exist. Pass compensated=True to Jumps."
        )
        endless = (branches.inner_index >= 1) & (branches.weight > 0)
        faults.append(Fault(endless, message, (branches.inner_index,)))
    variance = jnp.where(finite & (term is not None), 0, parts.small_variances).sum()
    in_a_step = parts.expected_jumps / spacing.steps
    message = (
        "This model needs about {:.3g} large jumps in each step, too many to take in turn. Raise "
        "the cutoff, or take more steps."
    )
    faults.append(Fault(in_a_step > MOST_JUMPS_IN_A_BLOCK, message, (in_a_step,)))
    # Under `jit` a fault is raised last, so the work must not start.
    count = jnp.where(in_a_step <= MOST_JUMPS_IN_A_BLOCK, parts.count, 0)
    is_atom = (branches.edges[:, -1] - branches.edges[:, 0] < _ATOM_WIDTH)[None, :, None]
    table = jax.tree.map(lambda coefficients: jnp.where(is_atom, 0, coefficients), parts.table)
    # With the count fixed, it is the sizes that move with the parameters.
    ramped = (scheme.ramp | is_differentiated(count)) & ~parts.fixed_count
    stream = JumpStream(
        None if term is not None and isinstance(process.measure, Atoms) else table,
        branches.sign * branches.scale,
        count / horizon,
        jnp.zeros_like(count),
        ramped,
        jnp.zeros(len(count), jnp.int32),
    )
    variance = process.volatility**2 + scheme.gaussian_variance(variance) / horizon
    return _Parts(stream, process.drift + mean / horizon, variance), faults


class _InTimeOrder(AbstractScheme):
    """`scheme`, which prepares `_Parts` in place of a law of increments."""

    scheme: AbstractCutoffScheme
    refinement: Float[Array, ""] | None

    def prepare(self, process: LevyProcess, spacing: Spacing) -> tuple[Any, list[Fault]]:
        return _take_apart(self.scheme, process, spacing, self.refinement, None)


def build_ordered_noise(
    scheme: AbstractScheme,
    drivers: Sequence[AbstractDriver],
    terms: Sequence[JumpTerm],
    motions: int,
    spacing: Spacing,
    key: PRNGKeyArray,
    refinement: Float[Array, ""] | None = None,
) -> tuple[OrderedNoise, list[Fault]]:
    """The noise of `drivers` and `terms`, with their faults and the scheme's. For compiled code.

    A level of a multilevel estimate has `refinement` times the default number of large jumps, and
    all the jumps of a finite branch.
    """
    if not isinstance(scheme, AbstractCutoffScheme):
        raise TypeError(
            f"Jumps and JumpAdapted take jumps one by one, and scheme={type(scheme).__name__} "
            "draws whole steps. Use GaussianSmallJumps, which is the default."
        )
    dtype = spacing.horizon.dtype
    scheme, terms = cast(scheme, dtype), cast(terms, dtype)
    grouped, faults = build_noise(_InTimeOrder(scheme, refinement), drivers, spacing, key)
    means, variances = (jnp.zeros(sum(map(len, grouped.members)), dtype) for _ in range(2))
    driver_streams = []
    for parts, members in zip(grouped.laws, map(np.array, grouped.members), strict=True):
        parts = jax.tree.map(lambda leaf: leaf[None], parts) if len(members) == 1 else parts
        means, variances = (
            means.at[members].set(parts.mean),
            variances.at[members].set(parts.variance),
        )
        if parts.stream is not None:
            component = parts.stream.component + members[:, None].astype(np.int32)
            driver_streams.append(dataclasses.replace(parts.stream, component=component))

    of_terms, expected = [], jnp.zeros((), dtype)
    for term in terms:
        process = cast(LevyProcess(term.measure), dtype)
        parts, found = _take_apart(scheme, process, spacing, refinement, term)
        of_terms.append(cast(parts, dtype))
        faults += model_faults(term.measure) + found
        expected += jnp.fmax(term.start_rate, 0) * of_terms[-1].stream.intensity.sum()
    streams = [parts.stream for parts in of_terms]
    wholes = [term.measure.finitely_many for term in terms]
    if driver_streams:
        measures = (process.measure for driver in drivers for process in driver.components())
        wholes.append(all(measure is None or measure.finitely_many for measure in measures))
        streams.append(merge_streams(driver_streams))
        expected += streams[-1].intensity.sum()
    limit = scheme.jump_limit
    most = (
        jnp.minimum(SPARE_JUMPS + 2 * expected * spacing.horizon, 2**30) if limit is None else limit
    )
    remainders = Remainders(
        means,
        safe_sqrt(variances),
        *(jnp.array([getattr(p, name) for p in of_terms], dtype) for name in ("mean", "variance")),
    )
    noise = OrderedNoise(
        tuple((stream,) for stream in streams),
        remainders,
        Source.from_key(key).fork(0, 1),
        lax.stop_gradient(jnp.asarray(most, dtype)),
        lax.stop_gradient(spacing.relative),
        motions,
        tuple(refinement is not None and scheme.cutoff is None and not whole for whole in wholes),
        scheme.ramp,
    )
    return noise, faults


prepare_ordered_noise = reporting(build_ordered_noise, brief=True)
