"""`read_chain`: from a vendor's file to quotes that can be fitted."""

import dataclasses
import functools
import os
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from ..._core.arrays import as_scalar
from ..curve import Curve
from .cleaning import Cleaning
from .files.dates import Day
from .files.layouts import header_score, to_blocks
from .files.options import Options, read_options
from .files.table import Table, read_file, read_frame
from .quotes import HIGHEST_RATE, Quotes, as_quotes

MOST_ROWS = 250_000
# Quotes whose spots differ by more than this share are of different moments.
_MOST_SPOT_DRIFT = 0.005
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
        notes: What was assumed about the file.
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
    Each maturity's forward and discount come from put-call parity. American options are treated
    as European. What is missing or ambiguous is an error that names the argument to pass.

    Args:
        path_or_frame: A CSV file or a pandas DataFrame, of at most 250,000 rows.
        spot: The underlying's price, if neither a column nor the title has it.
        today: The day of the quotes, as a date or a text, if the file does not have it.
        expiry: For a file that names none: a date, or a time in years.
        rates: A continuously compounded rate or a `Curve`, in place of the discounts from parity.
        dividends: A continuous yield or a `Curve`, in place of the forwards from parity. With no
            parity to go by, the default is 0.
        columns: Headers that are not known, as in `{"strike": "Basis", "call_bid": "Geld"}`.
            `None` for a header leaves that field unread.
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
    table, blocks = to_blocks(_table(path_or_frame, columns or {}), columns or {})
    options, notes = read_options(table, blocks, today, expiry, day_first)
    cleaning = Cleaning(options, _spot(spot, options, table.name), table.name, matrix)
    cleaning.settle_sides()
    cleaning.drop_doubles()
    zero_rates, forwards = cleaning.find_market(rates, dividends)
    vols = cleaning.volatilities(zero_rates, forwards)
    kept = cleaning.keep_out_of_the_money(forwards, vols)

    date, (low, middle, high) = cleaning.date[kept], vols[:, kept]
    times, zero_rates = cleaning.maturities[date], zero_rates[date]
    yields = _dividends(cleaning.spot, times, zero_rates, forwards[date])

    def locate(name: str, index: int) -> str:
        return f"{name} on {table.locate(int(options.rows[kept[index]]))}"

    quotes = as_quotes(
        (cleaning.spot, options.strike[kept], times, middle, zero_rates, yields), locate
    )
    numbers = np.array(table.numbers)[options.rows]
    dropped = {why: sorted(numbers[bad].tolist()) for why, bad in cleaning.dropped.items()}
    spreads = (low, high) if cleaning.has_spread else (None, None)
    return Chain(quotes, *spreads, dropped, (*notes, *cleaning.notes))


def _table(source: Any, columns: Mapping[str, str | None]) -> Table:
    if isinstance(source, str | os.PathLike):
        return read_file(source, functools.partial(header_score, columns=columns), MOST_ROWS)
    if not hasattr(source, "reset_index") or not hasattr(source, "columns"):
        raise TypeError(
            f"path_or_frame must be a path or a pandas DataFrame, got {type(source).__name__}."
        )
    return read_frame(source, MOST_ROWS)


def _spot(given: float | None, options: Options, name: str) -> float:
    stated = options.values.get("spot", np.zeros(len(options.rows)))
    # Some files give each expiry the price of its own future, so the first one's is taken.
    first = stated[
        (stated > 0) & (options.maturity == options.maturity[stated > 0].min(initial=np.inf))
    ]
    if len(first) and first.max() > (1 + _MOST_SPOT_DRIFT) * first.min():
        raise ValueError(
            f"The spot in {name} runs from {first.min():.7g} to {first.max():.7g}. Keep the rows "
            "of one moment, or pass spot= and columns={'spot': None}."
        )
    if given is None and not len(first):
        raise ValueError(f"{name} does not give the underlying's price. Pass it as spot=.")
    spot = np.median(first) if given is None else given
    as_scalar(spot, "spot")
    if not 0 < float(spot) < np.inf:
        raise ValueError(f"spot must be positive and finite, got {spot}.")
    if np.min(abs(np.log(options.strike / float(spot)))) > np.log(5):
        raise ValueError(
            f"The strikes of {name} run from {options.strike.min():.7g} to "
            f"{options.strike.max():.7g}, too far from a spot of {float(spot):.7g}. Give them in "
            "the spot's units, or pass the right spot=."
        )
    return float(spot)


def _dividends(
    spot: float, times: np.ndarray, rates: np.ndarray, forwards: np.ndarray
) -> np.ndarray:
    """The yields that take the spot to these forwards."""
    yields = rates - np.log(forwards / spot) / times
    if (far := np.flatnonzero(abs(yields) > HIGHEST_RATE)).size:
        raise ValueError(
            f"The quotes give a forward of {forwards[far[0]]:.7g} at {times[far[0]]:.3g} years, "
            f"too far from a spot of {spot:.7g}. Pass the spot= at which they were made."
        )
    return yields.round(12)
