"""What a `Fit` keeps so that it can be continued, also from a pickle."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import optax
from jaxtyping import Array, PyTree

from .constraints import Coordinates
from .descent import Point
from .fit import Fit
from .optimizer import default_optimizer, on_coordinates
from .selection import select


@dataclasses.dataclass(frozen=True)
class _Numbered:
    """A `trainable` that can be pickled: it chooses the leaves with these numbers."""

    numbers: tuple[int, ...]

    def __call__(self, model: PyTree) -> list[Any]:
        leaves = jax.tree.leaves(model)
        return [leaves[number] for number in self.numbers]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Checkpoint:
    """All that continuing a fit needs. `model` is the one at `point`, to notice later edits."""

    coordinates: Coordinates
    scales: list[Array]
    point: Point
    optimizer: optax.GradientTransformation | None
    trainable: Callable[[PyTree], PyTree] | None
    model: PyTree = None
    # The user's optimiser as it acts on the coordinates.
    adapted: optax.GradientTransformation | None = None

    def __deepcopy__(self, _memo: object) -> "Checkpoint":
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Without functions. A user's optimiser is left out, and then its memory is too."""
        leaves, own = self.coordinates.leaves, self.optimizer is not None
        return {
            "start": jax.tree.unflatten(self.coordinates.structure, [x.value for x in leaves]),
            "trained": tuple(number for number, leaf in enumerate(leaves) if leaf.trained),
            "held": tuple(number for number, leaf in enumerate(leaves) if leaf.held),
            "scales": self.scales,
            "position": self.point.position,
            "optimizer_state": None if own else jax.tree.leaves(self.point.optimizer_state),
            "model": None if own else self.model,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        trainable = _Numbered(state["trained"])
        leaves = select(state["start"], trainable)
        for number in state["held"]:
            leaves[number].held = True
        coordinates, memory = Coordinates(state["start"], leaves), state["optimizer_state"]
        if memory is not None:
            like = jax.eval_shape(default_optimizer(1).init, coordinates.as_tree(state["position"]))
            memory = jax.tree.unflatten(jax.tree.structure(like), memory)
        point = Point(state["position"], memory)
        self.__init__(coordinates, state["scales"], point, None, trainable, state["model"])


def start_from(
    model: PyTree,
    optimizer: optax.GradientTransformation | None,
    trainable: Callable[[PyTree], PyTree] | None,
) -> Checkpoint:
    """A new start, or the checkpoint of a `Fit` if the arguments leave it valid."""
    last = None
    if isinstance(model, Fit):
        model, last = model.model, model._checkpoint
    if last is not None:
        optimizer = last.optimizer if optimizer is None else optimizer
        if trainable is None and jax.tree.structure(model) == last.coordinates.structure:
            trainable = last.trainable
    leaves = select(model, trainable)
    if last is not None and optimizer is last.optimizer and eqx.tree_equal(model, last.model):
        now, before = leaves, last.coordinates.leaves
        if [leaf.trained for leaf in now] == [leaf.trained for leaf in before]:
            return last
    coordinates = Coordinates(model, leaves)
    origin, adapted = coordinates.origin(), optimizer and on_coordinates(optimizer, coordinates)
    state = jax.jit((adapted or default_optimizer(1)).init)(coordinates.as_tree(origin))
    # This drops weak types, which would change in the first step and compile again.
    point = Point(origin, jax.device_get(state))
    return Checkpoint(coordinates, coordinates.scales(), point, optimizer, trainable, None, adapted)
