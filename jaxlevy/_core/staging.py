"""Users' functions as data: a program, and the arrays that it reads.

`jit` tells functions apart by identity. So one that reads a global variable keeps the old value
after a notebook cell changes it, and the same text in a new `lambda` compiles again. A staged
function is traced once a call instead. What it closes over becomes an argument, and compiled code
is found by the program alone.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.core
import numpy as np
from jax.extend.core import Jaxpr, Literal
from jax.interpreters import partial_eval
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding
from jaxtyping import Array, PyTree

from .arrays import is_key, is_traced
from .closures import changed_floats_as_constants, uses_refs, without_refs
from .record import Record, modules_with
from .sharding import (
    NO_AXES,
    NO_MESH,
    WHOLE,
    Axes,
    Captured,
    explicit_mesh,
    mesh_in_use,
    relabel,
    spread,
    varying_axes,
)


class _Identity:
    """Equal only for the same object, which it keeps alive so that its `id` is not reused."""

    def __init__(self, value: Any):
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value


def array_key(array: Any) -> Hashable:
    if is_traced(array):
        return _Identity(array)
    if is_key(array):
        with jax.ensure_compile_time_eval():
            return array.dtype, array_key(jax.random.key_data(array))
    values = np.asarray(array)
    return values.dtype, values.shape, values.tobytes()


class _Describer:
    """Turns programs into values that are equal if the programs compute the same."""

    def __init__(self) -> None:
        self.met_custom_rule = False
        # The NumPy arrays inside the programs, which a user can write to, with their values now.
        self.mutable: list[tuple[Any, bytes]] = []

    def _array(self, array: Any) -> Hashable:
        key = array_key(array)
        if not isinstance(array, jax.Array | np.generic | bool | int | float | complex):
            self.mutable.append((array, np.asarray(array).tobytes()))
        return key

    def program(self, jaxpr: Any) -> Hashable:
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        numbers = {variable: number for number, variable in enumerate(inputs)}

        def operand(atom: Any) -> Hashable:
            return (
                (atom.aval, self._array(atom.val)) if isinstance(atom, Literal) else numbers[atom]
            )

        lines = []
        for line in jaxpr.eqns:
            lines.append((line.primitive, tuple(map(operand, line.invars)), self._settings(line)))
            for variable in line.outvars:
                numbers[variable] = len(numbers)
        return tuple(v.aval for v in inputs), tuple(lines), tuple(map(operand, jaxpr.outvars))

    def _settings(self, line: Any) -> Hashable:
        settings = line.params
        if line.primitive.name.startswith(("custom_jvp", "custom_vjp", "custom_vmap")):
            # The rules are Python closures, which are new in every trace.
            self.met_custom_rule = True
            settings = {name: value for name, value in settings.items() if hasattr(value, "eqns")}
        return self.value(tuple(settings.items()))

    def value(self, value: Any) -> Hashable:
        if hasattr(value, "eqns"):
            constants = tuple(map(self._array, getattr(value, "consts", ())))
            return self.program(getattr(value, "jaxpr", value)), constants
        if isinstance(value, tuple | list):
            return tuple(map(self.value, value))
        if eqx.is_array(value):
            return self._array(value)
        try:
            hash(value)
        except TypeError:
            return _Identity(value)
        return type(value), value


def _describe_derivative(jaxpr: Jaxpr) -> Hashable:
    """Two programs can agree in their values and differ in their custom derivatives."""

    def derivative(constants: list[Array], inputs: list[Array]) -> PyTree:
        outputs, pull = eqx.filter_vjp(
            lambda both: eqx.filter(
                jax.core.eval_jaxpr(jaxpr, both[0], *both[1]), eqx.is_inexact_array
            ),
            (constants, inputs),
        )
        return pull(outputs)

    types = [[type_of(v.aval) for v in group] for group in (jaxpr.constvars, jaxpr.invars)]
    try:
        return _Describer().value(jax.make_jaxpr(derivative)(*types))
    except Exception:  # It has no such derivative, so the only safe course is to share nothing.
        return _Identity(jaxpr)


def type_of(value: Any, sharding: NamedSharding | None = None) -> jax.ShapeDtypeStruct:
    shape, dtype = value.shape, value.dtype
    return jax.ShapeDtypeStruct(shape, dtype, sharding=sharding, weak_type=value.weak_type)


class Program:
    """A traced function. It equals another that computes the same from the same arguments."""

    def __init__(self, jaxpr: Jaxpr, structure: Any):
        self.jaxpr, self.structure = jaxpr, structure
        describer = _Describer()
        self._key = describer.program(jaxpr), structure
        self._hash, self._mutable = hash(self._key), describer.mutable
        if describer.met_custom_rule:
            self._key = self._key, _describe_derivative(jaxpr)

    def run(self, constants: list[Array], inputs: list[Array]) -> PyTree:
        """The function's result. The constants get back any sharding that their types have lost."""
        types: list[Any] = [variable.aval for variable in self.jaxpr.constvars]

        def evaluate(constants: list[Array], inputs: list[Array]) -> list[Array]:
            axes = (type_.manual_axis_type.varying for type_ in types)
            return jax.core.eval_jaxpr(self.jaxpr, list(map(relabel, constants, axes)), *inputs)

        explicit = {axis for type_ in types for axis in type_.sharding.mesh.explicit_axes}
        run: Any = evaluate
        if automatic := tuple(explicit & set(jax.sharding.get_abstract_mesh().auto_axes)):
            specs = [type_.sharding.spec for type_ in types], [WHOLE] * len(inputs)
            run = jax.sharding.explicit_axes(evaluate, axes=automatic, in_sharding=specs)
        return jax.tree.unflatten(self.structure, run(constants, inputs))

    @functools.cached_property
    def used_inputs(self) -> list[bool]:
        jaxpr = self.jaxpr
        whole = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
        return partial_eval.dce_jaxpr(whole, True)[1][len(jaxpr.constvars) :]

    @property
    def is_intact(self) -> bool:
        """Whether no array in it has been written to. If one has, no cache may find it again."""
        return all(np.asarray(array).tobytes() == data for array, data in self._mutable)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, Program) and (self is other or self._key == other._key)
        return same and self.is_intact and other.is_intact  # pyright: ignore[reportAttributeAccessIssue]


class Staged(Record):
    """A function of arrays of fixed shapes, as a pytree whose leaves are all that it reads."""

    constants: Captured
    parameters: list[Any]
    program: Program = eqx.field(static=True)

    def __call__(self, *args: PyTree[Array]) -> Any:
        inputs = [*self.parameters, *jax.tree.leaves(args)]
        return self.program.run(self.constants.arrays, inputs)

    def reads(self, leaf: int) -> bool:
        """Whether its result depends on this leaf of its arguments."""
        return self.program.used_inputs[len(self.parameters) + leaf]

    @property
    def result_types(self) -> PyTree[jax.ShapeDtypeStruct]:
        types = [type_of(atom.aval) for atom in self.program.jaxpr.outvars]
        return jax.tree.unflatten(self.program.structure, types)


def stage(
    function: Callable[..., Any], model: PyTree, *args: PyTree, mesh: Mesh | None = None
) -> Staged:
    """`lambda *args: function(model, *args)`, traced now.

    Args:
        function: It returns a pytree of arrays.
        model: A pytree of the user's modules and functions. Its arrays stay differentiable.
        *args: Examples of the arguments, of which only the shapes and types matter.
        mesh: The mesh of the `shard_map` in which the result will be called, if any.
    """
    leaves, structure = jax.tree.flatten(model)
    parameters = [leaf for leaf in leaves if eqx.is_array(leaf)]

    def traced(parameters: list[Array], args: Any) -> PyTree:
        arrays = iter(parameters)
        rebuilt = [next(arrays) if eqx.is_array(leaf) else leaf for leaf in leaves]
        return function(jax.tree.unflatten(structure, rebuilt), *args)

    def trace_within(context: AbstractMesh, axes: Axes = NO_AXES) -> tuple[PyTree, PyTree]:
        sharding = None if context.empty else NamedSharding(context, WHOLE)
        types = jax.tree.map(lambda x: type_of(jax.typeof(x), sharding), (parameters, args))
        # As a constant, this tells compiled code that the results vary along `axes`.
        witness = spread(np.zeros((), bool), axes)

        # A new function each time, because JAX caches traces by a function's identity.
        def along_axes(*inputs: PyTree) -> PyTree:
            return relabel((spread(traced(*relabel(inputs, axes)), axes), witness), NO_AXES)[0]

        with jax.sharding.use_abstract_mesh(context):
            closed, result = jax.make_jaxpr(along_axes, return_shape=True)(*types)
            if uses_refs(closed.jaxpr):
                closed = jax.make_jaxpr(without_refs(closed))(*jax.tree.leaves(types))
        return closed, result

    # With no mesh in its types, a program can run inside and outside the `shard_map` of `mesh`.
    ambient = jax.sharding.get_abstract_mesh()
    context = ambient if ambient.manual_axes else NO_MESH
    closed, result = trace_within(context)
    needed, axes = _context_for(closed.consts, mesh, context), _varying_in(closed.jaxpr)
    if needed != context or axes:
        closed, result = trace_within(needed, axes)
    closed = changed_floats_as_constants(closed) if needed.empty else closed
    constants = [c if isinstance(c, jax.Array) else np.asarray(c) for c in closed.consts]
    program = Program(closed.jaxpr, jax.tree.structure(result))
    return Staged(Captured(constants, axes), parameters, program)


def _context_for(constants: list[Any], mesh: Mesh | None, context: AbstractMesh) -> AbstractMesh:
    """The mesh that a program's types must name, now that its constants are known."""
    explicit, ambient = explicit_mesh(constants), mesh_in_use()
    if mesh is None and explicit is None and ambient.explicit_axes:
        return ambient.update_axis_types(dict.fromkeys(ambient.explicit_axes, AxisType.Auto))
    if mesh is None or all(jax.typeof(c).sharding.mesh.empty for c in constants):
        return context if explicit is None else explicit
    if explicit is not None:
        raise ValueError(
            "With mesh=, a function cannot close over an array that is on explicit axes. Hold the "
            "array in an equinox.Module, or make the mesh with axis_types of AxisType.Auto."
        )
    return mesh.abstract_mesh.update_axis_types(dict.fromkeys(mesh.axis_names, AxisType.Manual))


def _varying_in(jaxpr: Jaxpr) -> Axes:
    """Inside the user's `shard_map`, what a function reads may differ between devices."""
    variables: list[Any] = [*jaxpr.constvars, *(v for line in jaxpr.eqns for v in line.outvars)]
    return NO_AXES.union(*(variable.aval.manual_axis_type.varying for variable in variables))


@jax.tree_util.register_static
class _Context:
    pass


# `jit` traces this again just when it would trace any function again.
_context = jax.jit(lambda: _Context())


def trace_context() -> Hashable:
    """Stands for the settings that a trace depends on, such as the precision."""
    return _context.eval_shape()


def traced_identity(function: Callable[..., Any], model: PyTree, *args: Any) -> Hashable:
    """What `function(model, *args)` computes today, for code that cannot take it staged."""
    staged = stage(function, model, *args)
    return staged.program, tuple(map(array_key, staged.constants.arrays))


def fingerprint(tree: PyTree) -> tuple[Hashable, ...]:
    """The `fingerprint()` of every module in `tree` that calls a user's function unstaged."""
    # Equinox takes longer to bind a method than most of these take to run.
    found = tuple(type(node).fingerprint(node) for node in modules_with("fingerprint", tree))
    if (traced := tracers_in(found)) and varying_axes((tree, traced)):
        raise ValueError(
            "Inside shard_map, a measure cannot read a traced value from outside its own fields. "
            "Hold that value in a field: Density takes an equinox.Module that does."
        )
    return found


def tracers_in(found: Hashable) -> list[Any]:
    """The traced values that the code of a `fingerprint` may close over."""
    return [key.value for key in jax.tree.leaves(found) if isinstance(key, _Identity)]
