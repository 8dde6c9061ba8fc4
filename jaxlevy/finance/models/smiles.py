"""A sigma whose resolution follows the width of the price's law at each maturity."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._core.arrays import Real
from ..._core.parameters import POSITIVE, Checked, parameter
from ..._core.piecewise import read
from ..data.quotes import SAME_TIME


class Smiles(Checked):
    """The sigma that `fit_surface` fits: one curve in `x` for each period between maturities.

    A curve has straight lines between equally spaced points of `x / sqrt(x**2 + width**2)`, from
    -1 to 1. So it covers every `x`, and most finely those within a width of 0.

    Args:
        maturities: Increasing times, of shape `(periods,)`. Curve `i` applies until
            `maturities[i]`, and the last one for ever.
        widths: A positive width for each period.
        values: Positive values of sigma, of shape `(periods, points)`.
        widening: Whether the squared width moves in a straight line through each period, from that
            of the one before. The smile then spreads as the price's law does.
    """

    maturities: Real = parameter(POSITIVE, ndim=1, fixed=True, increasing=True)
    widths: Real = parameter(POSITIVE, ndim=1, fixed=True)
    values: Real = parameter(POSITIVE, ndim=2)
    widening: bool = eqx.field(static=True, default=False, kw_only=True)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The pickles of release 0.1.0 have no `widening`.
        vars(self).update({"widening": False} | state)

    def __check_init__(self) -> None:
        shapes = self.maturities.shape, self.widths.shape, self.values.shape
        if not shapes[0] == shapes[1] == shapes[2][:-1] != () or shapes[2][-1] < 2:
            raise ValueError(
                "Smiles needs a width and a row of two or more values for each maturity, got "
                f"shapes {shapes}."
            )

    def _squared_width(self, t: Real, row: Array) -> Array:
        if not self.widening or len(self.widths) == 1:
            return self.widths[row] ** 2
        return jnp.interp(jnp.asarray(t, self.widths.dtype), self.maturities, self.widths**2)

    def __call__(self, t: Real, x: Real) -> Float[Array, "..."]:
        x, cells = jnp.asarray(x, self.values.dtype), self.values.shape[1] - 1
        # A step that starts at a maturity belongs to the next period, however its time rounds.
        passed = jnp.asarray(t)[..., None] * (1 + SAME_TIME) >= self.maturities[:-1]
        row = jnp.sum(passed, axis=-1, dtype=jnp.int32)
        position = (1 + x * lax.rsqrt(x**2 + self._squared_width(t, row))) * (cells / 2)
        cell = jnp.clip(position.astype(jnp.int32), 0, cells - 1)
        index, values = row * (cells + 1) + cell, self.values.ravel()
        left, right = read(values, index), read(values, index + 1)
        return left + (position - cell.astype(x.dtype)) * (right - left)
