"""`read_quotes`: a table that has one volatility a row, all of which are kept."""

import os
import re

import numpy as np

from .checks import check_surface
from .cleaning import read_vols
from .files.cells import Cells
from .files.layouts import EXPIRIES
from .files.options import read_options
from .files.report import warn
from .files.unread import warn_of_unread
from .market import find_market
from .quotes import Quotes, as_quotes

_KINDS = ("implied_vol",), ("bid_vol", "ask_vol")


def _for_read_chain(text: str) -> str:
    """A message, which may name an argument that only `read_chain` takes."""
    return text + " Those arguments are read_chain's." * bool(re.search(r"\b[a-z_]+=", text))


def _read(cells: Cells) -> Quotes:
    kind = next((k for k in (*_KINDS, ("value",)) if all(field in cells for field in k)), None)
    if kind is None:
        raise ValueError(
            f"{cells.name} needs a column named implied_vol. For prices, use read_chain."
        )
    options = read_options(cells, is_clean=True)
    vols, times = np.mean(read_vols(cells, kind, False), axis=0), options.maturity
    fields = {
        "maturities": next((field for field in EXPIRIES if field in cells), "maturity"),
        "implied_vols": kind[0],
    }

    def locate(name: str, entry: int) -> str:
        return cells.locate(fields.get(name, name.removesuffix("s")), entry)

    # The market is found from these, so they are checked first.
    strikes = options.strike
    as_quotes((options.underlying, strikes, times, vols, 0, 0), locate)
    rates, yields, unchecked = find_market(cells, options, times, lambda column: column, [])
    if options.by_forward:
        strikes = strikes * np.exp((rates - yields) * times)
    warn_of_unread(cells, options, unchecked)
    quotes = as_quotes((options.spot, strikes, times, vols, rates, yields), locate)
    check_surface(cells, quotes)
    return quotes


def read_quotes(path: str | os.PathLike[str]) -> Quotes:
    """Read and check a CSV file with one volatility a row. For a vendor's file, use `read_chain`.

    The columns are `spot`, `strike`, `maturity` (in years), `implied_vol`, `rate` and, if there
    is one, `dividend` or `forward`, in any order. Headers, units, titles and dialects are read as
    by `read_chain`. No row is left out: a bad entry is an error that names its line.

    Args:
        path: The file.

    Returns:
        Every row of the file, to pass to `fit_surface`.
    """
    try:
        cells = Cells(path, {}, _KINDS, None)
        quotes = _read(cells)
    except ValueError as error:
        raise ValueError(_for_read_chain(str(error))) from None
    warn([_for_read_chain(text) for text in cells.report.inferred + cells.report.doubts])
    return quotes
