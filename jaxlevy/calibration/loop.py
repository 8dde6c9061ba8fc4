"""`calibrate`: where a fit starts, and what it returns however it ends."""

import dataclasses
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray, PyTree
from tqdm import tqdm

from .._core.arrays import as_count
from .._core.raising import noting
from .arguments import check_call
from .checkpoint import start_from
from .descent import Descent, Point, Progress
from .fit import Fit
from .noiseless import finish, ignores_key


def calibrate(
    loss: Callable[[PyTree, PRNGKeyArray], ArrayLike],
    model: PyTree,
    *,
    key: PRNGKeyArray,
    steps: int,
    optimizer: optax.GradientTransformation | None = None,
    trainable: Callable[[PyTree], PyTree] | None = None,
    progress: bool = True,
) -> Fit:
    """Minimise `loss(model, key)` by gradient descent, with a fresh key at each step.

    Parameters stay inside their domains, and each moves in proportion to its own size. One that
    starts on the edge of its domain, such as `volatility=0`, stays there, and so does one that the
    loss does not depend on.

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
            changes a parameter by about 10%. Weight decay, and steps in proportion to a norm, act
            as in Optax alone. The default is RMSProp with momentum, whose step falls from 0.15 to
            0. If the loss ignores its key, L-BFGS takes the second half of the steps.
        trainable: A function from the model to a leaf, a subtree or a tuple of them, as in
            `equinox.tree_at`. The default is every floating-point array except grids of knots.
        progress: Whether to show a progress bar.

    Returns:
        The fitted model, the loss at each step, and why the fit stopped if it did so early.

    Example:
        ```python
        import jax
        import jaxlevy as jl


        def loss(driver, key):
            moves = jl.increments(driver, 1.0, steps=1, paths=1000, key=key)
            return (moves.var() - 0.09) ** 2


        start = jl.LevyProcess(volatility=1.0)
        fit = jl.calibrate(
            loss, start, key=jax.random.key(0), steps=200, trainable=lambda z: z.volatility
        )
        print(fit.model.volatility)  # about 0.3
        ```
    """
    steps = as_count(steps, "steps")
    _check_arguments(loss, model, key, optimizer)
    earlier = np.asarray(model.losses) if isinstance(model, Fit) else np.zeros(0)
    start = start_from(model, optimizer, trainable)
    coordinates, point = start.coordinates, start.point
    state = Progress(point, point, start.scales, earlier)
    with noting() as notes:
        descent = Descent(loss, coordinates, start.adapted, key, state, notes)
        problem, point, kept = _run(descent, steps, start.optimizer is None, progress)
    _, _, scales, losses = descent.progress
    stopped = None
    if problem is not None:
        stopped = (
            f"The calibration stopped at step {len(losses)}. {problem} Fit.model is the "
            f"{kept if len(losses) else 'starting'} model."
        )
        warnings.warn(stopped, RuntimeWarning, stacklevel=2)
    if _at_origin(point):  # The map to natural units would round the user's own numbers.
        fitted = coordinates.with_values([jnp.asarray(x) for x in coordinates.starts.values()])
    else:
        fitted = coordinates.with_values(jax.jit(coordinates.values)(point.position, scales))
    checkpoint = dataclasses.replace(start, point=point, scales=scales, model=fitted)
    return Fit(fitted, jnp.asarray(losses.astype(jnp.result_type(float))), stopped, checkpoint)


def _run(
    descent: Descent, steps: int, is_default: bool, progress: bool
) -> tuple[str | None, Point, str]:
    """Take the steps. Returns what stopped them if anything did, the point to keep and its name."""
    try:
        with tqdm(total=steps, desc="compiling", unit="step", disable=not progress) as bar:
            descent.compile()
            descent.find_rounding()
            if is_default and _at_origin(descent.progress.point):
                descent.find_scales()
            bar.set_description_str("calibrate", refresh=False)
            bar.reset()
            # Far from the optimum, steps of a bounded size are the safer ones.
            last = steps // 2 if is_default and ignores_key(descent) else 0
            problem = descent.take(steps - last, bar)
            if last and problem is None:
                problem = finish(descent, last, bar)
    except KeyboardInterrupt:
        return "It was interrupted.", descent.progress.point, "latest"
    point, last_good, *_ = descent.progress
    return problem, point if problem is None else last_good, "last good"


def _at_origin(point: Point) -> bool:
    return not any(np.asarray(x).any() for x in point.position)


def _check_arguments(loss: object, model: PyTree, key: PRNGKeyArray, optimizer: object) -> None:
    check_call("loss", loss, model, key, "calibrate compiles its own loop.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an Optax optimiser such as optax.adam(0.05), got {optimizer!r}."
        )
