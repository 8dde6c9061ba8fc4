"""Where each point's contour should leave the real axis, and which points can share one.

The best place is the saddle point, the real `s` at which `M(s) exp(-s x)` is least. The integrand
is then about as large as the integral, so far tails keep their relative accuracy. `M` is computed
once for each contour, so points whose saddles lie close together share one.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..measures.base import AbstractMeasure
from .spectrum import RUNGS, Spectrum, negligible_depth

# How far a contour may lean from the vertical: halfway to where a Gaussian's transform grows.
SLOPE = float(np.tan(np.pi / 8))
# The rungs that stay on each side of a saddle, from which its contour's step is chosen.
_SPARE_RUNGS = 24
# A law has a sharp peak if its finest detail is this much smaller than its width.
_SHARP = 1e4
# The `kind` of a point on the axis. For others it adds 1 above the centre, and 2 to bend right.
_ON_AXIS = -1

PerPoint = Float[Array, " points"]


class Wishes(NamedTuple):
    """What each point asks of its contour."""

    tilt: PerPoint
    # The cumulant at the tilt, and the ladder's penalty there.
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

    def height_at(self, other: "Wishes") -> PerPoint:
        """The log of each point's integrand at the tilt of `other`, with the penalty."""
        return self.t * other.cumulant - other.tilt * self.x + other.barrier


def _descend_ladder(
    spectrum: Spectrum, t: PerPoint, x: PerPoint, upper: Bool[Array, " points"]
) -> tuple[Float[Array, "3 points"], Bool[Array, " points"]]:
    """The tilt, cumulant and barrier where each height is least, and whether the ladder ran out.

    The height is convex along the ladder, so bisection on its slope finds that rung.
    """
    ladder = jnp.stack([spectrum.tilts, spectrum.cumulants, spectrum.barriers]).reshape(3, -1)
    rises = jnp.diff(ladder)

    def halve(rung: Array, stride: Array) -> tuple[Array, None]:
        tilt, cumulant, barrier = rises[:, rung + stride - 1]
        return jnp.where(t * cumulant - tilt * x + barrier < 0, rung + stride, rung), None

    strides = jnp.asarray(RUNGS >> np.arange(1, RUNGS.bit_length(), dtype=np.int32))
    first = upper.astype(np.int32) * RUNGS
    rung = lax.scan(halve, first, strides)[0]
    inside = jnp.clip(rung, first + _SPARE_RUNGS, first + RUNGS - _SPARE_RUNGS)
    return ladder[:, inside], rung - first == RUNGS - 1


def _shortened(reach: PerPoint, tilt: PerPoint, past_cusp: PerPoint, tails: bool) -> PerPoint:
    """A bent contour can end once `exp(-s x)` has faded along it, if that is before `reach`."""
    faded = 3 * negligible_depth(reach.dtype) / (SLOPE * jnp.abs(past_cusp))
    # Near a saddle the transform offsets that decay, and `Merton` can flatten the slope.
    tilted = jnp.inf if tails else jnp.maximum(16 * faded, 100 * jnp.abs(tilt))
    return jnp.minimum(reach, jnp.where(tilt == 0, faded, tilted))


def find_wishes(
    measure: AbstractMeasure, spectrum: Spectrum, t: PerPoint, x: PerPoint, tails: bool
) -> tuple[Wishes, PerPoint, Bool[Array, " points"]]:
    """Also returns the highest frequency that each point needs, and if it is out of range."""
    upper, bends = x > spectrum.centre, measure.continues_past_strip
    saddles, ran_out = _descend_ladder(spectrum, t, x, upper)
    endless = jnp.isinf(jnp.array(measure.strip(), x.dtype))[upper.astype(np.int32)]
    # On a sharp peak, rounding would give a symmetric law a steep slope. Along the imaginary axis
    # its transform is real, and that slope is exactly 0.
    on_axis = (x == 0) & (spectrum.reach * spectrum.width > _SHARP) & (not tails)
    tilt, cumulant, barrier = jnp.where(on_axis[None], 0, saddles)
    # Tilting away from the jumps narrows a law.
    reach = spectrum.reach * (1 + jnp.abs(tilt) * spectrum.width * (1 if bends else 1 / 8))
    past_cusp = x - t * spectrum.speed_at(reach)
    if bends:
        reach = _shortened(reach, tilt, past_cusp, tails)
    log_size = jnp.log(jnp.abs(x - spectrum.centre) + spectrum.width)
    kind = jnp.where(on_axis, _ON_AXIS, upper + 2 * (bends & (past_cusp > 0))).astype(x.dtype)
    return Wishes(tilt, cumulant, barrier, t, x, log_size, kind), reach, ran_out & endless


def choose_leaders(wishes: Wishes, count: int) -> tuple[Wishes, Int[Array, " points"]]:
    """Give the worst-served point a contour, `count` times. Also returns whom each one follows."""
    own_height, table = wishes.height_at(wishes), jnp.stack(wishes)

    def loss_under(leader: Wishes) -> PerPoint:
        """Roughly the log of the accuracy that each point loses on the leader's contour."""
        scales = jnp.abs(wishes.log_size - leader.log_size) + jnp.abs(jnp.log(wishes.t / leader.t))
        loss = jnp.abs(wishes.height_at(leader) - own_height) + scales / 4
        return jnp.where(wishes.kind == leader.kind, loss, loss + 1e6)

    def lead(state: tuple[Array, Array], number: Array) -> tuple[tuple[Array, Array], Wishes]:
        least, chosen = state
        leader = Wishes(*table[:, jnp.argmax(least)])
        loss = loss_under(leader)
        return (jnp.fmin(loss, least), jnp.where(loss < least, number, chosen)), leader

    start = jnp.full_like(wishes.x, jnp.inf), jnp.zeros(wishes.x.shape, np.int32)
    (_, chosen), leaders = lax.scan(lead, start, jnp.arange(count, dtype=np.int32))
    return leaders, chosen
