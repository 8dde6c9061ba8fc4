"""The parts of one turn of the event loop, for all the paths of a chunk at once."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._core.cpu import materialise, split_vectors
from .._core.derivatives import frozen
from .._core.loops import Output
from .._core.piecewise import read
from .._core.special import safe_sqrt
from ..grid import Steps, TimeGrid
from ..schemes.base import Probes
from ..schemes.ordered import OrderedNoise
from ..schemes.small_jumps import MOST_JUMPS_IN_A_BLOCK
from ..solver.state import State, is_finite
from ..solver.stretch import Stretch
from .clocks import Cause, Clocks, Drawn, Lanes, Leading, draw_jumps, first_to_fire, streams_of
from .event_motion import EventMotion
from .lanes import choose, each_lane, only_lanes
from .motion import Position

# A jump that leaves less than this share of its rate has ended it.
_SWITCHED_OFF = 1e-3
# Streams of the source that neither the grid nor the jumps use.
_EXTREMES, _PROBES = 2**30, 2**29


class Leg(NamedTuple):
    """Some consecutive steps for some paths."""

    paths: Int[Array, " lanes"]
    grid: TimeGrid
    # The first of its steps to take. They go on for as many as `normals` has rows, or to its end.
    first_step: Int[Array, ""]
    # How many steps the paths have behind them.
    steps_taken: Int[Array, ""]
    # Each Brownian motion's increments over their deviations.
    normals: Float[Array, "motions rows lanes"]

    @property
    def rows(self) -> int:
        return self.normals.shape[1]

    @property
    def length(self) -> Int[Array, ""]:
        return jnp.minimum(self.rows, self.grid.steps - self.first_step)


class Inputs(NamedTuple):
    """What every turn reads. `thresholds` are those of each stream."""

    motion: EventMotion
    noise: OrderedNoise
    thresholds: list[Array]
    leading: Leading | None
    leg: Leg
    probes: Probes | None


class Place(NamedTuple):
    """A time in a step, by the share of the step that is left, and the Brownian motions there."""

    rest: Lanes
    brownian: tuple[Lanes, ...]

    @classmethod
    def at_start(cls, lanes: int, motions: int, dtype: DTypeLike) -> "Place":
        return cls(jnp.ones(lanes, dtype), (jnp.zeros(lanes, dtype),) * motions)

    def towards(self, end: "Place", rest: Lanes, normals: Any) -> "Place":
        """A place on the Brownian bridge from here to `end`."""
        whole, span = self.rest - end.rest, jnp.maximum(self.rest - rest, 0)
        share = jnp.minimum(span / jnp.where(whole > 0, whole, 1), 1)
        deviation = jnp.sqrt(span * (1 - share))
        motions = zip(self.brownian, end.brownian, normals, strict=True)
        return Place(rest, tuple(a + share * (b - a) + deviation * g for a, b, g in motions))


class Progress(NamedTuple):
    """Where each path is: in which row of the leg, and where in that step."""

    position: Position
    row: Int[Array, " lanes"]
    place: Place
    # With probes: the number of the next one, and the place of the last one in this stretch.
    probed: tuple[Int[Array, " lanes"], Place] | None


class Plan(NamedTuple):
    """Each path's next stretch, of which only `step` and `rates` have a derivative."""

    step: Steps
    start: Lanes
    rates: tuple[Lanes, ...]
    # The arrivals that each stream would have in a whole step.
    speeds: list[Lanes]
    span: Lanes
    # The stream whose jump ends the stretch, or -1.
    fired: Int[Array, " lanes"]
    clocks: Clocks


class Turn:
    """One turn of the loop, for the paths that are `active`."""

    def __init__(self, inputs: Inputs, state: Progress, backward: bool):
        self.motion, self.noise, self.thresholds, self.leading, self.leg, self.probes = inputs
        self.state, self.backward, self.active = state, backward, state.row < self.leg.length
        self.row = jnp.minimum(state.row, self.leg.rows - 1)
        self.dtype, self.lanes = self.leg.normals.dtype, len(self.leg.paths)

    def _call(
        self, wanted: Array, function: Callable[..., PyTree], *own: PyTree, shared: PyTree = ()
    ) -> PyTree:
        run = functools.partial(only_lanes, wanted) if self.backward else each_lane
        return run(function, *own, shared=shared)

    def _vector(self, entries: Sequence[Lanes]) -> PyTree:
        return split_vectors(
            jnp.stack(entries) if entries else jnp.zeros((0, self.lanes), self.dtype), 2
        )

    def plan(self) -> Plan:
        """Read the rates, and find where each stretch ends."""
        (x, _, clocks), rest = self.state.position, self.state.place.rest
        assert clocks is not None
        step = self.leg.grid.at(self.leg.first_step + self.row)
        start = step.start + (1 - rest) * step.length
        rates = self._call(self.active, self.motion.rates, start, x)
        sound, stop, overshot = self.active & each_lane(is_finite, x), clocks.stop, clocks.overshot
        streams, speeds = streams_of(self.noise), []
        may_overshoot = (clocks.jumps > 0) & jnp.any(
            jnp.array([s.ramped.any() for _, s in streams])
        )
        for (kind, _), edges in zip(streams, self.thresholds, strict=True):
            rate, length = lax.stop_gradient((rates[kind], step.length))
            speeds.append(abs(rate) * length * edges[-1])
            mirrored = sound & may_overshoot & (rate < 0)
            stop = stop.noting(sound & ~(rate >= 0) & ~mirrored, Cause.BAD_RATE, rate)
            stop = stop.noting(
                sound & ~(speeds[-1] <= MOST_JUMPS_IN_A_BLOCK), Cause.HUGE_RATE, rate
            )
            overshot |= mirrored
        speeds = [jnp.where(sound & (stop.cause == Cause.NONE), speed, 0) for speed in speeds]
        span, fired = first_to_fire(clocks, speeds, rest)
        clocks = clocks._replace(stop=stop, overshot=overshot)
        return Plan(step, start, rates, speeds, span, fired, clocks)

    def draw(self, plan: Plan) -> Drawn:
        """The jumps that end the stretches."""
        normals = self.motion.marks + self.motion.motions
        if not plan.speeds:
            return Drawn((), plan.span, (jnp.zeros_like(plan.span),) * normals)
        tables = self.noise, self.thresholds, self.leading
        return draw_jumps(*tables, normals, self.leg.paths, plan.clocks, plan.fired)

    def step_start(self) -> Place:
        return Place.at_start(self.lanes, self.motion.motions, self.dtype)

    def step_end(self) -> Place:
        cell = self.row * self.lanes + jnp.arange(self.lanes, dtype=jnp.int32)
        totals = tuple(materialise(read(normals.ravel(), cell)) for normals in self.leg.normals)
        return Place(jnp.zeros(self.lanes, self.dtype), totals)

    def stretch_end(self, plan: Plan, drawn: Drawn) -> Place:
        here, step_end = self.state.place, self.step_end()
        at_jump = here.towards(step_end, here.rest - plan.span, drawn.normals[self.motion.marks :])
        return choose(plan.fired >= 0, at_jump, step_end)

    def probe(self, end: Place) -> tuple[Bool[Array, " lanes"], Place]:
        """Which paths have a saved time in their stretch, and its place."""
        assert self.probes is not None and self.state.probed is not None
        number, last = self.state.probed
        index, step, fraction = (read(v, jnp.minimum(number, len(v) - 1)) for v in self.probes)
        due = self.active & (number < len(self.probes.step)) & (1 - fraction >= end.rest)
        due &= step == self.leg.first_step + self.row
        source = self.noise.source.stream(_PROBES)
        normals = source.several_normals(self.leg.paths, index, self.motion.motions, self.dtype)
        return due, last.towards(end, 1 - fraction, normals)

    def flow(self, plan: Plan, end: Place, dt: Lanes) -> tuple[State, Clocks]:
        """The state at `end`, before any jump there."""
        here, root = self.state.place, safe_sqrt(plan.step.length)
        brownian = [root * (b - a) for a, b in zip(here.brownian, end.brownian, strict=True)]
        arguments = plan.start, self.state.position.x, dt, self._vector(brownian), plan.rates
        x, flaws = self._call(
            self.active, self.motion.flow, *arguments, shared=(self.noise.remainders,)
        )
        stop, sound = plan.clocks.stop, self.active & each_lane(is_finite, self.state.position.x)
        for not_zero, not_smooth in flaws:
            time = lax.stop_gradient(plan.start)
            stop = stop.noting(sound & not_zero, Cause.SIZE_NOT_ZERO, time)
            stop = stop.noting(sound & not_smooth, Cause.SIZE_NOT_SMOOTH, time)
        return x, plan.clocks._replace(stop=stop)

    def jump(self, plan: Plan, drawn: Drawn, t: Lanes, before: State) -> State:
        after, marks = before, self._vector(drawn.normals[: self.motion.marks])
        for number, (kind, _) in enumerate(streams_of(self.noise)):
            fires, arrival = plan.fired == number, drawn.arrivals[number]
            arguments = t, before, arrival.z, arrival.component, marks
            change = self._call(fires, self.motion.jumps[kind], *arguments)
            scale = arrival.scale(jnp.where(fires, plan.rates[kind] * plan.step.length, 1))
            change = choose(fires, change, jax.tree.map(jnp.zeros_like, change))
            after = jax.tree.map(
                lambda x, dx, w=scale: x + jnp.broadcast_to(w, x.shape) * dx, after, change
            )
        return after

    def switches_off(
        self, plan: Plan, drawn: Drawn, t: Lanes, before: State, after: State
    ) -> Array:
        """Whose ramped jump takes its own rate to 0, as it does past the kink of a clipped one."""
        rates, t, states = frozen((self.motion.rates, t, (before, after)))
        (was, now), found = (each_lane(rates, t, x) for x in states), jnp.zeros_like(self.active)
        for number, (kind, _) in enumerate(streams_of(self.noise)):
            ramped = (plan.fired == number) & drawn.arrivals[number].ramped
            found |= ramped & (now[kind] >= 0) & (now[kind] < _SWITCHED_OFF * was[kind])
        return found

    def follow(self, plan: Plan, t: Lanes, dt: Lanes, last: State, after: State) -> PyTree:
        """The trackers' states after the stretch."""
        x, tracked, _ = self.state.position
        if self.motion.follow is None:
            return tracked
        index = self.leg.steps_taken + self.row + plan.clocks.jumps
        source = self.noise.source.stream(_EXTREMES)
        normals = source.several_normals(self.leg.paths, index, self.motion.extremes, self.dtype)
        stretch = Stretch(plan.start, t, x, last, after, plan.fired < 0, self._vector(normals))
        arguments = tracked, stretch, dt, plan.rates
        return self._call(
            self.active, self.motion.follow, *arguments, shared=(self.noise.remainders,)
        )

    def output(self, writes: Array, place: Array, spare: int, x: State) -> Output:
        """`x`, for the cells of that place. Paths with nothing to write use the `spare` one."""
        lanes = jnp.arange(self.lanes, dtype=jnp.int32)
        values = choose(writes, x, jax.tree.map(jnp.zeros_like, x))
        values = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), values)
        return Output(jnp.where(writes, place, spare) * self.lanes + lanes, values)
