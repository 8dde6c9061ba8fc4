"""One step of one path.

A step is: while a jump is due, move to it and take it; then move to the step's end. The solver
makes every move. Where the noise has summed a step's jumps into its increment, none is ever due.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._core.arrays import choose
from .._core.loops import repeat
from .._core.paths import any_path
from .._core.special import safe_sqrt
from .._core.sums import Sum
from ..grid import Step
from ..noise.interior import Interior
from ..noise.small_jumps import MOST_JUMPS_IN_A_BLOCK
from ..noise.streams import JumpStream
from ..terms.state import State, is_finite
from .clocks import Clocks, Scalar
from .interval import Interval
from .jump import NextJump
from .model import Increments, Model, Tracked
from .status import Cause, Status

_SECOND_ORDER = (
    "With Jumps or JumpAdapted, second derivatives are not pathwise. Take differences of jax.grad "
    "on one key."
)
# The streams of the source that the trackers' bridges use.
_EXTREMES, _PASSAGES = 2**30, 2**28


class PathState(NamedTuple):
    """All that a path carries from one step to the next."""

    # The state, as the sum of its changes.
    position: Sum
    tracked: Tracked
    clocks: Clocks
    status: Status
    # With the score, each stream's has the derivative of the log likelihood of its jumps so far.
    scores: tuple[Scalar, ...]

    @property
    def x(self) -> State:
        return self.position.value


class InStep(NamedTuple):
    """A path at the start of a step, or just after a jump in it."""

    state: PathState
    # The share of the step that has passed, and the increments that are still to come.
    passed: Sum
    increments: Increments
    # Each stream's arrivals in a whole step. They hold until the next jump.
    speeds: tuple[Scalar, ...]

    @property
    def elapsed(self) -> Scalar:
        return self.passed.value

    def left(self, until: Scalar | float = 1.0) -> Scalar:
        """The share of the step from here to `until`, which rounding may just have passed."""
        return jnp.where(until < self.elapsed, 0, until - self.elapsed)

    def is_due(self, until: Scalar | float) -> Bool[Array, ""]:
        """Whether a jump comes before the share `until` of the step."""
        return self.state.clocks.fires_within(self.speeds, self.left(until))


class Stepper(NamedTuple):
    """A model with the noise inside the steps of one path."""

    model: Model
    interior: Interior | None
    path: Int[Array, ""]

    @property
    def streams(self) -> tuple[JumpStream, ...]:
        return self.interior.streams if self.interior else ()

    def init(self, t0: Scalar, x0: State) -> PathState:
        tracked = self.model.trackers.init(t0, x0) if self.model.trackers else {}
        rates, leaves = self.model.rates, range(1, 1 + len(jax.tree.leaves(x0)))
        may_explode = rates is not None and any(map(rates.reads, leaves))
        clocks = Clocks.at_start(self.interior, self.path, may_explode)
        scored = self.interior is not None and self.interior.scored
        scores = (jnp.zeros_like(t0),) * len(self.streams) if scored else ()
        return PathState(Sum.of(x0), tracked, clocks, Status.at_start(t0.dtype), scores)

    def step(self, state: PathState, step: Step, increments: Increments) -> PathState:
        def to_end(here: InStep) -> PathState:
            rest = here.left()
            moved, status = self.move(here, step, rest, here.increments)
            tracked = self._track(here, step, rest, step.end, moved.value, None)
            clocks = here.state.clocks.run_down(here.speeds, rest)
            return PathState(moved, tracked, clocks, status, here.state.scores)

        here = self.enter(state, step, increments)
        if not self.streams:
            return to_end(here)
        # With no jump, the paths share their time and the step's length, and the work on those.
        jumps = any_path(here.is_due(1.0))
        return lax.cond(jumps, lambda: to_end(self.take_jumps(here, step)), lambda: to_end(here))

    def move(
        self, here: InStep, step: Step, span: Scalar, increments: Increments
    ) -> tuple[Sum, Status]:
        """The state after the share `span` of the step, in which no jump is due."""
        t, x = _time(step, here.elapsed), here.state.x
        position, status = here.state.position, here.state.status
        if (staged := self.model.move) is None:
            return position, status
        small_jumps = self.interior.small_jumps if self.interior else ()
        # Computing the coefficients again is cheaper than storing them for a gradient.
        move = jax.checkpoint(lambda *arguments: staged(*arguments), prevent_cse=False)
        result, flaws = move(t, x, span * step.length, increments, small_jumps)
        moved = position.plus(result) if self.model.gives_change else position.replaced(result)
        for not_zero, not_smooth in flaws:
            status = status.failing(not_zero & is_finite(x), Cause.SIZE_NOT_ZERO, t)
            status = status.failing(not_smooth & is_finite(x), Cause.SIZE_NOT_SMOOTH, t)
        return _nan_unless(status.ok, moved) if flaws else moved, status

    def enter(
        self, state: PathState, step: Step, increments: Increments, passed: Sum | None = None
    ) -> InStep:
        """Read the rates, and check them."""
        here = InStep(state, passed or Sum.of(jnp.zeros_like(step.length)), increments, ())
        if self.interior is None or not self.streams:
            return here
        t = _time(step, here.elapsed)
        rates = self.model.stream_rates(self.interior.kinds, t, state.x)
        held, length, streams = lax.stop_gradient((rates, step.length, self.streams))
        speeds = tuple(r * (length * s.thresholds[-1]) for r, s in zip(held, streams, strict=True))
        usual = [
            (r >= 0) & (speed <= MOST_JUMPS_IN_A_BLOCK)
            for r, speed in zip(held, speeds, strict=True)
        ]
        if passed is not None:
            usual.append(~state.clocks.need_look(self.interior.max_jumps))
        state, speeds = lax.cond(
            any_path(~functools.reduce(jnp.logical_and, usual, state.status.ok)),
            lambda: self._examined(state, lax.stop_gradient(t), held, speeds),
            lambda: (state, speeds),
        )
        if state.scores:
            # The rest of the step is charged now, so that a gradient needs nothing after its jumps.
            due = self._expected_jumps(rates, here.left() * step.length)
            state = state._replace(scores=tuple(map(jnp.subtract, state.scores, due)))
        return here._replace(state=state, speeds=speeds)

    def _expected_jumps(self, rates: Sequence[Scalar], time: Scalar) -> list[Scalar]:
        pairs = zip(rates, self.streams, strict=True)
        return [rate * time * stream.intensity.sum() for rate, stream in pairs]

    def _examined(
        self, state: PathState, t: Scalar, rates: tuple[Scalar, ...], speeds: tuple[Scalar, ...]
    ) -> tuple[PathState, tuple[Scalar, ...]]:
        """A path that has failed becomes NaN, and has no more jumps."""
        assert self.interior is not None
        position, _, clocks, status, _ = state
        clocks, too_many = clocks.looked_at(t, self.interior.max_jumps)
        status = status.failing(too_many, Cause.TOO_MANY_JUMPS, clocks.jumps.astype(t.dtype))
        # A ramped pass goes on at a negative rate, since its own partial jumps may have led there.
        ramped = jnp.concatenate([one.ramped for one in self.streams]).any() & (clocks.jumps > 0)
        finite, overshot = is_finite(state.x), clocks.overshot
        for rate, speed in zip(rates, speeds, strict=True):
            mirrored, huge = ramped & (rate < 0), ~(abs(speed) <= MOST_JUMPS_IN_A_BLOCK)
            bad = ~(rate >= 0) & ~mirrored
            status = status.failing(~finite & (bad | huge), Cause.NOT_FINITE)
            status = status.failing(bad, Cause.BAD_RATE, rate).failing(huge, Cause.HUGE_RATE, rate)
            overshot |= finite & mirrored
        clocks = clocks._replace(overshot=overshot)
        position = _nan_unless(status.ok, position)
        state = state._replace(position=position, clocks=clocks, status=status)
        return state, tuple(jnp.where(status.ok, abs(speed), 0) for speed in speeds)

    def take_jumps(self, here: InStep, step: Step, until: Scalar | float = 1.0) -> InStep:
        """Take the path through its jumps before the share `until` of the step."""
        if not self.streams:
            return here

        def is_due(here: InStep) -> Bool[Array, ""]:
            return here.is_due(until)

        def take_next(here: InStep) -> InStep:
            state, increments, passed = self._past_jump(_with_constant_times(here), step, until)
            return self.enter(state, step, increments, passed)

        last = repeat(is_due, take_next, here, _SECOND_ORDER, lambda here: here.state.scores)
        return _with_constant_times(last)

    def next_jump(self, here: InStep, step: Step, until: Scalar | float = 1.0) -> NextJump:
        """Find when it comes, and draw its numbers and the Brownian motions up to it."""
        assert self.interior is not None
        interior, marks = self.interior, self.model.marks
        clocks, rest = here.state.clocks, here.left()
        span, fired = clocks.first_to_fire(here.speeds, here.left(until))
        stream = jnp.maximum(fired, 0) if len(self.streams) > 1 else 0
        count = 1 + clocks.count_of(stream)
        normals = interior.source.stream(stream + 1).several_normals(
            self.path, count, marks + len(here.increments), interior.dtype
        )
        increments = interior.bridge(here.increments, step.length, span, rest, normals[marks:])
        numbers = interior.jump_numbers(self.path, stream, count)
        arrivals = tuple(one.draw(numbers.choice, numbers.rank) for one in self.streams)
        return NextJump(fired, span, increments, arrivals, normals[:marks], numbers.later_wait)

    def _past_jump(
        self, here: InStep, step: Step, until: Scalar | float
    ) -> tuple[PathState, Increments, Sum]:
        """The state just after the next jump, the increments still to come, and the time.

        If no jump is due, they are as they were.
        """
        assert self.interior is not None
        jump = self.next_jump(here, step, until)
        due = jump.stream >= 0
        span = jnp.where(due, jump.span, 0)
        passed = here.passed.plus(span, may_be_large=False)
        t = jnp.minimum(_time(step, passed.value), step.end)
        moved, status = self.move(here, step, jump.span, jump.increments)

        start = _time(step, here.elapsed), here.state.x
        change, off = jump.change(self.model, self.interior, start, (t, moved.value), step.length)
        after, old = moved.plus_jump(change), here.state
        tracked = self._track(here, step, jump.span, t, moved.value, after.value)
        position, tracked, status = choose(
            due, (after, tracked, status), (old.position, old.tracked, old.status)
        )
        clocks = old.clocks._replace(overshot=old.clocks.overshot | off)
        clocks = clocks.run_down(here.speeds, span).after_jump(jump.stream, jump.later_wait)
        increments = here.increments - jnp.where(due, jump.increments, 0)
        if scores := old.scores:
            rates = self.model.stream_rates(self.interior.kinds, *start)
            undue = self._expected_jumps(rates, here._replace(passed=passed).left() * step.length)
            of_jump = (jump.score(number, rate * step.length) for number, rate in enumerate(rates))
            scores = tuple(a + (b + c) for a, b, c in zip(scores, undue, of_jump, strict=True))
        return PathState(position, tracked, clocks, status, scores), increments, passed

    def _track(
        self,
        here: InStep,
        step: Step,
        span: Scalar,
        t: Scalar,
        last: State,
        after_jump: State | None,
    ) -> Tracked:
        """The trackers' states after an interval, which ends at a jump or else on the grid."""
        trackers, on_grid = self.model.trackers, after_jump is None
        x, tracked, clocks = here.state.x, here.state.tracked, here.state.clocks
        if trackers is None or trackers.follow is None:
            return trackers.update(tracked, t, last) if trackers and on_grid else tracked
        assert self.interior is not None
        deviations = self.interior.volatility * safe_sqrt(span * step.length)
        source, number = self.interior.source, step.number + clocks.jumps
        normals = source.stream(_EXTREMES).several_normals(
            self.path, number, len(deviations), t.dtype
        )
        seed = source.stream(_PASSAGES).words(self.path, number)
        ends = last, last if on_grid else after_jump
        interval = Interval(
            _time(step, here.elapsed), t, x, *ends, jnp.array(on_grid), normals, seed
        )
        return trackers.follow(tracked, interval, deviations, self.interior.small_jumps)


def _nan_unless(ok: Bool[Array, ""], x: Sum) -> Sum:
    return x._replace(value=jax.tree.map(lambda leaf: jnp.where(ok, leaf, jnp.nan), x.value))


def _time(step: Step, elapsed: Scalar) -> Scalar:
    return step.start + elapsed * step.length


def _with_constant_times(here: InStep) -> InStep:
    """Jump times have no derivative, and a square root at 0 would make NaN of one that is 0."""
    held = lax.stop_gradient(here)
    position = held.state.position._replace(value=here.state.x)
    state = held.state._replace(
        position=position, tracked=here.state.tracked, scores=here.state.scores
    )
    return held._replace(state=state, increments=here.increments)
