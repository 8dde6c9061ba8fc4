"""`calibrate`: the loop around the compiled steps, and what happens when one fails."""

import dataclasses
import functools
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray
from tqdm.auto import tqdm

from .._core.arrays import as_count, is_traced
from .constraints import Coordinates, free_distance
from .descent import LONGEST_RUN, Point, Run, default_optimizer, default_rates, descend
from .fit import Fit
from .selection import select

# The bar moves, and an interrupt is noticed, about this often.
_RUN_SECONDS = 0.2
# JAX raises either of these when a check inside compiled code fails.
_RUN_ERRORS = (jax.errors.JaxRuntimeError, ValueError)


def calibrate(
    loss: Callable[[Any, PRNGKeyArray], Any],
    model: Any,
    *,
    key: PRNGKeyArray,
    steps: int,
    optimizer: optax.GradientTransformation | None = None,
    trainable: Callable[[Any], Any] | None = None,
    progress: bool = True,
) -> Fit:
    """Minimise `loss(model, key)` by gradient descent, with a fresh key at each step.

    Parameters stay inside their domains, and each moves in proportion to its own size. One that
    starts on the edge of its domain, such as `volatility=0`, stays there.

    If the loss or its gradient stops being finite, or a check inside the loss fails, the fit
    stops with a `RuntimeWarning` and returns the last model that passed. An interrupt returns the
    latest model. `Fit.stopped` records both.

    Args:
        loss: A function of `(model, key)` that returns a scalar. It is compiled once a call.
        model: Any pytree, such as an `SDE`, a driver, a tuple or your own module. A `Fit` is
            continued, with its history, and by default with its optimiser and trainable leaves.
        key: A JAX random key. Step `i` gets `jax.random.fold_in(key, i)`.
        steps: The number of optimiser steps. A few hundred suit most fits.
        optimizer: Any Optax optimiser. It works on free coordinates, in which a step of 0.1
            changes a parameter by about 10%. The default is Adam with a step that falls from 0.1
            to 0 over `steps`.
        trainable: A function from the model to a leaf, a subtree or a tuple of them, as in
            `equinox.tree_at`. The default is every floating-point array except grids of knots.
        progress: Whether to show a progress bar.
    """
    steps = as_count(steps, "steps")
    _check_arguments(loss, model, key, optimizer)
    earlier = np.asarray(model.losses) if isinstance(model, Fit) else np.zeros(0)
    start = _start(model, optimizer, trainable)
    descent = _Descent(loss, start, key, earlier)
    rates = default_rates(steps) if start.optimizer is None else np.ones(steps)
    try:
        descent.compile()
        if start.optimizer is None and start.model is None:
            descent.find_scales()
        with tqdm(total=steps, desc="calibrate", unit="step", disable=not progress) as bar:
            problem = descent.take(rates, bar)
        point = descent.state.point if problem is None else descent.state.last_good
        outcome = "Fit.model is the last good model"
    except KeyboardInterrupt:
        problem, point = "It was interrupted.", descent.state.point
        outcome = "Fit.model is the latest model"
    losses, stopped = np.concatenate(descent.state.losses), None
    if problem is not None:
        outcome = outcome if len(losses) else "Fit.model is the starting model"
        stopped = f"The calibration stopped at step {len(losses)}, and {outcome}. {problem}"
        warnings.warn(stopped, RuntimeWarning, stacklevel=2)
    values = jax.jit(start.coordinates.values)(point.position, descent.scales)
    moved = [np.any(np.asarray(x)) for x in point.position]
    starts = [jnp.asarray(x) for x in start.coordinates.starts.values()]
    fitted = start.coordinates.with_values(values if any(moved) else starts)
    checkpoint = dataclasses.replace(start, point=point, scales=descent.scales, model=fitted)
    return Fit(fitted, jnp.asarray(losses, float), stopped, checkpoint)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Checkpoint:
    """Where a fit starts. `model` is the fitted model at `point`, or `None` before any step."""

    coordinates: Coordinates
    scales: list[Array]
    point: Point
    optimizer: optax.GradientTransformation | None
    trainable: Callable[[Any], Any] | None
    model: Any = None


def _check_arguments(loss: Any, model: Any, key: Any, optimizer: Any) -> None:
    if not callable(loss):
        raise TypeError(f"loss must be a function of (model, key), got {type(loss).__name__}.")
    if is_traced((model, key)):
        raise TypeError("calibrate compiles its own loop. Call it outside jit, vmap and grad.")
    try:
        jax.random.fold_in(key, 0)
    except (TypeError, ValueError):
        raise TypeError(f"key must be one key such as jax.random.key(0), got {key!r}.") from None
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an Optax optimiser such as optax.adam(0.05), got {optimizer!r}."
        )


def _start(model: Any, optimizer: Any, trainable: Any) -> _Checkpoint:
    """A new start, or the checkpoint of a `Fit` if the arguments leave it valid."""
    last = None
    if isinstance(model, Fit):
        model, last = model.model, model._checkpoint
    if last is not None:
        optimizer = last.optimizer if optimizer is None else optimizer
        if trainable is None and jax.tree.structure(model) == last.coordinates.structure:
            trainable = last.trainable
    leaves = select(model, trainable)
    if last is not None and optimizer is last.optimizer:
        now = [(id(leaf.value), leaf.trained) for leaf in leaves]
        trained = (leaf.trained for leaf in last.coordinates.leaves)
        if now == list(zip(map(id, jax.tree.leaves(last.model)), trained, strict=True)):
            return last
    coordinates = Coordinates(model, leaves)
    origin = coordinates.origin()
    state = jax.jit((optimizer or default_optimizer()).init)(coordinates.as_tree(origin))
    # A weak type would change in the first step, and the compiled code would no longer fit.
    state = jax.tree.map(lambda x: x.astype(x.dtype) if x.weak_type else x, state)
    return _Checkpoint(
        coordinates, coordinates.scales(), Point(origin, state), optimizer, trainable
    )


@dataclasses.dataclass(frozen=True)
class _State:
    """Replaced as a whole, so that an interrupt cannot leave it half updated."""

    point: Point
    last_good: Point
    losses: tuple[np.ndarray, ...]
    step: int


class _Descent:
    """Drives the compiled steps from the host."""

    def __init__(self, loss: Any, start: _Checkpoint, key: PRNGKeyArray, earlier: np.ndarray):
        self.coordinates, self.scales, self.key = start.coordinates, list(start.scales), key
        self.state = _State(start.point, start.point, (earlier,), len(earlier))
        optimizer = start.optimizer or default_optimizer()
        self.function: Any = jax.jit(functools.partial(descend, loss, self.coordinates, optimizer))

    def arguments(self, point: Point, rates: np.ndarray) -> tuple[Any, ...]:
        counts = np.int32(self.state.step), np.int32(len(rates))
        rates = np.pad(rates, (0, LONGEST_RUN - len(rates)))
        return self.key, point, self.state.last_good, self.scales, *counts, rates

    def compile(self) -> None:
        """Compile first, so that a mistake in the loss raises and is not taken for a bad step."""
        self.function.lower(*self.arguments(self.state.point, np.zeros(1))).compile()

    def run(self, point: Point, rates: np.ndarray) -> Run:
        try:
            return jax.block_until_ready(self.function(*self.arguments(point, rates)))
        except _RUN_ERRORS as error:
            if "KeyboardInterrupt" in str(error):  # It arrived inside a callback.
                raise KeyboardInterrupt from None
            raise

    def take(self, rates: np.ndarray, bar: Any) -> str | None:
        """Take one step for each rate, or say what went wrong."""
        length, longest = 1, LONGEST_RUN
        while len(rates):
            began, state = time.perf_counter(), self.state
            try:
                run = self.run(state.point, rates[:length])
            except _RUN_ERRORS as error:
                if length == 1:
                    return _reason(error)
                # The error took the whole run with it. Repeat it step by step.
                length = longest = 1
                continue
            count = int(run.count)
            losses = (*state.losses, np.asarray(run.losses)[:count])
            self.state = _State(run.point, run.last_good, losses, state.step + count)
            rates = rates[count:]
            bar.set_postfix(loss=f"{float(run.loss):.6g}", refresh=False)
            bar.update(count)
            if not run.ok:
                return self.diagnose(run)
            affordable = count * _RUN_SECONDS / max(time.perf_counter() - began, 1e-6)
            length = int(np.clip(affordable, 1, min(2 * length, longest)))
        return None

    def diagnose(self, run: Run) -> str:
        if not np.isfinite(run.loss):
            return f"The loss was {'NaN' if np.isnan(run.loss) else 'infinite'}."
        pairs = zip(self.coordinates.trained, run.gradient, strict=True)
        if names := [leaf.name for leaf, gradient in pairs if not np.isfinite(gradient).all()]:
            return f"The gradient was NaN or infinite in {', '.join(names)}."
        return "The optimiser's update was NaN or infinite. Lower its learning rate."

    def find_scales(self) -> None:
        """Size each leaf that starts at 0, by how far it can go downhill before the loss rises."""
        if not (unscaled := self.coordinates.unscaled()):
            return
        point, scales = self.state.point, list(self.scales)
        if (base := self.probe(point)) is None:
            return
        slopes = [np.asarray(gradient) for gradient in base.gradient]
        others = [np.abs(x).max(initial=0) for i, x in enumerate(slopes) if i not in unscaled]
        # A leaf that starts at its best value gets the scale at which it matters like the others.
        ceiling = float(base.loss) + 0.1 * max(others, default=0) + 1e-5 * abs(float(base.loss))
        for index in unscaled:
            position = list(point.position)
            for distance in 10.0 ** np.arange(-8, 9):
                free = np.where(slopes[index] > 0, -1, 1) * free_distance(distance)
                position[index] = jnp.asarray(free.astype(slopes[index].dtype))
                run = self.probe(point._replace(position=position))
                if run is None or float(run.loss) > ceiling:
                    scales[index] = scales[index] * float(distance / 10)
                    break
        self.scales = scales

    def probe(self, point: Point) -> Run | None:
        try:
            run = self.run(point, np.zeros(1))
        except _RUN_ERRORS:
            return None
        return run if run.ok else None


def _reason(error: Exception) -> str:
    """The message of the check that failed, without the traceback that JAX puts around it."""
    lines = str(error).strip().splitlines() or [type(error).__name__]
    found = [line for line in lines if line.startswith("ValueError: ")]
    return (found or lines)[-1].removeprefix("ValueError: ")
