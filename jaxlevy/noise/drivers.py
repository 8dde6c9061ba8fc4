"""The noise of a whole equation, from the laws of its drivers' components."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Literal, Self, TypeVar, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._backend import over_paths
from .._core.arrays import cast, is_traced
from .._core.derivatives import is_differentiated, refuse_derivative
from .._core.faults import Fault, report, reporting
from .._core.parameters import parameter_faults
from .._core.record import Record
from .._core.remembering import remembered
from .._core.sharding import explicit_mesh, plain_jit
from .._core.staging import fingerprint
from ..grid import Spacing
from ..measures.base import model_faults
from ..measures.derivatives import boundary_faults
from ..process import AbstractDriver, LevyProcess
from .base import AbstractScheme
from .blocks import Block
from .interior import Interior
from .jump_diffusion import CellOf, JumpDiffusion
from .random.sobol import Points, share_of
from .random.source import Source
from .small_jumps import AbstractCutoffScheme, GaussianSmallJumps

T = TypeVar("T")
Gradient = Literal["pathwise", "score"]
# For each group of one family, the numbers of its members.
Groups = tuple[tuple[int, ...], ...]
MOVING_GRID = (
    "With jumps, there is no derivative in the times of grid, or in t0 and t1 beside it: jumps "
    "cross from one step to the next. Use steps, whose grid moves with t0 and t1."
)
NO_JUMPS = (
    "some jumps never come, and so a derivative cannot see what they would do. Start it inside its "
    "domain, or hold it fixed."
)


class AbstractNoise(Record):
    """What a simulation draws from.

    Attributes:
        interior: What happens inside the steps, if more than their totals is known.
        max_jumps: The most jumps that `draw` may count on a path, if the user chose a number.
    """

    interior: Interior | None
    max_jumps: int | None = eqx.field(static=True)

    @abc.abstractmethod
    def draw(self, block: Block) -> tuple[Float[Array, "steps components"], Int[Array, ""]]:
        """The increments of a block's steps, and how many large jumps they hold."""

    def score(self, block: Block) -> Float[Array, ""]:
        """That of those jumps, under a scheme that is scored."""
        raise NotImplementedError


class Noise(AbstractNoise):
    """Independent components, counted across the drivers. It holds no measure, only tables.

    Components of one family are stacked into a group, which compiles once.
    """

    laws: tuple[Any, ...]
    groups: Groups = eqx.field(static=True)
    # One for each group, once there is a key.
    sources: tuple[Source, ...] = ()
    points: Points | None = None

    def with_points(self, points: Points | None) -> Self:
        """The same laws, with these Sobol points for the numbers that matter most."""
        if points is self.points:
            return self
        interior = self.interior and self.interior.with_source(
            self.interior.source.with_points(points)
        )
        return dataclasses.replace(self, points=points, interior=interior)

    def with_key(self, key: PRNGKeyArray) -> Self:
        """The same laws, with the random numbers of this key."""
        known = not is_traced(key) and explicit_mesh(key) is None
        sources, inside = (_sources if known else _compiled_sources)(key, self.groups)
        interior = self.interior and self.interior.with_source(inside)
        return dataclasses.replace(self, sources=sources, interior=interior)

    def fork(self, first: ArrayLike, second: ArrayLike) -> Self:
        """The same laws, with independent random numbers for each pair of integers."""
        sources = tuple(source.fork(first, second) for source in self.sources)
        interior = self.interior and self.interior.with_source(
            self.interior.source.fork(first, second)
        )
        return dataclasses.replace(self, sources=sources, interior=interior)

    def each(self, function: Callable[..., T], *rows: Array) -> T:
        """`function(law, source, *row)` for one or more components, stacked on a first axis."""
        uses = sum(map(len, self.groups)) + (len(self.interior.streams) if self.interior else 0)

        def for_one(member: PyTree) -> T:
            law, source, number = member
            source = source.with_points(share_of(self.points, number, uses))
            return function(law, source, *(values[number] for values in rows))

        def for_group(law: Any, source: Source, members: tuple[int, ...]) -> T:
            if len(members) > 1:
                return lax.map(for_one, (law, source, np.array(members, np.int32)))
            return jax.tree.map(lambda leaf: leaf[None], for_one((law, source, *members)))

        results = map(for_group, self.laws, self.sources, self.groups)
        return jax.tree.map(lambda *parts: in_order(parts, self.groups), *results)

    def draw(self, block: Block) -> tuple[Float[Array, "steps components"], Int[Array, ""]]:
        if not self.laws:
            assert self.interior is not None
            return jnp.zeros((block.of.length, 0), self.interior.dtype), jnp.zeros((), jnp.int32)
        increments, counts = self.each(lambda law, source: law.draw(source, block))
        return increments.T, counts.sum(dtype=jnp.int32)

    def score(self, block: Block) -> Float[Array, ""]:
        if not self.laws:
            assert self.interior is not None
            return jnp.zeros((), self.interior.dtype)
        return self.each(lambda law, source: law.score(source, block)).sum()

    def draw_apart(
        self, block: Block, cells: Float[Array, "components cells"], cell_of: CellOf
    ) -> tuple[Float[Array, "steps components"], Float[Array, "components cells"]]:
        """The increments without their large jumps, which are added to `cells` instead."""

        def apart(law: JumpDiffusion, source: Source, cells: Array) -> tuple[Array, Array]:
            return law.draw_continuous(source, block), law.add_jumps(cells, source, block, cell_of)[
                0
            ]

        if not self.laws:
            return self.draw(block)[0], cells
        continuous, cells = self.each(apart, cells)
        return continuous.T, cells


def in_order(parts: Sequence[Array], groups: Groups) -> Array:
    """One array from those of the groups, each of which has its members on a first axis."""
    order, whole = np.argsort(np.concatenate(groups)), jnp.concatenate(parts)
    return whole[order] if (np.diff(order) < 0).any() else whole


def prepare_by_family(
    prepare: Callable[[Any], tuple[T, list[Fault]]],
    models: Sequence[PyTree],
    scheme: AbstractScheme,
) -> tuple[list[T], Groups, list[Fault]]:
    """`prepare` of each model. Those of one family are stacked, so that they compile once.

    The backend compiles the usual tables several times sooner than XLA does. Fourier inversion, and
    the search of a user's density, are large sums, which XLA runs faster.
    """

    def family(model: PyTree) -> object:
        leaves, structure = jax.tree.flatten(model)
        return structure, [leaf.shape if eqx.is_array(leaf) else id(leaf) for leaf in leaves]

    def stack(*leaves: Any) -> Any:
        return jnp.stack(leaves) if eqx.is_array(leaves[0]) else leaves[0]

    def prepare_member(_: Any, model: PyTree) -> tuple[T, Any]:
        result, faults = prepare(model)
        return result, report(faults)

    families = list(map(family, models))
    leaders = [families.index(one) for one in families]
    groups = tuple(
        tuple(number for number, led_by in enumerate(leaders) if led_by == leader)
        for leader in sorted(set(leaders))
    )
    results, faults = [], []
    for members in groups:
        first = models[members[0]]
        stacked = jax.tree.map(stack, *(models[number] for number in members))
        if isinstance(scheme, AbstractCutoffScheme) and _has_library_measure(first):
            result, reports = over_paths(prepare_member, len(members), stacked)
            result, found = _unstacked(result, members), reports.faults()
        elif len(members) > 1:
            result, reports = eqx.filter_vmap(prepare_member)(None, stacked)
            found = reports.faults()
        else:
            result, found = prepare(first)
        results.append(result)
        faults += found
    return results, groups, faults


def _unstacked(stack: T, members: tuple[int, ...]) -> T:
    return stack if len(members) > 1 else jax.tree.map(lambda leaf: leaf[0], stack)


def _has_library_measure(model: Any) -> bool:
    return model.measure is not None and not any(fingerprint(model))


def prepare_components(
    prepare: Callable[[LevyProcess], tuple[T, list[Fault]]],
    scheme: AbstractScheme,
    drivers: Sequence[AbstractDriver],
    spacing: Spacing,
) -> tuple[list[T], Groups, list[Fault]]:
    """`prepare_by_family` of the drivers' components, with all the faults of the arguments."""

    def is_process(node: Any) -> bool:
        return isinstance(node, LevyProcess)

    def checked(process: LevyProcess) -> tuple[T, list[Fault]]:
        faults = model_faults(process)
        faults += boundary_faults(process.measure, NO_JUMPS) if scheme.is_scored else []
        result, found = prepare(process)
        return cast(result, spacing.horizon.dtype), faults + found

    drivers = cast(drivers, spacing.horizon.dtype)
    faults = parameter_faults((scheme, eqx.filter(drivers, is_process, True, is_leaf=is_process)))
    message = "There is no pathwise derivative in the horizon at t0 == t1. Move t1 up."
    faults.append(Fault(is_differentiated(spacing.horizon) & (spacing.horizon == 0), message))
    components = [process for driver in drivers for process in driver.components()]
    if any(process.measure is not None for process in components):
        refuse_derivative(spacing.relative, MOVING_GRID)
    results, groups, found = prepare_by_family(checked, components, scheme)
    return results, groups, faults + found


def _sources(key: PRNGKeyArray, groups: Groups) -> tuple[tuple[Source, ...], Source]:
    """Those of the groups, and that of the steps' interior."""
    source = Source.from_key(key)
    of_groups = (source.fork(np.array(members, np.uint32).squeeze(), 0) for members in groups)
    return tuple(of_groups), source.fork(0, 1)


_compiled_sources = plain_jit(_sources)
_DEFAULT_SCHEME = GaussianSmallJumps()


def as_scheme(scheme: object, gradient: object = "pathwise") -> AbstractScheme:
    scheme = _DEFAULT_SCHEME if scheme is None else scheme
    if not isinstance(scheme, AbstractScheme):
        raise TypeError(f"scheme must be a scheme such as GaussianSmallJumps(), got {scheme!r}.")
    if not isinstance(gradient, str) or gradient not in get_args(Gradient):
        raise ValueError(f'gradient must be "pathwise" or "score", got {gradient!r}.')
    return scheme.scored() if gradient == "score" else scheme


def build_noise(
    scheme: AbstractScheme, drivers: Sequence[AbstractDriver], spacing: Spacing
) -> tuple[Noise, list[Fault]]:
    """The noise whose steps hold the sum of their jumps, with no key yet, and its faults."""
    scheme = cast(scheme, spacing.horizon.dtype)
    laws, groups, faults = prepare_components(
        lambda process: scheme.prepare(process, spacing), scheme, drivers, spacing
    )
    interior = None
    if all(isinstance(law, JumpDiffusion) for law in laws):
        dt, none = spacing.horizon / spacing.steps, jnp.zeros(0, spacing.horizon.dtype)
        deviations = [jnp.atleast_1d(law.deviation) for law in laws]  # pyright: ignore[reportAttributeAccessIssue]
        deviation = in_order(deviations, groups) if laws else none
        interior = Interior(deviation * lax.rsqrt(jnp.where(dt > 0, dt, 1)))
    return Noise(interior, scheme.jump_limit, tuple(laws), groups), faults


# A program of its own, so that a new sigma or new sizes do not compile the tables again.
prepare_noise = remembered(reporting(build_noise, brief=True))
