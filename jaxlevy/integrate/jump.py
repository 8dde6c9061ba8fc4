"""What one jump does to a path: its change of the state, whole or ramped, and its score."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._core.arrays import choose
from .._core.derivatives import frozen
from ..noise.interior import Interior
from ..noise.streams import Arrival
from ..terms.state import State
from .clocks import Scalar
from .model import Increments, Model

# A jump that leaves less than this share of its rate has ended it.
_SWITCHED_OFF = 1e-3
# A time, and the state then.
At = tuple[Scalar, State]


class NextJump(NamedTuple):
    """With no jump left in the step, `stream` is -1, and the interval ends with the step."""

    stream: Int[Array, ""]
    # The interval up to it: its share of the step, and its increments.
    span: Scalar
    increments: Increments
    # What the jump would be on each stream.
    arrivals: tuple[Arrival, ...]
    marks: Float[Array, " marks"]
    later_wait: Scalar

    def change(
        self, model: Model, interior: Interior, start: At, before: At, length: Scalar
    ) -> tuple[State, Bool[Array, ""]]:
        """What it adds to the state, and whether a ramp has switched its rate off.

        Its interval began at `start`, in a step of this `length`.
        """
        sizes = [self._size(model, kind, n, start, before) for n, kind in enumerate(interior.kinds)]
        whole = _total(sizes), jnp.zeros((), bool)

        def with_ramp() -> tuple[State, Bool[Array, ""]]:
            parts, rates = [], model.stream_rates(interior.kinds, *start)
            for number, (rate, size) in enumerate(zip(rates, sizes, strict=True)):
                pace = jnp.where(self.stream == number, rate * length, 1)
                scale = self.arrivals[number].scale(pace)
                parts.append(jax.tree.map(functools.partial(jnp.multiply, scale), size))
            change = _total(parts)
            return change, self._switches_off(model, interior.kinds, before, change)

        return whole if interior.scored else lax.cond(interior.has_ramp, with_ramp, lambda: whole)

    def score(self, stream: int, pace: Scalar) -> Scalar:
        """On a stream whose own time advances by `pace` in a whole step."""
        fires = self.stream == stream
        of_rate = pace * (1 / lax.stop_gradient(jnp.where(fires, pace, 1)))
        return jnp.where(fires, of_rate + self.arrivals[stream].score, 0)

    def _size(self, model: Model, kind: int, stream: int, start: At, before: At) -> State:
        """The change that a stream's jump makes, or 0. A jump not taken is in no derivative."""
        fires, arrival = self.stream == stream, self.arrivals[stream]
        nothing = jax.tree.map(jnp.zeros_like, before[1])
        if kind < len(model.sizes):
            size = model.sizes[kind]
            return lax.cond(fires, lambda: size(*before, arrival.z, self.marks), lambda: nothing)
        # Under `vmap`, a `cond` would copy sigma's parameters for each path.
        assert model.driver_jump is not None
        at = choose(fires, before, start)
        return choose(fires, model.driver_jump(*at, arrival.z, arrival.component), nothing)

    def _switches_off(
        self, model: Model, kinds: Sequence[int], before: At, change: State
    ) -> Bool[Array, ""]:
        """Whether a ramped jump takes its own rate to 0, as past the kink of a clipped one."""
        if not any(model.has_rate):
            return jnp.zeros((), bool)
        (t, x), rates = before, frozen(model.rates)
        assert rates is not None
        was, now = (rates(*frozen((t, state))) for state in (x, _total([x, change])))
        ends = [
            (self.stream == n) & one.ramped & (now[k] >= 0) & (now[k] < _SWITCHED_OFF * was[k])
            for n, (one, k) in enumerate(zip(self.arrivals, kinds, strict=True))
            if k < len(now)
        ]
        return jnp.stack(ends).any()


def _total(states: list[Any]) -> State:
    return jax.tree.map(lambda first, *others: sum(others, first), *states)
