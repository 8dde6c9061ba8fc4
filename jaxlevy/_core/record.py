"""The pytrees that only the library builds, and a walk over those that users build."""

import abc
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, dataclass_transform

import equinox as eqx
import jax
from jaxtyping import PyTree


@dataclass_transform(field_specifiers=(eqx.field,))
class Record(abc.ABC):  # noqa: B024
    """Like `equinox.Module`, without the checks that would be a third of an eager call's cost."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, init="__init__" not in vars(cls), eq=False)  # pyright: ignore[reportCallIssue]
        fields = dataclasses.fields(cls)  # pyright: ignore[reportArgumentType]
        static = [field.name for field in fields if field.metadata.get("static")]
        dynamic = [field.name for field in fields if field.name not in static]

        def flatten(record: Record) -> tuple[list[Any], tuple[Any, ...]]:
            values = vars(record)
            return [values[name] for name in dynamic], tuple(values[name] for name in static)

        def unflatten(settings: tuple[Any, ...], children: Any) -> Record:
            record = object.__new__(cls)
            vars(record).update(zip([*dynamic, *static], [*children, *settings], strict=True))
            return record

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)


@functools.lru_cache(1024)
def _fields_if_it_has(kind: type, method: str) -> tuple[str, ...] | None:
    has_it = issubclass(kind, eqx.Module) and hasattr(kind, method)
    return tuple(field.name for field in dataclasses.fields(kind)) if has_it else None


def modules_with(method: str, tree: PyTree) -> Iterator[Any]:
    """Every `equinox.Module` in `tree` that has this method, outermost first."""

    def has_it(node: Any) -> bool:
        return _fields_if_it_has(type(node), method) is not None

    for node in filter(has_it, jax.tree.leaves(tree, is_leaf=has_it)):
        yield node
        fields = _fields_if_it_has(type(node), method) or ()
        yield from modules_with(method, [getattr(node, name) for name in fields])
