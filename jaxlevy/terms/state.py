"""The state of a path: an array, or any pytree of arrays."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._core.arrays import as_float

State = PyTree[Float[Array, "..."]]
Coefficient = Callable[[Float[Array, ""], State], Any]


def _array_shape(node: Any) -> tuple[int, ...] | None:
    """The shape of a number, an array, or plain lists and tuples that nest as an array does."""
    if type(node) not in (list, tuple):
        return np.shape(node) if jax.tree_util.all_leaves([node]) else None
    shapes = {_array_shape(entry) for entry in node} or {()}
    return (len(node), *shapes.pop()) if len(shapes) == 1 and None not in shapes else None  # pyright: ignore[reportOptionalIterable]


def is_one_array(node: Any) -> bool:
    """Whether this part of a state is read as one array, and not as a pytree of several."""
    return hasattr(node, "__jax_array__") or _array_shape(node) is not None


def as_state(value: Any, name: str, convert: Callable[[Any, str], Any] = as_float) -> State:
    """A pytree of float arrays. A plain list or tuple that has an array's form is one array."""

    def leaf(path: Any, entry: Any) -> Array:
        return convert(entry, name + jax.tree_util.keystr(path))

    state = jax.tree.map_with_path(leaf, value, is_leaf=is_one_array)
    if not jax.tree.leaves(state):
        raise TypeError(
            f"{name} must be a real number, an array or a pytree of them, got {value!r}."
        )
    return state


def state_size(x: State) -> int:
    """How many numbers the state holds."""
    return sum(int(np.prod(leaf.shape)) for leaf in jax.tree.leaves(x))


def is_finite(x: PyTree[Array]) -> Array:
    """Whether every number in one path's state is finite."""
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(x)]).all()


def _describe(tree: PyTree) -> str:
    structure = jax.tree.structure(tree)
    is_leaf = jax.tree_util.treedef_is_leaf(structure) and structure.num_leaves
    return "one array" if is_leaf else str(structure).removeprefix("PyTreeDef(")[:-1]


def like_state(
    name: str, result: Any, x: State, shapes: Callable[[tuple[int, ...]], Sequence[Any]]
) -> State:
    """A user's `result`, checked to have the structure of `x` and converted to its precision.

    `shapes` maps the shape of a leaf of `x` to those that the result may have, the usual one first.
    """
    leaves, structure = jax.tree.flatten_with_path(x)
    if result is None:
        raise TypeError(f"{name} must return a real array, got None.")
    try:
        values = structure.flatten_up_to(result)
    except (ValueError, TypeError):
        values = None
    if values is None or not all(value is None or is_one_array(value) for value in values):
        raise ValueError(
            f"{name} must return the structure of the state, which is {_describe(x)}, got "
            f"{_describe(result)}. Return one entry for each of the state's, even if it is 0."
        )

    def check(path: Any, leaf: Array, given: Any) -> Array:
        where = f" at {jax.tree_util.keystr(path)}" if path else ""
        if given is None or jnp.iscomplexobj(value := jnp.asarray(given)):
            raise TypeError(f"{name} must return a real array{where}, got {given!r}.")
        if value.shape not in (allowed := shapes(leaf.shape)):
            raise ValueError(
                f"{name} returned shape {value.shape}{where} for a state of shape {leaf.shape}, "
                f"and must return {allowed[0]}. It is called on the state of one path."
            )
        return value.astype(leaf.dtype)

    checked = (check(*leaf, value) for leaf, value in zip(leaves, values, strict=True))
    return jax.tree.unflatten(structure, checked)


class PerPath(eqx.Module):
    """A start for each path, to pass as `x0`.

    Args:
        starts: An array, or a pytree of arrays, with the paths on the leading axis.
    """

    starts: State

    def __init__(self, starts: Any):
        self.starts = as_state(starts, "PerPath.starts")
        self.count()

    def count(self) -> int:
        """The number of starts."""
        shapes = [np.shape(leaf) for leaf in jax.tree.leaves(self.starts)]
        if len({shape[:1] for shape in shapes}) > 1 or shapes[0][:1] in ((), (0,)):
            raise ValueError(
                "PerPath.starts needs a leading axis of one or more paths, the same in every leaf, "
                f"got shapes {shapes}. For a start that all paths share, pass it as x0 itself."
            )
        return shapes[0][0]


def one_start(x0: State | PerPath) -> PyTree:
    """Something with the shapes of one path's state."""
    if not isinstance(x0, PerPath):
        return x0
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), x0.starts)
