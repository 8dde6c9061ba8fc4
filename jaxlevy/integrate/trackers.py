"""Statistics of a path that the scan carries along, so that no path is stored."""

import abc
import functools
from collections.abc import Hashable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, PyTree

from .._core.arrays import Real, choose
from .._core.derivatives import linear_map
from .._core.durable import durable_jvp, or_zeros
from .._core.faults import Fault, enforce
from .._core.parameters import POSITIVE, Checked, parameter
from .._core.paths import any_path
from .._core.raising import treatment
from .._core.user import call_user
from ..noise.random.source import Source
from ..terms.state import Coefficient, State, as_state
from .interval import Bridge, Interval, Passage


class AbstractTracker(Checked):
    """A running statistic of one path, seen at the grid's times. Subclass it for your own."""

    @abc.abstractmethod
    def init(self, t: Float[Array, ""], x: State) -> PyTree:
        """Start the statistic.

        Args:
            t: The start time.
            x: One path's state there.

        Returns:
            The running state: any pytree of arrays.
        """

    @abc.abstractmethod
    def update(self, state: PyTree, t: Float[Array, ""], x: State) -> PyTree:
        """Take in the end of a step.

        Args:
            state: The running state.
            t: The time at which the step ended.
            x: The path's state there.

        Returns:
            The next running state, with the same structure and shapes.
        """

    def follow(self, state: PyTree, interval: Interval) -> PyTree:
        """What `JumpAdapted` calls: `update` on the grid, and on both sides of each jump."""
        state = self.update(state, interval.end, interval.last)
        return choose(
            interval.on_grid, state, self.update(state, interval.end, interval.after_jump)
        )

    def result(self, state: PyTree) -> PyTree:
        """Finish the statistic.

        Args:
            state: The last running state.

        Returns:
            This path's entry of `Solution.tracked`. The default is the state itself.
        """
        return state


def _observe(of: Coefficient | None, t: Array, x: State) -> State:
    """The state, or what `of` makes of it."""
    if of is None:
        return x
    observed = call_user("of", of, t=t, x=x)
    return as_state(observed, "of(t, x)", lambda value, _: jnp.asarray(value, t.dtype))


def _gap(level: Array, of: Coefficient | None, t: Array, x: State) -> Array:
    watched = _observe(of, t, x)
    if not eqx.is_array(watched):
        raise TypeError(
            f"A passage time watches one array, got {jax.tree.structure(watched)}. Choose it with "
            'of=, such as of=lambda t, x: x["price"].'
        )
    return level - watched


def _bridges(of: Coefficient | None, interval: Interval) -> PyTree:
    return interval.bridges(functools.partial(_observe, of), of is None)


class Maximum(AbstractTracker):
    """The largest state on the grid, the start included, or under `JumpAdapted` at any time.

    The result has the shape `(paths, *watched)`, entry by entry.

    Args:
        of: A callable of `(t, x)` to watch in place of the state.
    """

    of: Coefficient | None = None

    def init(self, t: Float[Array, ""], x: State) -> State:
        return _observe(self.of, t, x)

    def update(self, state: State, t: Float[Array, ""], x: State) -> State:
        return jax.tree.map(jnp.maximum, state, _observe(self.of, t, x))

    def follow(self, state: State, interval: Interval) -> State:
        def highest(so_far: Array, bridge: Bridge) -> Array:
            return jnp.maximum(so_far, jnp.maximum(bridge.extreme(1), bridge.after_jump))

        return jax.tree.map(highest, state, _bridges(self.of, interval))


class Minimum(AbstractTracker):
    """The smallest state on the grid, the start included, or under `JumpAdapted` at any time.

    The result has the shape `(paths, *watched)`, entry by entry.

    Args:
        of: A callable of `(t, x)` to watch in place of the state.
    """

    of: Coefficient | None = None

    def init(self, t: Float[Array, ""], x: State) -> State:
        return _observe(self.of, t, x)

    def update(self, state: State, t: Float[Array, ""], x: State) -> State:
        return jax.tree.map(jnp.minimum, state, _observe(self.of, t, x))

    def follow(self, state: State, interval: Interval) -> State:
        def lowest(so_far: Array, bridge: Bridge) -> Array:
            return jnp.minimum(so_far, jnp.minimum(bridge.extreme(-1), bridge.after_jump))

        return jax.tree.map(lowest, state, _bridges(self.of, interval))


class Average(AbstractTracker):
    """The mean of the states on the grid, of shape `(paths, *watched)`.

    Args:
        of: A callable of `(t, x)` to watch in place of the state.
        include_start: Whether the start is one of the terms, of which there are then `steps + 1`.
    """

    of: Coefficient | None = None
    include_start: bool = eqx.field(static=True, default=True)

    def init(self, t: Float[Array, ""], x: State) -> PyTree:
        value = _observe(self.of, t, x)
        zero = jax.tree.map(jnp.zeros_like, value)
        return value if self.include_start else zero, zero, jnp.int32(self.include_start)

    def update(self, state: PyTree, t: Float[Array, ""], x: State) -> PyTree:
        # Kahan's sum, since float32 loses a plain one over a long path.
        total, lost, count = state
        term = jax.tree.map(jnp.subtract, _observe(self.of, t, x), lost)
        new_total = jax.tree.map(jnp.add, total, term)
        lost = jax.tree.map(lambda new, old, term: (new - old) - term, new_total, total, term)
        return new_total, lax.stop_gradient(lost), count + 1

    def follow(self, state: PyTree, interval: Interval) -> PyTree:
        return choose(interval.on_grid, self.update(state, interval.end, interval.last), state)

    def result(self, state: PyTree) -> State:
        total, _, count = state
        return jax.tree.map(lambda leaf: leaf / count.astype(leaf.dtype), total)


@durable_jvp
def _step_function_of(time: Array, path: Array, *, on_fault: Hashable) -> Array:
    """`time`, which depends on `path` by steps. Using its derivative is an error."""
    return time


@_step_function_of.defjvp
def _(primals: PyTree, tangents: PyTree, *, on_fault: Hashable) -> tuple[Array, Array]:
    message = (
        "FirstPassage has no pathwise derivative: it is a step function of the path. Track "
        "SmoothPassage instead, or take FirstPassage out of a forward-mode derivative."
    )

    # The tangent's value is checked, so a reverse-mode gradient that does not use the time passes.
    def refuse_unless_zero(dot: Array) -> Array:
        with treatment(on_fault):
            return enforce(dot, [Fault(dot != 0, message)])

    dot = linear_map(refuse_unless_zero, refuse_unless_zero, jnp.add(*or_zeros(tangents, primals)))
    return _step_function_of(*primals, on_fault=on_fault), dot


class AbstractPassage(AbstractTracker):
    """A tracker whose result is a time."""

    of: eqx.AbstractVar[Coefficient | None]


class FirstPassage(AbstractPassage):
    """The first time on the grid, or under `JumpAdapted` the first of all, at or past a level.

    The direction is from the starting value towards the level. The result has the shape
    `(paths, *watched)`, and is infinite for a path that has not got there by `t1`. It has no
    derivative; `SmoothPassage` has one.

    Args:
        level: A scalar, or an array that broadcasts against what is watched.
        of: A callable of `(t, x)` to watch in place of the state. A pytree state needs it.
    """

    level: Real = parameter(ndim=None)
    of: Coefficient | None = None

    def init(self, t: Float[Array, ""], x: State) -> PyTree:
        gap = _gap(self.level, self.of, t, x)
        return jnp.where(gap == 0, t, jnp.inf), Passage.at_once(gap), jnp.sign(gap), gap

    def update(self, state: PyTree, t: Float[Array, ""], x: State) -> PyTree:
        time, passage, direction, _ = state
        gap = _gap(self.level, self.of, t, x)
        return jnp.where(direction * gap <= 0, jnp.minimum(time, t), time), passage, direction, gap

    def follow(self, state: PyTree, interval: Interval) -> PyTree:
        (time, passage, direction, _), bridge = state, _bridges(self.of, interval)
        now = (time == jnp.inf) & (direction * (self.level - bridge.extreme(direction)) <= 0)
        # The time within the interval is dear, so it is found once, for the result.
        found = bridge.passage(self.level, direction, interval.end - interval.start, interval.seed)
        time, passage = choose(now, (interval.start, found), (time, passage))
        return self.update((time, passage, direction, None), interval.end, interval.after_jump)

    def result(self, state: PyTree) -> Array:
        time, passage, _, gap = state
        passage = lax.stop_gradient(passage)
        time += lax.cond(any_path(passage.length > 0), passage.wait, lambda: passage.length)
        return _step_function_of(time, gap, on_fault=treatment.value)


class SmoothPassage(AbstractPassage):
    """A differentiable `min(first passage time, t1)`, of shape `(paths, *watched)`.

    Args:
        level: A scalar, or an array that broadcasts against what is watched.
        width: The positive scale of a logistic law that blurs the level. The bias vanishes with
            it, while the variance of a gradient grows.
        of: A callable of `(t, x)` to watch in place of the state. A pytree state needs it.
    """

    level: Real = parameter(ndim=None)
    width: Real = parameter(POSITIVE)
    of: Coefficient | None = None

    def init(self, t: Float[Array, ""], x: State) -> PyTree:
        gap = _gap(self.level, self.of, t, x)
        return jnp.broadcast_to(t, gap.shape), t, jnp.sign(gap), jnp.abs(gap)

    def update(self, state: PyTree, t: Float[Array, ""], x: State) -> PyTree:
        time, before, direction, closest = state
        time += (t - before) * jax.nn.sigmoid(closest / self.width)
        closest = jnp.minimum(closest, direction * _gap(self.level, self.of, t, x))
        return time, t, direction, closest

    def follow(self, state: PyTree, interval: Interval) -> PyTree:
        time, before, direction, closest = state
        whole, zero = _bridges(self.of, interval), jnp.zeros_like(interval.seed[0])
        when, where = Source(interval.seed).normal_pair_at(zero, zero, time.dtype)

        def closest_by(bridge: Bridge) -> Array:
            return jnp.minimum(closest, direction * (self.level - bridge.extreme(direction)))

        # Whether the path is still short of the level at a random time is its share, on average.
        alive = jax.nn.sigmoid(closest_by(whole.until(ndtr(when), where)) / self.width)
        state = time + (interval.end - before) * alive, interval.end, direction, closest_by(whole)
        return self.update(state, interval.end, interval.after_jump)

    def result(self, state: PyTree) -> Array:
        return state[0]


def as_trackers(track: object) -> dict[str, AbstractTracker]:
    track = {} if track is None else track
    if not isinstance(track, dict) or not all(
        isinstance(tracker, AbstractTracker) for tracker in track.values()
    ):
        raise TypeError(
            f'track must map names to trackers, such as {{"high": Maximum()}}, got {track!r}.'
        )
    return track
