"""All of the user's code for one path, staged: its step, and its trackers."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from .._core.arrays import cast
from .._core.staging import Staged, stage
from ..solver.equation import AbstractEquation
from ..solver.euler import AbstractSolver
from ..solver.state import State, like_state
from ..solver.tracking import AbstractTracker
from .clocks import Clocks

Trackers = dict[str, AbstractTracker]
Tracked = dict[str, PyTree[Array]]


class Position(NamedTuple):
    """Where each path has got to, with the paths on the last axis."""

    x: State
    tracked: Tracked
    # Only the event loop has them.
    clocks: Clocks | None = None


class AbstractMotion(eqx.Module):
    """What the engine runs for one path. It is data: programs, and the arrays that they read.

    Attributes:
        begin: From `(t, x)` to the trackers' first states.
        conclude: From their last states to their results.
    """

    begin: Callable[..., Tracked]
    conclude: Callable[..., Tracked]

    @property
    def tracked_types(self) -> Tracked:
        """The shapes and types of the trackers' results."""
        return self.conclude.result_types if isinstance(self.conclude, Staged) else {}


class Motion(AbstractMotion):
    """That of a path which takes each step's noise as a total.

    Attributes:
        move: From `(t, x, dt, noise)` to the state after the step.
        watch: From `(tracked, t, x)` to the trackers' next states.
    """

    move: Staged
    watch: Callable[..., Tracked]


def solver_step(
    model: PyTree, t: Float[Array, ""], x: State, dt: Array, noise: Sequence[Array]
) -> State:
    equation, solver = cast(model, t.dtype)
    moved = solver.step(equation, t, x, dt, noise)
    return like_state(f"{type(solver).__name__}.step", moved, x, lambda shape: [shape])


def _begin(track: Trackers, t: Float[Array, ""], x: State) -> Tracked:
    return {name: tracker.init(t, x) for name, tracker in cast(track, t.dtype).items()}


def update_trackers(track: Trackers, tracked: Tracked, t: Float[Array, ""], x: State) -> Tracked:
    return {name: one.update(tracked[name], t, x) for name, one in cast(track, t.dtype).items()}


def _untracked(*_: Any) -> Tracked:
    return {}


def stage_trackers(
    track: Trackers, t: Any, x: Any, mesh: Mesh | None
) -> tuple[Callable[..., Tracked], ...]:
    """The trackers' `begin`, `watch` and `conclude`, which are staged if there are any."""
    if not track:
        return (_untracked,) * 3
    staged = functools.partial(stage, mesh=mesh)
    begin = staged(_begin, track, t, x)
    watch = staged(update_trackers, track, begin.result_types, t, x)
    first, later = begin.result_types, watch.result_types
    for name in track:
        shapes = (jax.tree.map(lambda leaf: leaf.shape, types[name]) for types in (first, later))
        if (before := next(shapes)) != (after := next(shapes)):
            raise TypeError(
                f"track[{name!r}].update must return a state like that of init, which has shapes "
                f"{before}, got {after}."
            )
    if any(a.dtype != b.dtype for a, b in zip(*map(jax.tree.leaves, (first, later)), strict=True)):
        # A state that starts as a Python number takes the type that its updates give it.
        def begin_typed(*args: Any) -> Tracked:
            return jax.tree.map(lambda v, to: jnp.asarray(v, to.dtype), _begin(*args), later)

        begin, watch = staged(begin_typed, track, t, x), staged(update_trackers, track, later, t, x)

    def conclude(track: Trackers, tracked: Tracked) -> Tracked:
        return {name: one.result(tracked[name]) for name, one in cast(track, t.dtype).items()}

    return begin, watch, staged(conclude, track, later)


def stage_motion(
    equation: AbstractEquation,
    solver: AbstractSolver,
    track: Trackers,
    x: PyTree,
    dtype: DTypeLike,
    mesh: Mesh | None = None,
) -> Motion:
    """Trace the user's code, for one path whose state has the shapes of `x`."""

    def of_shape(shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, dtype)

    t, x = of_shape(()), jax.tree.map(lambda leaf: of_shape(leaf.shape), x)
    noise = tuple(of_shape(driver.shape) for driver in equation.drivers)
    begin, watch, conclude = stage_trackers(track, t, x, mesh)
    move = stage(solver_step, (equation, solver), t, x, t, noise, mesh=mesh)
    return Motion(begin, conclude, move, watch)
