"""Jumps whose rate and size follow the state."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Bool, Float, PyTree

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
# The points over which a slope that depends on marks is averaged, before they are mirrored.
_LATTICE_POINTS = 17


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

    Example:
        ```python
        import jax
        import jaxlevy as jl

        # Each member of a population splits at the rate 0.5.
        births = jl.Jumps(jl.Atoms(sizes=[1.0], rates=[0.5]), rate=lambda t, x: x)
        paths = jl.simulate(births, 10.0, 2.0, steps=1, paths=1000, key=jax.random.key(0))
        print(paths.final.mean())  # about 27, which is 10 e
        ```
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
        """How many Brownian motions `small_change` needs: for marks, then for small jumps."""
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

    def _size_and_slope(self, t: Array, x: State, z: Array, marks: Array) -> tuple[State, State]:
        return jax.jvp(lambda z: self.size_at(t, x, z, marks), (z,), (jnp.ones_like(z),))

    def _marks_of(self, brownian: Array, dt: Array) -> Float[Array, " marks"]:
        return brownian[: self.marks] * jax.lax.rsqrt(jnp.where(dt > 0, dt, 1))

    def small_change(
        self,
        t: Float[Array, ""],
        x: State,
        dt: Float[Array, ""],
        brownian: Float[Array, " count"],
        mean: Float[Array, ""],
        variance: Float[Array, ""],
    ) -> State:
        """The change that the small jumps and the compensator make in a time without large jumps.

        Their sum `ζ` has this `mean` and `variance` per unit of time, and the change is
        `slope * ζ + curvature * variance * dt / 2`.
        """
        zero, one, marks = jnp.zeros_like(t), jnp.ones_like(t), self._marks_of(brownian, dt)
        noise = zero if self.measure.finitely_many else safe_sqrt(variance) * brownian[self.marks]

        def size_and_slope(z: Array, marks: Array = marks) -> tuple[State, State]:
            return self._size_and_slope(t, x, z, marks)

        (_, slope), (_, curvature) = jax.jvp(size_and_slope, (zero,), (one,))
        mean_slope = slope
        if self.marks:
            slopes = jax.vmap(lambda marks: size_and_slope(zero, marks)[1])(_spread_out(marks))
            mean_slope = jax.tree.map(lambda leaf: leaf.mean(axis=0), slopes)
        acts = (mean != 0) | (variance > 0)

        def change(x: Array, *derivatives: Array) -> Array:
            # With nothing to act, a size needs no slope. A mean of 0 may still have a derivative.
            slope, mean_slope, curvature = (
                jnp.where(acts | jnp.isfinite(value), value, 0) for value in derivatives
            )
            linear = slope * noise + mean_slope * mean * dt
            # Where jumps multiply an entry by exp(k z), so does their sum, which keeps its sign.
            factor = (slope != 0) & (abs(slope**2 - curvature * x) <= _ROUNDING * slope**2)
            inverse = jnp.where(factor, 1 / jnp.where(factor, x, 1), 0)
            along = jnp.where(factor, x * jnp.expm1(linear * inverse), linear)
            return along + (curvature - slope**2 * inverse) * variance * dt / 2

        return jax.tree.map(change, x, slope, mean_slope, curvature)

    def size_flaws(
        self, t: Array, x: State, dt: Array, brownian: Array, mean: Array, variance: Array
    ) -> SizeFlaws:
        """What makes `small_change` of the same arguments meaningless."""
        at_zero, *beside = (
            self._size_and_slope(t, x, jnp.full_like(t, z), self._marks_of(brownian, dt))
            for z in (0, _BESIDE_ZERO, -_BESIDE_ZERO)
        )
        not_zero, steps, bends = _flaws(x, at_zero, beside)
        acts = (mean != 0) | (variance > 0)
        return SizeFlaws(not_zero & (variance > 0), (steps & (variance > 0)) | (bends & acts))


def _spread_out(marks: Float[Array, " marks"]) -> Float[Array, "points marks"]:
    """Standard normal points that are evenly spread: a lattice through `marks`, and its mirror.

    The mean of a function over them has no bias, and little of the noise of one draw.
    """
    generator = 7 ** np.arange(len(marks), dtype=object) % _LATTICE_POINTS
    shifts = (np.arange(_LATTICE_POINTS)[:, None] * generator / _LATTICE_POINTS).astype(marks.dtype)
    uniforms = (ndtr(jax.lax.stop_gradient(marks))[None] + shifts) % 1
    points = ndtri(jnp.clip(uniforms, 1e-7, 1 - 1e-7))
    return jnp.concatenate([points, -points])


def _flaws(x: State, at_zero: PyTree, beside: list[Any]) -> tuple[Array, Array, Array]:
    """From sizes and slopes at and beside 0: whether the size is not 0, steps, or bends there."""

    def differs(first: State, second: State, units: State, floor: float) -> Array:
        leaves = zip(*map(jax.tree.leaves, (first, second, units)), strict=True)
        close = (abs(a - b) <= _ROUNDING * abs(unit) + floor for a, b, unit in leaves)
        return ~jnp.stack([entries.all() for entries in close]).all()

    (size, slope), [(size_above, slope_above), (size_below, slope_below)] = at_zero, beside
    scale = jax.tree.map(lambda x, slope: abs(x) + jnp.nan_to_num(abs(slope), posinf=0), x, slope)
    not_zero = differs(size, jax.tree.map(jnp.zeros_like, size), scale, 1e-12)
    steps = differs(size_above, size, scale, 1e-12) | differs(size_below, size, scale, 1e-12)
    bends = differs(slope_above, slope, slope, 1e-9) | differs(slope_below, slope, slope, 1e-9)
    return not_zero, steps, bends


def _terms(equation: AbstractEquation) -> tuple[AbstractEquation, ...]:
    return equation.parts if isinstance(equation, EquationSum) else (equation,)


def jumps_of(equation: AbstractEquation) -> tuple[Jumps, ...]:
    """An equation's `Jumps` terms."""
    return tuple(term for term in _terms(equation) if isinstance(term, Jumps))


def without_jumps(equation: AbstractEquation) -> AbstractEquation | None:
    """The sum of its other terms, if it has any."""
    if not jumps_of(equation):
        return equation
    others = [term for term in _terms(equation) if not isinstance(term, Jumps)]
    return EquationSum(*others) if len(others) > 1 else others[0] if others else None
