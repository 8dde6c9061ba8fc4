"""The contour along which each point is inverted, and its nodes.

It leaves the real axis at the saddle point, the real `s` at which `M(s) exp(-s x)` is least. The
integrand is then about as large as the integral, so far tails keep their relative accuracy. `M` is
computed once for each contour, so points whose saddles lie close together share one.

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
from .spectrum import TILTS, Spectrum, negligible_depth

# A family that allows no bend may get its cumulant by quadrature, at a thousand times the cost.
_BENT_CONTOURS, _STRAIGHT_CONTOURS = 32, 12
# A growth at which the steps are even, to rounding.
_EVEN = 1e-12
# How far a contour may lean from the vertical: halfway to where a Gaussian's transform grows.
_SLOPE = float(np.tan(np.pi / 8))
# The tabulated tilts that stay on each side of a saddle, from which its contour's step is chosen.
_SPARE_TILTS = 24
# A law has a sharp peak if its finest detail is this much smaller than its width.
_SHARP = 1e4
# The `kind` of a point on the axis. For others it adds 1 above the centre, and 2 to bend right.
_ON_AXIS = -1

PerPoint = Float[Array, " points"]
# A number of nodes, which may be traced.
Count = int | Float[Array, ""]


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


class _Saddles(NamedTuple):
    """The saddle of each point, or of the point for which each contour is made."""

    tilt: PerPoint
    # The cumulant at the tilt, and the spectrum's penalty there.
    cumulant: PerPoint
    barrier: PerPoint
    t: PerPoint
    x: PerPoint
    # The log of the distance from the centre, plus the law's width.
    log_size: PerPoint
    # Points of different kinds cannot share a contour.
    kind: PerPoint

    @property
    def on_axis(self) -> Bool[Array, " points"]:
        return self.kind == _ON_AXIS

    @property
    def direction(self) -> PerPoint:
        """The side to which the contour bends, which is where `exp(-s x)` decays."""
        return jnp.where(self.kind > 1, 1, -1).astype(self.x.dtype)

    def height_at(self, other: "_Saddles") -> PerPoint:
        """The log of each point's integrand at the tilt of `other`, with the penalty."""
        return self.t * other.cumulant - other.tilt * self.x + other.barrier


def _best_tilts(
    spectrum: Spectrum, t: PerPoint, x: PerPoint, upper: Bool[Array, " points"]
) -> tuple[Float[Array, "3 points"], Bool[Array, " points"]]:
    """The tilt, cumulant and barrier where each height is least, and whether the tilts ran out.

    The height is convex in the tilt, so bisection on its slope finds that entry of the table.
    """
    table = jnp.stack([spectrum.tilts, spectrum.cumulants, spectrum.barriers]).reshape(3, -1)
    rises = jnp.diff(table)

    def halve(index: Array, stride: Array) -> tuple[Array, None]:
        tilt, cumulant, barrier = rises[:, index + stride - 1]
        return jnp.where(t * cumulant - tilt * x + barrier < 0, index + stride, index), None

    strides = jnp.asarray(TILTS >> np.arange(1, TILTS.bit_length(), dtype=np.int32))
    first = upper.astype(np.int32) * TILTS
    index = lax.scan(halve, first, strides)[0]
    inside = jnp.clip(index, first + _SPARE_TILTS, first + TILTS - _SPARE_TILTS)
    return table[:, inside], index - first == TILTS - 1


def _find_saddles(
    measure: AbstractMeasure, spectrum: Spectrum, t: PerPoint, x: PerPoint, tails: bool
) -> tuple[_Saddles, PerPoint, Bool[Array, " points"]]:
    """Also returns the highest frequency that each point needs, and if it is out of range."""
    upper, bends = x > spectrum.centre, measure.continues_past_strip
    best, ran_out = _best_tilts(spectrum, t, x, upper)
    endless = jnp.isinf(jnp.array(measure.strip(), x.dtype))[upper.astype(np.int32)]
    # On a sharp peak, rounding would give a symmetric law a steep slope. Along the imaginary axis
    # its transform is real, and that slope is exactly 0.
    on_axis = (x == 0) & (spectrum.bandwidth * spectrum.width > _SHARP) & (not tails)
    tilt, cumulant, barrier = jnp.where(on_axis[None], 0, best)
    # Tilting away from the jumps narrows a law.
    bandwidth = spectrum.bandwidth * (1 + jnp.abs(tilt) * spectrum.width * (1 if bends else 1 / 8))
    past_peak = x - t * spectrum.speed_at(bandwidth)
    if bends:
        # A bent contour can end once `exp(-s x)` has faded along it.
        faded = 3 * negligible_depth(x.dtype) / (_SLOPE * jnp.abs(past_peak))
        # Near a saddle the transform offsets that decay, and `Merton` can flatten the slope.
        tilted = jnp.inf if tails else jnp.maximum(16 * faded, 100 * jnp.abs(tilt))
        bandwidth = jnp.minimum(bandwidth, jnp.where(tilt == 0, faded, tilted))
    log_size = jnp.log(jnp.abs(x - spectrum.centre) + spectrum.width)
    kind = jnp.where(on_axis, _ON_AXIS, upper + 2 * (bends & (past_peak > 0))).astype(x.dtype)
    return _Saddles(tilt, cumulant, barrier, t, x, log_size, kind), bandwidth, ran_out & endless


def _share_saddles(saddles: _Saddles, count: int) -> tuple[_Saddles, Int[Array, " points"]]:
    """Give the worst-served point a contour, `count` times. Also returns the one that each uses."""
    own_height, table = saddles.height_at(saddles), jnp.stack(saddles)

    def loss_under(other: _Saddles) -> PerPoint:
        """Roughly the log of the accuracy that each point loses on the contour through `other`."""
        scales = jnp.abs(saddles.log_size - other.log_size) + jnp.abs(jnp.log(saddles.t / other.t))
        loss = jnp.abs(saddles.height_at(other) - own_height) + scales / 4
        return jnp.where(saddles.kind == other.kind, loss, loss + 1e6)

    def add(state: tuple[Array, Array], number: Array) -> tuple[tuple[Array, Array], _Saddles]:
        least, chosen = state
        worst = _Saddles(*table[:, jnp.argmax(least)])
        loss = loss_under(worst)
        return (jnp.fmin(loss, least), jnp.where(loss < least, number, chosen)), worst

    start = jnp.full_like(saddles.x, jnp.inf), jnp.zeros(saddles.x.shape, np.int32)
    (_, chosen), shared = lax.scan(add, start, jnp.arange(count, dtype=np.int32))
    return shared, chosen


def _extent(spectrum: Spectrum, shared: _Saddles, t: PerContour) -> PerContour:
    """How far from its contour's own point the law at time `t` still matters, once it is tilted.

    By Chernoff's bound at a further tilt `a`, its mass past the distance `d` is at most
    `exp(t (K(tilt + a) - K(tilt)) - a (x + d))`. This is the least `d` that makes it negligible.
    """
    columns = shared.tilt, shared.cumulant, t, shared.x / shared.t * t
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


def _accurate_step(
    spectrum: Spectrum, shared: _Saddles, t: PerContour, offset: PerContour, tails: bool
) -> PerContour:
    """The longest first step that loses nothing, for times up to `t` and points `offset` away.

    A step `h` adds copies of the tilted law at multiples of `2 pi / h`. They must stay clear at
    twice this step too, since every second node alone gives the estimate of the error.
    """
    step = np.pi / (_extent(spectrum, shared, t) + offset)
    # A heavy tail allows no tilt, and its singularity at 0 needs nodes very close by.
    # The error goes as the first step to this power, which is higher without the tails' `1 / s`.
    order = jnp.minimum(spectrum.tail_index, 1) if tails else 1
    closeness = 4 + 0.6 * negligible_depth(step.dtype) / order
    return jnp.where(shared.tilt == 0, jnp.exp(-closeness - shared.log_size), step)


def _growth(ratio: PerContour, nodes: Count) -> tuple[PerContour, Bool[Array, " contours"]]:
    """The growth that takes the last node `ratio` times as far as even steps, if it is allowed.

    With `v = growth * nodes`, that is `sinh(v) / v = ratio`. Also returns where it is too fast.
    """
    v = jnp.full_like(ratio, 2)
    for _ in range(3):
        v = jnp.log(2 * ratio * v + 1)
    fastest = 0.11 if ratio.dtype == np.float32 else 0.06
    growth = jnp.where(ratio > 1, jnp.minimum(v / nodes, fastest), _EVEN)
    return growth, growth >= fastest


def plan_contours(
    measure: AbstractMeasure, spectrum: Spectrum, t: Array, x: PerPoint, nodes: Count, tails: bool
) -> Contours:
    """Contours for the law at the times `t`, one or one a point, near the points `x`."""
    measure, t, x = frozen((measure, t, x))
    bends = measure.continues_past_strip
    t = jnp.broadcast_to(t, x.shape)
    saddles, bandwidth, out_of_range = _find_saddles(measure, spectrum, t, x, tails)
    shared, chosen = _share_saddles(saddles, _BENT_CONTOURS if bends else _STRAIGHT_CONTOURS)

    # A contour must serve the longest time, the furthest point and the highest frequency on it.
    each = jnp.stack([t, jnp.abs(x - (shared.x / shared.t)[chosen] * t), bandwidth], axis=1)
    longest, offset, frequency = jnp.zeros((len(shared.t), 3), x.dtype).at[chosen].max(each).T
    # One that no point uses must still be finite.
    longest = jnp.maximum(longest, shared.t)
    frequency = jnp.where(frequency > 0, frequency, bandwidth[0])

    # One step is accurate, and the other reaches the highest frequency. Any slack is shared.
    accurate, reaching = _accurate_step(spectrum, shared, longest, offset, tails), frequency / nodes
    between = jnp.sqrt(accurate) * jnp.sqrt(reaching)
    if bends:
        step = jnp.minimum(accurate, between)
        ratio = jnp.minimum(reaching / step, 1e30)
        growth, cut_short = _growth(ratio, nodes)
        slope = ((ratio > 1) & ~shared.on_axis).astype(x.dtype) * _SLOPE
        slope = limit_slope(measure, slope, shared.tilt, shared.direction, step / growth)
        bend = (shared.direction * slope).astype(x.dtype)
    else:
        step = jnp.maximum(reaching, between)
        growth, bend = jnp.full_like(step, _EVEN), jnp.zeros_like(step)
        cut_short = jnp.zeros_like(step, bool)
    return Contours(
        shared.tilt, shared.cumulant, step, growth, bend, cut_short, chosen, out_of_range
    )
