"""The noise of a whole equation, from the laws of its drivers' components."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._core.arrays import cast
from .._core.cpu import SHORT_AXIS
from .._core.derivatives import is_differentiated
from .._core.faults import Fault, report, reporting
from .._core.parameters import parameter_faults
from ..grid import Spacing
from ..measures.base import model_faults
from ..process import AbstractDriver, CommonFactors, LevyProcess
from ..sources.sobol import Points, share_of
from ..sources.source import Source
from .base import AbstractLaw, AbstractScheme, Probes, Tile
from .small_jumps import GaussianSmallJumps

# For each driver of an equation, its increments with the paths on the last axis.
Increments = tuple[Float[Array, "rows *driver paths"], ...]


class AbstractNoise(eqx.Module):
    """What the engine draws from: the increments of an equation's drivers, on any tile."""

    @property
    @abc.abstractmethod
    def jump_limit(self) -> int | None:
        """The most large jumps that a path may have, if the user chose a number."""

    @abc.abstractmethod
    def draw(self, tile: Tile) -> Increments:
        """The total of each step."""

    @abc.abstractmethod
    def with_points(self, points: Points | None) -> Self:
        """The same laws, with these Sobol points for the numbers that matter most."""

    def draw_partial(self, tile: Tile, probes: Probes) -> Increments:
        """The part of its step's total that has arrived at each probe."""
        raise NotImplementedError(f"{type(self).__name__} draws whole steps only.")

    def count_jumps(self, tile: Tile) -> Int[Array, " paths"]:
        """How many large jumps `draw` draws. The engine asks only if there is a `jump_limit`."""
        raise NotImplementedError(f"{type(self).__name__} counts no jumps.")


class Noise(AbstractNoise):
    """Independent components, mixed into drivers. It holds no measure, only tables.

    Components of one family are stacked into a group, which compiles once.
    """

    laws: tuple[Any, ...]
    sources: tuple[Source, ...]
    # For each driver, its matrix if it has common factors.
    loadings: tuple[Float[Array, "entries factors"] | None, ...]
    # For each driver, the shape that its components have before they are mixed.
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    # For each group, the numbers of its components, counted across the drivers.
    members: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    max_jumps: int | None = eqx.field(static=True)
    points: Points | None = None

    @property
    def jump_limit(self) -> int | None:
        return self.max_jumps

    def with_points(self, points: Points | None) -> Self:
        return dataclasses.replace(self, points=points)

    def fork(self, first: ArrayLike, second: ArrayLike) -> "Noise":
        """The same laws, with independent random numbers for each pair of integers."""
        sources = tuple(source.fork(first, second) for source in self.sources)
        return eqx.tree_at(lambda noise: noise.sources, self, sources) if sources else self

    def each(self, function: Callable[[Any, Source], Any]) -> PyTree:
        """`function(law, source)` for all components in order, on an axis before the paths'."""
        total = sum(map(len, self.members))

        def for_one(law: AbstractLaw, source: Source, number: ArrayLike) -> PyTree:
            return function(law, source.with_points(share_of(self.points, number, total)))

        traced_once = jax.jit(for_one)

        def for_group(law: AbstractLaw, source: Source, members: tuple[int, ...]) -> PyTree:
            count, group = len(members), (law, source, np.array(members, np.int32))
            if count == 1:
                return jax.tree.map(lambda v: v[..., None, :], for_one(law, source, members[0]))

            # Written in place, the results need no transposing.
            def place(whole: PyTree, member: PyTree) -> tuple[Any, None]:
                index, *arguments = member
                put = functools.partial(lax.dynamic_update_index_in_dim, index=index, axis=-2)
                parts = jax.tree.map(lambda leaf: leaf[..., None, :], traced_once(*arguments))
                return jax.tree.map(put, whole, parts), None

            one = jax.eval_shape(traced_once, *jax.tree.map(lambda leaf: leaf[0], group))
            empty = jax.tree.map(
                lambda leaf: jnp.zeros((*leaf.shape[:-1], count, leaf.shape[-1]), leaf.dtype), one
            )
            return lax.scan(place, empty, (jnp.arange(count, dtype=jnp.int32), *group))[0]

        order = np.argsort([index for members in self.members for index in members])

        def in_order(*groups: Array) -> Array:
            components = jnp.concatenate(groups, axis=-2)
            if len(order) <= SHORT_AXIS:
                return jnp.stack([components[..., index, :] for index in order.tolist()], axis=-2)
            return components[..., order, :] if (np.diff(order) < 0).any() else components

        groups = list(map(for_group, self.laws, self.sources, self.members))
        return jax.tree.map(in_order, *groups) if groups else None

    def mix(self, components: Float[Array, "rows components paths"]) -> Increments:
        """The drivers' increments, from those of their components."""
        drivers, first = [], 0
        for shape, loadings in zip(self.shapes, self.loadings, strict=True):
            own = components[:, first : first + shape[0]] if shape else components[:, first]
            first += shape[0] if shape else 1
            if loadings is not None:
                own = jnp.einsum("ef,rfp->rep", loadings, own, precision="highest")
            drivers.append(own)
        return tuple(drivers)

    def draw(self, tile: Tile) -> Increments:
        return self.mix(self.each(lambda law, source: law.draw(source, tile)))

    def draw_partial(self, tile: Tile, probes: Probes) -> Increments:
        return self.mix(self.each(lambda law, source: law.draw_partial(source, tile, probes)))

    def count_jumps(self, tile: Tile) -> Int[Array, " paths"]:
        counts = self.each(lambda law, source: law.count_jumps(source, tile))
        return jnp.zeros_like(tile.paths) if counts is None else counts.sum(0, dtype=jnp.int32)


_DEFAULT_SCHEME = GaussianSmallJumps()


def as_scheme(scheme: object) -> AbstractScheme:
    scheme = _DEFAULT_SCHEME if scheme is None else scheme
    if not isinstance(scheme, AbstractScheme):
        raise TypeError(f"scheme must be a scheme such as GaussianSmallJumps(), got {scheme!r}.")
    return scheme


def _is_process(node: Any) -> bool:
    return isinstance(node, LevyProcess)


def _family(process: LevyProcess) -> tuple[object, list[object]]:
    leaves, structure = jax.tree.flatten(process)
    return structure, [leaf.shape if eqx.is_array(leaf) else id(leaf) for leaf in leaves]


def _groups(components: Sequence[LevyProcess]) -> tuple[tuple[int, ...], ...]:
    families = [_family(process) for process in components]
    leaders = [families.index(family) for family in families]
    return tuple(
        tuple(index for index, led_by in enumerate(leaders) if led_by == leader)
        for leader in sorted(set(leaders))
    )


def build_noise(
    scheme: AbstractScheme, drivers: Sequence[AbstractDriver], spacing: Spacing, key: PRNGKeyArray
) -> tuple[Noise, list[Fault]]:
    """The noise of `drivers` on a grid, with their faults and the scheme's. For compiled code."""
    dtype, source = spacing.horizon.dtype, Source.from_key(key)
    scheme, drivers = cast((scheme, drivers), dtype)
    components = [process for driver in drivers for process in driver.components()]

    def prepare(process: LevyProcess) -> tuple[AbstractLaw, Any]:
        faults = model_faults(process)
        law, scheme_faults = scheme.prepare(process, spacing)
        return cast(law, dtype), faults + scheme_faults

    def prepare_member(process: LevyProcess) -> tuple[AbstractLaw, Any]:
        law, faults = prepare(process)
        return law, report(faults)

    # The components are checked in their groups below.
    without_components = eqx.filter(drivers, _is_process, inverse=True, is_leaf=_is_process)
    faults = parameter_faults((scheme, without_components))
    message = "There is no pathwise derivative in the horizon at t0 == t1. Move t1 up."
    faults.append(Fault(is_differentiated(spacing.horizon) & (spacing.horizon == 0), message))
    laws, members = [], _groups(components)
    for group in members:
        if len(group) == 1:
            law, found = prepare(components[group[0]])
        else:
            stacked = jax.tree.map(
                lambda *leaves: jnp.stack(leaves) if eqx.is_array(leaves[0]) else leaves[0],
                *(components[index] for index in group),
            )
            law, reports = eqx.filter_vmap(prepare_member)(stacked)
            found = reports.faults()
        laws.append(law)
        faults += found
    sources = tuple(source.fork(np.array(group, np.uint32).squeeze(), 0) for group in members)
    loadings = tuple(d.loadings if isinstance(d, CommonFactors) else None for d in drivers)
    shapes = tuple((len(d.components()),) if d.shape else () for d in drivers)
    return Noise(tuple(laws), sources, loadings, shapes, members, scheme.jump_limit), faults


# A program of its own, so that a new sigma or new sizes do not compile the tables again.
prepare_noise = reporting(build_noise, brief=True)
