"""Control over what automatic differentiation sees."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

T = TypeVar("T")


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def refuse_derivative(value: Any, message: str) -> Any:
    """The identity, which raises `message` if something differentiates through it."""
    return value


@refuse_derivative.defjvp
def _(message: str, _primals: Any, _tangents: Any) -> Any:
    raise NotImplementedError(message)


@jax.custom_jvp
def _differentiated(_value: Any) -> Array:
    return jnp.zeros((), jnp.float32)


@_differentiated.defjvp
def _(_primals: Any, _tangents: Any) -> tuple[Array, Array]:
    return jnp.ones((), jnp.float32), jnp.zeros((), jnp.float32)


def is_differentiated(value: Any) -> Bool[Array, ""]:
    """Whether a derivative is being taken through `value`."""
    return _differentiated(value) > 0


@jax.custom_jvp
def scale_derivative(value: Array, factor: Array) -> Array:
    """`value`, with its derivative multiplied by the constant `factor`."""
    return value


scale_derivative.defjvps(lambda dot, _out, _value, factor: dot * factor, None)


def linear_map(apply: Callable[[T], T], transpose: Callable[[T], T], vector: T) -> T:
    """Apply a square linear map whose transpose is given, so that both may use `while_loop`.

    Nothing that the two functions close over may have a derivative.
    """
    # Of JAX's public ways to supply a transpose, only this one works under `vmap`. The matrix of
    # the "system" is read only for its derivative, which is zero.
    return lax.custom_linear_solve(
        lambda x: x, vector, lambda _, x: apply(x), lambda _, x: transpose(x)
    )
