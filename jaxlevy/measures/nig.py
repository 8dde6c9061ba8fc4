"""The normal inverse Gaussian measure."""

import functools
import math

import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Inexact

from .._core.arrays import Real
from .._core.parameters import NONNEGATIVE, POSITIVE, Domain, parameter
from .._core.piecewise import Grid, Piecewise
from .base import AbstractMeasure
from .branches import Branches, Points, pair, two_sided
from .callable_leaf import share_name

_SKEW = Domain("between -alpha and alpha", lambda nig: -nig.alpha, lambda nig: nig.alpha)


@functools.cache
def _log_bessel(dtype: np.dtype) -> Piecewise:
    """`log(y exp(y) K1(y))` as a function of `log(y)`, which is straight at both ends."""
    grid = Grid(width=0.25, first=-144, last=144, degree=3 if dtype == np.float32 else 7)
    return Piecewise(grid, (grid.nodes + np.log(scipy.special.k1e(np.exp(grid.nodes))))[None])


class NIG(AbstractMeasure):
    r"""Normal inverse Gaussian: infinitely many jumps of infinite variation.

    $$\nu(z) = \frac{\alpha \delta}{\pi |z|} e^{\beta z} K_1(\alpha |z|)$$

    $K_1$ is the modified Bessel function of the second kind. The usual NIG law has the mean
    $\delta \beta / \sqrt{\alpha^2 - \beta^2}$; give `LevyProcess` this drift to get it.

    Args:
        alpha: How fast the tails fall, $\alpha > 0$.
        beta: The skew, $-\alpha < \beta < \alpha$.
        delta: The activity, $\delta \ge 0$. `nig.delta` is this parameter, and can also be called
            as the method `moment_ratio`. Where only a true array will do, use `jnp.asarray` of it.
    """

    alpha: Real = parameter(POSITIVE)
    beta: Real = parameter(_SKEW)
    delta: Real = parameter(NONNEGATIVE)

    continues_past_strip = True
    _unbounded = True

    def branches(self) -> Branches:
        decay = self.alpha + pair(self.beta, -self.beta)
        bessel = _log_bessel(decay.dtype)

        def log_shape(x: Points) -> Points:
            log_bessel = bessel(x + jnp.log(self.alpha / decay)[:, None])
            return jnp.log(decay / math.pi)[:, None] - x + log_bessel - jnp.exp(x)

        return two_sided(log_shape, weight=self.delta.value, scale=1 / decay, inner_index=1)

    def unchecked_cumulant(self, s: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
        s, beta = s / self.alpha, self.beta / self.alpha
        gamma = jnp.sqrt((1 - beta) * (1 + beta))
        square = (1 - beta - s) * (1 + beta + s)
        # Rounding can take it below 0 at the ends of the strip.
        total = gamma + jnp.sqrt(square if jnp.iscomplexobj(s) else jnp.maximum(square, 0))
        shape = (s / total) * s * (beta * (2 * beta + s) / total + gamma) / gamma
        return self.delta.value * self.alpha * shape

    def strip(self) -> tuple[Real, Real]:
        return -self.alpha - self.beta, self.alpha - self.beta


share_name(NIG, "delta", AbstractMeasure.delta)
