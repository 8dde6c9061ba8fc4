"""Give each Equinox module the constructor that its fields make, which its source does not show."""

import dataclasses
import inspect

import griffe


class Constructors(griffe.Extension):
    def on_class_members(self, *, cls, **_):
        if "__init__" in cls.members or cls.name.startswith("_") or not cls.parent.is_module:
            return
        real = griffe.dynamic_import(cls.path)
        if not dataclasses.is_dataclass(real):
            return
        found = inspect.signature(real.__init__).parameters.values()
        parameters = [_parameter(p) for p in found if not p.name.startswith("_")]
        cls.set_member(
            "__init__", griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
        )


def _parameter(parameter):
    return griffe.Parameter(
        parameter.name,
        kind=griffe.ParameterKind[parameter.kind.name.lower()],
        default=None if parameter.default is parameter.empty else repr(parameter.default),
    )
