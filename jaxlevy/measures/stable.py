"""Pure power laws: the stable measure, and the same cut off at a radius."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Inexact

from .._core.arrays import Real, as_scalar, common_dtype, numpy_for
from .._core.derivatives import constant_where
from .._core.faults import Fault, enforce, raise_known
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

    def to_scipy(self, t: Real = 1.0) -> dict[str, Real]:
        """The law of `LevyProcess(self)` in the terms of `scipy.stats.levy_stable`.

        Args:
            t: The time, which is positive.

        Returns:
            `alpha`, `beta`, `loc` and `scale` in SciPy's default parameterisation, S1. They are
                Python floats, unless they are traced. Add `drift * t` to `loc` for a drift.
        """
        checks = raise_known(parameter_faults(self))
        xp, (alpha, c_neg, c_pos, t) = _numbers(
            self.alpha, self.c_neg, self.c_pos, as_scalar(t, "t")
        )
        total, excess = t * (c_pos + c_neg), t * (c_pos - c_neg)
        message = "t * (c_neg + c_pos) must be positive and finite, got {:.7g}."
        checks += raise_known([Fault(~((total > 0) & (total < np.inf)), message, (total,))])
        compensator = -excess / xp.where(alpha < 1, 1 - alpha, 1)
        loc = xp.select([alpha < 1, alpha == 1], [compensator, excess * (1 - np.euler_gamma)], 0)
        scale = (total / _unit_intensity(alpha)) ** (1 / alpha)
        law = {"alpha": alpha, "beta": excess / total, "loc": loc, "scale": scale}
        return enforce(law, *checks) if xp is jnp else {name: float(v) for name, v in law.items()}

    @classmethod
    def from_scipy(cls, alpha: Real, beta: Real = 0.0, scale: Real = 1.0) -> "Stable":
        """The measure of `scipy.stats.levy_stable(alpha, beta, scale=scale)` at time 1.

        The arguments may be traced. Bad ones then give weights of NaN, which are refused in use.

        Args:
            alpha: The index, between 0 and 2.
            beta: The skew, from -1 to 1.
            scale: A positive scale.

        Returns:
            The measure. For SciPy's `loc`, give `LevyProcess` the drift
                `loc - measure.to_scipy()["loc"]`.
        """
        xp, (alpha, beta, scale) = _numbers(alpha, beta, scale)
        bad = ~((alpha > 0) & (alpha < 2) & (abs(beta) <= 1) & (scale > 0))
        if xp is np and bad.any():
            raise ValueError(
                "from_scipy needs 0 < alpha < 2, -1 <= beta <= 1 and scale > 0, "
                f"got alpha={alpha}, beta={beta}, scale={scale}."
            )
        index, beta, scale = constant_where(bad, (alpha, beta, scale))
        half = xp.where(bad, np.nan, scale**index * _unit_intensity(index) / 2)
        return cls(alpha, half * (1 - beta), half * (1 + beta))


def _numbers(*values: Real) -> tuple[Any, list[Any]]:
    """The NumPy to use, and the values as its arrays. Concrete ones are worked on in float64."""
    xp = numpy_for(values)
    return xp, [xp.asarray(value, common_dtype(values) if xp is jnp else float) for value in values]


def _unit_intensity(alpha: Any) -> Any:
    """The `c_neg + c_pos` of a stable law with scale 1."""
    xp = numpy_for(alpha)
    gamma = xp.exp((gammaln if xp is jnp else scipy.special.gammaln)(1 + alpha))
    # The sine keeps its digits next to 2 when it is taken from that end.
    return 2 * gamma * xp.sin(np.pi / 2 * xp.where(alpha > 1, 2 - alpha, alpha)) / np.pi
