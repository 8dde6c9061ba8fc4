"""Everything that is special to XLA's CPU backend. None of it changes a value.

That backend fuses whatever it can into loops with one output each. Such a loop is quick only if it
is vectorised, and if it does not repeat the work of another. It also shares small loops between
cores badly, and uses half the width of the newest vector units.
"""

import functools
import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal
from jax.sharding import NamedSharding
from jaxtyping import Array, Float, PyTree

from .arrays import fresh_array, is_eager

# Numbers in a tile that stays in a core's cache, and in a loop that XLA leaves on one core.
TILE_NUMBERS, KERNEL_NUMBERS = 2**16, 2**10
# An axis up to this long is quicker as separate arrays, since loops over it are not vectorised.
SHORT_AXIS = 8
# The largest array that `entry_by_entry` takes apart.
_MOST_ENTRIES = 64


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


def runs_now(arguments: PyTree[Any]) -> bool:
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

    def split(leaf: Array) -> Any:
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


# Operations that act on each entry alone, and those that only move or add entries, as NumPy's.
_ELEMENTWISE = frozenset(
    """abs add add_any and atan2 clamp convert_element_type copy cos div eq erf exp expm1 ge gt
    integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow rsqrt select_n sign
    sin sqrt square stop_gradient sub tanh""".split()  # noqa: SIM905
)


def _broadcast(x: np.ndarray, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    new_axes = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, tuple(new_axes)), shape)


def _slice(x: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _contract(x: np.ndarray, y: np.ndarray, dimension_numbers: Any, **_: Any) -> np.ndarray:
    summed, batch = dimension_numbers
    if batch[0]:
        raise _KeepWhole
    return np.tensordot(x, y, summed)


def _reshape(x: np.ndarray, new_sizes: Any, dimensions: Any, **_: Any) -> np.ndarray:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


_STRUCTURAL: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "dot_general": _contract,
    "reduce_sum": lambda x, axes, **_: x.sum(tuple(axes), keepdims=True),
    "reshape": _reshape,
    "slice": _slice,
    "squeeze": lambda x, dimensions: x.squeeze(tuple(dimensions)),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "transpose": lambda x, permutation: x.transpose(permutation),
}


class _KeepWhole(Exception):
    """The program is better left as it is."""


class _Scalar:
    """One entry, which NumPy moves and adds as an object without looking inside."""

    def __init__(self, value: Any):
        self.value = value

    def __add__(self, other: "_Scalar") -> "_Scalar":
        return _Scalar(self.value + other.value)

    def __mul__(self, other: "_Scalar") -> "_Scalar":
        return _Scalar(self.value * other.value)


class _Apart(NamedTuple):
    """An array that varies between paths, as a NumPy array of `_Scalar`."""

    entries: np.ndarray


def _apart(value: Any) -> np.ndarray:
    if isinstance(value, _Apart):
        return value.entries
    if not 0 < np.size(value) <= _MOST_ENTRIES:
        raise _KeepWhole
    entries = np.empty(np.shape(value), object)
    for index in np.ndindex(entries.shape):
        entries[index] = _Scalar(jnp.asarray(value)[index] if index else value)
    return entries


def _whole(value: Any) -> Any:
    if not isinstance(value, _Apart):
        return value
    entries = [entry.value for entry in value.entries.flat]
    return jnp.stack(entries).reshape(value.entries.shape) if value.entries.ndim else entries[0]


def _bind(jaxpr: Any, line: Any, operands: list[Any]) -> list[Any]:
    """The results of one line of a program, run as it is."""
    named = {a: v for a, v in zip(line.invars, operands, strict=True) if not isinstance(a, Literal)}
    alone = jaxpr.replace(constvars=[], invars=list(named), outvars=line.outvars, eqns=[line])
    return jax.core.eval_jaxpr(alone, (), *named.values())


def _run_line(jaxpr: Any, line: Any, operands: list[Any]) -> list[Any]:
    name, shapes = line.primitive.name, [out.aval.shape for out in line.outvars]
    varies = any(isinstance(operand, _Apart) for operand in operands)
    if varies and name == "jit":
        inner = line.params["jaxpr"]
        return _run_apart(inner, inner.consts, operands)
    if varies and any(not 0 < math.prod(shape) <= _MOST_ENTRIES for shape in shapes):
        raise _KeepWhole
    if varies and name in _ELEMENTWISE:

        def one(*entries: _Scalar) -> _Scalar:
            return _Scalar(line.primitive.bind(*(e.value for e in entries), **line.params))

        return [_Apart(np.asarray(np.frompyfunc(one, len(operands), 1)(*map(_apart, operands))))]
    types = {atom.aval.dtype for atom in [*line.invars, *line.outvars] if varies}
    if name in _STRUCTURAL and len(types) == 1:
        moved = _STRUCTURAL[name](*map(_apart, operands), **line.params)
        return [_Apart(np.asarray(moved).reshape(shapes[0]))]
    if varies and any(math.prod(shape) > 1 for shape in shapes):
        raise _KeepWhole
    results = _bind(jaxpr, line, list(map(_whole, operands)))
    return [_Apart(_apart(result)) for result in results] if varies else results


def _run_apart(program: Any, constants: Any, inputs: Any) -> list[Any]:
    jaxpr = getattr(program, "jaxpr", program)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for line in jaxpr.eqns:
        results = _run_line(jaxpr, line, list(map(read, line.invars)))
        values.update(zip(line.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _reshards(program: Any) -> bool:
    return any(line.primitive.name == "reshard" for line in program.eqns)


def entry_by_entry(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of one path, with its small arrays taken apart into scalars where that can be.

    Under `vmap`, code such as `jnp.array([[x[0], 0.0], ...])` gives loops over short axes, which
    are not vectorised. As scalars, it gives loops over the paths alone.
    """

    def run(*args: Any) -> Any:
        program, result = jax.make_jaxpr(function, return_shape=True)(*args)
        inputs = jax.tree.leaves(args)
        try:
            # A second attempt would repeat the effects, and a scalar cannot state a sharding.
            if program.effects or _reshards(program):
                raise _KeepWhole
            outputs = _run_apart(program, program.consts, [_Apart(_apart(v)) for v in inputs])
        except _KeepWhole:
            outputs = jax.core.eval_jaxpr(program.jaxpr, program.consts, *inputs)
        return jax.tree.unflatten(jax.tree.structure(result), map(_whole, outputs))

    return run
