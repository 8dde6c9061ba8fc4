"""Which leaves of a model a calibration moves."""

import dataclasses
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._core.arrays import is_traced, numpy_for
from .._core.parameters import REAL, Domain, checked_modules, parameter_fields, parameter_value


@dataclasses.dataclass(eq=False)
class Leaf:
    """What is known about one leaf. A tree of these stands in for the model."""

    name: str
    value: Any
    # The declaration of the field that holds it, and all the parameters of that module.
    declared: Any = None
    siblings: dict[str, "Leaf"] = dataclasses.field(default_factory=dict)
    # The weights of the `equinox.nn` module that holds it.
    network: list["Leaf"] = dataclasses.field(default_factory=list)
    in_module: bool = False
    trained: bool = False
    # Asked for, but kept on the edge of its domain.
    held: bool = False

    @property
    def domain(self) -> Domain | None:
        return self.declared["domain"] if self.declared else None

    @property
    def is_real(self) -> bool:
        if eqx.is_array(self.value):
            return jnp.issubdtype(self.value.dtype, jnp.floating)
        return isinstance(self.value, float)

    def array(self) -> Any:
        """The value as NumPy's array, unless it is traced."""
        return numpy_for(self.value).asarray(self.value)

    @property
    def bounds(self) -> tuple[PyTree, PyTree]:
        return (self.domain or REAL).bounds(self.owner(Leaf.array))

    @property
    def on_bound(self) -> Any:
        """Whether all entries lie on an end of their domain. It may be traced."""
        if self.domain is None:
            return np.False_
        value, (low, high) = self.array(), self.bounds
        return ((value == low) | (value == high)).all()

    def check(self) -> None:
        domain, value = self.domain or REAL, self.array()
        bad = domain.excludes(value, self.owner(Leaf.array))
        if not is_traced(bad) and bad.any():
            raise ValueError(f"{self.name} must be {domain.text}, got {value[bad][0]:.7g}.")

    def owner(self, value_of: Callable[["Leaf"], Any]) -> Any:
        """A stand-in for the module, from which a bound can read the other parameters."""
        return SimpleNamespace(**{name: value_of(leaf) for name, leaf in self.siblings.items()})


def select(model: PyTree, trainable: Callable[[PyTree], PyTree] | None) -> list[Leaf]:
    """The model's leaves in order, with `trained` set on those to fit."""
    paths, structure = jax.tree.flatten_with_path(model)
    leaves = [Leaf(jax.tree_util.keystr(path).lstrip(".") or "model", x) for path, x in paths]
    tree = jax.tree.unflatten(structure, leaves)
    _annotate(tree)
    chosen = tree if trainable is None else _choose(trainable, tree)
    for leaf in jax.tree.leaves(chosen):
        # Equinox treats a module's Python floats as settings.
        setting = leaf.in_module and not eqx.is_array(leaf.value)
        fixed = leaf.declared and leaf.declared["fixed"]
        if leaf.is_real and not (setting or fixed):
            leaf.held = not is_traced(leaf.on_bound) and bool(leaf.on_bound)
            leaf.trained = not leaf.held
    for leaf in _named(chosen) if trainable is not None else ():
        if not leaf.is_real:
            raise TypeError(
                f"trainable names {leaf.name}, which must be a float or an array of floats, got "
                f"{leaf.value!r}."
            )
        if not is_traced(leaf.on_bound) and leaf.on_bound:
            raise ValueError(
                f"trainable names {leaf.name}, which starts at {leaf.value} on the edge of its "
                "domain and cannot leave it. Start it inside, at a rough guess of its size."
            )
        leaf.trained = True
    if not any(leaf.trained for leaf in leaves):
        raise ValueError(
            "There is nothing to fit: the model, or the part that trainable returns, has no free "
            "floating-point array. Numbers inside a plain function cannot be fitted; hold them in "
            "an equinox.Module as JAX arrays. A parameter on the edge of its domain is not free."
        )
    for leaf in leaves:
        if leaf.trained or leaf.declared:
            leaf.check()
    return leaves


def _annotate(tree: PyTree) -> None:
    for module in _outermost(tree, lambda node: isinstance(node, eqx.Module)):
        for leaf in jax.tree.leaves(module):
            leaf.in_module = True
    for network in _outermost(tree, lambda node: type(node).__module__.startswith("equinox.nn")):
        weights = [leaf for leaf in jax.tree.leaves(network) if eqx.is_inexact_array(leaf.value)]
        for leaf in weights:
            leaf.network = weights
    for module in checked_modules(tree):
        fields = list(parameter_fields(module))
        siblings = {field.name: parameter_value(module, field.name) for field in fields}
        for field in fields:
            leaf = siblings[field.name]
            leaf.declared, leaf.siblings = field.metadata, siblings
            # A wrapper around the array adds to its path.
            leaf.name = leaf.name[: leaf.name.rindex(field.name)] + field.name


def _outermost(tree: PyTree, matches: Callable[[Any], bool]) -> list[Any]:
    return [node for node in jax.tree.leaves(tree, is_leaf=matches) if matches(node)]


def _choose(trainable: Callable[[PyTree], PyTree], tree: PyTree) -> PyTree:
    expected = (
        "trainable must be a function that returns parts of the model and computes nothing, such "
        "as lambda sde: (sde.sigma, sde.driver.drift)"
    )
    try:
        chosen = trainable(tree)
    except (TypeError, AttributeError) as error:
        raise TypeError(f"{expected}. Calling it failed: {error}.") from error
    for leaf in jax.tree.leaves(chosen):
        if not isinstance(leaf, Leaf):
            raise TypeError(f"{expected}. It returned {leaf!r}.")
    return chosen


def _named(chosen: PyTree) -> Iterator[Leaf]:
    """The leaves that are asked for one by one, and not as part of a module."""
    if isinstance(chosen, tuple | list):
        for part in chosen:
            yield from _named(part)
    elif isinstance(leaf := getattr(chosen, "__jax_array__", lambda: chosen)(), Leaf):
        yield leaf
