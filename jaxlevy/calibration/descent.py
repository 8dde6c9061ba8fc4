"""Compiled runs of optimiser steps, and the host loop that strings them together."""

import functools
import re
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree
from tqdm import tqdm

from .._core.arrays import Real
from .arguments import as_real_scalar
from .constraints import Coordinates, free_distance
from .optimizer import default_optimizer

_LONGEST_RUN = 256
# The bar moves, and an interrupt is noticed, about this often.
_RUN_SECONDS = 0.2
# JAX raises either of these when a check inside compiled code fails.
_RUN_ERRORS = (jax.errors.JaxRuntimeError, ValueError)
# Rounding leaves up to this many units of the largest gradient in one that should be 0.
_ROUNDINGS = 1000
_SHORT_LINE = 1e-4 * np.arange(6)


class Point(NamedTuple):
    position: list[Array]
    optimizer_state: PyTree


class Progress(NamedTuple):
    """Replaced as a whole, so that an interrupt cannot leave it half updated."""

    # Where the next step starts, and the last point whose loss and gradient were finite.
    point: Point
    last_good: Point
    scales: list[Array]
    losses: np.ndarray


class Run(NamedTuple):
    """The outcome of `done` good steps."""

    done: Int[Array, ""]
    losses: Float[Array, " longest"]
    point: Point
    last_good: Point
    # These describe the last step that was tried.
    ok: Bool[Array, ""]
    loss: Float[Array, ""]
    gradient: list[Array]


class Descent:
    """One call of `calibrate`. It has its own compiled code, so it sees today's global values."""

    def __init__(
        self,
        loss: Callable[[PyTree, PRNGKeyArray], ArrayLike],
        coordinates: Coordinates,
        optimizer: optax.GradientTransformation | None,
        key: PRNGKeyArray,
        progress: Progress,
        notes: list[str],
    ):
        """`notes` is where the checks inside the loss leave their messages."""
        # The default optimiser's schedule: its steps, and those that it took before.
        self._schedule = np.ones(2, np.int32)
        self.coordinates, self.key, self.progress = coordinates, key, progress
        self._notes, self._is_default = notes, optimizer is None
        # A gradient that is no larger than these is taken to be 0.
        self._floors = [_like(0, x) for x in progress.point.position]
        self._descend = jax.jit(functools.partial(_descend, loss, coordinates, optimizer))

    def compile(self) -> None:
        """Compile first, so that a mistake in the loss raises and is not taken for a bad step."""
        self._descend.lower(*self._arguments(self.progress, 1)).compile()

    def take(self, steps: int, bar: tqdm) -> str | None:
        """Take the steps, or say what went wrong."""
        if self._is_default:
            self._schedule = np.array([steps, self.progress.point.optimizer_state.count], np.int32)
        # Processes that share a mesh must all make the same calls, whatever their clocks say.
        length, longest = 1, _LONGEST_RUN if jax.process_count() == 1 else 1
        while steps:
            began, before = time.perf_counter(), self.progress
            try:
                run = self._run(before, min(length, steps))
            except _RUN_ERRORS as error:
                if length == 1:
                    return _reason(error)
                # The error took the whole run with it. Repeat it step by step.
                length = longest = 1
                continue
            done = int(run.done)
            losses = np.append(before.losses, run.losses[:done])
            self.progress = Progress(run.point, run.last_good, before.scales, losses)
            steps -= done
            bar.set_postfix(loss=f"{float(run.loss):.6g}", refresh=False)
            bar.update(done)
            if not run.ok:
                return self._diagnose(run)
            affordable = done * _RUN_SECONDS / max(time.perf_counter() - began, 1e-6)
            length = int(np.clip(affordable, 1, min(2 * length, longest)))
        return None

    def find_rounding(self) -> None:
        """Find the parameters whose gradient is only rounding, which an optimiser would magnify.

        Such a gradient is tiny beside the others, and is not linear along a very short line.
        """
        position = self.progress.point.position
        if (base := self.try_at(position)) is None:
            return
        largest = max(abs(float(base.loss)), *(np.abs(x).max(initial=0) for x in base.gradient))
        tiny = [_ROUNDINGS * np.finfo(x.dtype).eps * largest for x in base.gradient]
        if not any((np.abs(x) < most).any() for x, most in zip(base.gradient, tiny, strict=True)):
            return
        runs = [base]
        for distance in _SHORT_LINE[1:]:
            if (run := self.try_at([_like(np.asarray(x) + distance, x) for x in position])) is None:
                return
            runs.append(run)
        for index, most in enumerate(tiny):
            slopes = np.array([run.gradient[index] for run in runs], float)
            size, bend = np.abs(slopes).max(axis=0), np.abs(np.diff(slopes, 2, axis=0)).max(axis=0)
            is_rounding = (size < most) & (bend > size / 4)
            self._floors[index] = _like(np.where(is_rounding, most, 0), position[index])

    def find_scales(self) -> None:
        """Size each leaf that starts at 0, by how far it can go downhill before the loss rises."""
        origin = self.progress.point.position
        unscaled = [i for i in self.coordinates.unscaled() if not np.all(self._floors[i])]
        if not unscaled or (base := self.try_at(origin)) is None:
            return
        scales, slopes = list(self.progress.scales), [np.asarray(x) for x in base.gradient]
        others = [np.abs(x).max(initial=0) for i, x in enumerate(slopes) if i not in unscaled]
        # A leaf that starts at its best value gets the scale at which it matters like the others.
        ceiling = float(base.loss) + 0.1 * max(others, default=0) + 1e-5 * abs(float(base.loss))
        for index in unscaled:
            position, downhill = list(origin), np.where(slopes[index] > 0, -1, 1)
            for distance in 10.0 ** np.arange(-8, 9):
                position[index] = _like(downhill * free_distance(distance), origin[index])
                run = self.try_at(position)
                if run is None or float(run.loss) > ceiling:
                    # An overflow far away says nothing about the size that matters.
                    size = min(distance / 10, 1) if run is None else distance / 10
                    scales[index] = _like(size, scales[index])
                    break
        self.progress = self.progress._replace(scales=scales)

    def try_at(self, position: list[Array], later: int = 0) -> Run | None:
        """The loss and its gradient if they are sound, on the key of a step so much `later`."""
        point = self.progress.point._replace(position=position)
        losses = np.pad(self.progress.losses, (0, later))
        try:
            run = self._run(self.progress._replace(point=point, losses=losses), 1)
        except _RUN_ERRORS:
            return None
        return run if run.ok else None

    def _arguments(self, progress: Progress, steps: int) -> tuple[Any, ...]:
        point, last_good, scales, losses = progress
        counts = np.int32(len(losses)), np.int32(steps)
        return self.key, point, last_good, scales, self._floors, self._schedule, *counts

    def _run(self, progress: Progress, steps: int) -> Run:
        self._notes.clear()
        try:
            # Results that stayed on a mesh would have another type, and compile again.
            run = jax.device_get(self._descend(*self._arguments(progress, steps)))
        except _RUN_ERRORS as error:
            if "KeyboardInterrupt" in str(error):  # It arrived inside a callback.
                raise KeyboardInterrupt from None
            raise
        if self._notes:
            raise ValueError(self._notes[0])
        return run

    def _diagnose(self, run: Run) -> str:
        if not np.isfinite(run.loss):
            return f"The loss was {'NaN' if np.isnan(run.loss) else 'infinite'}."
        pairs = zip(self.coordinates.trained, run.gradient, strict=True)
        if names := [leaf.name for leaf, gradient in pairs if not np.isfinite(gradient).all()]:
            return f"The gradient was NaN or infinite in {', '.join(names)}."
        return "The optimiser's update was NaN or infinite. Lower its learning rate."


def _descend(
    loss: Callable[[PyTree, PRNGKeyArray], ArrayLike],
    coordinates: Coordinates,
    optimizer: optax.GradientTransformation | None,
    key: PRNGKeyArray,
    point: Point,
    last_good: Point,
    scales: list[Array],
    floors: list[Array],
    schedule: Int[Array, "2"],
    first_step: Int[Array, ""],
    steps: Int[Array, ""],
) -> Run:
    """Take `steps` steps, or halt at a bad one. The counts are traced, so this compiles once."""
    update: Any = (optimizer or default_optimizer(*schedule)).update

    def advance(run: Run) -> Run:
        step_key = jax.random.fold_in(key, first_step + run.done)

        def objective(tree: PyTree) -> Array:
            model = coordinates.with_values(coordinates.values(jax.tree.leaves(tree), scales))
            return as_real_scalar(loss(model, step_key), "loss", "a", "Reduce it, as with .mean().")

        tree, state = coordinates.as_tree(run.point.position), run.point.optimizer_state
        value, slope = jax.value_and_grad(objective)(tree)
        slope = jax.tree.map(_above, slope, coordinates.as_tree(floors))
        updates, state = update(slope, state, tree, value, objective)
        position, gradient = map(jax.tree.leaves, (optax.apply_updates(tree, updates), slope))
        numbers = [value, *gradient, *position, *coordinates.values(position, scales)]
        ok = jnp.stack([jnp.isfinite(x).all() for x in numbers]).all()
        point, last_good = jax.tree.map(
            lambda new, old: lax.select(ok, jnp.asarray(new, old.dtype), old),
            (Point(position, state), run.point),
            (run.point, run.last_good),
        )
        value = value.astype(run.losses.dtype)
        losses = run.losses.at[run.done].set(value)
        return Run(run.done + ok.astype(np.int32), losses, point, last_good, ok, value, gradient)

    losses = jnp.zeros(_LONGEST_RUN, float)
    start = Run(jnp.int32(0), losses, point, last_good, jnp.array(True), losses[0], point.position)
    return lax.while_loop(lambda run: run.ok & (run.done < steps), advance, start)


def _above(gradient: Array, floor: Array) -> Array:
    return jnp.where(jnp.abs(gradient) <= floor, 0, gradient)


def _like(value: Real, array: Array) -> Array:
    return jnp.asarray(np.full(array.shape, value, array.dtype))


def _reason(error: Exception) -> str:
    """The message of the check that failed, without the traceback that JAX puts around it."""
    found = re.findall(r"^[\w.]*Error: (.+)$", str(error), re.MULTILINE)
    return found[-1] if found else str(error).strip()
