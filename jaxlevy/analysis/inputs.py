"""Checks on what the analysis is given. It runs in float64, on concrete values."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._core.arrays import Real, as_scalar, cast, is_traced
from .._core.faults import Fault, compiled
from .._core.special import LOG_ZERO
from ..measures.base import AbstractMeasure, model_faults
from ..measures.quadrature import log_moments, log_total


def require_concrete(*trees: PyTree) -> None:
    # Inside `jit` a new array is traced even when every argument is a constant.
    if is_traced((trees, jnp.zeros(()))):
        raise ValueError(
            "jaxlevy.analysis builds tables with NumPy from concrete values, and these are traced. "
            "Call it outside jit, vmap and grad, in a Python loop."
        )


def as_measure(measure: object) -> AbstractMeasure:
    if not isinstance(measure, AbstractMeasure):
        raise TypeError(
            f"measure must be a Lévy measure such as CGMY, got {type(measure).__name__}. A "
            "LevyProcess holds one in its field `measure`."
        )
    require_concrete(measure)
    return measure


def as_number(value: Real, name: str, *, positive: bool = False) -> float:
    """A finite Python float that is at least 0."""
    require_concrete(value)
    with jax.enable_x64(True):
        number = float(as_scalar(value, name))
    if not 0 <= number < math.inf or (positive and number == 0):
        least = "positive" if positive else "at least 0"
        raise ValueError(f"{name} must be finite and {least}, got {number:.7g}.")
    return number


@compiled
def _log_moments(measure: AbstractMeasure, orders: Array) -> tuple[Array, list[Fault]]:
    branches = measure.branches()

    def evaluate(order: Array) -> Array:
        [logs] = log_moments(branches, (order, -jnp.inf, jnp.inf))
        return log_total(branches, logs)

    return jax.vmap(evaluate)(orders), model_faults(measure)


def log_moments_of(measure: AbstractMeasure, *orders: float) -> np.ndarray:
    """`log(measure.moment(k))`, which high orders would overflow without the logarithm."""
    with jax.enable_x64(True):
        logs = np.asarray(_log_moments(cast(measure, np.float64), jnp.array(orders, np.float64)))
    return np.where(np.abs(logs) > -LOG_ZERO / 2, np.copysign(np.inf, logs), logs)


def infinite_variance(measure: AbstractMeasure) -> str:
    return (
        f"The second moment of this {type(measure).__name__} measure is infinite, and the paper's "
        "mean squared errors need a finite one. Temper or truncate its tails."
    )


def second_and_fourth(measure: AbstractMeasure) -> tuple[float, float]:
    """m2, which must be finite, and m4."""
    second, fourth = np.exp(log_moments_of(measure, 2, 4)).tolist()
    if second == math.inf:
        raise ValueError(infinite_variance(measure))
    return second, fourth
