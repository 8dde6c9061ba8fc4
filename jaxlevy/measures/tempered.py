"""Power laws with exponential tails: tempered stable, CGMY, variance gamma and Kou."""

import abc
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Inexact, PyTree

from .._core.arrays import Real
from .._core.parameters import BELOW_TWO, NONNEGATIVE, POSITIVE, PROBABILITY, parameter
from .._core.special import exprel, horner
from .base import MANY_JUMPS, SHARP_INDEX, AbstractMeasure, unfused
from .branches import Branches, Points, pair, two_sided
from .gamma_clock import log_density_on_gamma_clock


class Sides(NamedTuple):
    """The density `c exp(-decay abs(z)) / abs(z)**(1 + alpha)`, below 0 and above it."""

    c: Float[Array, "2"]
    decay: Float[Array, "2"]
    alpha: Float[Array, "2"]


def _power_remainder(
    w: Inexact[Array, "..."], alpha: Array, split: PyTree
) -> Inexact[Array, "..."]:
    """`((1 + w)**alpha - 1 - alpha w) / (alpha (alpha - 1))`, with no pole at `alpha` = 0 or 1.

    Where `split` is true, the term `alpha w` is left out.
    """
    at_edge = w == -1
    log = jnp.log1p(jnp.where(at_edge, 0, w))
    low, linear = (alpha < 0.5) | split, jnp.where(split, 0, w)
    ratio = exprel(jnp.where(low, alpha, alpha - 1) * log)
    far = (jnp.where(low, 1, 1 + w) * log * ratio - linear) / jnp.where(low, alpha - 1, alpha)
    small = (jnp.abs(log) * jnp.maximum(jnp.abs(alpha), 1) < 0.25) & jnp.logical_not(split)
    sums = [jnp.ones_like(alpha)]
    for _ in range(6 if alpha.dtype == jnp.float32 else 11):
        sums.append(1 + alpha * sums[-1])
    series = [total / math.factorial(n + 2) for n, total in enumerate(sums)]
    near = log**2 * horner(series, jnp.where(small, log, 0))
    edge = 1 / (jnp.where(alpha > 0, alpha, 1) * jnp.where(split, 1 - alpha, 1))
    return jnp.where(at_edge, edge, jnp.where(small, near, far))


class AbstractTempered(AbstractMeasure):
    """A family that is `Sides` under other parameters."""

    continues_past_strip = True
    _unbounded = True

    @abc.abstractmethod
    def _sides(self) -> Sides: ...

    def branches(self) -> Branches:
        c, decay, alpha = self._sides()

        def log_shape(x: Points) -> Points:
            return alpha[:, None] * (jnp.log(decay)[:, None] - x) - jnp.exp(x)

        return two_sided(log_shape, weight=c, scale=1 / decay, inner_index=alpha)

    def unchecked_cumulant(self, s: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
        return self._cumulant(s, None)[0]

    def split_cumulant(
        self, s: Inexact[Array, "..."], t: Float[Array, ""]
    ) -> tuple[Inexact[Array, "..."], Float[Array, ""]]:
        return self._cumulant(s, t)

    def _cumulant(self, s: Inexact[Array, "..."], t: Array | None) -> tuple[Array, Array]:
        """`split_cumulant`, which splits nothing off without a `t`.

        Each side adds `c Gamma(2 - alpha) decay**alpha` times `_power_remainder(±s / decay)`.
        """
        c, decay, alpha = (side.reshape(2, *[1] * s.ndim) for side in self._sides())
        w = pair(s, -s) / decay
        # A side with no jumps puts no limit on `s`.
        w = jnp.where((c == 0) & (w.real <= -1), 0, w)
        factor = jnp.exp(gammaln(2 - alpha) + alpha * jnp.log(decay))
        split = t is not None and (alpha < SHARP_INDEX) & (t * c * factor < MANY_JUMPS)
        sides = c * factor * _power_remainder(w, alpha, split)
        negative, positive = sides if t is None else unfused(sides)
        means = c * factor / (decay * jnp.where(split, 1 - alpha, 1))
        return negative + positive, self._speed(means.ravel(), jnp.ravel(split))

    def _speed(self, means: Float[Array, "2"], split: Array) -> Float[Array, ""]:
        """The drift that compensates the sides that are split, from their mean absolute jumps."""
        down, up = jnp.where(split, means, 0)
        return down - up

    def strip(self) -> tuple[Real, Real]:
        c, decay, alpha = self._sides()
        reach = jnp.where(alpha > 0, decay, decay * (1 - jnp.finfo(decay.dtype).eps))
        below, above = jnp.where(c == 0, jnp.inf, reach)
        return -below, above


class TemperedStable(AbstractTempered):
    r"""A power law with an exponential tail, and its own parameters on each side of 0.

    $$\nu(z) = \frac{c_\pm \exp(-\lambda_\pm |z|)}{|z|^{1 + \alpha_\pm}}$$

    Args:
        c_neg: $c_- \ge 0$, for $z < 0$. With 0 there are no downward jumps.
        c_pos: $c_+ \ge 0$, for $z > 0$.
        decay_neg: $\lambda_- > 0$.
        decay_pos: $\lambda_+ > 0$.
        alpha_neg: $\alpha_- < 2$, with the meaning of `CGMY`'s `Y`.
        alpha_pos: $\alpha_+ < 2$.
    """

    c_neg: Real = parameter(NONNEGATIVE)
    c_pos: Real = parameter(NONNEGATIVE)
    decay_neg: Real = parameter(POSITIVE)
    decay_pos: Real = parameter(POSITIVE)
    alpha_neg: Real = parameter(BELOW_TWO)
    alpha_pos: Real = parameter(BELOW_TWO)

    def _sides(self) -> Sides:
        return Sides(
            pair(self.c_neg, self.c_pos),
            pair(self.decay_neg, self.decay_pos),
            pair(self.alpha_neg, self.alpha_pos),
        )


class CGMY(AbstractTempered):
    r"""A power law with exponential tails, whose activity runs from finite to nearly Brownian.

    $$\nu(z) = \frac{C e^{-G |z|}}{|z|^{1 + Y}} \text{ for } z < 0, \qquad
    \nu(z) = \frac{C e^{-M z}}{z^{1 + Y}} \text{ for } z > 0$$

    Args:
        C: The activity, $C \ge 0$.
        G: How fast the downward tail falls, $G > 0$.
        M: The same for the upward tail, $M > 0$.
        Y: The index, $Y < 2$. Below 0 there are finitely many jumps, and from 1 on their variation
            is infinite.
    """

    C: Real = parameter(NONNEGATIVE)
    G: Real = parameter(POSITIVE)
    M: Real = parameter(POSITIVE)
    Y: Real = parameter(BELOW_TWO)

    def _sides(self) -> Sides:
        return Sides(pair(self.C, self.C), pair(self.G, self.M), pair(self.Y, self.Y))


class VarianceGamma(AbstractTempered):
    r"""The jumps of $\theta T + \sigma W(T)$, on a gamma clock of mean 1 and variance $\kappa$.

    $$\nu(z) = \frac{1}{\kappa |z|} \exp\left(\frac{\theta z}{\sigma^2} -
    \frac{|z|}{\sigma^2} \sqrt{\theta^2 + \frac{2 \sigma^2}{\kappa}}\right)$$

    That process has the mean $\theta$; give `LevyProcess` this drift to get it.

    Args:
        sigma: $\sigma > 0$.
        nu: $\kappa > 0$.
        theta: $\theta$, the skew: any real number.
    """

    sigma: Real = parameter(POSITIVE)
    nu: Real = parameter(POSITIVE)
    theta: Real = parameter()

    def _sides(self) -> Sides:
        skew, product = self.theta * self.nu / 2, self.sigma**2 * self.nu / 2
        # The two mean sizes differ by `2 skew`. The smaller comes from their product.
        upward = skew >= 0
        larger = jnp.sqrt(skew**2 + product) + jnp.where(upward, skew, -skew)
        decays = pair(larger / product, 1 / larger)
        decays = jnp.where(upward, decays, decays[::-1])
        return Sides(pair(1 / self.nu, 1 / self.nu), decays, jnp.zeros_like(decays))

    def _speed(self, means: Float[Array, "2"], split: Array) -> Float[Array, ""]:
        # Free of rounding, so that a drift of `theta` puts the peak exactly at 0.
        return jnp.where(split.all(), -self.theta, 0)

    def closed_form_log_density(
        self,
        x: Float[Array, " points"],
        t: Float[Array, " points"],
        drift: Float[Array, ""],
        volatility: Float[Array, ""],
    ) -> Float[Array, " points"]:
        past_peak = x - (drift - self.theta) * t
        return log_density_on_gamma_clock(past_peak, t, self.sigma, self.nu, self.theta, volatility)


class Kou(AbstractTempered):
    r"""Finitely many jumps, with exponentially distributed sizes on each side.

    $$\nu(z) = \lambda (1 - p) \eta_- e^{-\eta_- |z|} \text{ for } z < 0, \qquad
    \nu(z) = \lambda p \eta_+ e^{-\eta_+ z} \text{ for } z > 0$$

    Args:
        rate: $\lambda \ge 0$, the jumps in a unit of time.
        p_up: The probability that a jump is upward, $0 \le p \le 1$.
        eta_up: $\eta_+ > 0$. An upward jump has the mean size `1 / eta_up`.
        eta_down: $\eta_- > 0$. A downward one has the mean size `-1 / eta_down`.
    """

    rate: Real = parameter(NONNEGATIVE)
    p_up: Real = parameter(PROBABILITY)
    eta_up: Real = parameter(POSITIVE)
    eta_down: Real = parameter(POSITIVE)

    finitely_many = True
    _size_fields = ("eta_up", "eta_down")

    def _sides(self) -> Sides:
        decays = pair(self.eta_down, self.eta_up)
        c = self.rate * pair(1 - self.p_up, self.p_up) * decays
        return Sides(c, decays, -jnp.ones_like(decays))

    def _cumulant(self, s: Inexact[Array, "..."], t: Array | None) -> tuple[Array, Array]:
        # Far cheaper than the general form, which matters inside a scan.
        total, split = jnp.zeros_like(s), t is not None and t * self.rate < MANY_JUMPS
        for share, w in ((self.p_up, s / self.eta_up), (1 - self.p_up, -s / self.eta_down)):
            w = jnp.where((self.rate * share == 0) & (w.real >= 1), 0, w)
            total += self.rate * share * jnp.where(split, 1, w) * (w / (1 - w))
        mean = self.p_up / self.eta_up - (1 - self.p_up) / self.eta_down
        return total, jnp.where(split, -self.rate * mean, 0)
