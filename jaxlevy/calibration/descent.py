"""The compiled part of a calibration: a run of optimiser steps that halts at the first bad one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .constraints import Coordinates

LONGEST_RUN = 256
_PEAK_RATE = 0.1


def default_optimizer() -> optax.GradientTransformation:
    """Adam with a step of 1, which `default_rates` scales.

    Its short memory forgets the large gradients of a poor start, and its tiny `eps` makes the
    units of the loss irrelevant.
    """
    return optax.adam(1.0, b1=0.85, b2=0.95, eps=1e-18)


def default_rates(steps: int) -> np.ndarray:
    """A short warm-up, then a cosine decay that averages out the noise."""
    step = np.arange(steps)
    return _PEAK_RATE * np.minimum((step + 1) / 5, 1) * np.cos(np.pi / 2 * step / steps) ** 2


class Point(NamedTuple):
    position: list[Array]
    optimizer_state: Any


class Run(NamedTuple):
    """The outcome of `count` good steps."""

    count: Int[Array, ""]
    losses: Float[Array, " longest"]
    # Where the next step starts, and the last point whose loss and gradient were finite.
    point: Point
    last_good: Point
    # These describe the last step that was tried.
    ok: Bool[Array, ""]
    loss: Float[Array, ""]
    gradient: list[Array]


def descend(
    loss: Callable[[Any, PRNGKeyArray], Any],
    coordinates: Coordinates,
    optimizer: optax.GradientTransformation,
    key: PRNGKeyArray,
    point: Point,
    last_good: Point,
    scales: list[Array],
    first_step: Int[Array, ""],
    steps: Int[Array, ""],
    rates: Float[Array, " longest"],
) -> Run:
    """Take up to `steps` steps. Both counts are traced, so one compilation serves every run."""

    def advance(run: Run) -> Run:
        step_key = jax.random.fold_in(key, first_step + run.count)

        def objective(tree: Any) -> Array:
            model = coordinates.with_values(coordinates.values(jax.tree.leaves(tree), scales))
            return _as_loss(loss(model, step_key))

        tree = coordinates.as_tree(run.point.position)
        value, gradient = jax.value_and_grad(objective)(tree)
        updates, state = optax.with_extra_args_support(optimizer).update(
            gradient,
            run.point.optimizer_state,
            tree,
            value=value,
            grad=gradient,
            value_fn=objective,
        )
        position = [
            x + (rates[run.count] * update).astype(x.dtype)
            for x, update in zip(run.point.position, jax.tree.leaves(updates), strict=True)
        ]
        gradient = jax.tree.leaves(gradient)
        numbers = [value, *gradient, *position, *coordinates.values(position, scales)]
        ok = jnp.stack([jnp.isfinite(x).all() for x in numbers]).all()
        point, last_good = jax.tree.map(
            lambda new, old: lax.select(ok, jnp.asarray(new, old.dtype), old),
            (Point(position, state), run.point),
            (run.point, run.last_good),
        )
        value = value.astype(run.losses.dtype)
        losses = run.losses.at[run.count].set(value)
        return Run(run.count + ok.astype(np.int32), losses, point, last_good, ok, value, gradient)

    losses = jnp.zeros(LONGEST_RUN, float)
    start = Run(jnp.int32(0), losses, point, last_good, jnp.array(True), losses[0], point.position)
    return lax.while_loop(lambda run: run.ok & (run.count < steps), advance, start)


def _as_loss(value: Any) -> Float[Array, ""]:
    if isinstance(value, float | jax.Array | np.ndarray | np.floating):
        value = jnp.asarray(value)
        if value.shape == () and jnp.issubdtype(value.dtype, jnp.floating):
            return value
        found = f"an array of shape {value.shape} and type {value.dtype}"
    else:
        found = f"a {type(value).__name__}"
    raise TypeError(
        f"loss(model, key) must return one real scalar, got {found}. Reduce it, as with .mean()."
    )
