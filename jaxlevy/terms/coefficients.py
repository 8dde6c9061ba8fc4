"""Ready coefficients: Equinox modules that are called as `(t, x)`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._core.arrays import Real
from .._core.parameters import Checked, parameter
from .._core.piecewise import read
from .._core.special import horner
from .state import State, is_one_array


def _each_leaf(function: Callable[[Array], Array], x: State) -> State:
    return jax.tree.map(function, x, is_leaf=is_one_array)


class Constant(Checked):
    """The coefficient that is always `value`.

    Args:
        value: A scalar, which is broadcast to the state's shape; or an array, such as the matrix
            for a vector driver, which is returned as it is.
    """

    value: Real = parameter(ndim=None)

    def __call__(self, t: Real, x: State) -> State:
        if jnp.ndim(self.value):
            return self.value
        return _each_leaf(lambda leaf: jnp.broadcast_to(self.value, jnp.shape(leaf)), x)


class Affine(Checked):
    """The coefficient `intercept + slope * x`, element by element.

    Args:
        intercept: A scalar, or an array with the state's shape.
        slope: The same.
    """

    intercept: Real = parameter(ndim=None)
    slope: Real = parameter(ndim=None)

    def __call__(self, t: Real, x: State) -> State:
        return _each_leaf(lambda leaf: self.intercept + self.slope * leaf, x)


class Power(Checked):
    """`scale * abs(x)**exponent`, element by element.

    With an exponent below 1, the slope is unbounded near 0. Once paths get there, Euler's steps
    cross 0 and their derivative has such heavy tails that its mean is far off. For a square root,
    use `CIR` or `Heston`, whose step stays at or above 0 and has a usable derivative.

    Args:
        scale: A scalar, or an array with the state's shape.
        exponent: The same.
    """

    scale: Real = parameter(ndim=None)
    exponent: Real = parameter(ndim=None)

    def __call__(self, t: Real, x: State) -> State:
        exponent = jax.lax.stop_gradient(self.exponent)
        at_zero = jnp.where(exponent > 0, 0, jnp.where(exponent < 0, jnp.inf, exponent + 1))

        def power(x: Array) -> Array:
            # A path that rests at 0 must not put a NaN in the gradient.
            size = jnp.where(x == 0, 1.0, jnp.abs(x))
            return self.scale * jnp.where(x == 0, at_zero, jnp.exp(self.exponent * jnp.log(size)))

        return _each_leaf(power, x)


def _locate(knots: Float[Array, " knots"], x: Real) -> tuple[Int[Array, "..."], Array]:
    """The interval that holds `x`, and how far along it `x` lies. Outside, the nearest end."""
    x = jnp.asarray(x, knots.dtype)
    if len(knots) == 1:
        return jnp.zeros(x.shape, jnp.int32), jnp.zeros_like(x)
    # A binary search, among starts that are padded to a power of two. A NaN passes no test.
    depth, cell = (len(knots) - 2).bit_length(), jnp.zeros(x.shape, jnp.int32)
    starts = jnp.pad(knots[:-1], (0, 2**depth - len(knots) + 1), constant_values=np.inf)
    for stride in 2 ** np.arange(depth, dtype=np.int32)[::-1]:
        cell = jnp.where(x >= read(starts[stride:], cell), cell + stride, cell)
    cell = jnp.minimum(cell, len(knots) - 2)
    along = (x - read(knots, cell)) * read(1 / jnp.diff(knots), cell)
    return cell, jnp.where(along < 0, 0, jnp.where(along > 1, 1, along))


def _check_table(name: str, values: Array, *axes: Array) -> None:
    expected = tuple(axis.shape[-1] if axis.ndim else 0 for axis in axes)
    if 0 in expected or values.shape[-len(axes) :] != expected:
        raise ValueError(
            f"{name}.values needs one entry for each point of the grid, which has shape "
            f"{expected} and must not be empty. Got shape {values.shape}."
        )


class Spline(Checked):
    """A coefficient that is a piecewise cubic in `x`, element by element.

    Its slope is continuous between the first and the last knot. Outside them it is constant.

    Args:
        knots: Increasing states, of shape `(knots,)`. `calibrate` leaves them alone.
        values: The coefficient at each knot.
    """

    knots: Real = parameter(ndim=1, fixed=True, increasing=True)
    values: Real = parameter(ndim=1)

    def __check_init__(self) -> None:
        _check_table("Spline", self.values, self.knots)

    def __call__(self, t: Real, x: Real) -> Float[Array, "..."]:
        cell, along = _locate(self.knots, x)
        if len(self.knots) == 1:
            return self.values[cell]
        width, rise = jnp.diff(self.knots), jnp.diff(self.values)
        secant = rise / width
        inner = (width[1:] * secant[:-1] + width[:-1] * secant[1:]) / (width[1:] + width[:-1])
        slope = jnp.concatenate([secant[:1], inner, secant[-1:]])
        left, right = slope[:-1] * width, slope[1:] * width
        # Hermite's cubic on each interval, in powers of `along`.
        powers = self.values, left, 3 * rise - 2 * left - right, left + right - 2 * rise
        return horner([read(power, cell) for power in powers], along)


class Surface(Checked):
    """A coefficient that is bilinear in `(t, x)` on a grid, and constant outside it.

    `calibrate` fits the values and leaves the grid.

    Args:
        times: Increasing times, of shape `(times,)`.
        states: Increasing states, of shape `(states,)`.
        values: The coefficient on the grid, of shape `(times, states)`.
    """

    times: Real = parameter(ndim=1, fixed=True, increasing=True)
    states: Real = parameter(ndim=1, fixed=True, increasing=True)
    values: Real = parameter(ndim=2)

    def __check_init__(self) -> None:
        _check_table("Surface", self.values, self.times, self.states)

    def __call__(self, t: Real, x: Real) -> Float[Array, "..."]:
        (row, later), (column, further) = _locate(self.times, t), _locate(self.states, x)
        # An axis with one point is constant.
        values = jnp.pad(self.values, [(0, int(n == 1)) for n in self.values.shape], mode="edge")

        if not jnp.ndim(row):
            # All paths share their time, so its part of the work is done once.
            line = (1 - later) * values[row] + later * values[row + 1]
            return read(line, column) + further * read(jnp.diff(line), column)

        def at(row: Array) -> Array:
            return (1 - further) * values[row, column] + further * values[row, column + 1]

        return (1 - later) * at(row) + later * at(row + 1)
