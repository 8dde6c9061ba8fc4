"""Checks of a function of `(model, key)`, for `calibrate` and `check_gradient`."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._core.arrays import is_traced


def check_call(name: str, function: object, model: PyTree, key: PRNGKeyArray, why: str) -> None:
    """`name` is the function's argument, and `why` says why the caller cannot be traced."""
    if not callable(function):
        raise TypeError(
            f"{name} must be a function of (model, key), got {type(function).__name__}."
        )
    if is_traced((model, key)):
        raise TypeError(f"{why} Call it outside jit, vmap and grad.")
    try:
        jax.random.fold_in(key, 0)
    except (TypeError, ValueError):
        raise TypeError(f"key must be one key such as jax.random.key(0), got {key!r}.") from None


def as_real_scalar(value: object, name: str, of_type: str, remedy: str) -> Float[Array, ""]:
    """What the function `name` returned. In an error, `of_type` comes before a type's name."""
    if isinstance(value, float | jax.Array | np.ndarray | np.floating):
        value = jnp.asarray(value)
        if value.shape == () and jnp.issubdtype(value.dtype, jnp.floating):
            return value
        found = f"an array of shape {value.shape} and type {value.dtype}"
    else:
        found = f"{of_type} {type(value).__name__}"
    raise TypeError(f"{name}(model, key) must return one real scalar, got {found}. {remedy}")
