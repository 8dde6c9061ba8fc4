"""Running a function of one path with its small arrays taken apart into scalars.

Under `vmap`, code such as `jnp.array([[x[0], 0.0], ...])` gives loops over short axes, which XLA
does not vectorise on a CPU. As scalars, it gives loops over the paths alone. So the function is
traced, and its program is run again line by line on NumPy arrays whose entries are JAX scalars. No
value changes, and a program with any other kind of line is run as it is.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

# The largest array that is taken apart.
_MOST_ENTRIES = 64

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
    """`function` of one path, with its small arrays taken apart where that can be."""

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
