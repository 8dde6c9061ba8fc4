"""Pure power laws: the stable measure, and the same cut off at a radius."""

import math

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Inexact

from .._core.arrays import Real, as_scalar
from .._core.faults import enforce
from .._core.parameters import BELOW_TWO, NONNEGATIVE, POSITIVE, Domain, parameter, parameter_faults
from .._core.special import exprel, horner
from .base import SHARP_INDEX, AbstractMeasure, unfused
from .branches import CORE_EDGES, Branches, Points, pair, two_sided


class TruncatedStable(AbstractMeasure):
    r"""A power law that ends at a radius, so that jumps are bounded.

    $$\nu(z) = \frac{c_\pm}{|z|^{1 + \alpha}} \quad \text{for } |z| \le r$$

    Args:
        alpha: The index, $\alpha < 2$. Below 0 there are finitely many jumps.
        c_neg: $c_- \ge 0$, for $z < 0$.
        c_pos: $c_+ \ge 0$, for $z > 0$.
        radius: $r > 0$.
    """

    alpha: Real = parameter(BELOW_TWO)
    c_neg: Real = parameter(NONNEGATIVE)
    c_pos: Real = parameter(NONNEGATIVE)
    radius: Real = parameter(POSITIVE)

    def branches(self) -> Branches:
        # Narrow cells next to the radius resolve `exp(s z)` for a large `s`.
        rim = np.log(np.linspace(0.25, 1, 25))
        return two_sided(
            lambda x: -self.alpha * (x + jnp.log(self.radius)),
            weight=pair(self.c_neg, self.c_pos),
            scale=self.radius,
            inner_index=self.alpha,
            edges=np.append(CORE_EDGES[rim[0] > CORE_EDGES], rim),
        )


def _log_gamma_slope(alpha: Array) -> Array:
    """`log(Gamma(2 - alpha) / alpha) / (alpha - 1)`, which is smooth through `alpha = 1`."""
    gap = alpha - 1
    near = jnp.abs(gap) < 0.2
    series = [np.euler_gamma - 1]
    series += [(float(scipy.special.zeta(n)) + (-1) ** n) / n for n in range(2, 22)]
    far = (gammaln(2 - alpha) - jnp.log(alpha)) / jnp.where(near, 1, gap)
    return jnp.where(near, horner(series, gap), far)


class Stable(AbstractMeasure):
    r"""A pure power law, whose variance is infinite.

    $$\nu(z) = \frac{c_\pm}{|z|^{1 + \alpha}}$$

    For $\alpha \le 1$ no mean exists, and `LevyProcess` compensates the jumps up to size 1.

    Args:
        alpha: The index, $0 < \alpha < 2$.
        c_neg: $c_- \ge 0$, for $z < 0$.
        c_pos: $c_+ \ge 0$, for $z > 0$.
    """

    alpha: Real = parameter(Domain("between 0 and 2", 0.0, 2.0))
    c_neg: Real = parameter(NONNEGATIVE)
    c_pos: Real = parameter(NONNEGATIVE)

    @property
    def continues_past_strip(self) -> bool:
        return True

    def branches(self) -> Branches:
        alpha, total = lax.stop_gradient((self.alpha, self.c_neg + self.c_pos))
        log_typical = jnp.log(jnp.where(total > 0, total, 1)) / alpha
        log_scale = jnp.clip(log_typical, -20, 20)
        # The rate of larger jumps runs from exp(60) to exp(-60) along these edges.
        edges = np.linspace(-60, 60, 241, dtype=alpha.dtype) / alpha + (log_typical - log_scale)

        def log_shape(x: Points) -> Points:
            return -self.alpha * (x + log_scale)

        return two_sided(
            log_shape,
            weight=pair(self.c_neg, self.c_pos),
            scale=jnp.exp(log_scale),
            inner_index=self.alpha,
            outer_index=self.alpha,
            edges=edges,
        )

    def unchecked_cumulant(self, s: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
        return self._cumulant(s, split=False)

    def split_cumulant(
        self, s: Inexact[Array, "..."], t: Float[Array, ""]
    ) -> tuple[Inexact[Array, "..."], Float[Array, ""]]:
        split = self.alpha < SHARP_INDEX
        speed = (self.c_neg - self.c_pos) / jnp.where(split, 1 - self.alpha, 1)
        return self._cumulant(s, split), jnp.where(split, speed, 0)

    def _cumulant(self, s: Inexact[Array, "..."], split: Array | bool) -> Inexact[Array, "..."]:
        """Each side adds `c Gamma(-alpha) w**alpha`, and `c w / (1 - alpha)` if it has no mean."""
        gap, total = self.alpha - 1, jnp.zeros_like(s)
        pure = (gap > 0) | split
        for w, c in ((s, self.c_neg), (-s, self.c_pos)):
            # Off the real axis this is the analytic continuation, which Fourier inversion uses.
            idle = (w.imag == 0) & (w.real <= 0)
            w = jnp.where(idle, 1, w)
            log = jnp.log(w) + _log_gamma_slope(self.alpha)
            full = jnp.exp(gap * log) / jnp.where(pure, gap, 1)
            side = c * jnp.where(idle, 0, w * jnp.where(pure, full, log * exprel(gap * log)))
            total += side if split is False else unfused(side)
        return total

    def strip(self) -> tuple[Real, Real]:
        return jnp.where(self.c_neg == 0, -jnp.inf, 0.0), jnp.where(self.c_pos == 0, jnp.inf, 0.0)

    def to_scipy(self, t: Real = 1.0) -> dict[str, float]:
        """The law of `LevyProcess(self)` in the terms of `scipy.stats.levy_stable`.

        Args:
            t: The time, which is positive.

        Returns:
            `alpha`, `beta`, `loc` and `scale` in SciPy's default parameterisation, S1. Add
                `drift * t` to `loc` for a drift.
        """
        enforce(None, parameter_faults(self))
        alpha, t = float(self.alpha), float(as_scalar(t, "t"))
        total, excess = t * float(self.c_pos + self.c_neg), t * float(self.c_pos - self.c_neg)
        if not 0 < total < math.inf:
            raise ValueError(f"t * (c_neg + c_pos) must be positive and finite, got {total}.")
        if alpha == 1:
            loc = excess * (1 - np.euler_gamma)
        else:
            loc = -excess / (1 - alpha) if alpha < 1 else 0.0
        scale = (total / _unit_intensity(alpha)) ** (1 / alpha)
        return {"alpha": alpha, "beta": excess / total, "loc": loc, "scale": scale}

    @classmethod
    def from_scipy(cls, alpha: float, beta: float = 0.0, scale: float = 1.0) -> "Stable":
        """The measure of `scipy.stats.levy_stable(alpha, beta, scale=scale)` at time 1.

        Args:
            alpha: The index, between 0 and 2.
            beta: The skew, from -1 to 1.
            scale: A positive scale.

        Returns:
            The measure. For SciPy's `loc`, give `LevyProcess` the drift
                `loc - measure.to_scipy()["loc"]`.
        """
        if not (0 < alpha < 2 and -1 <= beta <= 1 and scale > 0):
            raise ValueError(
                "from_scipy needs 0 < alpha < 2, -1 <= beta <= 1 and scale > 0, "
                f"got alpha={alpha}, beta={beta}, scale={scale}."
            )
        half = scale**alpha * _unit_intensity(alpha) / 2
        return cls(alpha, half * (1 - beta), half * (1 + beta))


def _unit_intensity(alpha: float) -> float:
    """The `c_neg + c_pos` of a stable law with scale 1."""
    return 2 * math.gamma(1 + alpha) * math.sin(math.pi * alpha / 2) / math.pi
