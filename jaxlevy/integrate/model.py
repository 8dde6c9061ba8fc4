"""All of the user's code for one path, staged: the solver's move, the jumps and the trackers."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from .._core.arrays import cast
from .._core.hoisting import hoisted
from .._core.record import Record
from .._core.restaging import restage
from .._core.staging import Staged
from ..noise.interior import SmallJumps
from ..process import count_components, mix_each
from ..solvers.euler import AbstractSolver, Euler
from ..terms.between_jumps import BetweenJumps
from ..terms.equation import AbstractEquation
from ..terms.jumps import SizeFlaws, jumps_of, without_jumps
from ..terms.state import State, like_state
from .interval import Interval
from .trackers import AbstractTracker

Trackers = dict[str, AbstractTracker]
Tracked = dict[str, PyTree[Array]]
# An array with those of all components. Given noise has a tuple, with those of each driver.
Increments = Any
_Method = tuple[AbstractEquation, AbstractSolver]


class StagedTrackers(Record):
    """The methods of all the trackers.

    Attributes:
        init: From `(t, x)` to their first states.
        update: From `(tracked, t, x)` to their next states, on the grid.
        follow: In continuous time, the same from `(tracked, interval, deviations, small_jumps)`.
        result: From their last states to their results, unless those are the same.
    """

    init: Staged
    update: Staged
    follow: Staged | None
    result: Staged | None

    @property
    def result_types(self) -> Tracked:
        return (self.result or self.update).result_types


class Model(Record):
    """It is data: programs, and the arrays that they read.

    Attributes:
        move: From `(t, x, dt, increments, small_jumps)` to the state after an interval with no
            large jump of a stream, or to its change, and the flaws of the terms' sizes. `None`
            if only large jumps change the state.
        rates: From `(t, x)` to the rate of each `Jumps` term, if there are any.
        sizes: For each of them, from `(t, x, z, marks)` to the change that a jump makes.
        driver_jump: The same from `(t, x, z, component)`, if the drivers' jumps act in time order.
        trackers: If there are any.
        marks: The most marks that a jump has.
        has_rate: For each `Jumps` term, whether it was given one.
        gives_change: Whether `move` gives the change. Euler's does, so that rounding loses none.
    """

    move: Staged | None
    rates: Staged | None
    sizes: tuple[Staged, ...]
    driver_jump: Staged | None
    trackers: StagedTrackers | None
    marks: int = eqx.field(static=True)
    has_rate: tuple[bool, ...] = eqx.field(static=True)
    gives_change: bool = eqx.field(static=True)

    def stream_rates(self, kinds: Sequence[int], t: Array, x: State) -> tuple[Array, ...]:
        """Those of streams of these `Interior.kinds`. The drivers' jumps have the rate 1."""
        of_terms = self.rates(t, x) if self.rates else ()
        return tuple((*of_terms, jnp.ones_like(t))[kind] for kind in kinds)

    def hoisted(self) -> "Model":
        """The same, with the work on the parameters alone done once for all moves."""
        return self if self.move is None else dataclasses.replace(self, move=hoisted(self.move))

    @property
    def reads_time(self) -> bool:
        """Whether anything depends on `t`."""
        init = self.trackers and self.trackers.init
        first = self.move, self.rates, *self.sizes, self.driver_jump, init
        if any(staged.reads(0) for staged in first if staged):
            return True
        update = self.trackers and self.trackers.update
        return bool(update and update.reads(len(jax.tree.leaves(update.result_types))))


def in_time_order(equation: AbstractEquation, solver: AbstractSolver) -> bool:
    """Whether jumps must be taken one by one. If not, each step needs only their sum."""
    return solver.follows_jumps or bool(jumps_of(equation))


def _between_jumps(
    equation: AbstractEquation, t: Array, x: State, small_jumps: Sequence[SmallJumps]
) -> AbstractEquation:
    others, terms = without_jumps(equation), jumps_of(equation)
    acting, held = [], []
    for term, (mean, variance) in zip(terms, small_jumps, strict=False):
        if term.acts_between_jumps:
            rate = term.rate_at(t, x)
            acting.append(term)
            held.append(SmallJumps(rate * mean, abs(rate) * variance))
    return BetweenJumps(others, tuple(acting), tuple(held)) if acting or not others else others


def _is_euler(solver: AbstractSolver) -> bool:
    return type(solver).step is Euler.step


def _move(
    method: _Method,
    t: Array,
    x: State,
    dt: Array,
    increments: Increments,
    small_jumps: Sequence[SmallJumps],
) -> tuple[State, list[SizeFlaws]]:
    equation, solver = cast(method, t.dtype)
    if isinstance(increments, tuple):
        noise = increments
    else:
        equation = _between_jumps(equation, t, x, small_jumps)
        noise = mix_each(equation.drivers, increments)
    if _is_euler(solver):
        change = equation.change(t, x, dt, noise)
        moved = jax.tree.map(lambda leaf, dx: jnp.broadcast_arrays(leaf, dx)[1], x, change)
    else:
        moved = solver.step(equation, t, x, dt, noise)
    flaws = equation.size_flaws(t, x, dt, noise) if isinstance(equation, BetweenJumps) else []
    return like_state(f"{type(solver).__name__}.step", moved, x, lambda shape: [shape]), flaws


def _rates(terms: PyTree, t: Array, x: State) -> tuple[Array, ...]:
    return tuple(term.rate_at(t, x) for term in cast(terms, t.dtype))


def _size(term: PyTree, t: Array, x: State, z: Array, marks: Array) -> State:
    return cast(term, t.dtype).size_at(t, x, z, marks[: term.marks])


def _driver_jump(others: AbstractEquation, t: Array, x: State, z: Array, component: Array) -> State:
    others = cast(others, t.dtype)
    numbers = np.arange(count_components(others.drivers), dtype=np.int32)
    noise = mix_each(others.drivers, jnp.where(numbers == component, z, 0))
    return others.change(t, x, jnp.zeros_like(t), noise)


def _init(track: Trackers, t: Array, x: State) -> Tracked:
    return {name: tracker.init(t, x) for name, tracker in cast(track, t.dtype).items()}


def _typed_init(both: tuple[Trackers, Sequence[str]], t: Array, x: State) -> Tracked:
    leaves, structure = jax.tree.flatten(_init(both[0], t, x))
    return structure.unflatten(map(jnp.asarray, leaves, both[1]))


def _result(both: tuple[Trackers, str], tracked: Tracked) -> Tracked:
    return {name: one.result(tracked[name]) for name, one in cast(*both).items()}


def _update(track: Trackers, tracked: Tracked, t: Array, x: State) -> Tracked:
    return {name: one.update(tracked[name], t, x) for name, one in cast(track, t.dtype).items()}


def _follow(
    both: tuple[_Method, Trackers],
    tracked: Tracked,
    interval: Interval,
    deviations: Float[Array, " components"],
    small_jumps: Sequence[SmallJumps],
) -> Tracked:
    (method, track), t, x = cast(both, deviations.dtype), interval.start, interval.first

    def at_once(increments: Array) -> State:
        return _move(method, t, x, jnp.zeros_like(t), increments, small_jumps)[0]

    response = jax.linearize(at_once, jnp.zeros_like(deviations))[1]
    directions = np.eye(len(deviations), dtype=bool)
    loadings = tuple(response(jnp.where(direction, deviations, 0)) for direction in directions)
    interval = interval._replace(loadings=loadings, lowest=method[0].lowest(x))
    return {name: tracker.follow(tracked[name], interval) for name, tracker in track.items()}


def _stage_trackers(
    staged: Callable[..., Staged], track: Trackers, t: Any, x: Any
) -> tuple[Staged, Staged, Staged | None]:
    """Their `init`, `update` and `result`."""
    init = staged(_init, track, t, x)
    update = staged(_update, track, init.result_types, t, x)
    first, later = init.result_types, update.result_types
    for name in track:
        before, after = (jax.tree.map(np.shape, types[name]) for types in (first, later))
        if before != after:
            raise TypeError(
                f"track[{name!r}].update must return a state like that of init, which has shapes "
                f"{before}, got {after}."
            )
    if any(a.dtype != b.dtype for a, b in zip(*map(jax.tree.leaves, (first, later)), strict=True)):
        # A state that starts as a Python number takes the type that its updates give it.
        dtypes = tuple(leaf.dtype.name for leaf in jax.tree.leaves(later))
        init, update = (
            staged(_typed_init, (track, dtypes), t, x),
            staged(_update, track, later, t, x),
        )
    unchanged = all(type(one).result is AbstractTracker.result for one in track.values())
    return (
        init,
        update,
        None if unchanged else staged(_result, (track, np.dtype(t.dtype).name), later),
    )


def stage_model(
    equation: AbstractEquation,
    solver: AbstractSolver,
    track: Trackers,
    x: PyTree,
    dtype: DTypeLike,
    mesh: Mesh | None = None,
    by_driver: bool = False,
) -> Model:
    """Trace the user's code, for one path whose state has the shapes of `x`.

    With `by_driver`, a move takes the increment of each driver, and not those of its components.
    """

    def floats(*shape: int) -> Any:
        return jax.ShapeDtypeStruct(shape, dtype)

    def staged(*arguments: Any) -> Staged:
        return restage(*arguments, mesh=mesh)

    others, terms = without_jumps(equation), jumps_of(equation)
    t, x = floats(), jax.tree.map(lambda leaf: floats(*leaf.shape), x)
    components = count_components(equation.drivers) + sum(term.brownian_count for term in terms)
    increments = (
        tuple(floats(*d.shape) for d in equation.drivers) if by_driver else floats(components)
    )
    small_jumps = () if by_driver else (SmallJumps(t, t),) * len(terms)
    marks = max((term.marks for term in terms), default=0)

    rates = staged(_rates, terms, t, x) if terms else None
    sizes = tuple(staged(_size, term, t, x, t, floats(marks)) for term in terms)
    move = driver_jump = trackers = follow = None
    if others or by_driver or not _is_euler(solver) or any(one.acts_between_jumps for one in terms):
        move = staged(_move, (equation, solver), t, x, t, increments, small_jumps)
    measures = [p.measure for driver in equation.drivers for p in driver.components()]
    if in_time_order(equation, solver) and any(measure is not None for measure in measures):
        driver_jump = staged(_driver_jump, others, t, x, t, jax.ShapeDtypeStruct((), np.int32))
    if track:
        init, update, result = _stage_trackers(staged, track, t, x)
        if solver.follows_jumps:
            on_grid: Any = jax.ShapeDtypeStruct((), bool)
            word: Any = jax.ShapeDtypeStruct((), np.uint32)
            interval = Interval(t, t, x, x, x, on_grid, floats(components), (word, word))
            arguments = update.result_types, interval, floats(components), small_jumps
            follow = staged(_follow, ((equation, solver), track), *arguments)
        trackers = StagedTrackers(init, update, follow, result)
    has_rate = tuple(term.rate is not None for term in terms)
    return Model(move, rates, sizes, driver_jump, trackers, marks, has_rate, _is_euler(solver))
