"""Trying a derivative on a few paths, for signs that it would be wrong.

Each path tries the model at one of its own states. It looks for a step along a short segment, in
what the derivative moves or else along a ramped jump; for a jump that resets; and for a rate of 0
that the derivative would raise. Where ramps feed back into rates, its tangent is kept as well.
"""

import dataclasses
import math
from collections.abc import Callable
from itertools import compress
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from .._core.arrays import choose
from ..noise.streams import RAMP_HEIGHT
from ..terms.state import State
from .model import Model
from .reach import Reach
from .saving import SavedTimes
from .simulation import Simulation

# The most states of a path to choose among, and the stream of the source that chooses.
_STATES, _PILOT = 17, 2**27
_HALVINGS = 12
# A segment starts this far along, since a state that sits on a step, as a flag may, stays there.
_START = 0.01
# The least size of a step beside the values around it. A scheme such as Heston's has small ones.
_ROUNDING, _STEP_OF_SCHEME = 1e-4, 0.15

Flag = Bool[Array, "..."]


class Signs(NamedTuple):
    """What one path found."""

    ok: Flag
    step: Flag
    step_on_ramp: Flag
    # Whether it tried a ramped jump, and whether a second such jump would do little or the
    # opposite, or would do exactly nothing or the opposite.
    tried_ramp: Flag
    weakens: Flag
    resets: Flag
    idle_rate: Flag
    jumps: Array
    final: Float[Array, "... entries"]
    # Its derivative in a factor on the rates of all the ramped streams.
    slope: Float[Array, "... entries"]


class _Point(NamedTuple):
    """The arguments of the streams' rates and sizes, or a direction in them."""

    parameters: list[Array]
    t: Array
    x: Float[Array, " entries"]
    zs: Float[Array, " streams"]


def _has_step(function: Callable[[Array], Array], least: Array, dtype: Any) -> Flag:
    """Whether an entry has one on `[_START, 1]`: a change that halving the interval keeps."""
    first, last = lax.map(function, np.array([_START, 1], dtype))
    whole = abs(last - first)
    unit = whole + least * (abs(first) + abs(last)) + float(np.finfo(dtype).tiny)

    def change(a: Array, b: Array) -> Array:
        return jnp.nan_to_num(abs(b - a) / unit).max()

    def halve(carry: Any, width: Any) -> tuple[Any, None]:
        low, a, b = carry
        middle = function(low + width)
        left = change(a, middle) >= change(middle, b)
        return choose(left, (low, a, middle), (low + width, middle, b)), None

    widths = ((1 - _START) / 2 ** np.arange(1, _HALVINGS + 1)).astype(dtype)
    low = lax.scan(halve, (np.array(_START, dtype), first, last), widths)[0][0]
    places = low + np.array([0, widths[-1]], dtype)
    (a, b), slopes = lax.map(lambda s: jax.jvp(function, (s,), (jnp.ones_like(s),)), places)
    explained = 8 * widths[-1] * abs(slopes).max(axis=0) + least * (abs(a) + abs(b))
    return (abs(b - a) > explained + whole / 1000).any()


class _Trial:
    """The model at one of the `states` that a path saved."""

    def __init__(self, simulation: Simulation, reach: Reach, path: Array, states: State):
        interior, saving, grid = simulation.noise.interior, simulation.saving, simulation.grid
        assert interior is not None and isinstance(saving, SavedTimes)
        self.model, self.interior, self.reach, self.path = simulation.model, interior, reach, path
        self.horizon, self.step = grid.spacing.horizon, grid.spacing.horizon / grid.steps
        self.dtype, self.draws = grid.dtype, 0
        self.states = jax.vmap(lambda x: ravel_pytree(x)[0])(states)
        self.unflatten = ravel_pytree(jax.tree.map(lambda leaf: leaf[0], states))[1]
        self.number = self._choice(len(self.states))
        self.arrivals = [one.draw(*self._uniforms(2)) for one in interior.streams]
        source, count = (
            interior.source.stream(_PILOT + 1),
            self.model.marks + len(interior.volatility),
        )
        self.normals = source.several_normals(path, jnp.int32(0), count, self.dtype)
        # A step in time may lie anywhere between the saved times.
        shift = (self._uniforms() - 0.5) * self.horizon / (len(self.states) - 1)
        self.point = _Point(
            list(compress(jax.tree.leaves(self.model), reach.moving.parameters)),
            jnp.clip(jnp.asarray(saving.ts)[self.number] + shift, grid.t0, grid.t1),
            self.states[self.number],
            jnp.stack([one.z for one in self.arrivals]),
        )

    def _uniforms(self, *shape: int) -> Array:
        self.draws += 1
        places = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
        source = self.interior.source.stream(_PILOT, self.draws)
        return source.uniforms(self.path, places, self.dtype)

    def _choice(self, count: int) -> Array:
        return jnp.minimum(self._uniforms() * count, count - 1).astype(jnp.int32)

    def _model(self, point: _Point) -> Model:
        leaves, structure = jax.tree.flatten(self.model)
        given, pairs = (
            iter(point.parameters),
            zip(leaves, self.reach.moving.parameters, strict=True),
        )
        return structure.unflatten(next(given) if moves else leaf for leaf, moves in pairs)

    def rates(self, point: _Point) -> Float[Array, " streams"]:
        at = point.t, self.unflatten(point.x)
        return jnp.stack(self._model(point).stream_rates(self.interior.kinds, *at))

    def sizes(self, point: _Point) -> Float[Array, "streams entries"]:
        model, at = self._model(point), (point.t, self.unflatten(point.x))
        marks = self.normals[: model.marks]
        sizes = [size(*at, z, marks) for size, z in zip(model.sizes, point.zs, strict=False)]
        if model.driver_jump is not None:
            sizes.append(model.driver_jump(*at, point.zs[-1], self.arrivals[-1].component))
        return jnp.stack([ravel_pytree(size)[0] for size in sizes])

    def moves(self, point: _Point) -> Float[Array, "2 entries"]:
        """The changes in a step with no noise, and with some."""
        model, interior = self._model(point), self.interior
        assert model.move is not None
        x, move = self.unflatten(point.x), model.move
        noise = interior.volatility * jnp.sqrt(self.step) * self.normals[model.marks :]

        def change(noise: Array) -> Array:
            result = ravel_pytree(move(point.t, x, self.step, noise, interior.small_jumps)[0])[0]
            return result if model.gives_change else result - point.x

        return lax.map(change, jnp.stack([0 * noise, noise]))

    def ramped_jump(self) -> tuple[Flag, Array, Array]:
        """Whether one can come here, its change, and that of another just like it."""
        ramped = np.flatnonzero(self.reach.ramped)
        stream = jnp.asarray(ramped, jnp.int32)[self._choice(len(ramped))]
        can_come = jnp.stack([one.ramped & (one.intensity > 0) for one in self.arrivals])
        change = self.sizes(self.point)[stream]
        second = self.sizes(self.point._replace(x=self.point.x + change))[stream]
        return (can_come & (self.rates(self.point) > 0))[stream], change, second

    def nearby(self) -> _Point:
        """A random direction in what moves, short enough to stay between whole numbers."""
        (parameters, _, x, zs), moving = self.point, self.reach.moving

        def within(length: Any, *shape: int) -> Array:
            return length * (2 * self._uniforms(*shape) - 1)

        length = jnp.ptp(self.states, axis=0) / 4 + abs(x) / 100
        length = jnp.where((self.states == jnp.round(self.states)).all(axis=0), 0.25, length)
        return _Point(
            [
                within(jnp.where(leaf == 0, 0.01, leaf / 10)).astype(leaf.dtype)
                for leaf in parameters
            ],
            within(self.horizon / 10 * moving.time),
            within(jnp.where(np.array(self.reach.state), length, 0), len(x)),
            within(jnp.where(np.array(moving.sizes), zs / 10, 0)),
        )

    def has_step(self, direction: _Point, on_ramp: Flag) -> Flag:
        steps, in_move = np.array(self.reach.steps), np.array(self.reach.steps_in_move)

        def along(share: Array) -> Array:
            point = jax.tree.map(lambda v, d: v + share.astype(d.dtype) * d, self.point, direction)
            values = [jnp.append(self.rates(point), self.sizes(point))[steps]]
            if in_move.any():
                values.append(jnp.where(on_ramp, self.moves(point)[:, in_move].ravel(), 0))
            return jnp.concatenate(values)

        least = np.repeat([_ROUNDING, _STEP_OF_SCHEME], [steps.sum(), 2 * in_move.sum()])
        return _has_step(along, jnp.asarray(least, self.dtype), self.dtype)

    def has_idle_rate(self) -> Flag:
        """Whether a rate is 0, and moves with a parameter or with a start that is one number."""

        def uneven(leaf: Array) -> Array:
            """No two entries cancel."""
            self.draws += 1
            steps = self.draws + np.arange(leaf.size).reshape(leaf.shape)
            return jnp.asarray(1 + np.sqrt(2) * steps % 1, leaf.dtype)

        (parameters, t, x, zs), moves = self.point, self.reach.moving.start
        leaves = zip(jax.tree.leaves(self.unflatten(x)), moves, strict=True)
        start = np.concatenate([np.full(v.size, moved and v.size == 1) for v, moved in leaves])
        of_start = jnp.where(start & (self.number == 0), uneven(x), 0)
        # A path that moves between jumps leaves its start at once.
        stays = (self.number > 0) | (self.model.move is None)
        direction = _Point([uneven(leaf) * stays for leaf in parameters], 0 * t, of_start, 0 * zs)
        rates, slopes = jax.jvp(self.rates, (self.point,), (direction,))
        return ((rates == 0) & (abs(slopes) > 0)).any()


def with_saved_states(simulation: Simulation, inside_steps: bool) -> Simulation:
    """The same paths, with a few states saved from the first to the last."""
    grid, places = simulation.grid, np.linspace(0, simulation.grid.steps, _STATES)
    if inside_steps and grid.steps < _STATES - 1:
        steps, fractions = places.astype(np.int32), (places % 1).astype(grid.dtype)
    else:
        steps, fractions = np.unique(places.round()).astype(np.int32), None
    ts = grid.time(jnp.asarray(steps))
    if fractions is not None:
        ts += fractions * (grid.time(jnp.asarray(steps + 1)) - ts)
    return dataclasses.replace(simulation, saving=SavedTimes(ts, steps, grid.steps, fractions))


def try_path(number: Array, x0: State | None, simulation: Simulation, reach: Reach) -> Signs:
    """For `over_paths`, of a simulation `with_saved_states`."""
    simulation = simulation if x0 is None else dataclasses.replace(simulation, x0=x0)
    grid, interior = simulation.grid, simulation.noise.interior
    assert interior is not None

    def run(factor: Array) -> tuple[Array, Any]:
        faster = tuple(
            dataclasses.replace(one, intensity=one.intensity * factor) for one in interior.streams
        )
        last, xs, _ = eqx.tree_at(lambda s: s.noise.interior.streams, simulation, faster).run(
            number
        )
        return ravel_pytree(last.x)[0], (xs, last.status.ok, last.clocks.jumps)

    one, no = jnp.ones((), grid.dtype), jnp.zeros((), bool)
    if reach.feeds_back:
        final, slope, (xs, ok, jumps) = jax.jvp(run, (one,), (one,), has_aux=True)
    else:
        final, (xs, ok, jumps) = run(one)
        slope = jnp.zeros_like(final)

    trial = _Trial(simulation, reach, number.astype(jnp.int32), xs)
    tried = weakens = resets = on_ramp = step = no
    direction = trial.nearby()
    if any(reach.ramped):
        tried, change, second = trial.ramped_jump()
        ratio = jnp.where(tried & (change != 0), second / change, 1)
        weakens, resets = (ratio < 0.1).any(), (abs(ratio * (ratio + 1)) < 1e-3).any()
        on_ramp = tried & (number % 2 == 0)
        along_jump = jax.tree.map(jnp.zeros_like, direction)._replace(x=RAMP_HEIGHT * change)
        direction = choose(on_ramp, along_jump, direction)
    if any(reach.steps + reach.steps_in_move):
        step = trial.has_step(direction, on_ramp)
    idle = trial.has_idle_rate() if reach.in_rate else no
    ok &= jnp.isfinite(final).all()
    return Signs(
        ok, step & ~on_ramp, step & on_ramp, tried, weakens, resets, idle, jumps, final, slope
    )
