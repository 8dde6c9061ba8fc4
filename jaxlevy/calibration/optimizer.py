"""The default optimiser."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike
from jaxtyping import Array, Int, PyTree

_PEAK_RATE = 0.15
_WARM_UP = 5
_MOMENTUM = 0.9


class State(NamedTuple):
    count: Int[Array, ""]  # pyright: ignore[reportIncompatibleMethodOverride]
    root_mean_square: PyTree
    momentum: PyTree


def default_optimizer(steps: ArrayLike, done: ArrayLike = 0) -> optax.GradientTransformation:
    """RMSProp with momentum and a cosine decay, for `steps` more steps after `done`.

    Its memory of the gradient's size starts at 2 steps and grows to half the run. Adam's fixed
    memory stalls while a poor start's gradients fall by orders of magnitude, and a short one
    would discount the rare large gradients that jumps give.
    """
    momentum = optax.ema(_MOMENTUM)

    def init(position: PyTree) -> State:
        return State(jnp.int32(0), optax.tree.zeros_like(position), momentum.init(position))

    def update(gradient: PyTree, state: PyTree, _position: PyTree = None) -> tuple[Any, State]:
        count, step = state.count.astype(float), (state.count - done).astype(float)
        share = 1 / jnp.minimum(count + 1, 2 + steps / 2 * (step / steps) ** 3)
        rate = jnp.minimum((step + 1) / _WARM_UP, 1) * jnp.cos(jnp.pi / 2 * step / steps) ** 2

        def remember(size: Array, new: Array) -> Array:
            # No square is formed and no epsilon is added, so the units of the loss do not matter.
            weight = share.astype(size.dtype)
            return jnp.hypot(jnp.sqrt(1 - weight) * size, jnp.sqrt(weight) * new)

        size = jax.tree.map(remember, state.root_mean_square, gradient)
        scaled = jax.tree.map(lambda g, s: g / jnp.where(s > 0, s, 1), gradient, size)
        direction, average = momentum.update(scaled, state.momentum)
        updates = jax.tree.map(lambda x: -_PEAK_RATE * rate.astype(x.dtype) * x, direction)
        return updates, State(state.count + 1, size, average)

    return optax.GradientTransformation(init, update)  # pyright: ignore[reportArgumentType]
