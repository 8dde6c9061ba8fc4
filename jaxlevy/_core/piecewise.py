"""Piecewise polynomials on a uniform grid: tables that are quick to read and to differentiate."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from .record import Record
from .sharding import explicit_mesh
from .special import horner


def read(values: Float[Array, "entries ..."], index: Int[Array, "..."]) -> Float[Array, "..."]:
    """`values[index]`, for indices that are known to be valid."""
    mesh = explicit_mesh((values, index))
    placed = None if mesh is None else NamedSharding(mesh, jax.typeof(index).sharding.spec)
    return values.at[index].get(
        mode="promise_in_bounds", wrap_negative_indices=False, out_sharding=placed
    )


class Grid(NamedTuple):
    """Cells of equal width from `first * width` to `last * width`, a polynomial on each."""

    width: float
    first: int
    last: int
    degree: int

    @property
    def fractions(self) -> np.ndarray:
        """Chebyshev points of a cell, both ends included, so the table is continuous."""
        return (1 - np.cos(np.pi * np.arange(self.degree + 1) / self.degree)) / 2

    @property
    def nodes(self) -> np.ndarray:
        inner = np.arange(self.first, self.last)[:, None] + self.fractions[:-1]
        return np.append(inner.ravel(), self.last) * self.width


class Piecewise(Record):
    """Rows of functions on one grid, each continued along a straight line past both ends."""

    coefficients: Float[Array, "rows cells powers"]
    grid: Grid = eqx.field(static=True)

    def __init__(self, grid: Grid, values: Float[Array | np.ndarray, "rows nodes"]):
        """Interpolate `values` at `grid.nodes`."""
        xp = np if isinstance(values, np.ndarray) else jnp
        degree, cells = grid.degree, grid.last - grid.first
        # The two outer cells reuse the points of their neighbours.
        source = np.clip(np.arange(-1, cells + 1), 0, cells - 1)
        points = values[:, source[:, None] * degree + np.arange(degree + 1)]
        to_powers = np.linalg.inv(np.vander(grid.fractions, increasing=True))
        to_powers = np.tile(to_powers[:, None, None, :], (1, 1, cells + 2, 1))
        to_powers[:, 0, [0, -1]] = 0
        to_powers[1, 0, [0, -1], -1] = 1
        to_powers[0, 0, [0, -1], -1] = -1, 1
        start = points[None, :, :, 0]
        rise = points[None] - start[..., None]
        is_constant = (np.arange(degree + 1) == 0).astype(values.dtype)[:, None, None]
        powers: Any = xp.sum(to_powers.astype(values.dtype) * rise, axis=-1) + is_constant * start
        self.coefficients, self.grid = xp.moveaxis(powers, 0, -1), grid

    def __call__(self, x: Float[Array, "..."], row: ArrayLike = 0) -> Float[Array, "..."]:
        grid = self.grid
        position = x * (1 / grid.width)
        # Clipping the integer keeps even a NaN inside the table.
        cell = jnp.clip(jnp.floor(position).astype(jnp.int32), grid.first - 1, grid.last)
        _, cells, powers = self.coefficients.shape
        table = jnp.asarray(self.coefficients, x.dtype).reshape(-1, powers)
        found = read(table, cell + (row * cells + 1 - grid.first))
        return horner(
            [found[..., power] for power in range(powers)], position - cell.astype(x.dtype)
        )
