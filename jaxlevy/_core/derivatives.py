"""Control over what automatic differentiation sees."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, PyTree

from .arrays import is_traced
from .durable import durable_jvp, or_zeros

T = TypeVar("T")


def _may_have_derivative(leaf: Any) -> bool:
    return eqx.is_inexact_array(leaf) and is_traced(leaf)


def _map_traced(function: Callable[[Array], Array], tree: T) -> T:
    return jax.tree.map(lambda leaf: function(leaf) if _may_have_derivative(leaf) else leaf, tree)


@durable_jvp
def _up_to(value: Array, *, order: int, message: str) -> Array:
    """The identity, which may be differentiated `order` times."""
    return value


@_up_to.defjvp
def _(primals: PyTree, tangents: PyTree, *, order: int, message: str) -> tuple[Array, Array]:
    if order == 0:
        raise NotImplementedError(message)
    return _up_to(*primals, order=order - 1, message=message), tangents[0]


def refuse_derivative(tree: T, message: str) -> T:
    """The identity, which raises `message` if something differentiates through it."""
    return _map_traced(lambda leaf: _up_to(leaf, order=0, message=message), tree)


def first_order(tree: T, message: str) -> T:
    """The identity, which raises `message` if it is differentiated twice."""
    return _map_traced(lambda leaf: _up_to(leaf, order=1, message=message), tree)


@durable_jvp
def _one_if_differentiated(zero: Array, _leaves: list[Array]) -> Array:
    return zero


@_one_if_differentiated.defjvp
def _(primals: PyTree, _tangents: PyTree) -> tuple[Array, Array]:
    return primals[0] + 1, primals[0]


def is_differentiated(tree: PyTree) -> Bool[Array, ""]:
    """Whether a derivative is being taken through any array in `tree`."""
    leaves = list(filter(_may_have_derivative, jax.tree.leaves(tree)))
    return _one_if_differentiated(jnp.zeros((), jnp.float32), leaves) > 0


@durable_jvp
def add_derivative(value: Array, other: Array, factor: Array) -> Array:
    """`value`, with the derivative of `other` times the constant `factor` added to its own."""
    return value


@add_derivative.defjvp
def _(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    own, other = or_zeros(tangents[0], primals[0]), tangents[1]
    return add_derivative(*primals), own if other is None else own + other * primals[2]


@durable_jvp
def only_derivative(value: Array) -> Array:
    """0, with the derivative of `value`. A pass that takes none need not compute the value."""
    return jnp.zeros_like(value)


@only_derivative.defjvp
def _(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    return jnp.zeros_like(primals[0]), or_zeros(tangents[0], primals[0])


def noting_tangents(values: Sequence[Array], moved: list[bool]) -> list[Array]:
    """The identity. Its derivative notes in `moved` which tangents are not known to be 0."""

    def rule(index: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
        moved[index] = not isinstance(tangents[0], SymbolicZero)
        return primals[0], tangents[0]

    identity = jax.custom_jvp(lambda index, value: value, nondiff_argnums=(0,))
    identity.defjvp(rule, symbolic_zeros=True)
    return [
        identity(index, value) if jnp.issubdtype(value.dtype, jnp.inexact) else value
        for index, value in enumerate(values)
    ]


def frozen(tree: T) -> T:
    """`stop_gradient` for a tree that may hold functions."""
    return _map_traced(lax.stop_gradient, tree)


def constant_where(condition: Bool[Array, "..."], tree: T) -> T:
    """The identity, with no derivative where `condition` holds. A NaN in a gradient ends here."""
    return _map_traced(lambda leaf: jnp.where(condition, lax.stop_gradient(leaf), leaf), tree)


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
