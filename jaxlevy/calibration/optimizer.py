"""The default optimiser, and the user's own on free coordinates."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike
from jaxtyping import Array, Int, PyTree

from .constraints import Coordinates

_PEAK_RATE = 0.15
_WARM_UP = 5
_MOMENTUM = 0.9
# A number that even a bfloat16 holds exactly, and that no optimiser has as a setting.
_MARK = 0.7109375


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

    def update(gradient: PyTree, state: PyTree, *_: Any) -> tuple[Any, State]:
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


def on_coordinates(
    optimizer: optax.GradientTransformation, coordinates: Coordinates
) -> optax.GradientTransformation:
    """A user's optimiser, which sees how large the parameters are, and not their coordinates.

    Coordinates start at 0, where steps in proportion to a norm vanish, and towards which a decay
    would pull. So the optimiser sees each parameter in the units of the step that it is taking.
    One that looks back at earlier parameters needs units that stay, and gets those of the start.

    The result's `update` also takes the loss's value, and the loss as a function of the position.
    """
    scales = coordinates.scales()
    looks_back = _looks_back(optimizer, coordinates.as_tree(coordinates.origin()))

    def in_steps(position: PyTree) -> PyTree:
        return coordinates.as_tree(coordinates.in_steps(jax.tree.leaves(position), scales))

    def init(params: PyTree) -> PyTree:
        return optimizer.init(in_steps(params))

    def update(gradient: PyTree, state: PyTree, position: PyTree, value: Array, loss: Any) -> Any:
        if looks_back:
            here = optax.tree.add(in_steps(optax.tree.zeros_like(position)), position)
        else:
            here = in_steps(position)

        def loss_at(there: PyTree) -> Array:
            return loss(optax.tree.add(position, optax.tree.sub(there, here)))

        return _update(optimizer, gradient, state, here, value, loss_at)

    return optax.GradientTransformation(init, update)  # pyright: ignore[reportArgumentType]


def _update(
    optimizer: optax.GradientTransformation,
    gradient: PyTree,
    state: PyTree,
    params: PyTree,
    value: ArrayLike,
    loss: Callable[[PyTree], Array],
) -> tuple[PyTree, PyTree]:
    """`optimizer.update`, with those of Optax's extra arguments that it takes."""
    extra = {"value": value, "grad": gradient, "value_fn": loss}
    taken = inspect.signature(optimizer.update).parameters
    if not any(argument.kind is argument.VAR_KEYWORD for argument in taken.values()):
        extra["grad_fn"] = lambda params, _step: jax.grad(loss)(params)
        extra = {name: extra[name] for name in extra.keys() & taken}
    return optimizer.update(gradient, state, params, **extra)


def _looks_back(optimizer: optax.GradientTransformation, like: PyTree) -> bool:
    """Whether it keeps a copy of the parameters, or steps by a model of the loss's values.

    Marked parameters then turn up in its state, or a loss of NaN in its step.
    """

    @jax.jit
    def probe(marked: PyTree) -> Array:
        first, slope = optimizer.init(marked), optax.tree.ones_like(marked)
        step, second = _update(optimizer, slope, first, marked, jnp.nan, optax.tree.norm)
        kept = filter(eqx.is_inexact_array, jax.tree.leaves((first, second)))
        return jnp.array([jnp.isnan(optax.tree.sum(step)), *(jnp.any(x == _MARK) for x in kept)])

    return bool(np.any(probe(jax.tree.map(lambda x: np.full(x.shape, _MARK, x.dtype), like))))
