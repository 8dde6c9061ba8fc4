"""The law of a compensated sum of jumps, with the jumps moved to a lattice.

Each piece's variance is shared between the two nearest lattice points. The result is again a Lévy
process, with the same first three cumulants, and one FFT gives its law. Atoms and unbounded
densities need no special treatment.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.special

from .pieces import Pieces

# Beyond the reach of any normal sample.
SCORE_LIMIT = 9.5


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
    deviation, reach = pieces.deviation, pieces.reach
    depth = 38 + 2 * max(math.log(reach / deviation), 0)
    s = np.geomspace(1 / max(deviation, reach), min(10 / deviation, 200 / reach), 16)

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
