"""Jumps whose rate and size follow the state."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.arrays import as_count
from .._core.special import safe_sqrt
from .._core.user import call_user
from ..measures.base import AbstractMeasure
from ..process import AbstractDriver
from .equation import AbstractEquation, EquationSum, require_callable
from .state import Coefficient, State, like_state

# Slopes are compared at this distance on either side of 0.
_BESIDE_ZERO = 1e-18
# Relative differences below this are put down to rounding.
_ROUNDING = 1e-5


class SizeFlaws(NamedTuple):
    """How a `size` fails to have an expansion around `z = 0`."""

    not_zero: Bool[Array, ""]
    not_smooth: Bool[Array, ""]


class Jumps(AbstractEquation):
    """Jumps `z` that arrive with intensity `rate(t, X) measure(dz)`, and add `size(t, X, z)`.

    They act one after another, each on the state that the last one left, and the rate is read
    again after each. It needs no bound. Of infinitely many jumps, those below the scheme's cutoff
    become a Gaussian along the slope of `size` at `z = 0`, with a drift from its curvature.

    Args:
        measure: The Lévy measure of `z`.
        size: A callable of `(t, x, z)`, or with marks of `(t, x, z, marks)`, that returns the
            state's structure and shapes. The default is `z`, for a scalar state. With infinitely
            many jumps it must be 0 and smooth at `z = 0`.
        rate: A callable of `(t, x)` that returns a scalar, which is at least 0. The default is 1.
        compensated: Whether to subtract the mean of `z` times the slope of `size` at 0, as
            `LevyProcess` does. Infinite variation needs it.
        marks: How many independent standard normals each jump passes to `size`, as a vector.
    """

    measure: AbstractMeasure
    size: Callable[..., Any] | None
    rate: Coefficient | None
    compensated: bool = eqx.field(static=True)
    marks: int = eqx.field(static=True)

    def __init__(
        self,
        measure: AbstractMeasure,
        size: Callable[..., Any] | None = None,
        rate: Coefficient | None = None,
        compensated: bool = False,
        marks: int = 0,
    ):
        if not isinstance(measure, AbstractMeasure):
            raise TypeError(
                f"measure must be a Lévy measure such as Merton, got {type(measure).__name__}. Of "
                "a LevyProcess, pass its measure."
            )
        if not (size is None or callable(size)):
            raise TypeError(f"size must be a callable of (t, x, z), or None for z, got {size!r}.")
        if rate is not None:
            require_callable("rate", rate)
        if not isinstance(compensated, bool | np.bool_):
            raise TypeError(f"compensated must be True or False, got {compensated!r}.")
        self.measure, self.size, self.rate = measure, size, rate
        self.compensated, self.marks = bool(compensated), as_count(marks, "marks", minimum=0)
        if self.marks and size is None:
            raise ValueError(f"marks={marks} needs a size that takes (t, x, z, marks), got None.")

    @property
    def drivers(self) -> tuple[AbstractDriver, ...]:
        return ()

    @property
    def is_linear_in_noise(self) -> bool:
        return False

    def change(
        self, t: Float[Array, ""], x: State, dt: Float[Array, ""], noise: Sequence[Array]
    ) -> State:
        raise TypeError(
            "Jumps act one after another, so they cannot be taken from a step's increments. Add "
            "the term to an equation with +, and pass that to simulate or expectation."
        )

    @property
    def acts_between_jumps(self) -> bool:
        """Whether there may be small jumps or a compensator."""
        return self.compensated or not self.measure.finitely_many

    @property
    def brownian_count(self) -> int:
        """How many Brownian motions `between_jumps` needs: for marks, then for small jumps."""
        return (self.marks + (not self.measure.finitely_many)) * self.acts_between_jumps

    def rate_at(self, t: Float[Array, ""], x: State) -> Float[Array, ""]:
        if self.rate is None:
            return jnp.ones_like(t)
        rate = call_user("rate", self.rate, t=t, x=x)
        if not eqx.is_array_like(rate) or jnp.iscomplexobj(rate) or jnp.size(rate) != 1:
            raise ValueError(
                f"rate(t, x) must return one real number, got {jax.tree.map(np.shape, rate)} as "
                "its shape. For jumps at several rates, add a Jumps term for each."
            )
        return jnp.asarray(rate, t.dtype).reshape(())

    def size_at(
        self, t: Float[Array, ""], x: State, z: Float[Array, ""], marks: Float[Array, " marks"]
    ) -> State:
        if self.size is None:
            if not eqx.is_array(x) or x.size != 1:
                raise ValueError(
                    f"Jumps needs a size for a state of shape {jax.tree.map(np.shape, x)}, to say "
                    "which entries move. For example, size=lambda t, x, z: jnp.array([z, 0.0])."
                )
            return z.reshape(x.shape)
        arguments = {"t": t, "x": x, "z": z} | ({"marks": marks} if self.marks else {})
        size = call_user("size", self.size, **arguments)
        return like_state("size(t, x, z)", size, x, lambda shape: [shape])

    def between_jumps(
        self,
        t: Float[Array, ""],
        x: State,
        dt: Float[Array, ""],
        brownian: Float[Array, " count"],
        mean: Float[Array, ""],
        variance: Float[Array, ""],
    ) -> tuple[State, SizeFlaws]:
        """The change that the small jumps and the compensator make in a time without large jumps.

        Their sum `ζ` has this `mean` and `variance` per unit of time, and the change is
        `slope * ζ + curvature * variance * dt / 2`.
        """
        zero, one = jnp.zeros_like(t), jnp.ones_like(t)
        marks = brownian[: self.marks] * jax.lax.rsqrt(jnp.where(dt > 0, dt, 1))
        total = mean * dt
        if not self.measure.finitely_many:
            total += safe_sqrt(variance) * brownian[self.marks]

        def size_and_slope(z: Array) -> tuple[State, State]:
            return jax.jvp(lambda z: self.size_at(t, x, z, marks), (z,), (one,))

        (at_zero, slope), (_, curvature) = jax.jvp(size_and_slope, (zero,), (one,))
        above, below = (size_and_slope(zero + side * _BESIDE_ZERO)[1] for side in (1, -1))
        acts = (mean != 0) | (variance > 0)

        def change(x: Array, slope: Array, curvature: Array) -> Array:
            # Where jumps multiply an entry by exp(k z), so does their sum, which keeps its sign.
            factor = (slope != 0) & (abs(slope**2 - curvature * x) <= _ROUNDING * slope**2)
            k = jnp.where(factor, slope, 0) / jnp.where(factor, x, 1)
            along = jnp.where(factor, x * jnp.expm1(k * total), slope * total)
            return jnp.where(acts, along + (curvature - k * slope) * variance * dt / 2, 0)

        def flaws(x: Array, at_zero: Array, slope: Array, above: Array, below: Array) -> SizeFlaws:
            allowed = _ROUNDING * (abs(x) + abs(slope)) + 1e-12
            smooth = jnp.isfinite(slope) & (abs(above - below) <= _ROUNDING * abs(slope) + 1e-9)
            return SizeFlaws(jnp.any(abs(at_zero) > allowed), ~jnp.all(smooth))

        leaves = map(jax.tree.leaves, (x, at_zero, slope, above, below))
        not_zero, not_smooth = (sum(kind) > 0 for kind in zip(*map(flaws, *leaves), strict=True))
        found = SizeFlaws(not_zero & (variance > 0), not_smooth & acts)
        return jax.tree.map(change, x, slope, curvature), found


def split_jumps(equation: AbstractEquation) -> tuple[AbstractEquation | None, tuple[Jumps, ...]]:
    """The sum of an equation's other terms if it has any, and its `Jumps`."""
    terms = equation.parts if isinstance(equation, EquationSum) else (equation,)
    jumps = tuple(term for term in terms if isinstance(term, Jumps))
    others = [term for term in terms if not isinstance(term, Jumps)]
    if not jumps:
        return equation, jumps
    return (EquationSum(*others) if len(others) > 1 else others[0] if others else None), jumps
