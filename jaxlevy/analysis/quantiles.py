"""The quantile coupling of a compensated sum of jumps with its Gaussian."""

import math
from typing import NamedTuple

import numpy as np
import scipy.special

from .lattice import SCORE_LIMIT, Pieces, blurring_error, common_span, on_lattice, window

# The relative error allowed in W2², from each of: the grid, detail that it hides, omitted jumps.
TOLERANCE = 2e-3
# The same on the finest grid, where the alternative is no answer.
_LAST_TOLERANCE = 8e-3
_GRIDS = [4**power for power in range(6, 12)]
# Past this many spacings in a deviation, rounding errors compete with the lattice's 1/12.
_WIDEST_LATTICE = 1e4
_NEARLY_GAUSSIAN = 1e-3


class Quantiles(NamedTuple):
    """The sum as a piecewise linear function of a standard normal score.

    A law with atoms is a staircase, whose `values` are `spacing` apart; otherwise that is 0.
    """

    scores: np.ndarray
    values: np.ndarray
    spacing: float
    # The mean squared gap between the sum and its Gaussian.
    w2_squared: float
    pieces: Pieces

    @property
    def deviation(self) -> float:
        """That of the Gaussian."""
        return math.sqrt(self.pieces.deviation**2 + self.pieces.omitted)

    def value_at(self, scores: np.ndarray) -> np.ndarray:
        return np.interp(scores, self.scores, self.values)

    def score_of(self, values: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        """The inverse of `value_at`. The uniforms choose among the scores of an atom."""
        low = np.interp(values - self.spacing / 4, self.values, self.scores)
        if self.spacing == 0:
            return low
        high = np.interp(values + self.spacing / 4, self.values, self.scores)
        chance = (1 - uniforms) * scipy.special.ndtr(low) + uniforms * scipy.special.ndtr(high)
        return np.clip(scipy.special.ndtri(chance), low, high)

    def over(self, share: float) -> "Quantiles":
        """The law over a share of the time. Its sums stay on a staircase's lattice."""
        if self.spacing == 0:
            return resolve(self.pieces.over(share))
        return _from_lattice(self.pieces.over(share), self.spacing, window(self.pieces), True)


def _from_series(pieces: Pieces) -> Quantiles:
    """The Cornish-Fisher expansion to first order, whose terms are orthogonal."""
    orders = np.arange(3, 15)
    factorials = scipy.special.factorial(orders)
    terms = np.zeros(len(orders))
    if pieces.largest > 0:
        terms = np.array([pieces.standard_cumulant(int(order)) for order in orders]) / factorials
    scores = np.linspace(-SCORE_LIMIT, SCORE_LIMIT, 4097)
    values = pieces.deviation * np.polynomial.hermite_e.hermeval(scores, [0, 1, *terms])
    gap = pieces.deviation**2 * float(terms**2 @ (factorials / orders))
    return Quantiles(scores, np.maximum.accumulate(values), 0.0, gap + pieces.omitted, pieces)


def _from_lattice(
    pieces: Pieces, spacing: float, extent: tuple[float, float], staircase: bool = False
) -> Quantiles:
    values, scores, deviation, covariance, smooth = on_lattice(pieces, spacing, extent)
    if smooth and not staircase:
        # Halfway between the points, the scores are those of a density with this variance.
        narrower = math.sqrt(deviation**2 - spacing**2 / 12)
        values = values + spacing / 2 + (deviation - narrower) * scores
        deviation, spacing = narrower, 0.0
    else:
        before = np.append(-SCORE_LIMIT, scores[:-1])
        taken = scores > before
        scores, values = np.column_stack([before, scores])[taken].ravel(), values[taken].repeat(2)
    gap = 2 * deviation * (deviation - covariance)
    return Quantiles(scores, values, spacing, gap + pieces.omitted, pieces)


def _unresolved(reason: str) -> ValueError:
    return ValueError(f"The law of the sum of these jumps cannot be resolved: {reason}")


def _resolve_bounded(pieces: Pieces) -> Quantiles:
    def sees_all(spacing: float, allowed: float) -> bool:
        return allowed > 0 and blurring_error(pieces, spacing, allowed) <= allowed

    deviation = pieces.deviation
    if pieces.largest == 0:
        return _from_series(pieces)
    if pieces.largest <= deviation and pieces.standard_cumulant(4) <= _NEARLY_GAUSSIAN:
        law = _from_series(pieces)
        if sees_all(deviation / 8, TOLERANCE * law.w2_squared):
            return law
    low, high = window(pieces)
    if lattice := common_span(pieces):
        snapped, span = lattice
        if deviation <= _WIDEST_LATTICE * span and high - low <= _GRIDS[-1] * span:
            return _from_lattice(snapped, span, (low, high), staircase=True)
    previous = math.inf
    for points in _GRIDS:
        spacing = (high - low) / points
        law = _from_lattice(pieces, spacing, (low, high))
        allowed = law.w2_squared * (_LAST_TOLERANCE if points == _GRIDS[-1] else TOLERANCE)
        if abs(law.w2_squared - previous) <= allowed and sees_all(spacing, allowed):
            return law
        previous = law.w2_squared
    raise _unresolved(
        f"it spreads over {high - low:.3g}, with the deviation {deviation:.3g}, and may have "
        f"detail finer than a grid of {_GRIDS[-1]:,} points shows. The jumps are close to a "
        "lattice, or of very different sizes. Use a shorter time, or leave out the rarest jumps."
    )


def resolve(pieces: Pieces) -> Quantiles:
    """The coupling, with W2² right to 1%, or an error."""
    if pieces.largest == 0:
        return _from_series(pieces)
    third, fourth = pieces.standard_cumulant(3), pieces.standard_cumulant(4)
    gap = pieces.deviation**2 * min(third**2 / 18 + fourth**2 / 96, 1)
    while True:
        law = _resolve_bounded(pieces.without_largest(gap * TOLERANCE / 100))
        if law.pieces.omitted <= TOLERANCE * law.w2_squared:
            return law
        if pieces.omitted > TOLERANCE / 2 * law.w2_squared:
            raise _unresolved(
                f"jumps above {pieces.largest:.3g} hold the variance {pieces.omitted:.3g}, too "
                "much to leave out. Temper or truncate the tails."
            )
        # What was omitted was over 50 times this gap's allowance, so the loop ends.
        gap = law.w2_squared
