"""`over_paths`: from a Python function of one path to the primitive, on one device or many."""

import dataclasses
import functools
from collections.abc import Callable
from itertools import compress
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr
from jax.interpreters import partial_eval
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PyTree

from .._core.arrays import default_device, is_key
from .._core.paths import reaches_outside
from .._core.sharding import WHOLE, on_plain_arrays, varying_axes
from .._core.staging import trace_context
from . import chunks, native
from .choice import chosen
from .machine import devices_of
from .primitive import over_paths_p
from .program import NUMBER, Mask, Program, merge, negated, trace

PathFunction = Callable[..., PyTree[Array]]
_MOST_PROGRAMS = 128


class _Traced(NamedTuple):
    """A function's program, and how to call it."""

    program: Program
    # The tracers that the function closed over. They come before its arguments' arrays.
    captured: list[Array]
    # Which of all those the program reads.
    used: Mask
    results: PyTree[jax.ShapeDtypeStruct]


@functools.lru_cache(_MOST_PROGRAMS)
def _slot(*key: Any) -> list[_Traced]:
    """The place for the trace of a call."""
    return []


def _raw(array: Array) -> Array:
    """Programs take and return keys as their bits."""
    return jax.random.key_data(array) if is_key(array) else array


def _like(type_: Any, raw: Array) -> Array:
    keyed = jnp.issubdtype(type_.dtype, jax.dtypes.prng_key)
    return jax.random.wrap_key_data(raw, dtype=type_.dtype) if keyed else raw


def _trace(function: PathFunction, types: list[Any], by_path: list[bool]) -> _Traced:
    """`function` takes the path's number and arrays of `types`."""
    with jax.disable_jit(False):
        closed, results = jax.make_jaxpr(function, return_shape=True)(NUMBER, *types)
    traced = [isinstance(constant, jax.core.Tracer) for constant in closed.consts]
    captured, constants = (list(compress(closed.consts, m)) for m in (traced, negated(traced)))
    if varying_axes(captured):
        raise ValueError(
            "Inside shard_map, a path's function cannot close over a value that differs between "
            "devices. Pass that value as an argument."
        )
    types = [*(jax.ShapeDtypeStruct(c.shape, c.dtype) for c in captured), *types]

    def on_raw_arrays(number: Array, *raw: Array) -> list[Array]:
        args = list(map(_like, types, raw))
        consts = merge(traced, args, constants)
        outputs = jax.core.eval_jaxpr(closed.jaxpr, consts, number, *args[len(captured) :])
        return [_raw(jnp.asarray(output)) for output in outputs]

    keyed = [jnp.issubdtype(type_.dtype, jax.dtypes.prng_key) for type_ in types]
    bits = [jax.eval_shape(jax.random.key_data, type_) for type_ in compress(types, keyed)]
    whole = trace(on_raw_arrays, NUMBER, *merge(keyed, bits, compress(types, negated(keyed))))
    jaxpr, (_, *used) = partial_eval.dce_jaxpr(whole.jaxpr, True, [True, *[False] * len(types)])
    inputs = tuple((flag,) for flag in compress([*[False] * len(captured), *by_path], used))
    program = Program(ClosedJaxpr(jaxpr, whole.consts), inputs, ((True,),) * len(jaxpr.outvars))
    return _Traced(program, captured, tuple(used), results)


def _on_one_device(
    function: PathFunction, paths: int, progress: int, own: PyTree, shared: tuple[PyTree, ...]
) -> PyTree[Array]:
    leaves, structure = jax.tree.flatten((own, *shared))
    dynamic, rows = tuple(map(eqx.is_array, leaves)), structure.children()[0].num_leaves
    arrays, static = list(compress(leaves, dynamic)), tuple(compress(leaves, negated(dynamic)))
    by_path = [i < rows for i in compress(range(len(leaves)), dynamic)]
    avals = list(map(jax.typeof, arrays))
    for aval in compress(avals, by_path):
        if aval.shape[:1] != (paths,):
            raise ValueError(f"own must have a row for each of {paths} paths, got {aval.shape}.")
    types = [(a.shape[r:], a.dtype, a.weak_type) for a, r in zip(avals, by_path, strict=True)]

    def path(number: Array, *arrays: Array) -> PyTree[Array]:
        return function(number, *structure.unflatten(merge(dynamic, arrays, static)))

    # 1, 1.0 and True are equal, but do not trace alike.
    key = structure, dynamic, static, tuple(map(type, static)), tuple(types)
    slot = _slot(trace_context(), function, key)
    if slot:
        traced = slot[0]
    else:
        structs = [jax.ShapeDtypeStruct(s, dtype, weak_type=weak) for s, dtype, weak in types]
        traced = _trace(path, structs, by_path)
        if not traced.captured:
            slot.append(traced)
    args = map(_raw, compress([*traced.captured, *arrays], traced.used))
    options = {"program": traced.program, "paths": paths, "progress": progress}
    if reaches_outside(traced.program.jaxpr.effects):
        native.refuse(chosen.value, "the program names an axis of a vmap, or has checkify's checks")
        chunking = chunks.CPU if default_device().platform == "cpu" else chunks.ACCELERATOR
        outputs = chunks.by_xla(*map(jnp.asarray, args), chunking=chunking, **options)
    else:
        outputs = over_paths_p.bind(*args, backend=chosen.value, **options)
    result_types, result_structure = jax.tree.flatten(traced.results)
    return result_structure.unflatten(map(_like, result_types, outputs))


@dataclasses.dataclass(frozen=True)
class _Renumbered:
    """A path's function that finds its number in its row."""

    function: PathFunction

    def __call__(self, _: Array, row: tuple[Array, PyTree], *shared: PyTree) -> PyTree[Array]:
        return self.function(*row, *shared)


def _on_mesh(
    mesh: Mesh, function: PathFunction, paths: int, progress: int, own: PyTree, shared: PyTree
) -> PyTree[Array]:
    each = -(-paths // mesh.size)
    total = each * len(mesh.local_devices) if progress else 0

    # Spare places repeat the last path, so that they cannot fail alone.
    def padded(leaf: Array) -> Array:
        spare = each * mesh.size - paths
        return jnp.concatenate([leaf, jnp.repeat(leaf[-1:], spare, axis=0)]) if spare else leaf

    # `shard_map` cannot close over arrays that are on a mesh, so they go in as arguments.
    rows = jax.tree.map(padded, (jnp.arange(paths, dtype=jnp.uint32), own))
    arrays, rest = eqx.partition(shared, eqx.is_array)

    def run(rows: PyTree, arrays: PyTree) -> PyTree[Array]:
        return _on_one_device(_Renumbered(function), each, total, rows, eqx.combine(arrays, rest))

    # Automatic axes let a result be sliced and reduced freely.
    automatic, split = Mesh(mesh.devices, mesh.axis_names), PartitionSpec(mesh.axis_names)
    results = jax.shard_map(
        run, mesh=automatic, in_specs=(split, WHOLE), out_specs=split, check_vma=False
    )(rows, arrays)
    return jax.tree.map(lambda leaf: leaf[:paths], results)


@eqx.filter_jit
def _sharded(mesh: Mesh | None, function: PathFunction, paths: int, *rest: Any) -> PyTree[Array]:
    if mesh is None:
        return on_plain_arrays(_on_one_device, function, paths, *rest)
    specs = WHOLE if paths % mesh.size else PartitionSpec(mesh.axis_names)
    return on_plain_arrays(_on_mesh, mesh, function, paths, *rest, specs=specs)


def over_paths(
    function: PathFunction,
    paths: int,
    own: PyTree[Array],
    *shared: PyTree,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> PyTree[Array]:
    """`function(number, row, *shared)` for each path, compiled, and stacked on a first axis.

    It needs no `jit` around it. Without one, a new number of paths compiles nothing on a CPU.

    Args:
        function: One path's program, which returns a pytree of arrays. `number` is a `uint32` from
            0 on, and `row` is the path's part of `own`. As with `jit`, compiled code is found by
            the function's identity, so define it at the top of a module.
        paths: How many there are.
        own: A pytree of arrays with a row for each path, or `None`.
        *shared: Pytrees that all paths read. Leaves that are not arrays are static.
        mesh: The devices that share the paths.
        progress: Whether to show a bar.
    """
    devices_of(mesh)
    arguments = function, paths, paths if progress else 0, own, shared
    arrays = [leaf for leaf in jax.tree.leaves((own, shared)) if isinstance(leaf, jax.Array)]
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)]
    if mesh is None and all(found.empty for found in meshes):
        return _on_one_device(*arguments)
    with jax.disable_jit(False):
        return _sharded(mesh, *arguments)
