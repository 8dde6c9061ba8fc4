"""Staging the same code again, by tracing at most the user's functions in it.

What the library's own classes compute follows from their structure. So if the functions that they
hold trace as they did before, the program is the one that was staged then.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree

from .formulas import as_formula
from .remembering import is_small_and_known
from .sharding import mesh_in_use
from .staging import Program, Staged, array_key, fingerprint, stage, trace_context, type_of

# A function's place among a model's leaves, and the structure and types of its arguments.
_Call = tuple[int, Any, tuple[jax.ShapeDtypeStruct, ...]]
_MOST_KEPT = 256


@functools.lru_cache(_MOST_KEPT)
def _is_the_librarys(structure: Any) -> bool:
    if (node := structure.node_data()) is None:
        return True
    known = node[0] in (tuple, list, dict, type(None)) or node[0].__module__.startswith("jaxlevy.")
    return known and all(map(_is_the_librarys, structure.children()))


@functools.lru_cache(_MOST_KEPT)
def _slot(*key: Hashable) -> list[Any]:
    return []


def _types(tree: PyTree) -> tuple[Any, tuple[jax.ShapeDtypeStruct, ...]]:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(type_of(jax.typeof(leaf)) for leaf in leaves)


def _noting(function: Callable[..., Any], place: int, calls: dict[_Call, None]) -> Any:
    @functools.wraps(function, updated=())
    def noted(*arguments: Any) -> Any:
        calls[place, *_types(arguments)] = None
        return function(*arguments)

    return noted


def _identity(function: Callable[..., Any], call: _Call) -> Hashable | None:
    """What a call computes today, or `None` if it reads arrays that are traced or large."""
    if formula := as_formula(function):
        return formula
    arguments = call[1].unflatten(call[2])
    closed, result = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
    if not all(map(is_small_and_known, closed.consts)):
        return None
    return Program(closed.jaxpr, jax.tree.structure(result)), *map(array_key, closed.consts)


def restage(
    function: Callable[..., Any], model: PyTree, *args: PyTree, mesh: Mesh | None = None
) -> Staged:
    """`stage`, for a `function` of the library's that closes over nothing."""
    leaves, structure = jax.tree.flatten(model)
    parameters = list(filter(eqx.is_array, leaves))
    plain = mesh is None and mesh_in_use().empty and _is_the_librarys(structure)
    if not plain or any(fingerprint(model)):
        return stage(function, model, *args, mesh=mesh)
    kinds = tuple(None if eqx.is_array(v) else callable(v) or (type(v), v) for v in leaves)
    calls = _slot(function, structure, kinds, _types((parameters, args)), trace_context())

    def slot_of_program() -> list[Any] | None:
        try:
            found = tuple(_identity(leaves[call[0]], call) for call in calls[0])
        except Exception:  # `stage` has the words for it.
            return None
        return None if None in found else _slot(calls[1], calls[0], found)

    if calls and (slot := slot_of_program()) and slot[0].program.is_intact:
        return Staged(slot[0].constants, parameters, slot[0].program)
    noted: dict[_Call, None] = {}
    noting = (_noting(v, place, noted) if callable(v) else v for place, v in enumerate(leaves))
    staged = stage(function, structure.unflatten(noting), *args)
    calls[:] = tuple(noted), calls[1] if calls else object()
    slot, before = slot_of_program(), _value(staged)
    # A function that changes from one trace to the next would be filed as another.
    if slot is not None and (not noted or before == _value(stage(function, model, *args))):
        # The user may write to a NumPy array later.
        slot[:] = [Staged(jax.tree.map(np.array, staged.constants), [], staged.program)]
    return staged


def _value(staged: Staged) -> Hashable:
    return staged.program, *map(array_key, staged.constants.arrays)
