"""A path's states at saved times between those of its grid.

Each is found afterwards, by taking part of its step again. So saving does not change the path.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._core.arrays import choose
from ..grid import TimeGrid
from ..terms.state import State
from .saving import SavedTimes
from .stepper import InStep, Stepper

# The stream of the source that the bridges to saved times use.
_SAVED = 2**29


class _LastSaved(NamedTuple):
    """The last saved time, from which a later one in the same step goes on."""

    step: Int[Array, ""]
    here: InStep
    fraction: Float[Array, ""]
    # The continuous increments since `here`, and the summed jumps since the step's start.
    continuous: Float[Array, " components"]
    jumps: Float[Array, " components"]


def states_between(
    stepper: Stepper,
    grid: TimeGrid,
    saving: SavedTimes,
    rows: PyTree,
    jumps: Float[Array, "times components"],
) -> State:
    """The state at each saved time.

    Args:
        stepper: One with no trackers.
        grid: The steps.
        saving: The times.
        rows: For the steps that hold them, the path's state and the continuous increments.
        jumps: The summed jumps before each time, since the last one in its step.
    """
    interior = stepper.interior
    assert interior is not None

    def enter(number: Array) -> InStep:
        state, increments = saving.read(rows, number)
        return stepper.enter(state, grid.at(number), increments)

    def inside(last: _LastSaved, time: Any) -> tuple[_LastSaved, State]:
        index, number, fraction, new_jumps = time
        step, same_step = grid.at(number), last.step == number
        here = stepper.take_jumps(choose(same_step, last.here, enter(number)), step, fraction)
        span, total = here.left(), here.increments
        if stepper.streams:
            _, span, total, *_ = stepper.next_jump(here, step)
        same_interval = same_step & (here.state.clocks.jumps == last.here.state.clocks.jumps)
        since = jnp.where(same_interval, last.fraction, here.elapsed)
        so_far = jnp.where(same_interval, last.continuous, 0)
        source, part = interior.source.stream(_SAVED), jnp.maximum(fraction - since, 0)
        normals = source.several_normals(stepper.path, index, len(so_far), grid.dtype)
        whole = here.elapsed + span - since
        so_far += interior.bridge(total - so_far, step.length, part, whole, normals)
        summed = jnp.where(same_step, last.jumps, 0) + new_jumps
        x, _ = stepper.move(here, step, here.left(fraction), so_far + summed)
        return _LastSaved(number, here, fraction, so_far, summed), x.value

    def on_grid(last: _LastSaved, time: Any) -> tuple[_LastSaved, State]:
        return last, saving.read(rows, time[1])[0].x

    def visit(last: _LastSaved, time: Any) -> tuple[_LastSaved, State]:
        return lax.cond(time[2] == 0, on_grid, inside, last, time)

    nowhere = jax.tree.map(
        lambda v: jnp.zeros(v.shape, v.dtype), jax.eval_shape(enter, jnp.int32(0))
    )
    zero = jnp.zeros_like(jumps[0])
    start = _LastSaved(jnp.int32(-1), nowhere, nowhere.elapsed, zero, zero)
    times = jnp.arange(len(jumps), dtype=jnp.int32), saving.step, saving.fraction, jumps
    return lax.scan(visit, start, times)[1]
