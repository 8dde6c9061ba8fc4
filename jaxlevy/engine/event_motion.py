"""The user's code for one path whose steps end at its jumps, staged."""

import functools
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
from .._core.special import safe_sqrt
from .._core.staging import Staged, stage
from ..process import count_components, mix_each
from ..schemes.ordered import Remainders
from ..solver.equation import AbstractEquation
from ..solver.euler import AbstractSolver
from ..solver.jumps import SizeFlaws, split_jumps
from ..solver.state import State
from ..solver.stretch import Stretch
from .motion import AbstractMotion, Tracked, Trackers, solver_step, stage_trackers, update_trackers

Model = tuple[AbstractEquation, AbstractSolver]


def has_events(equation: AbstractEquation, solver: AbstractSolver) -> bool:
    """Whether jumps must be taken one by one. If not, each step needs only their total."""
    return solver.follows_jumps or bool(split_jumps(equation)[1])


class EventMotion(AbstractMotion):
    """What the event loop runs for one path. The kinds of jump are those of `OrderedNoise`.

    Attributes:
        rates: From `(t, x)` to the rate of each kind of jump.
        flow: From `(t, x, dt, brownian, rates, remainders)` to the state after a time with no
            large jump, and the flaws of the terms' sizes.
        jumps: For each kind, from `(t, x, z, component, marks)` to the change that a jump makes.
        follow: From `(tracked, stretch, dt, rates, remainders)` to the trackers' next states.
        motions: The number of Brownian motions in `brownian`.
        marks: The most marks that a jump has.
        extremes: How many normals a stretch needs for the trackers.
        follows_state: For each `Jumps` term, whether it has a rate.
    """

    rates: Staged
    flow: Staged
    jumps: tuple[Staged, ...]
    follow: Callable[..., Tracked] | None
    motions: int = eqx.field(static=True)
    marks: int = eqx.field(static=True)
    extremes: int = eqx.field(static=True)
    follows_state: tuple[bool, ...] = eqx.field(static=True)


def _has_large_jumps(equation: AbstractEquation) -> bool:
    return any(p.measure is not None for driver in equation.drivers for p in driver.components())


def _rates(model: Model, t: Array, x: State) -> tuple[Array, ...]:
    equation = cast(model[0], t.dtype)
    rates = tuple(term.rate_at(t, x) for term in split_jumps(equation)[1])
    return rates + (jnp.ones_like(t),) * _has_large_jumps(equation)


def _flow(
    model: Model,
    t: Array,
    x: State,
    dt: Array,
    brownian: Float[Array, " motions"],
    rates: Sequence[Array],
    remainders: Remainders,
) -> tuple[State, list[SizeFlaws]]:
    equation, solver = cast(model, t.dtype)
    (smooth, terms), used, flaws = split_jumps(equation), len(remainders.mean), []
    if smooth is not None:
        components = remainders.mean * dt + remainders.deviation * brownian[:used]
        x = solver_step((smooth, solver), t, x, dt, mix_each(smooth.drivers, components))
    for number, term in enumerate(terms):
        if not term.acts_between_jumps:
            continue
        own, used = brownian[used : used + term.brownian_count], used + term.brownian_count
        mean = rates[number] * remainders.term_mean[number]
        variance = abs(rates[number]) * remainders.term_variance[number]
        change, found = term.between_jumps(t, x, dt, own, mean, variance)
        floor = None if term.compensated else equation.lowest(x)
        x = _above_floor(floor, x, jax.tree.map(jnp.add, x, change))
        flaws.append(found)
    return x, flaws


def _above_floor(lowest: State | None, before: State, after: State) -> State:
    """The Gaussian for small upward jumps can point down, but must not take a variance below 0."""

    def hold(floor: Array, before: Array, after: Array) -> Array:
        return jnp.where((after < floor) & (before >= floor), floor, after)

    return after if lowest is None else jax.tree.map(hold, lowest, before, after)


def _term_jump(
    number: int, model: Model, t: Array, x: State, z: Array, _: Array, marks: Array
) -> State:
    term = split_jumps(cast(model[0], t.dtype))[1][number]
    return term.size_at(t, x, z, marks[: term.marks])


def _driver_jump(model: Model, t: Array, x: State, z: Array, component: Array, _: Array) -> State:
    smooth, _terms = split_jumps(cast(model[0], t.dtype))
    assert smooth is not None
    numbers = np.arange(count_components(smooth.drivers), dtype=np.int32)
    components = jnp.where(numbers == component, z, 0)
    return smooth.change(t, x, jnp.zeros_like(t), mix_each(smooth.drivers, components))


def _follow(
    model_and_track: tuple[Model, Trackers],
    tracked: Tracked,
    stretch: Stretch,
    dt: Array,
    rates: Sequence[Array],
    remainders: Remainders,
) -> Tracked:
    model, track = cast(model_and_track, dt.dtype)
    if not model[1].follows_jumps:
        seen = update_trackers(track, tracked, stretch.end, stretch.last)
        return jax.tree.map(functools.partial(jnp.where, stretch.on_grid), seen, tracked)

    def at_once(brownian: Array) -> State:
        return _flow(
            model, stretch.start, stretch.first, jnp.zeros_like(dt), brownian, rates, remainders
        )[0]

    directions = np.eye(len(stretch.normals) - 2, dtype=dt.dtype)
    response = jax.linearize(at_once, jnp.zeros(len(directions), dt.dtype))[1]
    loadings = tuple(response(direction * safe_sqrt(dt)) for direction in directions)
    stretch = stretch._replace(loadings=loadings, lowest=model[0].lowest(stretch.first))
    return {name: one.follow(tracked[name], stretch) for name, one in track.items()}


def stage_event_motion(
    equation: AbstractEquation,
    solver: AbstractSolver,
    track: Trackers,
    x: PyTree,
    dtype: DTypeLike,
    mesh: Mesh | None = None,
) -> EventMotion:
    """Trace the user's code, for one path whose state has the shapes of `x`."""

    def floats(*shape: int) -> Any:
        return jax.ShapeDtypeStruct(shape, dtype)

    model, (_, terms) = (equation, solver), split_jumps(equation)
    staged = functools.partial(stage, mesh=mesh)
    t, x = floats(), jax.tree.map(lambda leaf: floats(*leaf.shape), x)
    components = count_components(equation.drivers)
    motions = components + sum(term.brownian_count for term in terms)
    marks = max((term.marks for term in terms), default=0)
    extremes = motions + 2 if track and solver.follows_jumps else 0

    remainders = Remainders(*[floats(components)] * 2, *[floats(len(terms))] * 2)
    rates = staged(_rates, model, t, x)
    kinds: list[Any] = [functools.partial(_term_jump, number) for number in range(len(terms))]
    kinds += [_driver_jump] * _has_large_jumps(equation)
    component = jax.ShapeDtypeStruct((), np.int32)
    jumps = tuple(staged(kind, model, t, x, t, component, floats(marks)) for kind in kinds)
    flow = staged(_flow, model, t, x, t, floats(motions), rates.result_types, remainders)
    begin, _, conclude = stage_trackers(track, t, x, mesh)
    follow = None
    if isinstance(begin, Staged):
        on_grid: Any = jax.ShapeDtypeStruct((), bool)
        stretch = Stretch(t, t, x, x, x, on_grid, floats(extremes))
        arguments = begin.result_types, stretch, t, rates.result_types, remainders
        follow = staged(_follow, (model, track), *arguments)
    follows_state = tuple(term.rate is not None for term in terms)
    return EventMotion(
        begin, conclude, rates, flow, jumps, follow, motions, marks, extremes, follows_state
    )
