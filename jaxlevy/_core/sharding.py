"""Compiled code that works on arrays which the user has sharded.

JAX writes two things into the type of such an array: its place on a mesh's explicit axes, and
inside `shard_map`, the axes along which it varies. Loops and table reads would each have to state
both. Instead they are taken out of the types where compiled code starts, and put back on its
results.
"""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, ManualAxisType, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .record import Record

T = TypeVar("T")
P = ParamSpec("P")
Axes = frozenset[Any]
NO_AXES: Axes = frozenset()
NO_MESH, WHOLE = AbstractMesh((), ()), PartitionSpec()


def _arrays(tree: PyTree) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]


def varying_axes(tree: PyTree) -> Axes:
    """The axes of the enclosing `shard_map` along which something in `tree` varies."""
    return NO_AXES.union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in _arrays(tree)))


def explicit_mesh(tree: PyTree) -> AbstractMesh | None:
    """The mesh of the arrays in `tree`, if it has explicit axes."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in _arrays(tree))
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def _relabelled(type_: Any, axes: Axes) -> Any:
    sharding = NamedSharding(jax.sharding.get_abstract_mesh(), type_.sharding.spec)
    return type_.update(sharding=sharding, manual_axis_type=ManualAxisType(varying=axes))


# The identity, with other varying axes in its type. Unlike `lax.pcast`, its transpose adds nothing
# up across devices.
_relabel_p = Primitive("relabel")
_relabel_p.def_impl(lambda x, axes: x)
_relabel_p.def_abstract_eval(_relabelled)
mlir.register_lowering(_relabel_p, lambda _, x, axes: [x])
batching.defvectorized(_relabel_p)
ad.deflinear2(_relabel_p, lambda bar, x, axes: [relabel(bar, x.aval.manual_axis_type.varying)])


def relabel(tree: T, axes: Axes) -> T:
    """The same values, said to vary along `axes`."""

    def one(leaf: Any) -> PyTree:
        unchanged = not eqx.is_array(leaf) or varying_axes(leaf) == axes
        return leaf if unchanged else _relabel_p.bind(jnp.asarray(leaf), axes=axes)

    return jax.tree.map(one, tree)


def spread(tree: T, axes: Axes) -> T:
    """A copy for each device along `axes`, whose gradients are added up."""

    def one(leaf: Any) -> PyTree:
        missing = tuple(sorted(axes - varying_axes(leaf))) if eqx.is_array(leaf) else ()
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(one, tree)


class Captured(Record):
    """What a traced function closed over, and the axes along which its program spreads that."""

    arrays: list[Any]
    spread_along: Axes = eqx.field(static=True)


def _device_by_device(function: Callable[..., T], *args: Any) -> T:
    """Each device runs `function` on copies of its own, and needs to know of no other."""
    axes = varying_axes(args)
    if not axes:
        return function(*args)

    def copy(node: Any) -> Any:
        return spread(node, axes - node.spread_along if isinstance(node, Captured) else axes)

    copies = jax.tree.map(copy, args, is_leaf=lambda node: isinstance(node, Captured))
    return relabel(function(*relabel(copies, NO_AXES)), axes)


def _on_automatic_axes(function: Callable[..., T], specs: Any, *args: Any) -> T:
    mesh = explicit_mesh(args) or jax.sharding.get_abstract_mesh()
    if not mesh.explicit_axes:
        return function(*args)
    (arrays, rest), other_results = eqx.partition(args, eqx.is_array), []

    def on_arrays(arrays: PyTree[Array]) -> PyTree[Array]:
        results, others = eqx.partition(function(*eqx.combine(arrays, rest)), eqx.is_array)
        other_results.append(others)
        return results

    sharding = jax.tree.map(functools.partial(NamedSharding, mesh), specs)
    automatic = jax.sharding.auto_axes(on_arrays, axes=mesh.explicit_axes, out_sharding=sharding)
    return eqx.combine(automatic(arrays), other_results[0])


def on_plain_arrays(
    function: Callable[..., T], *args: Any, specs: PyTree[PartitionSpec] = WHOLE
) -> T:
    """`function(*args)`, which sees no sharding in its types. Call it under `jit`.

    If the arguments are on explicit axes, so are the results, as `specs` say.
    """
    return _device_by_device(functools.partial(_on_automatic_axes, function, specs), *args)


def plain_jit(function: Callable[..., T], **options: Any) -> Callable[..., T]:
    """`equinox.filter_jit` of a function that is run `on_plain_arrays`."""

    @functools.wraps(function)
    def run(*args: Any) -> T:
        return on_plain_arrays(function, *args)

    return eqx.filter_jit(run, **options)


_entry_mesh: ContextVar[AbstractMesh | None] = ContextVar("entry_mesh", default=None)


def noting_mesh(function: Callable[P, T]) -> Callable[P, T]:
    """For an entry point that stages functions, which must know the mesh of all its arguments."""

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        token = _entry_mesh.set(explicit_mesh((args, list(kwargs.values()))))
        try:
            return function(*args, **kwargs)
        finally:
            _entry_mesh.reset(token)

    return run


def mesh_in_use() -> AbstractMesh:
    """That of the entry point's arguments if it has explicit axes, or else the one that is set."""
    return _entry_mesh.get() or jax.sharding.get_abstract_mesh()


@jax.jit
def _gather(array: Array) -> Array:
    return jax.sharding.reshard(array, NamedSharding(jax.typeof(array).sharding.mesh, WHOLE))


def gathered(array: Array) -> Array:
    """The array, whole on each device if it was split along explicit axes. It can be sliced."""
    return _gather(array) if any(jax.typeof(array).sharding.spec) else array
