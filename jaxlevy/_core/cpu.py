"""Everything that is special to XLA's CPU backend. None of it changes a value.

That backend fuses whatever it can into loops with one output each. Such a loop is quick only if it
is vectorised, and if it does not repeat the work of another. It also shares small loops between
cores badly, and uses half the width of the newest vector units.
"""

import functools
import os
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding
from jaxtyping import Array, Float, PyTree

from .arrays import fresh_array, is_eager

# Numbers in a tile that stays in a core's cache, and in a loop that XLA leaves on one core.
TILE_NUMBERS, KERNEL_NUMBERS = 2**16, 2**10
# An axis up to this long is quicker as separate arrays, since loops over it are not vectorised.
SHORT_AXIS = 8


def cores() -> int:
    """The number of cores that this process may use."""
    usable = getattr(os, "sched_getaffinity", None)
    return len(usable(0)) if usable else os.cpu_count() or 1


@functools.cache
def _known_options(**options: Any) -> dict[str, Any]:
    """Those of these options for `jax.jit` that this XLA has. Only an outermost call takes any."""

    def is_known(name: str) -> bool:
        try:
            jax.jit(lambda: None, compiler_options={name: options[name]}).lower().compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: value for name, value in options.items() if is_known(name)}


def wide_vectors() -> dict[str, Any]:
    """Options for a long loop, which use AVX-512 where it exists."""
    return _known_options(xla_cpu_prefer_vector_width=512)


def quick_to_compile() -> dict[str, Any]:
    """Options for code that runs in a millisecond, and would take a second to compile."""
    return _known_options(xla_backend_optimization_level=1, xla_cpu_use_fusion_emitters=False)


def runs_now(arguments: PyTree) -> bool:
    """Whether work on `arguments` is not being traced, and is for one CPU device."""
    if not is_eager(arguments) or not jax.sharding.get_abstract_mesh().empty:
        return False
    arrays = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]
    return all(
        not isinstance(sharding, NamedSharding)
        and [device.platform for device in sharding.device_set] == ["cpu"]
        for sharding in {array.sharding for array in [*arrays, fresh_array()]}
    )


def _behind_a_branch(value: Array) -> Array:
    # XLA ignores `optimization_barrier` when it fuses, but cannot see through a `cond`.
    always = lax.optimization_barrier(jnp.array(True))
    return lax.cond(always, lambda value: value, jnp.zeros_like, value)


@jax.jit
def materialise(value: Array) -> Array:
    """The identity. On a CPU, `value` is written to memory before anything reads it.

    Use it where a fused loop would not be vectorised, as before a reshape, a table read or a
    scatter, and where several loops would each compute `value` again. Also use it before a sum of
    products that may all be broadcast along one axis: jaxlib 0.10.2 leaves that result unwritten.
    """
    return lax.platform_dependent(value, cpu=_behind_a_branch, default=lambda value: value)


def materialise_pair(
    first: Float[Array, "*shape"], second: Float[Array, "*shape"]
) -> tuple[Array, Array]:
    """`materialise` for two arrays that share most of their work, which is then done once."""

    def as_one_output(first: Array, second: Array) -> tuple[Array, Array]:
        both = _behind_a_branch(lax.complex(first, second))
        return both.real, both.imag

    return lax.platform_dependent(first, second, cpu=as_one_output, default=lambda *pair: pair)


class _Entries(tuple[Array, ...]):
    """The entries of a short vector, as a pytree node."""


jax.tree_util.register_pytree_node(
    _Entries, lambda entries: (tuple(entries), None), lambda _, entries: _Entries(entries)
)


def split_vectors(tree: PyTree[Array], ndim: int = 1, axis: int = 0) -> PyTree[Array]:
    """Give each entry of a short vector its own array, so that loops run along the paths.

    A leaf is a vector along `axis` if it has `ndim` axes in all.
    """

    def split(leaf: Array) -> PyTree:
        if np.ndim(leaf) != ndim or not 0 < leaf.shape[axis] <= SHORT_AXIS:
            return leaf
        return _Entries(lax.index_in_dim(leaf, i, axis, False) for i in range(leaf.shape[axis]))

    return jax.tree.map(split, tree)


def join_vectors(tree: PyTree[Array], axis: int = 0) -> PyTree[Array]:
    """The inverse of `split_vectors`, with the vector's axis at `axis`."""

    def is_split(node: Any) -> bool:
        return isinstance(node, _Entries)

    return jax.tree.map(
        lambda node: jnp.stack(tuple(node), axis) if is_split(node) else node,
        tree,
        is_leaf=is_split,
    )
