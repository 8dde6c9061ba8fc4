"""The Meixner measure."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Inexact

from .._core.arrays import Real
from .._core.parameters import NONNEGATIVE, POSITIVE, Domain, parameter
from .._core.special import exp_remainder, exprel
from .base import AbstractMeasure
from .branches import Branches, Points, pair, two_sided


class Meixner(AbstractMeasure):
    r"""Infinitely many jumps of infinite variation, with exponential tails.

    $$\nu(z) = \frac{d \exp(b z / a)}{z \sinh(\pi z / a)}$$

    The usual Meixner law has the mean $a d \tan(b / 2)$; give `LevyProcess` this drift to get it.

    Args:
        a: The scale, $a > 0$.
        b: The skew, $-\pi < b < \pi$.
        d: The activity, $d \ge 0$.
    """

    a: Real = parameter(POSITIVE)
    b: Real = parameter(Domain("between -pi and pi", -math.pi, math.pi))
    d: Real = parameter(NONNEGATIVE)

    continues_past_strip = True
    _unbounded = True

    def branches(self) -> Branches:
        decay = math.pi + pair(self.b, -self.b)

        def log_shape(x: Points) -> Points:
            ratio = 2 * math.pi / decay[:, None]
            return -jnp.log(ratio / 2 * exprel(-ratio * jnp.exp(x))) - x - jnp.exp(x)

        return two_sided(log_shape, weight=self.d, scale=self.a / decay, inner_index=1)

    def unchecked_cumulant(self, s: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
        w = (self.a * s / 2).astype(jnp.promote_types(s.dtype, "complex64"))
        half = (self.b / 2).astype(w.dtype)
        slope = jnp.tan(half)
        # log cos(w + half), through the exponential that decays.
        turn = 1j * jnp.where(w.imag < 0, -(w + half), w + half)
        far = jnp.log((1 + jnp.exp(2 * turn)) / (2 * jnp.cos(half))) - turn + slope * w
        small = jnp.abs(w) * jnp.maximum(jnp.abs(slope), 1) < 0.4
        w = jnp.where(small, w, 0)
        forward, backward = exp_remainder(1j * w), exp_remainder(-1j * w)
        second_order = (forward + backward) / 2 - slope * (forward - backward) / 2j
        near = second_order - exp_remainder(jnp.log1p(second_order - slope * w))
        value = jnp.where(small, near, far)
        return -2 * self.d * (value if jnp.iscomplexobj(s) else value.real)

    def strip(self) -> tuple[Real, Real]:
        inside = (1 - 4 * jnp.finfo(self.a.dtype).eps) / self.a
        return -(math.pi + self.b) * inside, (math.pi - self.b) * inside
