"""What a sample's spread cannot show: an event that it has too few of.

A rare event may occur on no path, and Sobol sets may all count a common one alike. The spread is
then 0 and the error is not. So an error allows for two more events, whose size is found here.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._core.arrays import is_traced, numpy_for
from .._core.sharding import plain_jit

# So many events show their own error.
FEW_EVENTS = 16
# The paths that are read, and the most that are made up from them.
READ_PATHS, _MOST_PROBES = 4096, 1024
# The probes that give an event's size, which are the mildest that have one.
_SIZED_PROBES = 8

Values = Float[Array, "paths *shape"]


def with_unseen_events(squared_error: Any, size: Any, paths: Any) -> Any:
    """At least the error of 2 events of this size. The allowance fades out by `FEW_EVENTS`."""
    allowance = (2 * size / paths) ** 2 + (1 - 4 / FEW_EVENTS) * squared_error
    return numpy_for((squared_error, size)).maximum(squared_error, allowance)


def event_size(
    fn: Callable[[PyTree], Values],
    paths: PyTree,
    values: Values,
    *,
    may_jump: bool = False,
    outliers: bool = True,
) -> Float[Array, "*shape"]:
    """How far one path's event moves each entry of `values`, which are `fn(paths)`.

    That is the gap in the values. Where almost all are alike, `fn` is also tried on wilder paths.

    Args:
        fn: A function of a batch of paths.
        paths: Arrays with the paths on their first axis.
        values: Its result for them.
        may_jump: Whether paths that are all the same may only be waiting for a jump.
        outliers: Whether gaps away from the mean count.
    """
    paths, values = lax.stop_gradient((paths, values))
    gap, common, rare = _survey(values, outliers)

    def with_probes() -> Array:
        probes, nothing_varies = _probes(paths)
        found = lax.stop_gradient(fn(probes))
        return _sized(found, gap, common, rare, nothing_varies & may_jump)

    if is_traced(rare):
        return lax.cond(rare.any(), with_probes, lambda: gap)
    return with_probes() if rare.any() else gap


@plain_jit
def _survey(values: Values, outliers: bool) -> tuple[Array, Array, Bool[Array, "*shape"]]:
    """The widest gap at some levels, the commonest value, and whether few paths have another."""
    values = values[:READ_PATHS]
    low, high, count = values.min(axis=0), values.max(axis=0), len(values)
    shares = (1 / 4, 1 / 2, 3 / 4) if outliers else ()
    levels = jnp.stack([values.mean(axis=0), *(low + share * (high - low) for share in shares)])
    # Reductions are quickest along the last axis.
    rows = jnp.moveaxis(values, 0, -1)[None]
    above = rows > levels[..., None]
    upper, lower = jnp.where(above, rows, jnp.inf).min(-1), jnp.where(above, -jnp.inf, rows).max(-1)
    gaps = jnp.where(jnp.isfinite(upper - lower), upper - lower, 0)
    common = jnp.where(values[0] == values[count // 2], values[0], values[-1])
    others = jnp.sum(values != common[None], axis=0, dtype=jnp.int32)
    return gaps.max(axis=0), common, others < min(FEW_EVENTS, count / 2)


@plain_jit
def _probes(paths: PyTree) -> tuple[PyTree, Bool[Array, ""]]:
    """Paths that are ever further from the sample, and whether its paths are all the same.

    The first only nudges the numbers that all paths share. The next ones stretch the others about
    their means, by up to 256 times. The last quarter move the shared numbers too.
    """
    leaves, structure = jax.tree.flatten(jax.tree.map(lambda leaf: leaf[:READ_PATHS], paths))
    count = min(max(len(leaves[0]), 64), _MOST_PROBES)
    number, late = np.arange(count), np.arange(count) - 3 * count // 4
    stretch = 256 ** (np.minimum(number / (3 * count // 4), 1) ** 2)
    move = (late >= 0) * (-1.0) ** number * 256 ** ((4 * late / count) ** 2)

    def probe(leaf: Array) -> tuple[Array, Array]:
        shared, rows = (leaf == leaf[:1]).all(axis=0, keepdims=True), leaf[number % len(leaf)]
        x = rows if jnp.issubdtype(leaf.dtype, jnp.floating) else rows.astype(np.float32)
        by_row = (v.reshape(-1, *[1] * (x.ndim - 1)) for v in (stretch, move, number == 0))
        factor, shift, nudge = (v.astype(x.dtype) for v in by_row)
        # A passage that never came has an infinite time, and the last probes give it a finite one.
        finite = jnp.where(jnp.isfinite(x), x, 0)
        stretched = x + (factor - 1) * (finite - finite.mean(axis=0, keepdims=True))
        moved = finite + shift * jnp.where(finite == 0, 1, abs(finite))
        moved = jnp.where(shift == 0, x * (1 + nudge / 1024), moved)
        return jnp.where(shared, moved, stretched).astype(leaf.dtype), shared.all()

    probes, shared = zip(*map(probe, leaves), strict=True)
    return structure.unflatten(probes), jnp.stack(shared).all()


@plain_jit
def _sized(found: Values, gap: Array, common: Array, rare: Array, waiting: Array) -> Array:
    """The geometric mean of the first changes that the probes make, where events are rare."""
    changes = jnp.nan_to_num(abs(found - common[None]), posinf=0)
    # A value that follows the nudge is the same on all paths only because what it reads is.
    certain, changes = (changes[0] > 0) & ~waiting, changes[1:]
    used = (changes > 0) & (jnp.cumsum(changes > 0, axis=0, dtype=jnp.int32) <= _SIZED_PROBES)
    count = used.sum(axis=0, dtype=gap.dtype)
    size = jnp.exp(jnp.log(jnp.where(used, changes, 1)).sum(axis=0) / jnp.maximum(count, 1))
    return jnp.where(rare & ~certain & (count > 0), jnp.maximum(size, gap), gap)
