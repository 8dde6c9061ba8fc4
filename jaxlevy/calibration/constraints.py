"""Coordinates in which every parameter is free, and a step of 0.1 changes it by about 10%."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._core.arrays import Real
from .selection import Leaf

# A parameter can move by a factor of exp(40), which float32 holds with room to spare.
_REACH = 40.0
# An unbounded parameter moves in equal steps up to this many times its scale, then in ratios.
_LINEAR_RANGE = 2.0
# A vector this short may be a list of unrelated parameters.
_SHORT = 8
# Next to a bound, a parameter is very many steps from 0. An optimiser is shown at most this many.
_MOST_STEPS = 8.0


class Coordinates:
    """A smooth map from free coordinates, all 0 at the start, to models inside their domains.

    Coordinates and scales are lists with one array for each leaf in `trained`.
    """

    def __init__(self, model: PyTree, leaves: list[Leaf]):
        self.structure, self.leaves = jax.tree.structure(model), leaves
        self.trained = [leaf for leaf in leaves if leaf.trained]
        self.starts = {leaf: np.asarray(jnp.asarray(leaf.value)) for leaf in self.trained}
        self.limits = {leaf: _limits(leaf, self.starts[leaf]) for leaf in self.trained}

    def origin(self) -> list[Array]:
        return [jnp.asarray(np.zeros_like(start)) for start in self.starts.values()]

    def split(self, flat: np.ndarray) -> list[Any]:
        """The coordinates that one vector holds."""
        starts = self.starts.values()
        parts = np.split(flat, np.cumsum([start.size for start in starts])[:-1])
        return [
            part.reshape(x.shape).astype(x.dtype) for part, x in zip(parts, starts, strict=True)
        ]

    def unscaled(self) -> list[int]:
        """The unbounded leaves that start at 0, so that the start says nothing of their size."""
        return [
            index
            for index, (leaf, start) in enumerate(self.starts.items())
            if self._is_unbounded(leaf) and not _size(leaf, start).any()
        ]

    def scales(self) -> list[Array]:
        sizes = [(_size(leaf, start), start.dtype) for leaf, start in self.starts.items()]
        return [jnp.asarray(np.where(size > 0, size, 1).astype(dtype)) for size, dtype in sizes]

    def as_tree(self, arrays: list[Array]) -> PyTree:
        """The arrays in the model's shape, with `None` for what is not trained."""
        found = dict(zip(self.trained, arrays, strict=True))
        return jax.tree.unflatten(self.structure, [found.get(leaf) for leaf in self.leaves])

    def with_values(self, values: list[Array]) -> PyTree:
        """The model. Its other leaves are the user's own objects, so they carry no tangent."""
        found = dict(zip(self.trained, values, strict=True))
        return jax.tree.unflatten(self.structure, [found.get(x, x.value) for x in self.leaves])

    def values(self, position: list[Array], scales: list[Array]) -> list[Array]:
        """The trained leaves in natural units."""
        values: dict[Leaf, Array] = {}
        for leaf, free, scale in zip(self.trained, position, scales, strict=True):
            start, before = self.starts[leaf], self.limits[leaf]
            if leaf.network:
                values[leaf] = scale * free + start
                continue
            free, now = _clip(free, -_REACH, _REACH), self._moved_limits(leaf, values)
            value = _move(start, free, scale, before, now).astype(start.dtype)
            held = (start == before[0]) | (start == before[1])
            values[leaf] = jnp.where(held, start, value) if held.any() else value
        return list(values.values())

    def in_steps(self, position: list[Array], scales: list[Array]) -> list[Array]:
        """Each value over its derivative in its coordinate.

        An update of `r` times this changes the value by `r` times itself, to first order.
        """
        values, ratios = dict(zip(self.trained, self.values(position, scales), strict=True)), []
        for (leaf, value), scale in zip(values.items(), scales, strict=True):
            low, high = self._moved_limits(leaf, values)
            if leaf.network:
                ratio = value / scale
            elif self._is_unbounded(leaf):
                ratio = _LINEAR_RANGE * value / jnp.hypot(_LINEAR_RANGE * scale, value)
            else:
                ratio = jnp.nan_to_num(value / (value - low) + value / (high - value))
                ratio = jnp.clip(ratio, -_MOST_STEPS, _MOST_STEPS)
            ratios.append(ratio.astype(value.dtype))
        return ratios

    def _is_unbounded(self, leaf: Leaf) -> bool:
        return all(np.isinf(bound).all() for bound in self.limits[leaf])

    def _moved_limits(self, leaf: Leaf, values: dict[Leaf, Array]) -> tuple[PyTree, PyTree]:
        """The leaf's bounds, when other leaves have these values."""
        if leaf.domain is None or not _is_coupled(leaf):
            return self.limits[leaf]
        return leaf.domain.bounds(leaf.owner(lambda x: values.get(x, x.value)))


def free_distance(distance: float) -> float:
    """The coordinate that takes an unbounded parameter of scale 1 from 0 to `distance`."""
    return _LINEAR_RANGE * np.arcsinh(distance / _LINEAR_RANGE)


def _move(start: np.ndarray, free: Array, scale: Array, before: Any, now: Any) -> Array:
    """Where `free` takes `start`, when its bounds have moved from `before` to `now`."""
    below, above = (np.asarray(gap, start.dtype) for gap in (start - before[0], before[1] - start))
    low, high = (jnp.asarray(bound, start.dtype) for bound in now)
    has_low, has_high = np.isfinite(below).all(), np.isfinite(above).all()
    if has_low and has_high:
        # The odds of the position in the interval grow by exp(free).
        up, down = below * jnp.exp(free / 2), above * jnp.exp(-free / 2)
        value = low * (down / (up + down)) + high * (up / (up + down))
    elif has_low:
        value = low + below * jnp.exp(free)
    elif has_high:
        value = high - above * jnp.exp(-free)
    else:
        knee = _LINEAR_RANGE * scale
        angle = free / _LINEAR_RANGE
        return jnp.cosh(angle) * start + jnp.sinh(angle) * jnp.hypot(knee, start)
    # Rounding must not put the value on a bound.
    info = jnp.finfo(start.dtype)
    low = low + (4 * info.eps * jnp.abs(low) + 4 * info.tiny) if has_low else low
    high = high - (4 * info.eps * jnp.abs(high) + 4 * info.tiny) if has_high else high
    return _clip(value, low, high)


def _clip(x: Float[Array, "..."], low: Real, high: Real) -> Float[Array, "..."]:
    """Clip the value but not its derivative, so that a parameter can come back."""
    return lax.stop_gradient(jnp.clip(x, low, high)) + (x - lax.stop_gradient(x))


def _size(leaf: Leaf, start: np.ndarray) -> np.ndarray:
    """The scale of an unbounded leaf, or 0 if its start gives none."""
    group = [np.ravel(weight.value) for weight in leaf.network] or [start.ravel()]
    entries = np.concatenate(group).astype(float)
    shared = np.sqrt(np.sum(entries**2) / max(entries.size, 1))
    # Values on a fixed grid share a unit, and one of them may be near 0 by chance.
    is_table = any(sibling.declared["fixed"] for sibling in leaf.siblings.values())
    if leaf.network or is_table or start.ndim > 1 or start.size > _SHORT:
        return np.asarray(shared)
    return np.where(start == 0, shared, np.abs(start))


def _is_coupled(leaf: Leaf) -> bool:
    return leaf.domain is not None and (callable(leaf.domain.low) or callable(leaf.domain.high))


def _limits(leaf: Leaf, start: np.ndarray) -> tuple[PyTree, PyTree]:
    """The leaf's bounds, narrowed so that untrained parameters that depend on it stay valid.

    With NIG's `beta` held, `alpha` must stay above `abs(beta)`.
    """
    held = [x for x in leaf.siblings.values() if _is_coupled(x) and not x.trained]
    if not held or _is_coupled(leaf):
        return leaf.bounds

    def allowed(value: np.ndarray) -> np.ndarray:
        module = leaf.owner(lambda x: value if x is leaf else np.asarray(x.value, float))
        excluded = [x.domain.excludes(x.array(), module) for x in held if x.domain]
        return ~np.any(excluded, axis=0)

    def narrow(bound: Any) -> Any:
        inside = start.astype(float)
        outside = np.clip(bound, -1e30, 1e30) + np.zeros_like(inside)
        if np.all(allowed(outside)):
            return bound
        for _ in range(256):
            middle = (inside + outside) / 2
            inside, outside = np.where(allowed(middle), (middle, outside), (inside, middle))
        return outside.astype(start.dtype)

    return narrow(leaf.bounds[0]), narrow(leaf.bounds[1])
