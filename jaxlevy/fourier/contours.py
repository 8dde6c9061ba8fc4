"""The shape of each contour, and its nodes.

A contour is a vertical line if its nodes can then reach the highest frequency. If not, it is a
hyperbola with ever wider steps, which bends to the side where `exp(-s x)` decays. By Cauchy's
theorem the choice changes no value and no derivative.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from .._core.derivatives import frozen
from ..measures.base import AbstractMeasure
from .families import PerContour, limit_slope
from .saddles import SLOPE, PerPoint, Wishes, choose_leaders, find_wishes
from .spectrum import Spectrum, negligible_depth

# A family that allows no bend may get its cumulant by quadrature, at a thousand times the cost.
_BENT_CONTOURS, _STRAIGHT_CONTOURS = 32, 12
# A growth at which the steps are even, to rounding.
_EVEN = 1e-12


class Contours(NamedTuple):
    """Paths from the real axis into the upper half-plane, and the one that each point uses.

    With `v = growth * n`, node `n` is at `tilt + step / growth * (bend (cosh v - 1) + i sinh v)`.
    """

    tilt: PerContour
    # The cumulant at the tilt, with the volatility's share.
    cumulant: PerContour
    step: PerContour
    growth: PerContour
    bend: PerContour
    # The nodes run out before the highest frequency.
    cut_short: Bool[Array, " contours"]
    chosen: Int[Array, " points"]
    # The point's saddle lies past the last tilt, as it does outside the law's range.
    out_of_range: Bool[Array, " points"]

    def nodes(
        self, index: Float[Array, " nodes"]
    ) -> tuple[Complex[Array, "contours nodes"], Complex[Array, "contours nodes"]]:
        """The offsets of these nodes from the tilt, and their weights in the trapezoid rule."""
        step, growth, bend = self.step[:, None], self.growth[:, None], self.bend[:, None]
        rise, radius = jnp.expm1(growth * index[None]), step / growth
        fall = rise / (1 + rise)
        sinh, cosh_less_one = (rise + fall) / 2, rise * fall / 2
        step = jnp.where(index[None] == 0, step / 2, step) / np.pi
        offsets = lax.complex(radius * bend * cosh_less_one, radius * sinh)
        return offsets, lax.complex(step * bend * sinh, step * (1 + cosh_less_one))

    @property
    def at_pole(self) -> Complex[Array, "contours 1"]:
        """The finite part of `weight / s` at the first node, for a contour that starts at 0."""
        return -1j * (self.bend * self.growth)[:, None] / (4 * np.pi)


class _Needs(NamedTuple):
    """The most that any point on a contour asks."""

    t: PerContour
    # The distance from where the leader would be at the point's own time.
    stray: PerContour
    frequency: PerContour


def _gather_needs(
    wishes: Wishes, reach: PerPoint, leaders: Wishes, chosen: Int[Array, " points"]
) -> _Needs:
    stray = jnp.abs(wishes.x - (leaders.x / leaders.t)[chosen] * wishes.t)
    each = jnp.stack([wishes.t, stray, reach], axis=1)
    t, stray, frequency = jnp.zeros((len(leaders.t), 3), reach.dtype).at[chosen].max(each).T
    # A contour that no point follows must still be finite.
    return _Needs(jnp.maximum(t, leaders.t), stray, jnp.where(frequency > 0, frequency, reach[0]))


def _extent(spectrum: Spectrum, leaders: Wishes, t: PerContour) -> PerContour:
    """How far from the leader's place the law at time `t` still matters, once it is tilted.

    By Chernoff's bound at a further tilt `a`, its mass past the distance `d` is at most
    `exp(t (K(tilt + a) - K(tilt)) - a (x + d))`. This is the least `d` that makes it negligible.
    """
    columns = leaders.tilt, leaders.cumulant, t, leaders.x / leaders.t * t
    tilt, cumulant, t, x = (column[:, None, None] for column in columns)
    further = spectrum.tilts[None] - tilt
    rise = jnp.maximum(t * (spectrum.cumulants[None] - cumulant) - further * x, 0)
    distance = (negligible_depth(x.dtype) + rise) / further
    # The pole at 0 ends the search on that side.
    usable = spectrum.tilts[None] * tilt > 0
    up, down = (
        jnp.where(usable & (d > 0), d, jnp.inf).min(axis=(1, 2)) for d in (distance, -distance)
    )
    return jnp.maximum(up, down)


def _accurate_step(spectrum: Spectrum, leaders: Wishes, needs: _Needs, tails: bool) -> PerContour:
    """The longest first step that loses nothing.

    A step `h` adds copies of the tilted law at multiples of `2 pi / h`. They must stay clear at
    twice this step too, since every second node alone gives the estimate of the error.
    """
    step = np.pi / (_extent(spectrum, leaders, needs.t) + needs.stray)
    # A heavy tail allows no tilt, and its singularity at 0 needs nodes very close by.
    # The error goes as the first step to this power, which is higher without the tails' `1 / s`.
    order = jnp.minimum(spectrum.tail_index, 1) if tails else 1
    closeness = 4 + 0.6 * negligible_depth(step.dtype) / order
    return jnp.where(leaders.tilt == 0, jnp.exp(-closeness - leaders.log_size), step)


def _growth(
    stretch: PerContour, nodes: int | Float[Array, ""]
) -> tuple[PerContour, Bool[Array, " contours"]]:
    """The growth that takes the last node `stretch` times as far as even steps, if it is allowed.

    With `v = growth * nodes`, that is `sinh(v) / v = stretch`. Also returns where it is too fast.
    """
    v = jnp.full_like(stretch, 2)
    for _ in range(3):
        v = jnp.log(2 * stretch * v + 1)
    fastest = 0.11 if stretch.dtype == np.float32 else 0.06
    growth = jnp.where(stretch > 1, jnp.minimum(v / nodes, fastest), _EVEN)
    return growth, growth >= fastest


def plan_contours(
    measure: AbstractMeasure,
    spectrum: Spectrum,
    t: Array,
    x: PerPoint,
    nodes: int | Float[Array, ""],
    tails: bool,
) -> Contours:
    """Contours for the law at the times `t`, one or one a point, near the points `x`."""
    measure, t, x = frozen((measure, t, x))
    bends = measure.continues_past_strip
    wishes, reach, out_of_range = find_wishes(
        measure, spectrum, jnp.broadcast_to(t, x.shape), x, tails
    )
    leaders, chosen = choose_leaders(wishes, _BENT_CONTOURS if bends else _STRAIGHT_CONTOURS)
    needs = _gather_needs(wishes, reach, leaders, chosen)

    # One step is accurate, and the other reaches the highest frequency. Any slack is shared.
    accurate, reaching = _accurate_step(spectrum, leaders, needs, tails), needs.frequency / nodes
    between = jnp.sqrt(accurate) * jnp.sqrt(reaching)
    if bends:
        step = jnp.minimum(accurate, between)
        stretch = jnp.minimum(reaching / step, 1e30)
        growth, cut_short = _growth(stretch, nodes)
        slope = ((stretch > 1) & ~leaders.on_axis).astype(x.dtype) * SLOPE
        slope = limit_slope(measure, slope, leaders.tilt, leaders.direction, step / growth)
        bend = (leaders.direction * slope).astype(x.dtype)
    else:
        step = jnp.maximum(reaching, between)
        growth, bend = jnp.full_like(step, _EVEN), jnp.zeros_like(step)
        cut_short = jnp.zeros_like(step, bool)
    return Contours(
        leaders.tilt, leaders.cumulant, step, growth, bend, cut_short, chosen, out_of_range
    )
