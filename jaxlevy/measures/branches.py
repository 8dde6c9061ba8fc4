"""The form in which every measure meets the shared numerical code.

A branch is a part of a measure on one side of 0, with no deep valley inside it. Its coordinate is
`x = log(abs(z) / scale)`, so that nothing depends on units, and its density is held as a logarithm.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.arrays import Real
from .._core.special import safe_log

PerBranch = Float[Array, " branches"]
Points = Float[Array, "branches points"]

# Values of the exponent `a` in a tail `exp(-a)`, out to where float64 underflows.
TAIL_DEPTHS = np.concatenate([np.arange(2, 21) ** 2 / 4, np.arange(112, 750, 14)])
# Below this `x` a density is a power law to rounding.
CORE_EDGES = np.concatenate([np.arange(-40, -6, 1.0), np.arange(-6, 0, 0.5)])
EXPONENTIAL_EDGES = np.concatenate([CORE_EDGES, np.log(TAIL_DEPTHS)])


@jax.jit
def _unfused(value: Array) -> Array:
    """The identity, which XLA cannot fuse with what reads it.

    A shape can be constant along an axis, as an atom's is. On a CPU, jaxlib 0.10.2 leaves a sum of
    such products unwritten. It ignores `optimization_barrier`, but cannot see through a `cond`.
    """
    always = jax.lax.optimization_barrier(jnp.array(True))
    return jax.lax.cond(always, lambda value: value, jnp.zeros_like, value)


class Branches(NamedTuple):
    """A measure as pieces that each lie on one side of 0, with no deep valley inside.

    Branch `i` has the mass `weight[i] * exp(log_shape(x)[i]) dx` at `z = sign * scale * exp(x)`.
    Every array has one entry, or one row, for each branch.

    Attributes:
        sign: -1 or 1.
        weight: A factor that is at least 0.
        scale: A typical absolute size.
        edges: Values of `x` that do not decrease and carry no derivative. They split the branch
            into cells on which `log_shape` is smooth. Cells about 0.5 wide, over which it changes
            by no more than a few units, are enough. They should reach from about -30 to where the
            mass underflows.
        inner_index: Below the edges, the mass goes as `abs(z)**-inner_index dx`. With -inf, there
            is none.
        outer_index: The same above the edges, where inf means that there is none.
        log_shape: Maps an array of shape `(branches, points)` to another.
        family: A number for each branch. Those with the same one have weights in the same units.
    """

    sign: PerBranch
    weight: PerBranch
    scale: PerBranch
    edges: Float[Array, "branches edges"]
    inner_index: PerBranch
    outer_index: PerBranch
    log_shape: Callable[[Points], Points]
    family: tuple[int, ...]

    def coordinate(self, size: Real) -> PerBranch:
        """The `x` of an absolute jump size, which may be 0 or infinite."""
        size = jnp.asarray(size, self.scale.dtype)
        far = safe_log(jnp.where(jnp.isinf(size), 1, size)) - jnp.log(self.scale)
        # An atom lies at its scale, and rounding must not decide which side of it a cutoff is on.
        near = jnp.abs(size - self.scale) < self.scale / 2
        x = jnp.where(near, jnp.log1p(jnp.where(near, size - self.scale, 0) / self.scale), far)
        return jnp.where(size == 0, -jnp.inf, jnp.where(jnp.isinf(size), jnp.inf, x))

    def log_shape_at(self, x: Float[Array, "branches ..."]) -> Float[Array, "branches ..."]:
        return _unfused(self.log_shape(x.reshape(x.shape[0], -1)).reshape(x.shape))

    @property
    def is_atom(self) -> Bool[Array, " branches"]:
        """Whether all of a branch's jumps have one size."""
        return self.edges[:, -1] - self.edges[:, 0] < 1e-9

    @property
    def has_mean(self) -> Bool[Array, ""]:
        return jnp.all((self.outer_index > 1) | (self.weight == 0))

    @property
    def compensation_end(self) -> PerBranch:
        """The `x` up to which jumps are compensated: all of them, or with no mean up to size 1."""
        return jnp.where(self.has_mean, jnp.inf, self.coordinate(1.0))


def pair(negative: Real, positive: Real) -> Float[Array, "2"]:
    return jnp.stack([negative, positive])


def two_sided(
    log_shape: Callable[[Points], Points],
    *,
    weight: Real,
    scale: Float[Array, "..."],
    inner_index: Real,
    outer_index: Real = np.inf,
    edges: Real = EXPONENTIAL_EDGES,
) -> Branches:
    """A negative and a positive branch. Each argument is one value for both, or a `pair`."""

    def both(value: Real, *shape: int) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, scale.dtype), (2, *shape))

    return Branches(
        sign=both([-1, 1]),
        weight=both(weight),
        scale=both(scale),
        edges=both(edges, edges.shape[-1]),
        inner_index=both(inner_index),
        outer_index=both(outer_index),
        log_shape=log_shape,
        family=(0, 0),
    )


def join(parts: Sequence[Branches]) -> Branches:
    """The branches of a sum of measures."""
    starts = np.cumsum([len(part.family) for part in parts])[:-1]
    most = max(part.edges.shape[1] for part in parts)

    def log_shape(x: Points) -> Points:
        rows = zip(parts, jnp.split(x, starts), strict=True)
        return jnp.concatenate([part.log_shape(row) for part, row in rows])

    def padded(edges: Array) -> Array:
        return jnp.pad(edges, ((0, 0), (0, most - edges.shape[1])), mode="edge")

    family: list[int] = []
    for part in parts:
        family += [len(family) + member for member in part.family]
    arrays = {
        name: jnp.concatenate([getattr(part, name) for part in parts])
        for name in ("sign", "weight", "scale", "inner_index", "outer_index")
    }
    edges = jnp.concatenate([padded(part.edges) for part in parts])
    return Branches(**arrays, edges=edges, log_shape=log_shape, family=tuple(family))
