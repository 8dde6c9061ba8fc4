"""`read_chain`: from a vendor's file to quotes that can be fitted."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from ..curve import Curve, as_curve
from . import checks
from .cleaning import Cleaning
from .files.cells import Cells
from .files.dates import Day
from .files.layouts import QUOTE_KINDS
from .files.options import read_options
from .files.report import warn
from .files.unread import warn_of_unread
from .market import find_market
from .quotes import HIGHEST_RATE, Quotes, as_quotes

MOST_ROWS = 250_000
# A spot that was taken a little earlier than the quotes is off by less than this share.
_STALE_SPOT = 0.02
# Yields past this are rare.
_HIGH_YIELD = 0.25
_MATRICES = ("call", "put", "implied_vol")


@dataclasses.dataclass(frozen=True, eq=False)
class Chain:
    """The usable quotes of an option chain. Print it for a summary.

    Attributes:
        quotes: One out-of-the-money option for each strike and maturity, sorted by maturity and
            then by strike. Its volatility is that of the middle of the spread.
        bid_vols: The volatility of each quote's bid, or `None` if the file has no spreads.
        ask_vols: The same for the asks.
        dropped: For each reason, the row of each option that was left out: its line in a file,
            counted from 1, or its position in a frame, from 0.
        notes: What was taken for what, what was assumed, and the text of each warning.
    """

    quotes: Quotes
    bid_vols: np.ndarray | None = None
    ask_vols: np.ndarray | None = None
    dropped: dict[str, list[int]] = dataclasses.field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        times = np.unique(self.quotes.maturities)
        spreads = "with no spreads" if self.bid_vols is None else "with spreads"
        head = (
            f"Chain: {len(self.quotes.strikes):,} quotes {spreads}, at {len(times)} "
            f"maturit{'y' if len(times) == 1 else 'ies'} from {times[0]:.3g} to {times[-1]:.3g} "
            f"years. The spot is {self.quotes.spot:.7g}."
        )
        counts = ", ".join(f"{len(rows):,} {reason}" for reason, rows in self.dropped.items())
        return "\n  ".join([head, f"Left out: {counts or 'none'}.", *self.notes])


def read_chain(
    path_or_frame: Any,
    *,
    spot: float | None = None,
    today: Day | None = None,
    expiry: Day | float | None = None,
    rates: Curve | float | None = None,
    dividends: Curve | float | None = None,
    columns: Mapping[str, str | None] | None = None,
    day_first: bool | None = None,
    matrix: Literal["call", "put", "implied_vol"] | None = None,
) -> Chain:
    """Read the options of one underlying on one day, as a vendor or a spreadsheet gives them.

    It takes bids and asks, prices or volatilities, in rows or as a matrix of strikes by expiries.
    Each maturity's forward and discount come from put-call parity, and are held against those that
    the file states. What is missing is an error that names the argument to pass. A warning names
    what disagrees, what is unused and could change the result, and prices that look American.

    Args:
        path_or_frame: A CSV file or a pandas DataFrame, of at most 250,000 rows.
        spot: The underlying's price, if neither a column nor the title has it.
        today: The day or the moment of the quotes, if the file does not have it.
        expiry: For a file that names none: a date, or a time in years. For one that has only
            dates: their time of day, as in `"16:00 ET"`.
        rates: A continuously compounded rate or a `Curve`, in place of the discounts from parity.
        dividends: A continuous yield or a `Curve`, in place of the forwards from parity. With no
            parity to go by, the default is 0.
        columns: Headers that are not known, as in `{"strike": "Basis", "call_bid": "Geld"}`.
            `None` leaves a field or a header unread.
        day_first: Whether 03/01/24 is in January, if no date of the file shows the order.
        matrix: What the entries of a matrix are, if they do not show it.

    Returns:
        A `Chain`, to pass to `fit_surface`.

    Example:
        ```python
        import pandas as pd
        from jaxlevy import finance

        calls = pd.DataFrame({"Strike": [100, 105], "Call Bid": [4.4, 2.2], "Call Ask": [4.5, 2.3]})
        chain = finance.read_chain(calls, spot=100.0, expiry=0.25, rates=0.04)
        print(chain, chain.quotes.implied_vols)
        ```
    """
    if not isinstance(columns, Mapping | None):
        raise TypeError(f"columns must be a dict such as {{'strike': 'Basis'}}, got {columns!r}.")
    if matrix not in (None, *_MATRICES):
        raise ValueError(f"matrix must be one of {_MATRICES}, got {matrix!r}.")
    if not isinstance(day_first, bool | None):
        raise TypeError(f"day_first must be True or False, got {day_first!r}.")
    cells = Cells(path_or_frame, columns or {}, QUOTE_KINDS, MOST_ROWS)
    options = read_options(cells, spot, today, expiry, day_first)
    cleaning = Cleaning(cells, options, matrix)
    cleaning.settle_sides()
    cleaning.drop_doubles()
    times, pairs = cleaning.maturities, cleaning.pairs_in_cash()
    is_european = checks.is_european(cleaning, pairs)
    given = _at(rates, times, "rates"), _at(dividends, times, "dividends")
    market = find_market(cells, options, times, cleaning.by_maturity, pairs, given, is_european)
    forwards = _forwards(cleaning, market.rates, market.yields)
    if is_european:
        checks.check_payoffs(cleaning, market.rates, forwards)
    if options.by_forward:
        if any(len(one.strikes) for one in pairs):
            raise ValueError(f"The prices of {cells.name} must be by strike, and not by forward.")
        options.strike[:] *= np.nan_to_num(forwards[cleaning.date] / options.spot, nan=1)
    vols = cleaning.volatilities(market.rates, forwards)
    kept = cleaning.keep_out_of_the_money(forwards, vols)
    if cleaning.priced:
        checks.check_prices(cleaning, kept, vols[1, kept])
    warn_of_unread(cells, options, market.unchecked)

    def locate(name: str, index: int) -> str:
        return f"{name} on {cells.table.locate(int(cells.rows[kept[index]]))}"

    date, (low, middle, high) = cleaning.date[kept], vols[:, kept]
    carry = market.rates[date], market.yields[date].round(12)
    quotes = as_quotes((options.spot, options.strike[kept], times[date], middle, *carry), locate)
    checks.check_surface(cells, quotes)
    numbers = np.array(cells.table.numbers)[cells.rows]
    dropped = {why: sorted(numbers[bad].tolist()) for why, bad in cleaning.dropped.items()}
    spreads = (low, high) if cleaning.has_spread else (None, None)
    notes, doubts = cells.report.notes, cells.report.doubts
    warn(doubts)
    told = (*cells.summary(), *notes, *(f"Warning: {doubt}" for doubt in doubts))
    return Chain(quotes, *spreads, dropped, told)


def _at(given: Curve | float | None, times: np.ndarray, name: str) -> np.ndarray | None:
    return None if given is None else np.asarray(as_curve(given, name)(times), float).round(8)


def _forwards(cleaning: Cleaning, rates: np.ndarray, yields: np.ndarray) -> np.ndarray:
    """Each maturity's forward. Options that have none that suits the spot are left out."""
    spot, times = cleaning.spot, cleaning.maturities
    forwards, is_far = spot * np.exp((rates - yields) * times), abs(yields) > HIGHEST_RATE
    is_odd = abs(yields) * times > _STALE_SPOT + _HIGH_YIELD * times
    if (is_far | is_odd).any():
        at = int((is_far if is_far.any() else is_odd).argmax())
        text = (
            f"The quotes give a forward of {forwards[at]:.7g} at {times[at]:.3g} years, too far "
            f"from a spot of {spot:.7g}. Pass the spot= at which they were made, and check that "
            "all are of one underlying."
        )
        # Within hours of an expiry, a spot that is a little stale gives any yield.
        if is_far.all() or (is_far & is_odd).any():
            raise ValueError(text)
        cleaning.report.doubt(text + " That maturity is left out." * bool(is_far.any()))
    cleaning.drop("no forward", (np.isnan(forwards) | is_far)[cleaning.date])
    return forwards
