"""Prices of many options from samples of `X`, and their derivatives, on the host in float64.

Options of one maturity share the running sums over its sorted paths, so a further strike is free.
Prices are those of `control.time_values`: out of the money, and over `min(forward, strike)`.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..._backend import map_in_threads

# The shares of paths beyond the quantiles that are kept, on each side.
_TAILS = np.geomspace(1e-5, 0.5, 24)
# The most maturities whose tails `choose_paths` looks at.
_MOST_DATES = 8


class Priced(NamedTuple):
    """For each option: its price, the paths that pay, and its factor on the control variate."""

    values: np.ndarray
    paying: np.ndarray
    slopes: np.ndarray
    # For each maturity, the quantiles of `X` at `_TAILS` from below and then from above.
    quantiles: np.ndarray


class Options:
    """The options of a fit, by maturity. `date` is each one's place among the maturities."""

    def __init__(self, date: np.ndarray, log_strikes: np.ndarray):
        self.date, self.log_strikes = date, log_strikes
        order = np.lexsort((log_strikes, date))
        self.by_date = np.split(order, np.cumsum(np.bincount(date))[:-1])
        self._signs = np.where(log_strikes >= 0, 1.0, -1.0)
        self._units = np.exp(-np.minimum(log_strikes, 0))

    def price(self, xs: np.ndarray) -> Priced:
        """From equally likely paths, with the martingale as a control. `xs` has a row a date."""
        values, paying, slopes = np.zeros((3, len(self.date)))
        priced = Priced(values, paying, slopes, np.zeros((len(xs), 2 * len(_TAILS))))
        places = (np.append(_TAILS, 1 - _TAILS[::-1]) * xs.shape[1]).astype(int)

        def price_date(date: int) -> None:
            rows, x = self.by_date[date], np.sort(xs[date])
            gains, strikes = np.expm1(x, dtype=float), np.expm1(self.log_strikes[rows])
            below, sign = np.searchsorted(gains, strikes), self._signs[rows]
            # The means of the gain's powers over the paths that pay, and over all.
            sums = np.stack(
                [np.append(below, len(x)), *(_sums(g, below) for g in (gains, gains**2))]
            )
            whole = sums[:, -1:] / len(x)
            share, first, second = np.where(
                sign > 0, whole - sums[:, :-1] / len(x), sums[:, :-1] / len(x)
            )
            mean, variance = whole[1], max(whole[2, 0] - whole[1, 0] ** 2, 1e-300)
            payoff = sign * (first - strikes * share)
            slope = (sign * (second - strikes * first) - payoff * mean) / variance
            # Where the mean lies in paths not drawn, a call is priced by parity from the put.
            missed = abs(mean) > 6 * np.sqrt(variance / len(x)) + 1e-5
            priced.slopes[rows] = np.where(missed, sign > 0, slope)
            priced.values[rows] = (payoff - priced.slopes[rows] * mean) * self._units[rows]
            priced.paying[rows], priced.quantiles[date] = share * len(x) + missed, x[places]

        map_in_threads(price_date, range(len(xs)))
        return priced

    def _summer(self, date: int, x: np.ndarray, weights: np.ndarray, slopes: np.ndarray) -> Any:
        """From columns with a row a path, to the weighted sums that each option's price needs.

        That is the signed sum over the paths that pay, and the same less the control's part.
        """
        rows = self.by_date[date]
        cells = np.searchsorted(self.log_strikes[rows], x)
        entries = weights, cells, np.arange(len(x) + 1)
        to_cells = scipy.sparse.csc_array(entries, (len(rows) + 1, len(x)))

        def sums(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            below = np.cumsum(to_cells @ columns, axis=0, dtype=float)
            paying = np.where(self._signs[rows, None] > 0, below[-1:], 0) - below[:-1]
            return paying, paying - slopes[rows, None] * below[-1:]

        return sums

    def weighted_prices(
        self, xs: np.ndarray, weights: np.ndarray, slopes: np.ndarray
    ) -> np.ndarray:
        """From paths with these weights, and these factors on the control."""
        values = np.zeros(len(self.date))

        def fill(date: int) -> None:
            rows, sums = self.by_date[date], self._summer(date, xs[date], weights, slopes)
            paying, controlled = sums(np.column_stack([np.ones(len(weights)), np.expm1(xs[date])]))
            values[rows] = controlled[:, 1] - np.expm1(self.log_strikes[rows]) * paying[:, 0]

        map_in_threads(fill, range(len(xs)))
        return values * self._units

    def slopes_by_period(
        self,
        xs: np.ndarray,
        tangents: np.ndarray,
        weights: np.ndarray,
        slopes: np.ndarray,
        period: np.ndarray,
    ) -> np.ndarray:
        """The prices' derivatives in each knot of each period. `period` is each date's.

        `tangents` has, by date and path, the derivatives `T` of `X` in each knot of all periods at
        once, and last `G`, that in the start. A change of `X` at one date reaches a later one times
        the ratio of their `G`. So `T / G` is a sum over the periods so far, of parts that no longer
        change, and one pass with a direction for each knot gives the whole triangular Jacobian.
        """
        growth = np.where(tangents[..., -1] == 0, 1e-30, tangents[..., -1])
        totals, knots = tangents[..., :-1] / growth[..., None], tangents.shape[-1] - 1
        result = np.zeros((len(self.date), period[-1] + 1, knots))
        ends = np.searchsorted(period, np.arange(period[-1]), side="right") - 1

        def fill(date: int) -> None:
            factors = weights * np.exp(xs[date]) * growth[date]
            sums = self._summer(date, xs[date], factors.astype(totals.dtype), slopes)
            so_far = np.stack([sums(totals[end])[1] for end in (*ends[: period[date]], date)], 1)
            result[self.by_date[date], : period[date] + 1] = np.diff(so_far, axis=1, prepend=0)

        map_in_threads(fill, range(len(xs)))
        return result.reshape(len(self.date), -1) * self._units[:, None]


def _sums(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Those of the first `counts` values, and last of all."""
    ends = np.append(counts, len(values))
    return np.where(ends > 0, np.cumsum(values)[ends - 1], 0)


def choose_paths(xs: np.ndarray, priced: Priced, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of `count` paths, and weights with which they stand for all.

    Far strikes are paid by few paths, so a path's chance grows as it lies further in a tail.
    """
    if count >= xs.shape[1]:
        return np.arange(xs.shape[1], dtype=np.int32), np.full(xs.shape[1], 1 / xs.shape[1])
    dates = np.unique(np.linspace(0, len(xs) - 1, _MOST_DATES).round().astype(int)).tolist()
    rarity = np.append(_TAILS, _TAILS[::-1]) ** -0.5
    chances = sum(map_in_threads(lambda i: np.interp(xs[i], priced.quantiles[i], rarity), dates))
    ends = np.cumsum(chances)
    # Neighbouring Sobol points are related, so the choice in each stratum is random.
    shares = (np.arange(count) + np.random.default_rng(0).random(count)) / count
    chosen = np.searchsorted(ends, shares * ends[-1]).astype(np.int32)
    return chosen, ends[-1] / (count * xs.shape[1] * np.asarray(chances)[chosen])
