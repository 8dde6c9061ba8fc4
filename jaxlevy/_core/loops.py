"""A loop of unknown length, with derivatives in both modes and bounded memory.

Reverse mode cannot pass a `while_loop`. So the tangent is given as a linear map, whose transpose
runs the loop again with its last states on a tape, and goes back through them. A loop that is
longer than the tape is taken in pieces from its end, each run again from a checkpoint.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from .arrays import UNCHECKED
from .derivatives import first_order, frozen, linear_map
from .durable import or_zeros

S = TypeVar("S")

_CHECKPOINTS = 32
# The tape holds no more numbers than this, unless it would be shorter than this many states.
_TAPE_NUMBERS, _SHORTEST_TAPE = 2**23, 16
_UNKNOWN = np.int32(2**30)


class Output(NamedTuple):
    """What a turn of a loop writes: `values`, to distinct places on the cells' first axis."""

    places: Int[Array, " count"]
    values: PyTree[Array]


class Loop(NamedTuple):
    """What to repeat. Its functions close over no array.

    Attributes:
        turn: From `(inputs, state, backward)` to the next state and an `Output`. With `backward`,
            it is being differentiated in reverse. On a finished state it must change nothing.
        unfinished: From `(inputs, state)` to whether to go on, which `vmap` must not batch.
        likely_turns: A generous guess at the loop's length, which affects only the speed.
    """

    turn: Callable[[Any, Any, bool], tuple[Any, Output]]
    unfinished: Callable[[Any, Any], Bool[Array, ""]]
    likely_turns: int


def _write(cells: PyTree, output: Output) -> PyTree:
    def add(leaf: Array, values: Array) -> Array:
        return leaf.at[output.places].add(values, unique_indices=True, **UNCHECKED)

    return jax.tree.map(add, cells, output.values)


@eqx.filter_custom_jvp
def _run(inputs: PyTree, start: PyTree, cells: PyTree, *, loop: Loop) -> tuple[PyTree, PyTree]:
    def turn(carry: PyTree) -> PyTree:
        state, output = loop.turn(inputs, carry[0], False)
        return state, _write(carry[1], output)

    return lax.while_loop(lambda carry: loop.unfinished(inputs, carry[0]), turn, (start, cells))


def _floats(tree: PyTree) -> PyTree:
    return eqx.filter(tree, eqx.is_inexact_array)


class _Linearised(NamedTuple):
    """The loop's derivative, as a map of `(inputs, state, cells)` that leaves the inputs alone."""

    loop: Loop
    # The inputs that have a derivative, and the others.
    moving: PyTree
    fixed: PyTree
    start: PyTree

    def _unfinished(self, state: PyTree) -> Array:
        return self.loop.unfinished(eqx.combine(self.moving, self.fixed), state)

    def _turn_near(self, state: PyTree, backward: bool) -> Callable[[Any, Any], Any]:
        """A turn as a function of what has a derivative. The rest of its results come second."""

        def turn(moving: PyTree, floats: PyTree) -> PyTree:
            inputs = eqx.combine(moving, self.fixed)
            new, output = self.loop.turn(inputs, eqx.combine(floats, state), backward)
            return (_floats(new), output.values), (new, output.places)

        return turn

    def push(self, vector: PyTree) -> PyTree:
        inputs_dot = vector[0]

        def turn(carry: PyTree) -> PyTree:
            state, state_dot, cells_dot = carry
            point, direction = (self.moving, _floats(state)), (inputs_dot, state_dot)
            _, (state_dot, values_dot), (state, places) = jax.jvp(
                self._turn_near(state, False), point, direction, has_aux=True
            )
            return state, state_dot, _write(cells_dot, Output(places, values_dot))

        end = lax.while_loop(lambda c: self._unfinished(c[0]), turn, (self.start, *vector[1:]))
        return inputs_dot, *end[1:]

    def _replay(self, memory: "_Memory", first: Array, stop: Array) -> tuple[Array, "_Memory"]:
        """Run from checkpoint `first` to turn `stop` or the end. Returns the turn reached."""
        inputs, stride = eqx.combine(self.moving, self.fixed), memory.stride

        def to_next_checkpoint(carry: PyTree) -> PyTree:
            count, state, tape, checkpoints = carry
            checkpoints = _put(checkpoints, count // stride, state)
            limit = jnp.minimum(count + stride, stop)

            def turn(carry: PyTree) -> PyTree:
                count, state, tape = carry
                tape = _put(tape, count % memory.tape_length, state)
                return count + 1, self.loop.turn(inputs, state, False)[0], tape

            def going(carry: PyTree) -> Array:
                return (carry[0] < limit) & self._unfinished(carry[1])

            return *lax.while_loop(going, turn, (count, state, tape)), checkpoints

        start = first * stride, _get(memory.checkpoints, first), memory.tape, memory.checkpoints
        count, _, tape, checkpoints = lax.while_loop(
            lambda carry: (carry[0] < stop) & self._unfinished(carry[1]), to_next_checkpoint, start
        )
        return count, memory._replace(tape=tape, checkpoints=checkpoints)

    def pull(self, vector: PyTree) -> PyTree:
        cells_bar = vector[2]

        def back_through_piece(carry: PyTree) -> PyTree:
            stop, saved, memory, bars = carry
            first = jnp.minimum(jnp.maximum(stop - memory.tape_length, 0) // memory.stride, saved)
            count, memory = self._replay(memory, first, stop)
            earliest = jnp.maximum(count - memory.tape_length, 0)

            def back(carry: PyTree) -> PyTree:
                turn, (inputs_bar, state_bar) = carry
                state = _get(memory.tape, (turn - 1) % memory.tape_length)
                _, pull, (_, places) = jax.vjp(
                    self._turn_near(state, True), self.moving, _floats(state), has_aux=True
                )
                values_bar = jax.tree.map(lambda v: v.at[places].get(**UNCHECKED), cells_bar)
                part, state_bar = pull((state_bar, values_bar))
                return turn - 1, (jax.tree.map(jnp.add, inputs_bar, part), state_bar)

            bars = lax.while_loop(lambda carry: carry[0] > earliest, back, (count, bars))[1]
            # The first run finds the loop's length. The second can then space its checkpoints.
            is_first = stop == _UNKNOWN
            stride = jnp.where(is_first, count // _CHECKPOINTS + 1, memory.stride)
            saved = jnp.where(is_first, 0, (count - 1) // stride)
            return earliest, saved, memory._replace(stride=stride), bars

        start = _UNKNOWN, np.int32(0), _empty_memory(self.start, self.loop.likely_turns), vector[:2]
        return *lax.while_loop(lambda carry: carry[0] > 0, back_through_piece, start)[3], cells_bar


class _Memory(NamedTuple):
    """The latest states in a ring, and the state at every `stride`-th turn."""

    tape: PyTree
    checkpoints: PyTree
    stride: Any

    @property
    def tape_length(self) -> int:
        return len(jax.tree.leaves(self.tape)[0])


def _empty_memory(start: PyTree, likely_turns: int) -> _Memory:
    numbers = sum(leaf.size for leaf in jax.tree.leaves(start))
    length = max(min(_TAPE_NUMBERS // numbers, likely_turns), _SHORTEST_TAPE)

    def copies(count: int) -> PyTree:
        return jax.tree.map(lambda leaf: lax.broadcast(leaf, (count,)), start)

    return _Memory(copies(length), copies(_CHECKPOINTS), _UNKNOWN)


def _put(states: PyTree, index: Array, state: PyTree) -> PyTree:
    return jax.tree.map(
        lambda v, one: lax.dynamic_update_index_in_dim(v, one, index, 0), states, state
    )


def _get(states: PyTree, index: Array) -> PyTree:
    return jax.tree.map(lambda v: lax.dynamic_index_in_dim(v, index, keepdims=False), states)


@_run.def_jvp
def _(primals: PyTree, tangents: PyTree, *, loop: Loop) -> PyTree:
    inputs, start, cells = frozen(primals)
    has_dot = jax.tree.map(lambda _, dot: dot is not None, inputs, tangents[0])
    derivative = _Linearised(loop, *eqx.partition(inputs, has_dot), start)
    vector = tangents[0], *or_zeros(_floats(tangents[1:]), _floats((start, cells)))
    _, *results_dot = linear_map(derivative.push, derivative.pull, vector)
    return _run(inputs, start, cells, loop=loop), tuple(results_dot)


def run_loop(
    loop: Loop, inputs: PyTree, start: S, cells: PyTree, second_order: str
) -> tuple[S, Any]:
    """The last state, and `cells` with every turn's output added.

    Args:
        loop: What to repeat.
        inputs: Every array that it reads.
        start: The first state, a pytree of arrays.
        cells: Arrays with the structure of the outputs' values, or `None` if there are none.
        second_order: The message with which a second derivative is refused.
    """
    return _run(*first_order((inputs, start, cells), second_order), loop=loop)
