"""The quantile coupling of Lemma 7, between a band of jumps and the Gaussian that replaces it."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Float
from scipy.special import ndtr

from .._core.piecewise import Grid, Piecewise

# In standard deviations: where the table ends, and how far apart the inversion's aliases lie.
_REACH, _PERIOD = 16, 40
# These reach the frequency at which a Gaussian with a fifth of the variance has died out.
_FREQUENCIES = (np.arange(128) + 0.5) * (2 * math.pi / _PERIOD)


class GaussianMap(eqx.Module):
    """Turns a centred sum of a Gaussian and small jumps into a standard normal close to it.

    A sum with little Gaussian in it, such as one on a lattice, has a rough distribution function.
    Independent noise of deviation `blur` smooths it, which loosens the coupling but not the law.
    """

    blur: Float[Array, ""]
    inverse_deviation: Float[Array, ""]
    table: Piecewise

    def __init__(
        self,
        deviation: Float[Array, ""],
        sizes: Float[Array, " nodes"],
        counts: Float[Array, " nodes"],
    ):
        """`deviation` is that of the whole sum, which has `counts` jumps of `sizes` on average."""
        dtype = deviation.dtype
        unit = lax.stop_gradient(jnp.maximum(deviation, jnp.abs(sizes).max()))
        unit = jnp.where(unit > 1e-30, unit, 1)
        variance, sizes = (deviation * (1 / unit)) ** 2, sizes * (1 / unit)
        of_jumps = jnp.sum(counts * sizes**2)
        least_gaussian = jnp.maximum(jnp.maximum(of_jumps, jnp.max(sizes**2)) / 4, 1e-2)
        added = lax.stop_gradient(jnp.maximum(least_gaussian - (variance - of_jumps), 0))
        standardise = lax.rsqrt(variance + added)
        self.blur, self.inverse_deviation = jnp.sqrt(added) * unit, standardise * (1 / unit)

        # Mean and variance are exact, so the quadrature reaches only the higher cumulants.
        u = _FREQUENCIES.astype(dtype)
        phase = u[:, None] * (sizes * standardise)[None]
        growth = jnp.sum(counts[None] * (phase**2 / 2 - 2 * jnp.sin(phase / 2) ** 2), axis=1)
        angle = jnp.sum(counts[None] * (jnp.sin(phase) - phase), axis=1)
        modulus = jnp.exp(growth - u**2 / 2)
        excess = [modulus * jnp.cos(angle) - np.exp(-(u**2) / 2), modulus * jnp.sin(angle)]

        # Gil-Pelaez's formula by the midpoint rule, for the distribution function less a normal's.
        single = dtype == np.float32
        grid = Grid(width=0.25, first=-4 * _REACH, last=4 * _REACH, degree=3 if single else 5)
        angles, weights = grid.nodes[:, None] * _FREQUENCIES, 2 / (_PERIOD * _FREQUENCIES)
        kernel = np.hstack([np.sin(angles) * weights, -np.cos(angles) * weights]).astype(dtype)
        difference = jnp.matmul(kernel, jnp.concatenate(excess), precision="highest")
        side = np.where(grid.nodes < 0, 1, -1).astype(dtype)
        tail = ndtr(-np.abs(grid.nodes)).astype(dtype) + side * difference
        # Rounding hides smaller tails, which are given the normal's value at this one.
        tail = jnp.maximum(tail, 5e-7 if single else 1e-13)
        self.table = Piecewise(grid, (side * ndtri(tail))[None])

    def __call__(self, total: Float[Array, "..."], noise: Array, row: Any = 0) -> Array:
        """`noise` is an independent standard normal. `row` chooses among maps made under `vmap`."""
        blur, scale = (v.reshape(-1)[row] for v in (self.blur, self.inverse_deviation))
        table = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[-2:]), self.table)
        return table(jnp.clip((total + blur * noise) * scale, -_REACH, _REACH), row)
