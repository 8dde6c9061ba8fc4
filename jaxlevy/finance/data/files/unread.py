"""Warnings of what a file holds that was not read, and could have changed the result."""

import re

import numpy as np

from .cells import Cells
from .dates import DAYS_IN_A_YEAR, clock, is_date
from .layouts import EXPIRIES, QUOTED, STRIKES
from .names import CURRENCIES, letters, name_of, words
from .numbers import is_missing, is_number, number
from .options import Options
from .report import listed
from .times import SHORT_DAYS

# Words in a header, by what they are about.
_CONTRACT = re.compile(r"multiplier|contract size|currency|\bccy|deliver|adjusted|standard|\blot")
_IDLE = re.compile(
    r"size|\bsz|qty|quantity|vol|open|\boi\b|\bcount|trade|delta|gamma|vega|theta|rho|\biv\b"
    r"|change|\bchn?g|exch|venue|source|\bid\b|high|\blow|\btick\b|unnamed|weight|varian"
)
_MARKET = re.compile(
    r"rates?\b|yield|\byld|\bdiv|\bdvd|forward|fwd|\bfut|borrow|\brepo\b|carry|discount|interest"
)
_CYCLE = re.compile(
    r"type|expir|cycle|series|month|week|quarter|day|leap|regular|true|\b(yes|\w)\b"
)


def _could_be_market(entries: set[str], decimal: str, spot: float) -> bool:
    """Whether these are as small as rates, or are forwards near the spot."""
    try:
        values = np.array([number(cell, decimal) for cell in entries])
    except ValueError:
        return False
    are_rates = np.all(abs(values) < 20) and np.any(values % 1)
    return bool(are_rates or (len(values) > 1 and np.all(abs(values / spot - 1) < 0.5)))


def _concern(
    cells: Cells, options: Options, header: str, text: list[str], unchecked: set[str]
) -> str | None:
    """How a column could change the result, by its header and by its entries."""
    label, field = " ".join(words(header)), name.field if (name := name_of(header)) else ""
    entries, maturity = {cell for cell in set(text) if not is_missing(cell)}, options.maturity
    is_varied = len(set(map(letters, entries))) > 1
    if _CONTRACT.search(label):
        return "tell contracts of different kinds apart" if is_varied else None
    if not entries or _IDLE.search(label) or field in (*QUOTED, *EXPIRIES, *STRIKES):
        return None
    by_expiry = len(set(zip(text, maturity, strict=True))) == len(set(maturity)) < len(text)
    is_market = _MARKET.search(label) and re.search("[1-9]", "".join(entries))
    is_market = is_market or (by_expiry and _could_be_market(entries, cells.decimal, options.spot))
    if is_market and ("rate" if field in ("rate", "discount") else "forward") in unchecked:
        return "hold a rate, a dividend or a forward"
    is_spread = re.search(r"bid|\bask|offer", label) and any(map(is_number, entries))
    if "price" in cells and is_spread and not field:
        return "hold bids or asks"
    is_clock = all(":" in cell and clock(cell)[0] for cell in entries) if by_expiry else False
    is_session = by_expiry and is_varied and "settle" in label
    if DAYS_IN_A_YEAR * maturity.min() < SHORT_DAYS and not field and (is_clock or is_session):
        return "give a time of day"
    is_named = by_expiry and is_varied and not any(is_number(c) or is_date(c) for c in entries)
    if (
        is_named
        and len(entries) < len(set(maturity)) + all(cell.isalpha() for cell in entries)
        and not _CYCLE.search(" ".join([label, *words(" ".join(entries))]))
    ):
        return "name more than one underlying"
    return None


def warn_of_unread(cells: Cells, options: Options, unchecked: set[str]) -> None:
    """`unchecked` has "rate" and "forward" if those rest on columns that nothing bears out."""
    unread, table, doubt = cells.unread(), cells.table, cells.report.doubt
    read = [place for place in range(len(table.header)) if place not in unread]
    for place, header in unread.items():
        column = table.column(place)
        text = [column[row] for row in cells.rows]
        could = _concern(cells, options, header, text, unchecked)
        if could and all(column != table.column(other) for other in read):
            doubt(
                f"The column {header!r} of {cells.name} is not used, and may {could}: it has "
                f"{listed(list(dict.fromkeys(text)), 3)}. Name its field in columns=, or keep the "
                f"rows of one chain. If it does not matter, pass columns={{{header!r}: None}}."
            )
    stated = [entry for entry in cells.title.unread if _MARKET.search(" ".join(words(entry)))]
    for entry in cells.title.unread_units + stated * ("forward" in unchecked):
        doubt(
            f"{entry!r} in the title of {cells.name} is not used. State it in a column or its "
            "header, or as an argument such as dividends=, and remove it."
        )
    named = {word for place in read for word in words(table.header[place])}
    if len(currencies := sorted(named & set(CURRENCIES.split()))) > 1:
        doubt(
            f"The headers of {cells.name} name {listed(currencies)}. Convert all to one currency."
        )
