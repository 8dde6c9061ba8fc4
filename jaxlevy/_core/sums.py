"""Running sums that lose no small term to rounding, after Kahan."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree


class Sum(NamedTuple):
    """A value, and the `remainder` that it is too coarse to show. float64 needs none."""

    value: PyTree[Array]
    remainder: PyTree[Array] | None

    @classmethod
    def of(cls, value: PyTree[Array]) -> "Sum":
        single = any(leaf.dtype == np.float32 for leaf in jax.tree.leaves(value))
        return cls(value, jax.tree.map(jnp.zeros_like, value) if single else None)

    def plus(self, change: PyTree[Array], may_be_large: bool = True) -> "Sum":
        """The next sum. `may_be_large` says that the change may exceed the value."""
        if self.remainder is None:
            return Sum(jax.tree.map(jnp.add, self.value, change), None)

        def left_over(old: Array, term: Array, new: Array) -> Array:
            rest = term - (new - old)
            # That is exact only if the term is the smaller part.
            return jnp.where(abs(term) <= abs(old), rest, 0) if may_be_large else rest

        terms = jax.tree.map(jnp.add, change, lax.stop_gradient(self.remainder))
        value = jax.tree.map(jnp.add, self.value, terms)
        return Sum(value, jax.tree.map(left_over, *lax.stop_gradient((self.value, terms, value))))

    def plus_jump(self, change: PyTree[Array]) -> "Sum":
        """The same, but a change that cancels the value leaves exactly 0."""
        return self._kept_where(lambda old, new: new != -old, change).plus(change)

    def replaced(self, value: PyTree[Array]) -> "Sum":
        """Entries that do not change keep their remainder."""
        return self._kept_where(jnp.equal, value)._replace(value=value)

    def _kept_where(self, test: Callable[[Array, Array], Array], other: PyTree[Array]) -> "Sum":
        if self.remainder is None:
            return self
        kept = jax.tree.map(test, self.value, other)
        return Sum(self.value, jax.tree.map(lambda k, r: jnp.where(k, r, 0), kept, self.remainder))
