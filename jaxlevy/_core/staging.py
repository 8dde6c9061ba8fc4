"""Users' functions as data: a program, and the arrays that it reads.

`jit` tells functions apart by identity. So one that reads a global variable keeps the old value
after a notebook cell changes it, and the same text in a new `lambda` compiles again. A staged
function is traced once a call instead. What it closes over becomes an argument, and compiled code
is found by the program alone.
"""

from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.core
import numpy as np
from jax.extend.core import Jaxpr, Literal
from jax.sharding import AbstractMesh, AxisType, Mesh
from jaxtyping import Array, PyTree

from .arrays import is_key, is_traced

_NO_MESH = AbstractMesh((), ())


class _Identity:
    """Equal only for the same object, which it keeps alive so that its `id` is not reused."""

    def __init__(self, value: Any):
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value


def _array_key(array: Any) -> Hashable:
    if is_traced(array):
        return _Identity(array)
    values = np.asarray(jax.random.key_data(array) if is_key(array) else array)
    return values.dtype, values.shape, values.tobytes()


class _Describer:
    """Turns programs into values that are equal if the programs compute the same."""

    def __init__(self) -> None:
        self.met_custom_rule = False

    def program(self, jaxpr: Any) -> Hashable:
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        numbers = {variable: number for number, variable in enumerate(inputs)}

        def operand(atom: Any) -> Hashable:
            return (atom.aval, _array_key(atom.val)) if isinstance(atom, Literal) else numbers[atom]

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
            constants = tuple(map(_array_key, getattr(value, "consts", ())))
            return self.program(getattr(value, "jaxpr", value)), constants
        if isinstance(value, tuple | list):
            return tuple(map(self.value, value))
        if eqx.is_array(value):
            return _array_key(value)
        try:
            hash(value)
        except TypeError:
            return _Identity(value)
        return type(value), value


def _describe_derivative(jaxpr: Jaxpr) -> Hashable:
    """Two programs can agree in their values and differ in their custom derivatives."""

    def derivative(constants: list[Array], inputs: list[Array]) -> Any:
        outputs, pull = eqx.filter_vjp(
            lambda both: eqx.filter(
                jax.core.eval_jaxpr(jaxpr, both[0], *both[1]), eqx.is_inexact_array
            ),
            (constants, inputs),
        )
        return pull(outputs)

    types = [[_type_of(v.aval) for v in group] for group in (jaxpr.constvars, jaxpr.invars)]
    try:
        return _Describer().value(jax.make_jaxpr(derivative)(*types))
    except Exception:  # It has no such derivative, so the only safe course is to share nothing.
        return _Identity(jaxpr)


def _type_of(value: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(value.shape, value.dtype, weak_type=value.weak_type)


class Program:
    """A traced function. It equals another that computes the same from the same arguments."""

    def __init__(self, jaxpr: Jaxpr, structure: Any):
        self.jaxpr, self.structure = jaxpr, structure
        describer = _Describer()
        self._key = describer.program(jaxpr), structure
        self._hash = hash(self._key)
        if describer.met_custom_rule:
            self._key = self._key, _describe_derivative(jaxpr)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)


class Staged(eqx.Module):
    """A function of arrays of fixed shapes, as a pytree whose leaves are all that it reads."""

    constants: list[Any]
    parameters: list[Any]
    program: Program = eqx.field(static=True)

    def __call__(self, *args: PyTree[Array]) -> Any:
        inputs = *self.parameters, *jax.tree.leaves(args)
        outputs = jax.core.eval_jaxpr(self.program.jaxpr, self.constants, *inputs)
        return jax.tree.unflatten(self.program.structure, outputs)

    @property
    def result_types(self) -> PyTree[jax.ShapeDtypeStruct]:
        types = [_type_of(atom.aval) for atom in self.program.jaxpr.outvars]
        return jax.tree.unflatten(self.program.structure, types)


def stage(
    function: Callable[..., Any], model: Any, *args: PyTree[Any], mesh: Mesh | None = None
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

    def traced(parameters: list[Array], args: Any) -> Any:
        arrays = iter(parameters)
        rebuilt = [next(arrays) if eqx.is_array(leaf) else leaf for leaf in leaves]
        return function(jax.tree.unflatten(structure, rebuilt), *args)

    def trace_within(context: AbstractMesh) -> tuple[Any, Any]:
        types = jax.tree.map(lambda array: _type_of(jax.typeof(array)), (parameters, args))
        with jax.sharding.use_abstract_mesh(context):
            # A new function each time, because JAX caches traces by a function's identity.
            return jax.make_jaxpr(lambda *inputs: traced(*inputs), return_shape=True)(*types)

    # With no mesh in its types, the program can run inside and outside `shard_map`.
    closed, result = trace_within(_NO_MESH)
    if mesh is not None and any(not jax.typeof(c).sharding.mesh.empty for c in closed.consts):
        # An array that the function closes over has brought its mesh in after all.
        manual = (AxisType.Manual,) * len(mesh.axis_names)
        closed, result = trace_within(Mesh(mesh.devices, mesh.axis_names, manual).abstract_mesh)
    program = Program(closed.jaxpr, jax.tree.structure(result))
    constants = [c if isinstance(c, jax.Array) else np.asarray(c) for c in closed.consts]
    return Staged(constants, parameters, program)


def traced_identity(function: Callable[..., Any], model: Any, *args: Any) -> Hashable:
    """What `function(model, *args)` computes today, for code that cannot take it staged."""
    staged = stage(function, model, *args)
    known = [constant for constant in staged.constants if not is_traced(constant)]
    return staged.program, tuple(map(_array_key, known))


def fingerprint(tree: Any) -> Hashable:
    """The `fingerprint()` of every module in `tree` that calls a user's function unstaged."""

    def holds_function(node: Any) -> bool:
        return isinstance(node, eqx.Module) and hasattr(type(node), "fingerprint")

    nodes = jax.tree.leaves(tree, is_leaf=holds_function)
    return tuple(node.fingerprint() for node in nodes if holds_function(node))
