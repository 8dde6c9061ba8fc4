"""Forwards and discounts from put-call parity: `call - put = discount * (forward - strike)`."""

from typing import NamedTuple

import numpy as np

# The pairs nearest the money that are used. Further out, one side is stale or exercised early.
_MOST_PAIRS, _FORWARD_PAIRS = 60, 12
# A pair is left out if it is this many typical errors off the line.
_FAR = 4
# How far one maturity's rate is thought to lie from the others', before its own quotes are seen.
_RATE_SPREAD = 0.01


class Pairs(NamedTuple):
    """One maturity's strikes that have both sides, from the money outwards."""

    strikes: np.ndarray
    # The call less the put, and the doubt in that.
    gaps: np.ndarray
    errors: np.ndarray


def find_pairs(
    strikes: np.ndarray, sides: np.ndarray, prices: np.ndarray, spreads: np.ndarray
) -> Pairs:
    """From options of one maturity, no two of which are the same."""
    calls, puts = np.flatnonzero(sides > 0), np.flatnonzero(sides < 0)
    both, call, put = np.intersect1d(strikes[calls], strikes[puts], return_indices=True)
    call, put = calls[call], puts[put]
    gaps, errors = prices[call] - prices[put], np.hypot(spreads[call], spreads[put]) / 2
    errors = np.maximum(errors, max(_median(errors) / 4, 1e-9 * _median(prices)))
    nearest = np.argsort(abs(gaps), kind="stable")[:_MOST_PAIRS]
    return Pairs(both[nearest], gaps[nearest], errors[nearest])


def _median(values: np.ndarray) -> float:
    return float(np.median(values)) if len(values) else 0.0


def _weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    order = np.argsort(values)
    return float(values[order][np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)])


def _near(misses: np.ndarray) -> np.ndarray:
    """Which of these misses, each over its error, are not wild."""
    return abs(misses) <= max(_FAR * 1.5 * _median(abs(misses)), 1)


def fit_discount(pairs: Pairs) -> tuple[float, float]:
    """The line's slope and its standard error, by least squares near Siegel's robust line."""
    from scipy.stats import siegelslopes  # It takes half a second to import.

    strikes, gaps, errors = pairs
    if len(strikes) < 2:
        return np.nan, np.inf
    slope, intercept = siegelslopes(gaps, strikes)
    strikes, gaps, errors = (v[_near((gaps - intercept - slope * strikes) / errors)] for v in pairs)
    weights = errors**-2
    strikes, gaps = (v - np.average(v, weights=weights) for v in (strikes, gaps))
    spread = np.sum(weights * strikes**2)
    slope = np.sum(weights * strikes * gaps) / spread
    # With few pairs their scatter says little, and the spreads stand in for it.
    scatter = (np.sum(weights * (gaps - slope * strikes) ** 2) + 0.1) / (len(strikes) - 1)
    return -float(slope), float(np.sqrt(scatter / spread))


def fit_rates(maturities: np.ndarray, pairs: list[Pairs]) -> np.ndarray | None:
    """The zero rates. That of a short maturity is barely seen, so it leans on the others'."""
    discounts, errors = np.array(list(map(fit_discount, pairs))).T
    known = discounts > 0
    if not known.any():
        return None
    rates = -np.log(np.where(known, discounts, 1)) / maturities
    precisions = np.where(known, (maturities / np.maximum(errors, 1e-12)) ** 2, 0)
    common = _weighted_median(rates, 1 / (1 / np.maximum(precisions, 1e-30) + _RATE_SPREAD**2))
    return (rates * precisions + common / _RATE_SPREAD**2) / (precisions + 1 / _RATE_SPREAD**2)


def fit_forward(pairs: Pairs, discount: float) -> float:
    """The mean of what the pairs nearest the money give, but for wild ones. NaN with no pair."""
    strikes, gaps, errors = (values[:_FORWARD_PAIRS] for values in pairs)
    if not len(strikes) or np.isnan(discount):
        return np.nan
    forwards = strikes + gaps / discount
    near = _near((forwards - np.median(forwards)) / errors)
    return float(np.average(forwards[near], weights=errors[near] ** -2))
