"""The small jumps of a measure, as the finite measure `t z**2 ν(dz)` cut into narrow pieces."""

import math
from fractions import Fraction
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.arrays import Real, cast
from .._core.faults import Fault, compiled
from .._core.special import LOG_ZERO, gauss_legendre, safe_log
from ..measures.base import AbstractMeasure, model_faults
from ..measures.quadrature import log_moments
from .inputs import infinite_variance

_PIECES_IN_A_CELL = 32


class Pieces(NamedTuple):
    """Jumps from `low` to `high` give their sum the variance `variance`, evenly over that range.

    A piece at 0 stands for jumps so small that their sum is Gaussian. `omitted` is the variance
    of the rare largest jumps, which no piece holds.
    """

    low: np.ndarray
    high: np.ndarray
    variance: np.ndarray
    branch: np.ndarray
    omitted: float

    @property
    def size(self) -> np.ndarray:
        return (self.low + self.high) / 2

    @property
    def reach(self) -> float:
        """The largest absolute jump."""
        return float(np.abs([self.low, self.high]).max(initial=0))

    @property
    def deviation(self) -> float:
        return math.sqrt(self.variance.sum())

    def standard_cumulant(self, order: int) -> float:
        """The cumulant of the sum over its deviation."""
        deviation = self.deviation
        return float(self.variance @ (self.size / deviation) ** (order - 2)) / deviation**2

    def over(self, share: float) -> "Pieces":
        """The same jumps over this share of the time."""
        return self._replace(variance=self.variance * share, omitted=self.omitted * share)

    def without_largest(self, allowed: float) -> "Pieces":
        """Omit the largest jumps, up to the variance `allowed`."""
        order = np.argsort(-np.abs(self.size))
        dropped = np.searchsorted(np.cumsum(self.variance[order]), allowed)
        omitted = self.omitted + float(self.variance[order[:dropped]].sum())
        low, high, variance, branch = (column[order[dropped:]] for column in self[:4])
        return Pieces(low, high, variance, branch, omitted)


@compiled
def _tabulate(measure: AbstractMeasure, cutoff: Array) -> tuple[Any, list[Fault]]:
    branches = measure.branches()
    first, last = branches.edges[:, 0], branches.edges[:, -1]
    cuts = jnp.minimum(branches.edges, cutoff[:, None])
    width = jnp.diff(cuts)[..., None] / _PIECES_IN_A_CELL
    start = cuts[:, :-1, None] + width * np.arange(_PIECES_IN_A_CELL, dtype=float)[None, None]
    nodes, weights = (v[None, None, None] for v in gauss_legendre(3, np.float64))
    x = start[..., None] + width[..., None] * nodes
    log_factor = safe_log(branches.weight) + 2 * jnp.log(branches.scale)
    logs = branches.log_shape_at(x) + 2 * x + log_factor[:, None, None, None]
    variance = jnp.where(width > 0, width * jnp.sum(weights * jnp.exp(logs), axis=-1), 0)
    signed_scale = (branches.sign * branches.scale)[:, None, None]
    ends = signed_scale * jnp.exp(start), signed_scale * jnp.exp(start + width)
    queries = (2, -jnp.inf, jnp.minimum(cutoff, first)), (2, last, cutoff), (2, last, jnp.inf)
    core, beyond, tail = (
        jnp.exp(jnp.where(branches.weight > 0, log + safe_log(branches.weight), LOG_ZERO)).sum()
        for log in log_moments(branches, *queries)
    )
    faults = [*model_faults(measure), Fault(jnp.isinf(tail), infinite_variance(measure))]
    return (jnp.minimum(*ends), jnp.maximum(*ends), variance, core, beyond), faults


def small_jumps(measure: AbstractMeasure, t: float, cutoff: Real = np.inf) -> Pieces:
    """The jumps over a time `t`, up to a cutoff in the coordinate of each branch."""
    with jax.enable_x64(True):
        measure = cast(measure, np.float64)
        shape = jax.eval_shape(lambda: measure.branches().sign).shape
        tables = _tabulate(measure, jnp.asarray(np.full(shape, cutoff, np.float64)))
    low, high, variance, core, beyond = map(np.asarray, tables)
    branch = np.indices(variance.shape)[0]
    low, high, branch = (np.append(column, 0) for column in (low, high, branch))
    variance = t * np.append(variance, core)
    kept = variance > 0
    return Pieces(low[kept], high[kept], variance[kept], branch[kept], t * float(beyond))


def common_span(pieces: Pieces) -> tuple[Pieces, float] | None:
    """If all the jumps are atoms on one lattice: the pieces exactly on it, and its spacing."""
    size = pieces.size
    if np.any(pieces.high - pieces.low >= 1e-9 * np.abs(size)):
        return None
    smallest = np.abs(size).min()
    ratios = np.unique(np.round(np.abs(size) / smallest, 9))
    parts = math.lcm(*(Fraction(ratio).limit_denominator(1000).denominator for ratio in ratios))
    if parts > 2**20:
        return None
    span = float(smallest / parts)
    snapped = np.round(size / span) * span
    # Sizes such as 0.1 and 0.3 miss the lattice by rounding, which must not add up over the jumps.
    if pieces.variance @ (snapped / size - 1) ** 2 > (1e-4 * span) ** 2:
        return None
    return pieces._replace(low=snapped, high=snapped), span


def hidden_from(pieces: Pieces, spacing: float, negligible: float) -> float:
    """How much of W2² can come from detail of the sum's law that a grid of `spacing` blurs.

    Detail at the frequency `u` adds at most about `abs(cf(u))**2 / u**2` times π²/3, which is the
    1/12 of a lattice. The search ends where that is `negligible` whatever the law.
    """
    size, width = np.abs(pieces.size), pieces.high - pieces.low
    # Moving every jump to the grid moves the sum by no more than this, in mean square.
    blur = pieces.variance @ (spacing / np.maximum(2 * size, spacing)) ** 2
    worst, u = 0.0, 1 / pieces.deviation
    while math.pi**2 / 3 / u**2 > max(negligible, worst):
        large = size * u > 1
        counts = pieces.variance[large] / size[large] ** 2
        if (u * spacing) ** 2 * (1 + counts.sum() / 4) >= 1:
            # The modulus of each branch's transform hides no narrow peak between two values of u.
            waves = counts * np.exp(1j * u * size[large]) * np.sinc(u * width[large] / (2 * np.pi))
            real, imag = (np.bincount(pieces.branch[large], v) for v in (waves.real, waves.imag))
            damping = counts.sum() - np.hypot(real, imag).sum()
            damping += 0.45 * u**2 * pieces.variance[~large].sum()
            worst = max(worst, math.pi**2 / 3 * math.exp(-2 * max(damping, 0)) / u**2)
        u *= math.sqrt(2)
    return min(worst, math.pi**2 / 3 * float(blur))
