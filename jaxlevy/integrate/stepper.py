"""One step of one path.

A step is: while a jump is due, move to it and take it; then move to the step's end. The solver
makes every move. Where the noise has summed a step's jumps into its increment, none is ever due.
"""

import functools
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._core.derivatives import frozen
from .._core.loops import repeat
from .._core.paths import any_path
from .._core.special import safe_sqrt
from ..grid import Step
from ..noise.interior import Interior, JumpNumbers
from ..noise.small_jumps import MOST_JUMPS_IN_A_BLOCK
from ..noise.streams import Arrival, JumpStream
from ..terms.state import State, is_finite
from .clocks import Clocks, Scalar
from .interval import Interval
from .model import Increments, Model, Tracked
from .status import Cause, Status

T = TypeVar("T")

_SECOND_ORDER = (
    "With Jumps or JumpAdapted, second derivatives are not pathwise. Take differences of jax.grad "
    "on one key."
)
# A jump that leaves less than this share of its rate has ended it.
_SWITCHED_OFF = 1e-3
# The stream of the source that the trackers' bridges use.
_EXTREMES = 2**30


class PathState(NamedTuple):
    """All that a path carries from one step to the next."""

    x: State
    tracked: Tracked
    clocks: Clocks
    status: Status


class InStep(NamedTuple):
    """A path at the start of a step, or just after a jump in it."""

    state: PathState
    # The share of the step that has passed, and the increments that are still to come.
    elapsed: Scalar
    increments: Increments
    # For each stream, its rate and its arrivals in a whole step. They hold until the next jump.
    rates: tuple[Scalar, ...]
    speeds: tuple[Scalar, ...]

    def is_due(self, until: Scalar | float) -> Bool[Array, ""]:
        """Whether a jump comes before the share `until` of the step."""
        return self.state.clocks.fires_within(self.speeds, until - self.elapsed)


class NextJump(NamedTuple):
    """With no jump left in the step, `stream` is -1, and the interval ends with the step."""

    stream: Int[Array, ""]
    # The interval up to it: its share of the step, and its increments.
    span: Scalar
    increments: Increments
    numbers: JumpNumbers
    marks: Float[Array, " marks"]


def choose(condition: Bool[Array, ""], chosen: T, other: T) -> T:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, other)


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
        clocks = Clocks.at_start(self.interior, self.path)
        return PathState(x0, tracked, clocks, Status.at_start(t0.dtype))

    def step(self, state: PathState, step: Step, increments: Increments) -> PathState:
        def to_end(here: InStep) -> PathState:
            rest = 1 - here.elapsed
            x, status = self.move(here, step, rest, here.increments)
            tracked = self._track(here, step, rest, step.end, x, None)
            return PathState(x, tracked, here.state.clocks.run_down(here.speeds, rest), status)

        here = self.enter(state, step, increments)
        if not self.streams:
            return to_end(here)
        # With no jump, the paths share their time and the step's length, and the work on those.
        jumps = any_path(here.is_due(1.0))
        return lax.cond(jumps, lambda: to_end(self.take_jumps(here, step)), lambda: to_end(here))

    def move(
        self, here: InStep, step: Step, span: Scalar, increments: Increments
    ) -> tuple[State, Status]:
        """The state after the share `span` of the step, in which no jump is due."""
        t, (x, _, _, status) = _time(step, here.elapsed), here.state
        small_jumps = self.interior.small_jumps if self.interior else ()
        # Computing the coefficients again is cheaper than storing them for a gradient.
        move = jax.checkpoint(lambda *arguments: self.model.move(*arguments), prevent_cse=False)
        moved, flaws = move(t, x, span * step.length, increments, small_jumps)
        for not_zero, not_smooth in flaws:
            status = status.failing(not_zero & is_finite(x), Cause.SIZE_NOT_ZERO, t)
            status = status.failing(not_smooth & is_finite(x), Cause.SIZE_NOT_SMOOTH, t)
        return _nan_unless(status.ok, moved) if flaws else moved, status

    def enter(
        self, state: PathState, step: Step, increments: Increments, elapsed: Scalar | None = None
    ) -> InStep:
        """Read the rates, and check them."""
        elapsed = jnp.zeros_like(step.length) if elapsed is None else elapsed
        if self.interior is None or not self.streams:
            return InStep(state, elapsed, increments, (), ())
        of_terms = self.model.rates(_time(step, elapsed), state.x) if self.model.rates else ()
        rates = tuple((*of_terms, jnp.ones_like(elapsed))[kind] for kind in self.interior.kinds)
        held, length, streams = lax.stop_gradient((rates, step.length, self.streams))
        speeds = tuple(
            abs(r) * (length * s.thresholds[-1]) for r, s in zip(held, streams, strict=True)
        )
        usual = [
            (r >= 0) & (speed <= MOST_JUMPS_IN_A_BLOCK)
            for r, speed in zip(held, speeds, strict=True)
        ]
        state, speeds = lax.cond(
            any_path(~functools.reduce(jnp.logical_and, usual, state.status.ok)),
            lambda: self._with_unusual_rates(state, held, speeds),
            lambda: (state, speeds),
        )
        return InStep(state, elapsed, increments, rates, speeds)

    def _with_unusual_rates(
        self, state: PathState, rates: tuple[Scalar, ...], speeds: tuple[Scalar, ...]
    ) -> tuple[PathState, tuple[Scalar, ...]]:
        """A path that has failed becomes NaN, and has no more jumps."""
        x, tracked, clocks, status = state
        # A ramped pass goes on at a negative rate, since its own partial jumps may have led there.
        ramped = jnp.concatenate([one.ramped for one in self.streams]).any() & (clocks.jumps > 0)
        finite, overshot = is_finite(x), clocks.overshot
        for rate, speed in zip(rates, speeds, strict=True):
            mirrored, huge = ramped & (rate < 0), ~(speed <= MOST_JUMPS_IN_A_BLOCK)
            bad = ~(rate >= 0) & ~mirrored
            status = status.failing(~finite & (bad | huge), Cause.NOT_FINITE)
            status = status.failing(bad, Cause.BAD_RATE, rate).failing(huge, Cause.HUGE_RATE, rate)
            overshot |= finite & mirrored
        state = PathState(
            _nan_unless(status.ok, x), tracked, clocks._replace(overshot=overshot), status
        )
        return state, tuple(jnp.where(status.ok, speed, 0) for speed in speeds)

    def take_jumps(self, here: InStep, step: Step, until: Scalar | float = 1.0) -> InStep:
        """Take the path through its jumps before the share `until` of the step."""
        if not self.streams:
            return here

        def is_due(here: InStep) -> Bool[Array, ""]:
            return here.is_due(until)

        def take_next(here: InStep) -> InStep:
            here = _with_constant_times(here)
            state, increments, elapsed = choose(
                is_due(here),
                self._past_jump(here, step),
                (here.state, here.increments, here.elapsed),
            )
            return self.enter(state, step, increments, elapsed)

        return _with_constant_times(repeat(is_due, take_next, here, _SECOND_ORDER))

    def next_jump(self, here: InStep, step: Step) -> NextJump:
        """Find when it comes, and draw its numbers and the Brownian motions up to it."""
        assert self.interior is not None
        interior, marks = self.interior, self.model.marks
        clocks, rest = here.state.clocks, 1 - here.elapsed
        span, fired = clocks.first_to_fire(here.speeds, rest)
        stream = jnp.maximum(fired, 0) if len(self.streams) > 1 else 0
        count = 1 + clocks.count_of(fired)
        normals = interior.source.stream(stream + 1).several_normals(
            self.path, count, marks + len(here.increments), interior.dtype
        )
        increments = interior.bridge(here.increments, step.length, span, rest, normals[marks:])
        numbers = interior.jump_numbers(self.path, stream, count)
        return NextJump(fired, span, increments, numbers, normals[:marks])

    def _past_jump(self, here: InStep, step: Step) -> tuple[PathState, Increments, Scalar]:
        """The state just after the next jump, the increments still to come, and the time."""
        assert self.interior is not None and self.interior.most_jumps is not None
        jump, most = self.next_jump(here, step), self.interior.most_jumps
        elapsed = jnp.minimum(here.elapsed + jump.span, 1)
        t = jnp.minimum(_time(step, elapsed), step.end)
        before, status = self.move(here, step, jump.span, jump.increments)
        arrivals = [one.draw(jump.numbers.choice, jump.numbers.rank) for one in self.streams]
        after = before
        for number, arrival in enumerate(arrivals):
            fires = jump.stream == number
            change = self._size(number, fires, arrival, jump.marks, (t, before), here, step)
            scale = arrival.scale(jnp.where(fires, here.rates[number] * step.length, 1))
            after = jax.tree.map(lambda x, dx, scale=scale: x + scale * dx, after, change)

        clocks = here.state.clocks.run_down(here.speeds, jump.span)
        clocks = clocks.after_jump(jump.stream, jump.numbers.next_wait)
        if any(self.model.has_rate):
            off = self._switches_off(jump.stream, arrivals, t, before, after)
            clocks = clocks._replace(overshot=clocks.overshot | off)
        status = status.failing(clocks.jumps > most, Cause.TOO_MANY_JUMPS, most.astype(t.dtype))
        tracked = self._track(here, step, jump.span, t, before, after)
        return PathState(after, tracked, clocks, status), here.increments - jump.increments, elapsed

    def _size(
        self,
        stream: int,
        fires: Bool[Array, ""],
        arrival: Arrival,
        marks: Array,
        at: tuple[Scalar, State],
        here: InStep,
        step: Step,
    ) -> State:
        """The change that a stream's jump makes, or 0. A jump not taken is in no derivative."""
        assert self.interior is not None
        kind, nothing = self.interior.kinds[stream], jax.tree.map(jnp.zeros_like, at[1])
        if kind < len(self.model.sizes):
            size = self.model.sizes[kind]
            return lax.cond(fires, lambda: size(*at, arrival.z, marks), lambda: nothing)
        # Under `vmap`, a `cond` would copy sigma's parameters for each path.
        assert self.model.driver_jump is not None
        at = choose(fires, at, (_time(step, here.elapsed), here.state.x))
        return choose(fires, self.model.driver_jump(*at, arrival.z, arrival.component), nothing)

    def _switches_off(
        self, fired: Array, arrivals: list[Arrival], t: Scalar, before: State, after: State
    ) -> Bool[Array, ""]:
        """Whether a ramped jump takes its own rate to 0, as past the kink of a clipped one."""
        assert self.interior is not None and self.model.rates is not None
        rates, t, states = frozen((self.model.rates, t, (before, after)))
        ramped = [
            ((fired == number) & arrivals[number].ramped, kind)
            for number, kind in enumerate(self.interior.kinds)
            if kind < len(self.model.sizes)
        ]

        def compare() -> Array:
            was, now = (rates(t, x) for x in states)
            ends = [r & (now[k] >= 0) & (now[k] < _SWITCHED_OFF * was[k]) for r, k in ramped]
            return jnp.stack(ends).any()

        wanted = any_path(functools.reduce(jnp.logical_or, (r for r, _ in ramped)))
        return lax.cond(wanted, compare, lambda: jnp.zeros((), bool))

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
        x, tracked, clocks, _ = here.state
        if trackers is None or trackers.follow is None:
            return trackers.update(tracked, t, last) if trackers and on_grid else tracked
        assert self.interior is not None
        deviations = self.interior.volatility * safe_sqrt(span * step.length)
        normals = self.interior.source.stream(_EXTREMES).several_normals(
            self.path, step.number + clocks.jumps, len(deviations) + 2, t.dtype
        )
        ends = last, last if on_grid else after_jump
        interval = Interval(_time(step, here.elapsed), t, x, *ends, jnp.array(on_grid), normals)
        return trackers.follow(tracked, interval, deviations, self.interior.small_jumps)


def _nan_unless(ok: Bool[Array, ""], x: State) -> State:
    return jax.tree.map(lambda leaf: jnp.where(ok, leaf, jnp.nan), x)


def _time(step: Step, elapsed: Scalar) -> Scalar:
    return step.start + elapsed * step.length


def _with_constant_times(here: InStep) -> InStep:
    """Jump times have no derivative, and a square root at 0 would make NaN of one that is 0."""
    clocks, status, elapsed, speeds = lax.stop_gradient(
        (*here.state[2:], here.elapsed, here.speeds)
    )
    state = here.state._replace(clocks=clocks, status=status)
    return here._replace(state=state, elapsed=elapsed, speeds=speeds)
