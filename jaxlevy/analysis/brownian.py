"""Section 3 of the paper: replacing a driver that has only small jumps by a Brownian motion."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from .._core.arrays import Real, as_count
from ..estimation.estimate import Estimate
from ..measures.base import AbstractMeasure
from ..terms.sde import SDE, as_sde
from .coupling import Coupled, PathCoupling, largest_gap
from .inputs import as_measure, as_number, log_moments_of, second_and_fourth


class BrownianBound(NamedTuple):
    """Theorem 2's bound without its constant, at its minimum.

    Attributes:
        value: `n**(2/p - 1) + m_p**(2/p) + n m_4`.
        n: The steps in a unit of time at the minimum.
        p: The order of the moment at the minimum.
    """

    value: float
    n: int
    p: float


def brownian_equation(sde: SDE) -> SDE:
    """The same equation, driven by a Brownian motion with the driver's mean and variance.

    Args:
        sde: The equation. Its driver needs a finite variance.

    Returns:
        An `SDE` with the same coefficients.
    """
    return SDE(as_sde(sde).sigma, sde.driver.brownian_approximation(), sde.drift)


def brownian_paths(
    sde: SDE, x0: Real, t1: Real, *, steps: int, paths: int, key: PRNGKeyArray, refine: int = 8
) -> Coupled:
    """Paths of `sde` beside paths of `brownian_equation(sde)`, coupled as in Theorem 2.

    Args:
        sde: The equation. Its driver needs a finite variance.
        x0: The state at time 0.
        t1: The end time.
        steps: The number of equal steps over which the two drivers lie at the same quantile. Too
            many loosen the coupling as too few do; `brownian_bound(measure).n * t1` is a guide.
        paths: The number of pairs of paths.
        key: A JAX random key.
        refine: The Euler steps that both paths take within each of those steps.

    Returns:
        `true` and `approximate`, each of shape `(paths, steps * refine + 1, *state)`.
    """
    coupling = PathCoupling(sde, x0, None, t1, steps, refine, paths, key)
    return coupling.collect(coupling.solutions(), coupling.x0.shape, coupling.dtype)


def brownian_error(
    sde: SDE, x0: Real, t1: Real, *, steps: int, paths: int, key: PRNGKeyArray, refine: int = 8
) -> Estimate:
    """The mean of the largest squared gap between the paths of `brownian_paths`, with none stored.

    This is the error of Theorem 2 and Corollary 3.

    Args:
        sde: The equation. Its driver needs a finite variance.
        x0: The state at time 0.
        t1: The end time.
        steps: The number of equal steps over which the two drivers lie at the same quantile.
        paths: The number of pairs of paths.
        key: A JAX random key.
        refine: The Euler steps that both paths take within each of those steps.

    Returns:
        The error, with its standard error.
    """
    coupling = PathCoupling(sde, x0, None, t1, steps, refine, as_count(paths, "paths", 2), key)
    return coupling.mean([largest_gap(*pair) for pair in coupling.solutions()])


def brownian_bound(measure: AbstractMeasure, *, max_p: Real = 32) -> BrownianBound:
    """Theorem 2's bound, minimised over whole `n >= 1` and over `4 <= p <= max_p`.

    The theorem's constant is unknown and depends on `p`, so the value is a rate and not an error.
    The order `p` is searched in 256 geometric steps.

    Args:
        measure: The Lévy measure, with a positive and finite fourth moment.
        max_p: The highest order to try, at least 4.

    Returns:
        The least value, and where it lies.
    """
    if (max_p := as_number(max_p, "max_p")) < 4:
        raise ValueError(f"max_p must be at least 4, as in Theorem 2, got {max_p:.7g}.")
    _, fourth = second_and_fourth(as_measure(measure))
    if not 0 < fourth < math.inf:
        reason = "Temper or truncate its tails." if fourth else "With no jumps, there is no error."
        raise ValueError(f"Theorem 2 needs a positive and finite m4, got {fourth}. {reason}")
    p = np.geomspace(4, max_p, 257)
    # The bound is convex in n, so the best whole n is next to its stationary point.
    stationary = ((1 - 2 / p) / fourth) ** (1 / (2 - 2 / p))
    n = np.maximum([np.floor(stationary), np.ceil(stationary)], 1)
    values = n ** (2 / p - 1) + np.exp(log_moments_of(measure, *p) * 2 / p) + n * fourth
    side, best = np.unravel_index(values.argmin(), values.shape)
    return BrownianBound(float(values[side, best]), int(n[side, best]), float(p[best]))
