"""Model parameters: array fields that declare their domain once, for checks and for calibration."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .arrays import as_float, is_traced, on_host
from .faults import Fault, enforce
from .record import modules_with

Bound = float | Callable[[Any], Any]


@dataclasses.dataclass(frozen=True)
class Domain:
    """An interval. A bound may be a function of the module, which reads its earlier fields."""

    text: str
    low: Bound = -math.inf
    high: Bound = math.inf
    includes_low: bool = False
    includes_high: bool = False

    def bounds(self, module: Any) -> tuple[PyTree, PyTree]:
        low, high = (bound(module) if callable(bound) else bound for bound in (self.low, self.high))
        return low, high

    def excludes(self, value: Any, module: Any) -> Any:
        low, high = self.bounds(module)
        above = value >= low if self.includes_low else value > low
        below = value <= high if self.includes_high else value < high
        return ~(above & below)


REAL = Domain("finite")
POSITIVE = Domain("positive and finite", low=0.0)
NONNEGATIVE = Domain("finite and at least 0", low=0.0, includes_low=True)
PROBABILITY = Domain("between 0 and 1", 0.0, 1.0, includes_low=True, includes_high=True)
BELOW_TWO = Domain("finite and below 2", high=2.0)


def _unwrap(value: Any) -> Any:
    return value if eqx.is_array(value) else getattr(value, "__jax_array__", lambda: value)()


def _convert(value: Any) -> Any:
    try:
        return as_float(_unwrap(value), "")
    except TypeError:
        return value  # `Checked` reports it, and knows the field's name.


def parameter(
    domain: Domain = REAL,
    *,
    ndim: int | None = 0,
    fixed: bool = False,
    increasing: bool = False,
    **options: Any,
) -> Any:
    """An array field. `ndim=None` allows any shape; calibration leaves `fixed` ones alone."""
    metadata = {"domain": domain, "ndim": ndim, "fixed": fixed, "increasing": increasing}
    return eqx.field(converter=_convert, metadata=metadata, **options)


def parameter_fields(module: Any) -> Iterator[dataclasses.Field[Any]]:
    return (field for field in dataclasses.fields(module) if "domain" in field.metadata)


def parameter_value(module: Any, name: str) -> Any:
    """The array in a field, also where a node that acts as an array wraps it."""
    return _unwrap(getattr(module, name))


class _Text(str):
    __slots__ = ()
    __repr__ = str.__str__


def summary(model: PyTree) -> str:
    """A model's tree with the values of its small arrays, where Equinox prints only shapes."""

    def show(leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf) or is_traced(leaf) or leaf.size > 8:
            return leaf
        formatter: Any = {"float": "{:.6g}".format}
        text = np.array2string(np.asarray(leaf), separator=", ", formatter=formatter)
        return _Text(text.replace("\n", ""))

    return eqx.tree_pformat(jax.tree.map(show, model))


class Checked(eqx.Module):
    """A module whose parameters are checked when it is built, and again when it is used.

    The second check sees traced values, and those that an optimiser or `eqx.tree_at` put in.
    """

    def __check_init__(self) -> None:
        for field in parameter_fields(self):
            as_float(parameter_value(self, field.name), f"{type(self).__name__}.{field.name}")
        if not is_traced(self):
            enforce(None, on_host(self).domain_faults())

    def __repr__(self) -> str:
        return summary(self)

    def domain_faults(self) -> list[Fault]:
        """The checks of this module's own parameters."""
        faults = []
        for field in parameter_fields(self):
            value, domain = parameter_value(self, field.name), field.metadata["domain"]
            value = value if eqx.is_array(value) else np.asarray(value)
            name = f"{type(self).__name__}.{field.name}"
            message = f"{name} must be {domain.text}, got {{:.7g}}."
            faults.append(Fault(domain.excludes(value, self), message, (value,)))
            if field.metadata["increasing"] and value.ndim:
                before, after = value[..., :-1], value[..., 1:]
                message = f"{name} must increase, got {{:.7g}} and then {{:.7g}}."
                faults.append(Fault(after <= before, message, (before, after)))
        return faults


def checked_modules(tree: PyTree) -> Iterator[Checked]:
    """Every `Checked` module in `tree`, outermost first."""
    return (node for node in modules_with("domain_faults", tree) if isinstance(node, Checked))


def parameter_faults(tree: PyTree) -> list[Fault]:
    """The domain checks of a whole model. A parameter of the wrong shape raises at once."""
    faults = []
    for module in checked_modules(tree):
        for field in parameter_fields(module):
            shape, ndim = np.shape(parameter_value(module, field.name)), field.metadata["ndim"]
            if ndim is not None and len(shape) != ndim:
                expected = "a scalar" if ndim == 0 else f"{ndim}-dimensional"
                raise ValueError(
                    f"{type(module).__name__}.{field.name} must be {expected}, got shape {shape}. "
                    "Use jax.vmap over a batch of models."
                )
        faults += type(module).domain_faults(module)
    return faults
