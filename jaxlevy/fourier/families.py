"""What the inversion must know of particular families. Any other needs only its cumulant."""

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Inexact

from .._core.arrays import Real
from ..measures.atoms import Atoms
from ..measures.base import AbstractMeasure, Sum
from ..measures.branches import Branches
from ..measures.merton import Merton
from ..measures.stable import Stable

PerContour = Float[Array, " contours"]


class FromPeak(AbstractMeasure):
    """A measure whose cumulant lacks the linear part, so that a sharp peak stays at 0."""

    measure: AbstractMeasure
    shortest: Float[Array, ""]

    @property
    def speed(self) -> Float[Array, ""]:
        """The drift that was taken out."""
        return self.measure.split_cumulant(jnp.zeros_like(self.shortest), self.shortest)[1]

    @property
    def continues_past_strip(self) -> bool:
        return self.measure.continues_past_strip

    def branches(self) -> Branches:
        return self.measure.branches()

    def unchecked_cumulant(self, s: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
        return self.measure.split_cumulant(s, self.shortest)[0]

    def strip(self) -> tuple[Real, Real]:
        return self.measure.strip()


def _terms(measure: AbstractMeasure) -> tuple[AbstractMeasure, ...]:
    measure = measure.measure if isinstance(measure, FromPeak) else measure
    return measure.parts if isinstance(measure, Sum) else (measure,)


def default_nodes(measure: AbstractMeasure, dtype: DTypeLike) -> int:
    """The nodes on a contour. Straight ones need the most, and then laws with many scales."""
    many_scales = any(isinstance(term, Stable | Merton) for term in _terms(measure))
    nodes = (320 if many_scales else 160) if measure.continues_past_strip else 512
    return nodes if dtype == np.float32 else 2 * nodes


def recurring_decay(measure: AbstractMeasure, u: Float[Array, " frequencies"]) -> Array:
    """The part of `-log abs(M(i u))` that a higher frequency can undo, as on a lattice."""
    total = jnp.zeros_like(u)
    for term in _terms(measure):
        if isinstance(term, Atoms | Merton):
            total -= term.unchecked_cumulant(1j * u).real
        if isinstance(term, Merton):
            # What the spread of its sizes has damped does not come back.
            total += term.rate * jnp.expm1(-((u * term.std) ** 2) / 2)
    return total


def limit_slope(
    measure: AbstractMeasure,
    slope: PerContour,
    tilt: PerContour,
    direction: PerContour,
    radius: PerContour,
) -> PerContour:
    """The `slope` of hyperbolas of this `radius`, lowered where the cumulant would grow along them.

    Merton's holds `exp(mean s + std**2 s**2 / 2)`, which does so on a path that curves too fast.
    """
    for term in _terms(measure):
        if isinstance(term, Merton):
            pull = jnp.maximum(direction * (tilt + term.mean / term.std**2), 0)
            slope = jnp.minimum(slope, 0.7 * radius / pull)
    return slope
