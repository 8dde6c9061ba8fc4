"""Section 4 of the paper: squared Wasserstein distances."""

import jax
import numpy as np

from .._core.arrays import Real, as_float
from ..measures.base import AbstractMeasure
from .inputs import as_measure, as_number, require_concrete, second_and_fourth
from .lattice import small_jumps
from .quantiles import resolve


def w2_squared_to_gaussian(measure: AbstractMeasure, t: Real) -> float:
    """W2² between the compensated jumps over a time `t` and their Gaussian: Corollary 5.

    It is computed from the law, with no sampling, to 1% or better. A measure with an infinite
    variance is an error, and so is a law that cannot be resolved to that accuracy.

    Args:
        measure: The Lévy measure, with a density or with atoms.
        t: The length of time.

    Returns:
        The squared distance, in the squared units of a jump.
    """
    return float(resolve(small_jumps(as_measure(measure), as_number(t, "t"))).w2_squared)


def w2_bound(measure: AbstractMeasure, t: Real) -> float:
    r"""Corollary 5's bound on `w2_squared_to_gaussian`, up to a universal constant.

    Args:
        measure: The Lévy measure, with a finite variance.
        t: The length of time.

    Returns:
        $\min(m_4 / m_2, t m_2)$, for the measure's moments $m_k$.
    """
    t = as_number(t, "t")
    second, fourth = second_and_fourth(as_measure(measure))
    return min(fourth / second, t * second) if second > 0 else 0.0


def _sorted_sample(values: Real, name: str) -> np.ndarray:
    require_concrete(values)
    with jax.enable_x64(True):
        sample = np.asarray(as_float(values, name), np.float64)
    if sample.ndim != 1 or sample.size == 0:
        raise ValueError(
            f"{name} must be a sample of scalars, of shape (n,) with n >= 1, got {sample.shape}."
        )
    if not np.isfinite(sample).all():
        index = np.argmin(np.isfinite(sample))
        raise ValueError(f"{name} must be finite, got {sample[index]} at index {index}.")
    return np.sort(sample)


def w2_squared_between(first: Real, second: Real) -> float:
    """W2² between the empirical laws of two samples of scalars, whose sizes may differ.

    As an estimate of the distance between the laws behind the samples, it is too large by a few
    times their variance over the smaller size, and by more if the laws have atoms or heavy tails.

    Args:
        first: A finite sample, of shape `(n,)`.
        second: Another, of shape `(m,)`.

    Returns:
        The squared distance, in the squared units of the samples.
    """
    first, second = _sorted_sample(first, "first"), _sorted_sample(second, "second")
    m, n = len(first), len(second)
    # Both quantile functions are constant between these multiples of 1 / (m n).
    starts = np.union1d(np.arange(m) * n, np.arange(n) * m)
    gaps = first[starts // n] - second[starts // m]
    return float(np.diff(starts, append=m * n) @ gaps**2 / (m * n))
