"""How much each quote counts in a fit, and which are too wild to count at all."""

import itertools
from typing import Any

import numpy as np

from ..._core.arrays import Real
from ..data.quotes import Quotes, as_numbers, distinct_times

# Half a spread counts like this relative error at the money of a surface that has no spreads.
_HALF_SPREAD = 0.01
# No spread is taken as narrower than this, relative to its volatility.
_NARROWEST = 0.002
# In log volatility: how far a wild quote lies outside all that its neighbours suggest.
_WILD, _NEIGHBOURS = 0.1, 4
# A volatility this many times below the median is a placeholder.
_PLACEHOLDER = 10


def half_spreads(quotes: Quotes, bids: Real, asks: Real) -> np.ndarray | None:
    """Relative to each quote's volatility."""
    if bids is None or asks is None:
        return None
    bids, asks = (
        _one_a_quote(v, name, quotes) for v, name in ((bids, "bid_vols"), (asks, "ask_vols"))
    )
    return abs(asks - bids) / 2 / quotes.implied_vols


def _one_a_quote(value: Real, name: str, quotes: Quotes) -> np.ndarray:
    array = as_numbers(value, name)
    if array.shape != quotes.strikes.shape:
        raise ValueError(
            f"The lengths differ: {name} has shape {array.shape} and there are "
            f"{len(quotes.strikes)} quotes. Give one entry a quote."
        )
    if (bad := np.flatnonzero(~((array >= 0) & (array < np.inf)))).size:
        raise ValueError(
            f"{name}[{bad[0]}] must be finite and at least 0, got {array[bad[0]]:.7g}."
        )
    return array


def residual_weights(quotes: Quotes, spreads: np.ndarray | None, given: Any) -> np.ndarray:
    """The factor on each error in log volatility. `given` are the user's weights, if any."""
    deviations = quotes.log_strikes() / (quotes.implied_vols * np.sqrt(quotes.maturities))
    default = 1 / np.hypot(1, deviations)
    if given is None:
        return default if spreads is None else _HALF_SPREAD / np.hypot(spreads, _NARROWEST)
    weights = np.sqrt(_one_a_quote(given, "weights", quotes)) * quotes.implied_vols
    if not weights.any():
        raise ValueError("weights are all 0. Give a positive one to each quote that is to count.")
    # Only their ratios matter, so the penalty keeps its strength.
    return weights * np.median(default[weights > 0]) / np.median(weights[weights > 0])


def find_wild(quotes: Quotes, spreads: np.ndarray | None, counted: np.ndarray) -> np.ndarray:
    """Which of the `counted` quotes are placeholders, or lie far off the smile of their neighbours.

    Each two of a quote's nearest neighbours give it a value, along their straight line. Curvature,
    noise and a wild neighbour all spread those values, and the margin grows with their range.
    """
    logs, date = np.log(quotes.implied_vols), distinct_times(quotes.maturities)[1]
    wild = counted & (logs < np.median(logs[counted]) - np.log(_PLACEHOLDER))
    usable, x = counted & ~wild, quotes.log_strikes()
    for rows in (np.flatnonzero(usable & (date == one)) for one in np.unique(date)):
        rows, count = rows[np.argsort(x[rows])], min(len(rows) - 1, _NEIGHBOURS)
        if count < 3:
            continue
        own = np.arange(len(rows))[:, None]
        window = np.clip(own - count // 2, 0, len(rows) - 1 - count) + np.arange(count)
        others = rows[window + (window >= own)]
        guesses = []
        for left, right in itertools.combinations(others.T, 2):
            gap = np.where(x[right] > x[left], x[right] - x[left], np.inf)
            guesses.append(logs[left] + (logs[right] - logs[left]) * (x[rows] - x[left]) / gap)
        low, high = np.min(guesses, axis=0), np.max(guesses, axis=0)
        margin = _WILD + 1.5 * (high - low) + (0 if spreads is None else spreads[rows])
        # Past the last neighbour, a smile may well turn upwards.
        above = margin + _WILD * np.isin(own[:, 0], [0, len(rows) - 1])
        wild[rows] = (logs[rows] < low - margin) | (logs[rows] > high + above)
    return wild
