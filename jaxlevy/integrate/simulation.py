"""One path's whole program: a stepper on a grid, with its noise and what it saves."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._core.derivatives import only_derivative
from .._core.record import Record
from ..grid import TimeGrid
from ..noise.blocks import Block, Blocks
from ..noise.drivers import AbstractNoise, Noise
from ..terms.state import State, is_finite
from .between import states_between
from .model import Model, Tracked
from .saving import SavedTimes, Saving
from .status import Cause, Status
from .stepper import PathState, Stepper

T = TypeVar("T")
# A relative change that float32 shows to within a few percent.
_VISIBLE_CHANGE = 2e-6


class Ends(NamedTuple):
    """What became of a path. For a batch, the paths are on the first axis."""

    final: State
    # The saved states. With none asked for, the final one.
    xs: State
    # The trackers' last states, of which `run` gives their results.
    tracked: Tracked
    status: Status
    ok: Bool[Array, "..."]
    # With a rate that was given, whether a ramped jump led to a zero of it.
    overshot: Bool[Array, "..."] | None
    # With `Jumps` in float32, a count that is too large to show how it has changed, or else 0.
    blurred: Float[Array, "..."] | None
    # With the score, 0 with the derivative of the log likelihood of the large jumps.
    score: Float[Array, "..."] | None


class Simulation(Record):
    """All that a path needs, but for its number. It holds none of the user's functions."""

    model: Model
    noise: AbstractNoise
    grid: TimeGrid
    blocks: Blocks
    x0: State
    saving: Saving
    scored: bool = eqx.field(static=True, default=False)

    def path(self, number: Int[Array, ""]) -> Ends:
        """Simulate the path with this number."""
        return self.ends(*self.run(number))

    def run(self, number: Int[Array, ""]) -> tuple[PathState, State | None, Array | None]:
        """A path's last state, its saved ones, and the score of the jumps in its increments."""
        stepper = Stepper(self.model, self.noise.interior, number.astype(jnp.int32))

        def through_block(carry: PyTree, block: Block) -> tuple[PyTree, PyTree]:
            (state, rows, jumps), (increments, count) = carry, self.noise.draw(block)
            continuous = None
            if self._saves_between:
                assert isinstance(self.noise, Noise) and isinstance(self.saving, SavedTimes)
                continuous, jumps = self.noise.draw_apart(block, jumps, self.saving.next_in_step)
            (state, rows), xs = _scan(
                lambda *both: self._step(stepper, *both),
                (state, rows),
                (block.steps, increments, continuous),
            )
            return (state, rows, jumps), (
                xs,
                count,
                self.noise.score(block) if self.scored else None,
            )

        start = stepper.init(self.grid.t0, self.x0)
        carry = start, self._empty_rows(start), self._empty_jumps()
        (state, rows, jumps), (xs, counts, scores) = scan_blocks(
            through_block, carry, stepper.path, self.blocks
        )
        status = state.status
        if self.noise.max_jumps is not None:
            status = status.failing(counts.sum() > self.noise.max_jumps, Cause.TOO_MANY_JUMPS)
        saved = self._saved(stepper, state, xs, rows, jumps)
        return state._replace(status=status), saved, scores.sum() if self.scored else None

    def ends(self, state: PathState, xs: State | None, score: Array | None) -> Ends:
        """Those of a path that has taken its last step. `score` is what its streams do not hold."""
        # A state that is not finite stays so. One between the grid's times can fail alone.
        finite = is_finite((state.x, xs) if self._saves_between else state.x)
        status = state.status.failing(~finite, Cause.NOT_FINITE)
        xs = jax.tree.map(lambda leaf: leaf[None], state.x) if xs is None else xs
        overshot = state.clocks.overshot if any(self.model.has_rate) and not self.scored else None
        score = None if score is None else only_derivative(sum(state.scores, score))
        blurred = self._blurred(state)
        return Ends(state.x, xs, state.tracked, status, status.ok, overshot, blurred, score)

    def _blurred(self, state: PathState) -> Float[Array, ""] | None:
        if not self.model.sizes or state.position.remainder is None:
            return None
        x0, x, hidden = (ravel_pytree(part)[0] for part in (self.x0, *state.position))
        blurred = (abs(hidden) >= 1) & (abs(x - x0) < _VISIBLE_CHANGE * abs(x0))
        return lax.stop_gradient(jnp.where(blurred, abs(x0), 0).max(initial=0))

    def _step(self, stepper: Stepper, carry: PyTree, inputs: PyTree) -> tuple[PyTree, State | None]:
        (state, rows), (number, increments, continuous) = carry, inputs
        if isinstance(self.saving, SavedTimes):
            record = self._record(state, continuous)
            rows = self.saving.write(rows, jnp.minimum(number, self.grid.steps), record)

        def take(state: PathState) -> PathState:
            return stepper.step(state, self.grid.at(number), increments)

        if self.blocks.count * self.blocks.length == self.grid.steps:
            after = take(state)
        else:  # Spare steps touch no value and no derivative.
            after = lax.cond(number < self.grid.steps, take, lambda state: state, state)
        return (after, rows), after.x if self.saving == "steps" else None

    @property
    def _saves_between(self) -> bool:
        return isinstance(self.saving, SavedTimes) and self.saving.fraction is not None

    def _record(self, state: PathState, continuous: Array | None) -> PyTree:
        """What a saved time needs of the start of its step."""
        return (state._replace(tracked={}), continuous) if self._saves_between else state.x

    def _no_increments(self) -> Float[Array, " components"] | None:
        return self.noise.interior and jnp.zeros_like(self.noise.interior.volatility)

    def _empty_rows(self, start: PathState) -> PyTree:
        if not isinstance(self.saving, SavedTimes):
            return None
        return self.saving.empty(self._record(start, self._no_increments()))

    def _empty_jumps(self) -> Float[Array, "components times+1"] | None:
        """For the summed jumps that come before each saved time in its step."""
        if not isinstance(self.saving, SavedTimes) or not self._saves_between:
            return None
        if self.noise.interior is None:
            raise ValueError(
                "This scheme draws whole steps, so save_at must be concrete times on the grid. "
                'Choose steps so that they are, use save_at="steps", or use the default scheme.'
            )
        return self.saving.empty(self._no_increments()).T

    def _saved(
        self, stepper: Stepper, last: PathState, xs: Any, rows: PyTree, jumps: Any
    ) -> State | None:
        saving, steps = self.saving, self.grid.steps
        if saving == "steps":
            return jax.tree.map(
                lambda x0, v: jnp.concatenate([x0[None], join_blocks(v, steps)]), self.x0, xs
            )
        if not isinstance(saving, SavedTimes):
            return None
        rows = saving.write(rows, steps, self._record(last, self._no_increments()))
        if not self._saves_between:
            return saving.read(rows, saving.step)
        untracked = stepper._replace(model=dataclasses.replace(self.model, trackers=None))
        return states_between(untracked, self.grid, saving, rows, jumps.T[:-1])


def scan_blocks(
    visit: Callable[[T, Block], tuple[T, PyTree]], carry: T, path: Int[Array, ""], blocks: Blocks
) -> tuple[T, PyTree]:
    """`lax.scan` over a path's blocks. A gradient runs each again, rather than store them all."""

    def visit_number(carry: T, number: Array) -> tuple[T, PyTree]:
        return visit(carry, Block(path, number, blocks))

    if blocks.count == 1:
        return _scan(visit_number, carry, np.zeros(1, np.int32))
    numbers = jnp.arange(blocks.count, dtype=jnp.int32)
    return lax.scan(jax.checkpoint(visit_number, prevent_cse=False), carry, numbers)


def _scan(
    visit: Callable[[T, Any], tuple[T, PyTree]], carry: T, inputs: PyTree
) -> tuple[T, PyTree]:
    """`lax.scan`, but one round is no loop, so that a gradient computes no unused carry."""
    if len(jax.tree.leaves(inputs)[0]) > 1:
        return lax.scan(visit, carry, inputs)
    carry, output = visit(carry, jax.tree.map(lambda leaf: jnp.asarray(leaf[0]), inputs))
    return carry, jax.tree.map(lambda leaf: leaf[None], output)


def join_blocks(
    by_block: Float[Array, "blocks length ..."], steps: int
) -> Float[Array, "steps ..."]:
    return by_block.reshape(len(by_block) * by_block.shape[1], *by_block.shape[2:])[:steps]
