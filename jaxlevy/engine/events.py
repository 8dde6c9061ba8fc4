"""The event loop: paths whose steps also end at their jumps.

Each turn takes every path over one stretch, to its next jump or the end of its step, whichever
comes first. So the paths drift apart in time, and a tile costs as many turns as its busiest path
has steps and jumps. A step's Brownian increments are drawn for the grid, and bridged to its jumps.

Drawing jumps costs as much for one path as for all. So where they are rare, most turns only coast.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._core.arrays import any_left
from .._core.cpu import join_vectors, materialise, split_vectors
from .._core.loops import Loop, Output, run_loop
from ..schemes.base import Probes
from ..schemes.ordered import OrderedNoise
from ..solver.state import State
from .clocks import Cause, leading_words, run_down, streams_of
from .event_motion import EventMotion
from .lanes import choose
from .motion import Position
from .turn import Inputs, Leg, Place, Plan, Progress, Turn

_SECOND_ORDER = (
    "With Jumps or JumpAdapted, second derivatives are not pathwise. Take differences of jax.grad "
    "on one key."
)

# The most turns in a row that coast, and the fewest steps that are worth compiling them for.
_LONGEST_COAST, _FEWEST_STEPS = 15, 32

# The paths, and the number of turns for which they will now coast.
_State = tuple[Progress, Int[Array, ""]]


def _turn(keep_states: bool, inputs: Inputs, both: _State, backward: bool) -> tuple[_State, Output]:
    ((x, tracked, clocks), row, place, probed), coasts = both
    # Times have no derivative, and a square root at 0 would make NaN of one that is 0.
    clocks, place, probed = lax.stop_gradient((clocks, place, probed))
    state = Progress(Position(x, tracked, clocks), row, place, probed)

    def coast(inputs: Inputs, state: Progress) -> tuple[_State, Output]:
        new, output = _coast(Turn(inputs, state, backward), keep_states)
        return (new, coasts - 1), output

    def full(inputs: Inputs, state: Progress) -> tuple[_State, Output]:
        return _full_turn(Turn(inputs, state, backward), keep_states)

    if probed is not None or not inputs.thresholds or inputs.leg.rows < _FEWEST_STEPS:
        return full(inputs, state)
    # Without `checkpoint`, each branch would fill in zeros for all that the other one keeps.
    branches = (eqx.filter_checkpoint(branch, prevent_cse=False) for branch in (coast, full))
    return lax.cond(any_left(coasts > 0), *(functools.partial(b, inputs) for b in branches), state)


def _coast(turn: Turn, keep_states: bool) -> tuple[Progress, Output]:
    """Finish the steps in which nothing happens. The other paths wait for a full turn."""
    state, plan = turn.state, turn.plan()
    before = state.position.clocks
    assert before is not None
    turn.active &= plan.fired < 0
    plan = plan._replace(span=state.place.rest, fired=jnp.full_like(plan.fired, -1))
    dt = plan.span * plan.step.length
    last, noted = turn.flow(plan, turn.step_end(), dt)
    quiet = (noted.stop.cause == before.stop.cause) & (noted.overshot == before.overshot)
    moves = materialise(turn.active & quiet)
    clocks = run_down(before, plan.speeds, plan.span, plan.fired, plan.span)
    tracked = turn.follow(plan, plan.step.end, dt, last, last)
    new = (last, tracked, clocks.waits, turn.step_start())
    x, tracked, waits, place = choose(moves, new, (*state.position[:2], before.waits, state.place))
    position = Position(x, tracked, before._replace(waits=waits))
    output = turn.output(moves, state.row + 1, 0, last) if keep_states else Output(state.row, None)
    return Progress(position, state.row + moves, place, None), output


def _coasts_after(turn: Turn, plan: Plan) -> Int[Array, ""]:
    """A longer coast saves full turns, and keeps paths waiting. The square root balances them."""
    jumps = sum((jnp.sum(speed) for speed in plan.speeds), jnp.zeros((), turn.dtype))
    steps_between = jnp.sum(turn.active, dtype=turn.dtype) / jnp.maximum(jumps, 1e-9)
    return jnp.minimum(jnp.sqrt(steps_between * 0.5), _LONGEST_COAST).astype(jnp.int32)


def _full_turn(turn: Turn, keep_states: bool) -> tuple[_State, Output]:
    state, plan = turn.state, turn.plan()
    drawn, row = turn.draw(plan), state.row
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
    if any(turn.motion.follows_state):
        off = turn.switches_off(plan, drawn, t, last, after)
        clocks = clocks._replace(overshot=clocks.overshot | off)
    clocks = run_down(clocks, plan.speeds, plan.span, plan.fired, drawn.next_wait)
    most = turn.noise.most_jumps
    stop = clocks.stop.noting(clocks.jumps.astype(most.dtype) > most, Cause.TOO_MANY_JUMPS, most)
    after = choose(
        stop.cause == Cause.NONE, after, jax.tree.map(lambda x: jnp.full_like(x, jnp.nan), after)
    )
    position = Position(after, turn.follow(plan, t, dt, last, after), clocks._replace(stop=stop))

    place = choose(on_grid, turn.step_start(), end)
    probed = None if state.probed is None else (state.probed[0], place)
    new = choose(turn.active & ~due, Progress(position, row + on_grid, place, probed), state)
    output = Output(row, None)
    if state.probed is not None and turn.probes is not None:
        new = new._replace(probed=choose(due, (state.probed[0] + 1, target), new.probed))
        output = turn.output(due, state.probed[0], len(turn.probes.step), last)
    elif keep_states:
        output = turn.output(turn.active & on_grid, row + 1, 0, after)
    return (new, _coasts_after(turn, plan)), output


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
    start = Place.at_start(lanes, motion.motions, leg.normals.dtype)
    first = jnp.zeros_like(leg.paths)
    state = Progress(position, first, start, None if probes is None else (first, start))
    places = rows if probes is None else len(probes.step)

    def empty(leaf: Array) -> Array:
        return jnp.zeros(((places + 1) * lanes, *leaf.shape[:-1]), leaf.dtype)

    def by_place(cells: Array, before: Array) -> Array:
        states = jnp.moveaxis(cells.reshape(places + 1, lanes, *cells.shape[1:]), 1, -1)[:-1]
        return states if probes is not None else states.at[0].set(before)

    cells = jax.tree.map(empty, position.x) if keep_states or probes is not None else None
    thresholds = [stream.thresholds() for _, stream in streams_of(noise)]
    inputs = Inputs(motion, noise, thresholds, leading_words(noise, leg.paths), leg, probes)
    loop = Loop(functools.partial(_turn, keep_states), _unfinished, max(3 * rows // 2, 64))
    inputs, coasts = jax.tree.map(_as_array, inputs), jnp.zeros((), jnp.int32)
    (state, _), cells = run_loop(loop, inputs, (state, coasts), cells, _SECOND_ORDER)
    states = None if cells is None else jax.tree.map(by_place, cells, position.x)
    return join_vectors(state.position), join_vectors(states, axis=1)


def _as_array(leaf: Any) -> Any:
    return leaf if callable(leaf) else jnp.asarray(leaf)
