"""The event loop: paths whose steps also end at their jumps.

Each turn takes every path over one stretch, to its next jump or the end of its step, whichever
comes first. So the paths drift apart in time, and a tile costs as many turns as its busiest path
has steps and jumps. A step's Brownian increments are drawn for the grid, and bridged to its jumps.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._core.arrays import any_left
from .._core.cpu import join_vectors, split_vectors
from .._core.loops import Loop, Output, run_loop
from ..schemes.base import Probes
from ..schemes.ordered import OrderedNoise
from ..solver.state import State
from .clocks import Cause, run_down, streams_of
from .event_motion import EventMotion
from .lanes import choose
from .motion import Position
from .turn import Inputs, Leg, Place, Progress, Turn

_SECOND_ORDER = (
    "With Jumps or JumpAdapted, second derivatives are not pathwise. Take differences of jax.grad "
    "on one key."
)

# The paths, and the number of turns so far.
_State = tuple[Progress, Int[Array, ""]]


def _turn(keep_states: bool, inputs: Inputs, both: _State, backward: bool) -> tuple[_State, Output]:
    ((x, tracked, clocks), row, place, probed), turns = both
    # Times have no derivative, and a square root at 0 would make NaN of one that is 0.
    clocks, place, probed = lax.stop_gradient((clocks, place, probed))
    state = Progress(Position(x, tracked, clocks), row, place, probed)
    turn = Turn(inputs, state, backward)
    plan = turn.plan()
    now = turn.draws_now(plan, turns)
    drawn, plan = turn.draw(plan, now), turn.holding_jumps(plan, now)
    end, span, on_grid = turn.stretch_end(plan, drawn), plan.span, plan.fired < 0
    # A path with a saved time in its stretch goes there instead, and takes the stretch next turn.
    due, target = jnp.zeros_like(on_grid), end
    if state.probed is not None:
        due, probe = turn.probe(end)
        target = choose(due, probe, end)
        span = jnp.where(due, jnp.maximum(state.place.rest - probe.rest, 0), span)
    dt = span * plan.step.length
    t = jnp.where(on_grid, plan.step.end, jnp.minimum(plan.start + dt, plan.step.end))
    last, clocks = turn.flow(plan, target, dt)
    after = turn.jump(plan, drawn, t, last)
    clocks = run_down(clocks, plan.speeds, plan.span, plan.fired, drawn.next_wait)
    most = inputs.noise.most_jumps
    stop = clocks.stop.noting(clocks.jumps.astype(most.dtype) > most, Cause.TOO_MANY_JUMPS, most)
    after = choose(
        stop.cause == Cause.NONE, after, jax.tree.map(lambda x: jnp.full_like(x, jnp.nan), after)
    )
    position = Position(after, turn.follow(plan, t, dt, last, after), clocks._replace(stop=stop))

    place = choose(on_grid, _step_start(turn.lanes, len(end.brownian), turn.dtype), end)
    probed = None if state.probed is None else (state.probed[0], place)
    new = choose(turn.active & ~due, Progress(position, row + on_grid, place, probed), state)
    output = Output(row, None)
    if state.probed is not None and inputs.probes is not None:
        new = new._replace(probed=choose(due, (state.probed[0] + 1, target), new.probed))
        output = turn.output(due, state.probed[0], len(inputs.probes.step), last)
    elif keep_states:
        output = turn.output(turn.active & on_grid, row + 1, 0, after)
    return (new, turns + 1), output


def _step_start(lanes: int, motions: int, dtype: Any) -> Place:
    return Place(jnp.ones(lanes, dtype), (jnp.zeros(lanes, dtype),) * motions)


def _unfinished(inputs: Inputs, state: _State) -> Bool[Array, ""]:
    return any_left(state[0].row < inputs.leg.length)


def advance_by_events(
    motion: EventMotion,
    noise: OrderedNoise,
    position: Position,
    leg: Leg,
    keep_states: bool = False,
    probes: Probes | None = None,
) -> tuple[Position, State | None]:
    """Take the paths through a leg.

    Also returns, stacked on a first axis, the states at `probes`, or else with `keep_states`
    those before each step.
    """
    lanes, rows = len(leg.paths), leg.rows
    position = split_vectors(position, 2)
    start, first = _step_start(lanes, motion.motions, leg.normals.dtype), jnp.zeros_like(leg.paths)
    state = Progress(position, first, start, None if probes is None else (first, start))
    places = rows if probes is None else len(probes.step)

    def empty(leaf: Array) -> Array:
        return jnp.zeros(((places + 1) * lanes, *leaf.shape[:-1]), leaf.dtype)

    def by_place(cells: Array, before: Array) -> Array:
        states = jnp.moveaxis(cells.reshape(places + 1, lanes, *cells.shape[1:]), 1, -1)[:-1]
        return states if probes is not None else states.at[0].set(before)

    cells = jax.tree.map(empty, position.x) if keep_states or probes is not None else None
    thresholds = [stream.thresholds() for _, stream in streams_of(noise)]
    inputs = Inputs(motion, noise, thresholds, leg, probes)
    loop = Loop(functools.partial(_turn, keep_states), _unfinished, max(3 * rows // 2, 64))
    inputs, turns = jax.tree.map(_as_array, inputs), jnp.zeros((), jnp.int32)
    (state, _), cells = run_loop(loop, inputs, (state, turns), cells, _SECOND_ORDER)
    states = None if cells is None else jax.tree.map(by_place, cells, position.x)
    return join_vectors(state.position), join_vectors(states, axis=1)


def _as_array(leaf: Any) -> Any:
    return leaf if callable(leaf) else jnp.asarray(leaf)
