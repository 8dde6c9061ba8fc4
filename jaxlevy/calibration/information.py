"""Standard errors, from the curvature of the likelihood."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._core.arrays import is_traced
from .._core.faults import Fault, enforce
from ..terms.equation import AbstractEquation, as_equation
from ..terms.state import State
from .likelihood import log_likelihood
from .selection import select
from .series import Times, Unit


def standard_errors(
    sde: AbstractEquation,
    ts: Times,
    xs: State,
    trainable: Callable[[PyTree], PyTree] | None = None,
    *,
    nodes: int | None = None,
    unit: Unit | None = None,
    skip_missing: bool = False,
) -> AbstractEquation:
    """Standard errors of a maximum-likelihood fit, from the Hessian of `log_likelihood`.

    It is an error if `sde` is not near a strict maximum, as when two parameters do the same job.
    It works under `jit` and `vmap`, and has no derivative.

    Args:
        sde: The fitted equation.
        ts: Increasing times; or with `unit`, dates.
        xs: The state at each time, on the leading axis.
        trainable: The leaves that were fitted, as for `calibrate`.
        nodes: The number of terms in each inversion integral. The default suits the family.
        unit: For dates: the `timedelta` that is a time of 1.
        skip_missing: Whether to leave out rows that hold a NaN.

    Returns:
        The errors in the shape of `sde` and in its units, with `None` for each leaf that was not
            fitted: `errors.sigma.exponent` belongs to `sde.sigma.exponent`.
    """
    leaves, structure = select(as_equation(sde), trainable), jax.tree.structure(sde)
    trained = [leaf for leaf in leaves if leaf.trained]
    fitted, unflatten = ravel_pytree([leaf.value for leaf in trained])

    def rebuild(vector: Array, other: Callable[[Any], Any]) -> PyTree:
        found = dict(zip(trained, unflatten(vector), strict=True))
        return jax.tree.unflatten(structure, [found.get(x, other(x)) for x in leaves])

    def objective(vector: Array) -> Array:
        model = rebuild(vector, lambda leaf: leaf.value)
        return log_likelihood(model, ts, xs, nodes=nodes, unit=unit, skip_missing=skip_missing)

    @jax.jit
    def column(vector: Array, direction: Array) -> PyTree:
        return jax.jvp(jax.grad(objective), (vector,), (direction,))

    columns = [column(fitted, direction) for direction in np.eye(len(fitted), dtype=fitted.dtype)]
    names = [
        leaf.name + (str(list(index)) if index else "")
        for leaf in trained
        for index in np.ndindex(np.shape(leaf.value))
    ]
    invert = functools.partial(_invert_information, names)
    slopes = columns[0][0], [change for _, change in columns]
    if is_traced(slopes):
        errors = jax.pure_callback(invert, fitted, *slopes, vmap_method="sequential")
    else:
        errors = jnp.asarray(invert(*slopes))
    edge = " is on the edge of its domain, so it has no standard error. Leave it out of trainable."
    errors = enforce(
        errors, [Fault(leaf.on_bound, leaf.name + edge) for leaf in trained if leaf.domain]
    )
    return rebuild(errors, lambda _: None)


def _invert_information(names: list[str], gradient: Any, hessian: Any) -> np.ndarray:
    dtype, gradient, information = (
        gradient.dtype,
        np.array(gradient, float),
        -np.array(hessian, float),
    )
    if not np.isfinite(information).all():
        name = names[np.argmin(np.isfinite(information).sum(axis=0))]
        raise ValueError(f"The log likelihood has no finite second derivative in {name}.")
    # Scaled to a unit diagonal, the matrix does not depend on the parameters' units.
    diagonal = np.abs(np.diag(information))
    unit = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    curvatures, directions = np.linalg.eigh(
        (information + information.T) / 2 * np.outer(unit, unit)
    )
    slopes = directions.T @ (gradient * unit)
    if not curvatures[0] > (1e-5 if dtype == np.float32 else 1e-9):
        weakest = np.abs(directions[:, 0])
        involved = ", ".join(np.array(names)[weakest > weakest.max() / 4])
        raise ValueError(
            f"The Hessian of the log likelihood is not negative definite, along {involved}. Either "
            "the fit has not converged, or the data cannot tell these parameters apart: hold one "
            "fixed with trainable."
        )
    distance = math.sqrt(np.sum(slopes**2 / curvatures))
    if distance > 1:
        raise ValueError(
            f"The model is about {distance:.3g} standard errors from the maximum of the "
            "likelihood, where its curvature says nothing. Fit it further, and pass the trainable "
            "that the fit had."
        )
    return (unit * np.sqrt(directions**2 @ (1 / curvatures))).astype(dtype)
