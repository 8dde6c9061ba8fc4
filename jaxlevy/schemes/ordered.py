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
from .._core.faults import Fault, reporting
from .._core.special import safe_sqrt
from ..grid import Spacing
from ..measures.base import model_faults
from ..process import AbstractDriver, LevyProcess
from ..sources.sobol import Points
from ..sources.source import Source
from .base import AbstractScheme, Tile
from .brownian import step_normals
from .noise import AbstractNoise, Increments, Noise, build_noise
from .parts import JumpTerm, take_apart
from .small_jumps import AbstractCutoffScheme
from .streams import JumpStream, merge_streams

# A path has exploded once it has this many more jumps than twice those that its start suggests.
SPARE_JUMPS = 100_000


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


class _InTimeOrder(AbstractScheme):
    """`scheme`, which prepares `Parts` in place of a law of increments."""

    scheme: AbstractCutoffScheme
    refinement: Float[Array, ""] | None

    def prepare(self, process: LevyProcess, spacing: Spacing) -> tuple[Any, list[Fault]]:
        return take_apart(self.scheme, process, spacing, self.refinement, None)


def _of_components(grouped: Noise, dtype: np.dtype) -> tuple[Array, Array, JumpStream | None]:
    """The mean and the variance of each of the drivers' components, and all their large jumps."""
    means = variances = jnp.zeros(sum(map(len, grouped.members)), dtype)
    streams = []
    for parts, members in zip(grouped.laws, map(np.array, grouped.members), strict=True):
        parts = jax.tree.map(lambda leaf: leaf[None], parts) if len(members) == 1 else parts
        means = means.at[members].set(parts.mean)
        variances = variances.at[members].set(parts.variance)
        if parts.stream is not None:
            component = parts.stream.component + members[:, None].astype(np.int32)
            streams.append(dataclasses.replace(parts.stream, component=component))
    return means, variances, merge_streams(streams) if streams else None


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
    dtype = spacing.horizon.dtype
    scheme, terms = cast(scheme, dtype), cast(terms, dtype)
    if not isinstance(scheme, AbstractCutoffScheme):
        raise TypeError(
            f"Jumps and JumpAdapted take jumps one by one, and scheme={type(scheme).__name__} "
            "draws whole steps. Use GaussianSmallJumps, which is the default."
        )
    grouped, faults = build_noise(_InTimeOrder(scheme, refinement), drivers, spacing, key)
    means, variances, of_drivers = _of_components(grouped, dtype)

    of_terms, expected = [], jnp.zeros((), dtype)
    for term in terms:
        process = cast(LevyProcess(term.measure), dtype)
        parts, found = take_apart(scheme, process, spacing, refinement, term)
        of_terms.append(cast(parts, dtype))
        faults += model_faults(term.measure) + found
        expected += jnp.fmax(term.start_rate, 0) * of_terms[-1].stream.intensity.sum()
    streams = [parts.stream for parts in of_terms]
    wholes = [term.measure.finitely_many for term in terms]
    if of_drivers is not None:
        measures = (process.measure for driver in drivers for process in driver.components())
        wholes.append(all(measure is None or measure.finitely_many for measure in measures))
        streams.append(of_drivers)
        expected += streams[-1].intensity.sum()
    most = scheme.jump_limit
    if most is None:
        most = jnp.minimum(SPARE_JUMPS + 2 * expected * spacing.horizon, 2**30)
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
