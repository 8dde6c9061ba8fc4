"""The equation that a solver gets between the large jumps of `Jumps` terms."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..noise.interior import SmallJumps
from ..process import AbstractDriver, standard_brownian
from .equation import AbstractEquation
from .jumps import Jumps, SizeFlaws
from .state import State


class BetweenJumps(AbstractEquation):
    """The other terms, followed by the small jumps and the compensator of each `Jumps` term.

    Attributes:
        others: The sum of the other terms, if there are any.
        terms: The `Jumps` terms that act between their large jumps.
        small_jumps: Those of each, at the rate that is held until the next large jump.
    """

    others: AbstractEquation | None
    terms: tuple[Jumps, ...]
    small_jumps: tuple[SmallJumps, ...]

    @property
    def drivers(self) -> tuple[AbstractDriver, ...]:
        pairs = zip(self.terms, self.small_jumps, strict=True)
        own = (
            standard_brownian((term.brownian_count,), small.mean.dtype)
            for term, small in pairs
            if term.brownian_count
        )
        return *(self.others.drivers if self.others else ()), *own

    @property
    def is_linear_in_noise(self) -> bool:
        return False

    def lowest(self, x: State) -> State | None:
        return self.others.lowest(x) if self.others else None

    def _share_out(self, noise: Sequence[Array], dt: Array) -> tuple[Sequence[Array], list[Array]]:
        """The noise of the other terms, and the Brownian increments of each `Jumps` term."""
        first = len(noise) - sum(term.brownian_count > 0 for term in self.terms)
        own, none = iter(noise[first:]), jnp.zeros(0, jnp.result_type(dt))
        return noise[:first], [next(own) if term.brownian_count else none for term in self.terms]

    def change(
        self, t: Float[Array, ""], x: State, dt: Float[Array, ""], noise: Sequence[Array]
    ) -> State:
        noise, brownians = self._share_out(noise, dt)
        total = (
            self.others.change(t, x, dt, noise) if self.others else jax.tree.map(jnp.zeros_like, x)
        )
        for term, small, brownian in zip(self.terms, self.small_jumps, brownians, strict=True):
            change = term.small_change(t, jax.tree.map(jnp.add, x, total), dt, brownian, *small)
            more = jax.tree.map(jnp.add, total, change)
            floor = None if term.compensated else self.lowest(x)
            total = more if floor is None else jax.tree.map(_above_floor, floor, x, total, more)
        return total

    def size_flaws(self, t: Array, x: State, dt: Array, noise: Sequence[Array]) -> list[SizeFlaws]:
        each = zip(self.terms, self.small_jumps, self._share_out(noise, dt)[1], strict=True)
        return [term.size_flaws(t, x, dt, brownian, *small) for term, small, brownian in each]


def _above_floor(floor: Array, x: Array, before: Array, after: Array) -> Array:
    """The Gaussian for small upward jumps can point down, but must not take a variance below 0."""
    return jnp.where((x + after < floor) & (x + before >= floor), floor - x, after)
