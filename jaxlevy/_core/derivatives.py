"""Control over what automatic differentiation sees."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool

T = TypeVar("T")


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def refuse_derivative(value: Any, message: str) -> Any:
    """The identity, which raises `message` if something differentiates through it."""

    # JAX 0.10 drops the rule below once it has differentiated a `scan` around it. `nextafter`
    # has no derivative there, so the result is still an error rather than a wrong number.
    def guard(leaf: Any) -> Any:
        return (
            jnp.nextafter(leaf, leaf)
            if jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
            else leaf
        )

    return jax.tree.map(guard, value)


@refuse_derivative.defjvp
def _(message: str, _primals: Any, _tangents: Any) -> Any:
    raise NotImplementedError(message)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def first_order(value: Any, message: str) -> Any:
    """The identity, which raises `message` if it is differentiated twice."""
    return value


@first_order.defjvp
def _(message: str, primals: Any, tangents: Any) -> Any:
    return refuse_derivative(primals[0], message), tangents[0]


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
def add_derivative(value: Array, other: Array, factor: Array) -> Array:
    """`value`, with the derivative of `other` times the constant `factor` added to its own."""
    # `vmap` must batch a function and its rule alike, so both read `factor`.
    return value + 0 * factor


add_derivative.defjvps(lambda dot, *_: dot, lambda dot, _out, _v, _o, factor: dot * factor, None)


def linear_map(apply: Callable[[T], T], transpose: Callable[[T], T], vector: T) -> T:
    """Apply a square linear map whose transpose is given, so that both may use `while_loop`.

    Nothing that the two functions close over may have a derivative.
    """
    flat, unflatten = ravel_pytree(vector)

    def on_flat(function: Callable[[T], T]) -> Callable[[Any, Array], Array]:
        return lambda _, x: ravel_pytree(function(unflatten(x)))[0]

    # Of JAX's public ways to supply a transpose, only this one works under `vmap`. The matrix of
    # the "system" is read only for its derivative, which is zero.
    return unflatten(lax.custom_linear_solve(lambda x: x, flat, on_flat(apply), on_flat(transpose)))
