"""Adding up jumps in a loop of unknown length, with derivatives in both modes.

Jumps are drawn in rounds of slots, until a round is empty for every path. Reverse mode cannot pass
such a loop. But the sum is linear in the sizes, so its tangent is the same loop over the sizes'
tangents, and its transpose is the same loop again, reading where the first one adds.
"""

import abc
from collections.abc import Callable
from typing import Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._core.derivatives import linear_map
from .._core.durable import durable_jvp, or_zeros

T = TypeVar("T")


class Round(Protocol):
    """Some slots for each path. Empty slots have the size 0."""

    def sizes(self, law: PyTree, /) -> Array:
        """What the round adds, as a differentiable function of the law of the sizes."""
        ...

    def add(self, cells: Array, sizes: Array, /) -> Array:
        """Add each of `sizes` to its cell."""
        ...

    def read(self, cells: Array, /) -> Array:
        """The cell of each of the sizes: the transpose of `add`."""
        ...

    def filled(self) -> Int[Array, " paths"]:
        """How many of each path's slots hold a jump."""
        ...


class AbstractRounds(eqx.Module):
    """Which slots hold jumps, and where they fall. Nothing in it has a derivative."""

    @abc.abstractmethod
    def fold(self, visit: Callable[[T, Round], T], total: T) -> T:
        """Visit every round that holds a jump."""

    def count(self, paths: int) -> Int[Array, " paths"]:
        return self.fold(lambda count, round_: count + round_.filled(), jnp.zeros(paths, jnp.int32))


@durable_jvp
def add_rounds(cells: Float[Array, "..."], law: PyTree[Array], rounds: AbstractRounds) -> Array:
    """`cells` plus all the jumps of `rounds`, with their sizes from `law`."""
    return rounds.fold(lambda cells, round_: round_.add(cells, round_.sizes(law)), cells)


@add_rounds.defjvp
def _(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    cells, law, rounds = primals

    def push(vector: PyTree) -> PyTree:
        cells_dot, law_dot = vector

        def visit(cells: Array, round_: Round) -> Array:
            return round_.add(cells, jax.jvp(round_.sizes, (law,), (law_dot,))[1])

        return rounds.fold(visit, cells_dot), law_dot

    def pull(vector: PyTree) -> PyTree:
        cells_bar, law_bar = vector

        def visit(total: PyTree, round_: Round) -> PyTree:
            [part] = jax.vjp(round_.sizes, law)[1](round_.read(cells_bar))
            return jax.tree.map(jnp.add, total, part)

        return cells_bar, rounds.fold(visit, law_bar)

    cells_dot = or_zeros(tangents[0], cells)
    if jax.tree.leaves(tangents[1]):
        cells_dot, _ = linear_map(push, pull, (cells_dot, or_zeros(tangents[1], law)))
    return add_rounds(*primals), cells_dot
