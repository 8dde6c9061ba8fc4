"""The law of a compensated sum of jumps, with the jumps moved to a lattice.

The finite measure `t z**2 ν(dz)` is cut into narrow pieces, and each piece's variance is shared
between the two nearest lattice points. The result is again a Lévy process, with the same first
three cumulants, and one FFT gives its law. Atoms and unbounded densities need no special treatment.
"""

import math
from fractions import Fraction
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.special
from jaxtyping import Array

from .._core.arrays import Real, cast
from .._core.faults import Fault, compiled
from .._core.special import safe_log
from ..measures.base import AbstractMeasure, model_faults
from ..measures.quadrature import log_cells, log_moments, weighted
from .inputs import infinite_variance

_PIECES_IN_A_CELL = 32
# Beyond the range of any normal sample.
SCORE_LIMIT = 9.5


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
    def largest(self) -> float:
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
    logs = log_cells(branches, jnp.full((len(first), 1), 2.0), start, start + width)
    log_factor = safe_log(branches.weight) + 2 * jnp.log(branches.scale)
    variance = jnp.exp(logs + log_factor[:, None, None])
    signed_scale = (branches.sign * branches.scale)[:, None, None]
    ends = signed_scale * jnp.exp(start), signed_scale * jnp.exp(start + width)
    queries = (2, -jnp.inf, jnp.minimum(cutoff, first)), (2, last, cutoff), (2, last, jnp.inf)
    core, beyond, tail = (weighted(branches, log).sum() for log in log_moments(branches, *queries))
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


def blurring_error(pieces: Pieces, spacing: float, negligible: float) -> float:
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


class Lattice(NamedTuple):
    values: np.ndarray
    # The normal quantile of P(sum <= value), which is finite and does not decrease.
    scores: np.ndarray
    deviation: float
    # The mean of the sum times its partner under the quantile coupling with a standard normal.
    covariance: float
    # Whether the characteristic function dies out well below the lattice's highest frequency.
    smooth: bool


def window(pieces: Pieces) -> tuple[float, float]:
    """A range that the sum leaves with negligible probability, by Chernoff's bound."""
    deviation, largest = pieces.deviation, pieces.largest
    depth = 38 + 2 * max(math.log(largest / deviation), 0)
    s = np.geomspace(1 / max(deviation, largest), min(10 / deviation, 200 / largest), 16)

    def extent(size: np.ndarray) -> float:
        w = s[:, None] * size
        w = np.where(np.abs(w) < 1e-4, 1e-4, w)
        return float(np.min(s * (((np.expm1(w) - w) / w**2) @ pieces.variance) + depth / s))

    return -extent(-pieces.size), extent(pieces.size)


def _counts(pieces: Pieces, spacing: float) -> np.ndarray:
    """The expected numbers of jumps of 0, 1, 2... spacings: upward, and downward."""
    low, high = pieces.low / spacing, pieces.high / spacing
    first = np.floor(low).astype(int)
    spans = np.floor(high).astype(int) - first + 1
    piece = np.repeat(np.arange(len(spans)), spans)
    cell = np.arange(len(piece)) + (first + spans - np.cumsum(spans))[piece]
    start, end = np.maximum(low[piece], cell), np.minimum(high[piece], cell + 1)
    share = np.divide(end - start, (high - low)[piece], np.ones(len(piece)), where=spans[piece] > 1)
    variance, upper = pieces.variance[piece] * share / spacing**2, (start + end) / 2 - cell
    most = int(np.abs(cell).max()) + 1
    shared = sum(
        np.bincount(cell + most + offset, variance * part, 2 * most + 1)
        for offset, part in enumerate((1 - upper, upper))
    )
    sides = np.stack([np.asarray(shared)[most:], np.asarray(shared)[most::-1]])
    # What falls on 0 is a Gaussian, which the smallest steps stand in for.
    sides[:, 1] += sides[:, 0] / 2
    sides[:, 0] = 0
    return sides / np.maximum(np.arange(most + 1.0), 1) ** 2


def _transform(sides: np.ndarray, points: int) -> np.ndarray:
    index = np.arange(sides.shape[1])
    return np.fft.rfft(np.bincount(np.append(index, -index) % points, sides.ravel(), points))


def _angle_minus_sine(angle: np.ndarray) -> np.ndarray:
    square = angle**2
    series = angle * square / 6 * (1 - square / 20 * (1 - square / 42 * (1 - square / 72)))
    return np.where(angle < 0.1, series, angle - np.sin(angle))


def on_lattice(pieces: Pieces, spacing: float, extent: tuple[float, float]) -> Lattice:
    first = math.floor(extent[0] / spacing) - 32
    points = int(scipy.fft.next_fast_len(math.ceil(extent[1] / spacing) + 32 - first, True) or 0)
    counts = _counts(pieces, spacing)
    # Summed twice, the counts give the exponent with no cancellation at low frequencies.
    twice = np.cumsum(np.cumsum(counts[:, :0:-1], axis=1), axis=1)[:, ::-1]
    mean = twice[0, 0] - twice[1, 0]
    twice[:, 0] /= 2
    whole, frequency = round(mean), np.arange(points // 2 + 1)
    angle = frequency * (2 * math.pi / points)
    chord = (2 * np.sin(angle / 2)) ** 2
    low = 1j * (mean * _angle_minus_sine(angle) - (mean - whole) * angle)
    low -= chord * _transform(twice, points)
    high = _transform(counts, points) - counts.sum()
    high += (frequency * (whole % points) % points) * (2j * math.pi / points)
    # Leaving out the 1 keeps the relative accuracy of the tails when jumps are rare.
    change = np.expm1(np.where(chord * twice.sum() < counts.sum(), low, high))
    chances = np.fft.irfft(change, points)
    chances[0] += 1
    chances = np.roll(chances, -first)
    below, above = np.cumsum(chances), np.append(np.cumsum(chances[:0:-1])[::-1], 0)
    depths = scipy.special.ndtri(np.maximum(np.minimum(below, above), 1e-300))
    scores = np.clip(np.where(below < above, depths, -depths), -SCORE_LIMIT, SCORE_LIMIT)
    return Lattice(
        values=(first + np.arange(points) - (mean - whole)) * spacing,
        scores=np.maximum.accumulate(scores),
        deviation=spacing * math.sqrt(2 * twice.sum()),
        covariance=spacing * float(np.exp(-(depths**2) / 2).sum()) / math.sqrt(2 * math.pi),
        smooth=bool(np.abs(1 + change[points // 4 :]).max() < 1e-6),
    )
