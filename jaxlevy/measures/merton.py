"""Normally distributed jumps."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._core.arrays import Real
from .._core.parameters import NONNEGATIVE, Domain, parameter
from .._core.special import LOG_ZERO, exp_remainder, log_sum, safe_log
from .base import MANY_JUMPS, AbstractMeasure
from .branches import CORE_EDGES, TAIL_DEPTHS, Branches, Points, pair, two_sided

_SPREAD = Domain("positive and finite (Atoms has jumps of one size)", low=0.0)
# Terms of the Poisson series. With more jumps in a step, inversion is the more accurate.
_TERMS = 64


class Merton(AbstractMeasure):
    r"""Finitely many jumps with normally distributed sizes.

    $$\nu(z) = \frac{\lambda}{s \sqrt{2 \pi}} \exp\left(-\frac{(z - m)^2}{2 s^2}\right)$$

    Args:
        rate: $\lambda \ge 0$, the jumps in a unit of time.
        mean: $m$, their mean size: any real number.
        std: $s > 0$, the standard deviation of a size. `Atoms` has jumps of one size.
    """

    rate: Real = parameter(NONNEGATIVE)
    mean: Real = parameter()
    std: Real = parameter(_SPREAD)

    finitely_many = True
    continues_past_strip = True
    _size_fields = ("mean", "std")

    def branches(self) -> Branches:
        centre = pair(-self.mean, self.mean)[:, None]
        mode, std = lax.stop_gradient((jnp.maximum(centre, 0), self.std))
        gap = lax.stop_gradient(jnp.maximum(-centre, 0)) / std
        scale = mode + std / (1 + gap)
        depths = np.append([0, 1 / 8, 1 / 2], TAIL_DEPTHS).astype(std.dtype)[None]
        # Where the density has fallen from its peak by each depth, as offsets from `scale`.
        beyond = 2 * depths / jnp.maximum(jnp.sqrt(gap**2 + 2 * depths) + gap, 1e-3)
        offsets = jnp.concatenate([beyond, jnp.broadcast_to(-np.sqrt(2 * depths), beyond.shape)], 1)
        offsets = (std * offsets + (mode - scale)) / scale
        core = np.tile(CORE_EDGES.astype(std.dtype), (2, 1))
        edges = jnp.concatenate([core, jnp.log1p(jnp.maximum(offsets, -0.999))], axis=1)

        def log_shape(x: Points) -> Points:
            near = scale * jnp.expm1(x) + (scale - centre)
            score = jnp.where(x > -0.5, near, scale * jnp.exp(x) - centre) / self.std
            return x + jnp.log(scale / self.std) - score**2 / 2 - math.log(2 * math.pi) / 2

        return two_sided(
            log_shape, weight=self.rate, scale=scale[:, 0], inner_index=-1, edges=jnp.sort(edges)
        )

    def unchecked_cumulant(self, s: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
        return self._cumulant(s, split=False)

    def split_cumulant(
        self, s: Inexact[Array, "..."], t: Float[Array, ""]
    ) -> tuple[Inexact[Array, "..."], Float[Array, ""]]:
        split = t * self.rate < MANY_JUMPS
        return self._cumulant(s, split), jnp.where(split, -self.rate * self.mean, 0)

    def _cumulant(self, s: Inexact[Array, "..."], split: Array | bool) -> Inexact[Array, "..."]:
        linear, quadratic = s * self.mean, (s * self.std) ** 2 / 2
        total = linear + quadratic
        near = exp_remainder(total) + jnp.where(split, total, quadratic)
        far = jnp.exp(total) - 1 - jnp.where(split, 0, linear)
        return self.rate * jnp.where(jnp.abs(total) < 0.5, near, far)

    def closed_form_log_density(
        self,
        x: Float[Array, " points"],
        t: Float[Array, " points"],
        drift: Float[Array, ""],
        volatility: Float[Array, ""],
    ) -> Float[Array, " points"]:
        """The sum over `n` of the Poisson probability of `n` jumps times a normal density."""
        x, t, count = x[:, None], t[:, None], np.arange(_TERMS, dtype=x.dtype)[None]
        log_factorial = np.array([[math.lgamma(n + 1) for n in range(_TERMS)]], x.dtype)
        log_chance = count * safe_log(self.rate * t) - self.rate * t - log_factorial
        variance = volatility**2 * t + count * self.std**2
        spread = jnp.sqrt(jnp.where(variance > 0, variance, 1))
        score = (x - (drift - self.rate * self.mean) * t - count * self.mean) / spread
        logs = jnp.where(variance > 0, log_chance - score**2 / 2 - jnp.log(spread), LOG_ZERO)
        total = log_sum(logs)
        # The terms rise to one peak and then fall, so a negligible last one ends the series.
        complete = logs[:, -1] < total + math.log(np.finfo(x.dtype).eps) - 4
        return jnp.where(complete, total - math.log(2 * math.pi) / 2, jnp.nan)
