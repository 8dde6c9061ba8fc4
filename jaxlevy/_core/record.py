"""The pytrees that only the library builds."""

import abc
import dataclasses
from typing import Any, dataclass_transform

import equinox as eqx
import jax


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
