"""Functions of one path, run on arrays that have the paths on their last axis."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .._core.cpu import join_vectors, split_vectors
from .._core.derivatives import constant_where
from .._core.scalars import entry_by_entry

T = TypeVar("T")


def each_lane(function: Callable[..., T], *own: PyTree, shared: tuple[Any, ...] = ()) -> T:
    """`function(*own, *shared)` for each path. `own` and the result have their vectors split."""

    def one(*own: PyTree) -> PyTree:
        return split_vectors(function(*join_vectors(own), *shared))

    return jax.vmap(entry_by_entry(one), -1, -1)(*own)


def choose(condition: Bool[Array, " lanes"], chosen: T, others: T) -> T:
    """`jnp.where`, path by path, for two pytrees."""

    def where(first: Array, second: Array) -> Array:
        return jnp.where(jnp.broadcast_to(condition, first.shape), first, second)

    return jax.tree.map(where, chosen, others)


def only_lanes(
    wanted: Bool[Array, " lanes"],
    function: Callable[..., T],
    *own: PyTree,
    shared: tuple[Any, ...] = (),
) -> T:
    """`each_lane` for reverse mode, where the results of the other paths will be thrown away.

    Their weight of 0 could meet a NaN, and the product would reach every parameter that the paths
    share. So a wanted path stands in for them.
    """
    stand_in = jnp.argmax(wanted)
    own = choose(wanted, own, jax.tree.map(lambda leaf: leaf[..., stand_in, None], own))
    function, own, shared = constant_where(~wanted.any(), (function, own, shared))
    return each_lane(function, *own, shared=shared)
