"""Paths in the complex plane for the inversion integrals, a few for any number of points.

A path leaves the real axis at the saddle point, where the integrand is about as large as the
integral, so far tails keep their relative accuracy. It is a vertical line if its nodes can then
reach the highest frequency. If not, it is a hyperbola with ever wider steps, which bends to the
side where `exp(-s x)` decays. By Cauchy's theorem the choice changes no value and no derivative.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from .._core.derivatives import frozen
from ..measures.base import AbstractMeasure
from ..measures.merton import Merton
from ..measures.stable import Stable
from .spectrum import RUNGS, Spectrum, negligible_depth, terms_of

_SPARE = 24
# A law has a sharp peak if its finest detail is this much smaller than its width.
_SHARP = 1e4
# A growth at which the steps are even, to rounding.
_EVEN = 1e-12
# Halfway to the angle past which a Gaussian's transform grows.
_SLOPE = float(np.tan(np.pi / 8))


class Contours(NamedTuple):
    """Paths from the real axis into the upper half-plane, and the one that each point uses.

    With `v = growth * n`, node `n` is at `tilt + step / growth * (bend (cosh v - 1) + i sinh v)`.
    """

    tilt: Float[Array, " contours"]
    # The cumulant at the tilt, with the volatility's share.
    cumulant: Float[Array, " contours"]
    step: Float[Array, " contours"]
    growth: Float[Array, " contours"]
    bend: Float[Array, " contours"]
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


def default_nodes(measure: AbstractMeasure, dtype: Any) -> int:
    wide = any(isinstance(part, Stable | Merton) for part in terms_of(measure))
    nodes = (320 if wide else 160) if measure.continues_past_strip else 512
    return nodes if dtype == np.float32 else 2 * nodes


def _saddles(spectrum: Spectrum, t: Array, x: Array, side: Array) -> tuple[Array, Array]:
    """The tilt, cumulant and barrier where each integrand is least, and if the ladder ran out."""
    ladder = jnp.stack([spectrum.tilts, spectrum.cumulants, spectrum.barriers]).reshape(3, -1)
    rises = jnp.diff(ladder)

    def halve(rung: Array, stride: Array) -> tuple[Array, None]:
        tilt, cumulant, barrier = rises[:, rung + stride - 1]
        return jnp.where(t * cumulant - tilt * x + barrier < 0, rung + stride, rung), None

    strides = jnp.asarray(RUNGS >> np.arange(1, RUNGS.bit_length(), dtype=np.int32))
    first = side.astype(np.int32) * RUNGS
    rung = lax.scan(halve, first, strides)[0]
    # `_extent` needs rungs on both sides of the saddle.
    inside = jnp.clip(rung, first + _SPARE, first + RUNGS - _SPARE)
    return ladder[:, inside], rung - first == RUNGS - 1


def _cluster(points: Float[Array, "features points"], count: int) -> tuple[Array, Array]:
    """Give the worst-served point a contour, again and again. Returns leaders and followers."""
    tilt, cumulant, barrier, t, x, log_size, kind = points
    own = t * cumulant - tilt * x + barrier

    def lead(state: tuple[Array, Array], index: Array) -> tuple[Any, Array]:
        least, chosen = state
        leader = points[:, jnp.argmax(least)]
        loss = jnp.abs(t * leader[1] - leader[0] * x + leader[2] - own)
        loss += (jnp.abs(log_size - leader[5]) + jnp.abs(jnp.log(t / leader[3]))) / 4
        loss = jnp.where(kind == leader[6], loss, loss + 1e6)
        return (jnp.fmin(loss, least), jnp.where(loss < least, index, chosen)), leader

    start = (jnp.full_like(x, jnp.inf), jnp.zeros(x.shape, np.int32))
    (_, chosen), leaders = lax.scan(lead, start, jnp.arange(count, dtype=np.int32))
    return leaders.T, chosen


def _extent(spectrum: Spectrum, tilt: Array, cumulant: Array, t: Array, x: Array) -> Array:
    """How far from `x` the tilted law still matters, by Chernoff's bound."""
    tilt, cumulant, t, x = (value[:, None, None] for value in (tilt, cumulant, t, x))
    depth, away = negligible_depth(x.dtype), spectrum.tilts[None] - tilt
    needed = (depth + jnp.maximum(t * (spectrum.cumulants[None] - cumulant) - away * x, 0)) / away
    # The pole at 0 ends the search on that side.
    usable = spectrum.tilts[None] * tilt > 0
    up, down = (jnp.where(usable & (v > 0), v, jnp.inf).min(axis=(1, 2)) for v in (needed, -needed))
    return jnp.maximum(up, down)


def plan_contours(
    measure: AbstractMeasure,
    spectrum: Spectrum,
    t: Array,
    x: Float[Array, " points"],
    nodes: int | Float[Array, ""],
    tails: bool,
) -> Contours:
    """Contours for the law at the times `t`, one or one a point, near the points `x`."""
    measure, t, x = frozen((measure, t, x))
    dtype, t = x.dtype, jnp.broadcast_to(t, x.shape)
    upper, bends = x > spectrum.centre, measure.continues_past_strip
    saddles, ran_out = _saddles(spectrum, t, x, upper)
    out_of_range = ran_out & jnp.isinf(jnp.array(measure.strip(), dtype))[upper.astype(np.int32)]
    # On a sharp peak, rounding would give a symmetric law a steep slope. Along the imaginary axis
    # its transform is real, and that slope is exactly 0.
    on_axis = (x == 0) & (spectrum.reach * spectrum.width > _SHARP) & (not tails)
    saddles = jnp.where(on_axis[None], 0, saddles)
    # Tilting away from the jumps narrows a law.
    reach = spectrum.reach * (1 + jnp.abs(saddles[0]) * spectrum.width * (1 if bends else 1 / 8))
    past_cusp = x - t * spectrum.speed_at(reach)
    if bends:
        faded = 3 * negligible_depth(dtype) / (_SLOPE * jnp.abs(past_cusp))
        # Near a saddle the transform offsets that decay, and `Merton` can flatten the slope.
        tilted = jnp.inf if tails else jnp.maximum(16 * faded, 100 * jnp.abs(saddles[0]))
        reach = jnp.minimum(reach, jnp.where(saddles[0] == 0, faded, tilted))
    log_size = jnp.log(jnp.abs(x - spectrum.centre) + spectrum.width)
    kind = jnp.where(on_axis, -1, upper + 2 * (bends & (past_cusp > 0))).astype(dtype)
    # Other families' exponents can be quadratures, which cost a thousand times more.
    count = 32 if bends else 12
    leaders, chosen = _cluster(jnp.stack([*saddles, t, x, log_size, kind]), count)
    tilt, cumulant, _, lead_t, lead_x, lead_size, kind = leaders
    speed, direction = lead_x / lead_t, jnp.where(kind > 1, 1, -1).astype(dtype)

    needs = jnp.stack([t, jnp.abs(x - speed[chosen] * t), reach], axis=1)
    longest, stray, reach = jnp.zeros((count, 3), dtype).at[chosen].max(needs).T
    # A contour that no point follows must still be finite.
    longest, reach = jnp.maximum(longest, lead_t), jnp.where(reach > 0, reach, needs[0, 2])

    # Every second node alone must do, since that is how the error is estimated.
    step = np.pi / (_extent(spectrum, tilt, cumulant, longest, speed * longest) + stray)
    # A heavy tail allows no tilt, and its singularity at 0 needs nodes very close by.
    # The error goes as the first step to this power, which is higher without the tails' `1 / s`.
    order = jnp.minimum(spectrum.tail_index, 1) if tails else 1
    closeness = 4 + 0.6 * negligible_depth(dtype) / order
    step = jnp.where(tilt == 0, jnp.exp(-closeness - lead_size), step)
    even = reach / nodes
    between = jnp.sqrt(step) * jnp.sqrt(even)
    if not bends:
        step, growth, bend = jnp.maximum(even, between), jnp.full_like(step, _EVEN), 0 * kind
        return Contours(tilt, cumulant, step, growth, bend, bend > 0, chosen, out_of_range)
    step = jnp.minimum(step, between)
    # The last node lies at `sinh(turn) / turn` times the distance of even steps.
    turn, ratio = jnp.full_like(step, 2), jnp.minimum(even / step, 1e30)
    for _ in range(3):
        turn = jnp.log(2 * ratio * turn + 1)
    fastest = 0.11 if dtype == np.float32 else 0.06
    growth = jnp.where(ratio > 1, jnp.minimum(turn / nodes, fastest), _EVEN)
    slope = ((ratio > 1) & (kind >= 0)).astype(dtype) * _SLOPE
    for part in terms_of(measure):
        if isinstance(part, Merton):
            # Its transform grows along a path that curves faster than this.
            pull = jnp.maximum(direction * (tilt + part.mean / part.std**2), 0)
            slope = jnp.minimum(slope, 0.7 * step / (growth * pull))
    bend, cut_short = (direction * slope).astype(dtype), growth >= fastest
    return Contours(tilt, cumulant, step, growth, bend, cut_short, chosen, out_of_range)
